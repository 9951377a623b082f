/* Requests for locks: sets, order, time limits and deadlocks. */
#include <string.h>

#include "tests/unit/oplock/world.h"

/* Each party is a client with one handle on every file. The last file is a semaphore. */
enum {
	A,
	B,
	C,
	D,
	E,
	PARTIES
};

enum {
	F,
	G,
	H,
	POOL,
	FILES
};

enum {
	MOST_MEMBERS = 3,
	PLENTY = 1000
};

struct asker {
	struct lock_request request;
	struct lock_member members[MOST_MEMBERS];
	bool woken;
};

static struct lock_file files[FILES];
static struct lock_waiters waiters;
static struct asker askers[PARTIES];

static struct lock_member on(unsigned file, enum lock_rules rules, enum lock_kind kind,
			     uint64_t offset, uint64_t length)
{
	return (struct lock_member){
		.file = &files[file],
		.lock = { .rules = rules, .kind = kind, .range = { offset, length } }
	};
}

#define READ(file) on(file, RULES_POSIX, LOCK_SHARED, 0, 0)
#define WRITE(file) on(file, RULES_POSIX, LOCK_EXCLUSIVE, 0, 0)
#define UNLOCK(file) on(file, RULES_POSIX, LOCK_RELEASE, 0, 0)
#define WINDOWS(kind, offset) on(F, RULES_WINDOWS, kind, offset, 2)
#define WHOLE(kind) on(F, RULES_WHOLE_FILE, kind, 0, 0)
#define UNIT on(POOL, RULES_UNIT, LOCK_SHARED, 0, 0)
#define SIGNAL on(POOL, RULES_UNIT, LOCK_RELEASE, 0, 0)

static void begin_test(unsigned units)
{
	memset(askers, 0, sizeof(askers));
	lock_waiters_init(&waiters);
	for (int i = 0; i < FILES; i++)
		lock_file_init(&files[i]);
	files[POOL].table.units = units;
}

static void end_test(void)
{
	for (int i = 0; i < PARTIES; i++)
		locking_leave(&waiters, &askers[i].request);
	for (int i = 0; i < FILES; i++) {
		CHECK(list_empty(&files[i].queue));
		lock_table_clear(&files[i].table);
	}
}

static void on_wake(struct lock_request *request)
{
	container_of(request, struct asker, request)->woken = true;
}

/* As the server does it. */
static enum status attempt(struct asker *asker, size_t room)
{
	struct lock_request *request = &asker->request;
	struct lock_spares spares = { 0 };
	enum status st;

	asker->woken = false;
	REQUIRE(lock_spares_fill(&spares, request->count));
	while ((st = locking_attempt(request, &spares, room)) == ST_PARKED) {
		locking_enqueue(&waiters, request);
		if (!locking_untangle(&waiters, request))
			break;
	}
	if (st != ST_PARKED)
		locking_leave(&waiters, request);
	if (st == ST_OK && !lock_releases(&asker->members[0].lock))
		locking_note_grant(&waiters, request);
	lock_spares_free(&spares);
	return st;
}

struct manner {
	bool waits, is_never_told;
	uint64_t deadline_ms;
	size_t room;
};

static enum status ask(unsigned who, struct manner manner, const struct lock_member *members,
		       size_t count)
{
	struct asker at_once, *asker = manner.waits ? &askers[who] : &at_once;
	enum status st;

	REQUIRE(!manner.waits || !asker->request.is_queued);
	*asker = (struct asker){ .request = { asker->members, count, manner.waits,
					      manner.deadline_ms ? manner.deadline_ms : NO_DEADLINE,
					      .is_never_told = manner.is_never_told,
					      .wake = on_wake } };
	for (size_t i = 0; i < count; i++) {
		asker->members[i] = members[i];
		asker->members[i].handle = 1 + who;
		asker->members[i].lock.owner = (struct lock_owner){ 1 + who, 1 + who, true };
	}
	st = locking_prepare(&asker->request);
	return st == ST_OK ? attempt(asker, manner.room) : st;
}

#define MANNER(...) ((struct manner){ __VA_ARGS__ })
#define ASK(who, manner, ...)                                   \
	ask(who, manner, (struct lock_member[]){ __VA_ARGS__ }, \
	    sizeof((struct lock_member[]){ __VA_ARGS__ }) / sizeof(struct lock_member))
