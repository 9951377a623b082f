/* Changing the data of open files: in the cache where a grant allows, else on the server. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

enum {
	CALM_AFTER_REFUSAL_MS = 1000
};

static const tn_attr *attr_after(const struct call *call)
{
	if (!call_did(call, 0))
		return NULL;
	if (call->exchange.steps[0].args.op == TN_WRITE)
		return &CALL_RESULT(call, 0, written).attr;
	return call->exchange.steps[0].args.op == TN_COPY ? &CALL_RESULT(call, 0, copied).attr
							  : &CALL_RESULT(call, 0, attr);
}

/* Before a change goes to the server, with the turn. */
static enum status prepare(struct entry *entry, struct tenure_file *file)
{
	enum status st = entry_flush(entry, KEEP_HOLDING);

	if (st == ST_OK && file)
		st = handle_realise(file->handle);
	return st == ST_OK && file ? file_check(file) : st;
}

/* Kept writes that were sent again would undo it. */
static enum status prepare_unkept(struct entry *entry, struct tenure_file *file)
{
	enum status st = prepare(entry, file);

	return st == ST_OK && entry->unsynced ? commit_file(entry) : st;
}

static void keep_copy(struct entry *entry, const struct call *call)
{
	const struct exchange *exchange = &call->exchange;
	char *data =
		session_keeps_unsynced(entry->session) ? malloc(MAX(exchange->data_size, 1)) : NULL;

	if (data)
		memcpy(data, exchange->data, exchange->data_size);
	unsynced_keep(entry, call, data);
}

static enum status change_through(struct entry *entry, struct tenure_file *file, struct call *call,
				  struct range stale)
{
	enum status st;

	call->subjects[0] = entry;
	st = call_run(call, entry->session);
	if (file)
		handle_note_status(file->handle, st);
	if (call_did(call, 1))
		entry_note_synced(entry, call);
	else if (call_did(call, 0) && call->exchange.steps[0].args.op == TN_WRITE)
		keep_copy(entry, call);
	else if (call_did(call, 0))
		entry_note_unkept(entry);
	else if (st == ST_UNCERTAIN) /* kept writes may no longer be the latest */
		grant_claim(entry, 0);
	entry_follow_change(entry, call, attr_after(call));
	blocks_drop(entry, attr_after(call) ? stale : WHOLE_FILE);
	return st;
}

static enum status write_through(struct tenure_file *file, const void *data, size_t size,
				 uint64_t *offset, unsigned how)
{
	struct entry *entry = file->entry;
	struct call call = { .exchange = { .data = data, .data_size = size } };
	enum status st = prepare(entry, file);
	bool appends = how & IO_APPEND;

	if (st != ST_OK)
		return st;
	CALL_STEP(&call, TN_WRITE, by_handle(file->handle->id), write) = (tn_write){
		.offset = appends ? 0 : *offset, .length = (u_int)size, .append = appends
	};
	if (how & IO_COMMIT)
		exchange_add(&call.exchange, TN_FLUSH, by_handle(file->handle->id));
	st = change_through(entry, file, &call,
			    appends ? (struct range){ 0 }
				    : (struct range){ *offset, *offset + size });
	if (call_did(&call, 0)) {
		*offset = appends ? CALL_RESULT(&call, 0, written).offset : *offset;
		entry->session->counters[COUNT_BYTES_SENT] += size;
		volume_use(entry, size);
		volume_refresh(entry);
	}
	if (appends && call_did(&call, 0))
		blocks_drop(entry, (struct range){ *offset, UINT64_MAX });
	return call_end(&call, st);
}

static void regain_writing(struct tenure_file *file)
{
	struct entry *entry = file->entry;
	tn_attr attr;

	if (!entry_may(entry, TN_CACHE_WRITE) && (file->rights & TN_CACHE_WRITE) && !entry->held &&
	    entry_rights_to_ask(entry) && clock_ms() >= entry->write_calm_ms &&
	    handle_realise(file->handle) == ST_OK) {
		entry->write_calm_ms = clock_ms() + CALM_AFTER_REFUSAL_MS;
		grant_ask(entry, by_handle(file->handle->id),
			  (tn_acquire){ .rights = file->rights }, NULL);
	}
	if (entry_may(entry, TN_CACHE_WRITE) && !entry->has_attr)
		entry_stat(entry, &attr);
}

static bool may_hold(const struct tenure_file *file, size_t size)
{
	const struct entry *entry = file->entry;

	return entry_may(entry, TN_CACHE_WRITE) && !entry_is_answering(entry) && entry->has_attr &&
	       !file->lost_lock && !(entry->locks && session_is_recovering(entry->session)) &&
	       file->handle->state == HANDLE_OPEN && !(entry->held && entry->held->is_dropped) &&
	       !volume_is_nearly_full(entry, size);
}

/* The server leaves this session's own mandatory locks for it to enforce. */
static enum status check_own_locks(const struct tenure_file *file, size_t size, uint64_t offset,
				   unsigned how)
{
	struct entry *entry = file->entry;
	enum status st = ST_OK;
	tn_attr attr;

	if ((how & IO_APPEND) && entry_has_mandatory_locks(entry)) {
		st = entry_stat(entry, &attr);
		offset = st == ST_OK ? attr.size : 0;
	}
	return st == ST_OK ? locks_check_io(file, (struct range){ offset, offset + size }, true)
			   : st;
}

