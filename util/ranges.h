/* A set of byte offsets, kept as sorted ranges that neither touch nor overlap. Zeroed is empty. */
#ifndef UTIL_RANGES_H
#define UTIL_RANGES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct range {
	uint64_t start, end; /* `end` is not in it */
};

struct ranges {
	struct range *at;
	size_t count, room;
	uint64_t bytes;
};

/* Makes room, so that the next ranges_add() cannot fail. */
bool ranges_reserve(struct ranges *set);
bool ranges_add(struct ranges *set, uint64_t start, uint64_t end);

/* The index of the first range that has an offset at or after `offset`; else the count. */
size_t ranges_first_from(const struct ranges *set, uint64_t offset);

/* An empty range overlaps nothing, and is always covered. */
bool ranges_overlap(const struct ranges *set, uint64_t start, uint64_t end);
bool ranges_cover(const struct ranges *set, uint64_t start, uint64_t end);
void ranges_clear(struct ranges *set);

#endif
