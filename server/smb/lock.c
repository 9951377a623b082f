/* LOCK: [MS-SMB2] 3.3.5.14. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/smb/request.h"

enum {
	FLAG_SHARED = 1,
	FLAG_EXCLUSIVE = 2,
	FLAG_UNLOCK = 4,
	FLAG_AT_ONCE = 0x10,
	ELEMENT_SIZE = 24
};

struct locking {
	struct lock_item *locks;
	size_t count;
	bool unlocks, waits;
	bool is_cut_short; /* unlocks before a wrong element still happen */
};

static enum lock_kind kind_of(uint32_t flag)
{
	if (flag == FLAG_UNLOCK)
		return LOCK_RELEASE;
	return flag == FLAG_EXCLUSIVE ? LOCK_EXCLUSIVE : LOCK_SHARED;
}

static nt_status prepare(struct request *request)
{
	struct locking *locking = request->state;
	size_t count = take_u16(&request->body);
	struct reader elements;

	take_unused(&request->body, 20);
	elements = take_part(&request->body, count * ELEMENT_SIZE);
	if (count == 0 || elements.bad || !S_ISREG(request->open->type))
		return NT_INVALID_PARAMETER;
	locking->locks = calloc(count, sizeof(*locking->locks));
	if (!locking->locks)
		return NT_INSUFFICIENT_RESOURCES;
	for (; locking->count < count; locking->count++) {
		struct lock *lock = &locking->locks[locking->count].lock;
		uint32_t flags, kind;

		locking->locks[locking->count].handle = request->open->handle;
		lock->rules = RULES_WINDOWS;
		lock->range.offset = take_u64(&elements);
		lock->range.length = take_u64(&elements);
		flags = take_u32(&elements);
		take_unused(&elements, 4);
		kind = flags & ~(uint32_t)FLAG_AT_ONCE;
		lock->kind = kind_of(kind);
		locking->unlocks |= locking->count == 0 && flags == FLAG_UNLOCK;
		locking->waits = !(flags & FLAG_AT_ONCE);
		locking->is_cut_short = locking->unlocks && flags != FLAG_UNLOCK;
		if (locking->is_cut_short)
			break;
		if (!locking->unlocks && ((kind != FLAG_SHARED && kind != FLAG_EXCLUSIVE) ||
					  (locking->waits && count > 1)))
			return NT_INVALID_PARAMETER;
	}
	return NT_OK;
}

/* Unlike locks, the unlocks before one that fails stand. */
static enum status unlock_each(struct files_call *call, const struct locking *locking)
{
	enum status st = ST_OK;

	for (size_t i = 0; i < locking->count && st == ST_OK; i++)
		st = files_lock(call,
				&(struct lock_args){ .items = &locking->locks[i], .count = 1 });
	return st;
}

static enum status run(struct request *request)
{
	const struct locking *locking = request->state;
	const struct lock_args args = { .items = locking->locks,
					.count = locking->count,
					.wait_ms = locking->waits ? WAIT_FOREVER : 0 };
	enum status st = locking->unlocks ? unlock_each(request->call, locking)
					  : files_lock(request->call, &args);

	if (st == ST_OK)
		request->status =
			locking->is_cut_short ? NT_INVALID_PARAMETER : reply_empty(request);
	else if (st == ST_LOCKED || st == ST_RANGE)
		request->status = st == ST_LOCKED ? NT_LOCK_NOT_GRANTED : NT_INVALID_LOCK_RANGE;
	else
		return st;
	return ST_OK;
}

static void finish(struct request *request)
{
	if (request->is_parked && request->status == NT_FILE_CLOSED)
		request->status = NT_RANGE_NOT_LOCKED;
	free(((struct locking *)request->state)->locks);
}

const struct command lock_command = {
	.size = 48,
	.needs = NEEDS_OPEN,
	.open_id_at = 8,
	.state_size = sizeof(struct locking),
	.prepare = prepare,
	.run = run,
	.finish = finish,
};
