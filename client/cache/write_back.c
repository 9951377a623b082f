/* Sending held writes. They are never dropped, and never written over newer data. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/clock.h"
#include "util/text.h"

#define LARGEST_BATCH (256 * KIB)

enum {
	BATCHES_IN_FLIGHT = 8
};

struct flush {
	struct entry *entry;
	struct link *link;
	uint64_t handle, sequence;
	char path[PATH_MAX];
	tn_attr attr; /* the newest that the server has told of */

	size_t next_range;
	uint64_t next_offset;
};

static void start_over(struct flush *flush)
{
	flush->next_range = 0;
	flush->next_offset = 0;
}

static bool has_more(const struct flush *flush)
{
	return flush->next_range < flush->entry->dirty.count;
}

/* Makes the next ranges the exchange's steps. Its data needs free(). */
static bool take_batch(struct flush *flush, struct exchange *exchange, unsigned most_steps)
{
	const struct ranges *dirty = &flush->entry->dirty;
	size_t room = MIN(dirty->bytes, LARGEST_BATCH);
	char *data = malloc(room);

	*exchange = (struct exchange){ .key = CACHE_KEY, .data = data };
	while (data && has_more(flush) && exchange->step_count < most_steps &&
	       exchange->data_size < room) {
		const struct range *range = &dirty->at[flush->next_range];
		uint64_t offset = MAX(range->start, flush->next_offset);
		size_t size = MIN(range->end - offset, room - exchange->data_size);

		blocks_read(flush->entry, offset, data + exchange->data_size, size);
		exchange->data_size += size;
		STEP(exchange, TN_WRITE, by_handle(flush->handle), write) =
			(tn_write){ .offset = offset,
				    .length = (u_int)size,
				    .write_back_sequence = flush->sequence };
		flush->next_offset = offset + size;
		flush->next_range += flush->next_offset == range->end;
	}
	return data != NULL;
}

static void end_batch(struct exchange *exchange)
{
	free((void *)exchange->data);
	exchange_clear(exchange);
}

/* The server runs them side by side, so their order is that of the change times. */
static void note_newest(const struct exchange *exchange, tn_attr *newest, bool *has_any)
{
	for (unsigned i = 0; i < exchange_steps_done(exchange); i++) {
		const tn_attr *attr = &RESULT(exchange, i, written).attr;

		if (!*has_any || (!timespec_before(time_from_wire(attr->changed),
						   time_from_wire(newest->changed)) &&
				  attr->size >= newest->size))
			*newest = *attr;
		*has_any = true;
	}
}

static enum status write_under_grant(struct flush *flush)
{
	struct exchange window[BATCHES_IN_FLIGHT];
	size_t sent = 0, answered = 0;
	enum status first_failure = ST_OK;
	bool has_attr = false;

