#include "client/cache/warehouse/segment.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "util/checksum.h"
#include "util/hash.h"

/* In this machine's byte order. All zero, as in a hole, where there is no block. */
struct header {
	uint64_t size;
	uint64_t checksum;
};

#define SLOT_SIZE (sizeof(struct header) + BLOCK_SIZE)
#define DISK_PAGE (4 * KIB)

/* A run's headers and blocks, in the order that the file has them. */
struct layout {
	struct header headers[SEGMENT_BLOCKS];
	struct iovec parts[2 * SEGMENT_BLOCKS];
	size_t blocks;
};

struct segment_name {
	char text[3 * sizeof("0123456789abcdef")];
};

static struct segment_name name_of(const struct segment_key *key)
{
	struct segment_name name;

	snprintf(name.text, sizeof(name.text), "%016" PRIx64 "-%" PRIx64 "-%" PRIx64, key->file,
		 key->version, key->number);
	return name;
}

bool segment_key_of(const char *name, struct segment_key *key)
{
	char *end;

	key->file = strtoull(name, &end, 16);
	key->version = *end ? strtoull(end + 1, &end, 16) : 0;
	key->number = *end ? strtoull(end + 1, &end, 16) : 0;
	return strcmp(name, name_of(key).text) == 0;
}

struct run run_at(uint64_t origin_seed, const struct edition *edition, uint64_t first, size_t size)
{
	const uint64_t id[] = { edition->id.filesystem, edition->id.inode, edition->id.generation };

	return (struct run){
		.key = { checksum(id, sizeof(id), 0), edition->version, first / SEGMENT_BLOCKS },
		.seed = hash_more(checksum(id, sizeof(id), origin_seed), edition->version),
		.first = first,
		.size = MIN(size, (SEGMENT_BLOCKS - first % SEGMENT_BLOCKS) * BLOCK_SIZE),
	};
}

static size_t slot_offset(uint64_t block)
{
	return block % SEGMENT_BLOCKS * SLOT_SIZE;
}

static size_t block_count(const struct run *run)
{
	return (run->size + BLOCK_SIZE - 1) / BLOCK_SIZE;
}

static size_t stored_size(const struct run *run)
{
	return run->size + block_count(run) * sizeof(struct header);
}

static uint64_t whole_pages(uint64_t bytes)
{
	return (bytes + DISK_PAGE - 1) / DISK_PAGE * DISK_PAGE;
}

/* Not st_blocks: that is known only after the write, and on some file systems long after. */
struct footprint footprint_with(struct footprint before, const struct run *run)
{
	uint64_t start = slot_offset(run->first), end = start + stored_size(run);
	uint64_t touched = whole_pages(end) - start / DISK_PAGE * DISK_PAGE;
	uint64_t length = MAX(before.length, end);

	return (struct footprint){ length, MIN(before.bytes + touched, whole_pages(length)) };
}

static void lay_out(struct layout *layout, const struct run *run, const void *data)
{
	*layout = (struct layout){ .blocks = block_count(run) };
	for (size_t i = 0; i < layout->blocks; i++) {
		layout->parts[2 * i] = (struct iovec){ &layout->headers[i], sizeof(struct header) };
		layout->parts[2 * i + 1] =
			(struct iovec){ (char *)data + i * BLOCK_SIZE,
					MIN(BLOCK_SIZE, run->size - i * BLOCK_SIZE) };
	}
}

static uint64_t block_checksum(const struct run *run, const struct layout *layout, size_t i)
{
	return checksum(layout->parts[2 * i + 1].iov_base, layout->headers[i].size,
			hash_more(run->seed, run->first + i));
}

static int open_segment(int directory, const struct segment_key *key, int flags)
{
	return openat(directory, name_of(key).text, flags | O_NOFOLLOW | O_CLOEXEC, 0600);
}

bool segment_write(int directory, const struct run *run, const void *data)
{
	int fd = open_segment(directory, &run->key, O_WRONLY | O_CREAT);
	struct layout layout;
	ssize_t wrote;

	if (fd < 0)
		return false;
	lay_out(&layout, run, data);
	for (size_t i = 0; i < layout.blocks; i++) {
		layout.headers[i].size = layout.parts[2 * i + 1].iov_len;
		layout.headers[i].checksum = block_checksum(run, &layout, i);
	}
	wrote = pwritev(fd, layout.parts, (int)(2 * layout.blocks), (off_t)slot_offset(run->first));
	return close(fd) == 0 && wrote == (ssize_t)stored_size(run);
}

enum verdict {
	GOOD,
	UNAVAILABLE,
	DAMAGED
};

/* `got` is how much of the layout the file could fill. */
static enum verdict judge(const struct run *run, const struct layout *layout, size_t i, size_t got)
{
	const struct header *header = &layout->headers[i];

	if (header->size == 0 && header->checksum == 0)
		return UNAVAILABLE;
	if (header->size == 0 || header->size > BLOCK_SIZE)
		return DAMAGED;
	if (header->size > layout->parts[2 * i + 1].iov_len)
		return UNAVAILABLE;
	if (got < i * SLOT_SIZE + sizeof(*header) + header->size)
		return DAMAGED;
	return header->checksum == block_checksum(run, layout, i) ? GOOD : DAMAGED;
}

static void drop_block(int directory, const struct segment_key *key, uint64_t block)
{
	static const struct header none;
	int fd = open_segment(directory, key, O_WRONLY);

	if (fd < 0 || pwrite(fd, &none, sizeof(none), (off_t)slot_offset(block)) != sizeof(none))
		segment_remove(directory, key);
	if (fd >= 0)
		close(fd);
}

static size_t fill(int directory, const struct run *run, struct layout *layout)
{
	int fd = open_segment(directory, &run->key, O_RDONLY);
	ssize_t got;

	if (fd < 0)
		return 0;
	got = preadv(fd, layout->parts, (int)(2 * layout->blocks), (off_t)slot_offset(run->first));
	close(fd);
	return got < 0 ? 0 : (size_t)got;
}

size_t segment_read(int directory, const struct run *run, void *data, bool *met_damage)
{
	enum verdict verdict = GOOD;
	struct layout layout;
	size_t got, good = 0;

	lay_out(&layout, run, data);
	got = fill(directory, run, &layout);
	for (size_t i = 0; i < layout.blocks && good == i * BLOCK_SIZE; i++) {
		verdict = judge(run, &layout, i, got);
		if (verdict == GOOD)
			good += layout.headers[i].size;
		else if (verdict == DAMAGED)
			drop_block(directory, &run->key, run->first + i);
	}
	*met_damage = verdict == DAMAGED;
	return good;
}

bool segment_exists(int directory, const struct segment_key *key)
{
	return faccessat(directory, name_of(key).text, F_OK, 0) == 0;
}

void segment_remove(int directory, const struct segment_key *key)
{
	unlinkat(directory, name_of(key).text, 0);
}
