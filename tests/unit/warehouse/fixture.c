#include "tests/unit/warehouse/fixture.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/checksum.h"
#include "util/hash.h"

struct warehouse *warehouse;

void fixture_leave(void)
{
	stop();
	scratch_leave();
}

void start(uint64_t quota)
{
	struct problem problem = { "" };

	stop();
	warehouse = warehouse_open("cache", ORIGIN, quota, &problem);
	CHECK_TEXT(problem.text, "");
	REQUIRE(warehouse);
}

void stop(void)
{
	warehouse_close(warehouse);
	warehouse = NULL;
}

struct edition edition_of(uint64_t inode, uint64_t version)
{
	return (struct edition){ { 7, inode, 1 }, version };
}

static void *contents(struct edition edition, uint64_t first, size_t size)
{
	uint64_t seed = checksum(&edition, sizeof(edition), 0), *words = malloc(size + 8);

	if (!words)
		abort();
	for (size_t i = 0; i <= size / 8; i++)
		words[i] = hash_more(seed, first * BLOCK_SIZE / 8 + i);
	return words;
}

bool put(struct edition edition, uint64_t first, size_t size)
{
	void *data = contents(edition, first, size);
	bool is_stored = warehouse_put(warehouse, &edition, first, data, size);

	free(data);
	return is_stored;
}

size_t get(struct edition edition, uint64_t first, size_t room)
{
	void *data = malloc(MAX(room, 1)), *wanted;
	size_t good;

	if (!data)
		abort();
	good = warehouse_get(warehouse, &edition, first, data, room);
	wanted = contents(edition, first, good);
	if (memcmp(data, wanted, good) != 0)
		good = WRONG_DATA;
	free(wanted);
	free(data);
	return good;
}

struct path in_store(const char *name)
{
	struct path path;

	snprintf(path.text, sizeof(path.text), "cache/%016" PRIx64 "/%s",
		 checksum(ORIGIN, strlen(ORIGIN), 0), name);
	return path;
}

struct path segment_path(struct edition edition, uint64_t block)
{
	struct segment_key key = run_at(0, &edition, block, 1).key;
	char name[64];

	snprintf(name, sizeof(name), "blocks/%016" PRIx64 "-%" PRIx64 "-%" PRIx64, key.file,
		 key.version, key.number);
	return in_store(name);
}

unsigned count_segments(void)
{
	return count_entries(in_store("blocks").text);
}

void flip_byte(const char *path, size_t offset)
{
	int fd = open(path, O_RDWR | O_CLOEXEC);
	uint8_t byte;

	REQUIRE(fd >= 0 && pread(fd, &byte, 1, (off_t)offset) == 1);
	byte ^= 1;
	CHECK(pwrite(fd, &byte, 1, (off_t)offset) == 1);
	close(fd);
}
