#include "util/pages.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <unistd.h>

#include "util/macros.h"

/* The most that a user may ask for; and half of what the kernel allows all of a user's pipes. */
#define PIPE_SIZE MIB
enum {
	MOST_PIPES = 32
};

static atomic_uint pipes_in_use;

/* Returns how much it took, or -1. A pipe that is full would block, and so stops it. */
static ssize_t fill(int pipe, int file, uint64_t offset, size_t size, bool *is_at_end)
{
	off_t at = (off_t)offset;
	size_t taken = 0;

	if (fcntl(pipe, F_SETPIPE_SZ, (int)PIPE_SIZE) < 0)
		return -1;
	while (taken < MIN(size, PIPE_SIZE) && !*is_at_end) {
		ssize_t got = splice(file, &at, pipe, NULL, MIN(size, PIPE_SIZE) - taken,
				     SPLICE_F_NONBLOCK);

		if (got < 0)
			return errno == EAGAIN && taken > 0 ? (ssize_t)taken : -1;
		*is_at_end = got == 0;
		taken += (size_t)got;
	}
	return (ssize_t)taken;
}

static bool add_pipe(struct pages *pages, int file, uint64_t offset, size_t size, bool *is_at_end)
{
	ssize_t taken = -1;
	int ends[2];

	if (atomic_fetch_add(&pipes_in_use, 1) < MOST_PIPES && pages->end < MOST_PIPES_OF_PAGES &&
	    pipe2(ends, O_CLOEXEC) == 0) {
		taken = fill(ends[1], file, offset, size, is_at_end);
		close(ends[1]);
		if (taken > 0) {
			pages->pipes[pages->end].fd = ends[0];
			pages->pipes[pages->end++].size = (size_t)taken;
			pages->size += (size_t)taken;
			return true;
		}
		close(ends[0]);
	}
	atomic_fetch_sub(&pipes_in_use, 1);
	return taken == 0;
}

bool pages_take(struct pages *pages, int file, uint64_t offset, size_t size)
{
	for (bool is_at_end = false; pages->size < size && !is_at_end;) {
		if (!add_pipe(pages, file, offset + pages->size, size - pages->size, &is_at_end)) {
			pages_clear(pages);
			return false;
		}
	}
	return true;
}

static void close_first(struct pages *pages)
{
	close(pages->pipes[pages->first++].fd);
	atomic_fetch_sub(&pipes_in_use, 1);
}

ssize_t pages_send(struct pages *pages, int socket)
{
	size_t *left = &pages->pipes[pages->first].size;
	ssize_t sent = splice(pages->pipes[pages->first].fd, NULL, socket, NULL, *left,
			      SPLICE_F_NONBLOCK | (pages->size > *left ? SPLICE_F_MORE : 0));

	if (sent <= 0)
		return sent;
	*left -= (size_t)sent;
	pages->size -= (size_t)sent;
	if (*left == 0)
		close_first(pages);
	return sent;
}

void pages_clear(struct pages *pages)
{
	while (pages->first < pages->end)
		close_first(pages);
	*pages = (struct pages){ 0 };
}
