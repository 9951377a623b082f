/* What is put comes back, and nothing else does. */
#include "tests/unit/warehouse/fixture.h"
#include "util/hash.h"
#include "util/task.h"

static void blocks_come_back_at_any_size_and_place(void)
{
	static const uint64_t firsts[] = { 0, 1, SEGMENT_BLOCKS - 1, (uint64_t)1 << 46 };
	static const size_t sizes[] = {
		0, 1, BLOCK_SIZE - 1, BLOCK_SIZE, BLOCK_SIZE + 1, SEGMENT, 2 * SEGMENT + 5
	};
	uint64_t inode = 0;

	start(AMPLE);
	for (size_t f = 0; f < ARRAY_SIZE(firsts); f++) {
		for (size_t s = 0; s < ARRAY_SIZE(sizes); s++) {
			struct edition file = edition_of(++inode, UINT64_MAX);

			in_case("%zu bytes from block %ju", sizes[s], (uintmax_t)firsts[f]);
			CHECK_NUMBER(get(file, firsts[f], BLOCK_SIZE), 0);
			CHECK(put(file, firsts[f], sizes[s]));
			CHECK_NUMBER(get(file, firsts[f], sizes[s]), sizes[s]);
			CHECK_NUMBER(get(file, firsts[f], sizes[s] + SEGMENT), sizes[s]);
		}
	}
	CHECK_NUMBER(warehouse_usage(warehouse).damaged, 0);
}

static void reading_stops_at_a_gap_or_a_short_block(void)
{
	struct edition file = edition_of(1, 1);

	start(AMPLE);
	CHECK(put(file, 3, BLOCK_SIZE));
	CHECK(put(file, 0, 2 * BLOCK_SIZE));
	CHECK_NUMBER(get(file, 0, SEGMENT), 2 * BLOCK_SIZE);
	CHECK_NUMBER(get(file, 2, SEGMENT), 0);
	CHECK(put(file, 2, 10));
	CHECK_NUMBER(get(file, 0, SEGMENT), 2 * BLOCK_SIZE + 10);
	CHECK(put(file, 2, BLOCK_SIZE));
	CHECK_NUMBER(get(file, 1, SEGMENT), 3 * BLOCK_SIZE);
	CHECK_NUMBER(warehouse_usage(warehouse).damaged, 0);
}

static void a_block_that_does_not_fit_is_left_out_and_kept(void)
{
	struct edition file = edition_of(1, 1);

	start(AMPLE);
	CHECK(put(file, 0, BLOCK_SIZE + 10));
	CHECK_NUMBER(get(file, 0, 1), 0);
	CHECK_NUMBER(get(file, 0, BLOCK_SIZE + 9), BLOCK_SIZE);
	CHECK_NUMBER(get(file, 0, BLOCK_SIZE + 10), BLOCK_SIZE + 10);
	CHECK_NUMBER(warehouse_usage(warehouse).damaged, 0);
}

static void a_new_edition_replaces_the_whole_of_the_old(void)
{
	start(AMPLE);
	CHECK(put(edition_of(1, 5), 0, 3 * SEGMENT));
	CHECK(put(edition_of(2, 5), 0, 10));
	CHECK_NUMBER(get(edition_of(1, 4), 0, BLOCK_SIZE), 0);
	CHECK(put(edition_of(1, 4), 0, 10));
	CHECK_NUMBER(get(edition_of(1, 5), SEGMENT_BLOCKS, BLOCK_SIZE), 0);
	CHECK_NUMBER(get(edition_of(1, 4), 0, BLOCK_SIZE), 10);
	CHECK_NUMBER(get(edition_of(2, 5), 0, BLOCK_SIZE), 10);
	CHECK_NUMBER(count_segments(), 2);
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, 2 * PAGE);
}

static void origins_are_kept_apart(void)
{
	struct edition file = edition_of(1, 1);
	struct problem problem;
	struct warehouse *other;
	char data[10];

	start(AMPLE);
	CHECK(put(file, 0, sizeof(data)));
	other = warehouse_open("cache", "../other", AMPLE, &problem);
	REQUIRE(other);
	CHECK_NUMBER(warehouse_get(other, &file, 0, data, sizeof(data)), 0);
	CHECK_NUMBER(count_entries("cache"), 2);
	warehouse_close(other);
}

#define CONTENDED_QUOTA (3 * MIB)

struct worker {
	pthread_t thread;
	uint64_t seed;
	unsigned hits, faults;
};

static void *put_and_get(void *argument)
{
	struct worker *worker = argument;

	for (uint64_t turn = 0; turn < 600; turn++) {
		uint64_t dice = hash_more(worker->seed, turn), first = (dice >> 8) % 20;
		struct edition file = edition_of(dice % 3, 1 + ((dice >> 16) % 32 == 0));
		size_t size = (1 + (dice >> 24) % 3) * BLOCK_SIZE, good;

		if ((dice >> 32) % 2)
			worker->faults += !put(file, first, size);
		good = get(file, first, size);
		worker->hits += good > 0;
		worker->faults += good == WRONG_DATA;
		worker->faults += warehouse_usage(warehouse).bytes > CONTENDED_QUOTA;
	}
	return NULL;
}

static void threads_see_only_whole_blocks(void)
{
	struct worker workers[4] = { 0 };

	start(CONTENDED_QUOTA);
	for (size_t i = 0; i < ARRAY_SIZE(workers); i++) {
		workers[i].seed = i + 1;
		REQUIRE(thread_start(&workers[i].thread, "worker", put_and_get, &workers[i]) == 0);
	}
	for (size_t i = 0; i < ARRAY_SIZE(workers); i++) {
		pthread_join(workers[i].thread, NULL);
		CHECK(workers[i].hits > 0);
		CHECK_NUMBER(workers[i].faults, 0);
	}
	CHECK_NUMBER(warehouse_usage(warehouse).damaged, 0);
}

CU_TestInfo block_tests[] = {
	TEST(blocks_come_back_at_any_size_and_place),
	TEST(reading_stops_at_a_gap_or_a_short_block),
	TEST(a_block_that_does_not_fit_is_left_out_and_kept),
	TEST(a_new_edition_replaces_the_whole_of_the_old),
	TEST(origins_are_kept_apart),
	TEST(threads_see_only_whole_blocks),
	CU_TEST_INFO_NULL,
};
