/* Filling blocks in the background, and reading ahead. */
#include <stdlib.h>

#include "client/cache/internal.h"

#define FIRST_WINDOW (128 * KIB)
#define MOST_FETCHING (16 * MIB)

struct fetch {
	struct call call;
	struct task task;
	struct list link;
	struct entry *entry;
	struct handle *handle;
	tn_extent extent;
};

static void fetch_end(struct fetch *fetch)
{
	struct tenure *session = fetch->entry->session;

	list_remove(&fetch->link);
	memory_trim(session);
	session_announce(session);
	handle_let_go(fetch->handle);
	exchange_clear(&fetch->call.exchange);
	free(fetch);
}

/* What has crossed a break or a change is dropped, and whoever waits for it looks again. */
static void take_data(struct call *call)
{
	struct fetch *fetch = container_of(call, struct fetch, call);
	const struct exchange *exchange = &call->exchange;

	call->session->bytes_fetching -= fetch->extent.length;
	if (exchange->status == ST_OK) {
		call->session->counters[COUNT_BYTES_FETCHED] += exchange->reply_size;
		if (call_is_current(call, fetch->entry))
			blocks_fill(fetch->entry, fetch->extent, exchange->reply_data,
				    exchange->reply_size, disk_shelf_for(fetch->entry));
	}
	fetch_end(fetch);
}

static void ask_server(struct fetch *fetch)
{
	struct entry *entry = fetch->entry;
	const struct handle *handle = fetch->handle;

	if (handle->state == HANDLE_VIRTUAL && entry->attr.size > TN_MAX_DATA)
		handles_tell(entry);
	CALL_STEP(&fetch->call, TN_READ,
		  handle->state == HANDLE_OPEN ? by_handle(handle->id) : by_id(&entry->id), read) =
		fetch->extent;
	fetch->call.subjects[0] = entry;
	fetch->call.take = take_data;
	entry->session->bytes_fetching += fetch->extent.length;
	call_start(&fetch->call, entry->session);
}

static void try_disk(struct task *task)
{
	struct fetch *fetch = container_of(task, struct fetch, task);
	struct tenure *session = fetch->entry->session;
	tn_extent rest = fetch->extent;

	session_lock(session);
	disk_load(fetch->entry, &rest);
	session->bytes_fetching -= fetch->extent.length;
	fetch->extent = rest;
	if (rest.length > 0)
		ask_server(fetch);
	else
		fetch_end(fetch);
	job_end(session);
}

static bool fetch_start(struct tenure_file *file, tn_extent extent)
{
	struct entry *entry = file->entry;
	struct fetch *fetch = calloc(1, sizeof(*fetch));

	if (!fetch)
		return false;
	fetch->entry = entry;
	fetch->handle = file->handle;
	fetch->handle->users++;
	fetch->extent = extent;
	fetch->call.began = ++entry->session->clock;
	list_append(&entry->fetches, &fetch->link);
	if (disk_may_have(entry)) {
		fetch->task.run = try_disk;
		entry->session->bytes_fetching += extent.length;
		job_submit(entry->session, CREW_AHEAD, &fetch->task);
	} else {
		ask_server(fetch);
	}
	return true;
}

bool fetch_is_coming(const struct entry *entry, uint64_t offset)
{
	list_each(at, &entry->fetches) {
		const struct fetch *fetch = container_of(at, struct fetch, link);

		if (offset >= fetch->extent.offset &&
		    offset - fetch->extent.offset < fetch->extent.length &&
		    call_is_current(&fetch->call, entry))
			return true;
	}
	return false;
}

static bool is_missing(const struct entry *entry, uint64_t offset)
{
	const struct block *block = block_find(entry, offset);

	return !(block && block->is_filled) && !fetch_is_coming(entry, offset);
}

static bool has_room_to_guess(const struct tenure *session)
{
	return session->bytes_fetching < MIN(MOST_FETCHING, session->budget / 4) &&
	       session->shelf_memory[SHELF_BOUND_FOR_DISK] < session->budget / 4;
}

static size_t largest_fetch(const struct tenure *session)
{
	return MAX(MIN(session->budget / 8 / BLOCK_SIZE * BLOCK_SIZE, TN_MAX_DATA / 2), BLOCK_SIZE);
}

uint64_t fetch_range(struct tenure_file *file, struct range range, bool is_needed)
{
	struct entry *entry = file->entry;
	uint64_t at = range.start - range.start % BLOCK_SIZE,
		 end = MIN(range.end, entry_size(entry));
	size_t largest = largest_fetch(entry->session);

	while (at < end) {
		tn_extent extent = { at, 0 };

		while (at + extent.length < end && extent.length < largest &&
		       is_missing(entry, at + extent.length))
			extent.length += BLOCK_SIZE;
		if (extent.length > 0 && !((is_needed || has_room_to_guess(entry->session)) &&
					   fetch_start(file, extent)))
			break;
		is_needed = is_needed && extent.length == 0;
		at += MAX(extent.length, BLOCK_SIZE);
	}
	return at;
}

/* The kernel's own read-ahead comes in several requests at once, which may arrive in any order. */
static bool follows_on(const struct tenure_file *file, struct range read)
{
	uint64_t slack = read.end - read.start >= BLOCK_SIZE ? 4 * (read.end - read.start) : 0;

	return read.start + slack >= file->next_offset && read.start <= file->next_offset + slack;
}

void read_ahead(struct tenure_file *file, struct range read)
{
	const struct tenure *session = file->entry->session;
	uint64_t most = MIN(session->settings.read_ahead, session->budget / 4), step;

	if (follows_on(file, read)) {
		file->misses = 0;
		file->window = MIN(MAX(2 * file->window, FIRST_WINDOW), most);
		file->next_offset = MAX(file->next_offset, read.end);
	} else {
		if (++file->misses >= session->settings.read_ahead_misses)
			file->window = 0;
		file->next_offset = file->ahead_end = read.end;
	}
	file->ahead_end = MAX(file->ahead_end, file->next_offset);
	step = MIN(file->window / 2, largest_fetch(session));
	if (file->window > 0 && file->ahead_end + step <= file->next_offset + file->window)
		file->ahead_end = fetch_range(
			file, (struct range){ file->ahead_end, file->next_offset + file->window },
			false);
}
