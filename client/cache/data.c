/* Reading and changing open files: in the cache where the oplock allows, else on the server. */
#include <string.h>

#include "client/cache/internal.h"
#include "util/clock.h"

enum {
	MOST_DIRTY_RANGES = 4096
};

/* Every operation is between these two, and holds both locks but while it waits for the server. */
static enum status enter(struct tenure_file *file, unsigned access)
{
	pthread_mutex_lock(&file->entry->io);
	pthread_mutex_lock(&file->entry->session->lock);
	return access & ~file->access ? ST_BAD_HANDLE : ST_OK;
}

static int leave(struct tenure_file *file, enum status st)
{
	blocks_trim(file->entry->session);
	pthread_mutex_unlock(&file->entry->session->lock);
	pthread_mutex_unlock(&file->entry->io);
	return report(st, file->path);
}

/* A change is also where the program hears that an earlier one had to be rescued. */
static int leave_change(struct tenure_file *file, enum status st)
{
	int earlier = st == ST_OK ? failure_report(&file->entry->failure) : 0,
	    result = leave(file, st);

	return earlier ? earlier : result;
}

static enum status ask_server(struct entry *entry, struct exchange *exchange)
{
	enum status st;

	exchange->key = CACHE_KEY;
	pthread_mutex_unlock(&entry->session->lock);
	st = link_run(exchange, entry->session->link);
	pthread_mutex_lock(&entry->session->lock);
	return st;
}

static void wait_for_flush(struct entry *entry)
{
	while (entry->is_flushing)
		pthread_cond_wait(&entry->session->flush_ended, &entry->session->lock);
}

static enum status fetch_attr(struct tenure_file *file, tn_attr *attr)
{
	struct entry *entry = file->entry;
	struct exchange exchange = { 0 };
	enum status st = entry_flush(entry, KEEP_HOLDING);
	uint64_t epoch = entry->epoch;

	exchange_add(&exchange, TN_STAT, by_handle(file->handle));
	st = st == ST_OK ? ask_server(entry, &exchange) : st;
	if (st == ST_OK)
		*attr = RESULT(&exchange, 0, attr);
	if (st == ST_OK && entry->rights && epoch == entry->epoch) {
		entry->attr = *attr;
		entry->has_attr = true;
	}
	exchange_clear(&exchange);
	return st;
}

/* Whether the cache may be used with these rights, which needs the size too. */
static bool can_use_cache(struct tenure_file *file, unsigned rights)
{
	struct entry *entry = file->entry;
	tn_attr attr;

	if (!entry->has_attr && entry_may(entry, rights))
		fetch_attr(file, &attr);
	return entry->has_attr && entry_may(entry, rights);
}

static enum status read_through(struct tenure_file *file, char *data, size_t *size, uint64_t offset)
{
	struct exchange exchange = { 0 };
	enum status st = entry_flush(file->entry, KEEP_HOLDING);

	STEP(&exchange, TN_READ, by_handle(file->handle), read) =
		(tn_extent){ offset, MIN(*size, TN_MAX_DATA) };
	st = st == ST_OK ? ask_server(file->entry, &exchange) : st;
	*size = st == ST_OK ? exchange.reply_size : 0;
	if (*size > 0)
		memcpy(data, exchange.reply_data, *size);
	exchange_clear(&exchange);
	return st;
}

/* What comes is dropped if a break or a flush has crossed it, and the caller looks again. */
static enum status fetch_blocks(struct tenure_file *file, uint64_t offset, size_t size)
{
	struct entry *entry = file->entry;
	tn_extent missing = blocks_missing(entry, offset, size);
	struct exchange exchange = { 0 };
	uint64_t epoch = entry->epoch;
	enum status st;

	blocks_trim(entry->session);
	STEP(&exchange, TN_READ, by_handle(file->handle), read) = missing;
	st = ask_server(entry, &exchange);
	if (st == ST_OK && epoch == entry->epoch &&
	    !blocks_fill(entry, missing, exchange.reply_data, exchange.reply_size))
		st = ST_NO_MEMORY;
	exchange_clear(&exchange);
	return st;
}

