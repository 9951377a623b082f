/* The table of locks: the edges one by one, and all its rules at once against a naive model. */
#include <string.h>

#include "tests/unit/util/suites.h"
#include "util/locktable.h"

#define LAST UINT64_MAX

enum {
	OWNERS = 6
};

static struct lock_table table;

/* Two clients, with two owners of their own and a handle each. The numbers collide on purpose. */
static struct lock_owner owner_of(unsigned who)
{
	return (struct lock_owner){ 1 + who % 2, 1 + who / 2 % 2, who >= 4 };
}

static struct lock lock_of(unsigned who, enum lock_rules rules, enum lock_kind kind,
			   uint64_t offset, uint64_t length)
{
	return (struct lock){ owner_of(who), rules, kind, { offset, length }, 10 + who, 100 + who };
}

static enum status set_in(struct lock_table *in, struct lock lock)
{
	struct lock_spares spares = { 0 };
	enum status st;

	REQUIRE(lock_spares_fill(&spares, 1));
	st = lock_table_refuses(in, &lock, NULL) ? ST_LOCKED : lock_table_set(in, &lock, &spares);
	lock_spares_free(&spares);
	return st;
}

#define SET(...) set_in(&table, lock_of(__VA_ARGS__))

static bool bars(unsigned who, uint64_t offset, uint64_t length, bool writes)
{
	struct lock_owner by = owner_of(who);

	return lock_table_bars(&table, &by, (struct byte_range){ offset, length }, writes);
}

static void clear(void)
{
	lock_table_clear(&table);
	CHECK(lock_table_count(&table) == 0 && list_empty(&table.owners));
}

static void which_locks_make_sense(void)
{
	static const struct {
		enum lock_rules rules;
		enum lock_kind kind;
		struct byte_range range;
		enum status st;
	} rows[] = {
		{ RULES_POSIX, LOCK_SHARED, { 0, LAST }, ST_OK },
		{ RULES_POSIX, LOCK_SHARED, { LAST - 1, 1 }, ST_OK },
		{ RULES_POSIX, LOCK_SHARED, { 1, LAST }, ST_INVALID },
		{ RULES_POSIX, LOCK_SHARED, { LAST, 0 }, ST_INVALID },
		{ RULES_POSIX, LOCK_RELEASE, { 2, LAST }, ST_RANGE },
		{ RULES_WINDOWS, LOCK_SHARED, { LAST, 0 }, ST_OK },
		{ RULES_WINDOWS, LOCK_SHARED, { 1, LAST }, ST_OK },
		{ RULES_WINDOWS, LOCK_SHARED, { LAST, 2 }, ST_RANGE },
		{ RULES_WINDOWS, LOCK_RELEASE_ALL, { LAST, 2 }, ST_OK },
		{ RULES_WHOLE_FILE, LOCK_EXCLUSIVE, { LAST, 2 }, ST_OK },
		{ RULES_UNIT, LOCK_EXCLUSIVE, { 0, 0 }, ST_INVALID },
		{ LOCK_RULES, LOCK_SHARED, { 0, 0 }, ST_INVALID },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		struct lock lock = { .rules = rows[i].rules,
				     .kind = rows[i].kind,
				     .range = rows[i].range };

		in_case("row %zu", i);
		CHECK_STATUS(lock_check(&lock), rows[i].st);
	}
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

	lock_table_init(&table);
	for (size_t i = 0; i < 2 * ARRAY_SIZE(rows); i++) {
		struct byte_range held = rows[i / 2].ranges[i % 2],
				  wanted = rows[i / 2].ranges[1 - i % 2];

		in_case("row %zu, order %zu", i / 2, i % 2);
		CHECK(byte_ranges_meet(held, wanted) == rows[i / 2].meet);
		CHECK_OK(SET(0, RULES_WINDOWS, LOCK_EXCLUSIVE, held.offset, held.length));
		CHECK_STATUS(SET(1, RULES_WINDOWS, LOCK_SHARED, wanted.offset, wanted.length),
			     rows[i / 2].meet ? ST_LOCKED : ST_OK);
		clear();
	}
}

