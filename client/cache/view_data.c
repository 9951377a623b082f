/*
 * File data on its way into the view. The kernel locks pages before it asks for them, and a notice
 * waits for such locks: so a range that is noted before the reply is dropped after it.
 */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	SMALLEST_PAGE = 4096,
	/* For how long a fill waits for a round that needs its page, or for any other: */
	ROUND_PATIENCE_MS = 2,
	LONGEST_ROUND_MS = 50, /* that may need a read which the kernel has queued behind it */
	MOST_ASKS = 16
};

/* A read or write of the view's that is waiting for a grant. */
struct fill {
	struct call call;
	struct list link;
	struct entry *entry;
	struct range range;
	uint64_t came_at;
	bool is_read, is_covered;
};

void range_widen(struct range *range, struct range by)
{
	if (by.start < by.end)
		*range = range->end ? (struct range){ MIN(range->start, by.start),
						      MAX(range->end, by.end) }
				    : by;
}

static bool ranges_meet(struct range a, struct range b)
{
	return a.start < b.end && b.start < a.end;
}

static struct range whole_pages(struct range range)
{
	return (struct range){ range.start / SMALLEST_PAGE * SMALLEST_PAGE,
			       (range.end + SMALLEST_PAGE - 1) / SMALLEST_PAGE * SMALLEST_PAGE };
}

static void note(struct entry *entry, struct range range)
{
	range_widen(entry_is_known(entry) || unbacked_keep_pages(entry) ? &entry->shown.data
									: &entry->stale.data,
		    whole_pages(range));
	view_withdraw(entry);
}

/* Without room for the parts, it leaves them none, and the caller drops the whole. */
void view_unlocked_parts(const struct entry *entry, struct range range, struct ranges *parts)
{
	struct ranges locked = { 0 };
	bool fits = ranges_reserve(parts);

	list_each(at, &entry->waiting_fills) {
		const struct fill *fill = container_of(at, struct fill, link);

		if (fill->is_read)
			fits = fits && ranges_add(&locked, fill->range.start, fill->range.end);
	}
	for (size_t i = 0; fits && i < locked.count; i++) {
		fits = ranges_add(parts, range.start, MIN(locked.at[i].start, range.end));
		range.start = MAX(range.start, locked.at[i].end);
	}
	if (!fits || !ranges_add(parts, range.start, range.end))
		ranges_clear(parts);
	ranges_clear(&locked);
}

/* Returns false if the answer may be waiting for this very fill. */
static bool wait_for_answer(const struct fill *fill)
{
	struct entry *entry = fill->entry;
	uint64_t round = 0, since_ms = 0;

	while (entry_is_answering(entry) && !entry->rights) {
		bool is_in_the_way = ranges_meet(entry->withdrawing, fill->range) &&
				     (!fill->is_read || entry->round_began_at < fill->came_at);

		if (!entry->withdrawing.end || round != entry->round_began_at) {
			round = entry->round_began_at;
			since_ms = clock_ms();
		} else if (clock_ms() - since_ms >=
			   (is_in_the_way ? ROUND_PATIENCE_MS : LONGEST_ROUND_MS)) {
			return false;
		}
		session_wait_ms(entry->session, &entry->session->progress, 1);
	}
	return true;
}

/* The range is noted at once, or the next break could be answered before this thread has run. */
static void take_grant(struct call *call)
{
	struct fill *fill = container_of(call, struct fill, call);

	if (!call_did(call, 0))
		return;
	grant_adopt_step(fill->entry, call, 0, NULL);
	fill->is_covered = entry_is_known(fill->entry);
	if (fill->is_covered) {
		list_remove(&fill->link);
		note(fill->entry, fill->range);
	}
}

static enum status ask_for_grant(struct fill *fill, struct handle *handle)
{
	struct tenure *session = fill->entry->session;
	bool must_have =
		session->settings.consistency == CONSISTENCY_STRICT || !session_remembers(session);
	enum status st = entry_flush(fill->entry, KEEP_HOLDING);

