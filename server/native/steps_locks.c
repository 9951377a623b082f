/* Steps on locks, names and semaphores. */
#include "server/native/steps.h"

static enum status item_from_wire(uint64_t handle, const tn_lock *wire, struct lock_item *item)
{
	if ((unsigned)wire->kind > TN_UNLOCK_ALL || (unsigned)wire->rules > TN_UNIT)
		return ST_INVALID;
	item->handle = handle;
	item->lock = (struct lock){ .owner.id = wire->owner,
				    .rules = (enum lock_rules)wire->rules,
				    .kind = (enum lock_kind)wire->kind,
				    .range = { wire->range.offset, wire->range.length },
				    .party = wire->party,
				    .pid = wire->pid };
	return ST_OK;
}

static uint32_t wait_from_wire(u_int wait_ms)
{
	return wait_ms < TN_FOREVER ? wait_ms : WAIT_FOREVER;
}

enum status do_lock(struct step *step)
{
	const tn_locking *locking = ARGS(step, locking);
	struct lock_item item;
	const struct lock_args args = { &item, 1, wait_from_wire(locking->wait_ms), false };
	enum status st = item_from_wire(step->target->handle, &locking->lock, &item);

	return st == ST_OK ? files_lock(step->call, &args) : st;
}

enum status do_lock_set(struct step *step)
{
	const tn_lock_set *set = ARGS(step, lock_set);
	const tn_member *members = set->members.members_val;
	struct lock_item items[TN_MAX_SET];
	const struct lock_args args = { items, set->members.members_len,
					wait_from_wire(set->wait_ms), set->were_kept };
	enum status st = ST_OK;

	for (size_t i = 0; i < args.count && st == ST_OK; i++)
		st = item_from_wire(members[i].handle, &members[i].lock, &items[i]);
	return st == ST_OK ? files_lock(step->call, &args) : st;
}

enum status do_test_lock(struct step *step)
{
	struct lock_item item;
	struct lock found;
	enum status st = item_from_wire(step->target->handle, ARGS(step, lock), &item);

	if (st == ST_OK)
		st = files_test_lock(step->call, &item, &found);
	if (st != ST_OK)
		return st;
	*RESULT(step, in_the_way) = (tn_lock){
		.kind = (tn_lock_kind)found.kind,
		.range = { found.range.offset, found.range.length },
		.rules = (tn_lock_rules)found.rules,
		.pid = found.pid,
	};
	return ST_OK;
}

enum status do_open_name(struct step *step)
{
	const tn_open_name *open = ARGS(step, open_name);
	struct named got;
	enum status st = files_open_name(step->call, open->name, open->count, open->reclaims, &got);

	if (st != ST_OK)
		return st;
	step->request->just_opened = got.handle;
	*RESULT(step, named) = (tn_named){ got.handle, id_to_wire(&got.id), got.count };
	return ST_OK;
}

enum status do_examine(struct step *step)
{
	struct semaphore_state got = { 0 };
	enum status st = files_examine(step->call, step->target->handle, &got);

	*RESULT(step, semaphore) = (tn_semaphore){ got.count, got.value, got.opens, got.waiting };
	return st;
}