static void an_owner_stacks_shared_locks_and_unlocks_the_exclusive_first(void)
{
	lock_table_init(&table);
	CHECK_OK(SET(4, RULES_WINDOWS, LOCK_EXCLUSIVE, 4, 4));
	CHECK_STATUS(SET(4, RULES_WINDOWS, LOCK_EXCLUSIVE, 4, 4), ST_LOCKED);
	CHECK(!bars(4, 4, 4, true) && bars(5, 4, LAST, false) && !bars(5, 5, 0, true));
	CHECK_OK(SET(4, RULES_WINDOWS, LOCK_SHARED, 4, 4));
	CHECK(bars(4, 4, 4, true) && !bars(4, 4, 4, false));
	CHECK_STATUS(SET(5, RULES_WINDOWS, LOCK_RELEASE, 4, 4), ST_NOT_LOCKED);
	CHECK_STATUS(SET(4, RULES_WINDOWS, LOCK_RELEASE, 4, 3), ST_NOT_LOCKED);
	CHECK_OK(SET(4, RULES_WINDOWS, LOCK_RELEASE, 4, 4));
	CHECK(!bars(5, 4, 4, false) && bars(5, 4, 4, true));
	clear();
}

static void a_clients_own_notion_of_an_owner_does_not_bar_its_handles(void)
{
	lock_table_init(&table);
	CHECK_OK(SET(0, RULES_WINDOWS, LOCK_EXCLUSIVE, 0, 1));
	CHECK(!bars(4, 0, 1, true) && !bars(0, 0, 1, true));
	CHECK(bars(2, 0, 1, false) && bars(5, 0, 1, false));
	clear();
}

static void the_lock_in_the_way_is_merged_and_has_its_party_and_pid(void)
{
	struct lock wanted = lock_of(0, RULES_POSIX, LOCK_EXCLUSIVE, 500, 1), found;

	lock_table_init(&table);
	CHECK_OK(SET(1, RULES_POSIX, LOCK_SHARED, 10, 5));
	CHECK_OK(SET(1, RULES_POSIX, LOCK_SHARED, 15, 0));
	REQUIRE(lock_table_refuses(&table, &wanted, &found));
	CHECK(found.kind == LOCK_SHARED && found.owner.client == 2);
	CHECK(found.party == 11 && found.pid == 101);
	CHECK(found.range.offset == 10 && found.range.length == 0);
	clear();
}

static unsigned depth_of(const struct interval *tree)
{
	unsigned lower, higher;

	if (!tree)
		return 0;
	lower = depth_of(tree->below[0]);
	higher = depth_of(tree->below[1]);
	return 1 + MAX(lower, higher);
}

static void ascending_or_equal_ranges_leave_the_tree_shallow(void)
{
	static struct interval all[1 << 14];

	for (uint64_t stride = 0; stride < 2; stride++) {
		struct intervals set = { 0 };

		for (size_t i = 0; i < ARRAY_SIZE(all); i++) {
			all[i] = (struct interval){ .owner = 1, .range = { i * stride, 1 } };
			intervals_add(&set, &all[i]);
		}
		CHECK(depth_of(set.trees[false]) < 80);
	}
}

/* The model: an array of bytes for POSIX rules, a list for Windows', and a number for the rest. */

enum {
	BYTES = 24, /* the last stands for all beyond it too */
	MOST_STACKED = 64,
	UNITS = 4,
};

static struct modelled {
	unsigned char bytes[BYTES];
	enum lock_kind whole_file;
	unsigned units, stacked;
	struct lock stack[MOST_STACKED];
} model[OWNERS];

static uint64_t end_in_model(const struct lock *lock)
{
	bool is_endless = lock->rules == RULES_POSIX && !lock->range.length;

	return is_endless ? BYTES : lock->range.offset + lock->range.length;
}

static bool overlap(const struct lock *a, const struct lock *b)
{
	return a->range.offset < end_in_model(b) && b->range.offset < end_in_model(a);
}

static bool clash(enum lock_kind held, enum lock_kind wanted)
{
	return held != LOCK_RELEASE && (held == LOCK_EXCLUSIVE || wanted == LOCK_EXCLUSIVE);
}

/* An empty range of Windows' meets a run of bytes that goes on to both sides of it. */
static bool bytes_refuse(const unsigned char *bytes, const struct lock *wanted)
{
	uint64_t at = wanted->range.offset;

	if (at == end_in_model(wanted))
		return at > 0 && bytes[at - 1] == bytes[at] && clash(bytes[at], wanted->kind);
	while (at < end_in_model(wanted) && !clash(bytes[at], wanted->kind))
		at++;
	return at < end_in_model(wanted);
}

