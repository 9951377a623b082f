/* The files whose changes must be told, and those that are merely worth following. */
#include "vfs/outside/watcher.h"

static bool is_as_seen(const struct vfs_covering *covering, uint64_t code)
{
	return !covering->as_seen || stamp_code(covering->as_seen) == code;
}

static bool sight_by_descriptor(struct watcher *watcher, const struct vfs_object *file,
				struct sighting *now)
{
	now->moment = watcher_moment(watcher);
	return file && vfs_stat(file, true, &now->attr) == ST_OK;
}

/* Under the lock: whether every change of it would give an event already. */
static bool is_watched(const struct watched *watched)
{
	return watched->export && !list_linked(&watched->suspect) &&
	       (watched->watch >= 0 || (watched->parent && watched->parent->watch >= 0));
}

/* Nothing can be done to a file that has no name, but through a descriptor. */
static enum backing find(struct watcher *watcher, const struct vfs_covering *covering,
			 struct watched *watched, bool may_block, struct sighting *now)
{
	enum backing backing = (may_block ? watched_locate_surely : watched_locate)(
		watcher, covering->export, watched, now);

	if (backing != UNBACKED_CHANGING || !sight_by_descriptor(watcher, covering->file, now) ||
	    now->attr.links > 0)
		return backing;
	watcher_lock(watcher);
	watched->is_unlinked = true;
	watcher_unlock(watcher);
	return BACKED;
}

/* Called with the lock, which it gives up meanwhile. */
static enum backing make_current(struct watcher *watcher, const struct vfs_covering *covering,
				 struct watched *watched, bool may_block)
{
	bool is_known = is_watched(watched), has_watch = watched->watch >= 0;
	unsigned doubts = watched->doubts;
	enum backing backing = BACKED;
	struct sighting now;

	watcher_unlock(watcher);
	if (!is_known || !sight_by_descriptor(watcher, covering->file, &now) ||
	    (!has_watch && (S_ISDIR(now.attr.mode) || has_other_names(&now.attr))))
		backing = find(watcher, covering, watched, may_block, &now);
	watcher_lock(watcher);
	if (backing != BACKED)
		return backing;
	if (doubts != watched->doubts || !is_as_seen(covering, stamp_code(&now.attr)))
		return UNBACKED_CHANGING;
	if (!watched->is_current)
		stamps_renew(watched, &now);
	watched->is_current = true;
	return BACKED;
}

enum status vfs_cover(const struct vfs_covering *covering, bool may_block, enum backing *backing)
{
	struct watcher *watcher = covering->export->vfs->watcher;
	struct watched *watched;
	enum status st = ST_OK;

	*backing = UNBACKED_NO_WATCH;
	if (!watcher)
		return ST_OK;
	watcher_lock(watcher);
	watched = watched_get(watcher, covering->id);
	if (watched && !watched->is_covered)
		watched_use(watcher, watched)->is_covered = true;
	if (watched && watched->is_current && is_as_seen(covering, watched->whole.code))
		*backing = BACKED;
	else if (!may_block && !stays_in_memory(covering->export, covering->id))
		st = ST_WOULD_BLOCK;
	else if (watched)
		*backing = make_current(watcher, covering, watched, may_block);
	watched_put(watcher, watched);
	watcher_unlock(watcher);
	return *backing == UNBACKED_CHANGING && !may_block ? ST_WOULD_BLOCK : st;
}

bool vfs_is_covered(struct vfs *vfs, const struct file_id *id)
{
	const struct watched *watched;
	bool is;

	if (!vfs->watcher)
		return false;
	watcher_lock(vfs->watcher);
	watched = watched_find(vfs->watcher, id);
	is = watched && watched->is_current;
	watcher_unlock(vfs->watcher);
	return is;
}

void vfs_uncover(struct vfs *vfs, const struct file_id *id)
{
	struct watched *watched;

	if (!vfs->watcher)
		return;
	watcher_lock(vfs->watcher);
	watched = watched_find(vfs->watcher, id);
	if (watched && watched->is_covered) {
		watched->is_covered = watched->is_current = false;
		watched_put(vfs->watcher, watched);
	}
	watcher_unlock(vfs->watcher);
}

void vfs_follow(struct vfs_export *export, const struct file_id *id)
{
	struct watcher *watcher = export->vfs->watcher;
	struct watched *watched;
	struct sighting now;

	if (!watcher || !stays_in_memory(export, id))
		return;
	watcher_lock(watcher);
	watched = watched_get(watcher, id);
	if (watched && !watched->export && !watched->is_unlinked) {
		watcher_unlock(watcher);
		watched_locate(watcher, export, watched, &now);
		watcher_lock(watcher);
	}
	watched_put(watcher, watched);
	watcher_unlock(watcher);
}
