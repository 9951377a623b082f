/*
 * Tenure's native protocol: ONC RPC (RFC 5531) over TLS or a Unix socket.
 * docs/protocol.md explains it. What is here never changes its meaning or its number: new things
 * are new procedures, operations and flags, announced by feature bits.
 */

const TN_MAX_NAME = 255;
const TN_MAX_PATH = 4095;
const TN_MAX_PASSWORD = 1024;
const TN_MAX_STEPS = 32;
const TN_MAX_DATA = 1048576;		/* that one request carries, or asks for */
const TN_MAX_RECORD = 1441792;		/* that, and TN_MAX_STEPS steps with two paths each */
const TN_MAX_LOGIN_RECORD = 4096;
const TN_MAX_XATTR = 65536;
const TN_MAX_ENTRIES = 8192;
const TN_ENTRY_SIZE = 144;		/* what an entry counts against `room`, plus its name */
const TN_MAX_EXTENTS = 256;
const TN_MAX_SHARES = 1024;
const TN_MAX_SET = 256;
const TN_TICKET_SIZE = 16;

const TN_SLOTS = 64;			/* 0 to 63: for any request */
const TN_URGENT_SLOTS = 16;		/* 64 to 79: for what others may be waiting for */
const TN_RECOVERY_SLOTS = 8;		/* 80 to 87: for reclaiming, while the others are in doubt */

/* 0 is success. The other numbers are in docs/protocol.md. */
typedef unsigned tn_status;

/* Caching rights */
const TN_CACHE_READ = 1;
const TN_CACHE_HANDLE = 2;
const TN_CACHE_WRITE = 4;

/* Access, and sharing */
const TN_ACCESS_READ = 1;
const TN_ACCESS_WRITE = 2;
const TN_ACCESS_DELETE = 4;

struct tn_id {
	unsigned hyper filesystem;
	unsigned hyper inode;
	unsigned hyper generation;
};

struct tn_time {
	hyper seconds;
	unsigned nanoseconds;
};

struct tn_attr {
	tn_id id;
	unsigned mode;			/* type and permissions, with Linux's numbers */
	unsigned links;
	unsigned uid;
	unsigned gid;
	unsigned hyper size;
	unsigned hyper allocated;
	unsigned hyper file_version;	/* 0 if none can be promised */
	tn_time accessed;
	tn_time modified;
	tn_time changed;
	tn_time born;			/* 0 if unknown */
};

struct tn_name {
	tn_id *base;			/* absent: the share's root */
	string path<TN_MAX_PATH>;	/* empty: the base itself */
	bool follow;			/* a symbolic link at the end */
};

enum tn_target_kind {
	TN_NOTHING = 0,
	TN_BY_NAME = 1,
	TN_BY_HANDLE = 2,
	TN_JUST_OPENED = 3		/* by an earlier step of this request */
};

union tn_target switch (tn_target_kind kind) {
case TN_BY_NAME:	tn_name name;
case TN_BY_HANDLE:	unsigned hyper handle;
case TN_NOTHING:	void;
case TN_JUST_OPENED:	void;
};

enum tn_disposition {
	TN_OPEN_EXISTING = 0,
	TN_CREATE = 1,
	TN_OPEN_IF = 2,
	TN_OVERWRITE = 3,
	TN_OVERWRITE_IF = 4,
	TN_SUPERSEDE = 5
};

enum tn_kind {
	TN_ANY = 0,
	TN_FILE = 1,			/* anything but a directory */
	TN_DIRECTORY = 2
};

const TN_COMPLETE_IF_OPLOCKED = 1;
const TN_DELETE_ON_CLOSE = 2;
const TN_TEMPORARY = 4;			/* deleted on close, unless it has been renamed */
const TN_PLAIN_OPLOCK = 8;		/* Windows NT's rules: no attributes, no confirming */
const TN_LASTING = 16;			/* the grant outlives the key's opens */
const TN_UNDER_GRANT = 32;		/* tells of an open for reading that was made under H */

struct tn_open {
	unsigned access;
	unsigned share;
	tn_disposition disposition;
	tn_kind kind;
	unsigned mode;
	unsigned rights;
	unsigned flags;
};

