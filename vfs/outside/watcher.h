/*
 * The files and directories whose changes are of interest. A directory has an inotify watch, and so
 * has a file with several names; any other is watched through its directory. An event only gives a
 * reason to look: a file has changed if it differs from its stamp, which follows own changes.
 */
#ifndef VFS_OUTSIDE_WATCHER_H
#define VFS_OUTSIDE_WATCHER_H

#include "vfs/internal.h"

/* A digest of some attributes. */
struct stamp {
	uint64_t code;	   /* 0 if it is not known */
	uint64_t taken_at; /* the moment before they were read */
	unsigned changing; /* own changes that are under way */
};

/* The watcher's lock guards all but the id. */
struct watched {
	struct file_id id;
	unsigned uses; /* its children, cover, listeners, suspicion, and calls */
	struct hash_link by_id, by_name, by_watch;
	struct list idle, suspect, listened;

	struct vfs_export *export; /* NULL unless it is known where it is */
	struct watched *parent;	   /* NULL for an export's root, too */
	char *name;
	int watch;
	unsigned listeners, tree_listeners;
	bool has_gaps; /* some of what they listen to is not watched */
	uint64_t retry_ms;

	struct stamp whole, ownership;
	unsigned doubts;
	bool is_covered; /* until vfs_uncover() */
	bool is_current; /* and no change has been found since vfs_cover() */
	bool is_own;	 /* its last change was this daemon's */
	bool is_directory, has_changed, is_unlinked;
};

struct watcher {
	struct vfs *vfs;
	struct outside_handlers handlers;
	int inotify, mounts;
	size_t most_watches;
	atomic_size_t watches;
	atomic_uint_fast64_t moment;

	pthread_mutex_t reading; /* held while events are taken, and so across I/O */
	atomic_bool is_reading;

	pthread_mutex_t lock; /* never held while waiting for a disk */
	struct hash by_id, by_name, by_watch;
	struct list idle_files, idle_watches, idle_in_trees; /* the oldest first */
	size_t idle_file_count;
	struct list suspects, listened;
	bool has_idle_names;

	pthread_cond_t expectation_ended;
	struct hash expected;
	struct list ended_expectations;
};

/* table.c; under the lock, unless they are for it */

static inline void watcher_lock(struct watcher *watcher)
{
	pthread_mutex_lock(&watcher->lock);
}

static inline void watcher_unlock(struct watcher *watcher)
{
	pthread_mutex_unlock(&watcher->lock);
}

struct watched *watched_find(struct watcher *watcher, const struct file_id *id);
struct watched *watched_by_watch(struct watcher *watcher, int watch);

/* One that is known by this name, other than `except`; which may be NULL. */
struct watched *watched_by_name(struct watcher *watcher, const struct watched *parent,
				const char *name, const struct file_id *except);

/* Finds or makes it, and adds a use. One without a use is kept while there is room. */
struct watched *watched_get(struct watcher *watcher, const struct file_id *id);
struct watched *watched_use(struct watcher *watcher, struct watched *watched);
void watched_put(struct watcher *watcher, struct watched *watched);

bool watched_attach(struct watcher *watcher, struct watched *watched, struct watched *parent,
		    const char *name);
void watched_detach(struct watcher *watcher, struct watched *watched);

/* Whether it and all the directories above it are where they were last seen. */
bool watched_is_in_place(const struct watched *watched);

/* The nearest directory at or above it whose whole tree is listened to, or NULL. */
const struct watched *watched_tree(const struct watched *watched);
void watcher_review_trees(struct watcher *watcher);

/* A quarter of the watches are left for grants. */
bool watcher_has_room_for_trees(struct watcher *watcher);

bool watched_add_watch(struct watcher *watcher, struct watched *watched, int fd, bool is_directory);
void watched_lose_watch(struct watcher *watcher, struct watched *watched);

/* Has it looked at when events are next taken. */
void watched_suspect(struct watcher *watcher, struct watched *watched);

/* stamps.c; under the lock, but for the first two */

/* Attributes, and a moment from before they were read. */
struct sighting {
	uint64_t moment;
	struct file_attr attr;
};

static inline uint64_t watcher_moment(struct watcher *watcher)
{
	return atomic_fetch_add(&watcher->moment, 1) + 1;
}

uint64_t stamp_code(const struct file_attr *attr);

enum verdict {
	VERDICT_SAME,
	VERDICT_CHANGED,
	VERDICT_UNDECIDED /* an own change has come between */
};

bool stamp_is_settled(const struct stamp *stamp, uint64_t moment);
enum verdict stamps_judge(const struct watched *watched, const struct sighting *now);

/* Takes the file as it is, unless an own change is under way. */
void stamps_renew(struct watched *watched, const struct sighting *now);
void stamps_follow_own(struct watched *watched, const struct sighting *after, bool of_ownership);

/* Ends its being current. */
void stamps_doubt(struct watched *watched);

/* locate.c; under no lock, with a use of the record */

/* The path of `name` in it; of itself, if that is empty. */
bool watched_path(struct watcher *watcher, struct vfs_export *export, struct watched *watched,
		  const char *name, char path[PATH_MAX]);

/* Finds where it is now, and has it and the directories above it watched. */
enum backing watched_locate(struct watcher *watcher, struct vfs_export *export,
			    struct watched *watched, struct sighting *now);

/* The same, and again if one of this daemon's renames may have come between. It may block. */
enum backing watched_locate_surely(struct watcher *watcher, struct vfs_export *export,
				   struct watched *watched, struct sighting *now);

/* tree.c */

/*
 * Watches a directory that has come into a tree, and a limited number below it. With `tells`, what
 * is in them is told as new.
 */
void tree_add(struct watcher *watcher, struct vfs_export *export, const struct file_id *id,
	      bool tells);

/* Under the lock, which it gives up meanwhile. */
void listeners_review(struct watcher *watcher);

/* own.c; under the lock */

/* Whether the event is that of an own change. It may wait for the change to end. */
bool expectation_take(struct watcher *watcher, const struct watched *directory, const char *name,
		      uint32_t event);

/* Waits while this daemon is making a file of that name, which has no stamp until then. */
void expectation_await_making(struct watcher *watcher, const struct watched *directory,
			      const char *name);

/* Once the queue has been found empty: drops those that had ended before that read. */
void expectations_expire(struct watcher *watcher, uint64_t moment);

#endif
