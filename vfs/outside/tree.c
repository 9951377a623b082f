/* Watches for those who listen to a directory, or to all that is below it. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/clock.h"
#include "vfs/folder.h"
#include "vfs/outside/watcher.h"

enum {
	MOST_READ_AT_AN_EVENT = 256, /* other events are waiting */
	RETRY_MS = 10000
};

/* Directories that have yet to be read, each with a use. */
struct walk {
	struct watcher *watcher;
	struct watched **pending;
	size_t count, room, most_read;
	bool tells, is_complete;
};

bool vfs_add_listener(struct vfs *vfs, const struct file_id *directory, bool to_tree)
{
	struct watched *watched;

	if (!vfs->watcher)
		return false;
	watcher_lock(vfs->watcher);
	watched = watched_get(vfs->watcher, directory);
	if (watched && watched->listeners++ == 0) {
		list_append(&vfs->watcher->listened, &watched->listened);
		watched->has_gaps = false;
		watched->retry_ms = clock_ms() + RETRY_MS / 10;
	}
	if (watched)
		watched->tree_listeners += to_tree;
	watcher_unlock(vfs->watcher);
	return watched != NULL;
}

void vfs_remove_listener(struct vfs *vfs, const struct file_id *directory, bool to_tree)
{
	struct watched *watched;

	watcher_lock(vfs->watcher);
	watched = watched_find(vfs->watcher, directory);
	if (--watched->listeners == 0)
		list_remove(&watched->listened);
	if (to_tree && --watched->tree_listeners == 0)
		watcher_review_trees(vfs->watcher);
	watched_put(vfs->watcher, watched);
	watcher_unlock(vfs->watcher);
}

/* Under the lock. */
static void add_pending(struct walk *walk, struct watched *directory)
{
	if (walk->count == walk->room) {
		size_t room = 2 * walk->room + 16;
		struct watched **larger =
			reallocarray(walk->pending, room, sizeof(struct watched *));

		if (!larger) {
			walk->is_complete = false;
			return;
		}
		walk->pending = larger;
		walk->room = room;
	}
	walk->pending[walk->count++] = watched_use(walk->watcher, directory);
}

static void descend(struct walk *walk, struct vfs_export *export, const struct file_id *id)
{
	struct watcher *watcher = walk->watcher;
	enum backing backing = UNBACKED_NO_WATCH;
	struct watched *directory;
	struct sighting now;

	watcher_lock(watcher);
	directory = watched_get(watcher, id);
	if (directory && (directory->watch >= 0 || watcher_has_room_for_trees(watcher))) {
		watcher_unlock(watcher);
		backing = watched_locate_surely(watcher, export, directory, &now);
		watcher_lock(watcher);
	}
	if (backing == BACKED)
		add_pending(walk, directory);
	walk->is_complete &= backing != UNBACKED_NO_WATCH;
	watched_put(watcher, directory);
	watcher_unlock(watcher);
}

static void visit(struct walk *walk, const struct vfs_object *directory,
		  const struct outside_name *at, unsigned type)
{
	const struct outside_handlers *handlers = &walk->watcher->handlers;
	struct names *names = walk->watcher->vfs->names;
	uint64_t moment = names_moment(names);
	struct file_attr attr = { 0 };

	if (name_is_reserved(at->name, strlen(at->name)))
		return;
	if ((type == DT_DIR || type == DT_UNKNOWN) &&
	    (stat_at(directory->export, directory->fd, at->name, &attr) != ST_OK ||
	     is_reserved_folder(directory->export, &attr.id)))
		return;
	if (walk->tells)
		handlers->entry_changed(
			handlers->context,
			&(struct outside_change){ OUTSIDE_ADDED, *at,
						  .is_directory = S_ISDIR(attr.mode) });
	if (!S_ISDIR(attr.mode) || !vfs_may_read_entry(directory, at->name))
		return;
	names_remember(names, &attr.id, &at->directory, at->name, moment);
	descend(walk, directory->export, &attr.id);
}

static void read_directory(struct walk *walk, struct vfs_export *export, struct watched *directory)
{
	struct vfs_object object = { .export = export, .fd = -1 };
	const struct dirent *entry;
	struct file_attr attr;
	char path[PATH_MAX];
	DIR *entries = NULL;

	if (watched_path(walk->watcher, export, directory, "", path))
		object.fd = open_beneath(export->root, *path ? path : ".", O_PATH, 0, true);
	if (object.fd < 0)
		return;
	if (stat_at(export, object.fd, "", &attr) == ST_OK &&
	    file_id_equal(&attr.id, &directory->id))
		entries = open_entries(&object, 0);
	while (entries && (entry = next_entry(entries)))
		visit(walk, &object, &(struct outside_name){ directory->id, entry->d_name },
		      entry->d_type);
	if (entries)
		closedir(entries);
	close(object.fd);
}

