/* The watcher's records, and its inotify watches within their budget. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "vfs/outside/watcher.h"

enum {
	MOST_IDLE_FILES = 16 * 1024,
	/* A change through a mapping gives no event until the close. */
	FILE_EVENTS = IN_MODIFY | IN_ATTRIB | IN_CLOSE_WRITE | IN_MOVE_SELF,
	DIRECTORY_EVENTS =
		FILE_EVENTS | IN_CREATE | IN_DELETE | IN_MOVED_FROM | IN_MOVED_TO | IN_EXCL_UNLINK,
};

bool vfs_start_watching(struct vfs *vfs, size_t most_watches,
			const struct outside_handlers *handlers, struct problem *problem)
{
	int inotify = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
	struct watcher *watcher = inotify < 0 ? NULL : calloc(1, sizeof(*watcher));

	if (!watcher) {
		problem_format(problem, "inotify: %s%s", strerror(errno),
			       errno == EMFILE ? "; raise fs.inotify.max_user_instances" : "");
		if (inotify >= 0)
			close(inotify);
		return false;
	}
	watcher->vfs = vfs;
	watcher->handlers = *handlers;
	watcher->inotify = inotify;
	watcher->mounts = open("/proc/self/mounts", O_RDONLY | O_CLOEXEC);
	watcher->most_watches = most_watches;
	pthread_mutex_init(&watcher->reading, NULL);
	pthread_mutex_init(&watcher->lock, NULL);
	pthread_cond_init(&watcher->expectation_ended, NULL);
	list_init(&watcher->idle_files);
	list_init(&watcher->idle_watches);
	list_init(&watcher->idle_in_trees);
	list_init(&watcher->suspects);
	list_init(&watcher->listened);
	list_init(&watcher->ended_expectations);
	vfs->watcher = watcher;
	return true;
}

size_t vfs_watches_in_use(struct vfs *vfs)
{
	return vfs->watcher ? atomic_load(&vfs->watcher->watches) : 0;
}

int vfs_change_signals(struct vfs *vfs)
{
	return vfs->watcher->inotify;
}

struct watched *watched_find(struct watcher *watcher, const struct file_id *id)
{
	hash_each_match(at, &watcher->by_id, file_id_code(id))
		if (file_id_equal(&container_of(at, struct watched, by_id)->id, id))
			return container_of(at, struct watched, by_id);
	return NULL;
}

struct watched *watched_by_watch(struct watcher *watcher, int watch)
{
	struct hash_link *link = hash_find(&watcher->by_watch, hash_number((uint64_t)watch));

	return link ? container_of(link, struct watched, by_watch) : NULL;
}

static uint64_t name_code(const struct watched *parent, const char *name)
{
	return hash_more((uintptr_t)parent, hash_bytes(name, strlen(name)));
}

struct watched *watched_by_name(struct watcher *watcher, const struct watched *parent,
				const char *name, const struct file_id *except)
{
	hash_each_match(at, &watcher->by_name, name_code(parent, name)) {
		struct watched *watched = container_of(at, struct watched, by_name);

		if (watched->parent == parent && strcmp(watched->name, name) == 0 &&
		    !(except && file_id_equal(&watched->id, except)))
			return watched;
	}
	return NULL;
}

struct watched *watched_use(struct watcher *watcher, struct watched *watched)
{
	if (watched && watched->uses++ == 0) {
		watcher->idle_file_count -= watched->watch < 0;
		list_remove(&watched->idle);
	}
	return watched;
}

/* The caller removes its watch from the kernel. */
static void drop(struct watcher *watcher, struct watched *watched)
{
	watched_use(watcher, watched);
	watched_lose_watch(watcher, watched);
	watched_detach(watcher, watched);
	hash_remove(&watcher->by_id, &watched->by_id);
	free(watched);
}

struct watched *watched_get(struct watcher *watcher, const struct file_id *id)
{
	struct watched *watched = watched_use(watcher, watched_find(watcher, id));

	if (watched)
		return watched;
	while (watcher->idle_file_count >= MOST_IDLE_FILES)
		drop(watcher, container_of(watcher->idle_files.next, struct watched, idle));
	watched = malloc(sizeof(*watched));
	if (!watched)
		return NULL;
	*watched = (struct watched){ .id = *id, .uses = 1, .watch = -1 };
	hash_insert(&watcher->by_id, &watched->by_id, file_id_code(id));
	return watched;
}

void watched_put(struct watcher *watcher, struct watched *watched)
{
	if (!watched || --watched->uses > 0)
		return;
	watcher->idle_file_count += watched->watch < 0;
	watcher->has_idle_names |= watched->watch < 0 && watched->parent;
	list_append(watched->watch < 0 ? &watcher->idle_files : &watcher->idle_watches,
		    &watched->idle);
}

