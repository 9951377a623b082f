/* The verbs for locks, sets and semaphores. Each lock is its handle's, and an actor is one party.
 */
#include <stdlib.h>
#include <string.h>

#include "client/cli/scenario/scenario.h"

enum {
	THE_PARTY = 1
};

static char *name_as_written(const struct action *action)
{
	return action->step->arguments[0].text;
}

/* No handle is 0, so the server refuses what is not open. */
static uint64_t handle_of(const struct holding *holding)
{
	return holding ? holding->handle : 0;
}

static struct holding *semaphore_of(const struct action *action)
{
	return actor_find_holding(action->actor, HOLDING_SEMAPHORE, name_as_written(action));
}

/* A name is opened at its first use. If that fails, so has the action. */
static struct holding *open_name(struct action *action)
{
	char *name = name_as_written(action);
	struct holding *holding = actor_find_holding(action->actor, HOLDING_NAME, name);
	struct exchange opening = { 0 };
	enum status st;

	if (holding)
		return holding;
	STEP(&opening, TN_OPEN_NAME, NO_TARGET, open_name) = (tn_open_name){ .name = name };
	link_submit(&opening, action->actor->session);
	st = link_wait(&opening);
	if (st == ST_OK) {
		holding = actor_add_holding(action->actor, HOLDING_NAME, name);
		holding->handle = RESULT(&opening, 0, named).handle;
	} else {
		action_finish(action, false, "%s", status_name(st));
	}
	exchange_clear(&opening);
	return holding;
}

/* The lock that the step describes. */
static tn_member member_of(struct action *action)
{
	const struct step *step = action->step;
	const struct holding *holding = action->holding;
	tn_lock lock = { .kind = step->lock.kind, .rules = TN_WHOLE_FILE, .party = THE_PARTY };

	switch (step->verb->locks) {
	case LOCKS_RANGE:
		lock.rules = step->lock.rules;
		lock.range = (tn_extent){ step->numbers[0], step->numbers[1] };
		break;
	case LOCKS_NAME:
		holding = open_name(action);
		break;
	case LOCKS_UNIT:
		holding = semaphore_of(action);
		lock.rules = TN_UNIT;
		lock.kind = TN_SHARED;
		break;
	default:
		break;
	}
	return (tn_member){ handle_of(holding), lock };
}

static void add_lock(struct action *action, tn_member member, u_int wait_ms)
{
	STEP(&action->exchange, TN_LOCK, by_handle(member.handle), locking) =
		(tn_locking){ member.lock, wait_ms };
}

void start_lock(struct action *action)
{
	add_lock(action, member_of(action), action->step->lock.wait_ms);
}

void start_unlock(struct action *action)
{
	tn_member member = member_of(action);

	member.lock.kind = TN_UNLOCK;
	add_lock(action, member, 0);
}

void start_sem_open(struct action *action)
{
	STEP(&action->exchange, TN_OPEN_NAME, NO_TARGET, open_name) =
		(tn_open_name){ name_as_written(action), (u_int)action->step->numbers[0], 0 };
}

void finish_sem_open(struct action *action)
{
	const tn_named *named = &RESULT(&action->exchange, 0, named);

	actor_add_holding(action->actor, HOLDING_SEMAPHORE, name_as_written(action))->handle =
		named->handle;
	action_finish(action, true, "ok %u", named->count);
}

void start_sem_examine(struct action *action)
{
	exchange_add(&action->exchange, TN_EXAMINE, by_handle(handle_of(semaphore_of(action))));
}

void finish_sem_examine(struct action *action)
{
	const tn_semaphore *state = &RESULT(&action->exchange, 0, semaphore);

	action_finish(action, true, "ok value=%u opens=%u waiting=%u", state->value, state->opens,
		      state->waiting);
}

void start_sem_close(struct action *action)
{
	struct holding *holding = semaphore_of(action);

	exchange_add(&action->exchange, TN_CLOSE, by_handle(handle_of(holding)));
	if (holding)
		holding->handle = 0;
}

static bool fails_if(struct action *action, bool fails, enum status st)
{
	if (fails)
		action_finish(action, false, "%s", status_name(st));
	return fails;
}

void start_set_log(struct action *action)
{
	struct lock_set *set = &action->actor->set;
	tn_member member;

	if (fails_if(action, set->is_held, ST_BUSY) ||
	    fails_if(action, set->count == TN_MAX_SET, ST_NO_MEMORY))
		return;
	member = member_of(action);
	if (action->result || fails_if(action, !member.handle, ST_BAD_HANDLE))
		return;
	set->members[set->count++] = member;
	action_finish(action, true, "ok");
}

/* The request has its own copy, since later steps may change the set while it waits. */
static void add_set(struct action *action, bool releases)
{
	const struct lock_set *set = &action->actor->set;

	action->members = must(malloc(sizeof(set->members)));
	memcpy(action->members, set->members, sizeof(set->members));
	for (u_int i = 0; releases && i < set->count; i++)
		action->members[i].lock.kind = TN_UNLOCK;
	STEP(&action->exchange, TN_LOCK_SET, NO_TARGET, lock_set) =
		(tn_lock_set){ { set->count, action->members }, action->step->lock.wait_ms, false };
}

void start_set_lock(struct action *action)
{
	if (!fails_if(action, action->actor->set.is_held, ST_BUSY))
		add_set(action, false);
}

void finish_set_lock(struct action *action)
{
	action->actor->set.is_held = true;
	action_finish(action, true, "ok");
}

void start_set_release(struct action *action)
{
	if (!fails_if(action, !action->actor->set.is_held, ST_NOT_LOCKED))
		add_set(action, true);
}

void finish_set_release(struct action *action)
{
	action->actor->set.is_held = false;
	action_finish(action, true, "ok");
}

void start_set_clear(struct action *action)
{
	struct lock_set *set = &action->actor->set;

	if (set->is_held)
		add_set(action, true);
	else
		action_finish(action, true, "ok");
	set->count = 0;
	set->is_held = false;
}
