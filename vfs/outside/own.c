#include "vfs/outside/own.h"

#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>

#include "vfs/outside/watcher.h"

struct expectation {
	struct hash_link link;
	struct list ended;
	struct file_id directory;
	uint32_t event;
	uint64_t ended_at; /* 0 while the change is under way */
	char name[];
};

/* NULL while nothing is watched, or where no event could come. */
static struct watcher *watcher_for(const struct vfs_object *file)
{
	struct watcher *watcher = file->export->vfs->watcher;

	return watcher && atomic_load(&watcher->watches) > 0 &&
			       file->export->filesystem.is_changed_only_here
		       ? watcher
		       : NULL;
}

/* A stream is kept in its file. */
static bool sight(struct watcher *watcher, const struct vfs_object *file, struct sighting *now)
{
	struct vfs_object whole = *file;
	int error = errno;
	enum status st;

	whole.stream = NULL;
	whole.generation = file->stream ? 0 : file->generation;
	now->moment = watcher_moment(watcher);
	st = vfs_stat(&whole, true, &now->attr);
	errno = error;
	return st == ST_OK;
}

struct own_change own_begin(const struct vfs_object *file, enum own_kind kind)
{
	struct own_change change = { NULL, *file, kind };
	struct watcher *watcher = file->fd < 0 ? NULL : watcher_for(file);
	struct sighting before;
	struct watched *watched;

	if (!watcher || !sight(watcher, file, &before))
		return change;
	watcher_lock(watcher);
	watched = change.watched = watched_get(watcher, &before.attr.id);
	if (watched && !watched->is_current) {
		stamps_renew(watched, &before);
	} else if (watched && watched->whole.code &&
		   stamps_judge(watched, &before) == VERDICT_CHANGED) {
		watched->has_changed = true; /* which this change is about to hide */
		watched_suspect(watcher, watched);
	}
	if (watched) {
		watched->whole.changing++;
		watched->ownership.changing += kind == OWN_OWNERSHIP;
	}
	watcher_unlock(watcher);
	return change;
}

void own_end(const struct own_change *change)
{
	struct watched *watched = change->watched;
	struct watcher *watcher = watched ? change->file.export->vfs->watcher : NULL;
	struct sighting after;
	bool is_seen;

	if (!watched)
		return;
	is_seen = sight(watcher, &change->file, &after);
	watcher_lock(watcher);
	watched->whole.changing--;
	watched->ownership.changing -= change->kind == OWN_OWNERSHIP;
	if (is_seen)
		stamps_follow_own(watched, &after, change->kind == OWN_OWNERSHIP);
	if (is_seen && after.attr.links == 0) {
		watched->is_unlinked = true;
		watched_detach(watcher, watched);
	} else if (change->kind == OWN_NAMES && watched->export) {
		watched_suspect(watcher, watched); /* to be found in its new place */
	}
	watched_put(watcher, watched);
	watcher_unlock(watcher);
}

static uint64_t expectation_code(const struct file_id *directory, const char *name, uint32_t event)
{
	return hash_more(hash_more(directory->inode, event), hash_bytes(name, strlen(name)));
}

/* Without memory, the change passes for a local program's. */
static struct expectation *expect(struct watcher *watcher, const struct vfs_place *place,
				  uint32_t event)
{
	size_t size = strlen(place->name) + 1;
	struct expectation *expectation = calloc(1, sizeof(*expectation) + size);

	if (!expectation)
		return NULL;
	expectation->directory = place->parent_id;
	expectation->event = event;
	memcpy(expectation->name, place->name, size);
	hash_insert(&watcher->expected, &expectation->link,
		    expectation_code(&place->parent_id, place->name, event));
	return expectation;
}

static void expectation_free(struct watcher *watcher, struct expectation *expectation)
{
	hash_remove(&watcher->expected, &expectation->link);
	list_remove(&expectation->ended);
	free(expectation);
}

