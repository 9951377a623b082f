/* Holding writes: how many, and for how long. */
#include <stdlib.h>

#include "client/cache/internal.h"

#define ENOUGH_FOR_A_FLUSH (8 * MIB)

enum {
	MOST_RANGES = 4096
};

#define held_at(at) container_of(at, struct held, link)

static size_t held_memory(const struct tenure *session)
{
	return session->shelf_memory[SHELF_NONE];
}

static struct held *held_new(struct tenure_file *file)
{
	struct tenure *session = file->entry->session;
	struct held *held = calloc(1, sizeof(*held));

	if (!held)
		return NULL;
	held->entry = entry_use(file->entry);
	held->writer = file;
	held->tried_at = ++session->clock;
	held->due_ms = clock_ms() + session->settings.write_delay_ms;
	list_init(&held->blocks);
	list_append(&session->holding, &held->link);
	keeper_wake_at(session, held->due_ms);
	return held;
}

static void held_free(struct held *held)
{
	struct entry *entry = held->entry;

	list_remove(&held->link);
	ranges_clear(&held->ranges);
	ranges_clear(&held->fresh);
	free(held);
	entry->held = NULL;
	entry_put(entry);
}

bool held_is_pressing(const struct entry *entry)
{
	const struct tenure *session = entry->session;
	const struct held *held = entry->held;

	return held && (!(entry->rights & TN_CACHE_WRITE) || entry_is_answering(entry) ||
			(held->failure == ST_OK &&
			 held->ranges.bytes >= MIN(session->budget / 8, ENOUGH_FOR_A_FLUSH)));
}

bool held_add(struct tenure_file *file, uint64_t offset, const void *data, size_t size)
{
	struct entry *entry = file->entry;
	struct tenure *session = entry->session;
	struct held *held = entry->held ? entry->held : held_new(file);
	uint64_t before;
	bool is_held;

	if (!held)
		return false;
	entry->held = held;
	before = held->ranges.bytes;
	is_held = blocks_write(entry, offset, data, size);
	session->counters[COUNT_DIRTY_BYTES] += held->ranges.bytes - before;
	held->modified = clock_wall();
	held->has_fresh = held->is_flushing;
	file->has_held = true;
	if (held->writer != file)
		held->writer = NULL;
	if (held_is_pressing(entry))
		entry_flush_soon(entry);
	else if (held_memory(session) >= session->budget / 4)
		keeper_wake_at(session, clock_ms() + 1);
	return is_held;
}

static struct entry *oldest_that_may_go(const struct tenure *session)
{
	list_each(at, &session->holding)
		if (held_at(at)->failure == ST_OK)
			return held_at(at)->entry;
	return NULL;
}

/* A file whose last flush failed takes no more until one has succeeded. */
enum status held_make_room(struct entry *entry, bool *has_room)
{
	struct tenure *session = entry->session;
	const struct held *held = entry->held;
	struct entry *oldest;
	enum status st = commit_make_room(session), flushed;

	if (st == ST_OK && held &&
	    (held->failure != ST_OK || held->is_dropped || held->ranges.count >= MOST_RANGES))
		st = entry_flush(entry, KEEP_HOLDING);
	while (st == ST_OK && held_memory(session) >= session->budget / 2 &&
	       (oldest = entry_use(oldest_that_may_go(session)))) {
		if (oldest->held->is_flushing)
			st = session_await(session);
		else if (status_is_unanswered(flushed = entry_flush(oldest, KEEP_HOLDING)))
			st = flushed;
		entry_put(oldest);
	}
	*has_room = held_memory(session) < session->budget / 2;
	return st;
}

void held_shrink(struct entry *entry)
{
	struct tenure *session = entry->session;
	struct held *held = entry->held;

	session->counters[COUNT_DIRTY_BYTES] -= held->ranges.bytes - held->fresh.bytes;
	ranges_clear(&held->ranges);
	held->ranges = held->fresh;
	held->fresh = (struct ranges){ 0 };
	blocks_settle(entry);
	if (!held->has_fresh) {
		held_free(held);
		return;
	}
	held->has_fresh = false;
	held->failure = ST_OK;
	held->due_ms = clock_ms() + session->settings.write_delay_ms;
	list_move_to_end(&session->holding, &held->link);
	keeper_wake_at(session, held->due_ms);
}

void held_drop(struct entry *entry)
{
	struct held *held = entry->held;

	if (held)
		held->is_dropped = true;
	if (!held || held->is_flushing)
		return;
	ranges_clear(&held->fresh);
	held->has_fresh = false;
	entry_use(entry);
	held_shrink(entry);
	blocks_invalidate(entry);
	entry->changed_at = ++entry->session->clock;
	handles_close_after_flush(entry);
	answer_advance(entry);
	entry_put(entry);
}

/* With a quarter of the budget held, the oldest go until an eighth is left. */
uint64_t held_keep_house(struct tenure *session)
{
	size_t memory = held_memory(session);
	uint64_t excess = memory >= session->budget / 4 ? memory - session->budget / 8 : 0;
	uint64_t now_ms = clock_ms(), next_ms = UINT64_MAX;

	list_each(at, &session->holding) {
		struct held *held = held_at(at);

		if (held->due_ms <= now_ms || (excess > 0 && held->failure == ST_OK)) {
			excess -= MIN(excess, held->ranges.bytes + sizeof(struct block));
			entry_flush_soon(held->entry);
		} else {
			next_ms = MIN(next_ms, held->due_ms);
		}
	}
	return next_ms;
}