	if (st == ST_OK)
		st = handle_realise(handle);
	if (st != ST_OK)
		return st;
	fill->call = (struct call){ .subjects = { fill->entry }, .take = take_grant };
	CALL_STEP(&fill->call, TN_ACQUIRE, by_handle(handle->id), acquire) =
		(tn_acquire){ must_have ? TN_CACHE_READ : entry_rights_to_ask(fill->entry),
			      must_have, 0 };
	return call_end(&fill->call, call_run(&fill->call, session));
}

static enum status get_cover(struct tenure_file *file, struct range range, bool is_read)
{
	struct entry *entry = file->entry;
	struct fill fill = { .entry = entry,
			     .range = whole_pages(range),
			     .came_at = ++entry->session->clock,
			     .is_read = is_read };
	enum status st = ST_OK;

	list_append(&entry->waiting_fills, &fill.link);
	for (int asks = 0; st == ST_OK && !fill.is_covered && asks < MOST_ASKS; asks++) {
		if (!wait_for_answer(&fill) || entry_is_known(entry))
			break;
		if (entry->is_unbacked && (asks > 0 || clock_ms() < entry->calm_ms))
			break;
		st = ask_for_grant(&fill, file->handle);
	}
	list_remove(&fill.link);
	if (!fill.is_covered)
		note(entry, range);
	return st;
}

/* Part of a page that the kernel does not have, it does not keep after a write. */
static bool write_leaves_pages(const struct entry *entry, struct range range)
{
	return range.end - range.start >= SMALLEST_PAGE ||
	       ranges_meet(entry->shown.data, whole_pages(range));
}

enum status view_cover(struct tenure_file *file, struct range range, bool is_read)
{
	struct entry *entry = file->entry;
	enum status st = ST_OK;

	if (!is_read && !write_leaves_pages(entry, range))
		return ST_OK;
	if (entry_is_known(entry))
		note(entry, range);
	else
		st = get_cover(file, range, is_read);
	if (is_read && entry->has_dropped_pages)
		range_widen(&entry->refilled, whole_pages(range));
	return st;
}

/*
 * The kernel puts a write in its pages before it sends it here, one write at a time. If such a page
 * was dropped and read again in between, it now lacks the write. Dropping it before the reply
 * could deadlock, as the kernel may keep a part of the range locked until then.
 */
void view_follow_write(struct entry *entry, struct range range)
{
	if (ranges_meet(entry->refilled, whole_pages(range))) {
		range_widen(&entry->stale.data, whole_pages(range));
		view_withdraw(entry);
	}
	entry->refilled = (struct range){ 0 };
	entry->has_dropped_pages = entry->withdrawing.end != 0;
}

void view_refresh(struct entry *entry, struct range range)
{
	struct tenure *session = entry->session;
	const struct view *view = session->view;

	if (!view || !ranges_meet(entry->shown.data, whole_pages(range)))
		return;
	entry->has_dropped_pages = true;
	session->view_users++;
	session_unlock(session);
	view->drop_data(view->context, entry, range);
	session_lock(session);
	session->view_users--;
}

/* It saves the read, and the stat that the kernel would make after that for the access time. */
void view_store(struct entry *entry)
{
	struct tenure *session = entry->session;
	const struct view *view = session->view;
	size_t size = (size_t)entry_size(entry);
	char *data;

	if (!view || entry->open_files != 1 || entry->shown.data.end || !view_is_clear(entry) ||
	    entry->is_changing || entry->has_locks || !entry_is_known(entry) || !entry->has_attr ||
	    size == 0 || size > session->settings.small_file ||
	    blocks_cached(entry, 0, size) < size || !(data = malloc(size)))
		return;
	blocks_read(entry, 0, data, size);
	session->counters[COUNT_HITS]++;
	entry->is_being_stored = entry->is_changing = true;
	session->view_users++;
	session_unlock(session);
	view->store(view->context, entry, data, size);
	free(data);
	session_lock(session);
	session->view_users--;
	entry->is_being_stored = false;
	note(entry, (struct range){ 0, size });
	entry_end_turn(entry);
	answer_advance(entry);
}
