/* Opening. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	DENY_SHIFT = 8,
	ASK_SHIFT = 12,
	ASK_FLAGS = 3 << ASK_SHIFT,
	KNOWN_FLAGS = (2 * TENURE_TRUE_COMMIT - 1) | TN_ACCESS_ALL << DENY_SHIFT | ASK_FLAGS
};

static unsigned rights_to_ask(const struct tenure *session, unsigned flags)
{
	static const unsigned asked[] = { TN_BATCH, 0, TN_LEVEL2, TN_LEVEL1 };
	unsigned rights = asked[(flags & ASK_FLAGS) >> ASK_SHIFT];

	if (session->settings.cache_level == CACHE_OFF || (flags & TENURE_NO_CACHE))
		return 0;
	if (!(flags & (ASK_FLAGS | TENURE_WRITE)))
		rights = TN_READ_HANDLE;
	if (flags & TENURE_DENY_WRITE)
		rights |= flags & TENURE_DENY_READ ? TN_LEVEL1 : TN_LEVEL2;
	return rights;
}

static enum status args_from_flags(const struct tenure *session, unsigned flags, tn_open *args)
{
	*args = (tn_open){
		.access = flags & (TENURE_READ | TENURE_WRITE),
		.share = ~flags >> DENY_SHIFT & TN_ACCESS_ALL,
		.disposition = flags & TENURE_EXCLUSIVE ? TN_CREATE : TN_OPEN_IF,
		.kind = TN_FILE,
		.rights = rights_to_ask(session, flags),
		.flags = TN_LASTING,
	};
	if (!(flags & TENURE_CREATE))
		args->disposition = TN_OPEN_EXISTING;
	if (!args->access || (flags & ~(unsigned)KNOWN_FLAGS) ||
	    ((flags & TENURE_TRUNCATE) && !(flags & TENURE_WRITE)) ||
	    ((flags & TENURE_EXCLUSIVE) && !(flags & TENURE_CREATE)))
		return ST_INVALID;
	return ST_OK;
}

struct opening {
	struct tenure *session;
	unsigned flags;
	tn_open args;

	struct handle *handle;
	tn_attr attr;
	bool is_created;
};

/* This session's own lingering handles may be in the way, and no break would tell it. */
static enum status run_open(struct call *call, struct tenure *session)
{
	enum status st;

	session->opens_under_way++;
	st = call_run(call, session);
	if ((st == ST_SHARING_VIOLATION || st == ST_TOO_MANY_OPEN) &&
	    lingering_close_all(session)) {
		exchange_rewind(&call->exchange, 0);
		st = call_run(call, session);
	}
	session->opens_under_way--;
	return st;
}

static enum status take_opened(struct opening *opening, const struct call *call, unsigned step)
{
	const tn_opened *opened = &CALL_RESULT(call, step, opened);
	struct tenure *session = opening->session;
	struct entry *entry = entry_get(session, &opened->attr.id);

	/* With neither H nor an open, R covers no data: only a version can vouch for that. */
	if (entry && list_empty(&entry->handles) && !(entry->rights & TN_CACHE_HANDLE) &&
	    !entry->attr.file_version && !entry->held) {
		blocks_invalidate(entry);
		view_doubt(entry);
	}
	opening->handle = entry ? handle_new(entry, &opening->args, opened->handle) : NULL;
	opening->attr = opened->attr;
	opening->is_created = opened->action == TN_CREATED;
	if (opening->handle) {
		grant_adopt(entry, call, report_of_open(opened));
		volume_adopt(entry, call);
	} else {
		errand_add(session, (tn_step){ by_handle(opened->handle), { .op = TN_CLOSE } });
	}
	entry_put(entry);
	return opening->handle ? ST_OK : ST_NO_MEMORY;
}

static enum status open_by_id(struct opening *opening, struct entry *entry, unsigned rights)
{
	struct call call = { .subjects = { entry } };
	tn_open *args = &CALL_STEP(&call, TN_OPEN, by_id(&entry->id), open);
	enum status st;

	*args = opening->args;
	args->disposition = TN_OPEN_EXISTING;
	args->rights = rights;
	if (rights & TN_CACHE_WRITE)
		volume_ask(entry, &call, JUST_OPENED);
	st = run_open(&call, opening->session);
	if (st == ST_OK || call_did(&call, 0))
		st = take_opened(opening, &call, 0);
	return call_end(&call, st == ST_NOT_FOUND ? ST_STALE : st);
}

