/* The queue: order, cancelling, operations that run alone, and those on two files. */
#include "tests/unit/oplock/world.h"

static void many_waiters_share_one_break_and_go_in_order(void)
{
	open_holding(a, HOLDER_OPLOCK, RWH);
	for (int i = 1; i < ACTORS; i++)
		CHECK_STATUS(open_asking(&world.actors[i], RWH), ST_PARKED);
	CHECK_TEXT(heard(), "A RWH>R");
	CHECK_OK(acknowledge(a, R));
	for (int i = 1; i < ACTORS; i++) {
		char wake[] = "wake ?";

		wake[5] = (char)('A' + i);
		CHECK_TEXT(heard(), wake);
		CHECK_OK(open_asking(&world.actors[i], RWH));
		CHECK_NUMBER(world.actors[i].grant.held, R);
	}
	CHECK(list_empty(&world.file.queue));
}

static void a_new_open_does_not_pass_a_woken_one(void)
{
	open_holding(a, HOLDER_OPLOCK, RWH);
	b->open.mode.share = 0;
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	close_file(a);
	CHECK_STATUS(open_asking(c, 0), ST_PARKED);
	CHECK_OK(open_asking(b, 0));
	CHECK_TEXT(heard(), "A RWH>R, wake B, wake C");
	CHECK_STATUS(open_asking(c, 0), ST_SHARING_VIOLATION);
}

static void readers_cannot_starve_a_writer(void)
{
	open_holding(a, HOLDER_NATIVE, R);
	CHECK_STATUS(run(b, OP_WRITE), ST_PARKED);
	c->grant.kind = HOLDER_NATIVE;
	CHECK_OK(open_asking(c, R));
	CHECK_NUMBER(c->grant.held, 0);
	CHECK_OK(acknowledge(a, 0));
	CHECK_OK(run(b, OP_WRITE));
}

static void cancelling_leaves_the_break_and_the_other_waiters(void)
{
	open_holding(a, HOLDER_OPLOCK, RW);
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	CHECK_STATUS(open_asking(c, 0), ST_PARKED);
	CHECK_STATUS(open_asking(d, 0), ST_PARKED);
	end(b);
	CHECK_TEXT(heard(), "A RW>R");
	CHECK_OK(acknowledge(a, R));
	CHECK_TEXT(heard(), "wake C");
	end(c);
	CHECK_TEXT(heard(), "wake D");
	CHECK_OK(open_asking(d, 0));
	CHECK_NUMBER(world.name.opens, 2);
}

static void a_blocked_waiter_does_not_hold_up_one_that_can_go(void)
{
	open_holding(a, HOLDER_NATIVE, RW);
	CHECK_STATUS(run(b, OP_READ), ST_PARKED);
	CHECK_STATUS(run(c, OP_STAT), ST_PARKED);
	CHECK(oplock_size_answered(&a->grant));
	CHECK_TEXT(heard(), "A RW>R, A size?, wake C");
}

static void an_operation_in_turn_passes_nobody(void)
{
	open_holding(a, HOLDER_OPLOCK, RW);
	CHECK_STATUS(run(b, OP_READ), ST_PARKED);
	c->ticket.in_turn = true;
	CHECK_STATUS(run(c, OP_STAT), ST_PARKED);
	end(b);
	CHECK_TEXT(heard(), "A RW>R, wake C");
	CHECK_OK(run(c, OP_STAT));
}

static void nothing_overlaps_or_starves_a_change_that_runs_alone(void)
{
	b->ticket.alone = true;
	CHECK_OK(begin(a, OP_WRITE));
	CHECK_STATUS(begin(b, OP_WRITE), ST_PARKED);
	CHECK_STATUS(run(c, OP_WRITE), ST_PARKED);
	end(a);
	CHECK_OK(begin(b, OP_WRITE));
	CHECK_STATUS(open_asking(d, 0), ST_PARKED);
	CHECK_OK(run(a, OP_READ));
	CHECK_TEXT(heard(), "wake B");
	end(b);
	CHECK_OK(run(c, OP_WRITE));
	CHECK_TEXT(heard(), "wake C, wake D");
}

/* C renames the first file over the other, where D stands for its second ticket. */
static enum status begin_replacing(void)
{
	struct oplock_ticket *tickets[] = { &c->ticket, &d->ticket };

	move_to_other_file(d);
	d->ticket.key = c->ticket.key;
	c->ticket.op = OP_RENAME;
	d->ticket.op = OP_UNLINK;
	c->ticket.mode = d->ticket.mode = (struct share_mode){ ACCESS_DELETE, ACCESS_ALL };
	c->woken = d->woken = false;
	return oplock_begin(tickets, ARRAY_SIZE(tickets));
}

static void two_files_begin_together_or_not_at_all(void)
{
	move_to_other_file(b);
	open_holding(a, HOLDER_OPLOCK, RWH);
	open_holding(b, HOLDER_OPLOCK, RWH);
	CHECK_STATUS(begin_replacing(), ST_PARKED);
	CHECK_OK(acknowledge(a, 0));
	CHECK_TEXT(heard(), "A RWH>0, B RWH>0, wake C");
	CHECK_STATUS(begin_replacing(), ST_PARKED);
	CHECK(!c->ticket.begun && !d->ticket.begun);

	/* Meanwhile the first file can be used, but not cached again. */
	CHECK_OK(run(a, OP_WRITE));
	CHECK_OK(open_asking(a, RWH));
	CHECK_NUMBER(a->grant.held, 0);

	CHECK_OK(acknowledge(b, 0));
	CHECK_TEXT(heard(), "wake D");
	CHECK_OK(begin_replacing());
	CHECK(c->ticket.begun && d->ticket.begun);
	end(c);
	end(d);
	CHECK(list_empty(&world.file.queue) && list_empty(&world.other_file.queue));
}

static void a_refusal_on_one_file_breaks_nothing_on_the_other(void)
{
	for (int cached = 0; cached < 2; cached++) {
		world_reset();
		move_to_other_file(b);
		b->open.mode.share = 0;
		open_holding(a, HOLDER_OPLOCK, RWH);
		open_holding(b, HOLDER_OPLOCK, cached ? RWH : RW);
		CHECK_STATUS(begin_replacing(), cached ? ST_PARKED : ST_SHARING_VIOLATION);
		CHECK_TEXT(heard(), cached ? "B RWH>0" : "");
		CHECK(!c->ticket.begun && !d->ticket.begun);
	}
}

CU_TestInfo waiter_tests[] = {
	TEST(many_waiters_share_one_break_and_go_in_order),
	TEST(a_new_open_does_not_pass_a_woken_one),
	TEST(readers_cannot_starve_a_writer),
	TEST(cancelling_leaves_the_break_and_the_other_waiters),
	TEST(a_blocked_waiter_does_not_hold_up_one_that_can_go),
	TEST(an_operation_in_turn_passes_nobody),
	TEST(nothing_overlaps_or_starves_a_change_that_runs_alone),
	TEST(two_files_begin_together_or_not_at_all),
	TEST(a_refusal_on_one_file_breaks_nothing_on_the_other),
	CU_TEST_INFO_NULL,
};
