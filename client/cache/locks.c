/* Taking and releasing locks: here alone while the file is this session's, else on the server. */
#include "client/cache/internal.h"

enum {
	MOST_KEPT = 128 * 1024, /* on one file; the server must have room for them all */
	FIRST_PAUSE_MS = 50,
	LONGEST_PAUSE_MS = 500
};

#define each_member(member, members, count) \
	for (const struct lock_member *member = (members); member < (members) + (count); member++)

static struct locks *locks_of(const struct lock_member *member)
{
	return member->file->entry->locks;
}

/*
 * Each member is one user of its file's table. Only an open for writing keeps local programs on the
 * server from opening the file to read, and locking it.
 */
static bool may_keep(const struct lock_member *member, const struct lock_member *members,
		     size_t count)
{
	const struct locks *locks = locks_of(member);
	size_t had = lock_table_count(&locks->table), users = 0;

	if (!entry_may(locks->entry, TN_CACHE_WRITE) || entry_is_answering(locks->entry) ||
	    had >= MOST_KEPT || !(member->file->access & TN_ACCESS_WRITE) ||
	    locks->entry->is_unleased)
		return false;
	each_member(other, members, count)
		users += locks_of(other) == locks;
	return locks->are_kept ||
	       (had == 0 && locks->users == users && locks->sent == locks->count);
}

/* ST_WOULD_BLOCK if only the server can say, or keep the waiters in order. */
static enum status take_here(const struct lock_member *members, size_t count, bool waits)
{
	struct lock_spares spares = { 0 };

	each_member(member, members, count) {
		if (!may_keep(member, members, count))
			return ST_WOULD_BLOCK;
		if (lock_table_refuses(&locks_of(member)->table, &member->lock, NULL))
			return waits ? ST_WOULD_BLOCK : ST_LOCKED;
	}
	if (!lock_spares_fill(&spares, count)) {
		lock_spares_free(&spares);
		return ST_NO_MEMORY;
	}
	each_member(member, members, count) {
		locks_of(member)->are_kept = true;
		lock_table_set(&locks_of(member)->table, &member->lock, &spares);
	}
	lock_spares_free(&spares);
	return ST_OK;
}

/* What the request would let go of counts as gone from now on, as any release does. */
static enum status weaken_first(const struct lock_member *member, bool waits)
{
	struct locks *locks = locks_of(member);
	struct lock lock = member->lock;
	struct lock_spares spares = { 0 };
	bool has_whole = lock.rules == RULES_WHOLE_FILE &&
			 lock_table_owned(&locks->table, &lock.owner, lock.rules, NULL) > 0;
	enum status st = ST_OK;

	if (lock.kind == LOCK_SHARED &&
	    (has_whole || (lock.rules == RULES_POSIX && lock_table_covers(&locks->table, &lock)))) {
		st = lock_spares_fill(&spares, 1) ? lock_table_set(&locks->table, &lock, &spares)
						  : ST_NO_MEMORY;
		lock_spares_free(&spares);
	} else if (has_whole && waits) {
		lock.kind = LOCK_RELEASE;
		st = locks_release(locks, &lock);
	}
	return st;
}

static bool all_are_sent(const struct lock_member *members, size_t count)
{
	each_member(member, members, count)
		if (locks_hand_over(member->file->entry) || locks_of(member)->detached)
			return false;
	return true;
}

static enum status check_files(const struct lock_member *members, size_t count)
{
	enum status st = ST_OK;

	each_member(member, members, count) {
		if (st == ST_OK)
			st = handle_realise(member->file->handle);
		if (st == ST_OK)
			st = file_check(member->file);
	}
	return st;
}

/* Converting a whole-file lock lets go of it only if it must wait, so that is tried first. */
static bool converts_whole_file(const struct lock_member *members, size_t count)
{
	each_member(member, members, count)
		if (member->lock.rules == RULES_WHOLE_FILE &&
		    lock_table_owned(&locks_of(member)->table, &member->lock.owner,
				     RULES_WHOLE_FILE, NULL) > 0)
			return true;
	return false;
}

static enum status ask_server(const struct lock_member *members, size_t count, uint64_t until_ms)
{
	struct tenure *session = members[0].file->entry->session;
	enum status st = ST_OK;
	uint32_t term;