#define TRY(who, ...) ASK(who, MANNER(.room = PLENTY), __VA_ARGS__)
#define WAIT(who, ...) ASK(who, MANNER(.waits = true, .room = PLENTY), __VA_ARGS__)
#define WAIT_AS_SMB(who, ...) ASK(who, MANNER(true, true, .room = PLENTY), __VA_ARGS__)
#define CHECK_PARKED(st) CHECK_STATUS(st, ST_PARKED)

/* ST_PARKED unless it has been woken. */
static enum status resume(unsigned who)
{
	return askers[who].woken ? attempt(&askers[who], PLENTY) : ST_PARKED;
}

static void readers_queue_behind_a_writer_but_tries_do_not(void)
{
	begin_test(0);
	CHECK_OK(TRY(A, READ(F)));
	CHECK_PARKED(WAIT(B, WRITE(F)));
	CHECK_PARKED(WAIT(C, READ(F)));
	CHECK_OK(TRY(D, READ(F)));
	CHECK_OK(TRY(D, UNLOCK(F)));
	CHECK(!askers[B].woken);
	CHECK_OK(TRY(A, UNLOCK(F)));
	CHECK_STATUS(TRY(D, READ(F)), ST_LOCKED);
	CHECK(!askers[C].woken);
	CHECK_OK(resume(B));
	CHECK(!askers[C].woken);
	CHECK_OK(TRY(B, READ(F)));
	CHECK_OK(resume(C));
	end_test();
}

static void a_waiter_that_leaves_lets_in_those_behind_it(void)
{
	begin_test(0);
	CHECK_OK(TRY(A, READ(F)));
	CHECK_PARKED(ASK(B, MANNER(true, .deadline_ms = 50), WRITE(F)));
	CHECK_PARKED(ASK(C, MANNER(true, .deadline_ms = 70), WRITE(F)));
	CHECK_PARKED(WAIT(D, READ(F)));
	CHECK_NUMBER(locking_expire(&waiters, 49), 50);
	CHECK(!askers[B].woken);
	CHECK_NUMBER(locking_expire(&waiters, 50), 70);
	CHECK_STATUS(resume(B), ST_TIMED_OUT);
	CHECK(!askers[D].woken);
	locking_close(&files[F], &askers[C].members[0].lock.owner);
	CHECK_STATUS(resume(C), ST_BAD_HANDLE);
	CHECK_OK(resume(D));
	CHECK_NUMBER(locking_expire(&waiters, 50), NO_DEADLINE);
	end_test();
}

static void a_set_holds_nothing_until_it_can_have_all(void)
{
	begin_test(0);
	CHECK_OK(TRY(A, WRITE(G)));
	CHECK_STATUS(TRY(B, WRITE(F), WRITE(G)), ST_LOCKED);
	CHECK_PARKED(WAIT(B, WRITE(F), WRITE(G)));
	CHECK_OK(TRY(C, WRITE(F)));
	CHECK_OK(TRY(A, UNLOCK(G)));
	CHECK(!askers[B].woken);
	CHECK_OK(TRY(C, UNLOCK(F)));
	CHECK_STATUS(TRY(A, READ(G)), ST_LOCKED);
	CHECK_OK(resume(B));
	CHECK(lock_table_count(&files[F].table) == 1 && lock_table_count(&files[G].table) == 1);
	end_test();
}

static void sets_that_cannot_be_met(void)
{
	begin_test(1);
	CHECK_STATUS(TRY(A, WRITE(F), UNLOCK(G)), ST_INVALID);
	CHECK_STATUS(WAIT(A, WRITE(F), WINDOWS(LOCK_SHARED, 0)), ST_INVALID);
	CHECK_STATUS(WAIT(A, UNIT, UNIT), ST_INVALID);
	CHECK_STATUS(WAIT(A, WINDOWS(LOCK_SHARED, 0), WINDOWS(LOCK_EXCLUSIVE, 1)), ST_LOCKED);
	CHECK_NUMBER(lock_table_count(&files[F].table), 0);
	CHECK_OK(TRY(A, WINDOWS(LOCK_EXCLUSIVE, 0), WINDOWS(LOCK_SHARED, 1), UNIT));
	CHECK_STATUS(TRY(A, WINDOWS(LOCK_RELEASE, 0), WINDOWS(LOCK_RELEASE, 0)), ST_NOT_LOCKED);
	CHECK_STATUS(TRY(A, WINDOWS(LOCK_RELEASE_ALL, 0), WINDOWS(LOCK_RELEASE, 1)), ST_NOT_LOCKED);
	CHECK_STATUS(TRY(A, WINDOWS(LOCK_RELEASE, 0), SIGNAL, SIGNAL), ST_NOT_LOCKED);
	CHECK_OK(TRY(A, WINDOWS(LOCK_RELEASE, 0), WINDOWS(LOCK_RELEASE, 1), SIGNAL));
	end_test();
}