/* H and the contents come in one request, and leave nothing to close. */
static enum status fetch_small_file(struct entry *entry)
{
	bool has_contents = block_find(entry, 0) || (entry->attr.size == 0 && entry_is_true(entry));
	tn_acquire asked = { .rights = TN_READ_HANDLE };
	bool is_cold = !has_contents || !entry_may(entry, TN_CACHE_HANDLE) || entry->may_not_open;

	prefetch_after_open(entry, is_cold);
	if (!has_contents && !entry->session->warehouse)
		asked.room = (u_int)entry->session->settings.small_file;
	if (!is_cold || (!asked.room && entry_may(entry, TN_CACHE_HANDLE) && !entry->may_not_open))
		return ST_OK;
	entry->session->counters[COUNT_MISSES]++;
	return grant_ask(entry, by_id(&entry->id), asked, NULL);
}

static enum status open_entry(struct opening *opening, struct entry *entry)
{
	struct tenure *session = opening->session;
	const tn_open *args = &opening->args;
	bool only_reads = args->rights == TN_READ_HANDLE && args->share == TN_ACCESS_ALL;
	bool is_contended = only_reads && clock_ms() < entry->calm_ms;
	enum status st = ST_OK;

	while (st == ST_OK && entry->is_prefetching)
		st = session_await(session);
	if (st == ST_OK && only_reads && entry_rights_to_ask(entry) && entry_is_small(entry) &&
	    list_empty(&entry->handles))
		st = fetch_small_file(entry);
	if (st != ST_OK)
		return st;
	opening->handle = handle_share(entry, args);
	if (!opening->handle)
		return open_by_id(opening, entry, is_contended ? 0 : args->rights);
	opening->attr = entry_attr(entry);
	session->counters[COUNT_REOPENS]++;
	return ST_OK;
}

static enum status open_by_name(struct opening *opening, struct entry *directory, const char *name)
{
	struct call call = { 0 };
	unsigned step = directory_ask(directory, &call);
	enum status st;
	bool covered;

	CALL_STEP(&call, TN_OPEN, by_leaf(&directory->id, name), open) = opening->args;
	if (opening->args.rights & TN_CACHE_WRITE)
		volume_ask(directory, &call, JUST_OPENED);
	st = run_open(&call, opening->session);
	covered = directory_adopt(directory, &call, step);
	if (st != ST_OK && !call_did(&call, step)) {
		directory_follow_failure(directory, name, st);
		return call_end(&call, st);
	}
	st = take_opened(opening, &call, step);
	if (CALL_RESULT(&call, step, opened).action == TN_CREATED)
		directory_follow_change(directory, &call, covered && entry_is_known(directory),
					name, &CALL_RESULT(&call, step, opened).attr);
	else if (covered && entry_is_known(directory))
		names_set(directory, name, &CALL_RESULT(&call, step, opened).attr);
	if (st == ST_OK)
		entry_place(opening->handle->entry, directory, name);
	return call_end(&call, st);
}

static enum status open_name(struct opening *opening, struct entry *directory, const char *name)
{
	struct entry *entry = look_up_cached(directory, name);
	enum status st = ST_STALE;

	if (entry && S_ISREG(entry->attr.mode) && opening->args.disposition != TN_CREATE) {
		entry_place(entry, directory, name);
		st = open_entry(opening, entry);
	} else if (entry && S_ISLNK(entry->attr.mode) && opening->args.disposition != TN_CREATE) {
		st = ST_SYMLINK;
	}
	entry_put(entry);
	if (!entry && opening->args.disposition == TN_OPEN_EXISTING && names_lack(directory, name))
		return ST_NOT_FOUND;
	return st == ST_STALE ? open_by_name(opening, directory, name) : st;
}

struct tenure_file *file_new(struct handle *handle)
{
	struct entry *entry = handle->entry;
	struct tenure_file *file = malloc(sizeof(*file));

	if (!file) {
		handle_put(handle, 0);
		return NULL;
	}
	*file = (struct tenure_file){ .entry = entry,
				      .handle = handle,
				      .access = handle->access,
				      .owner = ++entry->session->clock };
	list_append(&entry->session->files, &file->link);
	entry->open_files++;
	return file;
}

