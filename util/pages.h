/* File data on its way to a socket without being copied: the page cache's pages, held in pipes. */
#ifndef UTIL_PAGES_H
#define UTIL_PAGES_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum {
	MOST_PIPES_OF_PAGES = 10
};

/* Zeroed is empty. */
struct pages {
	struct {
		int fd;
		size_t size;
	} pipes[MOST_PIPES_OF_PAGES];
	unsigned first, end;
	size_t size;
};

/*
 * Takes `size` bytes, or less at the file's end, and may wait for the disk. The whole process has
 * only a few pipes for this: after a failure the pages are empty, and the caller should read.
 */
bool pages_take(struct pages *pages, int file, uint64_t offset, size_t size);

/* As write(2) to a socket that does not block. It may raise SIGPIPE. */
ssize_t pages_send(struct pages *pages, int socket);

void pages_clear(struct pages *pages);

#endif
