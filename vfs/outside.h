/*
 * What programs on this machine do to the files that are served. A kernel lease holds their opens
 * back, the kernel's locks meet theirs, and inotify tells of their changes.
 */
#ifndef VFS_OUTSIDE_H
#define VFS_OUTSIDE_H

#include "util/locktable.h"
#include "vfs/vfs.h"

/* Whether changes by local programs would be noticed, or why not. */
enum backing {
	BACKED,
	UNBACKED_OPEN_LOCALLY,
	UNBACKED_NOT_OWNER,
	UNBACKED_FILESYSTEM,
	UNBACKED_NO_DESCRIPTOR,
	UNBACKED_NO_WATCH,
	UNBACKED_CHANGING,
	UNBACKED_SHARE_GONE,
	BACKINGS
};

/* Leases */

enum lease_state {
	LEASE_NONE,
	LEASE_HELD,
	LEASE_BROKEN /* it backs nothing new, and must be given up once nothing rests on it */
};

/* Before the process has a second thread: their signals would end it. */
void vfs_prepare_for_leases(unsigned descriptor_budget);

/* For how long the kernel holds a local open back. */
uint64_t vfs_lease_break_time_ms(void);

/*
 * Takes a read lease, or a write lease if the descriptor is for writing. vfs_file_open() carries it
 * over to another descriptor, or leaves it broken. The only failure is ST_WOULD_BLOCK.
 */
enum status vfs_file_lease(struct vfs_file *file, bool may_block, enum backing *backing);

static inline enum lease_state vfs_file_lease_state(const struct vfs_file *file)
{
	return atomic_load(&file->lease);
}

/* Only from the callback of vfs_file_trim(), which then releases it. */
void vfs_file_give_up_lease(struct vfs_file *file);

/* Is readable when vfs_take_lease_breaks() has work. It tells of each under no lock. */
int vfs_lease_signals(struct vfs *vfs);
void vfs_take_lease_breaks(struct vfs *vfs, void (*broken)(void *context, const struct file_id *id),
			   void *context);

/* While leases take too many descriptors: breaks the oldest. */
bool vfs_break_surplus_lease(struct vfs *vfs, struct file_id *id);
size_t vfs_leases_in_use(struct vfs *vfs);

/* Locks. The descriptor has the union of the clients' locks. None of these waits. */

/* On a pinned file. False if a local program's lock is in the way. */
bool vfs_file_add_lock(struct vfs_file *file, const struct lock *lock);

/* Lets go of all that `needed` does not have, where `changed` is; or everywhere, with NULL. */
void vfs_file_trim_locks(struct vfs_file *file, const struct lock_table *needed,
			 const struct lock *changed);

/* On a pinned file. Whether a local program's lock is in the way; if so, it is described. */
bool vfs_file_test_lock(struct vfs_file *file, const struct lock *wanted, struct lock *in_the_way);

/* Changes */

enum outside_action {
	OUTSIDE_ADDED,
	OUTSIDE_DELETED,
	OUTSIDE_MOVED_AWAY,
	OUTSIDE_RENAMED,
	OUTSIDE_WRITTEN,
	OUTSIDE_ATTRIBUTES
};

struct outside_name {
	struct file_id directory;
	const char *name;
};

struct outside_change {
	enum outside_action action;
	struct outside_name at, to; /* the second is for a rename */
	bool is_directory;
	const struct file_id *file; /* NULL if it is not known */
};

/* These are called under no lock, and never for this daemon's own changes. */
struct outside_handlers {
	void (*entry_changed)(void *context, const struct outside_change *change);
	/* A covered file has changed, or cannot be watched any more. */
	void (*file_changed)(void *context, const struct file_id *id, bool has_lost_name);
	/* Its listeners may have missed something, and vfs_watch_for_listener() is due again. */
	void (*listener_is_behind)(void *context, const struct file_id *directory);
	void (*lost_track)(void *context); /* anything may have changed */
	void *context;
};

/* Before any other thread calls. Without it, or if it fails, nothing can be covered. */
bool vfs_start_watching(struct vfs *vfs, size_t most_watches,
			const struct outside_handlers *handlers, struct problem *problem);
size_t vfs_watches_in_use(struct vfs *vfs);

/* Is readable when vfs_take_changes() has work. That returns whether it should soon run again. */
int vfs_change_signals(struct vfs *vfs);
bool vfs_take_changes(struct vfs *vfs);

/* Whether a change that has been made may not have been told yet. Never blocks. */
bool vfs_has_changes(struct vfs *vfs);

struct vfs_covering {
	struct vfs_export *export;
	const struct file_id *id;	 /* of a file that has just been seen, or is open */
	const struct vfs_object *file;	 /* may be NULL */
	const struct file_attr *as_seen; /* if set, it must not have changed since */
};

/*
 * Has the file's next change told, which ends the cover. The only failure is ST_WOULD_BLOCK.
 * vfs_uncover() follows in the end, whatever the result. The other two never block.
 */
enum status vfs_cover(const struct vfs_covering *covering, bool may_block, enum backing *backing);
bool vfs_is_covered(struct vfs *vfs, const struct file_id *id);
void vfs_uncover(struct vfs *vfs, const struct file_id *id);

/* While there is room, has renames and removal of a file that has just been seen followed. */
void vfs_follow(struct vfs_export *export, const struct file_id *id);

/* Keeps the watches on a directory, or on all of its tree. These two never block. */
bool vfs_add_listener(struct vfs *vfs, const struct file_id *directory, bool to_tree);
void vfs_remove_listener(struct vfs *vfs, const struct file_id *directory, bool to_tree);

/* Sets those watches. UNBACKED_NO_WATCH if some could not be had. */
enum backing vfs_watch_for_listener(struct vfs_export *export, const struct file_id *directory,
				    bool to_tree);

/* Whether the directory is in the export, and the thread may list it. */
bool vfs_may_list(struct vfs_export *export, const struct file_id *directory);

/* Every second or so: looks for what gives no event. vfs_take_changes() must follow. */
void vfs_look_round(struct vfs *vfs);

/* Exports */

/* ST_SHARE_GONE if its path has stopped leading to it, as found out at most so long ago. */
enum status vfs_export_check(struct vfs_export *export, uint64_t most_age_ms, bool may_block);

/* False for a network file system, which other machines change without this kernel's knowing. */
bool vfs_export_can_be_watched(const struct vfs_export *export);

#endif
