/*
 * The cache, by file rather than by path. tenure.h and the mount are both built on this. Any thread
 * may call these; each takes the session's lock.
 */
#ifndef CLIENT_CACHE_CACHE_H
#define CLIENT_CACHE_CACHE_H

#include "client/link/credentials.h"
#include "client/tenure.h"
#include "util/lock.h"
#include "util/ranges.h"

/* What is known of one file of the server, whichever names it has. */
struct entry;

/*
 * A second cache in front of this one: the kernel's. What was shown to it under a grant is taken
 * back through these before the grant is. They may block, unless it says otherwise.
 */
struct view {
	void *context;

	/* Does not block. Returns false if it does not know the file. */
	bool (*drop_attributes)(void *context, struct entry *entry);
	void (*drop_data)(void *context, struct entry *entry, struct range range);

	/* Unless `wholly`, those who are using the name are not disturbed. */
	void (*drop_name)(void *context, struct entry *directory, const char *name, bool wholly);
	void (*drop_all_names)(void *context); /* if it can; does not block */

	/* Asks it to forget files that are not in use. Returns false if it can only drop names. */
	bool (*prune)(void *context, struct entry *const *entries, size_t count);

	void (*store)(void *context, struct entry *entry, const void *data, size_t size);

	/* One line on writes, opens or locks that have been lost. Does not block. */
	void (*complain)(void *context, const char *text);
};

/* Sessions */

/* Takes over the settings, and leaves the defaults in their place. */
void cache_take_settings(struct tenure *session, struct settings *settings);
enum status cache_connect(struct tenure *session, const struct url *url, enum asking asking,
			  struct problem *problem);
const struct settings *cache_settings(const struct tenure *session);
bool cache_may_write(const struct tenure *session);

/*
 * While this thread's next calls wait for the server or a lock, they ask `gives_up` now and then,
 * with the session's lock held, and end with ST_INTERRUPTED on a yes.
 */
void cache_begin_call(bool (*gives_up)(void *context), void *context);

/* Lowers server-timeout. */
void cache_limit_patience(struct tenure *session, uint64_t ms);

/* With NULL, it returns once no function of the old view is running. */
void cache_set_view(struct tenure *session, const struct view *view);

enum counter {
	COUNT_REQUESTS,
	COUNT_BREAKS,
	COUNT_HITS,
	COUNT_MISSES,
	COUNT_REOPENS,
	COUNT_CONFLICTS,
	COUNT_DIRTY_BYTES,
	COUNT_CACHED_BYTES,
	COUNT_BYTES_FETCHED,
	COUNT_BYTES_SENT,
	COUNT_DISK_BYTES,
	COUNT_DISK_HITS,
	COUNT_DAMAGED_BLOCKS,
	COUNT_FAILED_WRITES,
	COUNT_UNSYNCED_BYTES,
	COUNT_BYTES_RESENT,
	COUNT_RECONNECTS,
	COUNT_LOST_HANDLES,
	COUNT_LOST_LOCKS,
	COUNTERS
};

extern const char *const counter_names[COUNTERS];

struct cache_status {
	bool is_connected;
	bool has_unwritten; /* some held writes were saved on this machine, or lost */
	uint64_t counters[COUNTERS];
	struct problem last_failure; /* may be empty */
};

void cache_status(struct tenure *session, struct cache_status *status);

/* Names */

struct sight {
	struct entry *entry;
	tn_attr attr;		   /* with the held writes */
	uint64_t attr_ms, name_ms; /* for how long the view may keep them */
};

/* Each call that finds an entry gives one hold on it, and cache_forget() takes holds back. */
void cache_forget(struct entry *entry, uint64_t holds);

/* From the address that the session was connected to. */
enum status cache_find(struct tenure *session, const char *path, bool follow, struct sight *sight);

/* ST_NOT_FOUND sets `name_ms` too. */
enum status cache_look_up(struct entry *directory, const char *name, struct sight *sight);

/* A directory's names at one moment, in the order of their positions. */
struct listing;

struct listed {
	const char *name;
	uint64_t position; /* depends on the name alone; above 2 and below 2^63 */
	tn_id id;
	uint32_t type; /* S_IFDIR and so on */
};

enum status cache_list(struct entry *directory, struct listing **listing);
void cache_release_listing(struct listing *listing);

/* Gives the first name after `position`, or returns false. */
bool cache_next_listed(const struct listing *listing, uint64_t position, struct listed *listed);