enum tn_action {
	TN_OPENED = 0,
	TN_CREATED = 1,
	TN_OVERWRITTEN = 2,
	TN_SUPERSEDED = 3
};

const TN_BREAK_IN_PROGRESS = 1;		/* another's; I/O on this handle waits for it */
const TN_GRANT_IS_BREAKING = 2;		/* this key's own */
const TN_NAME_IS_COVERED = 4;		/* while H is held, the path leads to this file */
const TN_SIZE_MAY_LAG = 8;		/* a holder keeps writes; STAT would ask it */
const TN_CHANGED_MEANWHILE = 64;	/* TN_RECLAIM: so neither grant nor locks come back */
const TN_UNBACKED = 128;		/* no grant can be had: a local program could go behind it */
const TN_UNLEASED = 256;		/* W does not keep local programs out, so keep no locks */

struct tn_opened {
	unsigned hyper handle;
	tn_action action;
	unsigned flags;
	unsigned rights;
	unsigned hyper sequence;
	unsigned term;
	tn_attr attr;
};

/* Asks for a lasting grant, with or without an open. */
struct tn_acquire {
	unsigned rights;
	bool waits;			/* for R: it breaks W, and takes its turn after changes */
	unsigned room;			/* a file that fits comes along, if H is reported */
};

const TN_HAS_CONTENTS = 16;
const TN_HAS_LOCKS = 32;		/* mandatory ones: R only promises a notice of changes */

struct tn_acquired {
	unsigned flags;			/* these two, TN_GRANT_IS_BREAKING, TN_UNBACKED, TN_UNLEASED */
	unsigned rights;
	unsigned hyper sequence;
	unsigned term;
	tn_attr attr;
	unsigned length;		/* of the next bytes of the reply's data */
};

/* Ends a lasting grant, unless it has been reported with a higher sequence. */
struct tn_release {
	tn_id file;
	unsigned hyper sequence;
};

struct tn_extent {
	unsigned hyper offset;
	unsigned hyper length;
};

/* Takes the next `length` bytes of the request's data. */
struct tn_write {
	unsigned hyper offset;
	unsigned length;
	bool append;
	unsigned hyper write_back_sequence;	/* not 0: only under the grant that had it */
	unsigned hyper if_version;		/* not 0: only if the file has it */
	bool sets_time;
	tn_time modified;			/* when the program wrote it */
};

struct tn_written {
	unsigned hyper offset;
	tn_attr attr;
};

enum tn_space_change {
	TN_RESIZE = 0,			/* to the extent's offset */
	TN_ALLOCATE = 1,
	TN_RESERVE = 2,			/* allocates, and keeps the size */
	TN_PUNCH = 3
};

struct tn_change_space {
	tn_space_change change;
	tn_extent extent;
};

/* The step's target is the destination. */
struct tn_copy {
	tn_target from;
	tn_extent source;
	unsigned hyper offset;
};

struct tn_copied {
	unsigned hyper length;		/* may be short; 0 at the source's end */
	tn_attr attr;
};

const TN_SET_MODE = 1;
const TN_SET_ACCESSED = 2;
const TN_SET_MODIFIED = 4;
const TN_ACCESSED_NOW = 8;
const TN_MODIFIED_NOW = 16;

struct tn_set_attr {
	unsigned flags;
	unsigned mode;
	tn_time accessed;
	tn_time modified;
};

struct tn_list {
	string pattern<TN_MAX_NAME>;	/* empty: all */
	unsigned hyper cookie;		/* 0: from the start */
	unsigned room;
	bool with_grants;		/* lasting R on each entry */
};

struct tn_entry {
	string name<TN_MAX_NAME>;
	bool size_may_lag;
	unsigned rights;
	unsigned hyper sequence;
	tn_attr attr;
};

struct tn_page {
	tn_entry entries<TN_MAX_ENTRIES>;
	unsigned hyper cookie;
	bool finished;
	unsigned term;
};

struct tn_rename {
	tn_name to;
	bool replace;
};

/* The files that a rename concerned, as it left them. */
struct tn_renamed {
	tn_attr moved;
	tn_attr *replaced;
};