enum status file_failure(const struct tenure_file *file)
{
	if (file->handle->state == HANDLE_LOST)
		return ST_STALE;
	return file->lost_lock ? ST_LOCK_LOST : ST_OK;
}

enum status file_check(struct tenure_file *file)
{
	enum status st = file_failure(file);

	if (st == ST_OK && entry_has_own_locks(file->entry))
		st = session_await_settled(file->entry->session);
	return st == ST_OK ? file_failure(file) : st;
}

static enum status make_file(const struct opening *opening, struct opened *opened)
{
	struct tenure *session = opening->session;
	struct entry *entry = opening->handle->entry;
	struct tenure_file *file = file_new(opening->handle);
	bool commits = (opening->flags & TENURE_TRUE_COMMIT) || session->settings.true_commit;

	if (!file)
		return ST_NO_MEMORY;
	file->rights = opening->args.rights;
	file->failures_heard = entry->failures - (list_linked(&entry->in_failed) &&
						  !(opening->flags & TENURE_TRUNCATE));
	file->how =
		(commits ? IO_COMMIT : 0) | (opening->flags & TENURE_NO_CACHE ? IO_UNCACHED : 0);
	view_hurry_attributes(entry);
	while (entry->is_being_stored)
		session_wait(session);
	*opened = (struct opened){
		.file = file,
		.keeps_view =
			view_is_clear(entry) && (entry_is_known(entry) || !entry->shown.data.end),
		.is_unbacked = entry->is_unbacked,
		.is_created = opening->is_created,
		.has_locks = entry_has_own_locks(entry),
	};
	return ST_OK;
}

static void fetch_in_background(struct tenure_file *file, const struct opened *opened)
{
	struct entry *entry = file->entry;

	if (!file->rights || !entry_is_small(entry) || !entry_has_true_attr(entry) ||
	    entry->has_locks)
		return;
	if (file->access == TN_ACCESS_READ && opened->keeps_view &&
	    session_remembers(entry->session))
		view_store(entry);
	if (file->access == TN_ACCESS_READ && !entry->shown.data.end)
		fetch_range(file, (struct range){ 0, entry->attr.size }, false);
}

/* Truncating is a step of its own, as an overwriting open would go behind the cache's back. */
static enum status finish(struct opening *opening, enum status st, struct opened *opened)
{
	struct tenure *session = opening->session;

	if (st == ST_OK)
		st = make_file(opening, opened);
	if (st == ST_OK)
		fetch_in_background(opened->file, opened);
	memory_trim(session);
	if (st != ST_OK || opening->is_created || !(opening->flags & TENURE_TRUNCATE))
		return st;
	session_unlock(session);
	st = cache_change_space(opened->file->entry, opened->file,
				(tn_change_space){ .change = TN_RESIZE }, NULL);
	if (st != ST_OK) {
		cache_release(opened->file);
		opened->file = NULL;
	}
	opening->attr.size = 0;
	session_lock(session);
	return st;
}

enum status cache_open(struct entry *entry, unsigned flags, struct opened *opened)
{
	struct opening opening = { .session = entry->session, .flags = flags };
	enum status st = args_from_flags(entry->session, flags, &opening.args);

	session_lock(entry->session);
	entry_use(entry);
	if (st == ST_OK)
		st = open_entry(&opening, entry);
	entry_note_status(entry, st, opening.args.access);
	st = finish(&opening, st, opened);
	entry_put(entry);
	return session_leave(opening.session, st);
}

enum status cache_open_in(struct entry *directory, const char *name, unsigned flags, uint32_t mode,
			  struct opened *opened, struct sight *sight)
{
	struct opening opening = { .session = directory->session, .flags = flags };
	enum status st = args_from_flags(directory->session, flags, &opening.args);

	opening.args.mode = mode;
	session_lock(directory->session);
	lingering_wait_for_room(directory->session);
	entry_use(directory);
	if (st == ST_OK)
		st = open_name(&opening, directory, name);
	st = finish(&opening, st, opened);
	if (st == ST_OK && sight)
		view_show_found(directory, name, opened->file->entry, &opening.attr, sight);
	entry_put(directory);
	return session_leave(opening.session, st);
}
