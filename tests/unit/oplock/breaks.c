/* Breaks that take several events: late answers, follow-ups, opens that do not wait, sizes. */
#include "tests/unit/oplock/world.h"

static void a_silent_holder_loses_its_rights_but_not_its_handle(void)
{
	uint64_t break_sequence;

	open_holding(a, HOLDER_OPLOCK, RWH);
	a->ticket.write_back_sequence = a->grant.sequence;
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	break_sequence = a->notice.sequence;
	pass_ms(BREAK_TIMEOUT_MS - 1);
	CHECK_TEXT(heard(), "A RWH>R");
	CHECK(oplock_awaits_answers(&world.file));
	pass_ms(1);
	CHECK_TEXT(heard(), "A revoked, wake B");
	CHECK(!oplock_awaits_answers(&world.file));
	CHECK_OK(open_asking(b, 0));

	CHECK_STATUS(oplock_acknowledge(&a->grant, break_sequence, R), ST_NO_BREAK);
	CHECK_NUMBER(a->grant.held, 0);
	CHECK_STATUS(run(a, OP_WRITE_BACK), ST_REVOKED);
	CHECK_OK(run(a, OP_READ));
	CHECK_OK(run(a, OP_WRITE));
}

static void a_new_grant_does_not_revive_old_messages(void)
{
	uint64_t break_sequence;

	open_holding(a, HOLDER_LEASE, RW);
	a->ticket.write_back_sequence = a->grant.sequence;
	oplock_recall(&a->grant, R, "test");
	break_sequence = a->notice.sequence;
	pass_ms(BREAK_TIMEOUT_MS);
	open_holding(a, HOLDER_LEASE, RW);
	CHECK_STATUS(run(a, OP_WRITE_BACK), ST_REVOKED);
	a->ticket.write_back_sequence = a->grant.sequence;
	oplock_recall(&a->grant, R, "test");
	CHECK_STATUS(oplock_acknowledge(&a->grant, break_sequence, R), ST_NO_BREAK);
	CHECK_OK(run(a, OP_WRITE_BACK));
	CHECK_OK(acknowledge(a, R));
}

static void later_waiters_do_not_put_the_deadline_off(void)
{
	open_holding(a, HOLDER_OPLOCK, RWH);
	CHECK_STATUS(run(b, OP_READ), ST_PARKED);
	pass_ms(BREAK_TIMEOUT_MS - 1);
	CHECK_STATUS(run(c, OP_WRITE), ST_PARKED);
	CHECK_OK(oplock_acknowledge_closing(&a->grant, 0));
	pass_ms(1);
	CHECK_TEXT(heard(), "A RWH>R, A revoked, wake B");
}

static void a_write_back_that_has_begun_lands_before_newer_writes(void)
{
	open_holding(a, HOLDER_OPLOCK, RW);
	a->ticket.write_back_sequence = a->grant.sequence;
	CHECK_STATUS(run(b, OP_WRITE), ST_PARKED);
	CHECK_OK(begin(a, OP_WRITE_BACK));
	pass_ms(BREAK_TIMEOUT_MS);
	CHECK_STATUS(run(c, OP_READ), ST_PARKED);
	CHECK_TEXT(heard(), "A RW>0, A revoked");
	end(a);
	CHECK_TEXT(heard(), "wake B");
}

static void a_write_waits_for_every_native_reader(void)
{
	open_holding(a, HOLDER_NATIVE, R);
	open_holding(b, HOLDER_NATIVE, R);
	open_holding(c, HOLDER_OPLOCK, R);
	CHECK_STATUS(run(d, OP_WRITE), ST_PARKED);
	CHECK_OK(acknowledge(b, 0));
	CHECK_TEXT(heard(), "A R>0, B R>0, C R>0");
	CHECK_OK(acknowledge(a, 0));
	CHECK_TEXT(heard(), "wake D");
}

static void a_lease_falls_in_steps_and_waiters_stay(void)
{
	open_holding(a, HOLDER_LEASE, RWH);
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	CHECK_STATUS(run(c, OP_OVERWRITE), ST_PARKED);
	CHECK_TEXT(heard(), "A RWH>RH");
	CHECK_STATUS(acknowledge(a, RW), ST_INVALID);
	CHECK_STATUS(acknowledge(a, CACHE_H), ST_INVALID);
	CHECK_OK(acknowledge(a, RH));
	CHECK_TEXT(heard(), "A RH>R");
	CHECK_OK(acknowledge(a, R));
	CHECK_TEXT(heard(), "A R>0, wake B");
}

static void rename_and_delete_wait_for_a_cached_handle_to_close(void)
{
	static const enum oplock_op ops[] = { OP_RENAME, OP_UNLINK };

	for (size_t i = 0; i < 2 * ARRAY_SIZE(ops); i++) {
		bool closes = i % 2;

		in_case("%s, %s", op_rules[ops[i / 2]].name, closes ? "closed" : "kept");
		world_reset();
		a->open.mode.share = ACCESS_READ;
		open_holding(a, HOLDER_OPLOCK, RWH);
		b->ticket.mode = (struct share_mode){ ACCESS_DELETE, ACCESS_ALL };
		CHECK_STATUS(run(b, ops[i / 2]), ST_PARKED);
		if (closes)
			close_file(a);
		else
			CHECK_OK(acknowledge(a, 0));
		CHECK_TEXT(heard(), "A RWH>0, wake B");
		CHECK_STATUS(run(b, ops[i / 2]), closes ? ST_OK : ST_SHARING_VIOLATION);
	}
}