enum tn_lock_kind {
	TN_UNLOCK = 0,
	TN_SHARED = 1,
	TN_EXCLUSIVE = 2,
	TN_UNLOCK_ALL = 3		/* that the owner has on the file under these rules */
};

enum tn_lock_rules {
	TN_POSIX = 0,			/* advisory; a length of 0 reaches past any end */
	TN_WHOLE_FILE = 1,		/* as flock(2): it meets only its like, and has no range */
	TN_WINDOWS = 2,			/* mandatory, and stacking */
	TN_UNIT = 3			/* of a semaphore; it is TN_SHARED, and has no range */
};

/*
 * With `owner` 0 it is the handle's, and ends with that. Any other owner's ends with the session's
 * last close of the file, and bars only other sessions' reads and writes.
 */
struct tn_lock {
	unsigned hyper owner;
	tn_lock_kind kind;
	tn_extent range;
	tn_lock_rules rules;
	unsigned pid;			/* only for showing */
	unsigned hyper party;		/* who waits, for finding deadlocks; 0: the owner */
};

const TN_FOREVER = 2147483647;

struct tn_locking {
	tn_lock lock;
	unsigned wait_ms;		/* 0 only tries; TN_FOREVER or more has no limit */
};

struct tn_member {
	unsigned hyper handle;
	tn_lock lock;
};

/* Takes all or none; or, if they all unlock, releases all or none. */
struct tn_lock_set {
	tn_member members<TN_MAX_SET>;
	unsigned wait_ms;
	bool were_kept;			/* under W, or are reclaimed: in order, until one fails */
};

/* A name that is no file's: one to lock, or with a count a semaphore. */
struct tn_open_name {
	string name<TN_MAX_NAME>;
	unsigned count;			/* one that is open already keeps its own */
	unsigned hyper reclaims;	/* not 0: the handle that it had */
};

struct tn_named {
	unsigned hyper handle;
	tn_id id;
	unsigned count;
};

struct tn_semaphore {
	unsigned count;
	unsigned value;			/* the units that are free */
	unsigned opens;
	unsigned waiting;
};

/* The step's target is where the file was last seen. */
struct tn_reclaim {
	tn_id file;
	unsigned hyper handle;		/* that it had; 0 for a new one */
	unsigned access;		/* 0: it only finds the file */
	unsigned share;
	unsigned rights;
	unsigned hyper file_version;	/* the last that the client knows; may be 0 */
};

/* Data that an earlier run of the server acknowledged. It takes the request's next bytes. */
struct tn_resend {
	unsigned hyper offset;
	unsigned length;
	hyper true_at;			/* the latest change time with this data, in nanoseconds */
};

struct tn_watch {
	bool recursive;
	bool waits;			/* until there is a change */
	unsigned room;
};

enum tn_change {
	TN_ADDED = 1,
	TN_REMOVED = 2,
	TN_MODIFIED = 3,
	TN_RENAMED_FROM = 4,
	TN_RENAMED_TO = 5
};

/* The data has a byte for each tn_change, then a path that ends in a zero byte. */
struct tn_changes {
	unsigned length;
	bool overflowed;
};

enum tn_xattr_disposition {
	TN_XATTR_ANY = 0,
	TN_XATTR_NEW = 1,
	TN_XATTR_EXISTING = 2
};

/* A value is read as data, with `length` as the room, and written from the request's data. */
struct tn_xattr {
	string name<TN_MAX_NAME>;
	unsigned length;
	tn_xattr_disposition disposition;
};

struct tn_space {
	unsigned hyper total_bytes;
	unsigned hyper free_bytes;
	unsigned hyper available_bytes;
	unsigned hyper total_files;
	unsigned hyper free_files;
};

struct tn_ack {
	tn_id file;
	unsigned hyper sequence;	/* the notice's; 0 for whichever is outstanding */
	unsigned keep;
	bool close_pending;
};

struct tn_report_size {
	tn_id file;
	bool has_unwritten;
	unsigned hyper size;
	tn_time modified;
};

