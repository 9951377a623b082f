/* Advisory locks. The server keeps them; this remembers only whose they are, to end them. */
#include <stdlib.h>
#include <unistd.h>

#include "client/cache/internal.h"

enum {
	ASKING_MS = 50,
	MOST_TURNS = 10, /* of that length, between two tries for a lock */
	MOST_PARKED =
		TN_SLOTS / 2 /* further waiters ask now and then, and leave slots for others */
};

struct lock_owner {
	struct list link;
	uint64_t owner;
	bool whole_file;
	struct tenure_file *file; /* that it last locked through */
};

static struct lock_owner *find_owner(const struct entry *entry, uint64_t owner, bool whole_file)
{
	list_each(at, &entry->lock_owners) {
		struct lock_owner *known = container_of(at, struct lock_owner, link);

		if (known->owner == owner && known->whole_file == whole_file)
			return known;
	}
	return NULL;
}

static void note_owner(struct tenure_file *file, const tn_lock *lock, struct lock_owner **spare)
{
	struct lock_owner *known = find_owner(file->entry, lock->owner, lock->whole_file);

	if (!known) {
		known = *spare;
		*spare = NULL;
		*known =
			(struct lock_owner){ .owner = lock->owner, .whole_file = lock->whole_file };
		list_append(&file->entry->lock_owners, &known->link);
	}
	known->file = file;
	file->handle->has_locked = true;
}

static void forget_owner(struct lock_owner *owner)
{
	const struct entry *entry = owner ? owner->file->entry : NULL;

	if (!owner)
		return;
	list_remove(&owner->link);
	free(owner);
	if (list_empty(&entry->lock_owners))
		list_each(at, &entry->handles)
			container_of(at, struct handle, in_entry)->has_locked = false;
}

struct waiter {
	bool (*gives_up)(void *context);
	void *context;
};

static bool gives_up(struct tenure *session, const struct waiter *waiter)
{
	bool does;

	session_unlock(session);
	does = waiter->gives_up(waiter->context);
	session_lock(session);
	return does;
}

static void wait_or_cancel(struct call *call, const struct waiter *waiter)
{
	struct tenure *session = call->session;
	pthread_cond_t finished;

	condition_init(&finished);
	call->waiter = &finished;
	session->locks_parked++;
	while (!call->is_finished) {
		session_wait_ms(session, &finished, ASKING_MS);
		if (call->is_finished || !gives_up(session, waiter))
			continue;
		session_unlock(session);
		link_cancel(&call->exchange);
		session_lock(session);
	}
	session->locks_parked--;
	call->waiter = NULL;
	pthread_cond_destroy(&finished);
}

static enum status ask_once(struct tenure_file *file, tn_lock lock, const struct waiter *waiter)
{
	struct tenure *session = file->entry->session;
	struct call call = { .blocks_nothing = true };
	enum status st = handle_realise(file->handle);

	if (st != ST_OK)
		return st;
	lock.waits = lock.waits && session->locks_parked < MOST_PARKED;
	CALL_STEP(&call, TN_LOCK, by_handle(file->handle->id), lock) = lock;
	call_start(&call, session);
	if (lock.waits)
		wait_or_cancel(&call, waiter);
	st = call_wait(&call);
	handle_note_status(file->handle, st);
	return call_end(
		&call, st == ST_OK && call.began < session->disconnected_at ? ST_DISCONNECTED : st);
}

/* Returns false if the waiter has given up. */
static bool pause_for(struct tenure *session, int turns, const struct waiter *waiter)
{
	bool waits = true;

	session_unlock(session);
	for (; waits && turns > 0; turns--) {
		usleep(ASKING_MS * 1000);
		waits = !waiter->gives_up(waiter->context);
	}
	session_lock(session);
	return waits;
}

static bool unlocks_all(const tn_lock *lock)
{
	return lock->kind == TN_UNLOCK &&
	       (lock->whole_file || (lock->range.offset == 0 && lock->range.length == 0));
}

enum status cache_lock(struct tenure_file *file, const tn_lock *lock,
		       bool (*gives_up_now)(void *context), void *context)
{
	const struct waiter waiter = { gives_up_now, context };
	struct tenure *session = file->entry->session;
	struct lock_owner *spare = malloc(sizeof(*spare));
	enum status st;

	if (!spare)
		return ST_NO_MEMORY;
	session_lock(session);
	st = ask_once(file, *lock, &waiter);
	for (int turns = 1; st == ST_LOCKED && lock->waits; turns = MIN(2 * turns, MOST_TURNS))
		st = pause_for(session, turns, &waiter) ? ask_once(file, *lock, &waiter)
							: ST_CANCELLED;
	if (st == ST_OK && lock->kind != TN_UNLOCK)
		note_owner(file, lock, &spare);
	else if (st == ST_OK && unlocks_all(lock))
		forget_owner(find_owner(file->entry, lock->owner, lock->whole_file));
	free(spare);
	return session_leave(session, st);
}

enum status cache_test_lock(struct tenure_file *file, tn_lock *lock)
{
	struct tenure *session = file->entry->session;
	struct call call = { 0 };
	enum status st;

	session_lock(session);
	st = handle_realise(file->handle);
	CALL_STEP(&call, TN_TEST_LOCK, by_handle(file->handle->id), lock) = *lock;
	if (st == ST_OK)
		st = call_run(&call, session);
	if (st == ST_OK)
		*lock = CALL_RESULT(&call, 0, in_the_way);
	return session_leave(session, call_end(&call, st));
}

static void unlock_all(struct tenure_file *file, struct lock_owner *owner)
{
	const tn_lock lock = { .owner = owner->owner,
			       .kind = TN_UNLOCK,
			       .whole_file = owner->whole_file };

	forget_owner(owner);
	ask_once(file, lock, NULL);
}

void cache_unlock_owner(struct tenure_file *file, uint64_t owner)
{
	struct lock_owner *known;

	session_lock(file->entry->session);
	known = find_owner(file->entry, owner, false);
	if (known)
		unlock_all(file, known);
	session_unlock(file->entry->session);
}

static struct lock_owner *find_owner_through(const struct tenure_file *file)
{
	list_each(at, &file->entry->lock_owners)
		if (container_of(at, struct lock_owner, link)->file == file)
			return container_of(at, struct lock_owner, link);
	return NULL;
}

void locks_end_with(struct tenure_file *file)
{
	struct lock_owner *owner;

	while ((owner = find_owner_through(file)))
		unlock_all(file, owner);
}

/* A program that went on, believing that it held its lock, could corrupt the file. */
void locks_lose(struct entry *entry)
{
	list_each(at, &entry->handles) {
		struct handle *handle = container_of(at, struct handle, in_entry);

		if (handle->has_locked && handle->users)
			handle_lose(handle);
	}
	list_each_safe(at, &entry->lock_owners)
		forget_owner(container_of(at, struct lock_owner, link));
}
