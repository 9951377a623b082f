/*
 * The locks that this session has on a file, and whose they are. A release counts here from when it
 * is asked for, and a lock from when it is granted: so no recovery claims more than the server
 * gave.
 */
#include <stdlib.h>

#include "client/cache/internal.h"

struct owner {
	struct list link;
	uint64_t id;
	enum lock_rules rules;
	struct tenure_file *file; /* that it last locked through */
};

#define owner_at(at) container_of(at, struct owner, link)

struct locks *locks_get(struct entry *entry)
{
	struct locks *locks = entry->locks;

	if (!locks && (locks = entry->locks = calloc(1, sizeof(*locks)))) {
		locks->entry = entry_use(entry);
		locks->made_at = ++entry->session->clock;
		lock_table_init(&locks->table);
		list_init(&locks->owners);
		entry->session->files_with_locks++;
	}
	if (locks)
		locks->users++;
	return locks;
}

static void owner_free(struct owner *owner)
{
	list_remove(&owner->link);
	free(owner);
}

void locks_put(struct locks *locks)
{
	struct entry *entry = locks->entry;

	if (--locks->users > 0 || lock_table_count(&locks->table) > 0 || locks->sent < locks->count)
		return;
	list_each_safe(at, &locks->owners)
		owner_free(owner_at(at));
	free(locks->outbox);
	free(locks);
	entry->locks = NULL;
	entry->session->files_with_locks--;
	entry_put(entry);
}

bool entry_is_locked_against_caching(const struct entry *entry)
{
	return entry->has_locks ||
	       (entry_has_mandatory_locks(entry) && !(entry->rights & TN_CACHE_WRITE));
}

enum status locks_check_io(const struct tenure_file *file, struct range range, bool writes)
{
	const struct locks *locks = file->entry->locks;
	const struct byte_range bytes = { range.start, range.end - range.start };

	return locks && lock_table_bars(&locks->table, &(struct lock_owner){ .id = file->owner },
					bytes, writes)
		       ? ST_LOCKED
		       : ST_OK;
}

static struct owner *find_owner(const struct locks *locks, uint64_t id, enum lock_rules rules)
{
	list_each(at, &locks->owners)
		if (owner_at(at)->id == id && owner_at(at)->rules == rules)
			return owner_at(at);
	return NULL;
}

static bool has_any(const struct locks *locks, const struct owner *owner)
{
	return lock_table_owned(&locks->table, &(struct lock_owner){ .id = owner->id },
				owner->rules, NULL) > 0;
}

bool locks_note_owner(struct tenure_file *file, const struct lock *lock)
{
	struct locks *locks = file->entry->locks;
	struct owner *owner = find_owner(locks, lock->owner.id, lock->rules);

	if (!owner && (owner = malloc(sizeof(*owner)))) {
		*owner = (struct owner){ .id = lock->owner.id, .rules = lock->rules };
		list_append(&locks->owners, &owner->link);
	}
	if (owner)
		owner->file = file;
	file->locked_at = ++file->entry->session->clock;
	return owner != NULL;
}

enum status locks_release(struct locks *locks, const struct lock *release)
{
	struct lock_spares spares = { 0 };
	enum status st = ST_NO_MEMORY;

	if (lock_table_owned(&locks->table, &release->owner, release->rules, NULL) == 0)
		return ST_OK;
	if (lock_spares_fill(&spares, 1) && (locks->are_kept || outbox_add(locks, release)))
		st = lock_table_set(&locks->table, release, &spares);
	lock_spares_free(&spares);
	return st;
}

/* Without memory to tell the server, it keeps them until this session's last close of the file. */
static void release_all(struct locks *locks, const struct owner *owner)
{
	const struct lock all = { .owner.id = owner->id,
				  .rules = owner->rules,
				  .kind = LOCK_RELEASE_ALL };

	if (locks_release(locks, &all) != ST_OK)
		lock_table_drop_owner(&locks->table, &all.owner);
}

static void end_owners(struct entry *entry, const struct tenure_file *file, uint64_t posix_owner)
{
	struct locks *locks = entry->locks ? locks_get(entry) : NULL;

	if (!locks)
		return;
	list_each_safe(at, &locks->owners) {
		struct owner *owner = owner_at(at);

		if (file ? owner->file != file
			 : owner->id != posix_owner || owner->rules != RULES_POSIX)
			continue;
		release_all(locks, owner);
		if (file || locks->users == 1) /* else another of its threads may be waiting */
			owner_free(owner);
	}
	outbox_send(locks);
	locks_put(locks);
}

void locks_end_owner(struct entry *entry, uint64_t owner)
{
	end_owners(entry, NULL, owner);
}

void locks_end_with(struct tenure_file *file)
{
	end_owners(file->entry, file, 0);
}

struct handle *locks_handle(const struct locks *locks)
{
	list_each(at, &locks->owners)
		if (has_any(locks, owner_at(at)) &&
		    owner_at(at)->file->handle->state == HANDLE_OPEN)
			return owner_at(at)->file->handle;
	list_each(at, &locks->entry->handles)
		if (container_of(at, struct handle, in_entry)->state == HANDLE_OPEN)
			return container_of(at, struct handle, in_entry);
	return NULL;
}

/* Under a view, one owner may have locked through several opens. */
static void mark_files(const struct locks *locks)
{
	struct tenure *session = locks->entry->session;

	list_each(at, &locks->owners)
		owner_at(at)->file->lost_lock |= has_any(locks, owner_at(at));
	list_each(at, &session->files) {
		struct tenure_file *file = container_of(at, struct tenure_file, link);

		file->lost_lock |= session->view && file->entry == locks->entry &&
				   file->locked_at > locks->made_at;
	}
}

static void report_loss(struct entry *entry, enum status why)
{
	struct tenure *session = entry->session;
	struct problem what;
	char path[PATH_MAX];

	entry_path(entry, path);
	problem_format(&what, "%s: the locks on it are lost: %s", path,
		       why == ST_REVOKED ? "others have used it meanwhile" : status_text(why));
	session->counters[COUNT_LOST_LOCKS]++;
	failure_publish(session, &what);
	event_post(session, TENURE_EVENT_LOST_LOCK, entry);
}

/* A program that went on, believing that it held its lock, could corrupt the file. */
void locks_lose(struct entry *entry, enum status why)
{
	struct locks *locks = entry_has_own_locks(entry) ? locks_get(entry) : NULL;

	if (!locks)
		return;
	mark_files(locks);
	entry->lock_losses++;
	if (entry->held)
		entry->held->lost_its_lock = true;
	report_loss(entry, why);
	list_each(at, &locks->owners)
		release_all(locks, owner_at(at));
	lock_table_clear(&locks->table);
	outbox_send(locks);
	locks_put(locks);
	session_announce(entry->session);
}

void locks_lose_with(const struct handle *handle, enum status why)
{
	const struct locks *locks = handle->entry->locks;
	bool any = false;

	if (!locks)
		return;
	list_each(at, &locks->owners)
		any |= owner_at(at)->file->handle == handle && has_any(locks, owner_at(at));
	if (any)
		locks_lose(handle->entry, why);
}
