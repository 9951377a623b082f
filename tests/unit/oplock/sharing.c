/* Share modes, and the two ways of deleting. */
#include "tests/unit/oplock/world.h"

enum {
	MODES = 64
};

static struct share_mode mode_number(unsigned number)
{
	return (struct share_mode){ number % 8, number / 8 };
}

/* The rule pair by pair, where the core keeps counts: each must share all that the other does. */
static bool may_coexist(struct share_mode one, struct share_mode other)
{
	if (one.access == 0 || other.access == 0)
		return true;
	return (one.access & other.share) == one.access &&
	       (other.access & one.share) == other.access;
}

static void every_pair_of_opens(void)
{
	for (unsigned pair = 0; pair < MODES * MODES; pair++) {
		struct share_mode first = mode_number(pair / MODES);
		struct share_mode second = mode_number(pair % MODES);
		bool allowed = may_coexist(first, second);

		in_case("access %u share %u, then access %u share %u", first.access, first.share,
			second.access, second.share);
		world_reset();
		a->open.mode = first;
		b->open.mode = c->open.mode = second;
		CHECK_OK(open_asking(a, 0));
		CHECK_STATUS(open_asking(b, 0), allowed ? ST_OK : ST_SHARING_VIOLATION);
		if (allowed)
			close_file(b);
		close_file(a);
		CHECK_OK(open_asking(c, 0));
	}
}

static void every_third_open_beside_two(void)
{
	for (unsigned pair = 0; pair < MODES * MODES; pair++) {
		struct share_mode one = mode_number(pair / MODES), two = mode_number(pair % MODES);
		struct share_table both = { 0 }, left;
		unsigned wrong = 0;

		share_add(&both, one);
		share_add(&both, two);
		left = both;
		share_remove(&left, one);
		for (unsigned number = 0; number < MODES; number++) {
			struct share_mode third = mode_number(number);

			wrong += share_conflicts(&both, third) ==
				 (may_coexist(one, third) && may_coexist(two, third));
			wrong += share_conflicts(&left, third) == may_coexist(two, third);
		}
		in_case("modes %u and %u", pair / MODES, pair % MODES);
		CHECK_NUMBER(wrong, 0);
	}
}

static void overwriting_counts_as_writing(void)
{
	a->open.mode = (struct share_mode){ ACCESS_READ, ACCESS_READ };
	b->open.mode = (struct share_mode){ ACCESS_READ, ACCESS_ALL };
	c->open.mode = (struct share_mode){ 0, 0 };
	CHECK_OK(open_asking(a, 0));
	CHECK_STATUS(run(b, OP_OVERWRITE), ST_SHARING_VIOLATION);
	CHECK_STATUS(run(c, OP_OVERWRITE), ST_SHARING_VIOLATION);
	close_file(a);

	/* But only for that moment. */
	CHECK_OK(run(b, OP_OVERWRITE));
	CHECK_OK(run(c, OP_OVERWRITE));
	CHECK_OK(open_asking(a, 0));
}

static void delete_pending_refuses_opens_until_the_last_close(void)
{
	open_holding(a, HOLDER_OPLOCK, R);
	open_holding(b, HOLDER_OPLOCK, R);
	world.name.delete_pending = true;
	CHECK_STATUS(run(c, OP_OVERWRITE), ST_DELETE_PENDING);
	CHECK_STATUS(run(c, OP_OPEN_ATTRIBUTES), ST_DELETE_PENDING);
	CHECK_TEXT(heard(), "");
	CHECK(!close_file(a));
	CHECK(close_file(b));
	CHECK_STATUS(open_asking(c, 0), ST_DELETE_PENDING);
}

static void delete_pending_can_be_withdrawn(void)
{
	open_holding(a, HOLDER_OPLOCK, 0);
	world.name.delete_pending = true;
	CHECK_STATUS(open_asking(b, 0), ST_DELETE_PENDING);
	world.name.delete_pending = false;
	CHECK_OK(open_asking(b, 0));
	CHECK(!close_file(a));
	CHECK(!close_file(b));
}

