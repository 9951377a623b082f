/* The one status type. It becomes an errno, or another protocol's status, only at the edge. */
#ifndef UTIL_STATUS_H
#define UTIL_STATUS_H

#include <stdbool.h>

/* The numbers travel in the native protocol and the names appear in scenarios: neither changes. */
/* clang-format off */
#define STATUS_TABLE(X) \
	X(OK,                   0, "ok",                   0,            "done") \
	X(NOT_FOUND,            1, "not-found",            ENOENT,       "no such file or directory") \
	X(PATH_NOT_FOUND,       2, "path-not-found",       ENOENT,       "no such parent directory") \
	X(EXISTS,               3, "exists",               EEXIST,       "already exists") \
	X(DENIED,               4, "access-denied",        EACCES,       "permission denied") \
	X(READ_ONLY,            5, "read-only",            EROFS,        "the share is read-only") \
	X(NOT_DIRECTORY,        6, "not-a-directory",      ENOTDIR,      "not a directory") \
	X(IS_DIRECTORY,         7, "is-a-directory",       EISDIR,       "is a directory") \
	X(NOT_EMPTY,            8, "not-empty",            ENOTEMPTY,    "directory not empty") \
	X(NAME_TOO_LONG,        9, "name-too-long",        ENAMETOOLONG, "name too long") \
	X(SYMLINK,             10, "symlink",              ELOOP,        "a symbolic link that cannot be followed") \
	X(OUTSIDE,             11, "outside-share",        EACCES,       "the path leads out of the share") \
	X(CROSS_DEVICE,        12, "cross-device",         EXDEV,        "not on the same file system") \
	X(NO_SPACE,            13, "disk-full",            ENOSPC,       "no space left on device") \
	X(QUOTA,               14, "quota-exceeded",       EDQUOT,       "disk quota exceeded") \
	X(TOO_BIG,             15, "too-big",              EFBIG,        "file too large") \
	X(IO,                  16, "io-error",             EIO,          "input/output error") \
	X(INVALID,             17, "invalid",              EINVAL,       "invalid argument") \
	X(UNSUPPORTED,         18, "unsupported",          EOPNOTSUPP,   "operation not supported") \
	X(NO_MEMORY,           19, "no-memory",            ENOMEM,       "out of memory") \
	X(TOO_MANY_OPEN,       20, "too-many-open",        EMFILE,       "too many open files") \
	X(TOO_MANY_LINKS,      21, "too-many-links",       EMLINK,       "too many links") \
	X(NO_XATTR,            22, "no-xattr",             ENODATA,      "no such extended attribute") \
	X(RANGE,               23, "range",                ERANGE,       "the value does not fit") \
	X(STALE,               24, "stale",                ESTALE,       "the file no longer exists") \
	X(BAD_HANDLE,          25, "bad-handle",           EBADF,        "the handle is closed") \
	X(SHARING_VIOLATION,   26, "sharing-violation",    EBUSY,        "sharing violation: it is open elsewhere") \
	X(BATCH_BREAK_UNDERWAY,27, "batch-break-underway", EBUSY,        "sharing violation while a batch oplock is being broken") \
	X(DELETE_PENDING,      28, "delete-pending",       ENOENT,       "it will be deleted at its last close") \
	X(NO_BREAK,            29, "no-break",             EINVAL,       "no break awaits an acknowledgement") \
	X(REVOKED,             30, "revoked",              ESTALE,       "the oplock was revoked") \
	X(CHANGED,             31, "changed",              ESTALE,       "the file has changed") \
	X(CANCELLED,           32, "cancelled",            ECANCELED,    "cancelled") \
	X(BUSY,                33, "busy",                 EAGAIN,       "the server is busy; try again") \
	X(LOGIN_FAILED,        34, "login-failed",         EACCES,       "wrong user name or password") \
	X(NO_SHARE,            35, "no-share",             ENOENT,       "no such share") \
	X(OVERDUE,             36, "overdue",              ETIMEDOUT,    "a break is overdue") \
	X(PROTOCOL,            37, "protocol-error",       EPROTO,       "the peer does not speak this protocol") \
	X(IN_USE,              38, "in-use",               ETXTBSY,      "the server's system is using it") \
	X(LOCKED,              39, "locked",               EACCES,       "that part of the file is locked") \
	X(NOT_LOCKED,          40, "not-locked",           ENOLCK,       "no such lock is held") \
	X(CANNOT_DELETE,       41, "cannot-delete",        EPERM,        "it is marked read-only") \
	X(TIMED_OUT,           42, "timed-out",            ETIMEDOUT,    "the wait has reached its time limit") \
	X(DEADLOCK,            43, "deadlock",             EDEADLK,      "waiting would be a deadlock") \
	X(LAPSED,              44, "lapsed",               ENOLCK,       "the session's lease had run out") \
	X(UNCERTAIN,           45, "uncertain",            EIO,          "the connection was lost, and the change may or may not have been made") \
	X(SHARE_GONE,          46, "share-gone",           EIO,          "the share's directory has vanished from the server, or been replaced") \
	/* The rest never travel. */ \
	X(DISCONNECTED,        47, "disconnected",         ENOTCONN,     "the connection to the server is lost") \
	X(LOCK_LOST,           48, "lock-lost",            ENOLCK,       "a lock was lost while this client was out of touch") \
	X(UNTRUSTED,           49, "untrusted",            EKEYREJECTED, "the server's certificate is not trusted") \
	X(CONFLICT,            50, "conflict",             EEXIST,       "unwritten data was kept as a conflict copy") \
	X(INTERRUPTED,         51, "interrupted",          EINTR,        "interrupted") \
	X(PARKED,              52, "parked",               EAGAIN,       "waiting; run again when woken") \
	X(WOULD_BLOCK,         53, "would-block",          EAGAIN,       "needs the disk; run again on a worker") \
	X(RACED,               54, "raced",                EAGAIN,       "a name changed meanwhile; run again") \
	X(LEASED,              55, "leased",               EAGAIN,       "a program on the server is in the way; run again soon")
/* clang-format on */

enum status {
#define X(id, number, name, error, text) ST_##id = (number),
	STATUS_TABLE(X)
#undef X
};

/* Whether an operation has done nothing yet, and is to run again. */
static inline bool status_is_unfinished(enum status st)
{
	return st == ST_PARKED || st == ST_WOULD_BLOCK || st == ST_RACED;
}

const char *status_name(enum status st);
const char *status_text(enum status st);
int status_to_errno(enum status st);

/* Never ST_OK. An errno with no status of its own is ST_IO. */
enum status status_from_errno(int error);

/* A number that this release does not know, or that may not travel, is ST_PROTOCOL. */
enum status status_from_wire(unsigned number);

#endif
