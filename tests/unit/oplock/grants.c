/* What is granted, and what stands in the way. */
#include "tests/unit/oplock/world.h"

static void a_sole_opener_gets_what_its_kind_can_hold(void)
{
	/* Indexed by the rights asked for: 0, R, H, RH, W, RW, WH, RWH. */
	static const unsigned given[HOLDER_KINDS][8] = {
		[HOLDER_OPLOCK] = { 0, R, 0, R, 0, RW, 0, RWH },
		[HOLDER_LEASE] = { 0, R, 0, RH, 0, RW, 0, RWH },
		[HOLDER_NATIVE] = { 0, R, 0, R, 0, RW, 0, RWH },
		[HOLDER_LASTING] = { 0, R, 0, RH, 0, RW, 0, RWH },
		[HOLDER_DELEGATION] = { 0, 0, 0, RH, 0, 0, 0, RWH },
	};

	for (enum holder_kind kind = 0; kind < HOLDER_KINDS; kind++) {
		for (unsigned wanted = 0; wanted < 8; wanted++) {
			in_case("%s asks for %s", holder_rules[kind].name, letters(wanted));
			world_reset();
			a->grant.kind = kind;
			CHECK_OK(open_asking(a, wanted));
			CHECK_NUMBER(a->grant.held, given[kind][wanted]);
		}
	}
}

static void a_second_opener_gets_what_is_left(void)
{
	/* The first may write, so there is no delegation. */
	static const struct {
		enum holder_kind first;
		unsigned holds, second_gets[HOLDER_KINDS];
	} rows[] = {
		{ HOLDER_OPLOCK, 0, { R, RH, R, RH } }, { HOLDER_OPLOCK, R, { R, R, R, RH } },
		{ HOLDER_LEASE, R, { R, RH, R, RH } },	{ HOLDER_LEASE, RH, { 0, RH, R, RH } },
		{ HOLDER_NATIVE, R, { R, RH, R, RH } }, { HOLDER_LASTING, RH, { R, RH, R, RH } },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		for (enum holder_kind kind = 0; kind < HOLDER_KINDS; kind++) {
			in_case("row %zu, %s", i, holder_rules[kind].name);
			world_reset();
			open_holding(a, rows[i].first, rows[i].holds);
			b->grant.kind = kind;
			CHECK_OK(open_asking(b, RWH));
			CHECK_NUMBER(b->grant.held, rows[i].second_gets[kind]);
			CHECK_TEXT(heard(), "");
		}
	}
}

static void an_open_for_attributes_neither_hinders_nor_gains(void)
{
	a->open.mode.access = c->open.mode.access = 0;
	CHECK_OK(open_asking(a, 0));
	open_holding(b, HOLDER_OPLOCK, RWH);
	CHECK_OK(open_asking(c, R));
	CHECK_NUMBER(c->grant.held, 0);
	CHECK_TEXT(heard(), "");
}

static void opens_under_one_key_share_a_grant(void)
{
	open_holding(a, HOLDER_LEASE, R);
	open_holding(a, HOLDER_LEASE, RWH);
	CHECK_OK(open_asking(a, R));
	close_file(a);
	close_file(a);
	CHECK_NUMBER(a->grant.held, RWH);
	CHECK(!oplock_detach_if_idle(&a->grant));
	close_file(a);
	CHECK_TEXT(heard(), "");
	CHECK(oplock_detach_if_idle(&a->grant));
	CHECK(!oplock_find(&world.file, &a->grant.key));
}

static void keys_differ_in_any_part(void)
{
	b->grant.key = b->ticket.key = (struct oplock_key){ 1, { 1, 0 } };
	c->grant.key = c->ticket.key = (struct oplock_key){ 1, { 0, 1 } };
	d->ticket.key.client = 0;
	open_holding(a, HOLDER_LEASE, RW);
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	CHECK_STATUS(open_asking(c, 0), ST_PARKED);
	CHECK_STATUS(run(d, OP_READ), ST_PARKED);
	CHECK(oplock_find(&world.file, &b->grant.key) == &b->grant);
	CHECK(oplock_find(&world.file, &c->grant.key) == &c->grant);
}