struct own_entry own_entry_begin(const struct vfs_place *place, uint32_t event)
{
	struct own_entry entry = { .directory = { NULL, place->parent, OWN_CONTENTS } };
	struct watcher *watcher = watcher_for(&place->parent);
	struct watched *directory;

	if (!watcher)
		return entry;
	entry.directory.file.generation = place->parent_id.generation;
	watcher_lock(watcher);
	directory = watched_find(watcher, &place->parent_id);
	if (directory && directory->watch >= 0)
		entry.expectation = expect(watcher, place, event);
	if (directory) {
		entry.directory.watched = watched_use(watcher, directory);
		directory->whole.changing++;
	}
	watcher_unlock(watcher);
	return entry;
}

void own_entry_end(const struct own_entry *entry, bool is_done)
{
	struct expectation *expectation = entry->expectation;
	struct watcher *watcher = entry->directory.file.export->vfs->watcher;

	own_end(&entry->directory);
	if (!expectation)
		return;
	watcher_lock(watcher);
	expectation->ended_at = watcher_moment(watcher);
	list_append(&watcher->ended_expectations, &expectation->ended);
	if (!is_done)
		expectation_free(watcher, expectation);
	pthread_cond_broadcast(&watcher->expectation_ended);
	watcher_unlock(watcher);
}

/* A directory in a tree is watched at once: its maker may tell a local program to use it. */
void own_note_made(const struct vfs_place *place)
{
	struct watcher *watcher = watcher_for(&place->parent);
	const struct sighting now = { .attr = place->attr };
	struct watched *watched;
	bool joins_tree;

	if (!watcher)
		return;
	watcher_lock(watcher);
	watched = watched_get(watcher, &place->attr.id);
	if (watched)
		stamps_follow_own(watched, &now, true);
	joins_tree =
		S_ISDIR(place->attr.mode) && watched_tree(watched_find(watcher, &place->parent_id));
	watched_put(watcher, watched);
	watcher_unlock(watcher);
	if (joins_tree)
		tree_add(watcher, place->parent.export, &place->attr.id, false);
}

static bool is_earlier(const struct expectation *a, const struct expectation *b)
{
	return a->ended_at && (!b->ended_at || a->ended_at < b->ended_at);
}

/* The earliest, since that is the next to expire. */
static struct expectation *find_expectation(struct watcher *watcher,
					    const struct file_id *directory, const char *name,
					    uint32_t event)
{
	struct expectation *found = NULL;

	hash_each_match(at, &watcher->expected, expectation_code(directory, name, event)) {
		struct expectation *one = container_of(at, struct expectation, link);

		if (one->event == event && file_id_equal(&one->directory, directory) &&
		    strcmp(one->name, name) == 0 && (!found || is_earlier(one, found)))
			found = one;
	}
	return found;
}

/* A change that is under way may yet fail, because a local program has made the same one. */
bool expectation_take(struct watcher *watcher, const struct watched *directory, const char *name,
		      uint32_t event)
{
	struct expectation *found;

	while ((found = find_expectation(watcher, &directory->id, name, event)) && !found->ended_at)
		pthread_cond_wait(&watcher->expectation_ended, &watcher->lock);
	if (found)
		expectation_free(watcher, found);
	return found != NULL;
}

static bool is_being_made(struct watcher *watcher, const struct file_id *directory,
			  const char *name)
{
	hash_each_match(at, &watcher->expected, expectation_code(directory, name, IN_CREATE))
		if (!container_of(at, struct expectation, link)->ended_at)
			return true;
	return false;
}

void expectation_await_making(struct watcher *watcher, const struct watched *directory,
			      const char *name)
{
	while (is_being_made(watcher, &directory->id, name))
		pthread_cond_wait(&watcher->expectation_ended, &watcher->lock);
}

void expectations_expire(struct watcher *watcher, uint64_t moment)
{
	list_each_safe(at, &watcher->ended_expectations) {
		struct expectation *expectation = container_of(at, struct expectation, ended);

		if (expectation->ended_at > moment)
			break;
		expectation_free(watcher, expectation);
	}
}
