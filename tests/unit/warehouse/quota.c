/* What counts against the quota, and what goes when it is reached. */
#include "tests/unit/warehouse/fixture.h"

static void put_small_files(uint64_t from, uint64_t to)
{
	for (uint64_t inode = from; inode <= to; inode++)
		CHECK(put(edition_of(inode, 1), 0, 10));
}

static bool has_small_file(uint64_t inode)
{
	return get(edition_of(inode, 1), 0, 10) == 10;
}

static void usage_counts_pages_but_not_holes_or_repeats(void)
{
	start(AMPLE);
	put_small_files(1, 1);
	put_small_files(1, 1);
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, PAGE);
	CHECK(put(edition_of(2, 1), SEGMENT_BLOCKS - 1, BLOCK_SIZE));
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, PAGE + BLOCK_SIZE + PAGE);
	for (uint64_t block = SEGMENT_BLOCKS; block-- > 0;)
		CHECK(put(edition_of(2, 1), block, BLOCK_SIZE));
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, PAGE + SEGMENT + PAGE);
}

static void the_least_recently_used_goes_first(void)
{
	start(3 * PAGE);
	put_small_files(1, 3);
	CHECK(has_small_file(1));
	put_small_files(4, 4);
	CHECK(!has_small_file(2));
	CHECK(has_small_file(1) && has_small_file(3) && has_small_file(4));
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, 3 * PAGE);
	CHECK_NUMBER(count_segments(), 3);
}

static void a_smaller_quota_applies_at_once_in_the_order_of_use(void)
{
	start(AMPLE);
	put_small_files(1, 1000);
	for (uint64_t inode = 1; inode <= 600; inode++)
		CHECK(has_small_file(inode));
	start(600 * PAGE);
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, 600 * PAGE);
	CHECK_NUMBER(count_segments(), 600);
	for (uint64_t inode = 1; inode <= 1000; inode++)
		CHECK_NUMBER(has_small_file(inode), inode <= 600);
	start(0);
	CHECK_NUMBER(count_segments(), 0);
	CHECK(!put(edition_of(1, 1), 0, 1));
}

static void a_file_larger_than_the_quota_keeps_its_latest_part(void)
{
	const uint64_t blocks = (uint64_t)8 * SEGMENT_BLOCKS;
	struct edition file = edition_of(1, 1);

	start(3 * SEGMENT);
	for (uint64_t block = 0; block < blocks; block += 4) {
		CHECK(put(file, block, 4 * BLOCK_SIZE));
		CHECK(warehouse_usage(warehouse).bytes <= 3 * SEGMENT);
	}
	CHECK_NUMBER(get(file, 0, SEGMENT), 0);
	CHECK_NUMBER(get(file, blocks / 4 * 3, 2 * SEGMENT), 2 * SEGMENT);
}

static void a_put_that_cannot_fit_says_so(void)
{
	start(2 * SEGMENT + PAGE);
	put_small_files(1, 1);
	CHECK(!put(edition_of(2, 1), 0, 3 * SEGMENT));
	CHECK(has_small_file(1));
	CHECK(!put(edition_of(2, 1), 0, 2 * SEGMENT));
	CHECK_NUMBER(get(edition_of(2, 1), 0, 2 * SEGMENT), SEGMENT);
}

static void a_growing_segment_is_not_evicted_for_itself(void)
{
	struct edition file = edition_of(9, 1);

	start(2 * BLOCK_SIZE + PAGE);
	CHECK(put(file, 0, BLOCK_SIZE));
	put_small_files(1, 2);
	CHECK(put(file, 1, BLOCK_SIZE));
	CHECK_NUMBER(get(file, 0, SEGMENT), 2 * BLOCK_SIZE);
	CHECK_NUMBER(count_segments(), 1);
}

CU_TestInfo quota_tests[] = {
	TEST(usage_counts_pages_but_not_holes_or_repeats),
	TEST(the_least_recently_used_goes_first),
	TEST(a_smaller_quota_applies_at_once_in_the_order_of_use),
	TEST(a_file_larger_than_the_quota_keeps_its_latest_part),
	TEST(a_put_that_cannot_fit_says_so),
	TEST(a_growing_segment_is_not_evicted_for_itself),
	CU_TEST_INFO_NULL,
};
