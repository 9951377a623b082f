/* The calls of tenure.h for locks, names, semaphores and lock sets. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/cache/internal.h"

enum {
	RULES_FLAGS = TENURE_MANDATORY | TENURE_WHOLE_FILE
};

struct tenure_lockset {
	struct lock_member members[TN_MAX_SET];
	size_t count;
	bool is_held;
};

static enum lock_rules rules_of(const struct tenure_file *file, unsigned flags)
{
	if (file->is_semaphore)
		return RULES_UNIT;
	if (!file->access || (flags & TENURE_WHOLE_FILE))
		return RULES_WHOLE_FILE;
	return flags & TENURE_MANDATORY ? RULES_WINDOWS : RULES_POSIX;
}

static enum status member_of(struct tenure_file *file, unsigned flags, struct byte_range range,
			     struct lock_member *member)
{
	enum lock_rules rules = rules_of(file, flags);
	bool has_range = rules == RULES_POSIX || rules == RULES_WINDOWS;

	*member = (struct lock_member){ file,
					{ .owner.id = file->owner,
					  .rules = rules,
					  .kind = (flags & TENURE_SHARED) || rules == RULES_UNIT
							  ? LOCK_SHARED
							  : LOCK_EXCLUSIVE,
					  .range = has_range ? range : (struct byte_range){ 0 },
					  .pid = (uint32_t)getpid() } };
	if ((flags & ~(unsigned)(RULES_FLAGS | TENURE_SHARED)) ||
	    (flags & RULES_FLAGS) == RULES_FLAGS || (!file->access && (flags & TENURE_MANDATORY)))
		return ST_INVALID;
	return ST_OK;
}

/* ST_LOCKED is -EACCES only for a read or a write. */
static int report_locking(enum status st, struct tenure_file *file)
{
	int result = report_for_file(st == ST_RANGE ? ST_INVALID : st, file);

	return st == ST_LOCKED ? -EAGAIN : result;
}

static int take(struct lock_member *members, size_t count, int timeout_ms)
{
	struct tenure *session = members[0].file->entry->session;

	for (size_t i = 0; i < count; i++)
		members[i].lock.party = (uint64_t)gettid();
	patience_begin(session);
	session_lock(session);
	return report_locking(session_leave(session, locks_take(members, count, timeout_ms)),
			      members[0].file);
}

static int give_up(struct lock_member *members, size_t count)
{
	struct tenure *session = members[0].file->entry->session;

	for (size_t i = 0; i < count; i++)
		members[i].lock.kind = LOCK_RELEASE;
	patience_begin(session);
	session_lock(session);
	return report_locking(session_leave(session, locks_give_up(members, count)),
			      members[0].file);
}

int tenure_lock(struct tenure_file *file, unsigned flags, uint64_t offset, uint64_t length,
		int timeout_ms)
{
	struct lock_member member;
	enum status st = member_of(file, flags, (struct byte_range){ offset, length }, &member);

	if (st != ST_OK || file->is_semaphore)
		return report_for_file(ST_INVALID, file);
	return take(&member, 1, timeout_ms);
}

int tenure_unlock(struct tenure_file *file, unsigned flags, uint64_t offset, uint64_t length)
{
	struct lock_member member;
	enum status st = member_of(file, flags, (struct byte_range){ offset, length }, &member);

	if (st != ST_OK || file->is_semaphore)
		return report_for_file(ST_INVALID, file);
	return give_up(&member, 1);
}

static enum status take_named(struct tenure *session, const tn_named *named, struct token **token,
			      struct tenure_file **file)
{
	struct entry *entry = entry_get(session, &named->id);
	struct handle *handle = entry ? handle_new(entry, &(tn_open){ 0 }, named->handle) : NULL;

	if (handle && !entry->token) {
		entry->token = *token;
		*token = NULL;
	}
	if (handle) {
		entry->token->count = named->count;
		*file = file_new(handle);
	} else {
		errand_add(session, (tn_step){ by_handle(named->handle), { .op = TN_CLOSE } });
	}
	if (*file)
		(*file)->is_semaphore = named->count > 0;
	entry_put(entry);
	return *file ? ST_OK : ST_NO_MEMORY;
}

static int open_name(struct tenure *session, const char *name, unsigned count,
		     struct tenure_file **file)
{
	size_t size = strlen(name) + 1;
	struct token *token = session->link ? malloc(sizeof(*token) + size) : NULL;
	struct call call = { .blocks_nothing = true };
	enum status st;

