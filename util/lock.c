/* Which locks make sense, and which exclude each other. */
#include "util/lock.h"

#include "util/intervals.h"

static bool has_range(const struct lock *lock)
{
	return lock->kind != LOCK_RELEASE_ALL &&
	       (lock->rules == RULES_POSIX || lock->rules == RULES_WINDOWS);
}

enum status lock_check(const struct lock *lock)
{
	struct byte_range range = lock->range;

	if ((unsigned)lock->rules >= LOCK_RULES || (unsigned)lock->kind > LOCK_RELEASE_ALL ||
	    (lock->rules == RULES_UNIT && lock->kind == LOCK_EXCLUSIVE))
		return ST_INVALID;
	if (!has_range(lock))
		return ST_OK;
	if (!byte_range_is_valid(range))
		return ST_RANGE;
	/* Splitting and merging count with the byte after a range. */
	if (lock->rules == RULES_POSIX &&
	    (range.offset == UINT64_MAX || range.length > UINT64_MAX - range.offset))
		return ST_INVALID;
	return ST_OK;
}

struct byte_range lock_extent(const struct lock *lock)
{
	if (!has_range(lock))
		return (struct byte_range){ 0, UINT64_MAX };
	if (lock->rules == RULES_POSIX && lock->range.length == 0)
		return (struct byte_range){ lock->range.offset, UINT64_MAX - lock->range.offset };
	return lock->range;
}

bool lock_minds(const struct lock *wanted, enum lock_rules rules, bool exclusive)
{
	static const bool meet[LOCK_RULES][LOCK_RULES] = {
		[RULES_POSIX] = { [RULES_POSIX] = true, [RULES_WINDOWS] = true },
		[RULES_WINDOWS] = { [RULES_POSIX] = true, [RULES_WINDOWS] = true },
		[RULES_WHOLE_FILE] = { [RULES_WHOLE_FILE] = true },
	};

	return !lock_releases(wanted) && meet[wanted->rules][rules] &&
	       (exclusive || wanted->kind == LOCK_EXCLUSIVE);
}

/* [MS-FSA] 2.1.4.10: an owner may stack a shared lock on its own, but never an exclusive one. */
bool lock_minds_own(const struct lock *wanted, enum lock_rules rules)
{
	return rules != wanted->rules || (rules == RULES_WINDOWS && wanted->kind == LOCK_EXCLUSIVE);
}

bool lock_refuses(const struct lock *held, const struct lock *wanted)
{
	return !lock_releases(held) &&
	       lock_minds(wanted, held->rules, held->kind == LOCK_EXCLUSIVE) &&
	       (lock_minds_own(wanted, held->rules) ||
		!lock_owners_equal(&held->owner, &wanted->owner)) &&
	       byte_ranges_meet(lock_extent(held), lock_extent(wanted));
}