/* Reads at least a byte, unless it is at the end or fails. */
static enum status read_some(struct tenure_file *file, char *data, size_t *size, uint64_t offset,
			     bool *missed)
{
	struct entry *entry = file->entry;
	enum status st = ST_OK;

	while (st == ST_OK && can_use_cache(file, TN_CACHE_READ)) {
		size_t wanted =
			offset < entry_size(entry) ? MIN(*size, entry_size(entry) - offset) : 0;
		size_t cached = blocks_cached(entry, offset, wanted);

		if (cached > 0 || wanted == 0) {
			blocks_read(entry, offset, data, cached);
			*size = cached;
			return ST_OK;
		}
		*missed = true;
		if (entry->is_flushing)
			wait_for_flush(entry);
		else
			st = fetch_blocks(file, offset, wanted);
	}
	*missed = true;
	return st == ST_OK ? read_through(file, data, size, offset) : st;
}

ssize_t tenure_read(struct tenure_file *file, void *data, size_t size, uint64_t offset)
{
	struct tenure *session = file->entry->session;
	enum status st = enter(file, TN_ACCESS_READ);
	bool missed = false;
	size_t done = 0;

	if (st == ST_OK && (offset > INT64_MAX || size > SSIZE_MAX))
		st = ST_INVALID;
	while (st == ST_OK && done < size) {
		size_t got = size - done, most = MIN(got, TN_MAX_DATA);

		st = read_some(file, (char *)data + done, &got, offset + done, &missed);
		done += got;
		if (got == 0 || (got < most && !file->entry->rights))
			break;
	}
	*(missed ? &session->misses : &session->hits) += 1;
	return st == ST_OK ? leave(file, st) + (ssize_t)done : leave(file, st);
}

static const tn_attr *attr_after(const struct exchange *exchange)
{
	if (exchange->steps[0].args.op == TN_WRITE)
		return &RESULT(exchange, 0, written).attr;
	return exchange->steps[0].args.op == TN_COPY ? &RESULT(exchange, 0, copied).attr
						     : &RESULT(exchange, 0, attr);
}

/* A change under the session's own key breaks nothing of its own, so the cache follows it here. */
static enum status change_through(struct entry *entry, struct exchange *exchange, uint64_t start,
				  uint64_t end)
{
	enum status st = entry_flush(entry, KEEP_HOLDING);
	uint64_t epoch = entry->epoch;

	if (st != ST_OK)
		return st;
	st = ask_server(entry, exchange);
	entry->changed_at = ++entry->session->clock;
	entry->has_attr = st == ST_OK && entry->rights && epoch == entry->epoch;
	if (entry->has_attr)
		entry->attr = *attr_after(exchange);
	else
		start = 0;
	blocks_drop(entry, start, entry->has_attr ? end : UINT64_MAX);
	return st;
}

static enum status write_through(struct tenure_file *file, const void *data, size_t size,
				 uint64_t offset, bool append)
{
	struct entry *entry = file->entry;
	struct exchange exchange = { .data = data, .data_size = size };
	enum status st;

	STEP(&exchange, TN_WRITE, by_handle(file->handle), write) =
		(tn_write){ .offset = offset, .length = (u_int)size, .append = append };
	st = change_through(entry, &exchange, offset, append ? offset : offset + size);
	if (st == ST_OK && append)
		blocks_drop(entry, RESULT(&exchange, 0, written).offset, UINT64_MAX);
	exchange_clear(&exchange);
	return st;
}

/* Held writes may fill half of the cache. A writer that finds it so sends them first. */
static enum status make_room_to_hold(struct entry *entry)
{
	struct tenure *session = entry->session;
	size_t most = session->settings.cache_size / 2;
	enum status st = ST_OK;

	if (session->dirty_memory >= most || entry->dirty.count >= MOST_DIRTY_RANGES)
		st = entry_flush(entry, KEEP_HOLDING);
	if (st == ST_OK && session->dirty_memory >= most)
		entries_flush_until(session, UINT64_MAX, KEEP_HOLDING);
	wait_for_flush(entry);
	return st;
}

static enum status write_some(struct tenure_file *file, const void *data, size_t size,
			      uint64_t offset, bool append)
{
	struct entry *entry = file->entry;
	struct tenure *session = entry->session;
	enum status st = make_room_to_hold(entry);

	if (st != ST_OK)
		return st;
	if (session->settings.write_delay_ms == 0 || !can_use_cache(file, TN_CACHE_WRITE) ||
	    !blocks_write(entry, append ? entry_size(entry) : offset, data, size))
		return write_through(file, data, size, offset, append);
	entry->modified = clock_wall();
	if (!list_linked(&entry->in_dirty)) {
		entry->dirty_since_ms = clock_ms();
		list_append(&session->dirty_entries, &entry->in_dirty);
	}
	blocks_trim(session);
	return ST_OK;
}

