/* Advisory locks: the edges one by one, and the table against an array of bytes. */
#include "tests/unit/oplock/world.h"

#define TABLE (&world.file.advisory)

enum {
	CLIENTS = 2,
	OWNERS = 4, /* over all clients */
	BYTES = 24, /* the last stands for all beyond it too */
	NONE = ADVISORY_NONE,
	SHARED = ADVISORY_SHARED,
	EXCLUSIVE = ADVISORY_EXCLUSIVE,
};

static struct advisory_lock record(unsigned who, unsigned kind, uint64_t offset, uint64_t length)
{
	return (struct advisory_lock){ .client = 1 + who % CLIENTS,
				       .owner = who / CLIENTS,
				       .kind = kind,
				       .range = { offset, length },
				       .pid = 100 + who };
}

static struct advisory_lock whole(unsigned who, unsigned kind)
{
	struct advisory_lock lock = record(who, kind, 0, 0);

	lock.whole_file = true;
	return lock;
}

static enum status set(struct advisory_lock lock)
{
	return advisory_set(TABLE, &world.file.locks, &lock, true);
}

static struct advisory_lock test(struct advisory_lock lock)
{
	return advisory_test(TABLE, &world.file.locks, &lock);
}

static void drop_all(void)
{
	for (unsigned client = 1; client <= CLIENTS; client++)
		advisory_drop_client(TABLE, client);
	CHECK(advisory_count(TABLE) == 0 && list_empty(&TABLE->owners));
}

static void a_range_must_end_before_the_last_byte(void)
{
	static const struct {
		struct byte_range range;
		bool is_valid;
	} rows[] = {
		{ { 0, 0 }, true },
		{ { 0, UINT64_MAX }, true },
		{ { UINT64_MAX - 1, 1 }, true },
		{ { 1, UINT64_MAX }, false },
		{ { UINT64_MAX, 0 }, false },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		struct advisory_lock lock =
			record(0, SHARED, rows[i].range.offset, rows[i].range.length);

		in_case("row %zu", i);
		CHECK(advisory_is_valid(&lock) == rows[i].is_valid);
		if (rows[i].is_valid)
			CHECK_OK(set(lock));
	}
	drop_all();
}

static void a_test_describes_the_merged_lock_in_the_way(void)
{
	struct advisory_lock found;

	CHECK_OK(set(record(1, SHARED, 10, 5)));
	CHECK_OK(set(record(1, SHARED, 15, 0)));
	found = test(record(0, EXCLUSIVE, 500, 1));
	CHECK(found.kind == ADVISORY_SHARED && found.client == 2 && found.pid == 101);
	CHECK(found.range.offset == 10 && found.range.length == 0);
	CHECK_NUMBER(test(record(1, EXCLUSIVE, 0, 0)).kind, NONE);
	drop_all();
}

static void whole_file_locks_meet_only_their_like(void)
{
	CHECK_OK(set(record(0, EXCLUSIVE, 0, 0)));
	CHECK_OK(set(whole(1, SHARED)));
	CHECK_OK(set(whole(2, SHARED)));
	CHECK_STATUS(set(whole(1, EXCLUSIVE)), ST_LOCKED);
	CHECK_OK(set(whole(2, NONE)));
	CHECK_OK(set(whole(1, EXCLUSIVE)));
	CHECK_OK(set(record(1, NONE, 0, 0)));
	CHECK(test(whole(0, SHARED)).whole_file);
	drop_all();
}

static void record_locks_and_mandatory_ones_exclude_each_other(void)
{
	struct range_lock mandatory = { .owner = 1, .range = { 0, 10 } };

	locks_add(&world.file.locks, &mandatory);
	CHECK_STATUS(set(record(0, EXCLUSIVE, 9, 1)), ST_LOCKED);
	CHECK_OK(set(record(0, SHARED, 9, 1)));
	CHECK_OK(set(record(0, EXCLUSIVE, 10, 1)));
	CHECK_OK(set(whole(0, EXCLUSIVE)));
	CHECK(advisory_refuse(TABLE, &(struct range_lock){ .range = { 10, 1 } }));
	CHECK(!advisory_refuse(TABLE, &(struct range_lock){ .range = { 9, 1 } }));
	CHECK(advisory_refuse(TABLE, &(struct range_lock){ .range = { 9, 1 }, .exclusive = true }));
	CHECK(!advisory_refuse(TABLE,
			       &(struct range_lock){ .range = { 11, 9 }, .exclusive = true }));
	drop_all();
}

static void at_the_limit_locks_can_only_shrink(void)
{
	struct advisory_lock more = record(1, SHARED, 20, 1), middle = record(0, NONE, 4, 2);
	struct advisory_lock tail = record(0, NONE, 5, 0);

	CHECK_OK(set(record(0, SHARED, 0, 10)));
	CHECK_STATUS(advisory_set(TABLE, &world.file.locks, &more, false), ST_NO_MEMORY);
	CHECK_STATUS(advisory_set(TABLE, &world.file.locks, &middle, false), ST_NO_MEMORY);
	CHECK_NUMBER(test(record(1, EXCLUSIVE, 0, 0)).range.length, 10);
	CHECK_OK(advisory_set(TABLE, &world.file.locks, &tail, false));
	CHECK_NUMBER(test(record(1, EXCLUSIVE, 0, 0)).range.length, 5);
	drop_all();
}

static unsigned char bytes[OWNERS][BYTES];

static bool bytes_refuse(unsigned who, unsigned kind, unsigned from, unsigned to)
{
	for (unsigned other = 0; kind != NONE && other < OWNERS; other++)
		for (unsigned at = from; other != who && at < to; at++)
			if (bytes[other][at] &&
			    (kind == EXCLUSIVE || bytes[other][at] == EXCLUSIVE))
				return true;
	return false;
}

static size_t count_runs(void)
{
	size_t runs = 0;

	for (unsigned who = 0; who < OWNERS; who++)
		for (unsigned at = 0; at < BYTES; at++)
			runs += bytes[who][at] && (at == 0 || bytes[who][at] != bytes[who][at - 1]);
	return runs;
}

static void the_table_agrees_with_an_array_of_bytes(void)
{
	for (int step = 0; step < 20000; step++) {
		unsigned who = random_below(OWNERS), kind = random_below(3);
		unsigned from = random_below(BYTES), to = from + 1 + random_below(BYTES - from);
		struct advisory_lock lock = record(who, kind, from, to == BYTES ? 0 : to - from);
		bool refused = bytes_refuse(who, kind, from, to);

		in_case("step %d", step);
		REQUIRE((test(lock).kind != ADVISORY_NONE) == refused);
		REQUIRE(set(lock) == (refused ? ST_LOCKED : ST_OK));
		for (unsigned at = from; !refused && at < to; at++)
			bytes[who][at] = (unsigned char)kind;
		REQUIRE(advisory_count(TABLE) == count_runs());
	}
	drop_all();
}

CU_TestInfo advisory_tests[] = {
	TEST(a_range_must_end_before_the_last_byte),
	TEST(a_test_describes_the_merged_lock_in_the_way),
	TEST(whole_file_locks_meet_only_their_like),
	TEST(record_locks_and_mandatory_ones_exclude_each_other),
	TEST(at_the_limit_locks_can_only_shrink),
	TEST(the_table_agrees_with_an_array_of_bytes),
	CU_TEST_INFO_NULL,
};