	while (answered < sent || (first_failure == ST_OK && has_more(flush))) {
		struct exchange *next = &window[sent % BATCHES_IN_FLIGHT],
				*oldest = &window[answered % BATCHES_IN_FLIGHT];

		if (first_failure != ST_OK || !has_more(flush) ||
		    sent - answered == BATCHES_IN_FLIGHT) {
			if (link_wait(oldest) != ST_OK && first_failure == ST_OK)
				first_failure = oldest->status;
			note_newest(oldest, &flush->attr, &has_attr);
			end_batch(oldest);
			answered++;
		} else if (take_batch(flush, next, EXCHANGE_STEPS)) {
			link_submit(next, flush->link);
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
	tn_target target = by_handle(flush->handle);
	enum status st = ST_OK;

	flush->sequence = 0;
	for (start_over(flush); st == ST_OK && has_more(flush);) {
		struct exchange exchange;

		if (!flush->attr.file_version)
			return ST_CHANGED;
		if (!take_batch(flush, &exchange, 1))
			return ST_NO_MEMORY;
		exchange.steps[0].target = target;
		exchange.steps[0].args.tn_args_u.write.if_version = flush->attr.file_version;
		st = link_run(&exchange, flush->link);
		if (st == ST_OK)
			flush->attr = RESULT(&exchange, 0, written).attr;
		end_batch(&exchange);
		if (st == ST_BAD_HANDLE && target.kind == TN_BY_HANDLE) {
			target = by_id(&flush->entry->id);
			start_over(flush);
			st = ST_OK;
		}
	}
	return st;
}

/* A handle that can write is never closed while writes are held. */
static void choose_handle(struct flush *flush)
{
	const struct tenure_file *chosen = NULL;

	list_each(at, &flush->entry->files) {
		const struct tenure_file *file = container_of(at, struct tenure_file, in_entry);

		if ((file->access & TN_ACCESS_WRITE) && (!chosen || file->is_anchor))
			chosen = file;
	}
	flush->handle = chosen ? chosen->handle : 0;
	text_copy(flush->path, sizeof(flush->path), chosen ? chosen->path : "");
}

static void tell_program(struct entry *entry, enum status st, const char *text)
{
	bool is_open = false;

	list_each(at, &entry->files)
		is_open |= !container_of(at, struct tenure_file, in_entry)->is_lingering;
	failure_keep(is_open ? &entry->failure : &entry->session->failure, st, text);
}

struct outcome {
	enum status status;
	bool lost_grant, keeps_holding;
	struct problem rescue;
};

static void send_or_rescue(struct flush *flush, enum if_it_fails if_it_fails,
			   struct outcome *outcome)
{
	enum status st = write_under_grant(flush);

	outcome->lost_grant = st == ST_REVOKED || st == ST_BAD_HANDLE;
	if (outcome->lost_grant)
		st = write_if_unchanged(flush);
	outcome->status = st;
	outcome->keeps_holding = st != ST_OK && if_it_fails == KEEP_HOLDING &&
				 !outcome->lost_grant && st != ST_DISCONNECTED && st != ST_PROTOCOL;
	if (st == ST_OK || outcome->keeps_holding)
		return;
	if (outcome->lost_grant && rescue_on_server(flush->entry, flush->path, &outcome->rescue))
		outcome->status = ST_CONFLICT;
	else
		rescue_locally(flush->entry, flush->path, st, &outcome->rescue);
}

enum status entry_flush(struct entry *entry, enum if_it_fails if_it_fails)
{
	struct tenure *session = entry->session;
	struct outcome outcome;
	struct flush flush;

	while (entry->is_flushing)
		pthread_cond_wait(&session->flush_ended, &session->lock);
	if (!entry->dirty.count)
		return ST_OK;
	flush = (struct flush){ .entry = entry,
				.link = session->link,
				.sequence = entry->write_sequence,
				.attr = entry->attr };
	choose_handle(&flush);
	entry->is_flushing = true;
	entry->epoch++;
	pthread_mutex_unlock(&session->lock);
	send_or_rescue(&flush, if_it_fails, &outcome);
	pthread_mutex_lock(&session->lock);

	entry->is_flushing = false;
	pthread_cond_broadcast(&session->flush_ended);
	entry->attr = flush.attr;
	entry->changed_at = ++session->clock;
	if (outcome.keeps_holding) {
		entry->dirty_since_ms = clock_ms();
		list_move_to_end(&session->dirty_entries, &entry->in_dirty);
		return outcome.status;
	}
	list_remove(&entry->in_dirty);
	blocks_mark_clean(entry);
	if (outcome.status != ST_OK)
		tell_program(entry, outcome.status, outcome.rescue.text);
	session->conflicts += outcome.status == ST_CONFLICT;
	if (outcome.status != ST_OK || outcome.lost_grant)
		entry->rights = 0;
	grant_settle(entry);
	return ST_OK;
}

enum status entries_flush_until(struct tenure *session, uint64_t since_ms,
				enum if_it_fails if_it_fails)
{
	enum status first_failure = ST_OK;
	size_t left = 0;

	list_each(at, &session->dirty_entries)
		left += container_of(at, struct entry, in_dirty)->dirty_since_ms <= since_ms;
	for (; left > 0 && !list_empty(&session->dirty_entries); left--) {
		struct entry *entry =
			container_of(session->dirty_entries.next, struct entry, in_dirty);
		enum status st;

		entry->references++;
		st = entry_flush(entry, if_it_fails);
		entry_put(entry);
		first_failure = first_failure == ST_OK ? st : first_failure;
	}
	return first_failure;
}
