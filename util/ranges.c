#include "util/ranges.h"

#include <stdlib.h>
#include <string.h>

#include "util/macros.h"

bool ranges_reserve(struct ranges *set)
{
	size_t room = set->room ? set->room * 2 : 4;
	struct range *larger;

	if (set->count < set->room)
		return true;
	larger = reallocarray(set->at, room, sizeof(*larger));
	if (!larger)
		return false;
	set->at = larger;
	set->room = room;
	return true;
}

size_t ranges_first_from(const struct ranges *set, uint64_t offset)
{
	size_t low = 0, high = set->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (set->at[middle].end <= offset)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

bool ranges_add(struct ranges *set, uint64_t start, uint64_t end)
{
	size_t first = start ? ranges_first_from(set, start - 1) : 0, after = first;

	if (start >= end)
		return true;
	if (!ranges_reserve(set))
		return false;
	for (; after < set->count && set->at[after].start <= end; after++) {
		start = MIN(start, set->at[after].start);
		end = MAX(end, set->at[after].end);
		set->bytes -= set->at[after].end - set->at[after].start;
	}
	memmove(&set->at[first + 1], &set->at[after], (set->count - after) * sizeof(set->at[0]));
	set->at[first] = (struct range){ start, end };
	set->count = set->count + 1 - (after - first);
	set->bytes += end - start;
	return true;
}

bool ranges_overlap(const struct ranges *set, uint64_t start, uint64_t end)
{
	size_t i = ranges_first_from(set, start);

	return start < end && i < set->count && set->at[i].start < end;
}

bool ranges_cover(const struct ranges *set, uint64_t start, uint64_t end)
{
	size_t i = ranges_first_from(set, start);

	return start >= end ||
	       (i < set->count && set->at[i].start <= start && set->at[i].end >= end);
}

void ranges_clear(struct ranges *set)
{
	free(set->at);
	*set = (struct ranges){ 0 };
}
