/*
 * Putting a file under watch. Its directory is watched and its name recorded first, and only then
 * is the name checked: so whatever happens to it either shows in that check or gives an event.
 */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "vfs/outside/watcher.h"

enum {
	MOST_STEPS = PATH_MAX / 2
};

/* The table of names forgets, and the records of directories that are in use do not. */
static void remind_names(struct watcher *watcher, const struct watched *watched)
{
	struct names *names = watcher->vfs->names;
	char name[NAME_MAX + 1];
	struct file_id parent;

	watcher_lock(watcher);
	for (; watched->parent; watched = watched->parent)
		if (!names_recall(names, &watched->id, &parent, name))
			names_remember(names, &watched->id, &watched->parent->id, watched->name, 0);
	watcher_unlock(watcher);
}

bool watched_path(struct watcher *watcher, struct vfs_export *export, struct watched *watched,
		  const char *name, char path[PATH_MAX])
{
	size_t length, size = strlen(name) + 1;

	if (!vfs_last_path(export, &watched->id, path)) {
		remind_names(watcher, watched);
		if (!vfs_last_path(export, &watched->id, path))
			return false;
	}
	length = strlen(path);
	if (length + 1 + size > PATH_MAX)
		return false;
	if (length && *name)
		path[length++] = '/';
	memcpy(path + length, name, size);
	return true;
}

/* A link on the way could lead anywhere, but not to this id, which is all that is trusted. */
static bool sight(struct watcher *watcher, struct vfs_export *export, const char *path,
		  const struct file_id *id, struct sighting *now)
{
	now->moment = watcher_moment(watcher);
	return stat_at(export, export->root, path, &now->attr) == ST_OK &&
	       file_id_equal(&now->attr.id, id);
}

static enum backing watch_inode(struct watcher *watcher, struct vfs_export *export,
				struct watched *watched, const char *path)
{
	int fd = open_beneath(export->root, *path ? path : ".", O_PATH | O_NOFOLLOW, 0, true);
	enum backing backing = UNBACKED_CHANGING;
	struct file_attr attr;

	if (fd < 0)
		return backing;
	if (stat_at(export, fd, "", &attr) != ST_OK || !file_id_equal(&attr.id, &watched->id)) {
		backing = UNBACKED_CHANGING;
	} else if (!is_changed_only_here(export, &attr.id, fd)) {
		backing = UNBACKED_FILESYSTEM;
	} else {
		watcher_lock(watcher);
		backing = watched_add_watch(watcher, watched, fd, S_ISDIR(attr.mode))
				  ? BACKED
				  : UNBACKED_NO_WATCH;
		watcher_unlock(watcher);
	}
	close(fd);
	return backing;
}

static bool is_ready_as_parent(const struct watched *directory)
{
	return directory->export && directory->watch >= 0;
}

/* Checks where it is said to be. `has_watch` is from when it was attached there. */
static enum backing verify(struct watcher *watcher, struct vfs_export *export,
			   struct watched *watched, bool has_watch, struct sighting *now)
{
	char path[PATH_MAX];
	enum backing backing;

	if (!watched_path(watcher, export, watched, "", path) ||
	    !sight(watcher, export, path, &watched->id, now))
		return UNBACKED_CHANGING;
	if (has_watch || !(S_ISDIR(now->attr.mode) || has_other_names(&now->attr)))
		return BACKED;
	backing = watch_inode(watcher, export, watched, path);
	if (backing == BACKED && !sight(watcher, export, path, &watched->id, now))
		return UNBACKED_CHANGING;
	return backing;
}

/* If its directory must be located first, that is `*first`, with a use. */
static enum backing locate_one(struct watcher *watcher, struct vfs_export *export,
			       struct watched *watched, struct sighting *now,
			       struct watched **first)
{
	bool is_root = file_id_equal(&watched->id, &export->root_id), is_attached, has_watch;
	struct watched *parent = NULL;
	char name[NAME_MAX + 1];
	struct file_id parent_id;
	enum backing backing;

	if (!is_root && !names_recall(watcher->vfs->names, &watched->id, &parent_id, name))
		return UNBACKED_CHANGING;
	watcher_lock(watcher);
	parent = is_root ? NULL : watched_get(watcher, &parent_id);
	*first = parent && !is_ready_as_parent(parent) ? parent : NULL;
	is_attached =
		is_root || (parent && !*first && watched_attach(watcher, watched, parent, name));
	if (!*first)
		watched_put(watcher, parent);
	if (is_attached)
		watched->export = export;
	has_watch = watched->watch >= 0;
	watcher_unlock(watcher);
	if (!is_attached)
		return UNBACKED_CHANGING;

	backing = verify(watcher, export, watched, has_watch, now);
	watcher_lock(watcher);
	if (backing == BACKED && !is_root && !watched->parent) /* an event has come meanwhile */
		backing = UNBACKED_CHANGING;
	if (backing != BACKED)
		watched_suspect(watcher, watched);
	watcher_unlock(watcher);
	return backing;
}

/* Goes up to the first directory that is not ready, and then starts again from the file. */
static enum backing locate_with_parents(struct watcher *watcher, struct vfs_export *export,
					struct watched *watched, struct sighting *now)
{
	struct watched *at = watched, *done = NULL;
	enum backing backing = UNBACKED_CHANGING;

	for (int steps = 0; steps < MOST_STEPS; steps++) {
		struct watched *first = NULL;

		backing = locate_one(watcher, export, at, now, &first);
		if (!first && (backing != BACKED || at == watched))
			break;
		watcher_lock(watcher);
		if (first == watched) /* outdated names have formed a cycle */
			watched_put(watcher, first);
		if (at != watched)
			watched_put(watcher, first ? at : done);
		watcher_unlock(watcher);
		done = first ? done : at; /* its watch must not be taken for the next one */
		steps = first ? steps : 0;
		at = first ? first : watched;
	}
	watcher_lock(watcher);
	watched_put(watcher, done);
	watched_put(watcher, at == watched ? NULL : at);
	watcher_unlock(watcher);
	return backing;
}

/* A watch needs the right to read, which the caller may lack. */
enum backing watched_locate(struct watcher *watcher, struct vfs_export *export,
			    struct watched *watched, struct sighting *now)
{
	enum backing backing = locate_with_parents(watcher, export, watched, now);
	const struct vfs_identity *identity = backing == BACKED ? NULL : act_as_daemon_briefly();

	if (!identity)
		return backing;
	backing = locate_with_parents(watcher, export, watched, now);
	act_as_again(identity);
	return backing;
}

enum backing watched_locate_surely(struct watcher *watcher, struct vfs_export *export,
				   struct watched *watched, struct sighting *now)
{
	enum backing backing = watched_locate(watcher, export, watched, now);

	if (backing != UNBACKED_CHANGING)
		return backing;
	remind_names(watcher, watched);
	pthread_rwlock_wrlock(&watcher->vfs->renaming);
	backing = watched_locate(watcher, export, watched, now);
	pthread_rwlock_unlock(&watcher->vfs->renaming);
	return backing;
}