static enum status write_in_turn(struct tenure_file *file, const void *data, size_t size,
				 uint64_t *offset, unsigned how)
{
	struct entry *entry = file->entry;
	const struct settings *settings = &entry->session->settings;
	bool has_room = false;
	enum status st;

	if (!(how & (IO_UNCACHED | IO_COMMIT)) && settings->write_delay_ms > 0 &&
	    settings->cache_level != CACHE_OFF) {
		regain_writing(file);
		st = held_make_room(entry, &has_room);
	} else {
		st = commit_make_room(entry->session);
	}
	if (st == ST_OK)
		st = check_own_locks(file, size, *offset, how);
	if (st != ST_OK)
		return st;
	if (has_room && may_hold(file, size)) {
		*offset = how & IO_APPEND ? entry_size(entry) : *offset;
		how &= ~(unsigned)IO_APPEND;
		if (*offset <= INT64_MAX - size && held_add(file, *offset, data, size))
			return ST_OK;
	}
	return write_through(file, data, size, offset, how);
}

/* A change is where the program hears that an earlier one had to be rescued. */
static enum status may_change(struct tenure_file *file, unsigned how)
{
	enum status st;

	if (!(file->access & TN_ACCESS_WRITE))
		return ST_BAD_HANDLE;
	st = how & IO_UNATTENDED ? ST_OK : failure_for_file(file);
	return st == ST_OK ? file_check(file) : st;
}

enum status cache_write(struct tenure_file *file, const void *data, size_t size, uint64_t offset,
			unsigned how)
{
	struct entry *entry = file->entry;
	uint64_t landed = offset;
	enum status st;

	if (offset > INT64_MAX || size > INT64_MAX - offset)
		return ST_TOO_BIG;
	session_lock(entry->session);
	st = may_change(file, how);
	if (st == ST_OK && (how & IO_IN_VIEW))
		st = view_cover(file, (struct range){ offset, offset + size }, false);
	if (st == ST_OK)
		st = entry_take_turn(entry);
	if (st != ST_OK)
		return session_leave(entry->session, st);
	st = write_in_turn(file, data, size, &landed, how | file->how);
	entry_end_turn(entry);
	if (how & IO_PAST_VIEW)
		view_refresh(entry, (struct range){ landed, landed + size });
	else if ((how & IO_IN_VIEW) && landed != offset)
		view_doubt(entry);
	if (how & IO_IN_VIEW)
		view_follow_write(entry, (struct range){ offset, offset + size });
	memory_trim(entry->session);
	return session_leave(entry->session, st);
}

/* A file that has just been replaced is reached only through the lookup's pin. */
static tn_target pinned_target(const struct entry *entry)
{
	list_each(at, &entry->handles) {
		const struct handle *handle = container_of(at, struct handle, in_entry);

		if (handle->is_pin && handle->state == HANDLE_OPEN &&
		    (handle->access & TN_ACCESS_WRITE))
			return by_handle(handle->id);
	}
	return by_id(&entry->id);
}

enum status cache_change_space(struct entry *entry, struct tenure_file *file,
			       tn_change_space change, tn_attr *after)
{
	struct range stale = { change.extent.offset, change.extent.offset };
	struct call call = { 0 };
	enum status st;

	if (change.change == TN_RESIZE || change.change == TN_PUNCH)
		stale.end = change.change == TN_RESIZE ? UINT64_MAX
						       : stale.start + change.extent.length;
	session_lock(entry->session);
	st = file ? may_change(file, 0) : ST_OK;
	if (st == ST_OK && file && change.change == TN_PUNCH)
		st = locks_check_io(file, stale, true);
	if (st == ST_OK)
		st = entry_take_turn(entry);
	if (st != ST_OK)
		return session_leave(entry->session, st);
	st = (change.change == TN_PUNCH ? prepare_unkept : prepare)(entry, file);
	CALL_STEP(&call, TN_CHANGE_SPACE, file ? by_handle(file->handle->id) : pinned_target(entry),
		  change_space) = change;
	if (st == ST_OK)
		st = change_through(entry, file, &call,
				    stale.end < stale.start ? WHOLE_FILE : stale);
	if (st == ST_OK && change.change == TN_RESIZE)
		unsynced_cut(entry, change.extent.offset);
	if (st == ST_OK && change.change == TN_RESIZE && change.extent.offset == 0)
		entry_note_emptied(entry);
	if (st == ST_OK && after)
		*after = CALL_RESULT(&call, 0, attr);
	entry_end_turn(entry);
	entry_note_status(entry, st, TN_ACCESS_WRITE);
	return session_leave(entry->session, call_end(&call, st));
}

static struct range range_of(uint64_t offset, uint64_t length)
{
	return (struct range){ offset, offset + MIN(length, UINT64_MAX - offset) };
}

enum status cache_copy(struct tenure_file *from, tn_extent *source, struct tenure_file *to,
		       uint64_t offset)
{
	struct entry *entry = to->entry;
	struct call call = { 0 };
	enum status st;

	if (from->entry->session != entry->session)
		return ST_CROSS_DEVICE;
	session_lock(entry->session);
	st = may_change(to, 0);
	if (st == ST_OK)
		st = locks_check_io(from, range_of(source->offset, source->length), false);
	if (st == ST_OK)
		st = locks_check_io(to, range_of(offset, source->length), true);
	if (st == ST_OK)
		st = entry_take_turn(entry);
	if (st != ST_OK)
		return session_leave(entry->session, st);
	st = prepare(from->entry, from);
	if (st == ST_OK)
		st = failure_if_unheard(from->entry);
	if (st == ST_OK)
		st = prepare_unkept(entry, to);
	CALL_STEP(&call, TN_COPY, by_handle(to->handle->id), copy) =
		(tn_copy){ by_handle(from->handle->id), *source, offset };
	if (st == ST_OK)
		st = change_through(entry, to, &call, (struct range){ offset, UINT64_MAX });
	source->length = st == ST_OK ? CALL_RESULT(&call, 0, copied).length : 0;
	entry_end_turn(entry);
	return session_leave(entry->session, call_end(&call, st));
}
