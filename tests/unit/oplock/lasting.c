/* Lasting grants: what takes more than one event, or more than one holder. */
#include "tests/unit/oplock/world.h"

static enum status acquire(struct actor *actor, enum oplock_op op, unsigned wanted)
{
	enum status st;

	actor->grant.kind = HOLDER_LASTING;
	if (!actor->grant.file)
		oplock_attach(actor->ticket.file, &actor->grant);
	actor->ticket.alone = actor->ticket.in_turn = op == OP_ACQUIRE;
	st = begin(actor, op);
	if (st == ST_OK)
		oplock_request(&actor->grant, &actor->ticket, wanted);
	if (st != ST_PARKED)
		end(actor);
	return st;
}

static void hold_idle(struct actor *actor, unsigned rights)
{
	CHECK_OK(acquire(actor, OP_STAT, rights));
	CHECK_TEXT(letters(actor->grant.held), letters(rights));
}

static void writing_needs_a_data_open(void)
{
	CHECK_OK(acquire(a, OP_STAT, RWH));
	CHECK_NUMBER(a->grant.held, RH);
	open_holding(a, HOLDER_LASTING, RWH);
	close_file(a);
	CHECK_NUMBER(a->grant.held, RH);
	CHECK(!world.file.writer);
	CHECK_TEXT(heard(), "");
}

static void an_answer_after_the_last_close_keeps_no_write_right(void)
{
	open_holding(a, HOLDER_LASTING, RWH);
	oplock_recall(&a->grant, RW, "test");
	close_file(a);
	CHECK_OK(acknowledge(a, RW));
	CHECK_NUMBER(a->grant.held, R);
}

static void a_native_grant_can_become_lasting(void)
{
	open_holding(a, HOLDER_NATIVE, RWH);
	oplock_make_lasting(&a->grant);
	close_file(a);
	CHECK_NUMBER(a->grant.held, RH);
	oplock_abandon(&a->grant);
	CHECK(!world.file.holders[HOLDER_NATIVE] && !world.file.holders[HOLDER_LASTING]);
	CHECK(!world.file.handle_holders && !world.file.lasting_handle_holders);
}

static void every_report_outdates_an_earlier_release(void)
{
	uint64_t first, second;

	hold_idle(a, R);
	first = oplock_report(&a->grant);
	second = oplock_report(&a->grant);
	CHECK(second > first);
	oplock_release(&a->grant, first);
	CHECK_NUMBER(a->grant.held, R);
	oplock_release(&a->grant, second);
	CHECK(oplock_detach_if_idle(&a->grant));
}

static void a_suspended_grant_goes_on_in_a_new_file(void)
{
	uint64_t reported;

	hold_idle(a, RH);
	reported = oplock_report(&a->grant);
	oplock_suspend(&a->grant);
	CHECK(!world.file.grants.count && list_empty(&world.file.steady));
	oplock_file_init(&world.file, &world.env, false);
	oplock_resume(&world.file, &a->grant);
	oplock_release(&a->grant, reported - 1);
	b->open.mode.share = 0;
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	CHECK_TEXT(heard(), "A RH>R");
	CHECK(a->notice.sequence > reported);
}

static void a_report_leaves_a_break_answerable(void)
{
	hold_idle(a, R);
	CHECK_STATUS(run(b, OP_WRITE), ST_PARKED);
	CHECK_NUMBER(oplock_report(&a->grant), a->notice.sequence);
	oplock_release(&a->grant, a->notice.sequence);
	CHECK_TEXT(heard(), "A R>0, wake B");
}

static void a_write_back_may_name_any_report_since_the_right_was_gained(void)
{
	uint64_t before, first;

	hold_idle(a, R);
	before = oplock_report(&a->grant);
	open_holding(a, HOLDER_LASTING, RW);
	first = oplock_report(&a->grant);
	a->ticket.write_back_sequence = oplock_report(&a->grant);
	CHECK_OK(run(a, OP_WRITE_BACK));
	a->ticket.write_back_sequence = first;
	CHECK_OK(run(a, OP_WRITE_BACK));
	a->ticket.write_back_sequence = before;
	CHECK_STATUS(run(a, OP_WRITE_BACK), ST_REVOKED);
}

static void a_would_be_writer_clears_only_idle_holders_away(void)
{
	hold_idle(a, RH);
	open_holding(b, HOLDER_LASTING, RH);
	c->ticket.seeks_write = true;
	CHECK_STATUS(open_asking(c, RWH), ST_PARKED);
	CHECK_OK(acknowledge(a, 0));
	CHECK_TEXT(heard(), "A RH>0, wake C");
	CHECK_OK(open_asking(c, RWH));
	CHECK(b->grant.held == RH && c->grant.held == R);
}

