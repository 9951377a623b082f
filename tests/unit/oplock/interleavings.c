/* Random histories, in which no cache may go stale and no waiter may be forgotten. */
#include "tests/unit/oplock/world.h"

enum {
	PLAYERS = 5,
	HISTORIES = 3000,
	STEPS = 100
};

static bool is_opening(const struct actor *actor)
{
	return actor->ticket.op == OP_OPEN_DATA || actor->ticket.op == OP_OPEN_TO_WRITE ||
	       actor->ticket.op == OP_OVERWRITE;
}

static void try_operation(struct actor *actor)
{
	enum oplock_op op = actor->ticket.op;
	enum status st = is_opening(actor) ? begin_open(actor, op, NULL) : begin(actor, op);

	if (st == ST_OK && op == OP_ACQUIRE && actor->grant.kind == HOLDER_LASTING) {
		oplock_request(&actor->grant, &actor->ticket, RH);
		CHECK(actor->grant.held & R);
	}
	if (st == ST_OK ? op == OP_ACQUIRE : st != ST_PARKED)
		end(actor);
}

static void choose_operation(struct actor *actor)
{
	static const enum oplock_op ops[] = {
		OP_READ, OP_WRITE,	    OP_WRITE_BACK,   OP_RENAME,	 OP_UNLINK,
		OP_STAT, OP_SET_ATTRIBUTES, OP_AWAIT_BREAKS, OP_ACQUIRE,
	};

	actor->ticket.op = ops[random_below(ARRAY_SIZE(ops))];
	if (!actor->grant.opens && random_below(4)) {
		bool writes = random_below(2);

		actor->ticket.op = !writes	     ? OP_OPEN_DATA
				   : random_below(2) ? OP_OPEN_TO_WRITE
						     : OP_OVERWRITE;
		actor->open.mode.access = ACCESS_READ | (writes ? ACCESS_WRITE : 0);
		actor->open.mode.share = random_below(4) ? ACCESS_ALL : 0;
	}
	actor->ticket.in_turn = actor->ticket.op == OP_ACQUIRE;
	actor->ticket.alone = actor->ticket.in_turn ||
			      (op_rules[actor->ticket.op].changes && random_below(4) == 0);
	actor->ticket.seeks_write = is_opening(actor) && random_below(2);
	actor->ticket.write_back_sequence = actor->grant.sequence;
}

/* Takes the actor's operation one step on, if it has one that can move. */
static bool advance(struct actor *actor)
{
	if (actor->ticket.begun) {
		if (is_opening(actor))
			oplock_request(&actor->grant, &actor->ticket, R | random_below(8));
		end(actor);
	} else if (actor->woken) {
		try_operation(actor);
	} else {
		return false;
	}
	return true;
}

static bool answer(struct actor *actor)
{
	struct oplock_grant *grant = &actor->grant;

	if (grant->state == GRANT_CLOSING && grant->opens) {
		close_file(actor);
	} else if (grant->state == GRANT_BREAKING && random_below(4)) {
		CHECK_OK(oplock_acknowledge(grant, grant->sequence, grant->offered));
	} else if (grant->state == GRANT_BREAKING) {
		CHECK_OK(oplock_acknowledge_closing(grant, grant->sequence));
	} else {
		return oplock_size_answered(grant);
	}
	return true;
}

static void take_step(struct actor *actor)
{
	bool idle = !actor->ticket.begun && actor->ticket.state == TICKET_OUT;
	unsigned dice = random_below(20);

	if (dice == 0) {
		pass_ms(BREAK_TIMEOUT_MS / 2);
	} else if (dice == 1) {
		end(actor);
	} else if (dice == 2 && actor->grant.kind == HOLDER_LASTING) {
		oplock_release(&actor->grant, oplock_report(&actor->grant));
	} else if (dice < 7) {
		answer(actor);
	} else if (!idle) {
		advance(actor);
	} else if (dice < 13 && actor->grant.opens) {
		close_file(actor);
	} else {
		choose_operation(actor);
		try_operation(actor);
	}
}

/* Whether what `holder` may cache is safe beside what `other` holds and does. */
static bool is_safe(const struct actor *holder, const struct actor *other)
{
	const struct oplock_grant *grant = &holder->grant;
	enum oplock_op op = other->ticket.op;
	bool writes = op == OP_WRITE || op == OP_WRITE_BACK || op == OP_OVERWRITE;
	bool changes = op_rules[op].changes;

	if ((grant->held & CACHE_W) && (other->grant.held || other->grant.opens))
		return false;
	if (grant->kind == HOLDER_LASTING && (grant->held & CACHE_H) &&
	    other->grant.opens_denying_reading)
		return false;
	if (grant->kind == HOLDER_DELEGATION && grant->held && other->grant.write_opens)
		return false;
	if (!other->ticket.begun)
		return true;
	if (other->ticket.alone && holder->ticket.begun && op_rules[holder->ticket.op].changes)
		return false;
	if (changes && holder_rules[grant->kind].confirms)
		return !grant->held;
	if (writes)
		return !(grant->held & CACHE_W) && !grant->target;
	return !(op == OP_RENAME || op == OP_UNLINK) || !(grant->held & CACHE_H);
}

static void check_safety(void)
{
	bool safe = true;

	for (int one = 0; one < PLAYERS; one++)
		for (int other = 0; other < PLAYERS; other++)
			safe &= one == other || is_safe(&world.actors[one], &world.actors[other]);
	REQUIRE(safe);
}

/* Everyone answers, nobody starts anything, and no time passes. */
static void settle(void)
{
	for (bool moved = true; moved;) {
		moved = false;
		for (int i = 0; i < PLAYERS; i++) {
			moved |= answer(&world.actors[i]);
			moved |= advance(&world.actors[i]);
			check_safety();
		}
	}
}

static void caches_stay_safe_and_every_waiter_finishes(void)
{
	unsigned notices = 0;

	for (int history = 0; history < HISTORIES; history++) {
		in_case("history %d", history);
		world_reset();
		for (int i = 0; i < PLAYERS; i++) {
			world.actors[i].grant.kind = random_below(HOLDER_KINDS);
			oplock_attach(&world.file, &world.actors[i].grant);
		}
		for (int step = 0; step < STEPS; step++) {
			take_step(&world.actors[random_below(2 + history % (PLAYERS - 1))]);
			check_safety();
		}
		settle();
		REQUIRE(list_empty(&world.file.queue) && world.file.changes == 0);
		REQUIRE(!oplock_awaits_answers(&world.file));
		notices += a->notices;
	}
	CHECK(notices > HISTORIES / 2);
}

CU_TestInfo interleaving_tests[] = {
	TEST(caches_stay_safe_and_every_waiter_finishes),
	CU_TEST_INFO_NULL,
};
