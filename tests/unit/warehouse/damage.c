/* Blocks that the disk has spoilt, lost or refused. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "tests/unit/warehouse/fixture.h"

#define SLOT (HEADER_SIZE + BLOCK_SIZE)

static void a_bad_block_is_dropped_and_counted_once(void)
{
	static const size_t offsets[] = { 0, 1, 2, 7, 8, 15, HEADER_SIZE, SLOT - 1 };
	struct edition file = edition_of(1, 1);

	start(AMPLE);
	CHECK(put(file, 0, 3 * BLOCK_SIZE));
	for (size_t i = 0; i < ARRAY_SIZE(offsets); i++) {
		in_case("byte %zu", offsets[i]);
		flip_byte(segment_path(file, 0).text, SLOT + offsets[i]);
		CHECK_NUMBER(get(file, 0, SEGMENT), BLOCK_SIZE);
		CHECK_NUMBER(get(file, 1, SEGMENT), 0);
		CHECK_NUMBER(get(file, 2, SEGMENT), BLOCK_SIZE);
		CHECK_NUMBER(warehouse_usage(warehouse).damaged, i + 1);
		CHECK(put(file, 1, BLOCK_SIZE));
		CHECK_NUMBER(get(file, 0, SEGMENT), 3 * BLOCK_SIZE);
	}
}

static void a_truncated_file_gives_its_whole_blocks(void)
{
	static const struct {
		size_t length, good, damaged;
	} rows[] = {
		{ 2 * SLOT - 1, BLOCK_SIZE, 1 },
		{ SLOT + HEADER_SIZE, BLOCK_SIZE, 1 },
		{ SLOT + 5, BLOCK_SIZE, 1 },
		{ SLOT, BLOCK_SIZE, 0 },
		{ SLOT - 1, 0, 1 },
		{ 0, 0, 0 },
	};
	struct edition file = edition_of(1, 1);

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		in_case("cut to %zu", rows[i].length);
		start(AMPLE);
		CHECK(put(file, 0, 2 * BLOCK_SIZE));
		CHECK(truncate(segment_path(file, 0).text, (off_t)rows[i].length) == 0);
		CHECK_NUMBER(get(file, 0, SEGMENT), rows[i].good);
		CHECK_NUMBER(get(file, 0, SEGMENT), rows[i].good);
		CHECK_NUMBER(warehouse_usage(warehouse).damaged, rows[i].damaged);
	}
}

static void a_block_from_elsewhere_does_not_pass(void)
{
	static const struct {
		struct edition edition;
		uint64_t block;
	} places[] = {
		{ { { 8, 1, 1 }, 1 }, 0 },
		{ { { 7, 2, 1 }, 1 }, 0 },
		{ { { 7, 1, 2 }, 1 }, 0 },
		{ { { 7, 1, 1 }, 2 }, 0 },
		{ { { 7, 1, 1 }, 1 }, SEGMENT_BLOCKS },
	};
	struct edition file = edition_of(1, 1);

	start(AMPLE);
	for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
		in_case("place %zu", i);
		CHECK(put(file, 0, BLOCK_SIZE));
		CHECK(rename(segment_path(file, 0).text,
			     segment_path(places[i].edition, places[i].block).text) == 0);
		CHECK_NUMBER(get(places[i].edition, places[i].block, BLOCK_SIZE), 0);
		CHECK_NUMBER(warehouse_usage(warehouse).damaged, i + 1);
	}
}

static void a_block_in_its_neighbours_slot_does_not_pass(void)
{
	static char slot[SLOT];
	struct edition file = edition_of(1, 1);
	int fd;

	start(AMPLE);
	CHECK(put(file, 0, BLOCK_SIZE));
	fd = open(segment_path(file, 0).text, O_RDWR | O_CLOEXEC);
	REQUIRE(fd >= 0);
	CHECK(read(fd, slot, SLOT) == SLOT && write(fd, slot, SLOT) == SLOT);
	close(fd);
	CHECK_NUMBER(get(file, 0, SEGMENT), BLOCK_SIZE);
	CHECK_NUMBER(warehouse_usage(warehouse).damaged, 1);
}

/* A limit on the size of files stands in for a full disk. Nothing may be printed under it. */
static bool put_with_disk_of(rlim_t bytes, struct edition edition, size_t size)
{
	struct rlimit before;
	bool is_stored;

	signal(SIGXFSZ, SIG_IGN);
	REQUIRE(getrlimit(RLIMIT_FSIZE, &before) == 0);
	REQUIRE(setrlimit(RLIMIT_FSIZE, &(struct rlimit){ bytes, before.rlim_max }) == 0);
	is_stored = put(edition, 0, size);
	REQUIRE(setrlimit(RLIMIT_FSIZE, &before) == 0);
	return is_stored;
}

static void a_full_disk_only_makes_puts_fail(void)
{
	static const rlim_t too_little_for[] = { 0 /* the index */, SEGMENT / 2 /* the blocks */ };
	struct edition kept = edition_of(1, 1), refused = edition_of(2, 1);

	start(AMPLE);
	CHECK(put(kept, 0, 10));
	for (size_t i = 0; i < ARRAY_SIZE(too_little_for); i++) {
		in_case("%ju bytes", (uintmax_t)too_little_for[i]);
		CHECK(!put_with_disk_of(too_little_for[i], refused, SEGMENT));
		CHECK_NUMBER(get(refused, 0, SEGMENT), 0);
		CHECK_NUMBER(get(kept, 0, SEGMENT), 10);
		CHECK_NUMBER(count_segments(), 1);
		CHECK_NUMBER(warehouse_usage(warehouse).bytes, PAGE);
	}
	CHECK(put(refused, 0, SEGMENT));
	CHECK_NUMBER(get(refused, 0, SEGMENT), SEGMENT);
	CHECK_NUMBER(warehouse_usage(warehouse).damaged, 0);
}

CU_TestInfo damage_tests[] = {
	TEST(a_bad_block_is_dropped_and_counted_once),
	TEST(a_truncated_file_gives_its_whole_blocks),
	TEST(a_block_from_elsewhere_does_not_pass),
	TEST(a_block_in_its_neighbours_slot_does_not_pass),
	TEST(a_full_disk_only_makes_puts_fail),
	CU_TEST_INFO_NULL,
};