int tenure_write(struct tenure_file *file, const void *data, size_t size, uint64_t offset)
{
	enum status st = enter(file, TN_ACCESS_WRITE);

	if (st == ST_OK && (offset > INT64_MAX || size > INT64_MAX - offset))
		st = ST_TOO_BIG;
	for (size_t done = 0; st == ST_OK && done < size; done += TN_MAX_DATA)
		st = write_some(file, (const char *)data + done, MIN(size - done, TN_MAX_DATA),
				offset + done, false);
	return leave_change(file, st);
}

int tenure_append(struct tenure_file *file, const void *data, size_t size)
{
	enum status st = enter(file, TN_ACCESS_WRITE);

	if (st == ST_OK && size > 0)
		st = size > TN_MAX_DATA ? ST_INVALID : write_some(file, data, size, 0, true);
	return leave_change(file, st);
}

int tenure_flush(struct tenure_file *file)
{
	struct exchange exchange = { 0 };
	enum status st;

	enter(file, 0);
	st = entry_flush(file->entry, KEEP_HOLDING);
	exchange_add(&exchange, TN_FLUSH, by_handle(file->handle));
	if (st == ST_OK && !file->entry->failure.status)
		st = ask_server(file->entry, &exchange);
	exchange_clear(&exchange);
	return leave_change(file, st);
}

static int change_space(struct tenure_file *file, tn_space_change change, uint64_t offset,
			uint64_t length, uint64_t stale_until)
{
	struct exchange exchange = { 0 };
	enum status st = enter(file, TN_ACCESS_WRITE);

	STEP(&exchange, TN_CHANGE_SPACE, by_handle(file->handle), change_space) =
		(tn_change_space){ change, { offset, length } };
	if (st == ST_OK)
		st = change_through(file->entry, &exchange, offset, stale_until);
	exchange_clear(&exchange);
	return leave_change(file, st);
}

int tenure_truncate(struct tenure_file *file, uint64_t size)
{
	return change_space(file, TN_RESIZE, size, 0, UINT64_MAX);
}

int tenure_allocate(struct tenure_file *file, uint64_t offset, uint64_t length)
{
	return change_space(file, TN_ALLOCATE, offset, length, offset);
}

int tenure_punch(struct tenure_file *file, uint64_t offset, uint64_t length)
{
	return change_space(file, TN_PUNCH, offset, length, offset + length);
}

int64_t tenure_copy(struct tenure_file *from, uint64_t from_offset, struct tenure_file *to,
		    uint64_t to_offset, uint64_t length)
{
	enum status st = enter(to, TN_ACCESS_WRITE);
	uint64_t done = 0, copied = 1;
	int result;

	if (st == ST_OK && from->entry->session != to->entry->session)
		st = ST_CROSS_DEVICE;
	if (st == ST_OK)
		st = entry_flush(from->entry, KEEP_HOLDING);
	for (; st == ST_OK && copied > 0 && done < length; done += copied) {
		struct exchange exchange = { 0 };

		STEP(&exchange, TN_COPY, by_handle(to->handle), copy) =
			(tn_copy){ by_handle(from->handle),
				   { from_offset + done, length - done },
				   to_offset + done };
		st = change_through(to->entry, &exchange, to_offset + done, UINT64_MAX);
		copied = st == ST_OK ? RESULT(&exchange, 0, copied).length : 0;
		exchange_clear(&exchange);
	}
	result = leave_change(to, st);
	return result ? result : (int64_t)done;
}

int tenure_fstat(struct tenure_file *file, struct tenure_stat *attributes)
{
	struct entry *entry = file->entry;
	enum status st = enter(file, 0);
	tn_attr attr = entry->attr;

	if (!entry->has_attr || !entry_may(entry, TN_CACHE_READ)) {
		st = fetch_attr(file, &attr);
	} else if (entry->dirty.count) {
		attr.size = entry_size(entry);
		attr.modified = time_to_wire(entry->modified);
		attr.file_version = 0;
	}
	if (st == ST_OK)
		stat_from_wire(&attr, attributes);
	return leave(file, st);
}
