/* What the warehouse keeps and what it evicts, and how threads share it. */
#include "client/cache/warehouse.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "client/cache/warehouse/store.h"
#include "util/checksum.h"
#include "util/hash.h"

enum {
	SEGMENT_LOCKS = 64,
	HITS_PER_BATCH = 256
};

/* Segments that were read since the index was last told, oldest first. */
struct hits {
	struct segment_key keys[HITS_PER_BATCH];
	size_t count;
};

struct warehouse {
	struct store store;
	uint64_t quota, origin_seed;
	atomic_uint_least64_t bytes, damaged;

	/* Held through a whole put, and taken before the other locks. */
	pthread_mutex_t index_lock;
	/* So that a block that is being written is not taken for a damaged one. */
	pthread_mutex_t segment_locks[SEGMENT_LOCKS];
	pthread_mutex_t hits_lock;
	struct hits hits;
};

static pthread_mutex_t *lock_of(struct warehouse *warehouse, const struct segment_key *key)
{
	return &warehouse->segment_locks[hash_more(key->file, key->number) % SEGMENT_LOCKS];
}

/* Tells the index of the hits first, so that eviction follows the true order. */
static void begin_change(struct warehouse *warehouse)
{
	struct segment_key keys[HITS_PER_BATCH];
	size_t count;

	pthread_mutex_lock(&warehouse->hits_lock);
	count = warehouse->hits.count;
	memcpy(keys, warehouse->hits.keys, count * sizeof(keys[0]));
	warehouse->hits.count = 0;
	pthread_mutex_unlock(&warehouse->hits_lock);

	index_begin(warehouse->store.index);
	for (size_t i = 0; i < count; i++)
		index_touch(warehouse->store.index, &keys[i]);
}

static bool end_change(struct warehouse *warehouse)
{
	bool done = index_end(warehouse->store.index);

	atomic_store(&warehouse->bytes, index_bytes(warehouse->store.index));
	return done;
}

static void save_hits(struct warehouse *warehouse)
{
	pthread_mutex_lock(&warehouse->index_lock);
	begin_change(warehouse);
	end_change(warehouse);
	pthread_mutex_unlock(&warehouse->index_lock);
}

/* A hit that finds the batch full, while another thread is about to save it, goes unnoted. */
static void note_hit(struct warehouse *warehouse, const struct segment_key *key)
{
	struct hits *hits = &warehouse->hits;
	bool has_filled = false;

	pthread_mutex_lock(&warehouse->hits_lock);
	if (hits->count < HITS_PER_BATCH &&
	    (hits->count == 0 || memcmp(&hits->keys[hits->count - 1], key, sizeof(*key)) != 0)) {
		hits->keys[hits->count++] = *key;
		has_filled = hits->count == HITS_PER_BATCH;
	}
	pthread_mutex_unlock(&warehouse->hits_lock);
	if (has_filled)
		save_hits(warehouse);
}

static void discard(struct warehouse *warehouse, const struct index_entry *entry)
{
	segment_remove(warehouse->store.segments, &entry->key);
	index_remove(warehouse->store.index, entry);
}

/* The index has one edition of a file at a time, so any of its entries tells which. */
static void discard_other_edition(struct warehouse *warehouse, const struct segment_key *key)
{
	struct index_entry entry;

	while (index_find_of_file(warehouse->store.index, key->file, &entry) &&
	       entry.key.version != key->version)
		discard(warehouse, &entry);
}

/* Evicts nothing that was used after `latest`. */
static bool make_room(struct warehouse *warehouse, uint64_t needed, uint64_t latest)
{
	struct index *index = warehouse->store.index;
	struct index_entry oldest;

	while (index_bytes(index) + needed > warehouse->quota) {
		if (!index_find_used_after(index, 0, &oldest) || oldest.used > latest)
			return false;
		discard(warehouse, &oldest);
	}
	return true;
}

/* Enters a run before it is written, so that the quota holds at every moment. */
static bool reserve(struct warehouse *warehouse, const struct run *run, uint64_t latest)
{
	struct index *index = warehouse->store.index;
	struct index_entry entry = { .key = run->key };
	bool exists = index_find(index, &run->key, &entry);
	struct footprint grown = footprint_with(entry.footprint, run);

	if (grown.bytes > warehouse->quota)
		return false;
	if (exists)
		index_touch(index, &run->key); /* or it might be evicted to make its own room */
	if (!make_room(warehouse, grown.bytes - entry.footprint.bytes, latest))
		return false;
	index_record(index, &entry, grown);
	return true;
}

static bool write_run(struct warehouse *warehouse, const struct run *run, const void *data)
{
	bool is_written;

	pthread_mutex_lock(lock_of(warehouse, &run->key));
	is_written = segment_write(warehouse->store.segments, run, data);
	if (!is_written)
		segment_remove(warehouse->store.segments, &run->key);
	pthread_mutex_unlock(lock_of(warehouse, &run->key));
	return is_written;
}

