/*
 * Blocks of files on the local disk, kept across restarts and within a quota. It is only ever a
 * copy: whatever goes wrong in it, a block is missed and fetched again. Any thread may call it,
 * and all calls may wait for the disk.
 */
#ifndef CLIENT_CACHE_WAREHOUSE_H
#define CLIENT_CACHE_WAREHOUSE_H

#include <stdint.h>

#include "proto/native.h"
#include "util/problem.h"

#define BLOCK_SIZE (64 * KIB)

struct warehouse;

/* A file's contents at one time. The version is never 0. */
struct edition {
	tn_id id;
	uint64_t version;
};

/*
 * Each `origin`, which names a server, an account and a share, has a store of its own below
 * `directory`. Fails if another process has that store open, or a newer release has written it.
 * It reads the store's whole directory, and must not be carried across a fork().
 */
struct warehouse *warehouse_open(const char *directory, const char *origin, uint64_t quota,
				 struct problem *problem);

/* No other call may be running. NULL is allowed. */
void warehouse_close(struct warehouse *warehouse);

/*
 * Stores `size` bytes as the blocks from number `first` on; only the file's last block may be
 * short. Any other edition of the file goes. Returns whether all of them were stored.
 */
bool warehouse_put(struct warehouse *warehouse, const struct edition *edition, uint64_t first,
		   const void *data, size_t size);

/*
 * Reads blocks from number `first` on into the `room` bytes of `data`, up to the first that is
 * missing, short or fails its checksum. Returns the number of good bytes. They include a short
 * block, but no part of one that does not fit. The rest of the room may be overwritten.
 */
size_t warehouse_get(struct warehouse *warehouse, const struct edition *edition, uint64_t first,
		     void *data, size_t room);

struct warehouse_usage {
	uint64_t bytes;	  /* that count against the quota */
	uint64_t damaged; /* blocks that have failed their checksum since it was opened */
};

/* Never waits for the disk. */
struct warehouse_usage warehouse_usage(struct warehouse *warehouse);

#endif
