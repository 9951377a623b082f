/*
 * Sending unsynced writes to a server that has restarted. It writes only what it lacks, and never
 * over anything newer. The newest go first, and hide what they replaced.
 */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

struct resending {
	struct entry *entry;
	struct call call;
	char *data; /* room for that of one call */
	struct ranges hidden;
	enum status failure; /* the first */
};

static enum status send_call(struct resending *resending)
{
	struct call *call = &resending->call;
	enum status st;

	if (call->exchange.step_count == 0)
		return ST_OK;
	call->exchange.data = resending->data;
	st = recovery_run(call, resending->entry->session);
	/* A step that fails ends its chain, and the others are still wanted. */
	while (st == ST_CHANGED &&
	       exchange_steps_done(&call->exchange) + 1 < call->exchange.step_count) {
		unsigned next = exchange_steps_done(&call->exchange) + 1;

		for (unsigned i = 0; i < next; i++) {
			size_t size = call->exchange.steps[i].args.tn_args_u.resend.length;

			call->exchange.data = (const char *)call->exchange.data + size;
			call->exchange.data_size -= size;
		}
		resending->failure = st;
		exchange_rewind(&call->exchange, next);
		st = recovery_run(call, resending->entry->session);
	}
	exchange_clear(&call->exchange);
	*call = (struct call){ 0 };
	if (st != ST_CHANGED)
		return st;
	resending->failure = st;
	return ST_OK;
}

static enum status add_range(struct resending *resending, struct range range, const char *data,
			     int64_t true_at)
{
	struct exchange *exchange = &resending->call.exchange;
	size_t size = range.end - range.start;
	enum status st = ST_OK;

	if (exchange->step_count == EXCHANGE_STEPS || exchange->data_size + size > TN_MAX_DATA)
		st = send_call(resending);
	if (st != ST_OK)
		return st;
	memcpy(resending->data + exchange->data_size, data, size);
	exchange->data_size += size;
	STEP(exchange, TN_RESEND, by_id(&resending->entry->id), resend) =
		(tn_resend){ range.start, (u_int)size, true_at };
	resending->entry->session->counters[COUNT_BYTES_RESENT] += size;
	return ST_OK;
}

static enum status add_unhidden(struct resending *resending, struct range range, const char *data,
				int64_t true_at)
{
	const struct ranges *hidden = &resending->hidden;
	uint64_t at = range.start;
	enum status st = ST_OK;

	for (size_t i = ranges_first_from(hidden, at); st == ST_OK && at < range.end; i++) {
		uint64_t end = i < hidden->count ? MIN(hidden->at[i].start, range.end) : range.end;

		if (at < end)
			st = add_range(resending, (struct range){ at, end },
				       data + (at - range.start), true_at);
		at = i < hidden->count ? hidden->at[i].end : range.end;
	}
	if (st == ST_OK && range.start < range.end &&
	    !ranges_add(&resending->hidden, range.start, range.end))
		return ST_NO_MEMORY;
	return st;
}

static enum status add_piece(struct resending *resending, const struct piece *piece,
			     int64_t true_at)
{
	const char *data = piece->data;
	enum status st = ST_OK;

	for (unsigned i = 0; st == ST_OK && i < piece->count; data += piece->extents[i++].length) {
		const tn_extent *extent = &piece->extents[i];

		st = add_unhidden(
			resending,
			(struct range){ extent->offset,
					MIN(extent->offset + extent->length, piece->end) },
			data, true_at);
	}
	return st;
}

/* Held writes are newer, and some of them may be on the server already. */
static enum status hide_held(struct resending *resending)
{
	const struct held *held = resending->entry->held;

	for (size_t i = 0; held && i < held->ranges.count; i++)
		if (!ranges_add(&resending->hidden, held->ranges.at[i].start,
				held->ranges.at[i].end))
			return ST_NO_MEMORY;
	return ST_OK;
}

/* A change of this session's that is under way may have been made, and would be newer. */
static enum status send_all(struct resending *resending, bool is_covered)
{
	const struct entry *entry = resending->entry;
	const struct list *pieces = &entry->unsynced->pieces;
	uint64_t cover = is_covered && !entry->is_changing ? entry->claimed_at : 0;
	enum status st = hide_held(resending);

	for (const struct list *at = pieces->prev; st == ST_OK && at != pieces; at = at->prev) {
		const struct piece *piece = container_of(at, struct piece, link);

		st = add_piece(resending, piece,
			       cover && piece->cover == cover ? INT64_MAX : piece->true_at);
	}
	return st == ST_OK ? send_call(resending) : st;
}

/* Unless the server's machine has been down, whatever differs there is another's later change. */
enum status unsynced_resend(struct entry *entry, bool is_covered)
{
	struct resending resending = { .entry = entry, .data = malloc(TN_MAX_DATA) };
	enum status st;

	entry->unsynced->is_being_resent = true;
	st = resending.data ? send_all(&resending, is_covered) : ST_NO_MEMORY;
	entry->unsynced->is_being_resent = false;
	free(resending.data);
	ranges_clear(&resending.hidden);
	if (recovery_is_overtaken(st))
		return st;
	st = st == ST_OK ? resending.failure : st;
	if (st != ST_OK && entry->session->recovery.may_have_lost_data)
		unsynced_rescue(entry, st);
	else if (st != ST_OK)
		unsynced_drop(entry, UINT64_MAX);
	return ST_OK;
}