static bool owner_refuses(const struct modelled *owner, bool is_own, const struct lock *wanted)
{
	bool may_stack = is_own && wanted->rules == RULES_WINDOWS && wanted->kind == LOCK_SHARED;

	if (wanted->rules == RULES_WHOLE_FILE)
		return !is_own && clash(owner->whole_file, wanted->kind);
	for (unsigned i = 0; i < owner->stacked && !may_stack; i++)
		if (overlap(&owner->stack[i], wanted) && clash(owner->stack[i].kind, wanted->kind))
			return true;
	return !(is_own && wanted->rules == RULES_POSIX) && bytes_refuse(owner->bytes, wanted);
}

static bool model_refuses(unsigned who, const struct lock *wanted)
{
	unsigned units = 0;

	for (unsigned i = 0; i < OWNERS; i++) {
		units += model[i].units;
		if (wanted->rules != RULES_UNIT && owner_refuses(&model[i], i == who, wanted))
			return true;
	}
	return wanted->rules == RULES_UNIT && units == UNITS;
}

static bool model_bars(unsigned who, const struct lock *io, bool writes)
{
	for (unsigned i = 0; i < OWNERS && io->range.length; i++) {
		if (owner_of(who).is_handle && !owner_of(i).is_handle && i % 2 == who % 2)
			continue;
		for (const struct lock *at = model[i].stack; at < model[i].stack + model[i].stacked;
		     at++)
			if (overlap(at, io) && (at->kind == LOCK_SHARED ? writes : i != who))
				return true;
	}
	return false;
}

static enum status model_unstack(struct modelled *owner, const struct lock *lock)
{
	struct lock *best = NULL;

	for (struct lock *at = owner->stack; at < owner->stack + owner->stacked; at++)
		if (memcmp(&at->range, &lock->range, sizeof(at->range)) == 0 &&
		    (!best || at->kind == LOCK_EXCLUSIVE))
			best = at;
	if (best)
		*best = owner->stack[--owner->stacked];
	return best ? ST_OK : ST_NOT_LOCKED;
}

static void model_release_all(struct modelled *owner, enum lock_rules rules)
{
	if (rules == RULES_POSIX)
		memset(owner->bytes, LOCK_RELEASE, BYTES);
	else if (rules == RULES_WHOLE_FILE)
		owner->whole_file = LOCK_RELEASE;
	else
		*(rules == RULES_UNIT ? &owner->units : &owner->stacked) = 0;
}

static enum status model_set(unsigned who, const struct lock *lock)
{
	struct modelled *owner = &model[who];

	if (!lock_releases(lock) && model_refuses(who, lock))
		return ST_LOCKED;
	if (lock->kind == LOCK_RELEASE_ALL)
		model_release_all(owner, lock->rules);
	else if (lock->rules == RULES_POSIX)
		memset(owner->bytes + lock->range.offset, (int)lock->kind,
		       end_in_model(lock) - lock->range.offset);
	else if (lock->rules == RULES_WHOLE_FILE)
		owner->whole_file = lock->kind;
	else if (lock->rules == RULES_UNIT && lock->kind == LOCK_RELEASE && !owner->units)
		return ST_NOT_LOCKED;
	else if (lock->rules == RULES_UNIT)
		owner->units += lock->kind == LOCK_SHARED ? 1 : -1u;
	else if (lock->kind == LOCK_RELEASE)
		return model_unstack(owner, lock);
	else
		owner->stack[owner->stacked++] = *lock;
	return ST_OK;
}

static void check_counts(unsigned who)
{
	const struct modelled *owner = &model[who];
	const struct lock_owner id = owner_of(who);
	size_t runs = 0;

	for (unsigned at = 0; at < BYTES; at++)
		runs += owner->bytes[at] && (at == 0 || owner->bytes[at] != owner->bytes[at - 1]);
	CHECK_NUMBER(lock_table_owned(&table, &id, RULES_POSIX, NULL), runs);
	CHECK_NUMBER(lock_table_owned(&table, &id, RULES_WHOLE_FILE, NULL), !!owner->whole_file);
	CHECK_NUMBER(lock_table_owned(&table, &id, RULES_WINDOWS, NULL), owner->stacked);
	CHECK_NUMBER(lock_table_owned(&table, &id, RULES_UNIT, NULL), owner->units);
}