	each_member(member, members, count)
		locks_hand_over(member->file->entry);
	each_member(member, members, count)
		if (st == ST_OK &&
		    (count == 1 || (until_ms && member->lock.kind == LOCK_EXCLUSIVE)))
			st = weaken_first(member, until_ms != 0);
	while (st == ST_OK && (session_is_recovering(session) || !all_are_sent(members, count)))
		st = session->is_over ? ST_DISCONNECTED : session_await(session);
	each_member(member, members, count)
		if (st == ST_OK && member->file->lost_lock)
			st = ST_LOCK_LOST;
	term = session->lock_term;
	if (st == ST_OK)
		st = lock_request_run(members, count, until_ms);
	if (st != ST_LAPSED)
		return st;
	st = session_await_later_term(session, term);
	return st == ST_OK ? ST_LAPSED : st;
}

static enum status take_once(const struct lock_member *members, size_t count, uint64_t until_ms)
{
	enum status st = check_files(members, count);

	each_member(member, members, count)
		if (st == ST_OK && !locks_note_owner(member->file, &member->lock))
			st = ST_NO_MEMORY;
	if (st == ST_OK)
		st = take_here(members, count, until_ms != 0);
	if (st != ST_WOULD_BLOCK)
		return st;
	st = until_ms && converts_whole_file(members, count) ? ask_server(members, count, 0)
							     : ST_LOCKED;
	return st == ST_LOCKED ? ask_server(members, count, until_ms) : st;
}

static enum status pause_until(struct tenure *session, uint64_t until_ms)
{
	enum status st = ST_OK;

	while (st == ST_OK && clock_ms() < until_ms)
		st = session_await(session);
	return st;
}

static enum status take_in_time(const struct lock_member *members, size_t count, uint64_t until_ms)
{
	struct tenure *session = members[0].file->entry->session;
	uint64_t pause_ms = FIRST_PAUSE_MS;

	for (;;) {
		enum status st = take_once(members, count, until_ms);

		if (st == ST_LAPSED)
			continue;
		if (st != ST_LOCKED || !until_ms)
			return st;
		if (clock_ms() >= until_ms)
			return ST_TIMED_OUT;
		st = pause_until(session, MIN(clock_ms() + pause_ms, until_ms));
		if (st != ST_OK)
			return st;
		pause_ms = MIN(2 * pause_ms, LONGEST_PAUSE_MS);
	}
}

static enum status check_members(const struct lock_member *members, size_t count)
{
	each_member(member, members, count) {
		const struct lock *lock = &member->lock;
		enum status st = lock_check(lock);

		if (st != ST_OK)
			return st;
		if (lock->rules == RULES_POSIX && lock->kind == LOCK_EXCLUSIVE &&
		    !(member->file->access & TN_ACCESS_WRITE))
			return ST_BAD_HANDLE;
		each_member(earlier, members, (size_t)(member - members))
			if (earlier->file->entry == member->file->entry &&
			    lock_refuses(&earlier->lock, lock))
				return ST_INVALID;
	}
	return ST_OK;
}

static void put_tables(const struct lock_member *members, size_t count)
{
	each_member(member, members, count) {
		outbox_send(locks_of(member));
		locks_put(locks_of(member));
	}
}

static enum status get_tables(const struct lock_member *members, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		if (!locks_get(members[i].file->entry)) {
			put_tables(members, i);
			return ST_NO_MEMORY;
		}
	}
	return ST_OK;
}

enum status locks_take(const struct lock_member *members, size_t count, int timeout_ms)
{
	uint64_t until_ms = timeout_ms < 0 ? UINT64_MAX : clock_ms() + (uint64_t)timeout_ms;
	enum status st = check_members(members, count);

	if (st == ST_OK)
		st = get_tables(members, count);
	if (st != ST_OK)
		return st;
	patience_set_deadline(timeout_ms > 0 ? until_ms : 0);
	st = take_in_time(members, count, timeout_ms ? until_ms : 0);
	patience_set_deadline(0);
	if (st == ST_INTERRUPTED && timeout_ms > 0 && clock_ms() >= until_ms)
		st = ST_TIMED_OUT;
	each_member(member, members, count)
		if (st == ST_OK)
			st = file_failure(member->file);
	put_tables(members, count);
	return st;
}

