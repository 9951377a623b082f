/* Guessing that a tree is being walked, and fetching ahead in bulk: listings, and small files. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	MISSES_BEFORE_LISTING = 4,
	WALK_PAUSE_MS = 2000, /* after which it is no longer one walk */
	DIRECTORIES_AHEAD = 16,
	FILES_AHEAD = 256,
	MOST_NAMES_SEEN = 1024,
	MEMORY_PER_DIRECTORY_BYTE = 32, /* roughly, once all that it lists has an entry */
	MOST_JOBS = 256
};

#define BYTES_AHEAD (4 * MIB)

/* The names that follow one in its directory, round to the first again. */
struct neighbours {
	struct entry *directory;
	const struct list *at, *start;
	unsigned seen;
};

static struct neighbours neighbours_after(struct entry *directory, const char *leaf)
{
	const struct name *name = leaf ? names_find(directory, leaf) : NULL;
	const struct list *start = name ? &name->link : &directory->directory->names;

	return (struct neighbours){ directory, start, start, 0 };
}

static struct entry *next_neighbour(struct neighbours *neighbours, uint32_t type)
{
	const struct list *head = &neighbours->directory->directory->names;

	while ((neighbours->at = neighbours->at->next) != neighbours->start &&
	       neighbours->seen++ < MOST_NAMES_SEEN) {
		const struct name *name = container_of(neighbours->at, struct name, link);
		struct entry *entry;

		if (neighbours->at == head || name->type != type)
			continue;
		entry = entry_find(neighbours->directory->session, &name->id);
		if (entry && entry->has_attr && entry_may(entry, TN_CACHE_READ))
			return entry;
	}
	return NULL;
}

static bool may_fetch_ahead(const struct tenure *session)
{
	return session->settings.read_ahead > 0 && session->jobs < MOST_JOBS && !session->is_ending;
}

static void list_ahead(struct tenure *session, struct entry *directory)
{
	listing_fetch(directory, NULL);
}

static void start_listing(struct entry *directory)
{
	struct directory *names = names_of(directory);

	if (names && !names->is_listing && may_fetch_ahead(directory->session) &&
	    clock_ms() >= names->listed_ms + WALK_PAUSE_MS)
		names->is_listing =
			job_start(directory->session, CREW_AHEAD, list_ahead, directory);
}

static uint64_t cost_of_listing(const struct entry *directory)
{
	return MIN(directory->attr.size, UINT32_MAX) * MEMORY_PER_DIRECTORY_BYTE;
}

/* The larger a directory is, the more misses it takes to pay for listing it. */
void prefetch_after_miss(struct entry *directory)
{
	struct directory *names = directory->directory;

	if (names && entry_may(directory, TN_CACHE_READ) &&
	    ++names->misses >= MISSES_BEFORE_LISTING + directory->attr.size / (4 * KIB) &&
	    cost_of_listing(directory) <= directory->session->budget / 8)
		start_listing(directory);
}

static void list_neighbours(struct entry *parent, const char *leaf)
{
	struct neighbours neighbours = neighbours_after(parent, leaf);
	uint64_t cost = 0;
	struct entry *next;

	for (int i = 0; i < DIRECTORIES_AHEAD && (next = next_neighbour(&neighbours, S_IFDIR));
	     i++) {
		cost += cost_of_listing(next);
		if (cost > parent->session->budget / 8)
			break;
		if (!names_are_complete(next))
			start_listing(next);
	}
}

void prefetch_after_listing(struct entry *directory)
{
	struct entry *parent = directory->parent;
	uint64_t now_ms = clock_ms();

	directory->directory->walked_ms = now_ms;
	if (!parent || !names_are_complete(parent) || !parent->directory->walked_ms ||
	    now_ms - parent->directory->walked_ms > WALK_PAUSE_MS)
		return;
	parent->directory->walked_ms = now_ms;
	if (names_are_complete(directory))
		list_neighbours(directory, NULL);
	list_neighbours(parent, directory->leaf);
}

struct batch {
	struct call call;
	struct task task;
	struct tenure *session;
	struct entry *entries[EXCHANGE_STEPS];
	unsigned count;
	size_t bytes;
};

