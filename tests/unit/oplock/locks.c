/* Byte-range locks: the edges by table, and the trees against a plain list. */
#include "tests/unit/oplock/world.h"

#define LAST UINT64_MAX

enum {
	SLOTS = 200,
	OWNERS = 3
};

static void ranges_may_reach_the_last_byte_but_not_wrap(void)
{
	CHECK(byte_range_is_valid((struct byte_range){ LAST, 0 }));
	CHECK(byte_range_is_valid((struct byte_range){ LAST, 1 }));
	CHECK(byte_range_is_valid((struct byte_range){ 1, LAST }));
	CHECK(!byte_range_is_valid((struct byte_range){ LAST, 2 }));
	CHECK(!byte_range_is_valid((struct byte_range){ 2, LAST }));
}

static void which_ranges_meet(void)
{
	static const struct {
		struct byte_range ranges[2];
		bool meet;
	} rows[] = {
		{ { { 10, 5 }, { 14, 1 } }, true },	    { { { 10, 5 }, { 15, 1 } }, false },
		{ { { 10, 5 }, { 10, 0 } }, false },	    { { { 10, 5 }, { 11, 0 } }, true },
		{ { { 10, 5 }, { 14, 0 } }, true },	    { { { 10, 5 }, { 15, 0 } }, false },
		{ { { 10, 0 }, { 10, 0 } }, false },	    { { { 0, 0 }, { 0, 0 } }, false },
		{ { { 0, 0 }, { 0, LAST } }, false },	    { { { LAST, 1 }, { 1, LAST } }, true },
		{ { { LAST, 1 }, { 0, LAST } }, false },    { { { LAST, 1 }, { LAST, 0 } }, false },
		{ { { LAST - 1, 2 }, { LAST, 0 } }, true },
	};

	for (size_t i = 0; i < 2 * ARRAY_SIZE(rows); i++) {
		const struct byte_range *ranges = rows[i / 2].ranges;
		struct range_lock held = { .owner = 1, .range = ranges[i % 2], .exclusive = true };
		struct range_lock wanted = { .owner = 2, .range = ranges[1 - i % 2] };
		struct lock_table table = { 0 };

		in_case("row %zu, order %zu", i / 2, i % 2);
		locks_add(&table, &held);
		CHECK(locks_refuse(&table, &wanted) == rows[i / 2].meet);
	}
}

static void an_owner_stacks_shared_locks_and_unlocks_the_exclusive_first(void)
{
	const struct byte_range range = { 4, 4 };
	struct range_lock exclusive = { .owner = 1, .range = range, .exclusive = true };
	struct range_lock shared = { .owner = 1, .range = range };
	struct lock_table table = { 0 };

	locks_add(&table, &exclusive);
	CHECK(locks_refuse(&table, &exclusive) && !locks_refuse(&table, &shared));
	CHECK(!locks_bar(&table, 1, range, true) && locks_bar(&table, 0, range, false));
	locks_add(&table, &shared);
	CHECK(locks_bar(&table, 1, range, true) && !locks_bar(&table, 1, range, false));
	CHECK(!locks_find(&table, 2, range) && !locks_find(&table, 1, (struct byte_range){ 4, 3 }));
	CHECK(locks_find(&table, 1, range) == &exclusive);
	locks_remove(&table, &exclusive);
	CHECK(locks_find(&table, 1, range) == &shared);
	CHECK(!locks_bar(&table, 2, range, false));
}

/* The model: a slot is in use if it has an owner. */
static struct range_lock slots[SLOTS];

static bool begins_before_end(struct byte_range range, struct byte_range of)
{
	return range.offset < of.offset || range.offset - of.offset < of.length;
}

static bool model_conflicts(uint64_t owner, struct byte_range range, bool with_shared,
			    bool with_own)
{
	for (const struct range_lock *lock = slots; lock < slots + SLOTS; lock++)
		if (lock->owner && begins_before_end(lock->range, range) &&
		    begins_before_end(range, lock->range) &&
		    (lock->exclusive ? with_own || lock->owner != owner : with_shared))
			return true;
	return false;
}

static bool is_exactly(const struct range_lock *lock, uint64_t owner, struct byte_range range)
{
	return lock->owner == owner && lock->range.offset == range.offset &&
	       lock->range.length == range.length;
}