static bool is_same_release(const struct lock_member *a, const struct lock_member *b)
{
	return a->file == b->file && a->lock.rules == b->lock.rules &&
	       a->lock.range.offset == b->lock.range.offset &&
	       a->lock.range.length == b->lock.range.length;
}

/* Only locks that stack must be there to be released. */
static bool all_are_held(const struct lock_member *members, size_t count)
{
	each_member(member, members, count) {
		const struct lock *lock = &member->lock;
		size_t needed = 0;

		if (lock->rules != RULES_WINDOWS && lock->rules != RULES_UNIT)
			continue;
		each_member(other, members, count)
			needed += is_same_release(member, other);
		if (lock_table_owned(&locks_of(member)->table, &lock->owner, lock->rules,
				     lock->rules == RULES_WINDOWS ? &lock->range : NULL) < needed)
			return false;
	}
	return true;
}

/* Without W, nothing else would make the next holder wait for the writes. */
static enum status flush_for_release(struct entry *entry)
{
	return entry_may(entry, TN_CACHE_WRITE) ? ST_OK : entry_flush(entry, KEEP_HOLDING);
}

/* They are released even if it fails, which tells the program that it could not rely on them. */
enum status locks_give_up(const struct lock_member *members, size_t count)
{
	enum status st = check_members(members, count), first = ST_OK;

	if (st == ST_OK)
		st = get_tables(members, count);
	if (st != ST_OK)
		return st;
	each_member(member, members, count) {
		if (first == ST_OK)
			first = file_check(member->file);
		if (first == ST_OK)
			first = flush_for_release(member->file->entry);
	}
	if (first == ST_OK && !all_are_held(members, count))
		st = ST_INVALID;
	each_member(member, members, count)
		if (st == ST_OK && locks_release(locks_of(member), &member->lock) == ST_NO_MEMORY)
			st = ST_NO_MEMORY;
	put_tables(members, count);
	each_member(member, members, count)
		if (first == ST_OK)
			first = locks_await_outbox(member->file->entry);
	return st == ST_OK ? first : st;
}

enum status cache_lock(struct tenure_file *file, const struct lock *lock, int timeout_ms)
{
	const struct lock_member member = { file, *lock };

	session_lock(file->entry->session);
	return session_leave(file->entry->session, lock_releases(lock)
							   ? locks_give_up(&member, 1)
							   : locks_take(&member, 1, timeout_ms));
}

static enum status test_on_server(struct tenure_file *file, struct lock *lock)
{
	struct call call = { .subjects = { file->entry } };
	enum status st = handle_realise(file->handle);
	const tn_lock *found;

	locks_hand_over(file->entry);
	if (st == ST_OK)
		st = locks_await_outbox(file->entry);
	CALL_STEP(&call, TN_TEST_LOCK, by_handle(file->handle->id), lock) = lock_to_wire(lock);
	if (st == ST_OK)
		st = call_run(&call, file->entry->session);
	if (st != ST_OK)
		return call_end(&call, st);
	found = &CALL_RESULT(&call, 0, in_the_way);
	*lock = (struct lock){ .kind = (enum lock_kind)found->kind,
			       .range = { found->range.offset, found->range.length },
			       .pid = found->pid };
	return call_end(&call, st);
}

enum status cache_test_lock(struct tenure_file *file, struct lock *lock)
{
	struct entry *entry = file->entry;
	const struct lock wanted = *lock;
	enum status st;

	session_lock(entry->session);
	st = lock_check(lock) == ST_OK ? file_check(file) : ST_INVALID;
	if (st == ST_OK &&
	    (!entry_may(entry, TN_CACHE_WRITE) || (entry->locks && !entry->locks->are_kept)))
		st = test_on_server(file, lock);
	else if (st == ST_OK &&
		 !(entry->locks && lock_table_refuses(&entry->locks->table, &wanted, lock)))
		lock->kind = LOCK_RELEASE;
	return session_leave(entry->session, st);
}

void cache_unlock_owner(struct tenure_file *file, uint64_t owner)
{
	struct entry *entry = file->entry;

	session_lock(entry->session);
	if (entry_has_own_locks(entry))
		flush_for_release(entry);
	locks_end_owner(entry, owner);
	locks_await_outbox(entry);
	session_unlock(entry->session);
}
