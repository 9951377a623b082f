/* LOCK, LOCKT and LOCKU, as POSIX locks in the table that all doors share (RFC 8881 18.10 to 12).
 */
#include "server/nfs/v4/compound.h"

enum {
	MOST_LOCKERS = 4096, /* under one open */
	WAIT_MS = 900	     /* after which a client that would wait asks again */
};

static enum status take_lock(nfs4_lock_kind kind, nfs4_range range, struct lock *lock)
{
	bool is_shared = kind == NFS4_READ_LOCK || kind == NFS4_AWAIT_READ_LOCK;
	bool has_no_end = range.length == UINT64_MAX;

	*lock = (struct lock){ .rules = RULES_POSIX,
			       .kind = is_shared ? LOCK_SHARED : LOCK_EXCLUSIVE,
			       .range = { range.offset, has_no_end ? 0 : range.length } };
	if (kind < NFS4_READ_LOCK || kind > NFS4_AWAIT_WRITE_LOCK || range.length == 0)
		return ST_INVALID;
	return has_no_end || range.length <= UINT64_MAX - range.offset ? ST_OK : ST_INVALID;
}

/* Its owner may be behind any door, and is not told. */
static enum status deny(struct compound *compound, const struct lock *in_the_way)
{
	const struct byte_range *range = &in_the_way->range;

	writer_put(
		&compound->base.reply, nfs4_denied,
		&(nfs4_denied){ { range->offset, range->length ? range->length : UINT64_MAX },
				in_the_way->kind == LOCK_SHARED ? NFS4_READ_LOCK : NFS4_WRITE_LOCK,
				{ 0, { "", 0 } } });
	compound->progress.keeps_result = true;
	return refuse4(compound, NFS4ERR_DENIED);
}

static struct state4 *find_or_add_locker(struct state4 *open, const struct client_key *owner)
{
	struct state4 *locker;
	unsigned count = 0;

	list_each(at, &open->open.lockers) {
		locker = container_of(at, struct state4, locks.in_open);
		if (client_key_equal(&locker->owner, owner))
			return locker;
		count++;
	}
	locker = count < MOST_LOCKERS ? state4_new(open->client, STATE_LOCKS, &open->file) : NULL;
	if (locker) {
		locker->owner = *owner;
		locker->locks.open = open;
		list_append(&open->open.lockers, &locker->locks.in_open);
	}
	return locker;
}

static enum status take_locker(struct compound *compound, const nfs4_locker *sent,
			       struct state4 **locker)
{
	const nfs4_new_locker *first = &sent->nfs4_locker_u.first;
	struct client_key owner;
	struct state4 *open;
	enum status st;

	if (!sent->is_new)
		return take_state(compound, &compound->current, sent->nfs4_locker_u.known.state,
				  STATE_LOCKS, locker);
	if (first->owner.name.size > NFS4_LONGEST_OWNER)
		return refuse4(compound, NFS4ERR_BADXDR);
	st = take_state(compound, &compound->current, first->open, STATE_OPEN, &open);
	if (st != ST_OK)
		return st;
	*locker = take_owner(compound, first->owner.name, &owner) ? find_or_add_locker(open, &owner)
								  : NULL;
	return *locker ? ST_OK : ST_NO_SPACE;
}

/* What was in the way may be gone by now, or be only waiting for its turn. */
static enum status explain_refusal(struct compound *compound, const struct lock_item *item)
{
	struct lock in_the_way;
	enum status st = files_test_lock(compound->base.call, item, &in_the_way);

	return deny(compound,
		    st == ST_OK && !lock_releases(&in_the_way) ? &in_the_way : &item->lock);
}

static enum status acquire(struct compound *compound, const struct state4 *locker, struct lock lock)
{
	const nfs4_lock *args = &compound->args.lock;
	struct lock_item item = {
		state4_handle(locker, lock.kind == LOCK_EXCLUSIVE ? NFS4_SHARE_WRITE : 0), lock
	};
	bool waits = args->kind >= NFS4_AWAIT_READ_LOCK && !args->reclaims;
	enum status st;

	if (!item.handle)
		return refuse4(compound, NFS4ERR_OPENMODE);
	item.lock.owner.id = locker_id(&locker->owner);
	st = files_lock(compound->base.call,
			&(struct lock_args){ &item, 1, waits ? WAIT_MS : 0, args->reclaims });
	if (args->reclaims && (st == ST_LOCKED || st == ST_REVOKED))
		return refuse4(compound,
			       st == ST_LOCKED ? NFS4ERR_RECLAIM_CONFLICT : NFS4ERR_RECLAIM_BAD);
	return st == ST_LOCKED || st == ST_TIMED_OUT ? explain_refusal(compound, &item) : st;
}

static enum status put_advanced(struct compound *compound, struct state4 *locker)
{
	const nfs4_stateid id = advance_state(compound, locker);

	writer_put(&compound->base.reply, nfs4_stateid, &id);
	return ST_OK;
}

/* Each try finds its state anew, under the mutex, so no lock is taken for an open that has closed.
 */
enum status do4_lock(struct compound *compound)
{
	const nfs4_lock *args = &compound->args.lock;
	const struct client4 *client = compound->session->client;
	struct state4 *locker = NULL;
	struct lock lock;
	enum status st = take_lock(args->kind, args->range, &lock);

	if (args->reclaims && (client->has_reclaimed || !files_client_is_in_grace(client->files)))
		return refuse4(compound, NFS4ERR_NO_GRACE);
	if (!args->reclaims && !client->has_reclaimed)
		return refuse4(compound, NFS4ERR_GRACE);
	if (st == ST_OK)
		st = take_locker(compound, &args->locker, &locker);
	if (st != ST_OK)
		return st;
	st = acquire(compound, locker, lock);
	if (st == ST_OK)
		return put_advanced(compound, locker);
	if (locker->sequence == 0)
		state4_free(locker);
	return st;
}

enum status do4_test_lock(struct compound *compound)
{
	const nfs4_test_lock *args = &compound->args.test_lock;
	const struct files_target target = current_target(compound);
	struct lock wanted, in_the_way;
	struct client_key owner;
	enum status st = take_lock(args->kind, args->range, &wanted);

	if (st != ST_OK)
		return st;
	if (!take_owner(compound, args->owner.name, &owner))
		return ST_NO_MEMORY;
	wanted.owner.id = locker_id(&owner);
	st = files_test_file(compound->base.call, &target, wanted, &in_the_way);
	return st == ST_OK && !lock_releases(&in_the_way) ? deny(compound, &in_the_way) : st;
}

/* As one that was kept, a release waits for nothing and need not find anything. */
enum status do4_unlock(struct compound *compound)
{
	const nfs4_unlock *args = &compound->args.unlock;
	struct lock_item item;
	struct state4 *locker;
	enum status st = take_lock(NFS4_READ_LOCK, args->range, &item.lock);

	if (st == ST_OK)
		st = take_state(compound, &compound->current, args->state, STATE_LOCKS, &locker);
	if (st != ST_OK)
		return st;
	item.handle = state4_handle(locker, 0);
	item.lock.kind = LOCK_RELEASE;
	item.lock.owner.id = locker_id(&locker->owner);
	st = files_lock(compound->base.call,
			&(struct lock_args){ .items = &item, .count = 1, .were_kept = true });
	return st == ST_OK ? put_advanced(compound, locker) : st;
}