static void check_find(const struct lock_table *table, uint64_t owner, struct byte_range range)
{
	const struct range_lock *found = locks_find(table, owner, range), *best = NULL;

	for (const struct range_lock *lock = slots; lock < slots + SLOTS; lock++)
		if (is_exactly(lock, owner, range) && (!best || lock->exclusive))
			best = lock;
	CHECK(best ? found && is_exactly(found, owner, range) && found->exclusive == best->exclusive
		   : !found);
}

/* Near either end of the file. It may wrap. */
static struct byte_range random_range(unsigned spread)
{
	uint64_t offset = random_below(2) ? random_below(spread) : LAST - random_below(spread);

	return (struct byte_range){ offset, random_below(50) ? random_below(5)
							     : LAST - random_below(spread) };
}

static void take_random_step(struct lock_table *table, unsigned spread)
{
	struct range_lock *slot = &slots[random_below(SLOTS)];
	struct range_lock wanted = { .owner = 1 + random_below(OWNERS) };
	uint64_t user = random_below(OWNERS + 1);
	bool writes = random_below(2), refused;

	wanted.range = random_range(spread);
	wanted.exclusive = random_below(2);
	CHECK(locks_bar(table, user, wanted.range, writes) ==
	      (wanted.range.length && model_conflicts(user, wanted.range, writes, false)));
	if (!byte_range_is_valid(wanted.range))
		return;
	refused = model_conflicts(wanted.owner, wanted.range, wanted.exclusive, wanted.exclusive);
	CHECK(locks_refuse(table, &wanted) == refused);
	check_find(table, wanted.owner, wanted.range);
	if (slot->owner) {
		check_find(table, slot->owner, slot->range);
		locks_remove(table, slot);
		slot->owner = 0;
	} else if (!refused) {
		*slot = wanted;
		locks_add(table, slot);
	}
}

static void the_table_agrees_with_a_list(void)
{
	for (unsigned spread = 4; spread <= 1024; spread *= 4) {
		struct lock_table table = { 0 };

		in_case("spread over %u bytes", spread);
		for (int step = 0; step < 20000; step++)
			take_random_step(&table, spread);
		for (struct range_lock *slot = slots; slot < slots + SLOTS; slot++) {
			if (slot->owner)
				locks_remove(&table, slot);
			slot->owner = 0;
		}
		CHECK(table.count == 0 && !table.trees[0] && !table.trees[1]);
	}
}

static unsigned depth_of(const struct range_lock *tree)
{
	unsigned lower, higher;

	if (!tree)
		return 0;
	lower = depth_of(tree->below[0]);
	higher = depth_of(tree->below[1]);
	return 1 + MAX(lower, higher);
}

static void ascending_or_equal_locks_leave_the_tree_shallow(void)
{
	static struct range_lock locks[1 << 14];

	for (uint64_t stride = 0; stride < 2; stride++) {
		struct lock_table table = { 0 };

		for (size_t i = 0; i < ARRAY_SIZE(locks); i++) {
			locks[i] = (struct range_lock){ .owner = 1, .range = { i * stride, 1 } };
			locks_add(&table, &locks[i]);
		}
		CHECK(depth_of(table.trees[false]) < 80);
	}
}

static void a_locked_file_is_cached_only_by_its_sole_opener(void)
{
	struct range_lock lock = { .owner = 1, .range = { 0, 1 } };

	locks_add(&world.file.locks, &lock);
	open_holding(a, HOLDER_LEASE, RWH);
	close_file(a);
	CHECK_OK(open_asking(b, R));
	CHECK_OK(open_asking(c, RWH));
	CHECK(!b->grant.held && !c->grant.held);
	locks_remove(&world.file.locks, &lock);
	open_holding(d, HOLDER_OPLOCK, R);
}

CU_TestInfo lock_tests[] = {
	TEST(ranges_may_reach_the_last_byte_but_not_wrap),
	TEST(which_ranges_meet),
	TEST(an_owner_stacks_shared_locks_and_unlocks_the_exclusive_first),
	TEST(the_table_agrees_with_a_list),
	TEST(ascending_or_equal_locks_leave_the_tree_shallow),
	TEST(a_locked_file_is_cached_only_by_its_sole_opener),
	CU_TEST_INFO_NULL,
};