enum tn_op {
	TN_OPEN = 0,
	TN_CLOSE = 1,
	TN_READ = 2,
	TN_WRITE = 3,
	TN_FLUSH = 4,
	TN_CHANGE_SPACE = 5,
	TN_EXTENTS = 6,
	TN_COPY = 7,
	TN_STAT = 8,
	TN_SET_ATTR = 9,
	TN_LIST = 10,
	TN_MKDIR = 11,
	TN_SYMLINK = 12,
	TN_READLINK = 13,
	TN_LINK = 14,
	TN_REMOVE = 15,
	TN_RENAME = 16,
	TN_SET_DELETE_PENDING = 17,
	TN_GET_XATTR = 18,
	TN_SET_XATTR = 19,
	TN_LIST_XATTRS = 20,
	TN_REMOVE_XATTR = 21,
	TN_SPACE = 22,
	TN_ACK = 23,
	TN_REPORT_SIZE = 24,
	TN_AWAIT_BREAKS = 25,
	TN_ACQUIRE = 26,
	TN_RELEASE = 27,
	TN_MKNOD = 28,
	TN_LOCK = 29,
	TN_TEST_LOCK = 30,
	TN_WATCH = 31,
	TN_LOCK_SET = 32,
	TN_OPEN_NAME = 33,
	TN_EXAMINE = 34,
	TN_COMMIT = 35,
	TN_RECLAIM = 36,
	TN_RESEND = 37,
	TN_RECLAIMED = 38
};

union tn_args switch (tn_op op) {
case TN_OPEN:			tn_open open;
case TN_CLOSE:			void;
case TN_READ:			tn_extent read;
case TN_WRITE:			tn_write write;
case TN_FLUSH:			void;
case TN_CHANGE_SPACE:		tn_change_space change_space;
case TN_EXTENTS:		unsigned hyper extents_from;
case TN_COPY:			tn_copy copy;
case TN_STAT:			void;
case TN_SET_ATTR:		tn_set_attr set_attr;
case TN_LIST:			tn_list list;
case TN_MKDIR:
case TN_MKNOD:			unsigned mode;
case TN_SYMLINK:		string link_text<TN_MAX_PATH>;
case TN_READLINK:		void;
case TN_LINK:			tn_name new_name;
case TN_REMOVE:			tn_kind kind;
case TN_RENAME:			tn_rename rename;
case TN_SET_DELETE_PENDING:	bool pending;
case TN_GET_XATTR:
case TN_SET_XATTR:
case TN_LIST_XATTRS:
case TN_REMOVE_XATTR:		tn_xattr xattr;
case TN_SPACE:			void;
case TN_ACK:			tn_ack ack;
case TN_REPORT_SIZE:		tn_report_size report_size;
case TN_AWAIT_BREAKS:		void;
case TN_ACQUIRE:		tn_acquire acquire;
case TN_RELEASE:		tn_release release;
case TN_LOCK:			tn_locking locking;
case TN_TEST_LOCK:		tn_lock lock;
case TN_WATCH:			tn_watch watch;
case TN_LOCK_SET:		tn_lock_set lock_set;
case TN_OPEN_NAME:		tn_open_name open_name;
case TN_EXAMINE:		void;
case TN_COMMIT:			bool whole_filesystem;
case TN_RECLAIM:		tn_reclaim reclaim;
case TN_RESEND:			tn_resend resend;
case TN_RECLAIMED:		void;
};

/* A `length` is that of the next bytes of the reply's data. */
union tn_result switch (tn_op op) {
case TN_OPEN:
case TN_RECLAIM:		tn_opened opened;
case TN_OPEN_NAME:		tn_named named;
case TN_EXAMINE:		tn_semaphore semaphore;
case TN_READ:
case TN_GET_XATTR:
case TN_LIST_XATTRS:		unsigned length;
case TN_WRITE:			tn_written written;
case TN_CHANGE_SPACE:
case TN_STAT:
case TN_SET_ATTR:
case TN_MKDIR:
case TN_MKNOD:
case TN_REMOVE:
case TN_SYMLINK:		tn_attr attr;
case TN_RENAME:			tn_renamed renamed;
case TN_ACQUIRE:		tn_acquired acquired;
case TN_TEST_LOCK:		tn_lock in_the_way;	/* TN_UNLOCK if none is */
case TN_WATCH:			tn_changes changes;
case TN_EXTENTS:		tn_extent extents<TN_MAX_EXTENTS>;
case TN_COPY:			tn_copied copied;
case TN_LIST:			tn_page page;
case TN_READLINK:		string link_text<TN_MAX_PATH>;
case TN_SPACE:			tn_space space;
default:			void;
};

