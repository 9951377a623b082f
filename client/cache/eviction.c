/* Keeping within the memory budget. Entries and names may take half of it; blocks get the rest. */
#include "client/cache/internal.h"
#include "util/pressure.h"

#define SMALLEST_BUDGET MIB
#define SMALLEST_NAME_BUDGET (4 * MIB)

enum {
	DISK_ADVANTAGE = 4,    /* a block that needs the network stays so many times as long */
	MOST_ENTRIES = 200000, /* below the server's default limit on grants */
	WORTHLESS_MS = 1000,
	PRESSURE_CHECK_MS = 1000,
	PRUNED_AT_ONCE = 256
};

size_t memory_of_blocks(const struct tenure *session)
{
	size_t memory = 0;

	for (size_t i = 0; i < ARRAY_SIZE(session->shelf_memory); i++)
		memory += session->shelf_memory[i];
	return memory;
}

void blocks_spend(struct entry *entry, struct range range)
{
	const struct settings *settings = &entry->session->settings;
	bool keeps_none = settings->cache_level == CACHE_STREAM;

	if (!keeps_none && entry->attr.size <= settings->cache_size)
		return;
	for (uint64_t at = range.start - range.start % BLOCK_SIZE; at < range.end;
	     at += BLOCK_SIZE) {
		struct block *block = block_find(entry, at);

		if (!block || block->shelf == SHELF_NONE || block->shelf == SHELF_BOUND_FOR_DISK)
			continue;
		if (keeps_none && MIN(at + BLOCK_SIZE, entry->attr.size) <= range.end)
			block_drop(block);
		else
			block_shelve(block, SHELF_SPENT);
	}
}

static struct block *oldest_on(const struct tenure *session, enum shelf shelf)
{
	return list_empty(&session->shelves[shelf])
		       ? NULL
		       : container_of(session->shelves[shelf].next, struct block, on_shelf);
}

static struct block *next_victim(const struct tenure *session)
{
	struct block *spent = oldest_on(session, SHELF_SPENT),
		     *on_disk = oldest_on(session, SHELF_ON_DISK),
		     *only_here = oldest_on(session, SHELF_MEMORY_ONLY);

	if (spent)
		return spent;
	if (on_disk && only_here)
		return (session->clock - on_disk->used_at) * DISK_ADVANTAGE >=
				       session->clock - only_here->used_at
			       ? on_disk
			       : only_here;
	if (on_disk || only_here)
		return on_disk ? on_disk : only_here;
	return oldest_on(session, SHELF_BOUND_FOR_DISK);
}

/* In sixteenths of the limit. */
static bool names_take_more_than(const struct tenure *session, size_t sixteenths)
{
	return session->name_memory >
		       MAX(session->budget / 2, SMALLEST_NAME_BUDGET) / 16 * sixteenths ||
	       session->entries.count > MOST_ENTRIES / 16 * sixteenths;
}

static void free_worthless(struct tenure *session, uint64_t until_ms)
{
	while (!list_empty(&session->worthless)) {
		struct entry *entry =
			container_of(session->worthless.next, struct entry, in_recent);

		if (entry->worthless_ms > until_ms)
			break;
		entry_free(entry);
	}
}

/* Where the kernel cannot be asked to prune, a file goes with its name; a directory must stay. */
static void drop_by_name(const struct view *view, struct entry *entry)
{
	struct tenure *session = entry->session;
	struct entry *parent = entry->parent;
	struct name *name = parent && parent->holds && !S_ISDIR(entry->attr.mode)
				    ? name_new(session, entry->leaf, NULL)
				    : NULL;

	if (!name)
		return;
	parent->references++;
	session_unlock(session);
	view->drop_name(view->context, parent, name->text, true);
	session_lock(session);
	name_put(session, name);
	entry_put(parent);
}

static void prune(struct tenure *session, struct entry *const *entries, size_t count)
{
	const struct view *view = session->view;
	bool is_done;

	session->view_users++;
	session_unlock(session);
	is_done = count == 0 || view->prune(view->context, entries, count);
	session_lock(session);
	for (size_t i = 0; i < count; i++) {
		if (!is_done)
			drop_by_name(view, entries[i]);
		entries[i]->is_evicted = true;
		entry_put(entries[i]);
	}
	session->view_users--;
}

/* Frees the least recently used, and has the view forget those that only it holds. */
static void evict_some(struct tenure *session)
{
	struct entry *held_by_view[PRUNED_AT_ONCE];
	size_t count = 0, most = MIN(session->entries.count, PRUNED_AT_ONCE);

	for (size_t i = 0; i < most && !list_empty(&session->recent); i++) {
		struct entry *entry = container_of(session->recent.next, struct entry, in_recent);

		if (entry->references == 0) {
			entry_free(entry);
			continue;
		}
		names_drop(entry);
		view_withdraw(entry);
		if (session->view && entry->holds && entry->references == 1)
			held_by_view[count++] = entry_use(entry);
		else
			list_move_to_end(&session->recent, &entry->in_recent);
	}
	prune(session, held_by_view, count);
}

static void evict_entries(struct tenure *session, struct entry *none)
{
	size_t rounds = session->entries.count / PRUNED_AT_ONCE + 1;

	free_worthless(session, UINT64_MAX);
	for (; rounds > 0 && names_take_more_than(session, 14); rounds--) {
		evict_some(session);
		free_worthless(session, UINT64_MAX);
	}
	errands_send(session);
	session->evict_again_ms = clock_ms() + (rounds ? 0 : 20);
	session->is_evicting = false;
}

void memory_trim(struct tenure *session)
{
	size_t most = session->budget - MIN(session->name_memory, session->budget / 2) -
		      MIN(session->unsynced_memory, session->budget / 4);
	struct block *victim;

	while ((memory_of_blocks(session) > most ||
		session->shelf_memory[SHELF_SPENT] > session->budget / 16) &&
	       (victim = next_victim(session)))
		block_drop(victim);
	if (!session->is_evicting && !session->is_ending && names_take_more_than(session, 16) &&
	    clock_ms() >= session->evict_again_ms)
		session->is_evicting = job_start(session, CREW_CHORES, evict_entries, NULL);
}

/* Each second of shortage halves what the cache has; each second after it doubles the budget. */
static void follow_pressure(struct tenure *session)
{
	bool is_short;

	session_unlock(session);
	is_short = memory_is_short();
	session_lock(session);
	session->is_short_of_memory = is_short;
	session->budget =
		is_short ? MAX(MIN(session->budget, memory_of_blocks(session)) / 2, SMALLEST_BUDGET)
			 : MIN(2 * session->budget, session->settings.cache_size);
}

void memory_keep_house(struct tenure *session)
{
	uint64_t now_ms = clock_ms();

	if (now_ms < session->pressure_check_ms)
		return;
	session->pressure_check_ms = now_ms + PRESSURE_CHECK_MS;
	free_worthless(session, now_ms - MIN(now_ms, WORTHLESS_MS));
	follow_pressure(session);
	memory_trim(session);
}
