/* The plain types of the core. Doors may include this file, and no other from oplock/. */
#ifndef OPLOCK_TYPES_H
#define OPLOCK_TYPES_H

#include <stdbool.h>
#include <stdint.h>

#include "util/lock.h"

/* Caching rights. W and H are never held without R. */
enum {
	CACHE_NONE = 0,
	CACHE_R = 1, /* serve reads from the cache */
	CACHE_H = 2, /* keep a handle that the program has closed */
	CACHE_W = 4, /* keep writes in the cache */

	CACHE_LEVEL2 = CACHE_R,
	CACHE_LEVEL1 = CACHE_R | CACHE_W,
	CACHE_BATCH = CACHE_R | CACHE_W | CACHE_H,
};

/* What an open does, and what it lets other opens do. With none, it is for attributes only. */
enum {
	ACCESS_READ = 1,
	ACCESS_WRITE = 2,
	ACCESS_DELETE = 4,
	ACCESS_ALL = 7,
	ACCESS_HOLDS = 8, /* does none of these, but what it denies counts: as for an open stream */
};

enum holder_kind {
	HOLDER_OPLOCK,	/* Windows NT's rules: one handle; falls to level 2 or to none */
	HOLDER_LEASE,	/* SMB 2.1's: any handles under one key; loses one right at a time */
	HOLDER_NATIVE,	/* as an oplock, but R covers attributes and every break is confirmed */
	HOLDER_LASTING, /* a native grant that needs no open; its H stands for opens for reading */
	HOLDER_DELEGATION, /* NFS's: RH or RWH, and given back whole */
	HOLDER_KINDS,
};

/* Operations under one key do not break each other. With `client` 0 it is nobody's key. */
struct oplock_key {
	uint64_t client;
	uint64_t chosen[2];
};

static inline bool oplock_keys_equal(const struct oplock_key *a, const struct oplock_key *b)
{
	return a->client == b->client && a->chosen[0] == b->chosen[0] &&
	       a->chosen[1] == b->chosen[1];
}

enum notice_kind {
	NOTICE_BREAK,
	NOTICE_REVOKED,	 /* the break was not answered in time */
	NOTICE_ASK_SIZE, /* someone wants the size and time of the data that the holder keeps */
};

struct oplock_notice {
	enum notice_kind kind;
	unsigned from, to;
	bool needs_answer;
	uint64_t sequence;
	bool continues; /* the next step of a break that was acknowledged */
};

#endif
