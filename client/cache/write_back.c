/*
 * Sending held writes, while programs go on writing. They are never dropped, and never written
 * over newer data.
 */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

#define LARGEST_BATCH (256 * KIB)

enum {
	BATCHES_IN_FLIGHT = 8,
	RETRY_MS = 1000
};

struct flush {
	struct entry *entry;
	struct ranges ranges; /* that were held when it began */
	uint64_t began, handle, sequence;
	tn_attr attr; /* the newest that the server has told of */
	bool has_attr;
	struct timespec modified;

	size_t next_range;
	uint64_t next_offset;
	bool has_begun;
};

static bool start_over(struct flush *flush)
{
	const struct ranges *held = &flush->entry->held->ranges;

	flush->next_range = flush->next_offset = 0;
	flush->has_begun = false;
	ranges_clear(&flush->ranges);
	for (size_t i = 0; i < held->count; i++)
		if (!ranges_add(&flush->ranges, held->at[i].start, held->at[i].end))
			return false;
	return true;
}

/* Writes that changed no byte still move the time, so there is always one batch. */
static bool has_more(const struct flush *flush)
{
	return !flush->entry->held->is_dropped &&
	       (!flush->has_begun || flush->next_range < flush->ranges.count);
}

static void add_write(struct flush *flush, struct call *call, uint64_t offset, size_t size)
{
	flush->modified = flush->entry->held->modified;
	CALL_STEP(call, TN_WRITE, by_handle(flush->handle), write) = (tn_write){
		.offset = offset,
		.length = (u_int)size,
		.write_back_sequence = flush->sequence,
		.sets_time = true,
		.modified = time_to_wire(flush->modified),
	};
	call->exchange.data_size += size;
}

/* At once, since a recovery that began before the flusher's turn would miss them. */
static void keep_written(struct call *call)
{
	if (!call_did(call, 0))
		return;
	unsynced_keep(call->subjects[0], call, (char *)call->exchange.data);
	call->exchange.data = NULL;
}

/* Makes the next ranges the call's steps. Its data needs free(). */
static bool take_batch(struct flush *flush, struct call *call, unsigned most_steps)
{
	size_t room = MIN(flush->ranges.bytes, LARGEST_BATCH);
	char *data = malloc(MAX(room, 1));

	*call = (struct call){ .exchange.data = data,
			       .subjects = { flush->entry },
			       .take = keep_written };
	if (!data)
		return false;
	flush->has_begun = true;
	if (flush->ranges.count == 0)
		add_write(flush, call, 0, 0);
	while (flush->next_range < flush->ranges.count && call->exchange.step_count < most_steps &&
	       call->exchange.data_size < room) {
		const struct range *range = &flush->ranges.at[flush->next_range];
		uint64_t offset = MAX(range->start, flush->next_offset);
		size_t size = MIN(range->end - offset, room - call->exchange.data_size);

		blocks_read(flush->entry, offset, data + call->exchange.data_size, size);
		add_write(flush, call, offset, size);
		flush->next_offset = offset + size;
		flush->next_range += flush->next_offset == range->end;
	}
	return true;
}

/* The server runs batches side by side, so their order is that of the change times. */
static void note_attr(struct flush *flush, const tn_attr *attr)
{
	if (!flush->has_attr ||
	    (!timespec_before(time_from_wire(attr->changed), time_from_wire(flush->attr.changed)) &&
	     attr->size >= flush->attr.size)) {
		flush->attr = *attr;
	} else if (attr->size > flush->attr.size) {
		flush->attr.size = attr->size;
		flush->attr.file_version = 0;
	}
	flush->has_attr = true;
}

static enum status end_batch(struct flush *flush, struct call *call)
{
	const struct exchange *exchange = &call->exchange;
	enum status st = exchange->status;
	uint64_t sent = 0;

	for (unsigned step = 0; call_did(call, step); step++) {
		note_attr(flush, &CALL_RESULT(call, step, written).attr);
		sent += exchange->steps[step].args.tn_args_u.write.length;
	}
	flush->entry->session->counters[COUNT_BYTES_SENT] += sent;
	volume_use(flush->entry, sent);
	free((void *)exchange->data);
	return call_end(call, st);
}

static enum status write_under_grant(struct flush *flush)
{
	struct tenure *session = flush->entry->session;
	struct call window[BATCHES_IN_FLIGHT];
	size_t sent = 0, answered = 0;
	enum status first_failure = ST_OK, st;

