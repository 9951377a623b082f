/*
 * The locks on one file, under four sets of rules. A server decides by it, and a client keeps its
 * own locks in one. A call takes logarithmic time for each lock that it changes. The table owns its
 * memory; an empty one has none.
 */
#ifndef UTIL_LOCKTABLE_H
#define UTIL_LOCKTABLE_H

#include "util/hash.h"
#include "util/intervals.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/status.h"

struct lock_table {
	unsigned units; /* the caller's to set: how many of RULES_UNIT there may be */

	struct intervals by_rules[LOCK_RULES];
	struct hash by_owner;
	struct list owners;
};

/* Memory set aside, so that taking a lock cannot fail. Zeroed is empty. */
struct lock_spares {
	void *first;
	size_t count;
};

/* Enough for so many calls of lock_table_set(). */
bool lock_spares_fill(struct lock_spares *spares, size_t calls);
void lock_spares_free(struct lock_spares *spares);

void lock_table_init(struct lock_table *table);
void lock_table_clear(struct lock_table *table);
size_t lock_table_count(const struct lock_table *table);
size_t lock_table_count_of(const struct lock_table *table, enum lock_rules rules);

/* Whether anything is in the way of `wanted`. `in_the_way` may be NULL. */
bool lock_table_refuses(const struct lock_table *table, const struct lock *wanted,
			struct lock *in_the_way);

/*
 * Whether a lock of RULES_WINDOWS bars this read or write. A handle's is never barred by its own
 * client's other kind of owner: the client sees to that, by asking with `by` such an owner.
 */
bool lock_table_bars(const struct lock_table *table, const struct lock_owner *by,
		     struct byte_range range, bool writes);

/*
 * Takes or releases, whatever is in the way. Under POSIX rules it replaces what the owner has in
 * that range, and splits and merges. ST_NOT_LOCKED, the only failure, if Windows' rules find no
 * lock of exactly that range to release, or the owner has no unit.
 */
enum status lock_table_set(struct lock_table *table, const struct lock *lock,
			   struct lock_spares *spares);

/* How many locks the owner has under those rules, or of exactly that range under Windows'. */
size_t lock_table_owned(const struct lock_table *table, const struct lock_owner *owner,
			enum lock_rules rules, const struct byte_range *exactly);

/* Whether the owner's locks, of either kind, cover all of it. For POSIX and whole-file rules. */
bool lock_table_covers(const struct lock_table *table, const struct lock *lock);

/* Whether setting it would cut one of its owner's locks in two. */
bool lock_table_splits(const struct lock_table *table, const struct lock *lock);

/* Whether another client has a lock that is not a handle's, and so may outlast its handle. */
bool lock_table_has_strangers(const struct lock_table *table, uint64_t client);

/* These end locks under all rules. */
void lock_table_drop_owner(struct lock_table *table, const struct lock_owner *owner);
void lock_table_drop_client(struct lock_table *table, uint64_t client);

/*
 * Each calls `visit`, which must not change the table, until it returns false; and returns false if
 * it did. The first gives an owner's exclusive locks before its shared ones: an order in which they
 * could be taken again.
 */
typedef bool lock_visitor(const struct lock *lock, void *context);
bool lock_table_each(const struct lock_table *table, lock_visitor *visit, void *context);
bool lock_table_each_in_the_way(const struct lock_table *table, const struct lock *wanted,
				lock_visitor *visit, void *context);

#endif
