/* Attributes, link texts and extended attributes. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/text.h"

enum {
	MOST_TRIES = 4,
	PINNING_MS = 1000
};

enum status entry_take_turn(struct entry *entry)
{
	enum status st = ST_OK;

	while (st == ST_OK && entry->is_changing)
		st = session_await(entry->session);
	entry->is_changing |= st == ST_OK;
	return st;
}

void entry_end_turn(struct entry *entry)
{
	entry->is_changing = false;
	session_announce(entry->session);
}

void entry_note_status(struct entry *entry, enum status st, unsigned access)
{
	if (st != ST_STALE || !entry->parent || !entry->session->view)
		return;
	if (!S_ISDIR(entry->attr.mode)) {
		entry->parent->pins_until_ms = clock_ms() + PINNING_MS;
		entry->parent->pin_access = access;
	}
	if (names_find(entry->parent, entry->leaf) &&
	    wire_id_equal(&names_find(entry->parent, entry->leaf)->id, &entry->id))
		names_forget(entry->parent, entry->leaf);
}

/* It asks again if the reply may lack a write, or the handle that it went by has been closed. */
enum status entry_stat(struct entry *entry, tn_attr *attr)
{
	enum status st = ST_OK;

	for (int tries = 0; tries < MOST_TRIES && !entry_has_true_attr(entry); tries++) {
		uint64_t changed_at;

		st = entry_flush(entry, KEEP_HOLDING);
		changed_at = entry->changed_at;
		if (st == ST_OK)
			st = grant_ask(entry, entry_target(entry),
				       (tn_acquire){ .rights = entry_rights_to_ask(entry) }, attr);
		if (st == ST_OK ? changed_at == entry->changed_at && !entry->held
				: st != ST_BAD_HANDLE)
			break;
	}
	if (!entry_has_true_attr(entry))
		return st;
	*attr = entry_attr(entry);
	return ST_OK;
}

/* The server keeps only files that are open there, which directories and links never are. */
static bool outlives_its_name(const struct entry *entry)
{
	return S_ISLNK(entry->attr.mode) ||
	       (entry->is_removed && entry->attr.mode && !S_ISREG(entry->attr.mode));
}

enum status cache_stat(struct entry *entry, struct sight *sight)
{
	struct tenure *session = entry->session;
	enum status st;
	tn_attr attr;

	session_lock(session);
	session->counters[entry_has_true_attr(entry) ? COUNT_HITS : COUNT_MISSES]++;
	unbacked_clear_view(entry);
	st = entry_stat(entry, &attr);
	if (st == ST_OK)
		view_show(entry, &attr, sight);
	entry_note_status(entry, st, TN_ACCESS_READ);
	if (st == ST_STALE && outlives_its_name(entry)) {
		*sight = (struct sight){ .entry = entry, .attr = entry->attr };
		sight->attr.links = !entry->is_removed;
		st = ST_OK;
	}
	return session_leave(session, st);
}

/* Another thread may close the handle that it takes. */
enum status entry_run(struct entry *entry, struct call *call)
{
	enum status st = ST_BAD_HANDLE;

	call->subjects[0] = entry;
	for (int tries = 0; tries < MOST_TRIES && st == ST_BAD_HANDLE && !call_did(call, 0);
	     tries++) {
		exchange_rewind(&call->exchange, 0);
		for (unsigned i = 0; i < call->exchange.step_count; i++)
			call->exchange.steps[i].target =
				tries ? by_id(&entry->id) : entry_target(entry);
		st = call_run(call, entry->session);
	}
	entry_note_status(entry, st, TN_ACCESS_READ);
	return st;
}

/* Held writes go first, or they would undo a time that is set. The last step gives attributes. */
static enum status change(struct entry *entry, struct call *call)
{
	unsigned last = call->exchange.step_count - 1;
	enum status st = entry_take_turn(entry);

	if (st != ST_OK)
		return st;
	st = entry_flush(entry, KEEP_HOLDING);
	if (st == ST_OK) {
		st = entry_run(entry, call);
		entry_follow_change(entry, call,
				    st == ST_OK ? &CALL_RESULT(call, last, attr) : NULL);
	}
	entry_end_turn(entry);
	return st;
}

