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
	TENURE_EVENT_BREAK,	 /* of the oplock on a file that is open */
	TENURE_EVENT_DISCONNECT, /* calls give -ENOTCONN until the next event */
	TENURE_EVENT_RECONNECT,
	TENURE_EVENT_LOST_HANDLE /* an open file is of no more use, and should be closed */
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
