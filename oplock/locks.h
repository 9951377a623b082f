/*
 * Byte-range locks under Windows' rules: mandatory, stacking, and owned by a handle. Each call
 * takes time logarithmic in the number of locks. As elsewhere in the core, the caller owns the
 * memory.
 */
#ifndef OPLOCK_LOCKS_H
#define OPLOCK_LOCKS_H

#include <stddef.h>

#include "oplock/types.h"

struct range_lock {
	uint64_t owner;		 /* in; never 0 or UINT64_MAX */
	struct byte_range range; /* in */
	bool exclusive;		 /* in */

	struct range_lock *below[2];
	uint64_t last_below;  /* the highest byte that it, or any lock below it, covers */
	uint64_t owner_below; /* the one owner of those that can conflict; 0 if none can */
};

/* Zeroed is empty. */
struct lock_table {
	struct range_lock *trees[2]; /* shared, and exclusive */
	size_t count;
};

/* A range may end at the last possible byte, but not wrap past it. */
static inline bool byte_range_is_valid(struct byte_range range)
{
	return range.length == 0 || range.length - 1 <= UINT64_MAX - range.offset;
}

/* [MS-FSA] 2.1.4.10: whether the locks refuse a new one; and a read or a write. Nobody's owner is
 * 0. */
bool locks_refuse(const struct lock_table *table, const struct range_lock *wanted);
bool locks_bar(const struct lock_table *table, uint64_t owner, struct byte_range range,
	       bool writes);

/* An exclusive lock, or failing that with `shared_too` a shared one, that meets the range. */
struct range_lock *locks_find_overlap(const struct lock_table *table, struct byte_range range,
				      uint64_t except_owner, bool shared_too);

void locks_add(struct lock_table *table, struct range_lock *lock);
void locks_remove(struct lock_table *table, struct range_lock *lock);

/* The lock that an unlock of exactly this range removes: an exclusive one first. */
struct range_lock *locks_find(const struct lock_table *table, uint64_t owner,
			      struct byte_range range);

#endif
