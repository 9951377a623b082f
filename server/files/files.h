/*
 * Every file operation, written once for all doors. Each is authorised for its caller, begins in
 * the oplock core, does its I/O and ends there.
 *
 * Operations are called from a job's `run`. On ST_PARKED, ST_WOULD_BLOCK or ST_RACED, which the
 * job passes on, nothing has been done: make the same call again when the job runs again.
 */
#ifndef SERVER_FILES_FILES_H
#define SERVER_FILES_FILES_H

#include <limits.h>

#include "oplock/types.h"
#include "server/config.h"
#include "server/events.h"
#include "server/job.h"
#include "util/pages.h"
#include "vfs/types.h"

struct files;
struct share;
struct files_client;
struct files_call;

/* Before the process starts any thread. */
void files_prepare_process(const struct config *config);

/* Timeouts are kept, and work that outlives its request is done, on `loop`. */
struct files *files_new(const struct config *config, struct loop *loop, struct pool *workers,
			struct events *events, struct problem *problem);

/* The thread that follows local programs' changes. It starts and stops with the loops. */
bool files_start_thread(struct files *files);
void files_stop_thread(struct files *files);

/* Only when it is idle: no client and no work of its own is left. */
void files_free(struct files *files);
bool files_is_idle(struct files *files);

/* Clients */

struct caller {
	char user[USER_NAME_SIZE];
	bool is_guest;
	bool has_all_shares;
};

#define GUEST_CALLER ((struct caller){ .user = "(guest)", .is_guest = true })

struct files_notice {
	struct oplock_notice what;
	struct file_id file;
	uint64_t key[2];
	uint64_t key_space;	/* as in files_call_use_keys() */
	uint64_t closed_handle; /* if not 0, that is all the news; only for enrolled clients */
};

/* A door's session. Its callbacks come from any thread, under locks: they may only post. */
struct client_info {
	uint64_t id; /* set by files_client_new() */
	struct caller caller;
	const char *door;
	bool windows_rules; /* DOS attributes are shown and obeyed, and open files prevent renames
			     */
	bool nfs_rules;	    /* see stateless.h */
	char address[64];
	uint64_t lease_ms; /* if it is enrolled: how long a restart waits for it */
	struct loop *loop;
	void *context;	  /* outlives the client */
	uint64_t door_id; /* the door's own name for it */
	void (*notify)(const struct client_info *client, const struct files_notice *notice);
	void (*dismiss)(const struct client_info *client);
};

struct files_client *files_client_new(struct files *files, struct client_info *info);

/* These close without waiting; a pending delete follows soon after. The second releases all too. */
void files_client_close(struct files_client *client, uint64_t handle_id);
void files_client_close_all(struct files_client *client);

/* Ends, without a notice, its lasting grants that have no open. */
void files_client_release_all(struct files_client *client);

/* Closes its handles and frees it, once it is off the roster. It must have no call left. */
void files_client_end(struct files_client *client);

/*
 * A native holder is never revoked while it may still trust its cache. Its door keeps the lease:
 * it refuses to renew while a break is overdue, and says when the lease has run out. All grants
 * and locks are then void, and those given after the next renewal belong to a new term.
 */
bool files_client_is_overdue(struct files_client *client);
bool files_client_has_lapsed(struct files_client *client); /* and lost all that */
void files_client_lapse(struct files_client *client);
uint32_t files_client_renew(struct files_client *client);

/* Whether it has a grant that only its lease's end can take. */
bool files_client_trusts_cache(struct files_client *client);
bool files_client_has_locks(struct files_client *client);

/* What one caller may do in one share. */
struct share_access {
	struct share *share;
	bool may_write;
	const struct share_config *config;
	const struct vfs_identity *identity; /* for a root daemon; NULL for the share's own */
};

/* Share names are compared without regard to case. */
enum status files_attach(struct files *files, const struct caller *caller, const char *name,
			 struct share_access *access);

/* The name of the share at `index`; NULL after the last. */
const char *files_share_name(struct files *files, size_t index);

/* Calls */

#define SHARED_KEY_SPACE (UINT64_C(1) << 63) /* no client's id has it */

/* One request's context. With `key` NULL, it breaks even its own client's grants. */
struct files_call *files_call_new(struct files *files, struct job *job, struct files_client *client,
				  struct share_access access, const uint64_t key[2]);

/*
 * Clients that name the same `space`, which has SHARED_KEY_SPACE set, share keys; 0 is the client's
 * own. A change under `parent_key` does not break that key's grant on the directory. Either key may
 * be NULL.
 */
