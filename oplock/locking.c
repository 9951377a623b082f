/* A request for locks: whether it makes sense, whether it can be met, and meeting it. */
#include "oplock/internal.h"

void lock_file_init(struct lock_file *file)
{
	*file = (struct lock_file){ 0 };
	lock_table_init(&file->table);
	list_init(&file->queue);
}

static bool is_all_windows(const struct lock_request *request)
{
	for (size_t i = 0; i < request->count; i++)
		if (request->members[i].lock.rules != RULES_WINDOWS)
			return false;
	return true;
}

/* Returns false if an earlier member would refuse it. */
static bool place_in_request(struct lock_request *request, struct lock_member *member)
{
	member->request = request;
	member->is_first_on_file = true;
	for (const struct lock_member *earlier = request->members; earlier < member; earlier++) {
		if (earlier->file != member->file)
			continue;
		if (lock_refuses(&earlier->lock, &member->lock))
			return false;
		member->is_first_on_file = false;
		member->rank += member_is_unit(earlier) && member_is_unit(member);
	}
	return true;
}

enum status locking_prepare(struct lock_request *request)
{
	for (size_t i = 0; i < request->count; i++) {
		const struct lock *lock = &request->members[i].lock;
		enum status st = lock_check(lock);

		if (st != ST_OK)
			return st;
		if (lock_releases(lock) != lock_releases(&request->members[0].lock))
			return ST_INVALID;
	}
	for (size_t i = 0; i < request->count; i++)
		if (!place_in_request(request, &request->members[i]))
			return is_all_windows(request) ? ST_LOCKED : ST_INVALID;
	return ST_OK;
}

static bool names_same_locks(const struct lock *a, const struct lock *b)
{
	return a->rules == RULES_UNIT ||
	       (a->range.offset == b->range.offset && a->range.length == b->range.length);
}

/* Whether the earlier members leave it something to release, under the rules that mind. */
static bool finds_its_lock(const struct lock_member *member)
{
	const struct lock *lock = &member->lock;
	size_t needed = 1;

	if (lock->kind == LOCK_RELEASE_ALL ||
	    (lock->rules != RULES_WINDOWS && lock->rules != RULES_UNIT))
		return true;
	for (const struct lock_member *at = member->request->members; at < member; at++) {
		if (at->file != member->file || at->lock.rules != lock->rules ||
		    !lock_owners_equal(&at->lock.owner, &lock->owner))
			continue;
		if (at->lock.kind == LOCK_RELEASE_ALL)
			return false;
		needed += names_same_locks(&at->lock, lock);
	}
	return lock_table_owned(&member->file->table, &lock->owner, lock->rules, &lock->range) >=
	       needed;
}

static enum status check_releases(const struct lock_request *request)
{
	for (size_t i = 0; i < request->count; i++)
		if (!finds_its_lock(&request->members[i]))
			return ST_NOT_LOCKED;
	return ST_OK;
}

/* An owner that only changes the kind of its lock does not queue behind those who wait for it. */
static bool must_wait(const struct lock_member *member)
{
	const struct lock_request *request = member->request;
	bool only_yields;

	if (request->is_queued)
		return member->is_blocked;
	if (list_empty(&member->file->queue) || request->passes_queue)
		return member_is_kept_out(member, 0);
	only_yields = !request->waits || lock_table_covers(&member->file->table, &member->lock);
	return member_is_kept_out(member, lock_queue_count_rivals(member, only_yields));
}

static enum status check_locks(const struct lock_request *request)
{
	bool is_refused = false;

	for (size_t i = 0; i < request->count; i++) {
		const struct lock_member *member = &request->members[i];

		if (member_is_unit(member) && member->rank >= member->file->table.units)
			return ST_INVALID;
		is_refused = is_refused || must_wait(member);
	}
	if (!is_refused)
		return ST_OK;
	return request->waits ? ST_PARKED : ST_LOCKED;
}

static size_t count_new_locks(const struct lock_request *request)
{
	size_t count = 0;

	for (size_t i = 0; i < request->count; i++) {
		const struct lock_member *member = &request->members[i];

		count += !lock_releases(&member->lock) ||
			 lock_table_splits(&member->file->table, &member->lock);
	}
	return count;
}

static void apply(const struct lock_request *request, struct lock_spares *spares)
{
	for (size_t i = 0; i < request->count; i++)
		lock_table_set(&request->members[i].file->table, &request->members[i].lock, spares);
	if (!request->is_queued) /* or else leaving does it */
		lock_queues_review(request);
}

enum status locking_attempt(struct lock_request *request, struct lock_spares *spares, size_t room)
{
	enum status st = request->verdict;

	if (st == ST_OK)
		st = lock_releases(&request->members[0].lock) ? check_releases(request)
							      : check_locks(request);
	if (st == ST_OK && room < request->count && count_new_locks(request) > room)
		st = ST_NO_MEMORY;
	if (st == ST_OK && request->is_let_in && !request->is_let_in(request))
		st = ST_LOCKED;
	if (st == ST_OK)
		apply(request, spares);
	return st;
}

void locking_close(struct lock_file *file, const struct lock_owner *owner)
{
	list_each(at, &file->queue)
		if (owner->is_handle && member_at(at)->handle == owner->id)
			request_give_verdict(member_at(at)->request, ST_BAD_HANDLE);
	lock_table_drop_owner(&file->table, owner);
	lock_queue_review(file);
}

void locking_drop_client(struct lock_file *file, uint64_t client)
{
	lock_table_drop_client(&file->table, client);
	lock_queue_review(file);
}
