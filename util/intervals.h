/*
 * A set of byte ranges that may overlap, each shared or exclusive and with an owner. A call takes
 * logarithmic time for each range that it finds. The caller owns the memory.
 */
#ifndef UTIL_INTERVALS_H
#define UTIL_INTERVALS_H

#include <stddef.h>

#include "util/lock.h"

struct interval {
	uint64_t owner;		 /* in; never 0 or UINT64_MAX */
	struct byte_range range; /* in */
	bool exclusive;		 /* in */

	struct interval *below[2];
	uint64_t last_below;  /* the highest byte that it, or any below it, covers */
	uint64_t owner_below; /* the one owner of those that can be met; 0 if none can */
};

/* Zeroed is empty. */
struct intervals {
	struct interval *trees[2]; /* shared, and exclusive */
	size_t count;
};

/* A range may end at the last possible byte, but not wrap past it. */
static inline bool byte_range_is_valid(struct byte_range range)
{
	return range.length == 0 || range.length - 1 <= UINT64_MAX - range.offset;
}

/* [MS-FSA] 2.1.4.10: an empty range meets only one that has bytes on both sides of it. */
bool byte_ranges_meet(struct byte_range a, struct byte_range b);

void intervals_add(struct intervals *set, struct interval *interval);
void intervals_remove(struct intervals *set, struct interval *interval);

/* Those of one kind that meet a range. */
struct interval_search {
	bool exclusive;
	struct byte_range range;
	uint64_t except_owner;					      /* 0 for nobody */
	bool (*accepts)(const struct interval *found, void *context); /* NULL accepts any */
	void *context;
};

/* Offers them in order of range, and returns the first that is accepted. */
struct interval *intervals_find(const struct intervals *set, const struct interval_search *search);

/* The same, over all of that kind: the search's range and `except_owner` do not count. */
struct interval *intervals_find_any(const struct intervals *set,
				    const struct interval_search *search);

/* The owner's with exactly this range: one, exclusive if there is such; and their number. */
struct interval *intervals_find_equal(const struct intervals *set, uint64_t owner,
				      struct byte_range range);
size_t intervals_count_equal(const struct intervals *set, uint64_t owner, struct byte_range range);

#endif
