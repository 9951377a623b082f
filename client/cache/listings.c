/*
 * Whole directories. Names are in the order of their hashes, which serve as their positions: so a
 * reader can go on from a position in any later listing, whatever has come or gone.
 */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

#define PAGE_ROOM (256 * KIB)

struct listing {
	struct tenure *session;
	struct name **names;
	size_t count, room;
};

static uint64_t position_of(const struct name *name)
{
	return (name->by_text.code >> 2) + 3;
}

static int compare_positions(const void *a, const void *b)
{
	uint64_t first = position_of(*(struct name *const *)a),
		 second = position_of(*(struct name *const *)b);

	return (first > second) - (first < second);
}

static struct listing *listing_new(struct tenure *session)
{
	struct listing *listing = calloc(1, sizeof(*listing));

	if (listing)
		listing->session = session;
	return listing;
}

static void listing_free(struct listing *listing)
{
	for (size_t i = 0; i < listing->count; i++)
		name_put(listing->session, listing->names[i]);
	free(listing->names);
	free(listing);
}

static bool make_room(struct listing *listing, size_t more)
{
	size_t room = MAX(listing->count + more, 2 * listing->room);
	struct name **larger;

	if (listing->count + more <= listing->room)
		return true;
	larger = reallocarray(listing->names, room, sizeof(struct name *));
	if (larger) {
		listing->names = larger;
		listing->room = room;
	}
	return larger != NULL;
}

/* A name that is renamed between two pages may come twice. */
static void put_in_order(struct listing *listing)
{
	size_t kept = 0;

	if (listing->count > 1)
		qsort(listing->names, listing->count, sizeof(struct name *), compare_positions);
	for (size_t i = 0; i < listing->count; i++) {
		if (kept > 0 &&
		    strcmp(listing->names[kept - 1]->text, listing->names[i]->text) == 0)
			name_put(listing->session, listing->names[i]);
		else
			listing->names[kept++] = listing->names[i];
	}
	listing->count = kept;
}

static void take_attributes(struct entry *directory, const struct call *call,
			    const tn_entry *listed, uint32_t term)
{
	struct entry *entry = entry_get(directory->session, &listed->attr.id);

	if (!entry)
		return;
	grant_adopt(entry, call,
		    (struct grant_report){ listed->rights & TN_READ_HANDLE, 0, listed->sequence,
					   term, &listed->attr });
	entry_place(entry, directory, listed->name);
	entry_put(entry);
}

static enum status take_page(struct entry *directory, const struct call *call, const tn_page *page,
			     struct listing *listing)
{
	if (!make_room(listing, page->entries.entries_len))
		return ST_NO_MEMORY;
	for (u_int i = 0; i < page->entries.entries_len; i++) {
		const tn_entry *listed = &page->entries.entries_val[i];
		struct name *name = name_new(directory->session, listed->name, &listed->attr);

		if (!name)
			return ST_NO_MEMORY;
		listing->names[listing->count++] = name;
		if (listed->rights)
			take_attributes(directory, call, listed, page->term);
	}
	memory_trim(directory->session);
	return ST_OK;
}

/* What the first page was covered by must have lasted. */
struct coverage {
	bool began;
	uint64_t granted_at, changed_at;
};

static bool has_lasted(const struct coverage *coverage, const struct entry *directory)
{
	return coverage->began && entry_is_known(directory) &&
	       coverage->granted_at == directory->granted_at &&
	       coverage->changed_at == directory->changed_at;
}

static enum status fetch_pages(struct entry *directory, struct listing *listing,
			       struct coverage *coverage)
{
	struct tenure *session = directory->session;
	size_t most_granted = session->budget / 4 / sizeof(struct entry);
	tn_list list = { .pattern = (char *)"", .room = PAGE_ROOM };
	bool is_first = true, is_finished = false;
	enum status st = ST_OK;