static void at_the_limit_locks_can_only_shrink(void)
{
	begin_test(0);
	CHECK_STATUS(ASK(A, MANNER(.room = 1), READ(F), READ(G)), ST_NO_MEMORY);
	CHECK_OK(ASK(A, MANNER(.room = 1), READ(F)));
	CHECK_STATUS(ASK(A, MANNER(0), on(F, RULES_POSIX, LOCK_RELEASE, 4, 2)), ST_NO_MEMORY);
	CHECK_OK(ASK(A, MANNER(0), on(F, RULES_POSIX, LOCK_RELEASE, 4, 0)));
	end_test();
}

static void units_go_in_order(void)
{
	begin_test(2);
	CHECK_OK(TRY(A, UNIT, UNIT));
	CHECK_PARKED(WAIT(B, UNIT));
	CHECK_PARKED(WAIT(A, UNIT));
	CHECK_PARKED(WAIT(C, UNIT));
	CHECK_OK(TRY(A, SIGNAL));
	CHECK_STATUS(TRY(D, UNIT), ST_LOCKED);
	CHECK(!askers[A].woken && !askers[C].woken);
	CHECK_OK(resume(B));
	locking_drop_client(&files[POOL], 1 + B);
	CHECK(!askers[C].woken);
	CHECK_OK(resume(A));
	end_test();
}

static void the_newcomer_is_told_of_a_deadlock(void)
{
	begin_test(0);
	for (unsigned i = 0; i < 3; i++)
		CHECK_OK(TRY(A + i, WRITE(F + i)));
	CHECK_PARKED(WAIT(A, WRITE(G)));
	CHECK_PARKED(WAIT(B, WRITE(H)));
	CHECK_STATUS(WAIT(C, READ(F)), ST_DEADLOCK);
	CHECK(!askers[A].woken && !askers[B].woken);
	CHECK_STATUS(WAIT(C, on(H, RULES_WINDOWS, LOCK_SHARED, 0, 1)), ST_DEADLOCK);
	end_test();
}

static void smb_is_never_told_but_a_native_waiter_is(void)
{
	begin_test(0);
	for (unsigned i = 0; i < 3; i++)
		CHECK_OK(TRY(A + i, WRITE(F + i)));
	CHECK_PARKED(WAIT_AS_SMB(A, WRITE(G)));
	CHECK_PARKED(WAIT(B, WRITE(H)));
	CHECK_PARKED(WAIT_AS_SMB(C, WRITE(F)));
	CHECK_STATUS(resume(B), ST_DEADLOCK);
	CHECK_PARKED(WAIT_AS_SMB(B, WRITE(H)));
	CHECK_PARKED(WAIT(D, WRITE(F)));
	CHECK(!askers[A].woken && !askers[C].woken);
	end_test();
}

static void a_try_by_a_waiting_party_can_close_a_cycle(void)
{
	begin_test(0);
	CHECK_OK(TRY(A, WRITE(F)));
	CHECK_OK(TRY(C, READ(G)));
	CHECK_PARKED(WAIT(A, WRITE(G)));
	CHECK_PARKED(WAIT(B, WRITE(F)));
	CHECK_OK(TRY(B, READ(G)));
	CHECK_STATUS(resume(B), ST_DEADLOCK);
	end_test();
}

static void a_cycle_through_a_queue_is_passed(void)
{
	begin_test(1);
	CHECK_OK(TRY(A, READ(F)));
	CHECK_OK(TRY(C, WRITE(G)));
	CHECK_PARKED(WAIT(B, WRITE(F)));
	CHECK_PARKED(WAIT(C, READ(F)));
	CHECK_PARKED(WAIT(A, WRITE(G)));
	CHECK_OK(resume(C));
	CHECK_PARKED(WAIT(D, UNIT, WRITE(G)));
	CHECK_OK(WAIT(C, UNIT));
	end_test();
}

