/* Reading open files: from the cache where a grant allows, else from the server. */
#include <string.h>

#include "client/cache/internal.h"

enum {
	MOST_FETCHES = 3 /* for one block; then it is read past the cache, which gives any error */
};

static bool may_use_cache(const struct entry *entry, unsigned how)
{
	return !(how & IO_UNCACHED) && entry->session->settings.cache_level != CACHE_OFF &&
	       entry_has_true_attr(entry) && !entry_is_locked_against_caching(entry);
}

static enum status read_through(struct tenure_file *file, char *data, size_t *size, uint64_t offset)
{
	struct entry *entry = file->entry;
	struct call call = { .subjects = { entry } };
	enum status st = entry_flush(entry, KEEP_HOLDING);

	if (st == ST_OK)
		st = handle_realise(file->handle);
	CALL_STEP(&call, TN_READ, by_handle(file->handle->id), read) = (tn_extent){ offset, *size };
	if (st == ST_OK)
		st = call_run(&call, entry->session);
	handle_note_status(file->handle, st);
	*size = st == ST_OK ? call.exchange.reply_size : 0;
	entry->session->counters[COUNT_BYTES_FETCHED] += *size;
	if (*size > 0)
		memcpy(data, call.exchange.reply_data, *size);
	return call_end(&call, st);
}

struct reading {
	struct tenure_file *file;
	struct range whole;
	unsigned how;
	bool has_missed, has_looked_ahead, is_at_end;
};

static void look_ahead(struct reading *reading)
{
	if (!reading->has_looked_ahead)
		read_ahead(reading->file, reading->whole);
	reading->has_looked_ahead = true;
}

static enum status read_some(struct reading *reading, char *data, size_t *size, uint64_t offset)
{
	struct entry *entry = reading->file->entry;
	size_t asked = MIN(*size, TN_MAX_DATA);
	enum status st = ST_OK;

	for (int fetches = 0; may_use_cache(entry, reading->how); fetches++) {
		size_t wanted =
			offset < entry_size(entry) ? MIN(asked, entry_size(entry) - offset) : 0;

		*size = blocks_cached(entry, offset, wanted);
		if (*size > 0 || wanted == 0) {
			blocks_read(entry, offset, data, *size);
			blocks_spend(entry, (struct range){ offset, offset + *size });
			reading->is_at_end = wanted == 0;
			look_ahead(reading);
			return ST_OK;
		}
		if (fetches == MOST_FETCHES)
			break;
		reading->has_missed = true;
		fetch_range(reading->file, (struct range){ offset, offset + wanted }, true);
		look_ahead(reading);
		while (st == ST_OK && fetch_is_coming(entry, offset))
			st = session_await(entry->session);
		if (st != ST_OK) {
			*size = 0;
			return st;
		}
	}
	reading->has_missed = true;
	*size = asked;
	st = read_through(reading->file, data, size, offset);
	reading->is_at_end = *size < asked;
	return st;
}

/* A grant that was broken is asked for again, once the file has been left in peace. */
static void regain_cache(struct tenure_file *file)
{
	struct entry *entry = file->entry;
	tn_attr attr;

	if (!entry_has_true_attr(entry) &&
	    (entry_is_true(entry) || (file->rights && entry_rights_to_ask(entry))) &&
	    handle_realise(file->handle) == ST_OK)
		entry_stat(entry, &attr);
}

enum status cache_read(struct tenure_file *file, void *data, size_t *size, uint64_t offset,
		       unsigned how)
{
	struct reading reading = { .file = file,
				   .whole = { offset, offset + *size },
				   .how = how | file->how };
	struct tenure *session = file->entry->session;
	size_t done = 0;
	enum status st;

	if (offset > INT64_MAX || *size > SSIZE_MAX)
		return ST_INVALID;
	session_lock(session);
	st = file_check(file);
	if (st == ST_OK && file->handle->state != HANDLE_VIRTUAL &&
	    file->handle->state != HANDLE_TELLING)
		st = handle_realise(file->handle); /* with neither that nor H, R covers no data */
	if (st == ST_OK)
		st = locks_check_io(file, reading.whole, false);
	if (st == ST_OK && (how & IO_IN_VIEW))
		st = view_cover(file, reading.whole, true);
	if (st == ST_OK && !(reading.how & IO_UNCACHED))
		regain_cache(file);
	while (st == ST_OK && done < *size && !reading.is_at_end) {
		size_t got = *size - done;

		st = read_some(&reading, (char *)data + done, &got, offset + done);
		done += got;
	}
	if (st == ST_OK && file->lost_lock)
		st = ST_LOCK_LOST;
	*size = done;
	session->counters[reading.has_missed ? COUNT_MISSES : COUNT_HITS]++;
	memory_trim(session);
	return session_leave(session, st);
}

static enum status find_hole(const struct call *call, uint64_t *offset, bool *goes_on)
{
	const tn_result *result = &call->exchange.reply.results.results_val[0];
	u_int count = result->tn_result_u.extents.extents_len, i = 0;
	const tn_extent *extents = result->tn_result_u.extents.extents_val;
	uint64_t from = *offset;

	for (; i < count && extents[i].offset <= *offset; i++)
		*offset = MAX(*offset, extents[i].offset + extents[i].length);
	*goes_on = i == TN_MAX_EXTENTS && *offset > from;
	*offset = MIN(*offset, CALL_RESULT(call, 1, attr).size);
	return ST_OK;
}

static enum status find_data(const struct call *call, uint64_t *offset)
{
	if (CALL_RESULT(call, 0, extents).extents_len == 0)
		return ST_NOT_FOUND;
	*offset = MAX(*offset, CALL_RESULT(call, 0, extents).extents_val[0].offset);
	return ST_OK;
}

/* grep and cp ask of every file. A hole that reserved blocks hide may lawfully pass for data. */
static bool is_known_to_be_dense(const struct entry *entry)
{
	return entry_has_true_attr(entry) && !entry->held &&
	       entry->attr.allocated >= entry->attr.size;
}

static enum status seek_in_dense(const struct entry *entry, uint64_t *offset, bool to_hole)
{
	if (*offset >= entry->attr.size)
		return ST_NOT_FOUND;
	*offset = to_hole ? entry->attr.size : *offset;
	return ST_OK;
}

enum status cache_seek(struct tenure_file *file, uint64_t *offset, bool to_hole)
{
	struct tenure *session = file->entry->session;
	bool goes_on = true, is_first = true;
	enum status st;

	session_lock(session);
	if (is_known_to_be_dense(file->entry))
		return session_leave(session, seek_in_dense(file->entry, offset, to_hole));
	for (st = entry_flush(file->entry, KEEP_HOLDING); st == ST_OK && goes_on;
	     is_first = false) {
		struct call call = { 0 };

		st = handle_realise(file->handle);
		CALL_STEP(&call, TN_EXTENTS, by_handle(file->handle->id), extents_from) = *offset;
		exchange_add(&call.exchange, TN_STAT, by_handle(file->handle->id));
		if (st == ST_OK)
			st = call_run(&call, session);
		goes_on = false;
		if (st == ST_OK && is_first && *offset >= CALL_RESULT(&call, 1, attr).size)
			st = ST_NOT_FOUND;
		if (st == ST_OK)
			st = to_hole ? find_hole(&call, offset, &goes_on)
				     : find_data(&call, offset);
		exchange_clear(&call.exchange);
	}
	return session_leave(session, st);
}
