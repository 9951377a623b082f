/* One lock, as a plain value. */
#ifndef UTIL_LOCK_H
#define UTIL_LOCK_H

#include <stdbool.h>
#include <stdint.h>

#include "util/status.h"

struct byte_range {
	uint64_t offset, length;
};

enum lock_kind {
	LOCK_RELEASE,
	LOCK_SHARED,
	LOCK_EXCLUSIVE,
	LOCK_RELEASE_ALL, /* that the owner has under these rules */
};

enum lock_rules {
	RULES_POSIX,	  /* advisory; a length of 0 reaches past any end */
	RULES_WHOLE_FILE, /* as flock(2): it meets only its like, and has no range */
	RULES_WINDOWS,	  /* mandatory and stacking; these and POSIX locks exclude each other */
	RULES_UNIT,	  /* of a semaphore: shared, stacking, and without a range */
	LOCK_RULES
};

/* One that is not a handle is the client's own notion, and bars no I/O of that client's. */
struct lock_owner {
	uint64_t client, id;
	bool is_handle;
};

struct lock {
	struct lock_owner owner;
	enum lock_rules rules;
	enum lock_kind kind;
	struct byte_range range;
	uint64_t party; /* within the client: who waits, for finding deadlocks; 0 is the owner */
	uint32_t pid;	/* only for showing */
};

static inline bool lock_releases(const struct lock *lock)
{
	return lock->kind == LOCK_RELEASE || lock->kind == LOCK_RELEASE_ALL;
}

static inline bool lock_owners_equal(const struct lock_owner *a, const struct lock_owner *b)
{
	return a->client == b->client && a->id == b->id && a->is_handle == b->is_handle;
}

/* All else takes only valid locks. ST_RANGE if a range wraps; ST_INVALID for other nonsense. */
enum status lock_check(const struct lock *lock);

/* The bytes that it stands for. Without an end or a range, they stop short of the last possible. */
struct byte_range lock_extent(const struct lock *lock);

/* Whether `held`, if it were held, would refuse `wanted`. Units never do. */
bool lock_refuses(const struct lock *held, const struct lock *wanted);

/* Parts of that: whether such locks can be in its way, and whether even its owner's can. */
bool lock_minds(const struct lock *wanted, enum lock_rules rules, bool exclusive);
bool lock_minds_own(const struct lock *wanted, enum lock_rules rules);

#endif