struct tn_step {
	tn_target target;
	tn_args args;
};

/*
 * On the wire, each of these two is followed by `opaque data<TN_MAX_DATA>`. That is left out here
 * so that the generated code does not copy it.
 */
struct tn_request {
	unsigned slot;
	unsigned hyper serial;		/* not 0: the slot's last one again is the same request */
	unsigned term;			/* not 0: each step runs only in this term of the lease */
	unsigned hyper key;		/* 0: none */
	tn_step steps<TN_MAX_STEPS>;
};

struct tn_reply {
	tn_status status;		/* of the first step that failed; no later one ran */
	tn_result results<TN_MAX_STEPS>;	/* of the steps before it */
};

/* Features */
const TN_RESUMES = 1;			/* the session outlives its connection */
const TN_RECLAIMS = 2;			/* it caches, so a restarted server waits for it */

typedef opaque tn_ticket[TN_TICKET_SIZE];

/* What the client knows of the session that it had. */
struct tn_return {
	tn_ticket ticket;
	unsigned hyper id;
	unsigned hyper boot_verifier;
	unsigned term;
	unsigned hyper notices_heard;
};

struct tn_login {
	unsigned hyper features;	/* unknown ones are ignored */
	string user<TN_MAX_NAME>;	/* empty: a guest, or on the Unix socket the server's user */
	string password<TN_MAX_PASSWORD>;
	string share<TN_MAX_NAME>;	/* empty: none */
	tn_return *returns;
};

/* It is the same session if `id` and `boot_verifier` are. If not, these say what is left of that. */
const TN_IN_GRACE = 1;			/* nobody has been given what it held */
const TN_REMEMBERED = 2;		/* its changes, so that none will be made twice */

struct tn_session {
	tn_status status;
	unsigned hyper features;	/* those that both sides have */
	unsigned hyper id;
	unsigned lease_ms;
	unsigned term;
	bool may_write;
	unsigned hyper boot_verifier;	/* never 0; differs after each start of the server */
	tn_ticket ticket;
	unsigned flags;
};

struct tn_renewal {
	tn_status status;
	unsigned term;			/* grants of any earlier term have been revoked */
};

struct tn_share {
	string name<TN_MAX_NAME>;
	bool may_write;
};

typedef tn_share tn_shares<TN_MAX_SHARES>;

program TENURE_PROGRAM {
	version TENURE_VERSION {
		void TN_NULL(void) = 0;
		tn_session TN_LOGIN(tn_login) = 1;
		tn_reply TN_RUN(tn_request) = 2;
		tn_renewal TN_RENEW(void) = 3;
		void TN_CANCEL(unsigned) = 4;	/* the request with this xid */
		void TN_LOGOFF(void) = 5;
		tn_shares TN_SHARES(void) = 6;
	} = 1;
} = 0x2054454e;

enum tn_notice_kind {
	TN_BREAK = 0,
	TN_REVOKED = 1,
	TN_ASK_SIZE = 2,
	TN_CLOSED = 3			/* the server has closed the handle that `sequence` names */
};

struct tn_notice {
	tn_notice_kind kind;
	tn_id file;
	unsigned hyper key;
	unsigned hyper sequence;
	unsigned from;
	unsigned to;
	bool needs_answer;
};

/* Calls from the server, on the same connection. They get no reply. */
program TENURE_CALLBACK_PROGRAM {
	version TENURE_CALLBACK_VERSION {
		void TN_NOTICE(tn_notice) = 1;
		void TN_PARKED(unsigned) = 2;	/* the request with this xid is waiting */
		void TN_GOODBYE(void) = 3;	/* write back and log off */
	} = 1;
} = 0x2054454f;