	for (; st == ST_OK && !is_finished; is_first = false) {
		struct call call = { .subjects = { directory } };
		unsigned step = is_first ? directory_ask(directory, &call) : 0;

		list.with_grants =
			(step > 0 || entry_is_known(directory)) && listing->count < most_granted;
		CALL_STEP(&call, TN_LIST, by_id(&directory->id), list) = list;
		st = call_run(&call, session);
		if (is_first) {
			coverage->began = directory_adopt(directory, &call, step);
			coverage->granted_at = directory->granted_at;
			coverage->changed_at = directory->changed_at;
		}
		if (st == ST_OK) {
			const tn_page *page = &CALL_RESULT(&call, step, page);

			list.cookie = page->cookie;
			is_finished = page->finished;
			st = take_page(directory, &call, page, listing);
		}
		exchange_clear(&call.exchange);
	}
	return st;
}

/* A name that is cached and was not listed has been removed by a program on the server. */
static void remember(struct entry *directory, const struct listing *listing)
{
	struct directory *names = directory->directory;

	for (size_t i = 0; i < listing->count; i++)
		names_add(directory, listing->names[i]);
	list_each_safe(at, &names->names) {
		struct name *name = container_of(at, struct name, link);

		if (listing->count > 0 && name == listing->names[0])
			break;
		if (name->type)
			names_forget(directory, name->text);
	}
	names->is_complete = true;
}

enum status listing_fetch(struct entry *directory, struct listing **result)
{
	struct listing *listing = listing_new(directory->session);
	struct coverage coverage = { 0 };
	enum status st = listing ? fetch_pages(directory, listing, &coverage) : ST_NO_MEMORY;

	if (st == ST_OK)
		put_in_order(listing);
	if (st == ST_OK && has_lasted(&coverage, directory))
		remember(directory, listing);
	if (st == ST_OK && result)
		*result = listing;
	else if (listing)
		listing_free(listing);
	directory->directory->is_listing = false;
	directory->directory->misses = 0;
	directory->directory->listed_ms = clock_ms();
	session_announce(directory->session);
	return st;
}

static enum status list_from_memory(struct entry *directory, struct listing **result)
{
	struct listing *listing = listing_new(directory->session);

	if (!listing || !make_room(listing, MAX(directory->directory->by_text.count, 1))) {
		free(listing);
		return ST_NO_MEMORY;
	}
	list_each(at, &directory->directory->names) {
		struct name *name = container_of(at, struct name, link);

		if (name->type) {
			name->references++;
			listing->names[listing->count++] = name;
		}
	}
	put_in_order(listing);
	*result = listing;
	return ST_OK;
}

enum status cache_list(struct entry *directory, struct listing **listing)
{
	struct tenure *session = directory->session;
	enum status st = ST_OK;

	session_lock(session);
	if (!names_of(directory))
		return session_leave(session, ST_NO_MEMORY);
	entry_use(directory);
	while (st == ST_OK && directory->directory->is_listing)
		st = session_await(session);
	if (st == ST_OK && names_are_complete(directory)) {
		session->counters[COUNT_HITS]++;
		st = list_from_memory(directory, listing);
	} else if (st == ST_OK) {
		session->counters[COUNT_MISSES]++;
		directory->directory->is_listing = true;
		st = listing_fetch(directory, listing);
	}
	if (st == ST_OK)
		prefetch_after_listing(directory);
	entry_put(directory);
	return session_leave(session, st);
}

void cache_release_listing(struct listing *listing)
{
	struct tenure *session = listing ? listing->session : NULL;

	if (!listing)
		return;
	session_lock(session);
	listing_free(listing);
	session_unlock(session);
}

/* What it reads of a name never changes, so it needs no lock. */
bool cache_next_listed(const struct listing *listing, uint64_t position, struct listed *listed)
{
	size_t low = 0, high = listing->count;
	const struct name *name;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (position_of(listing->names[middle]) <= position)
			low = middle + 1;
		else
			high = middle;
	}
	if (low == listing->count)
		return false;
	name = listing->names[low];
	*listed = (struct listed){ name->text, position_of(name), name->id, name->type };
	return true;
}