	*file = NULL;
	if (!token)
		return report(session->link ? ST_NO_MEMORY : ST_DISCONNECTED, name);
	memcpy(token->name, name, size);
	CALL_STEP(&call, TN_OPEN_NAME, NO_TARGET, open_name) =
		(tn_open_name){ token->name, count, 0 };
	patience_begin(session);
	session_lock(session);
	st = call_run(&call, session);
	if (st == ST_OK)
		st = take_named(session, &CALL_RESULT(&call, 0, named), &token, file);
	free(token);
	return report(session_leave(session, call_end(&call, st)), name);
}

int tenure_open_name(struct tenure *session, const char *name, struct tenure_file **file)
{
	return open_name(session, name, 0, file);
}

int tenure_open_semaphore(struct tenure *session, const char *name, unsigned count,
			  struct tenure_file **semaphore)
{
	*semaphore = NULL;
	return count ? open_name(session, name, count, semaphore)
		     : report_text(ST_INVALID, "a semaphore's count is at least 1");
}

int tenure_wait(struct tenure_file *semaphore, int timeout_ms)
{
	struct lock_member member;

	member_of(semaphore, 0, (struct byte_range){ 0 }, &member);
	return semaphore->is_semaphore ? take(&member, 1, timeout_ms)
				       : report_for_file(ST_INVALID, semaphore);
}

int tenure_signal(struct tenure_file *semaphore)
{
	struct lock_member member;

	member_of(semaphore, 0, (struct byte_range){ 0 }, &member);
	return semaphore->is_semaphore ? give_up(&member, 1)
				       : report_for_file(ST_INVALID, semaphore);
}

int tenure_examine(struct tenure_file *semaphore, unsigned *value, unsigned *opens)
{
	struct tenure *session = semaphore->entry->session;
	struct call call = { .blocks_nothing = true };
	enum status st;

	patience_begin(session);
	session_lock(session);
	st = semaphore->is_semaphore ? file_check(semaphore) : ST_INVALID;
	exchange_add(&call.exchange, TN_EXAMINE, by_handle(semaphore->handle->id));
	if (st == ST_OK)
		st = call_run(&call, session);
	if (st == ST_OK) {
		*value = CALL_RESULT(&call, 0, semaphore).value;
		*opens = CALL_RESULT(&call, 0, semaphore).opens;
	}
	return report_for_file(session_leave(session, call_end(&call, st)), semaphore);
}

struct tenure_lockset *tenure_lockset_new(void)
{
	struct tenure_lockset *set = calloc(1, sizeof(*set));

	if (!set)
		report(ST_NO_MEMORY, "a new lock set");
	return set;
}

void tenure_lockset_free(struct tenure_lockset *set)
{
	if (set)
		tenure_lockset_clear(set);
	free(set);
}

static int report_held(void)
{
	report_text(ST_INVALID, "the lock set is held");
	return -EBUSY;
}

int tenure_lockset_log(struct tenure_lockset *set, struct tenure_file *file, unsigned flags,
		       uint64_t offset, uint64_t length)
{
	struct lock_member member;
	enum status st = member_of(file, flags, (struct byte_range){ offset, length }, &member);

	if (set->is_held)
		return report_held();
	if (set->count == TN_MAX_SET)
		return report_text(ST_RANGE, "the lock set is full");
	if (set->count > 0 && set->members[0].file->entry->session != file->entry->session)
		return report_text(ST_INVALID, "a lock set is for one session");
	if (st != ST_OK || lock_check(&member.lock) != ST_OK)
		return report_for_file(ST_INVALID, file);
	set->members[set->count++] = member;
	return 0;
}

int tenure_lockset_lock(struct tenure_lockset *set, int timeout_ms)
{
	int result;

	if (set->is_held)
		return report_held();
	result = set->count ? take(set->members, set->count, timeout_ms) : 0;
	set->is_held = result == 0;
	return result;
}

int tenure_lockset_release(struct tenure_lockset *set)
{
	struct lock_member releases[TN_MAX_SET];
	bool was_held = set->is_held;

	set->is_held = false;
	memcpy(releases, set->members, set->count * sizeof(*releases));
	return was_held && set->count ? give_up(releases, set->count) : 0;
}

int tenure_lockset_clear(struct tenure_lockset *set)
{
	int result = tenure_lockset_release(set);

	set->count = 0;
	return result;
}