/* As cache_look_up(), if that would find it without a request. */
bool cache_glance(struct entry *directory, const char *name, struct sight *sight);

/* Of the directory in which it was last seen, or its own. */
tn_id cache_parent_id(struct entry *entry);
tn_id cache_id(const struct entry *entry);

/* `mode` has the type: a directory, a FIFO, a socket, an empty file, or a link to `text`. */
enum status cache_make(struct entry *directory, const char *name, uint32_t mode, const char *text,
		       struct sight *sight);
enum status cache_link(struct entry *entry, struct entry *directory, const char *name,
		       struct sight *sight);
enum status cache_remove(struct entry *directory, const char *name, tn_kind kind);
enum status cache_rename(struct entry *from, const char *old_name, struct entry *to,
			 const char *new_name, bool replace);

/* Attributes. These two give no hold. */

enum status cache_stat(struct entry *entry, struct sight *sight);
enum status cache_set_attr(struct entry *entry, const tn_set_attr *wanted, struct sight *sight);

/* ST_RANGE if it does not fit. */
enum status cache_read_link(struct entry *entry, char *text, size_t size);

/* With no `name`, the list of names. With `*size` 0, only the length. */
enum status cache_get_xattr(struct entry *entry, const char *name, void *value, size_t *size);
enum status cache_set_xattr(struct entry *entry, const char *name, const void *value, size_t size,
			    tn_xattr_disposition disposition);
enum status cache_remove_xattr(struct entry *entry, const char *name);
enum status cache_space(struct entry *entry, tn_space *space);

/* Makes it durable, with all its held writes. `file` may be NULL. */
enum status cache_sync(struct entry *entry, struct tenure_file *file);

/* Open files. `flags` are those of tenure_open(), and tenure_close() closes. */

struct opened {
	struct tenure_file *file;
	bool keeps_view;  /* the view may keep the data that it has */
	bool is_unbacked; /* no grant can be had, so it is best read past the view */
	bool is_created;
	bool has_locks; /* this session holds some on the file */
};

enum status cache_open(struct entry *entry, unsigned flags, struct opened *opened);

/* Follows no symbolic link: that is ST_SYMLINK. */
enum status cache_open_in(struct entry *directory, const char *name, unsigned flags, uint32_t mode,
			  struct opened *opened, struct sight *sight);

/* Sends held writes unless they may outlast the close, and reports one that has failed. */
enum status cache_prepare_close(struct tenure_file *file);

/* As tenure_close(), but it leaves any failure for the next who can be told. */
void cache_release(struct tenure_file *file);

enum {
	IO_IN_VIEW = 1,	   /* the view keeps this data */
	IO_UNCACHED = 2,   /* as TENURE_NO_CACHE */
	IO_APPEND = 4,	   /* the offset is only where the view believes the end to be */
	IO_COMMIT = 8,	   /* as TENURE_TRUE_COMMIT */
	IO_PAST_VIEW = 16, /* a write that the view may have older pages for */
	IO_UNATTENDED = 32 /* a write of the view's own, whose failure no program hears of */
};

/* `*size` falls only at the end of the file. */
enum status cache_read(struct tenure_file *file, void *data, size_t *size, uint64_t offset,
		       unsigned how);

/* At most TN_MAX_DATA bytes. */
enum status cache_write(struct tenure_file *file, const void *data, size_t size, uint64_t offset,
			unsigned how);

/* `file` and `after` may be NULL. */
enum status cache_change_space(struct entry *entry, struct tenure_file *file,
			       tn_change_space change, tn_attr *after);

/* `source->length` becomes what was copied, which may be less. */
enum status cache_copy(struct tenure_file *from, tn_extent *source, struct tenure_file *to,
		       uint64_t offset);

/* Moves `*offset` to the next data or hole. ST_NOT_FOUND if there is none. */
enum status cache_seek(struct tenure_file *file, uint64_t *offset, bool to_hole);

/* Locks */

/* Takes or releases. A negative timeout is none. */
enum status cache_lock(struct tenure_file *file, const struct lock *lock, int timeout_ms);

/* Makes `lock` one that is in its way, or of the kind LOCK_RELEASE. */
enum status cache_test_lock(struct tenure_file *file, struct lock *lock);

/* All the owner's record locks on the file. Others end with the open that they were taken by. */
void cache_unlock_owner(struct tenure_file *file, uint64_t owner);

#endif