void watched_detach(struct watcher *watcher, struct watched *watched)
{
	watched->export = NULL;
	if (!watched->parent)
		return;
	hash_remove(&watcher->by_name, &watched->by_name);
	watched_put(watcher, watched->parent);
	free(watched->name);
	watched->parent = NULL;
	watched->name = NULL;
}

bool watched_attach(struct watcher *watcher, struct watched *watched, struct watched *parent,
		    const char *name)
{
	char *copy;

	if (watched->parent == parent && strcmp(watched->name, name) == 0)
		return true;
	/* The two have changed places, and the news of the parent has yet to come. */
	for (struct watched *above = parent; above; above = above->parent) {
		if (above == watched) {
			watched_detach(watcher, parent);
			return false;
		}
	}
	copy = strdup(name);
	if (!copy)
		return false;
	watched_detach(watcher, watched);
	watched->parent = watched_use(watcher, parent);
	watched->name = copy;
	hash_insert(&watcher->by_name, &watched->by_name, name_code(parent, name));
	return true;
}

bool watched_is_in_place(const struct watched *watched)
{
	while (watched->parent && watched->export)
		watched = watched->parent;
	return watched->export != NULL;
}

const struct watched *watched_tree(const struct watched *watched)
{
	while (watched && !watched->tree_listeners)
		watched = watched->parent;
	return watched;
}

void watcher_review_trees(struct watcher *watcher)
{
	list_each_safe(at, &watcher->idle_in_trees)
		list_move_to_end(&watcher->idle_watches, at);
}

/* A directory is in use while a record has a name in it. Stamps stay, to tell echoes by. */
static void forget_idle_names(struct watcher *watcher)
{
	list_each(at, &watcher->idle_files)
		watched_detach(watcher, container_of(at, struct watched, idle));
	watcher->has_idle_names = false;
}

static bool free_a_watch(struct watcher *watcher)
{
	for (;;) {
		struct watched *oldest;

		if (list_empty(&watcher->idle_watches) && watcher->has_idle_names)
			forget_idle_names(watcher);
		if (list_empty(&watcher->idle_watches))
			return false;
		oldest = container_of(watcher->idle_watches.next, struct watched, idle);
		if (!oldest->is_directory || !watched_tree(oldest)) {
			inotify_rm_watch(watcher->inotify, oldest->watch);
			drop(watcher, oldest);
			return true;
		}
		list_move_to_end(&watcher->idle_in_trees, &oldest->idle);
	}
}

bool watcher_has_room_for_trees(struct watcher *watcher)
{
	return atomic_load(&watcher->watches) < watcher->most_watches - watcher->most_watches / 4 ||
	       free_a_watch(watcher);
}

bool watched_add_watch(struct watcher *watcher, struct watched *watched, int fd, bool is_directory)
{
	const struct descriptor_path path = path_of_descriptor(fd);
	uint32_t events = (is_directory ? DIRECTORY_EVENTS : FILE_EVENTS) | IN_MASK_CREATE;
	int watch;

	if (watched->watch >= 0)
		return true;
	if (atomic_load(&watcher->watches) >= watcher->most_watches && !free_a_watch(watcher))
		return false;
	watch = inotify_add_watch(watcher->inotify, path.text, events);
	if (watch < 0 && errno == ENOSPC && free_a_watch(watcher))
		watch = inotify_add_watch(watcher->inotify, path.text, events);
	if (watch < 0)
		return false;
	watched->watch = watch;
	watched->is_directory = is_directory;
	hash_insert(&watcher->by_watch, &watched->by_watch, hash_number((uint64_t)watch));
	atomic_fetch_add(&watcher->watches, 1);
	return true;
}

void watched_lose_watch(struct watcher *watcher, struct watched *watched)
{
	if (watched->watch < 0)
		return;
	hash_remove(&watcher->by_watch, &watched->by_watch);
	watched->watch = -1;
	atomic_fetch_sub(&watcher->watches, 1);
}

void watched_suspect(struct watcher *watcher, struct watched *watched)
{
	if (!list_linked(&watched->suspect))
		list_append(&watcher->suspects, &watched_use(watcher, watched)->suspect);
}

void watcher_free(struct watcher *watcher)
{
	struct list *at;

	if (!watcher)
		return;
	close(watcher->inotify);
	if (watcher->mounts >= 0)
		close(watcher->mounts);
	expectations_expire(watcher, UINT64_MAX);
	while ((at = list_pop(&watcher->suspects)))
		watched_put(watcher, container_of(at, struct watched, suspect));
	watcher_review_trees(watcher);
	while (watcher->idle_file_count > 0 || !list_empty(&watcher->idle_watches)) {
		at = (watcher->idle_file_count ? &watcher->idle_files : &watcher->idle_watches)
			     ->next;
		drop(watcher, container_of(at, struct watched, idle));
	}
	free(watcher);
}