static void forget(struct warehouse *warehouse, const struct segment_key *key)
{
	struct index_entry entry;

	index_begin(warehouse->store.index);
	if (index_find(warehouse->store.index, key, &entry))
		index_remove(warehouse->store.index, &entry);
	end_change(warehouse);
}

static bool put_run(struct warehouse *warehouse, const struct run *run, const void *data,
		    uint64_t latest)
{
	bool has_room;

	index_begin(warehouse->store.index);
	has_room = reserve(warehouse, run, latest);
	if (!end_change(warehouse) || !has_room)
		return false;
	if (write_run(warehouse, run, data))
		return true;
	forget(warehouse, &run->key);
	return false;
}

/* One part of a put never evicts another, and one that is beyond the quota evicts nothing. */
static bool put_locked(struct warehouse *warehouse, const struct edition *edition, uint64_t first,
		       const char *data, size_t size)
{
	struct run run = run_at(warehouse->origin_seed, edition, first, size);
	uint64_t latest;

	begin_change(warehouse);
	discard_other_edition(warehouse, &run.key);
	if (!end_change(warehouse) || size > warehouse->quota)
		return false;
	latest = index_clock(warehouse->store.index);
	for (size_t done = 0; done < size; done += run.size) {
		run = run_at(warehouse->origin_seed, edition, first + done / BLOCK_SIZE,
			     size - done);
		if (!put_run(warehouse, &run, data + done, latest))
			return false;
	}
	return true;
}

bool warehouse_put(struct warehouse *warehouse, const struct edition *edition, uint64_t first,
		   const void *data, size_t size)
{
	bool is_stored;

	pthread_mutex_lock(&warehouse->index_lock);
	is_stored = put_locked(warehouse, edition, first, data, size);
	pthread_mutex_unlock(&warehouse->index_lock);
	return is_stored;
}

static size_t read_run(struct warehouse *warehouse, const struct run *run, void *data)
{
	bool met_damage;
	size_t good;

	pthread_mutex_lock(lock_of(warehouse, &run->key));
	good = segment_read(warehouse->store.segments, run, data, &met_damage);
	pthread_mutex_unlock(lock_of(warehouse, &run->key));
	if (met_damage)
		atomic_fetch_add(&warehouse->damaged, 1);
	if (good > 0)
		note_hit(warehouse, &run->key);
	return good;
}

size_t warehouse_get(struct warehouse *warehouse, const struct edition *edition, uint64_t first,
		     void *data, size_t room)
{
	size_t done = 0;

	while (done < room) {
		struct run run = run_at(warehouse->origin_seed, edition, first + done / BLOCK_SIZE,
					room - done);
		size_t good = read_run(warehouse, &run, (char *)data + done);

		done += good;
		if (good < run.size)
			break;
	}
	return done;
}

struct warehouse_usage warehouse_usage(struct warehouse *warehouse)
{
	return (struct warehouse_usage){ atomic_load(&warehouse->bytes),
					 atomic_load(&warehouse->damaged) };
}

struct warehouse *warehouse_open(const char *directory, const char *origin, uint64_t quota,
				 struct problem *problem)
{
	struct warehouse *warehouse = calloc(1, sizeof(*warehouse));

	if (!warehouse) {
		problem_format(problem, "cache directory %s: %s", directory, strerror(ENOMEM));
		return NULL;
	}
	if (!store_open(&warehouse->store, directory, origin, problem)) {
		store_close(&warehouse->store);
		free(warehouse);
		return NULL;
	}
	warehouse->quota = quota;
	/* Not the hash that names the store: origins that share that must not share blocks. */
	warehouse->origin_seed = checksum(origin, strlen(origin), 1);
	pthread_mutex_init(&warehouse->index_lock, NULL);
	pthread_mutex_init(&warehouse->hits_lock, NULL);
	for (int i = 0; i < SEGMENT_LOCKS; i++)
		pthread_mutex_init(&warehouse->segment_locks[i], NULL);
	begin_change(warehouse);
	make_room(warehouse, 0, UINT64_MAX);
	end_change(warehouse);
	return warehouse;
}

void warehouse_close(struct warehouse *warehouse)
{
	if (!warehouse)
		return;
	save_hits(warehouse);
	store_close(&warehouse->store);
	pthread_mutex_destroy(&warehouse->index_lock);
	pthread_mutex_destroy(&warehouse->hits_lock);
	for (int i = 0; i < SEGMENT_LOCKS; i++)
		pthread_mutex_destroy(&warehouse->segment_locks[i]);
	free(warehouse);
}
