/*
 * Which segments there are, what they take, and in which order they were used. For one thread at
 * a time. Changes are made between index_begin() and index_end().
 */
#ifndef CLIENT_CACHE_WAREHOUSE_INDEX_H
#define CLIENT_CACHE_WAREHOUSE_INDEX_H

#include "client/cache/warehouse/segment.h"

struct index;

struct index_entry {
	struct segment_key key;
	struct footprint footprint;
	uint64_t used; /* on the index's clock */
};

struct index *index_open(const char *path, struct problem *problem);
void index_close(struct index *index);

/* After a failure, nothing is found or changed until index_end(), which then undoes it all. */
void index_begin(struct index *index);
bool index_end(struct index *index);
bool index_has_failed(const struct index *index);

uint64_t index_bytes(const struct index *index);

/* Counts uses. Whatever is used from now on gets a later time. */
uint64_t index_clock(const struct index *index);

uint64_t index_count(struct index *index);

/* Each leaves `*entry` alone if it finds nothing. */
bool index_find(struct index *index, const struct segment_key *key, struct index_entry *entry);
bool index_find_of_file(struct index *index, uint64_t file, struct index_entry *entry);
bool index_find_used_after(struct index *index, uint64_t time, struct index_entry *entry);

/* Adds or changes an entry, as just used. `entry` has the footprint that the index has so far. */
void index_record(struct index *index, const struct index_entry *entry, struct footprint grown);
void index_touch(struct index *index, const struct segment_key *key);
void index_remove(struct index *index, const struct index_entry *entry);

#endif