static void a_sole_writer_gets_all_after_the_idle_have_gone(void)
{
	hold_idle(a, RH);
	b->ticket.seeks_write = true;
	CHECK_STATUS(open_asking(b, RWH), ST_PARKED);
	CHECK_OK(acknowledge(a, 0));
	CHECK_OK(acquire(a, OP_STAT, RH));
	CHECK_NUMBER(a->grant.held, 0);
	open_holding(b, HOLDER_LASTING, RWH);
}

static void an_open_that_is_told_of_counts_against_a_share_mode(void)
{
	hold_idle(a, RH);
	b->open.mode.share = ACCESS_WRITE;
	CHECK_STATUS(open_asking(b, 0), ST_PARKED);
	a->open.mode.access = ACCESS_READ;
	CHECK_OK(open_asking(a, 0));
	CHECK_OK(acknowledge(a, R));
	CHECK_TEXT(heard(), "A RH>R, wake B");
	CHECK_STATUS(open_asking(b, 0), ST_SHARING_VIOLATION);
}

static void only_its_own_key_has_the_handle_right_beside_an_open_that_denies_reading(void)
{
	a->open.mode.share = ACCESS_WRITE;
	open_holding(a, HOLDER_LASTING, RH);
	CHECK_OK(acquire(b, OP_STAT, RH));
	CHECK_NUMBER(b->grant.held, R);
}

static void a_waiting_reader_follows_the_changes_before_it(void)
{
	hold_idle(a, R);
	CHECK_STATUS(run(b, OP_WRITE), ST_PARKED);
	CHECK_STATUS(acquire(c, OP_ACQUIRE, R), ST_PARKED);
	CHECK_OK(acknowledge(a, 0));
	CHECK_OK(begin(b, OP_WRITE));
	CHECK_STATUS(run(d, OP_WRITE), ST_PARKED);
	CHECK_TEXT(heard(), "A R>0, wake B");
	end(b);
	CHECK_OK(acquire(c, OP_ACQUIRE, R));
	CHECK_NUMBER(c->grant.held, R);
	CHECK_STATUS(run(d, OP_WRITE), ST_PARKED);
	CHECK_TEXT(heard(), "wake C, wake D, C R>0");
}

static void a_holder_never_waits_behind_those_who_wait_for_it(void)
{
	hold_idle(a, R);
	CHECK_STATUS(run(b, OP_WRITE), ST_PARKED);
	CHECK_OK(acquire(a, OP_ACQUIRE, R));
	CHECK(a->grant.state == GRANT_BREAKING);
}

static void only_a_waiting_reader_gets_a_right_under_mandatory_locks(void)
{
	world.file.locks.promised = 1;
	CHECK_OK(acquire(a, OP_STAT, RH));
	CHECK_OK(acquire(b, OP_ACQUIRE, RH));
	CHECK(a->grant.held == 0 && b->grant.held == R);
}

static void a_directory_grant_covers_names_but_not_what_they_lead_to(void)
{
	oplock_file_init(&world.file, &world.env, true);
	hold_idle(a, R);
	open_holding(b, HOLDER_LEASE, R);
	oplock_break_ahead(&world.file, OP_CHANGE_LISTING, &c->ticket.key);
	CHECK_OK(run(a, OP_CHANGE_ENTRIES));
	CHECK_TEXT(heard(), "B R>0");
	CHECK_STATUS(run(c, OP_CHANGE_ENTRIES), ST_PARKED);
	CHECK_TEXT(heard(), "A R>0");
}

CU_TestInfo lasting_tests[] = {
	TEST(writing_needs_a_data_open),
	TEST(an_answer_after_the_last_close_keeps_no_write_right),
	TEST(a_native_grant_can_become_lasting),
	TEST(every_report_outdates_an_earlier_release),
	TEST(a_suspended_grant_goes_on_in_a_new_file),
	TEST(a_report_leaves_a_break_answerable),
	TEST(a_write_back_may_name_any_report_since_the_right_was_gained),
	TEST(a_would_be_writer_clears_only_idle_holders_away),
	TEST(a_sole_writer_gets_all_after_the_idle_have_gone),
	TEST(an_open_that_is_told_of_counts_against_a_share_mode),
	TEST(only_its_own_key_has_the_handle_right_beside_an_open_that_denies_reading),
	TEST(a_waiting_reader_follows_the_changes_before_it),
	TEST(a_holder_never_waits_behind_those_who_wait_for_it),
	TEST(only_a_waiting_reader_gets_a_right_under_mandatory_locks),
	TEST(a_directory_grant_covers_names_but_not_what_they_lead_to),
	CU_TEST_INFO_NULL,
};
