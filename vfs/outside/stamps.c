/*
 * Whether a file is as this daemon last left it or saw it. Attributes are read without the lock, so
 * moments put the readings in order: an own change is over before the moment of its own reading.
 */
#include "vfs/outside/watcher.h"

uint64_t stamp_code(const struct file_attr *attr)
{
	uint64_t code = hash_more(attr->size, attr->links);

	code = hash_more(code, (uint64_t)attr->modified.tv_sec);
	code = hash_more(code, (uint64_t)attr->modified.tv_nsec);
	code = hash_more(code, (uint64_t)attr->changed.tv_sec);
	return hash_more(code, (uint64_t)attr->changed.tv_nsec) | 1;
}

/* A file that is being written without a pause would otherwise hide a local chmod. */
static uint64_t ownership_code(const struct file_attr *attr)
{
	return hash_more(hash_more(attr->mode, attr->uid), attr->gid) | 1;
}

bool stamp_is_settled(const struct stamp *stamp, uint64_t moment)
{
	return !stamp->changing && moment > stamp->taken_at;
}

enum verdict stamps_judge(const struct watched *watched, const struct sighting *now)
{
	const struct stamp *ownership = &watched->ownership;

	if (watched->has_changed || (ownership->code && stamp_is_settled(ownership, now->moment) &&
				     ownership->code != ownership_code(&now->attr)))
		return VERDICT_CHANGED;
	if (!stamp_is_settled(&watched->whole, now->moment))
		return VERDICT_UNDECIDED;
	return watched->whole.code == stamp_code(&now->attr) ? VERDICT_SAME : VERDICT_CHANGED;
}

static void take(struct stamp *stamp, uint64_t code, uint64_t moment)
{
	if (moment < stamp->taken_at)
		return;
	stamp->code = code;
	stamp->taken_at = moment;
}

/* Without a version, another change in the same tick of the clock could look the same. */
void stamps_renew(struct watched *watched, const struct sighting *now)
{
	uint64_t code = stamp_code(&now->attr);

	watched->has_changed = false;
	if (stamp_is_settled(&watched->ownership, now->moment))
		take(&watched->ownership, ownership_code(&now->attr), now->moment);
	if (!stamp_is_settled(&watched->whole, now->moment) || watched->whole.code == code)
		return;
	watched->is_own = false;
	take(&watched->whole, now->attr.version ? code : 0, now->moment);
}

void stamps_follow_own(struct watched *watched, const struct sighting *after, bool of_ownership)
{
	watched->is_own = true;
	take(&watched->whole, stamp_code(&after->attr), after->moment);
	if (of_ownership)
		take(&watched->ownership, ownership_code(&after->attr), after->moment);
}

void stamps_doubt(struct watched *watched)
{
	watched->doubts++;
	watched->whole.code = watched->ownership.code = 0;
	watched->is_current = watched->is_own = watched->has_changed = false;
}