static void a_whole_file_conversion_that_waits_loses_the_old_lock(void)
{
	begin_test(0);
	CHECK_OK(TRY(A, WHOLE(LOCK_SHARED)));
	CHECK_OK(TRY(B, WHOLE(LOCK_SHARED)));
	CHECK_STATUS(TRY(A, WHOLE(LOCK_EXCLUSIVE)), ST_LOCKED);
	CHECK_NUMBER(lock_table_count(&files[F].table), 2);
	CHECK_PARKED(WAIT(A, WHOLE(LOCK_EXCLUSIVE)));
	CHECK_OK(WAIT(B, WHOLE(LOCK_EXCLUSIVE)));
	CHECK_OK(WAIT(B, WHOLE(LOCK_SHARED)));
	CHECK_OK(TRY(B, WHOLE(LOCK_RELEASE)));
	CHECK_OK(resume(A));
	end_test();
}

static void release_all(unsigned who)
{
	for (int i = 0; i < FILES; i++)
		locking_drop_client(&files[i], 1 + who);
}

static bool is_alone(const struct lock *lock, void *table)
{
	return !lock_table_refuses(table, lock, NULL);
}

/* A party holds one unit at most, and asks for it first: so no wait for units is for ever. */
static void ask_at_random(unsigned who)
{
	struct lock_member members[MOST_MEMBERS];
	size_t count = 1 + random_below(MOST_MEMBERS);
	bool takes_unit = random_below(4) == 0;

	for (size_t i = 0; i < count; i++)
		members[i] =
			on(random_below(POOL), random_below(4) ? RULES_POSIX : RULES_WHOLE_FILE,
			   LOCK_SHARED + random_below(2), random_below(4), random_below(3));
	if (takes_unit) {
		release_all(who);
		members[0] = UNIT;
	}
	ask(who, MANNER(.waits = random_below(5), .room = PLENTY), members, count);
}

/* Whoever does not wait lets go of everything, until nobody waits or nothing moves. */
static void drain(void)
{
	for (bool moved = true; moved;) {
		moved = false;
		for (unsigned who = 0; who < PARTIES; who++)
			if (!askers[who].request.is_queued)
				release_all(who);
		for (unsigned who = 0; who < PARTIES; who++)
			moved |= askers[who].request.is_queued && resume(who) != ST_PARKED;
	}
}

static void no_interleaving_breaks_a_lock_or_leaves_a_waiter_stuck(void)
{
	begin_test(2);
	for (int step = 1; step <= 200000; step++) {
		unsigned who = random_below(PARTIES);
		struct lock_table *table = &files[random_below(POOL)].table;

		in_case("step %d", step);
		if (askers[who].request.is_queued)
			resume(who);
		else if (random_below(4))
			ask_at_random(who);
		else
			release_all(who);
		REQUIRE(lock_table_each(table, is_alone, table));
		REQUIRE(lock_table_count(&files[POOL].table) <= 2);
		if (step % 40 == 0) {
			drain();
			REQUIRE(waiters.by_client.count == 0);
		}
	}
	end_test();
}

static void a_locked_file_is_cached_only_by_its_sole_opener(void)
{
	struct lock_member member = WINDOWS(LOCK_SHARED, 0);

	begin_test(0);
	member.file = &world.file.locks;
	CHECK_OK(TRY(A, member));
	open_holding(a, HOLDER_LEASE, RWH);
	close_file(a);
	CHECK_OK(open_asking(b, R));
	CHECK_OK(open_asking(c, RWH));
	CHECK(!b->grant.held && !c->grant.held);
	locking_drop_client(&world.file.locks, 1 + A);
	open_holding(d, HOLDER_OPLOCK, R);
}

CU_TestInfo lock_tests[] = {
	TEST(readers_queue_behind_a_writer_but_tries_do_not),
	TEST(a_waiter_that_leaves_lets_in_those_behind_it),
	TEST(a_set_holds_nothing_until_it_can_have_all),
	TEST(sets_that_cannot_be_met),
	TEST(at_the_limit_locks_can_only_shrink),
	TEST(units_go_in_order),
	TEST(the_newcomer_is_told_of_a_deadlock),
	TEST(smb_is_never_told_but_a_native_waiter_is),
	TEST(a_try_by_a_waiting_party_can_close_a_cycle),
	TEST(a_cycle_through_a_queue_is_passed),
	TEST(a_whole_file_conversion_that_waits_loses_the_old_lock),
	TEST(no_interleaving_breaks_a_lock_or_leaves_a_waiter_stuck),
	TEST(a_locked_file_is_cached_only_by_its_sole_opener),
	CU_TEST_INFO_NULL,
};
