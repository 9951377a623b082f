/* Each tree is a treap in order of range, whose priorities are hashes of the locks' addresses. */
#include "oplock/locks.h"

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

static struct range_lock *find_overlap(struct range_lock *tree, struct byte_range range,
				       uint64_t except_owner)
{
	for (; tree && tree->last_below >= range.offset; tree = tree->below[1]) {
		struct range_lock *found;

		if (tree->owner_below == 0 || tree->owner_below == except_owner)
			return NULL;
		found = find_overlap(tree->below[0], range, except_owner);
		if (found || tree->range.offset > last_byte(range))
			return found;
		if (tree->owner != except_owner && last_byte(tree->range) >= range.offset &&
		    !is_nowhere(tree->range))
			return tree;
	}
	return NULL;
}

struct range_lock *locks_find_overlap(const struct lock_table *table, struct byte_range range,
				      uint64_t except_owner, bool shared_too)
{
	struct range_lock *found;

	if (is_nowhere(range))
		return NULL;
	found = find_overlap(table->trees[true], range, except_owner);
	return found || !shared_too ? found
				    : find_overlap(table->trees[false], range, except_owner);
}

bool locks_refuse(const struct lock_table *table, const struct range_lock *wanted)
{
	if (is_nowhere(wanted->range))
		return false;
	return find_overlap(table->trees[true], wanted->range,
			    wanted->exclusive ? 0 : wanted->owner) ||
	       (wanted->exclusive && find_overlap(table->trees[false], wanted->range, 0));
}

bool locks_bar(const struct lock_table *table, uint64_t owner, struct byte_range range, bool writes)
{
	if (table->count == 0 || range.length == 0)
		return false;
	if (!byte_range_is_valid(range))
		range.length = UINT64_MAX - range.offset + 1;
	return find_overlap(table->trees[true], range, owner) ||
	       (writes && find_overlap(table->trees[false], range, 0));
}

static int compare_numbers(uint64_t a, uint64_t b)
{
	return (a > b) - (a < b);
}

static int compare(uint64_t owner, struct byte_range range, const struct range_lock *lock)
{
	if (range.offset != lock->range.offset)
		return compare_numbers(range.offset, lock->range.offset);
	return range.length != lock->range.length
		       ? compare_numbers(range.length, lock->range.length)
		       : compare_numbers(owner, lock->owner);
}

/* Equal locks stack, and are told apart by their addresses. */
static int side_of(const struct range_lock *lock, const struct range_lock *tree)
{
	int order = compare(lock->owner, lock->range, tree);

	return order ? order > 0 : (uintptr_t)lock > (uintptr_t)tree;
}

static bool outranks(const struct range_lock *a, const struct range_lock *b)
{
	return hash_number((uintptr_t)a) > hash_number((uintptr_t)b);
}

static struct range_lock *summed(struct range_lock *tree)
{
	tree->last_below = last_byte(tree->range);
	tree->owner_below = is_nowhere(tree->range) ? 0 : tree->owner;
	for (int side = 0; side < 2; side++) {
		const struct range_lock *child = tree->below[side];

		if (!child)
			continue;
		tree->last_below = MAX(tree->last_below, child->last_below);
		if (child->owner_below && child->owner_below != tree->owner_below)
			tree->owner_below = tree->owner_below ? SEVERAL_OWNERS : child->owner_below;
	}
	return tree;
}

static struct range_lock *with(struct range_lock *tree, struct range_lock *lock)
{
	struct range_lock *child;
	int side;

	if (!tree)
		return summed(lock);
	side = side_of(lock, tree);
	child = tree->below[side] = with(tree->below[side], lock);
	if (!outranks(child, tree))
		return summed(tree);
	tree->below[side] = child->below[!side];
	child->below[!side] = summed(tree);
	return summed(child);
}

static struct range_lock *joined(struct range_lock *lower, struct range_lock *higher)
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

static struct range_lock *without(struct range_lock *tree, const struct range_lock *lock)
{
	int side;

	if (tree == lock)
		return joined(tree->below[0], tree->below[1]);
	side = side_of(lock, tree);
	tree->below[side] = without(tree->below[side], lock);
	return summed(tree);
}

void locks_add(struct lock_table *table, struct range_lock *lock)
{
	lock->below[0] = lock->below[1] = NULL;
	table->trees[lock->exclusive] = with(table->trees[lock->exclusive], lock);
	table->count++;
}

void locks_remove(struct lock_table *table, struct range_lock *lock)
{
	table->trees[lock->exclusive] = without(table->trees[lock->exclusive], lock);
	table->count--;
}

struct range_lock *locks_find(const struct lock_table *table, uint64_t owner,
			      struct byte_range range)
{
	for (int exclusive = true; exclusive >= false; exclusive--) {
		for (struct range_lock *tree = table->trees[exclusive]; tree;) {
			int order = compare(owner, range, tree);

			if (order == 0)
				return tree;
			tree = tree->below[order > 0];
		}
	}
	return NULL;
}