static bool lacks_contents(struct entry *entry)
{
	return entry->attr.size > 0 && !block_find(entry, 0);
}

static void add_step(struct batch *batch, struct entry *entry)
{
	tn_extent wanted = { 0, entry->attr.size };

	if (lacks_contents(entry) && disk_may_have(entry))
		disk_load(entry, &wanted);
	CALL_STEP(&batch->call, TN_ACQUIRE, by_id(&entry->id), acquire) =
		(tn_acquire){ TN_READ_HANDLE, false,
			      lacks_contents(entry) ? (u_int)wanted.length : 0 };
}

static void fetch_batch(struct task *task)
{
	struct batch *batch = container_of(task, struct batch, task);
	struct tenure *session = batch->session;
	const char *data;

	patience_make_endless();
	session_lock(session);
	for (unsigned i = 0; i < batch->count; i++)
		add_step(batch, batch->entries[i]);
	batch->call.blocks_nothing = true;
	call_run(&batch->call, session);
	data = batch->call.exchange.reply_data;
	for (unsigned i = 0; i < batch->count; i++) {
		if (call_did(&batch->call, i)) {
			grant_adopt_step(batch->entries[i], &batch->call, i, data);
			if (data)
				data += CALL_RESULT(&batch->call, i, acquired).length;
		}
		batch->entries[i]->is_prefetching = false;
		entry_put(batch->entries[i]);
	}
	session->bytes_fetching -= batch->bytes;
	exchange_clear(&batch->call.exchange);
	free(batch);
	job_end(session);
}

static void send_batch(struct batch **batch)
{
	if (*batch) {
		(*batch)->task.run = fetch_batch;
		(*batch)->session->bytes_fetching += (*batch)->bytes;
		job_submit((*batch)->session, CREW_AHEAD, &(*batch)->task);
	}
	*batch = NULL;
}

static void add_to_batch(struct batch **batch, struct entry *entry)
{
	if (*batch &&
	    ((*batch)->count == EXCHANGE_STEPS || (*batch)->bytes + entry->attr.size > TN_MAX_DATA))
		send_batch(batch);
	if (!*batch)
		*batch = calloc(1, sizeof(**batch));
	if (!*batch)
		return;
	(*batch)->session = entry->session;
	(*batch)->entries[(*batch)->count++] = entry_use(entry);
	(*batch)->bytes += entry->attr.size;
	entry->is_prefetching = true;
}

/* The file in the middle of what it fetches is marked: opening that one fetches more. */
static void fetch_neighbours(struct entry *opened)
{
	struct tenure *session = opened->session;
	struct neighbours neighbours = neighbours_after(opened->parent, opened->leaf);
	uint64_t bytes = 0, most = MIN(BYTES_AHEAD, session->budget / 8);
	struct batch *batch = NULL;
	bool has_marked = false;
	struct entry *next;

	for (int count = 0; count < FILES_AHEAD && (next = next_neighbour(&neighbours, S_IFREG));) {
		if (!entry_is_small(next) || next->is_prefetching || next->held ||
		    (entry_may(next, TN_CACHE_HANDLE) && !lacks_contents(next)))
			continue;
		bytes += next->attr.size;
		if (bytes > most)
			break;
		add_to_batch(&batch, next);
		count++;
		if (!has_marked && (count >= FILES_AHEAD / 2 || bytes >= most / 2))
			has_marked = next->marks_prefetch = true;
	}
	send_batch(&batch);
}

/* One small file that was not cached says nothing; two within a moment do. */
void prefetch_after_open(struct entry *entry, bool was_cold)
{
	struct tenure *session = entry->session;
	uint64_t now_ms = clock_ms();
	bool is_due = entry->marks_prefetch || (was_cold && session->cold_open_ms &&
						now_ms - session->cold_open_ms < WALK_PAUSE_MS);

	if (was_cold || entry->marks_prefetch)
		session->cold_open_ms = now_ms;
	entry->marks_prefetch = false;
	if (is_due && entry->parent && entry->parent->directory && may_fetch_ahead(session) &&
	    session->bytes_fetching < 2 * BYTES_AHEAD)
		fetch_neighbours(entry);
}