static void check_questions(unsigned who, const struct lock *lock)
{
	const struct modelled *owner = &model[who];
	struct byte_range range = lock->range;
	bool writes = random_below(2);
	struct lock found;
	size_t equal = 0;

	for (unsigned i = 0; i < owner->stacked; i++)
		equal += memcmp(&owner->stack[i].range, &range, sizeof(range)) == 0;
	CHECK_NUMBER(lock_table_owned(&table, &lock->owner, RULES_WINDOWS, &range), equal);
	CHECK(bars(who, range.offset, range.length, writes) == model_bars(who, lock, writes));
	if (lock_table_refuses(&table, lock, &found))
		CHECK(lock_refuses(&found, lock) == (lock->rules != RULES_UNIT));
	if (lock->rules == RULES_POSIX && lock->kind != LOCK_RELEASE_ALL)
		CHECK(lock_table_covers(&table, lock) ==
		      !memchr(owner->bytes + range.offset, 0, end_in_model(lock) - range.offset));
}

static struct lock random_lock(unsigned who)
{
	unsigned from = random_below(BYTES - 1);
	struct lock lock = lock_of(who, random_below(LOCK_RULES), random_below(3), from,
				   random_below(MIN(5, BYTES - from)));

	if (random_below(6) == 0 || model[who].stacked == MOST_STACKED)
		lock.kind = LOCK_RELEASE_ALL;
	else if (lock.rules == RULES_UNIT && lock.kind == LOCK_EXCLUSIVE)
		lock.kind = LOCK_SHARED;
	else if (lock.rules == RULES_WINDOWS && model[who].stacked && random_below(2))
		lock.range = model[who].stack[random_below(model[who].stacked)].range;
	return lock;
}

static void drop_at_random(unsigned who)
{
	const struct lock_owner owner = owner_of(who);
	bool whole_client = random_below(2);

	if (whole_client)
		lock_table_drop_client(&table, owner.client);
	else
		lock_table_drop_owner(&table, &owner);
	for (unsigned i = 0; i < OWNERS; i++)
		if (whole_client ? i % 2 == who % 2 : i == who)
			memset(&model[i], 0, sizeof(model[i]));
}

/* A POSIX lock may have grown around an empty range of Windows' since that was taken. */
static bool take_again(const struct lock *lock, void *copy)
{
	struct lock_spares spares = { 0 };
	struct lock found;

	REQUIRE(lock_check(lock) == ST_OK && lock_spares_fill(&spares, 1));
	if (lock_table_refuses(copy, lock, &found))
		CHECK(found.rules != lock->rules && !(found.range.length && lock->range.length));
	CHECK_OK(lock_table_set(copy, lock, &spares));
	lock_spares_free(&spares);
	return true;
}

static void replace_by_copy(void)
{
	struct lock_table copy;

	lock_table_init(&copy);
	copy.units = UNITS;
	CHECK(lock_table_each(&table, take_again, &copy));
	clear();
	CHECK(lock_table_each(&copy, take_again, &table));
	lock_table_clear(&copy);
}

static void the_table_agrees_with_the_model(void)
{
	lock_table_init(&table);
	table.units = UNITS;
	for (int step = 0; step < 100000; step++) {
		unsigned who = random_below(OWNERS);
		struct lock lock = random_lock(who);

		in_case("step %d", step);
		check_questions(who, &lock);
		REQUIRE(set_in(&table, lock) == model_set(who, &lock));
		if (step % 50 == 0)
			replace_by_copy();
		if (step % 199 == 0)
			drop_at_random(who);
		check_counts(random_below(OWNERS));
	}
	clear();
}

CU_TestInfo lock_table_tests[] = {
	TEST(which_locks_make_sense),
	TEST(which_ranges_meet),
	TEST(an_owner_stacks_shared_locks_and_unlocks_the_exclusive_first),
	TEST(a_clients_own_notion_of_an_owner_does_not_bar_its_handles),
	TEST(the_lock_in_the_way_is_merged_and_has_its_party_and_pid),
	TEST(ascending_or_equal_ranges_leave_the_tree_shallow),
	TEST(the_table_agrees_with_the_model),
	CU_TEST_INFO_NULL,
};
