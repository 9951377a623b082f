/* LOCK: [MS-SMB2] 3.3.5.14. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/smb/request.h"

enum {
	LOCK_SHARED = 1,
	LOCK_EXCLUSIVE = 2,
	LOCK_UNLOCK = 4,
	LOCK_AT_ONCE = 0x10,
	ELEMENT_SIZE = 24
};

struct locking {
	struct lock_args *locks;
	size_t count;
	bool unlocks, waits;
	bool is_cut_short; /* unlocks before a wrong element still happen */
};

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
		struct lock_args *lock = &locking->locks[locking->count];
		uint32_t flags, kind;

		lock->range.offset = take_u64(&elements);
		lock->range.length = take_u64(&elements);
		flags = take_u32(&elements);
		take_unused(&elements, 4);
		kind = flags & ~(uint32_t)LOCK_AT_ONCE;
		lock->exclusive = kind == LOCK_EXCLUSIVE;
		locking->unlocks |= locking->count == 0 && flags == LOCK_UNLOCK;
		locking->waits = !(flags & LOCK_AT_ONCE);
		locking->is_cut_short = locking->unlocks && flags != LOCK_UNLOCK;
		if (locking->is_cut_short)
			break;
		if (!locking->unlocks && ((kind != LOCK_SHARED && kind != LOCK_EXCLUSIVE) ||
					  (locking->waits && count > 1)))
			return NT_INVALID_PARAMETER;
	}
	return NT_OK;
}

static enum status run(struct request *request)
{
	const struct locking *locking = request->state;
	uint64_t handle = request->open->handle;
	enum status st = ST_OK;

	for (size_t i = 0; locking->unlocks && i < locking->count && st == ST_OK; i++)
		st = files_unlock(request->call, handle, locking->locks[i].range);
	if (!locking->unlocks)
		st = files_lock(request->call, handle, locking->locks, locking->count,
				locking->waits);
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
