/* Making, linking, removing and renaming. */
#include <string.h>

#include "client/cache/internal.h"

void directory_follow_change(struct entry *directory, const struct call *call, bool covered,
			     const char *name, const tn_attr *attr)
{
	if (covered)
		names_set(directory, name, attr);
	else
		names_forget(directory, name);
	if (directory->directory)
		directory->directory->made_ms = attr ? clock_ms() : 0;
	entry_follow_change(directory, call, NULL);
}

/* If the cache said otherwise, a program on the server has been at work. */
void directory_follow_failure(struct entry *directory, const char *name, enum status st)
{
	const struct name *known = names_find(directory, name);
	bool exists = known && known->type;

	if ((st == ST_EXISTS && !exists) || (st == ST_NOT_FOUND && exists))
		names_forget(directory, name);
}

static bool is_covered(const struct call *call, const struct entry *directory)
{
	return call_is_current(call, directory) && entry_is_known(directory);
}

/* For a file whose link count, or just its change time, the call has moved. */
static void follow_file(struct tenure *session, const struct call *call, const tn_attr *after)
{
	struct entry *entry = entry_get(session, &after->id);

	if (!entry)
		return;
	entry_follow_change(entry, call, after);
	entry->is_removed = after->links == 0;
	if (entry->is_removed)
		unsynced_drop(entry, UINT64_MAX);
	if (entry->is_removed && !entry->open_files) {
		/* An open that is on its way may have found the file. */
		if (session->opens_under_way == 0)
			held_drop(entry);
		grant_surrender(entry);
		blocks_invalidate(entry);
	}
	entry_put(entry);
}

static void add_making(struct call *call, tn_target target, uint32_t mode, const char *text)
{
	if (S_ISLNK(mode))
		CALL_STEP(call, TN_SYMLINK, target, link_text) = (char *)text;
	else if (S_ISDIR(mode))
		CALL_STEP(call, TN_MKDIR, target, mode) = mode & ~S_IFMT;
	else
		CALL_STEP(call, TN_MKNOD, target, mode) = mode;
}

/* A directory that has not changed since it was made is known to be empty. */
static void adopt_made(struct entry *entry, const struct call *call, unsigned step)
{
	const tn_attr *made = &CALL_RESULT(call, step, attr);

	if (call_did(call, step + 1) &&
	    wire_id_equal(&CALL_RESULT(call, step + 1, acquired).attr.id, &made->id) &&
	    grant_adopt_step(entry, call, step + 1, NULL) && S_ISDIR(made->mode) &&
	    made->file_version && made->file_version == entry->attr.file_version && names_of(entry))
		entry->directory->is_complete = true;
}

enum status cache_make(struct entry *directory, const char *name, uint32_t mode, const char *text,
		       struct sight *sight)
{
	struct tenure *session = directory->session;
	struct call call = { 0 };
	const tn_attr *made;
	struct entry *entry;
	unsigned step;
	enum status st;
	bool covered;

	session_lock(session);
	step = directory_ask(directory, &call);
	add_making(&call, by_leaf(&directory->id, name), mode, text);
	if (session_remembers(session))
		CALL_STEP(&call, TN_ACQUIRE, by_leaf(&directory->id, name), acquire).rights =
			TN_CACHE_READ;
	st = call_run(&call, session);
	covered = directory_adopt(directory, &call, step);
	if (!call_did(&call, step)) {
		directory_follow_failure(directory, name, st);
		return session_leave(session, call_end(&call, st));
	}
	made = &CALL_RESULT(&call, step, attr);
	directory_follow_change(directory, &call, covered, name, made);
	entry = entry_get(session, &made->id);
	if (entry) {
		adopt_made(entry, &call, step);
		entry_place(entry, directory, name);
		view_show_found(directory, name, entry, made, sight);
		entry_put(entry);
	}
	memory_trim(session);
	return session_leave(session, call_end(&call, entry ? ST_OK : ST_NO_MEMORY));
}

/* Programs save by writing a new file and then naming it: the data must have got there first. */
static enum status flush_for_new_name(struct entry *entry)
{
	enum status st = entry_flush(entry, KEEP_HOLDING);

	return st == ST_OK ? failure_if_unheard(entry) : st;
}

enum status cache_link(struct entry *entry, struct entry *directory, const char *name,
		       struct sight *sight)
{
	struct tenure *session = directory->session;
	struct call call = { .subjects = { directory, entry } };
	enum status st;
	tn_attr attr;