void files_call_use_keys(struct files_call *call, uint64_t space, const uint64_t key[2],
			 const uint64_t parent_key[2]);

/* Between two operations of one request: forgets what the first waited on, and its handle's keys.
 */
void files_call_move_on(struct files_call *call);
void files_call_free(struct files_call *call);

/* An open handle, which brings its own key; or with `handle` 0, a name. */
struct files_target {
	uint64_t handle;
	struct file_name name;
};

/* Opening and closing */

enum disposition {
	DISPOSITION_OPEN,
	DISPOSITION_CREATE,
	DISPOSITION_OPEN_IF,
	DISPOSITION_OVERWRITE,
	DISPOSITION_OVERWRITE_IF,
	DISPOSITION_SUPERSEDE,
};

enum file_kind {
	KIND_ANY,
	KIND_FILE,
	KIND_DIRECTORY
};

enum open_action {
	ACTION_OPENED,
	ACTION_CREATED,
	ACTION_OVERWRITTEN,
	ACTION_SUPERSEDED
};

/* What an open with no access may still do. It decides whose oplocks break. */
enum open_reach {
	REACH_ATTRIBUTES,
	REACH_SECURITY,
	REACH_FURTHER
};

/* An open that the client had before. */
struct reclaimed {
	uint64_t handle; /* 0 for a new one */
	bool is_whole;	 /* nobody can have been given its grant or its locks */
};

/* Under Windows' rules, a link that cannot be followed is opened itself, as is one to be deleted.
 */
struct open_args {
	struct file_name name;
	unsigned access, share;
	enum disposition disposition;
	enum file_kind kind;
	uint32_t mode;	 /* for a new file */
	unsigned rights; /* any but none needs a key */
	enum holder_kind holder;
	bool not_on_directory; /* ask for no rights if it turns out to be one */
	bool complete_if_oplocked;
	bool spares_owner; /* the file's mode does not bar its owner */
	bool under_grant;  /* its holder has made it under lasting H: it waits for no client */
	bool delete_on_close;
	bool temporary; /* deleted on close, unless it has been renamed */
	enum open_reach reach;
	uint32_t dos_attributes;	  /* for a new or overwritten file, under Windows' rules */
	const struct file_id *must_be;	  /* if set, any other file is ST_INVALID */
	const struct reclaimed *reclaims; /* only for files_reclaim() */
};

struct open_result {
	uint64_t handle;
	enum open_action action;
	unsigned rights;
	uint64_t sequence;
	uint32_t term;
	bool grant_is_breaking;	       /* the key's own grant: `rights` are on their way out */
	bool has_locks;		       /* as in struct grant_report */
	bool is_unbacked, is_unleased; /* likewise */
	bool break_in_progress;	       /* another's, which complete-if-oplocked did not wait for */
	bool name_is_covered;	       /* while H is held, the same path leads to this file */
	bool size_may_lag;	       /* another holder keeps writes; files_stat() would ask it */
	struct file_attr attr;
};

enum status files_open(struct files_call *call, const struct open_args *args,
		       struct open_result *result);

/* The handle is closed even if this fails, which means that a pending delete did. */
enum status files_close(struct files_call *call, uint64_t handle_id);

enum status files_set_delete_pending(struct files_call *call, uint64_t handle_id, bool pending);

/* Removes the handle's name at once, whatever its access; the caller checks that. */
enum status files_unlink_handle(struct files_call *call, uint64_t handle_id);

struct handle_facts {
	char path[PATH_MAX]; /* as last seen; for a stream, its file's */
	char stream[NAME_MAX + 1];
	bool delete_pending;
};

enum status files_describe_handle(struct files_call *call, uint64_t handle_id,
				  struct handle_facts *facts);

/* Locks. A read or a write that a mandatory one bars is ST_LOCKED. */

#define WAIT_FOREVER UINT32_MAX

/*
 * Of the lock's owner, only `id` is given. With 0 the lock is the handle's, and ends with that; any
 * other ends with the client's last handle on the file.
 */
struct lock_item {
	uint64_t handle;
	struct lock lock;
};

struct lock_args {
	const struct lock_item *items;
	size_t count;
	uint32_t wait_ms; /* 0 only tries */

	/*
	 * The client has granted these itself. Each is applied in turn, until one fails: a lock
	 * needs its handle's key to hold W, or to be reclaiming it, or is ST_REVOKED. A release
	 * need not find anything.
	 */
	bool were_kept;
};

/*
 * Takes all or none, or releases all or none. A try that is refused is ST_LOCKED. A wait may end in
 * ST_TIMED_OUT, ST_BAD_HANDLE or, unless the client has Windows' rules, ST_DEADLOCK. A range that
 * wraps is ST_RANGE.
 */
