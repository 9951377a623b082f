/*
 * One file's advisory locks: byte ranges under POSIX rules, and beside them whole-file locks as
 * flock(2) has them. They bar no I/O. A call takes logarithmic time for each lock that it changes.
 * Locks split and merge, so unlike the rest of the core this owns its memory; an empty table has
 * none.
 */
#ifndef OPLOCK_ADVISORY_H
#define OPLOCK_ADVISORY_H

#include "oplock/locks.h"
#include "util/hash.h"
#include "util/list.h"
#include "util/status.h"

struct advisory_table {
	struct lock_table ranges, whole_files;
	struct hash by_owner;
	struct list owners;
};

void advisory_init(struct advisory_table *table);

static inline size_t advisory_count(const struct advisory_table *table)
{
	return table->ranges.count + table->whole_files.count;
}

/* The others take only valid locks: those whose range ends before the last possible byte. */
bool advisory_is_valid(const struct advisory_lock *lock);

/* One lock in the way of `wanted`, or one of ADVISORY_NONE. A mandatory one has no client. */
struct advisory_lock advisory_test(const struct advisory_table *table,
				   const struct lock_table *mandatory,
				   const struct advisory_lock *wanted);

/*
 * Replaces whatever its owner has in that range; ADVISORY_NONE unlocks. Nothing changes on
 * ST_LOCKED, nor on ST_NO_MEMORY, which without `may_grow` refuses all that could add a lock.
 */
enum status advisory_set(struct advisory_table *table, const struct lock_table *mandatory,
			 const struct advisory_lock *wanted, bool may_grow);

void advisory_drop_client(struct advisory_table *table, uint64_t client);

/* Whether they refuse a mandatory lock. */
bool advisory_refuse(const struct advisory_table *table, const struct range_lock *wanted);

#endif
