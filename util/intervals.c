/* Each tree is a treap in order of range, whose priorities are hashes of the nodes' addresses. */
#include "util/intervals.h"

#include "util/hash.h"
#include "util/macros.h"

#define SEVERAL_OWNERS UINT64_MAX

/* An empty range ends before it begins, so it meets only a range that has bytes on both sides. */
static uint64_t last_byte(struct byte_range range)
{
	return range.offset + range.length - (range.offset || range.length);
}

static bool is_nowhere(struct byte_range range)
{
	return range.offset == 0 && range.length == 0;
}

bool byte_ranges_meet(struct byte_range a, struct byte_range b)
{
	return !is_nowhere(a) && !is_nowhere(b) && a.offset <= last_byte(b) &&
	       b.offset <= last_byte(a);
}

static bool is_accepted(const struct interval *interval, const struct interval_search *search)
{
	return !search->accepts || search->accepts(interval, search->context);
}

static struct interval *find_meeting(struct interval *tree, const struct interval_search *search)
{
	for (; tree && tree->last_below >= search->range.offset; tree = tree->below[1]) {
		struct interval *found;

		if (tree->owner_below == 0 || tree->owner_below == search->except_owner)
			return NULL;
		found = find_meeting(tree->below[0], search);
		if (found || tree->range.offset > last_byte(search->range))
			return found;
		if (tree->owner != search->except_owner &&
		    byte_ranges_meet(tree->range, search->range) && is_accepted(tree, search))
			return tree;
	}
	return NULL;
}

struct interval *intervals_find(const struct intervals *set, const struct interval_search *search)
{
	return find_meeting(set->trees[search->exclusive], search);
}

static struct interval *find_any(struct interval *tree, const struct interval_search *search)
{
	for (; tree; tree = tree->below[1]) {
		struct interval *found = find_any(tree->below[0], search);

		if (found || is_accepted(tree, search))
			return found ? found : tree;
	}
	return NULL;
}

struct interval *intervals_find_any(const struct intervals *set,
				    const struct interval_search *search)
{
	return find_any(set->trees[search->exclusive], search);
}

static int compare_numbers(uint64_t a, uint64_t b)
{
	return (a > b) - (a < b);
}

static int compare(uint64_t owner, struct byte_range range, const struct interval *interval)
{
	if (range.offset != interval->range.offset)
		return compare_numbers(range.offset, interval->range.offset);
	return range.length != interval->range.length
		       ? compare_numbers(range.length, interval->range.length)
		       : compare_numbers(owner, interval->owner);
}

/* Equal ones stack, and are told apart by their addresses. */
static int side_of(const struct interval *interval, const struct interval *tree)
{
	int order = compare(interval->owner, interval->range, tree);

	return order ? order > 0 : (uintptr_t)interval > (uintptr_t)tree;
}

static bool outranks(const struct interval *a, const struct interval *b)
{
	return hash_number((uintptr_t)a) > hash_number((uintptr_t)b);
}

static struct interval *summed(struct interval *tree)
{
	tree->last_below = last_byte(tree->range);
	tree->owner_below = is_nowhere(tree->range) ? 0 : tree->owner;
	for (int side = 0; side < 2; side++) {
		const struct interval *child = tree->below[side];

		if (!child)
			continue;
		tree->last_below = MAX(tree->last_below, child->last_below);
		if (child->owner_below && child->owner_below != tree->owner_below)
			tree->owner_below = tree->owner_below ? SEVERAL_OWNERS : child->owner_below;
	}
	return tree;
}

static struct interval *with(struct interval *tree, struct interval *interval)
{
	struct interval *child;
	int side;

	if (!tree)
		return summed(interval);
	side = side_of(interval, tree);
	child = tree->below[side] = with(tree->below[side], interval);
	if (!outranks(child, tree))
		return summed(tree);
	tree->below[side] = child->below[!side];
	child->below[!side] = summed(tree);
	return summed(child);
}

static struct interval *joined(struct interval *lower, struct interval *higher)
{
	if (!lower || !higher)
		return lower ? lower : higher;
	if (outranks(lower, higher)) {
		lower->below[1] = joined(lower->below[1], higher);
		return summed(lower);
	}
	higher->below[0] = joined(lower, higher->below[0]);
	return summed(higher);
}

static struct interval *without(struct interval *tree, const struct interval *interval)
{
	int side;

	if (tree == interval)
		return joined(tree->below[0], tree->below[1]);
	side = side_of(interval, tree);
	tree->below[side] = without(tree->below[side], interval);
	return summed(tree);
}

void intervals_add(struct intervals *set, struct interval *interval)
{
	interval->below[0] = interval->below[1] = NULL;
	set->trees[interval->exclusive] = with(set->trees[interval->exclusive], interval);
	set->count++;
}

void intervals_remove(struct intervals *set, struct interval *interval)
{
	set->trees[interval->exclusive] = without(set->trees[interval->exclusive], interval);
	set->count--;
}

struct interval *intervals_find_equal(const struct intervals *set, uint64_t owner,
				      struct byte_range range)
{
	for (int exclusive = true; exclusive >= false; exclusive--) {
		for (struct interval *tree = set->trees[exclusive]; tree;) {
			int order = compare(owner, range, tree);

			if (order == 0)
				return tree;
			tree = tree->below[order > 0];
		}
	}
	return NULL;
}

static size_t count_equal(const struct interval *tree, uint64_t owner, struct byte_range range)
{
	int order;

	if (!tree)
		return 0;
	order = compare(owner, range, tree);
	if (order)
		return count_equal(tree->below[order > 0], owner, range);
	return 1 + count_equal(tree->below[0], owner, range) +
	       count_equal(tree->below[1], owner, range);
}

size_t intervals_count_equal(const struct intervals *set, uint64_t owner, struct byte_range range)
{
	return count_equal(set->trees[false], owner, range) +
	       count_equal(set->trees[true], owner, range);
}