static void close_pending_keeps_waiters_until_the_close(void)
{
	open_holding(a, HOLDER_LASTING, RWH);
	CHECK_STATUS(open_asking(b, RWH), ST_PARKED);
	CHECK_OK(oplock_acknowledge_closing(&a->grant, a->notice.sequence));
	CHECK_TEXT(heard(), "A RWH>RH");
	close_file(a);
	CHECK_TEXT(heard(), "wake B");
	open_holding(b, HOLDER_OPLOCK, RWH);
}

static void close_pending_after_the_close_waits_for_nothing(void)
{
	open_holding(a, HOLDER_LASTING, RWH);
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	close_file(a);
	CHECK_OK(oplock_acknowledge_closing(&a->grant, a->notice.sequence));
	CHECK_TEXT(heard(), "A RWH>RH, wake B");
}

static void complete_if_oplocked_opens_at_once_and_its_io_waits(void)
{
	bool in_progress = false;

	open_holding(a, HOLDER_OPLOCK, RW);
	CHECK_OK(begin_open(b, OP_OPEN_DATA, &in_progress));
	CHECK(in_progress);
	oplock_request(&b->grant, &b->ticket, R);
	CHECK_NUMBER(b->grant.held, 0);
	end(b);
	CHECK_STATUS(run(b, OP_READ), ST_PARKED);
	CHECK_STATUS(run(c, OP_AWAIT_BREAKS), ST_PARKED);
	CHECK_OK(acknowledge(a, R));
	CHECK_OK(run(b, OP_READ));
	CHECK_OK(run(c, OP_AWAIT_BREAKS));
	CHECK_TEXT(heard(), "A RW>R, wake B, wake C");

	CHECK_OK(begin_open(d, OP_OPEN_DATA, &in_progress));
	CHECK(!in_progress);
}

static void complete_if_oplocked_does_not_begin_its_overwrite(void)
{
	bool in_progress = false;

	open_holding(a, HOLDER_OPLOCK, RWH);
	CHECK_OK(begin_open(b, OP_OVERWRITE, &in_progress));
	CHECK(in_progress && !b->ticket.begun);
	CHECK_TEXT(heard(), "A RWH>0");
}

static void complete_if_oplocked_reports_a_batch_break_underway(void)
{
	bool in_progress = false;

	a->open.mode.share = 0;
	open_holding(a, HOLDER_OPLOCK, RWH);
	CHECK_STATUS(begin_open(b, OP_OPEN_DATA, &in_progress), ST_BATCH_BREAK_UNDERWAY);
	end(b);
	CHECK_OK(acknowledge(a, R));
	CHECK_STATUS(begin_open(b, OP_OPEN_DATA, &in_progress), ST_SHARING_VIOLATION);
	CHECK_NUMBER(world.name.opens, 1);
	CHECK_TEXT(heard(), "A RWH>R");
}

static void a_stat_needs_an_answer_asked_for_after_it_came(void)
{
	open_holding(a, HOLDER_NATIVE, RWH);
	CHECK(!oplock_size_answered(&a->grant));
	CHECK_OK(run(a, OP_STAT));
	CHECK_STATUS(run(b, OP_STAT), ST_PARKED);
	CHECK_STATUS(run(c, OP_STAT), ST_PARKED);
	CHECK_STATUS(run(d, OP_STAT), ST_PARKED);
	CHECK_TEXT(heard(), "A size?");
	CHECK(oplock_size_answered(&a->grant));
	CHECK_OK(run(b, OP_STAT));
	CHECK_TEXT(heard(), "wake B, A size?");
	CHECK(oplock_size_answered(&a->grant));
	CHECK_OK(run(c, OP_STAT));
	CHECK_OK(run(d, OP_STAT));
	CHECK_TEXT(heard(), "wake C, wake D");
	CHECK_NUMBER(a->grant.held, RWH);
}

static void giving_up_w_answers_a_size_question(void)
{
	open_holding(a, HOLDER_NATIVE, RW);
	CHECK_STATUS(run(b, OP_STAT), ST_PARKED);
	CHECK_STATUS(run(c, OP_READ), ST_PARKED);
	CHECK_OK(acknowledge(a, R));
	CHECK_TEXT(heard(), "A size?, A RW>R, wake B");
	CHECK(!oplock_size_answered(&a->grant));
	CHECK(!oplock_awaits_answers(&world.file));
}

static void a_size_question_has_a_deadline(void)
{
	open_holding(a, HOLDER_NATIVE, RW);
	CHECK_STATUS(run(b, OP_STAT), ST_PARKED);
	pass_ms(BREAK_TIMEOUT_MS - 1);
	CHECK(oplock_awaits_answers(&world.file));
	pass_ms(1);
	CHECK_TEXT(heard(), "A size?, A revoked, wake B");
	CHECK_OK(run(b, OP_STAT));
}

CU_TestInfo break_tests[] = {
	TEST(a_silent_holder_loses_its_rights_but_not_its_handle),
	TEST(a_new_grant_does_not_revive_old_messages),
	TEST(later_waiters_do_not_put_the_deadline_off),
	TEST(a_write_back_that_has_begun_lands_before_newer_writes),
	TEST(a_write_waits_for_every_native_reader),
	TEST(a_lease_falls_in_steps_and_waiters_stay),
	TEST(rename_and_delete_wait_for_a_cached_handle_to_close),
	TEST(close_pending_keeps_waiters_until_the_close),
	TEST(close_pending_after_the_close_waits_for_nothing),
	TEST(complete_if_oplocked_opens_at_once_and_its_io_waits),
	TEST(complete_if_oplocked_does_not_begin_its_overwrite),
	TEST(complete_if_oplocked_reports_a_batch_break_underway),
	TEST(a_stat_needs_an_answer_asked_for_after_it_came),
	TEST(giving_up_w_answers_a_size_question),
	TEST(a_size_question_has_a_deadline),
	CU_TEST_INFO_NULL,
};