/* Under the lock. */
static void read_pending(struct walk *walk)
{
	struct watcher *watcher = walk->watcher;

	for (size_t read = 0; walk->count > 0; read++) {
		struct watched *directory = walk->pending[--walk->count];
		struct vfs_export *export = directory->export;

		walk->is_complete &= read < walk->most_read;
		watcher_unlock(watcher);
		if (export && read < walk->most_read)
			read_directory(walk, export, directory);
		watcher_lock(watcher);
		watched_put(watcher, directory);
	}
	free(walk->pending);
}

void tree_add(struct watcher *watcher, struct vfs_export *export, const struct file_id *id,
	      bool tells)
{
	struct walk walk = { watcher, .most_read = MOST_READ_AT_AN_EVENT, tells, true };
	char name[NAME_MAX + 1];
	struct file_id parent;

	descend(&walk, export, id);
	watcher_lock(watcher);
	read_pending(&walk);
	if (!walk.is_complete && names_recall(watcher->vfs->names, id, &parent, name))
		for (struct watched *above = watched_find(watcher, &parent); above;
		     above = above->parent)
			above->has_gaps |= above->tree_listeners > 0;
	watcher_unlock(watcher);
}

/* As for an NFS handle, so that one that has left the export is not searched for every time. */
static enum backing find(struct watcher *watcher, struct vfs_export *export,
			 struct watched *watched)
{
	const struct file_name by_id = { .base = &watched->id, .path = "", .is_handle = true };
	struct vfs_place place;
	struct sighting now;

	if (vfs_resolve(export, &by_id, true, &place) != ST_OK)
		return UNBACKED_CHANGING;
	vfs_release(&place);
	return watched_locate_surely(watcher, export, watched, &now);
}

enum backing vfs_watch_for_listener(struct vfs_export *export, const struct file_id *directory,
				    bool to_tree)
{
	struct watcher *watcher = export->vfs->watcher;
	struct walk walk = { watcher, .most_read = SIZE_MAX, false, true };
	struct watched *watched;
	enum backing backing;

	vfs_act_as(NULL);
	watcher_lock(watcher);
	watched = watched_get(watcher, directory);
	watcher_unlock(watcher);
	if (!watched)
		return UNBACKED_NO_WATCH;
	backing = find(watcher, export, watched);
	watcher_lock(watcher);
	if (backing == BACKED && to_tree)
		add_pending(&walk, watched);
	read_pending(&walk);
	backing = walk.is_complete ? backing : UNBACKED_NO_WATCH;
	if (backing == UNBACKED_NO_WATCH) {
		watched->has_gaps = true;
		watched->retry_ms = clock_ms() + RETRY_MS;
	} else if (backing == BACKED) {
		watched->retry_ms = 0;
	}
	watched_put(watcher, watched);
	watcher_unlock(watcher);
	return backing;
}

void listeners_review(struct watcher *watcher)
{
	uint64_t now_ms = clock_ms();
	struct list unseen, *at;

	list_take_all(&unseen, &watcher->listened);
	while ((at = list_pop(&unseen))) {
		struct watched *watched = container_of(at, struct watched, listened);
		const struct file_id id = watched->id;

		list_append(&watcher->listened, at);
		if (now_ms < watched->retry_ms || watched->is_unlinked ||
		    !(watched->has_gaps || !watched_is_in_place(watched)))
			continue;
		watched->has_gaps = false;
		watched->retry_ms = now_ms + RETRY_MS;
		watcher_unlock(watcher);
		watcher->handlers.listener_is_behind(watcher->handlers.context, &id);
		watcher_lock(watcher);
	}
}

bool vfs_may_list(struct vfs_export *export, const struct file_id *directory)
{
	struct watcher *watcher = export->vfs->watcher;
	struct watched *watched;
	char path[PATH_MAX];
	bool is_inside;

	watcher_lock(watcher);
	watched = watched_use(watcher, watched_find(watcher, directory));
	is_inside = watched && watched_is_in_place(watched);
	watcher_unlock(watcher);
	is_inside = is_inside && watched_path(watcher, export, watched, ".", path);
	watcher_lock(watcher);
	watched_put(watcher, watched);
	watcher_unlock(watcher);
	if (!is_inside)
		return false;
	/* Any other failure only means that it has moved on since. */
	return faccessat(export->root, path, R_OK, AT_EACCESS) == 0 || errno != EACCES;
}