static void delete_on_close_takes_effect_at_its_close(void)
{
	a->open.delete_on_close = true;
	CHECK_OK(open_asking(a, 0));
	CHECK_OK(open_asking(b, 0));
	CHECK(!close_file(a));
	CHECK_STATUS(open_asking(c, 0), ST_DELETE_PENDING);
	CHECK(close_file(b));
}

static void delete_pending_marks_one_name_only(void)
{
	struct oplock_name hard_link = { 0 };

	a->open.delete_on_close = true;
	b->open.name = c->open.name = &hard_link;
	CHECK_OK(open_asking(a, 0));
	CHECK_OK(open_asking(b, 0));
	CHECK(close_file(a));
	CHECK_OK(open_asking(c, 0));
	CHECK(!close_file(b));
	CHECK(!close_file(c));
}

static void a_waiting_open_finds_the_name_deleted(void)
{
	a->open.delete_on_close = true;
	open_holding(a, HOLDER_OPLOCK, RWH);
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	CHECK(close_file(a));
	CHECK_TEXT(heard(), "A RWH>R, wake B");
	CHECK_STATUS(open_asking(b, 0), ST_DELETE_PENDING);
}

static void unlink_obeys_share_modes(void)
{
	a->open.mode.share = ACCESS_READ | ACCESS_WRITE;
	open_holding(a, HOLDER_OPLOCK, RW);
	b->ticket.mode = (struct share_mode){ ACCESS_DELETE, ACCESS_ALL };
	CHECK_STATUS(run(b, OP_UNLINK), ST_SHARING_VIOLATION);
	CHECK_TEXT(heard(), "");
	close_file(a);

	open_holding(c, HOLDER_OPLOCK, RW);
	b->ticket.mode = (struct share_mode){ ACCESS_DELETE, ACCESS_ALL };
	CHECK_OK(run(b, OP_UNLINK));
	CHECK_OK(run(c, OP_WRITE));
	CHECK(!close_file(c));
}

static void an_open_that_only_holds_denies_but_is_never_denied(void)
{
	const struct share_mode holds = { ACCESS_HOLDS, ACCESS_READ | ACCESS_WRITE };

	a->open.mode = holds;
	CHECK_OK(run(a, OP_OPEN_ATTRIBUTES));
	b->open.mode = (struct share_mode){ ACCESS_DELETE, ACCESS_ALL };
	CHECK_STATUS(run(b, OP_OPEN_DATA), ST_SHARING_VIOLATION);
	c->open.mode = (struct share_mode){ ACCESS_READ | ACCESS_WRITE, 0 };
	CHECK_OK(run(c, OP_OPEN_DATA));
	d->open.mode = holds;
	CHECK_OK(run(d, OP_OPEN_ATTRIBUTES));
	close_file(a);
	close_file(c);
	close_file(d);
	CHECK_OK(run(b, OP_OPEN_DATA));
	CHECK_STATUS(run(a, OP_OPEN_ATTRIBUTES), ST_SHARING_VIOLATION);
}

static void opens_to_hold_or_for_security_leave_room_for_a_writer(void)
{
	a->open.mode.access = ACCESS_HOLDS;
	CHECK_OK(run(a, OP_OPEN_ATTRIBUTES));
	b->open.mode.access = 0;
	CHECK_OK(run(b, OP_OPEN_SECURITY));
	open_holding(c, HOLDER_LEASE, RWH);
	close_file(a);
	close_file(b);
	CHECK_NUMBER(world.file.data_opens, 1);
}

CU_TestInfo sharing_tests[] = {
	TEST(an_open_that_only_holds_denies_but_is_never_denied),
	TEST(opens_to_hold_or_for_security_leave_room_for_a_writer),
	TEST(every_pair_of_opens),
	TEST(every_third_open_beside_two),
	TEST(overwriting_counts_as_writing),
	TEST(delete_pending_refuses_opens_until_the_last_close),
	TEST(delete_pending_can_be_withdrawn),
	TEST(delete_on_close_takes_effect_at_its_close),
	TEST(delete_pending_marks_one_name_only),
	TEST(a_waiting_open_finds_the_name_deleted),
	TEST(unlink_obeys_share_modes),
	CU_TEST_INFO_NULL,
};
