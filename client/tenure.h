/*
 * libtenure: files on a Tenure server, cached as far as their oplocks allow.
 *
 * A read returns the latest write that any client has completed. The library's own threads give
 * oplocks back, so the program may be busy elsewhere for as long as it likes.
 *
 * Any thread may call any function, on any session or file, except that nothing may use a session
 * during tenure_set(), tenure_connect() or tenure_free(), nor a file during tenure_close() or
 * tenure_abort(). A child of fork() must make its own sessions.
 *
 * A function that fails returns a negative errno, and tenure_error() says more. Paths are taken
 * from the address given to tenure_connect().
 */
#ifndef TENURE_H
#define TENURE_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

struct tenure; /* a session with one share */
struct tenure_file;

const char *tenure_version(void);

/* One line on this thread's last failure. It may hold file names, unescaped. */
const char *tenure_error(void);

/* Sessions */

/* Returns NULL if there is no memory. */
struct tenure *tenure_new(void);

/*
 * Before connecting. The manual has the keys: password, password-file, fingerprint, state,
 * cache-level, cache-size and more. What `tenure login` has remembered need not be set.
 */
int tenure_set(struct tenure *session, const char *key, const char *value);

enum tenure_event {
	TENURE_EVENT_BREAK,	  /* of the oplock on a file that is open */
	TENURE_EVENT_DISCONNECT,  /* calls that need the server wait, up to server-timeout */
	TENURE_EVENT_RECONNECT,	  /* comes after the events for whatever could not be restored */
	TENURE_EVENT_LOST_HANDLE, /* an open file gives -ESTALE from now on, and should be closed */
	TENURE_EVENT_LOST_LOCK,	  /* the same with -ENOLCK: a lock or a unit of its is gone */
	TENURE_EVENT_LAPSE /* the lease is ending: until the next RECONNECT, rely on no lock */
};

/* `path` is the file's last known one in the share, or empty. Ignore events that you don't know. */
typedef void tenure_listener(void *context, enum tenure_event event, const char *path);

/*
 * Before connecting. The listener runs on a thread of its own, for one event at a time. Nothing
 * waits for it, and it may call anything but tenure_free(), during which it can still be called.
 */
int tenure_listen(struct tenure *session, tenure_listener *listener, void *context);

/* tenure://[USER@]HOST[:PORT]/SHARE[/PATH], or tenure:///SHARE for this user's own server. */
int tenure_connect(struct tenure *session, const char *address);

/* Sends all writes that are held, and reports any that failed, even after their file was closed. */
int tenure_sync(struct tenure *session);

/*
 * Ends the calls that are now waiting for a lock, or for a server that is away, with -EINTR; or
 * with -EIO if a change may have been made. A signal handler may call it.
 */
void tenure_interrupt(struct tenure *session);

/* As tenure_sync(); then it frees the session and its open files, even if that failed. */
int tenure_free(struct tenure *session);

/* "requests", "breaks", "cache-hits", "cache-misses", "dirty-bytes", or another in the manual. */
int64_t tenure_counter(struct tenure *session, const char *name);

/* Files */

enum {
	TENURE_READ = 1 << 0,
	TENURE_WRITE = 1 << 1,
	TENURE_CREATE = 1 << 2,
	TENURE_EXCLUSIVE = 1 << 3, /* with TENURE_CREATE: -EEXIST if it exists */
	TENURE_TRUNCATE = 1 << 4,
	TENURE_NO_CACHE = 1 << 5,    /* each read and write goes to the server */
	TENURE_TRUE_COMMIT = 1 << 6, /* each write returns once it is on the server's disk */

	/* While it is open, these give others -EBUSY. */
	TENURE_DENY_READ = 1 << 8,
	TENURE_DENY_WRITE = 1 << 9,
	TENURE_DENY_DELETE = 1 << 10,

	/*
	 * At most one of these; without any, it asks for all that it can use. Denying writes asks
	 * for level 2 at least, and denying reads as well for level 1.
	 */
	TENURE_ASK_NONE = 1 << 12,
	TENURE_ASK_LEVEL2 = 2 << 12,
	TENURE_ASK_LEVEL1 = 3 << 12,
};

/* `mode` is for a new file. No umask is applied. */
int tenure_open(struct tenure *session, const char *path, unsigned flags, unsigned mode,
		struct tenure_file **file);

/* Frees the file even if it fails. Under a batch oplock, held writes may be sent later. */
int tenure_close(struct tenure_file *file);

/*
 * Frees the file and drops its held writes, without using the network. Returns 1 if it kept them
 * because they are mixed with those made through another open, and otherwise 0.
 */
int tenure_abort(struct tenure_file *file);

/* Returns less than `size` only at the end of the file. */
ssize_t tenure_read(struct tenure_file *file, void *data, size_t size, uint64_t offset);

/* Each writes all of it, or fails. An append is atomic, and at most 1 MiB. */
int tenure_write(struct tenure_file *file, const void *data, size_t size, uint64_t offset);
int tenure_append(struct tenure_file *file, const void *data, size_t size);

/* Returns once all that was written is on the server's disk. */
int tenure_flush(struct tenure_file *file);

int tenure_truncate(struct tenure_file *file, uint64_t size);
int tenure_allocate(struct tenure_file *file, uint64_t offset, uint64_t length);
int tenure_punch(struct tenure_file *file, uint64_t offset, uint64_t length);

/* Copies within the server. Returns less than `length` only at the end of `from`. */
int64_t tenure_copy(struct tenure_file *from, uint64_t from_offset, struct tenure_file *to,
		    uint64_t to_offset, uint64_t length);

