/* Mandatory byte-range locks: taking them, waiting for them, and letting them go. */
#include <stdlib.h>

#include "server/files/internal.h"

struct held_lock {
	struct range_lock core;
	struct list in_handle;
};

static void release(struct handle *handle, struct held_lock *lock)
{
	locks_remove(&handle->node->core.locks, &lock->core);
	list_remove(&lock->in_handle);
	atomic_fetch_sub(&handle->client->locks, 1);
	free(lock);
}

static void release_newest(struct handle *handle, size_t count)
{
	for (struct list *at = handle->locks.prev; count > 0 && at != &handle->locks; count--) {
		struct held_lock *lock = container_of(at, struct held_lock, in_handle);

		at = at->prev;
		release(handle, lock);
	}
}

void locks_release_all(struct handle *handle)
{
	release_newest(handle, SIZE_MAX);
}

static enum status take(struct handle *handle, const struct lock_args *args)
{
	struct range_lock wanted = { .owner = handle->id,
				     .range = args->range,
				     .exclusive = args->exclusive };
	struct held_lock *lock;

	if (!byte_range_is_valid(args->range))
		return ST_RANGE;
	if (locks_refuse(&handle->node->core.locks, &wanted) ||
	    advisory_refuse(&handle->node->core.advisory, &wanted))
		return ST_LOCKED;
	lock = atomic_load(&handle->client->locks) < MOST_LOCKS_PER_CLIENT ? malloc(sizeof(*lock))
									   : NULL;
	if (!lock)
		return ST_NO_MEMORY;
	lock->core = wanted;
	locks_add(&handle->node->core.locks, &lock->core);
	list_append(&handle->locks, &lock->in_handle);
	atomic_fetch_add(&handle->client->locks, 1);
	return ST_OK;
}

static enum status take_all(struct handle *handle, const struct lock_args *locks, size_t count)
{
	for (size_t taken = 0; taken < count; taken++) {
		enum status st = take(handle, &locks[taken]);

		if (st != ST_OK) {
			release_newest(handle, taken);
			return st;
		}
	}
	return ST_OK;
}

static enum status find_lockable(struct files_call *call, uint64_t handle_id,
				 struct subject *subject)
{
	enum status st = subject_find_handle(call, handle_id, subject);

	if (st == ST_OK && subject->intent.is_directory)
		return ST_IS_DIRECTORY;
	if (st == ST_OK && !(subject->handle->open.mode.access & (ACCESS_READ | ACCESS_WRITE)))
		return ST_DENIED;
	return st;
}

enum status files_lock(struct files_call *call, uint64_t handle_id, const struct lock_args *locks,
		       size_t count, bool waits)
{
	struct subject subject = { .intent.op = OP_LOCK };
	enum status st = find_lockable(call, handle_id, &subject);
	struct handle *handle = subject.handle;
	bool is_waiting = false;

	if (st == ST_OK)
		st = call_begin(call, &subject.intent, 1);
	if (st == ST_OK) {
		shard_lock(handle->node->shard);
		st = handle->link ? take_all(handle, locks, count) : ST_BAD_HANDLE;
		is_waiting = st == ST_LOCKED && waits;
		if (is_waiting)
			call_wait_on(call, handle->node);
		shard_unlock(handle->node->shard);
	}
	st = subject_end(call, &subject, st, NULL);
	return is_waiting ? call_leave(call, ST_PARKED) : st;
}

enum status files_unlock(struct files_call *call, uint64_t handle_id, struct byte_range range)
{
	struct subject subject = { 0 };
	enum status st = find_lockable(call, handle_id, &subject);
	struct handle *handle = subject.handle;

	if (st == ST_OK) {
		struct range_lock *found;

		shard_lock(handle->node->shard);
		found = locks_find(&handle->node->core.locks, handle->id, range);
		if (found) {
			release(handle, container_of(found, struct held_lock, core));
			advisory_serve_waiters(handle->node);
			node_wake_waiters(handle->node);
		}
		shard_unlock(handle->node->shard);
		st = found ? ST_OK : ST_NOT_LOCKED;
	}
	return subject_end(call, &subject, st, NULL);
}