	while (answered < sent || (first_failure == ST_OK && has_more(flush))) {
		struct call *next = &window[sent % BATCHES_IN_FLIGHT],
			    *oldest = &window[answered % BATCHES_IN_FLIGHT];

		if (first_failure != ST_OK || !has_more(flush) ||
		    sent - answered == BATCHES_IN_FLIGHT) {
			call_wait(oldest);
			st = end_batch(flush, oldest);
			first_failure = first_failure == ST_OK ? st : first_failure;
			answered++;
		} else if (take_batch(flush, next, EXCHANGE_STEPS)) {
			call_start(next, session);
			sent++;
		} else {
			first_failure = ST_NO_MEMORY;
		}
	}
	return first_failure;
}

/* Without the grant, each write goes only onto the version that the one before it left. */
static enum status write_if_unchanged(struct flush *flush)
{
	struct tenure *session = flush->entry->session;
	enum status st = start_over(flush) ? ST_OK : ST_NO_MEMORY;

	flush->sequence = 0;
	while (st == ST_OK && has_more(flush)) {
		bool by_its_handle = flush->handle != 0;
		struct call call;

		if (!flush->attr.file_version || flush->entry->held->lost_its_lock)
			return ST_CHANGED;
		if (!take_batch(flush, &call, 1))
			return ST_NO_MEMORY;
		if (!by_its_handle)
			call.exchange.steps[0].target = by_id(&flush->entry->id);
		call.exchange.steps[0].args.tn_args_u.write.if_version = flush->attr.file_version;
		flush->has_attr = false;
		call_run(&call, session);
		st = end_batch(flush, &call);
		if (st == ST_BAD_HANDLE && by_its_handle) {
			flush->handle = 0;
			st = start_over(flush) ? ST_OK : ST_NO_MEMORY;
		}
	}
	return st;
}

static void note_failure(struct entry *entry, const struct problem *what)
{
	struct tenure *session = entry->session;

	session->counters[COUNT_FAILED_WRITES] += entry->held->failure == ST_OK;
	failure_publish(session, what);
}

static void forget_fresh(struct held *held)
{
	ranges_clear(&held->fresh);
	held->has_fresh = false;
}

static void keep_holding(struct entry *entry, enum status st)
{
	struct held *held = entry->held;
	struct problem what;
	char path[PATH_MAX];

	entry_path(entry, path);
	problem_format(&what, "%s: %s; the writes are still held", path, status_text(st));
	if (held->failure == ST_OK)
		note_failure(entry, &what);
	forget_fresh(held);
	held->failure = st;
	held->due_ms = clock_ms() + MAX(entry->session->settings.write_delay_ms, RETRY_MS);
}

/* The rescue reads the blocks without the lock, so all of them are taken off the shelves. */
static void rescue(struct entry *entry, enum status st, bool may_be_conflict)
{
	struct tenure *session = entry->session;
	struct problem outcome;
	char path[PATH_MAX];

	list_each(at, &entry->blocks)
		block_shelve(container_of(at, struct block, in_entry), SHELF_NONE);
	entry_path(entry, path);
	session_unlock(session);
	if (may_be_conflict && rescue_on_server(entry, path, &outcome))
		st = ST_CONFLICT;
	else
		rescue_locally(entry, path, st, &outcome);
	session_lock(session);
	session->counters[COUNT_CONFLICTS] += st == ST_CONFLICT;
	session->has_unwritten |= st != ST_CONFLICT;
	note_failure(entry, &outcome);
	failure_note(entry, st, outcome.text);
}

/* From here on no write is added, so the flush answers for all that is held. */
static void give_up_grant(struct entry *entry)
{
	grant_lose(entry);
	forget_fresh(entry->held);
}

static void take_attr(const struct flush *flush, bool is_whole)
{
	struct entry *entry = flush->entry;
	tn_attr attr = flush->attr;

	if (entry->changed_at > flush->began) {
		attr.links = entry->attr.links;
		attr.file_version = 0;
	}
	if (is_whole)
		attr.changed = time_to_wire(flush->modified);
	entry->attr = attr;
	entry->changed_at = ++entry->session->clock;
}

static enum status send_once(struct flush *flush, bool *lost_grant)
{
	enum status st = flush->handle ? ST_NO_MEMORY : ST_BAD_HANDLE;

	if (!*lost_grant && flush->handle && start_over(flush))
		st = write_under_grant(flush);
	if (!*lost_grant && st != ST_REVOKED && st != ST_BAD_HANDLE)
		return st;
	*lost_grant = true;
	give_up_grant(flush->entry);
	return write_if_unchanged(flush);
}