	session_lock(session);
	st = flush_for_new_name(entry);
	CALL_STEP(&call, TN_LINK, by_id(&entry->id), new_name) = leaf_name(&directory->id, name);
	exchange_add(&call.exchange, TN_STAT, by_id(&entry->id));
	if (st == ST_OK)
		st = call_run(&call, session);
	if (call_did(&call, 0)) {
		attr = st == ST_OK ? CALL_RESULT(&call, 1, attr) : entry->attr;
		attr.id = entry->id;
		directory_follow_change(directory, &call, is_covered(&call, directory), name,
					&attr);
		entry_follow_change(entry, &call, st == ST_OK ? &attr : NULL);
	} else {
		directory_follow_failure(directory, name, st);
	}
	if (st == ST_OK)
		view_show_found(directory, name, entry, &attr, sight);
	return session_leave(session, call_end(&call, st));
}

/* An open file outlives its name only if the server knows that it is open. */
static enum status run_taking_a_name(struct call *call, struct tenure *session)
{
	enum status st;

	session->names_going++;
	st = handles_tell_all(session);
	if (st == ST_OK)
		st = call_run(call, session);
	if (st == ST_SHARING_VIOLATION && lingering_close_all(session)) {
		exchange_rewind(&call->exchange, 0);
		st = call_run(call, session);
	}
	session->names_going--;
	return st;
}

enum status cache_remove(struct entry *directory, const char *name, tn_kind kind)
{
	struct tenure *session = directory->session;
	struct call call = { .subjects = { directory } };
	enum status st;

	session_lock(session);
	CALL_STEP(&call, TN_REMOVE, by_leaf(&directory->id, name), kind) = kind;
	st = run_taking_a_name(&call, session);
	if (st == ST_OK) {
		directory_follow_change(directory, &call, is_covered(&call, directory), name, NULL);
		follow_file(session, &call, &CALL_RESULT(&call, 0, attr));
	} else {
		directory_follow_failure(directory, name, st);
	}
	return session_leave(session, call_end(&call, st));
}

static enum status flush_named(struct entry *directory, const char *name)
{
	const struct tenure *session = directory->session;
	struct entry *entry = NULL;
	enum status st;
	tn_attr attr;

	if (list_empty(&session->holding) && list_empty(&session->failed))
		return ST_OK;
	st = look_up(directory, name, &entry, &attr);
	if (st == ST_OK)
		st = flush_for_new_name(entry);
	entry_put(entry);
	return st == ST_NOT_FOUND ? ST_OK : st;
}

struct renaming {
	struct call call;
	struct entry *from, *to;
	const char *old_name, *new_name;
};

/* The view moves its name with the time that it has left, so the new directory must answer for it.
 */
static void follow_rename(struct renaming *renaming)
{
	const struct call *call = &renaming->call;
	const tn_renamed *renamed = &CALL_RESULT(call, 0, renamed);
	struct entry *from = renaming->from, *to = renaming->to, *moved;
	bool to_is_covered = is_covered(call, to);
	/* Two names of one file both stay. */
	bool is_no_change =
		renamed->replaced && wire_id_equal(&renamed->replaced->id, &renamed->moved.id);

	directory_follow_change(from, call, is_covered(call, from) && !is_no_change,
				renaming->old_name, NULL);
	directory_follow_change(to, call, to_is_covered && entry_is_known(to), renaming->new_name,
				&renamed->moved);
	if (call->session->view && !view_show_name(to, names_find(to, renaming->new_name)))
		names_doubt(to, renaming->new_name, &renamed->moved);
	if (renamed->replaced && !is_no_change)
		follow_file(call->session, call, renamed->replaced);
	follow_file(call->session, call, &renamed->moved);
	moved = entry_get(call->session, &renamed->moved.id);
	if (moved)
		entry_place(moved, to, renaming->new_name);
	entry_put(moved);
}

enum status cache_rename(struct entry *from, const char *old_name, struct entry *to,
			 const char *new_name, bool replace)
{
	struct renaming renaming = { { .subjects = { from, to } }, from, to, old_name, new_name };
	struct tenure *session = from->session;
	enum status st;

	session_lock(session);
	st = flush_named(from, old_name);
	CALL_STEP(&renaming.call, TN_RENAME, by_leaf(&from->id, old_name), rename) =
		(tn_rename){ leaf_name(&to->id, new_name), replace };
	if (st == ST_OK)
		st = run_taking_a_name(&renaming.call, session);
	if (st == ST_OK)
		follow_rename(&renaming);
	else
		directory_follow_failure(st == ST_EXISTS ? to : from,
					 st == ST_EXISTS ? new_name : old_name, st);
	return session_leave(session, call_end(&renaming.call, st));
}
