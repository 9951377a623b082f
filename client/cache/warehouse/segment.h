/*
 * A segment is a plain file that holds up to SEGMENT_BLOCKS neighbouring blocks of one edition,
 * each at a fixed place behind its size and checksum. Its name follows from its key, so reading
 * needs no index. The caller keeps reads and writes of one segment apart.
 */
#ifndef CLIENT_CACHE_WAREHOUSE_SEGMENT_H
#define CLIENT_CACHE_WAREHOUSE_SEGMENT_H

#include "client/cache/warehouse.h"

enum {
	SEGMENT_BLOCKS = 16
};

struct segment_key {
	uint64_t file; /* a hash of the id: files that share one only displace each other */
	uint64_t version;
	uint64_t number;
};

/* Consecutive blocks within one segment. */
struct run {
	struct segment_key key;
	uint64_t seed; /* stands for the origin, the whole id and the version */
	uint64_t first;
	size_t size;
};

/* What a segment takes of the disk. Zeroed for one that does not exist. */
struct footprint {
	uint64_t length; /* holes included */
	uint64_t bytes;	 /* an upper bound, in whole pages */
};

/* As much of the `size` bytes from block `first` on as lies in one segment. */
struct run run_at(uint64_t origin_seed, const struct edition *edition, uint64_t first, size_t size);

struct footprint footprint_with(struct footprint before, const struct run *run);

bool segment_write(int directory, const struct run *run, const void *data);

/* As warehouse_get(). A bad block is dropped, and sets `*met_damage`. */
size_t segment_read(int directory, const struct run *run, void *data, bool *met_damage);

bool segment_exists(int directory, const struct segment_key *key);
void segment_remove(int directory, const struct segment_key *key);

/* Returns false for a name that no segment has. */
bool segment_key_of(const char *name, struct segment_key *key);

#endif