/* A recovery leaves to the flush what the server has lost of its earlier batches. */
static enum status send_or_rescue(struct flush *flush, enum if_it_fails if_it_fails)
{
	struct entry *entry = flush->entry;
	bool lost_grant = false;
	enum status st;
	uint64_t era;

	do {
		era = entry->session->data_era;
		st = send_once(flush, &lost_grant);
	} while (st == ST_OK && era != entry->session->data_era);
	take_attr(flush, st == ST_OK);
	if (st == ST_OK || entry->held->is_dropped)
		return ST_OK;
	if (status_is_unanswered(st) && !entry->session->is_over) { /* a job goes on waiting */
		forget_fresh(entry->held);
		return st;
	}
	if (if_it_fails == KEEP_HOLDING && entry_may(entry, TN_CACHE_WRITE) &&
	    !entry_is_answering(entry) && st != ST_PROTOCOL) {
		keep_holding(entry, st);
		return st;
	}
	give_up_grant(entry);
	if (entry->held->ranges.count > 0)
		rescue(entry, st, lost_grant && !entry->session->is_over);
	entry->attr.file_version = 0;
	return ST_OK;
}

static enum status flush_now(struct entry *entry, enum if_it_fails if_it_fails)
{
	struct tenure *session = entry->session;
	const struct handle *handle = handle_for_writing(entry);
	struct flush flush = { .entry = entry_use(entry),
			       .began = ++session->clock,
			       .handle = handle ? handle->id : 0,
			       .sequence = entry->write_sequence,
			       .attr = entry->attr };
	enum status st;

	entry->held->is_flushing = true;
	st = send_or_rescue(&flush, if_it_fails);
	ranges_clear(&flush.ranges);
	entry->held->is_flushing = false;
	if (entry->held->is_dropped)
		held_drop(entry);
	else if (st == ST_OK)
		held_shrink(entry);
	if (!entry->held && !entry_is_true(entry) && !entry->attr.file_version)
		blocks_invalidate(entry);
	if (flush.has_attr && entry->open_files)
		volume_refresh(entry);
	handles_close_after_flush(entry);
	answer_advance(entry);
	if (held_is_pressing(entry) || (entry->held && status_is_unanswered(st)))
		entry_flush_soon(entry);
	memory_trim(session);
	session_announce(session);
	entry_put(entry);
	return st;
}

enum status entry_flush(struct entry *entry, enum if_it_fails if_it_fails)
{
	enum status st = ST_OK;

	while (st == ST_OK && entry->held && entry->held->is_flushing)
		st = session_await(entry->session);
	return st == ST_OK && entry->held ? flush_now(entry, if_it_fails) : st;
}

/* Nobody would try again for a file that has been closed for long enough. */
static bool is_given_up(const struct entry *entry)
{
	list_each(at, &entry->handles) {
		const struct handle *handle = container_of(at, struct handle, in_entry);

		if ((handle->access & TN_ACCESS_WRITE) && !handle->waits_for_flush)
			return false;
	}
	return true;
}

static void flush_in_background(struct tenure *session, struct entry *entry)
{
	if (!entry->held || !entry->held->is_queued)
		return;
	entry->held->is_queued = false;
	if (!entry->held->is_flushing)
		flush_now(entry, is_given_up(entry) ? RESCUE : KEEP_HOLDING);
}

void entry_flush_soon(struct entry *entry)
{
	struct held *held = entry->held;

	if (!held->is_queued && !held->is_flushing)
		held->is_queued = job_start(entry->session, CREW_FLUSH, flush_in_background, entry);
}

static struct entry *next_to_flush(const struct tenure *session, uint64_t began)
{
	list_each(at, &session->holding) {
		const struct held *held = container_of(at, struct held, link);

		if (held->tried_at < began)
			return held->entry;
	}
	return NULL;
}

/* They go side by side in the background; what that leaves is then tried here, for its status. */
enum status entries_flush_all(struct tenure *session, enum if_it_fails if_it_fails)
{
	uint64_t began = ++session->clock;
	enum status first_failure = ST_OK;
	struct entry *entry;

	list_each(at, &session->holding)
		entry_flush_soon(container_of(at, struct held, link)->entry);
	while ((entry = entry_use(next_to_flush(session, began)))) {
		enum status st = entry_flush(entry, if_it_fails);

		if (entry->held)
			entry->held->tried_at = MAX(entry->held->tried_at, began);
		entry_put(entry);
		first_failure = first_failure == ST_OK ? st : first_failure;
	}
	/* Another thread's flush of all may have taken some over. */
	list_each(at, &session->holding)
		if (first_failure == ST_OK)
			first_failure = container_of(at, struct held, link)->failure;
	return first_failure;
}
