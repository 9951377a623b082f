#ifndef VFS_INTERNAL_H
#define VFS_INTERNAL_H

#include <dirent.h>
#include <errno.h>
#include <sys/stat.h>

#include "vfs/names.h"
#include "vfs/outside.h"

enum {
	RECORD_LOCKS = 64,
	GONE_SLOTS = 64 * 1024,
	UNSEEN_SLOTS = 16 * 1024
};

/* A file that has lost the name it was known by, and may have no other. */
struct unseen {
	struct file_id id;
	const struct vfs_export *export; /* NULL if the slot is free */
	uint64_t since_search;
};

struct filesystem {
	dev_t device;
	uint64_t id;
	bool fine_change_times;	   /* two changes never share a change time that has been read */
	bool local;		   /* what is cached of it is served without asking anyone */
	bool is_changed_only_here; /* so leases, locks and inotify know of all who use it */
};

struct vfs {
	int own_descriptors; /* /proc/self/fd */
	struct names *names;
	_Atomic uint64_t gone[GONE_SLOTS]; /* marks of files that are not worth a search */
	struct indexes *indexes;
	struct leases *leases;
	struct watcher *watcher; /* NULL if nothing is to be watched */
	bool kernel_has_fine_times;

	pthread_mutex_t filesystems_lock;
	struct filesystem filesystems[32];
	unsigned filesystems_seen;

	pthread_mutex_t files_lock; /* taken after a file's own lock */
	struct list open_files;
	atomic_uint descriptors;
	unsigned descriptor_budget;

	/* Shared by renames, from the kernel's part until the table of names has followed. */
	pthread_rwlock_t renaming;

	atomic_uint searchers; /* under way, or waiting for the lock */
	pthread_mutex_t search_lock;
	int64_t search_credit_ms;
	uint64_t search_credited_at_ms;

	pthread_mutex_t unseen_lock; /* for these two; taken last */
	uint64_t searches;
	struct unseen unseen[UNSEEN_SLOTS];

	bool has_getxattrat;
	pthread_mutex_t record_locks[RECORD_LOCKS];

	pthread_mutex_t streams_lock; /* taken last */
	struct list held_streams;

	pthread_mutex_t exports_lock; /* held across I/O */
	struct list exports;
	atomic_bool has_folder; /* some export's reserved folder has been seen */
};

struct vfs_export {
	struct vfs *vfs;
	int root;
	struct file_id root_id;
	struct filesystem filesystem;
	struct list link;

	char *path;
	atomic_bool is_gone;
	atomic_uint_fast64_t checked_ms;

	pthread_mutex_t folder_lock;
	struct file_id folder_id;
	_Atomic uint64_t folder_inode; /* to pass over other files without the lock */
};

static inline enum status status_of_call(long result)
{
	return result < 0 ? status_from_errno(errno) : ST_OK;
}

bool stays_in_memory(const struct vfs_export *export, const struct file_id *id);
bool is_changed_only_here(const struct vfs_export *export, const struct file_id *id, int fd);

struct leases *leases_new(void);
void leases_free(struct leases *leases);
void watcher_free(struct watcher *watcher);

/* Hidden from every door at any depth, since one export may contain another. */
bool name_is_reserved(const char *name, size_t length);

/* openat2(2) that follows no symbolic link and cannot leave `directory`. */
int open_beneath(int directory, const char *path, int flags, uint32_t mode, bool may_block);

/* Why that failed. */
enum status status_of_open(bool may_block);

/* A descriptor of its own, since listings cannot share a position. */
DIR *open_entries(const struct vfs_object *directory, uint64_t cookie);

/* The next entry but "." and "..". At the end, NULL with errno 0. */
const struct dirent *next_entry(DIR *entries);

/* Opens the entry that `name` stands for with O_PATH, and makes `name` its real one. */
enum status open_matching(const struct vfs_object *directory, const struct file_id *id,
			  char name[NAME_MAX + 1], enum name_matching matching, bool may_block,
			  int *fd);

/* The real names along a tidy path of directories. ST_SYMLINK if one is a link. */
enum status match_directories(struct vfs_export *export, const char *path, bool may_block,
			      char real[PATH_MAX]);

/* Makes `name` the real one, if the directory at that canonical path has a match. */
enum status match_entry(struct vfs_export *export, const char *directory, char name[NAME_MAX + 1],
			enum name_matching matching);

/* Opens the file behind a descriptor again, checking permissions anew. */
int reopen(struct vfs *vfs, int fd, int flags);

/* For the calls that refuse an O_PATH descriptor. */
struct descriptor_path {
	char text[32];
};

struct descriptor_path path_of_descriptor(int fd);

enum status describe_filesystem(struct vfs *vfs, int fd, struct filesystem *filesystem);

/* The attributes of `name` in `directory`; with an empty name, of `directory` itself. */
enum status stat_at(struct vfs_export *export, int directory, const char *name,
		    struct file_attr *attr);

/* The same in one system call, without the generation and the version. */
enum status stat_briefly_at(struct vfs_export *export, int directory, const char *name,
			    struct file_attr *attr);

/* As vfs_add_windows(), for an entry. What cannot be read has the defaults. */
void add_windows_at(struct vfs *vfs, int directory, const char *name, struct file_attr *attr);

/* The part of vfs_change() that is Windows'. It comes after the modification time is set. */
enum status change_windows(const struct vfs_object *file, const struct attr_change *change);

/* Opens and describes the place's name, whose parent is set. */
enum status look_up(struct vfs_place *place, bool may_block);

/* Tells the table of names. */
void remember_seen(struct vfs_export *export, const struct file_attr *attr,
		   const struct file_id *parent, const char *name, uint64_t moment);

static inline bool has_other_names(const struct file_attr *attr)
{
	return !S_ISDIR(attr->mode) && attr->links > 1;
}

/* As vfs_resolve(), for an id that this daemon is known to have issued. */
enum status resolve_issued(struct vfs_export *export, const struct file_id *id,
			   struct vfs_place *place);

/* Rewrites `path` to have no symbolic link, "." or "..". Links' targets must match exactly. */
enum status make_canonical(struct vfs_export *export, char path[PATH_MAX], bool follow_last,
			   enum name_matching matching);

/* Walks the export for a file whose name has changed, and remembers the way to it. */
enum status search_export(struct vfs_export *export, const struct file_id *id);

/* Whether it was lately deleted by this daemon, or searched for in vain. Never blocks. */
bool search_is_hopeless(struct vfs_export *export, const struct file_id *id);
void search_note_found(struct vfs_export *export, const struct file_id *id);
void search_note_deleted(struct vfs *vfs, const struct file_id *id);

/* The next search of the whole export, for whatever file, looks for this one too. */
void search_note_unseen(struct vfs_export *export, const struct file_id *id);

/* Makes the thread the daemon again. Returns what it acted as, for act_as_again(). */
const struct vfs_identity *act_as_daemon_briefly(void);
void act_as_again(const struct vfs_identity *identity);

/* Evicts descriptors until the budget has room for another. */
enum status make_descriptor_room(struct vfs *vfs, bool may_block);

#endif