enum status files_lock(struct files_call *call, const struct lock_args *args);

/* Finds one lock in the way, or LOCK_RELEASE. It shows no owner, nor another client's pid. */
enum status files_test_lock(struct files_call *call, const struct lock_item *item,
			    struct lock *in_the_way);

struct named {
	uint64_t handle;
	struct file_id id;
	unsigned count;
};

/*
 * Opens a name that takes only whole-file locks, or with a `count` a semaphore, which takes only
 * units and keeps the count of its first open. To a file operation the handle is ST_INVALID.
 * `reclaims` is 0, or the handle that an enrolled client had.
 */
enum status files_open_name(struct files_call *call, const char *name, unsigned count,
			    uint64_t reclaims, struct named *result);

struct semaphore_state {
	unsigned count, value, opens, waiting;
};

enum status files_examine(struct files_call *call, uint64_t handle_id,
			  struct semaphore_state *state);

/* Lasting grants */

struct grant_report {
	unsigned rights;
	uint64_t sequence;
	uint32_t term;
	bool is_breaking; /* `rights` are on their way out */
	bool has_locks;	  /* mandatory ones: R without W then only promises a notice of changes */
	bool is_unbacked; /* nothing can be granted, since a local program could go behind it */
	bool is_unleased; /* of W: local programs are not kept out, but do meet locks */
};

struct acquire_args {
	unsigned rights;
	bool waits;	/* for R: it breaks W, and takes its turn after changes */
	void *contents; /* for those of a file that fits, if H is reported */
	size_t room;
};

struct acquire_result {
	struct grant_report grant;
	struct file_attr attr;
	bool has_contents; /* all `attr.size` bytes */
};

/* As files_stat(), with a lasting grant under which the result is valid. It needs a key. */
enum status files_acquire(struct files_call *call, const struct files_target *target,
			  const struct acquire_args *args, struct acquire_result *result);

/* Ends the key's grant, unless a report or an unanswered break has a higher sequence. */
void files_release(struct files_call *call, const struct file_id *file, uint64_t sequence);

/* Breaks */

enum status files_acknowledge(struct files_call *call, const struct file_id *file,
			      uint64_t sequence, unsigned keep, bool close_pending);

struct held_size {
	bool has_unwritten; /* so it has, if its size is beyond the file's */
	uint64_t size;
	struct timespec modified;
};

enum status files_report_size(struct files_call *call, const struct file_id *file,
			      const struct held_size *held);

/* Waits until no break is under way on the handle's file. */
enum status files_await_breaks(struct files_call *call, uint64_t handle);

/* Data. `after` gets the attributes that the change left. */

enum status files_read(struct files_call *call, const struct files_target *target, uint64_t offset,
		       void *data, size_t *size);

/* The same without a copy. After ST_UNSUPPORTED, files_read() will do. */
enum status files_read_pages(struct files_call *call, const struct files_target *target,
			     uint64_t offset, size_t size, struct pages *pages);

struct write_args {
	uint64_t offset; /* set by an append */
	const void *data;
	size_t size;
	bool append;
	uint64_t write_back_sequence; /* if not 0, ST_REVOKED unless W has been held since then */
	uint64_t if_version;	      /* if not 0, ST_CHANGED unless the file has it */
	const struct timespec *modified; /* if set, the time to leave, where that is allowed */
};

enum status files_write(struct files_call *call, const struct files_target *target,
			struct write_args *args, struct file_attr *after);

enum space_change {
	SPACE_RESIZE, /* to the extent's offset */
	SPACE_ALLOCATE,
	SPACE_RESERVE, /* allocates, and keeps the size */
	SPACE_PUNCH,
};

enum status files_change_space(struct files_call *call, const struct files_target *target,
			       enum space_change change, struct extent extent,
			       struct file_attr *after);
enum status files_flush(struct files_call *call, const struct files_target *target);

/* Makes what the server has of the file, or of its whole file system, durable. It breaks nothing.
 */
enum status files_commit(struct files_call *call, const struct files_target *target,
			 bool whole_filesystem);
enum status files_extents(struct files_call *call, const struct files_target *target,
			  uint64_t offset, struct extent *extents, size_t *count);

/* Sets the source's length to what was copied, which may be less; 0 means its end. */
enum status files_copy(struct files_call *call, const struct files_target *from,
		       struct extent *source, const struct files_target *to, uint64_t to_offset,
		       struct file_attr *after);

/* Attributes */

enum status files_stat(struct files_call *call, const struct files_target *target,
		       struct file_attr *attr);