static void an_upgrade_is_all_or_nothing(void)
{
	open_holding(a, HOLDER_LEASE, R);
	open_holding(b, HOLDER_LEASE, R);
	CHECK_OK(open_asking(a, RWH));
	CHECK_NUMBER(a->grant.held, R);
	open_holding(a, HOLDER_LEASE, RH);
}

static void nothing_is_granted_that_a_change_under_way_would_break(void)
{
	CHECK_OK(begin(a, OP_WRITE));
	CHECK_OK(open_asking(b, R));
	CHECK_NUMBER(b->grant.held, 0);
	end(a);

	CHECK_OK(begin(a, OP_SET_ATTRIBUTES));
	c->grant.kind = HOLDER_NATIVE;
	CHECK_OK(open_asking(c, R));
	CHECK_NUMBER(c->grant.held, 0);
	open_holding(d, HOLDER_LEASE, RH);
}

static void an_overwrite_does_not_hinder_its_own_grant(void)
{
	CHECK_OK(begin_open(a, OP_OVERWRITE, NULL));
	oplock_request(&a->grant, &a->ticket, RWH);
	CHECK_NUMBER(a->grant.held, RWH);
}

static void directories_are_cached_for_reading_only(void)
{
	oplock_file_init(&world.file, &world.env, true);
	b->grant.kind = HOLDER_LEASE;
	c->grant.kind = HOLDER_NATIVE;
	CHECK_OK(open_asking(b, RWH));
	CHECK_OK(open_asking(c, RWH));
	CHECK_OK(run(c, OP_CHANGE_ENTRIES));
	CHECK_TEXT(heard(), "B RH>0");
	CHECK_OK(acknowledge(b, 0));
	CHECK_OK(open_asking(a, R));
	CHECK_NUMBER(a->grant.held, 0);

	CHECK_STATUS(run(d, OP_CHANGE_ENTRIES), ST_PARKED);
	CHECK_OK(acknowledge(c, 0));
	CHECK_TEXT(heard(), "C R>0, wake D");
}

static void a_grant_can_outlive_its_opens(void)
{
	open_holding(a, HOLDER_LASTING, R);
	close_file(a);
	CHECK(!oplock_detach_if_idle(&a->grant));
	CHECK_OK(open_asking(b, RWH));
	CHECK_NUMBER(b->grant.held, R);
	CHECK_STATUS(run(b, OP_WRITE), ST_PARKED);
	CHECK_OK(acknowledge(a, 0));
	CHECK(oplock_detach_if_idle(&a->grant));
}

static void rights_have_names(void)
{
	CHECK_TEXT(rights_name(0), "none");
	CHECK_TEXT(rights_name(R), "level2");
	CHECK_TEXT(rights_name(RH), "read-handle");
	CHECK_TEXT(rights_name(RW), "level1");
	CHECK_TEXT(rights_name(RWH), "batch");
}

CU_TestInfo grant_tests[] = {
	TEST(a_sole_opener_gets_what_its_kind_can_hold),
	TEST(a_second_opener_gets_what_is_left),
	TEST(an_open_for_attributes_neither_hinders_nor_gains),
	TEST(opens_under_one_key_share_a_grant),
	TEST(keys_differ_in_any_part),
	TEST(an_upgrade_is_all_or_nothing),
	TEST(nothing_is_granted_that_a_change_under_way_would_break),
	TEST(an_overwrite_does_not_hinder_its_own_grant),
	TEST(directories_are_cached_for_reading_only),
	TEST(a_grant_can_outlive_its_opens),
	TEST(rights_have_names),
	CU_TEST_INFO_NULL,
};