enum tenure_oplock {
	TENURE_OPLOCK_NONE,
	TENURE_OPLOCK_LEVEL2, /* reads come from memory */
	TENURE_OPLOCK_LEVEL1, /* and writes are held */
	TENURE_OPLOCK_BATCH   /* and so is the close */
};

/* The oplock of the moment. One that was broken is asked for again when the file is used. */
enum tenure_oplock tenure_oplock(struct tenure_file *file);

/* Locks. They are the open file's, and end when it is closed. */

enum {
	TENURE_SHARED = 1 << 0, /* else exclusive */

	/*
	 * At most one of these. Without either, a lock follows POSIX rules: it is advisory,
	 * replaces what the file has in that range, and with a length of 0 reaches past any end.
	 */
	TENURE_MANDATORY = 1 << 1, /* Windows' rules: it bars others' reads or writes, and stacks */
	TENURE_WHOLE_FILE = 1 << 2 /* as flock(2): it meets only its like, and has no range */
};

#define TENURE_FOREVER (-1)

/*
 * Waiters are served in order. With a timeout of 0 it only tries, and gives -EAGAIN; else
 * -ETIMEDOUT. -EDEADLK if it would wait for the calling thread, itself or through other waiters.
 */
int tenure_lock(struct tenure_file *file, unsigned flags, uint64_t offset, uint64_t length,
		int timeout_ms);

/* A mandatory lock must be named by its exact range; -EINVAL if there is none. */
int tenure_unlock(struct tenure_file *file, unsigned flags, uint64_t offset, uint64_t length);

/*
 * A name of up to 255 bytes that is no file's, and is the same for all clients of the share. It can
 * only be locked, as a whole, and closed.
 */
int tenure_open_name(struct tenure *session, const char *name, struct tenure_file **file);

/* Semaphores have names of their own, and end at the last close. The first open sets the count. */
int tenure_open_semaphore(struct tenure *session, const char *name, unsigned count,
			  struct tenure_file **semaphore);

/* Take and return one unit. A close returns them all. -EINVAL if this open has none to return. */
int tenure_wait(struct tenure_file *semaphore, int timeout_ms);
int tenure_signal(struct tenure_file *semaphore);

/* The units that are free, and the number of opens. */
int tenure_examine(struct tenure_file *semaphore, unsigned *value, unsigned *opens);

/*
 * Up to 256 locks and units of one session, that are taken and released all or none. A set is for
 * one thread at a time, and must be cleared or freed before any of its files is closed.
 */
struct tenure_lockset;

/* Returns NULL if there is no memory. Freeing clears it first. */
struct tenure_lockset *tenure_lockset_new(void);
void tenure_lockset_free(struct tenure_lockset *set);

/* Notes a lock, as tenure_lock() takes it, or a semaphore's unit. -EBUSY while the set is held. */
int tenure_lockset_log(struct tenure_lockset *set, struct tenure_file *file, unsigned flags,
		       uint64_t offset, uint64_t length);
int tenure_lockset_lock(struct tenure_lockset *set, int timeout_ms);

/* Releasing keeps what was logged, to be locked again. Clearing releases, and forgets it. */
int tenure_lockset_release(struct tenure_lockset *set);
int tenure_lockset_clear(struct tenure_lockset *set);

/* Attributes */

struct tenure_time {
	int64_t seconds, nanoseconds;
};

struct tenure_stat {
	uint64_t id[3];	  /* the same through every name, and never that of another file */
	uint64_t version; /* differs after any change; 0 while that cannot be promised */
	uint64_t size, allocated;
	uint32_t mode, links, uid, gid; /* as in stat(2) */
	struct tenure_time accessed, modified, changed, born;
	uint64_t reserved[8];
};

int tenure_fstat(struct tenure_file *file, struct tenure_stat *attributes);
int tenure_stat(struct tenure *session, const char *path, struct tenure_stat *attributes);
int tenure_lstat(struct tenure *session, const char *path, struct tenure_stat *attributes);
int tenure_chmod(struct tenure *session, const char *path, unsigned mode);

/* A time that is NULL is left as it is. */
int tenure_set_times(struct tenure *session, const char *path, const struct tenure_time *accessed,
		     const struct tenure_time *modified);

/* As getxattr(2) and its kin, for names that begin with "user.". */
ssize_t tenure_get_xattr(struct tenure *session, const char *path, const char *name, void *value,
			 size_t size);
ssize_t tenure_list_xattrs(struct tenure *session, const char *path, char *names, size_t size);
int tenure_set_xattr(struct tenure *session, const char *path, const char *name, const void *value,
		     size_t size);
int tenure_remove_xattr(struct tenure *session, const char *path, const char *name);

int tenure_space(struct tenure *session, const char *path, uint64_t *total_bytes,
		 uint64_t *available_bytes);

/* Names */

/* Return 0 to go on. Anything else ends the listing, and is its result. */
typedef int tenure_visitor(void *context, const char *name, const struct tenure_stat *attributes);

/* `pattern` may have * and ?, or be NULL for all. The visitor may use the session. */
int tenure_list(struct tenure *session, const char *path, const char *pattern,
		tenure_visitor *visitor, void *context);

int tenure_mkdir(struct tenure *session, const char *path, unsigned mode);
int tenure_rmdir(struct tenure *session, const char *path);
int tenure_unlink(struct tenure *session, const char *path);

/* Replaces `to`, if it exists. */
int tenure_rename(struct tenure *session, const char *from, const char *to);
int tenure_link(struct tenure *session, const char *existing, const char *path);
int tenure_symlink(struct tenure *session, const char *text, const char *path);

/* The text ends in a zero byte; -ERANGE if it does not fit. */
int tenure_readlink(struct tenure *session, const char *path, char *text, size_t size);

#ifdef __cplusplus
}
#endif

#endif