enum status cache_set_attr(struct entry *entry, const tn_set_attr *wanted, struct sight *sight)
{
	struct tenure *session = entry->session;
	bool bars_reading = (wanted->flags & TN_SET_MODE) && (wanted->mode & 0444) != 0444;
	struct call call = { 0 };
	enum status st = ST_OK;

	session_lock(session);
	if (bars_reading) {
		session->names_going++;
		st = handles_tell_all(session);
	}
	CALL_STEP(&call, TN_SET_ATTR, NO_TARGET, set_attr) = *wanted;
	if (st == ST_OK)
		st = change(entry, &call);
	if (wanted->flags & TN_SET_MODE)
		entry->may_not_open = true;
	session->names_going -= bars_reading;
	if (st == ST_OK && (wanted->flags & TN_SET_MODE) && (wanted->mode & 0500) != 0500)
		names_drop(entry);
	view_withdraw(entry);
	if (st == ST_OK)
		view_show(entry, &CALL_RESULT(&call, 0, attr), sight);
	return session_leave(session, call_end(&call, st));
}

/* A link's text never changes: another text is another file. */
enum status entry_read_link(struct entry *entry)
{
	struct call call = { 0 };
	enum status st;

	if (entry->link_text)
		return ST_OK;
	exchange_add(&call.exchange, TN_READLINK, NO_TARGET);
	st = entry_run(entry, &call);
	if (st != ST_OK || entry->link_text)
		return call_end(&call, st);
	entry->link_text = strdup(CALL_RESULT(&call, 0, link_text));
	if (entry->link_text)
		entry->session->name_memory += strlen(entry->link_text) + 1;
	return call_end(&call, entry->link_text ? ST_OK : ST_NO_MEMORY);
}

enum status cache_read_link(struct entry *entry, char *text, size_t size)
{
	enum status st;

	session_lock(entry->session);
	st = entry_read_link(entry);
	if (st == ST_OK && (size == 0 || !text_copy(text, size, entry->link_text)))
		st = ST_RANGE;
	return session_leave(entry->session, st);
}

enum status cache_get_xattr(struct entry *entry, const char *name, void *value, size_t *size)
{
	struct call call = { 0 };
	size_t room = *size;
	enum status st;

	session_lock(entry->session);
	CALL_STEP(&call, name ? TN_GET_XATTR : TN_LIST_XATTRS, NO_TARGET, xattr) =
		(tn_xattr){ (char *)(name ? name : ""), TN_MAX_XATTR, TN_XATTR_ANY };
	st = session_leave(entry->session, entry_run(entry, &call));
	*size = st == ST_OK ? call.exchange.reply_size : 0;
	if (room > 0 && *size > room)
		st = ST_RANGE;
	else if (room > 0 && *size > 0)
		memcpy(value, call.exchange.reply_data, *size);
	return call_end(&call, st);
}

static enum status change_xattr(struct entry *entry, tn_op op, tn_xattr xattr, const void *value)
{
	struct call call = { .exchange = { .data = value, .data_size = xattr.length } };

	CALL_STEP(&call, op, NO_TARGET, xattr) = xattr;
	exchange_add(&call.exchange, TN_STAT, NO_TARGET);
	session_lock(entry->session);
	return session_leave(entry->session, call_end(&call, change(entry, &call)));
}

enum status cache_set_xattr(struct entry *entry, const char *name, const void *value, size_t size,
			    tn_xattr_disposition disposition)
{
	if (size > TN_MAX_XATTR)
		return ST_RANGE;
	return change_xattr(entry, TN_SET_XATTR,
			    (tn_xattr){ (char *)name, (u_int)size, disposition }, value);
}

enum status cache_remove_xattr(struct entry *entry, const char *name)
{
	return change_xattr(entry, TN_REMOVE_XATTR, (tn_xattr){ (char *)name, 0, TN_XATTR_ANY },
			    NULL);
}

enum status cache_space(struct entry *entry, tn_space *space)
{
	struct call call = { 0 };
	enum status st;

	exchange_add(&call.exchange, TN_SPACE, NO_TARGET);
	session_lock(entry->session);
	st = entry_run(entry, &call);
	volume_adopt(entry, &call);
	if (st == ST_OK)
		*space = CALL_RESULT(&call, 0, space);
	return session_leave(entry->session, call_end(&call, st));
}