enum status files_change(struct files_call *call, const struct files_target *target,
			 const struct attr_change *change, struct file_attr *after);

/* While it is held, writes through the handle leave the time of modification at `time`. */
enum status files_hold_write_time(struct files_call *call, uint64_t handle_id,
				  const struct timespec *time);

/* The ACCESS_ bits that an open would be allowed. */
enum status files_permitted(struct files_call *call, const struct files_target *target,
			    unsigned *access);
enum status files_list_streams(struct files_call *call, const struct files_target *target,
			       void (*take)(void *context, const char *name, uint64_t size),
			       void *context);
enum status files_readlink(struct files_call *call, const struct files_target *target,
			   char text[PATH_MAX]);
enum status files_space(struct files_call *call, const struct files_target *target,
			struct volume_space *space);
enum status files_get_xattr(struct files_call *call, const struct files_target *target,
			    const char *name, void *value, size_t *size);
enum status files_list_xattrs(struct files_call *call, const struct files_target *target,
			      char *names, size_t *size);
enum status files_set_xattr(struct files_call *call, const struct files_target *target,
			    const char *name, const void *value, size_t size,
			    enum xattr_disposition disposition);
enum status files_remove_xattr(struct files_call *call, const struct files_target *target,
			       const char *name);

/* Directories */

struct files_listing {
	const char *pattern; /* `*` and `?`; NULL for all */
	uint64_t cookie;     /* 0 at first; updated */
	/* Returns false if the entry does not fit. */
	bool (*take)(void *context, const struct dir_entry *entry, bool size_may_lag);
	void *context;
	bool finished;
	const char *only; /* if set, just this name, in any case and without reading the rest */
	bool (*wants)(void *context, const char *name); /* as well as the pattern; may be NULL */

	/* If set, entries get lasting R where they can. It is told so of the one just taken. */
	void (*granted)(void *context, const struct grant_report *grant);
	uint32_t term; /* of those grants; set */
};

/* One page. It may be empty without being the last. */
enum status files_list(struct files_call *call, const struct files_target *directory,
		       struct files_listing *listing);

/* The numbers of both are those of [MS-SMB2] 2.2.35 and [MS-FSCC] 2.7.1. */
enum {
	WATCH_FILE_NAME = 0x1,
	WATCH_DIRECTORY_NAME = 0x2,
	WATCH_ATTRIBUTES = 0x4,
	WATCH_SIZE = 0x8,
	WATCH_MODIFIED = 0x10,
	WATCH_ACCESSED = 0x20,
	WATCH_BORN = 0x40,
	WATCH_XATTRS = 0x80,
	WATCH_SECURITY = 0x100,
	WATCH_STREAM_NAME = 0x200,
	WATCH_STREAM_SIZE = 0x400,
	WATCH_STREAM_WRITE = 0x800,
};

enum change_action {
	CHANGE_ADDED = 1,
	CHANGE_REMOVED,
	CHANGE_MODIFIED,
	CHANGE_RENAMED_FROM,
	CHANGE_RENAMED_TO
};

struct watch_args {
	unsigned filter;
	bool recursive;
	size_t most_bytes;
	bool at_once; /* for this call only: it returns even with no change */
};

struct changes {
	char *list; /* for free(); each is a byte for its action, and a path below the directory */
	size_t size;
	bool overflowed; /* there were too many, and the list is empty */
};

/* Waits for changes since the handle's last call. Its first call's arguments stay in force. */
enum status files_watch(struct files_call *call, uint64_t handle_id, const struct watch_args *args,
			struct changes *changes);

enum status files_mkdir(struct files_call *call, const struct file_name *name, uint32_t mode,
			struct file_attr *made);
enum status files_symlink(struct files_call *call, const struct file_name *name, const char *text,
			  struct file_attr *made);

/* A FIFO, a socket or an empty regular file, as `mode` says. */
enum status files_mknod(struct files_call *call, const struct file_name *name, uint32_t mode,
			struct file_attr *made);

enum status files_link(struct files_call *call, const struct files_target *existing,
		       const struct file_name *name);

/* As POSIX: the name goes at once, and handles live on. `after` may be NULL. */
enum status files_remove(struct files_call *call, const struct file_name *name, enum file_kind kind,
			 struct file_attr *after);

struct rename_result {
	struct file_attr moved, replaced; /* as the rename left them */
	bool has_replaced;
};

/* `result` may be NULL. */
enum status files_rename(struct files_call *call, const struct files_target *source,
			 const struct file_name *destination, bool replace,
			 struct rename_result *result);

#endif
