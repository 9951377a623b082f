/*
 * NFS versions 4.1 (RFC 8881) and 4.2 (RFC 7862, 8276, 9754), as far as they are served. What they
 * share with version 3 is in nfs3.x. A result here is what follows a status of success.
 */
#ifdef RPC_HDR
%#include "proto/nfs3_rpc.h"
#endif

const NFS4_COMPOUND = 1;
const NFS4_CALLBACK_VERSION = 1;
const NFS4_LONGEST_OWNER = 1024;
const NFS4_MOST_LISTED = 1024;		/* ours: of any array that the protocol leaves unbounded */
const NFS4_MOST_WORDS = 8;		/* ours: of a bitmap */

typedef opaque nfs4_verifier[8];

enum nfs4_status {
	NFS4ERR_SAME = 10009,
	NFS4ERR_DENIED = 10010,
	NFS4ERR_EXPIRED = 10011,
	NFS4ERR_LOCKED = 10012,
	NFS4ERR_GRACE = 10013,
	NFS4ERR_SHARE_DENIED = 10015,
	NFS4ERR_CLID_INUSE = 10017,
	NFS4ERR_NOFILEHANDLE = 10020,
	NFS4ERR_MINOR_VERS_MISMATCH = 10021,
	NFS4ERR_STALE_CLIENTID = 10022,
	NFS4ERR_OLD_STATEID = 10024,
	NFS4ERR_BAD_STATEID = 10025,
	NFS4ERR_NOT_SAME = 10027,
	NFS4ERR_SYMLINK = 10029,
	NFS4ERR_ATTRNOTSUPP = 10032,
	NFS4ERR_NO_GRACE = 10033,
	NFS4ERR_RECLAIM_BAD = 10034,
	NFS4ERR_RECLAIM_CONFLICT = 10035,
	NFS4ERR_BADXDR = 10036,
	NFS4ERR_LOCKS_HELD = 10037,
	NFS4ERR_OPENMODE = 10038,
	NFS4ERR_BADOWNER = 10039,
	NFS4ERR_BADCHAR = 10040,
	NFS4ERR_BADNAME = 10041,
	NFS4ERR_OP_ILLEGAL = 10044,
	NFS4ERR_DEADLOCK = 10045,
	NFS4ERR_FILE_OPEN = 10046,
	NFS4ERR_ADMIN_REVOKED = 10047,
	NFS4ERR_BADSESSION = 10052,
	NFS4ERR_BADSLOT = 10053,
	NFS4ERR_COMPLETE_ALREADY = 10054,
	NFS4ERR_CONN_NOT_BOUND_TO_SESSION = 10055,
	NFS4ERR_SEQ_MISORDERED = 10063,
	NFS4ERR_SEQUENCE_POS = 10064,
	NFS4ERR_REQ_TOO_BIG = 10065,
	NFS4ERR_REP_TOO_BIG = 10066,
	NFS4ERR_REP_TOO_BIG_TO_CACHE = 10067,
	NFS4ERR_RETRY_UNCACHED_REP = 10068,
	NFS4ERR_TOO_MANY_OPS = 10070,
	NFS4ERR_OP_NOT_IN_SESSION = 10071,
	NFS4ERR_CLIENTID_BUSY = 10074,
	NFS4ERR_SEQ_FALSE_RETRY = 10076,
	NFS4ERR_ENCR_ALG_UNSUPP = 10079,
	NFS4ERR_NOT_ONLY_OP = 10081,
	NFS4ERR_WRONG_TYPE = 10083,
	NFS4ERR_DELEG_REVOKED = 10087,
	NFS4ERR_UNION_NOTSUPP = 10090,
	NFS4ERR_NOXATTR = 10095,
	NFS4ERR_XATTR2BIG = 10096
};

enum nfs4_op {
	NFS4_ACCESS = 3,
	NFS4_CLOSE = 4,
	NFS4_COMMIT = 5,
	NFS4_CREATE = 6,
	NFS4_DELEGRETURN = 8,
	NFS4_GETATTR = 9,
	NFS4_GETFH = 10,
	NFS4_LINK = 11,
	NFS4_LOCK = 12,
	NFS4_LOCKT = 13,
	NFS4_LOCKU = 14,
	NFS4_LOOKUP = 15,
	NFS4_LOOKUPP = 16,
	NFS4_NVERIFY = 17,
	NFS4_OPEN = 18,
	NFS4_OPEN_DOWNGRADE = 21,
	NFS4_PUTFH = 22,
	NFS4_PUTPUBFH = 23,
	NFS4_PUTROOTFH = 24,
	NFS4_READ = 25,
	NFS4_READDIR = 26,
	NFS4_READLINK = 27,
	NFS4_REMOVE = 28,
	NFS4_RENAME = 29,
	NFS4_RESTOREFH = 31,
	NFS4_SAVEFH = 32,
	NFS4_SECINFO = 33,
	NFS4_SETATTR = 34,
	NFS4_VERIFY = 37,
	NFS4_WRITE = 38,
	NFS4_BACKCHANNEL_CTL = 40,
	NFS4_BIND_CONN_TO_SESSION = 41,
	NFS4_EXCHANGE_ID = 42,
	NFS4_CREATE_SESSION = 43,
	NFS4_DESTROY_SESSION = 44,
	NFS4_FREE_STATEID = 45,
	NFS4_SECINFO_NO_NAME = 52,
	NFS4_SEQUENCE = 53,
	NFS4_TEST_STATEID = 55,
	NFS4_DESTROY_CLIENTID = 57,
	NFS4_RECLAIM_COMPLETE = 58,	/* the last of 4.1 */
	NFS4_ALLOCATE = 59,
	NFS4_COPY = 60,
	NFS4_DEALLOCATE = 62,
	NFS4_SEEK = 69,
	NFS4_GETXATTR = 72,
	NFS4_SETXATTR = 73,
	NFS4_LISTXATTRS = 74,
	NFS4_REMOVEXATTR = 75,		/* the last of 4.2 */
	NFS4_ILLEGAL = 10044
};

enum nfs4_callback { NFS4_CB_GETATTR = 3, NFS4_CB_RECALL = 4, NFS4_CB_SEQUENCE = 11 };

struct nfs4_head {
	span tag;
	unsigned minor;
	unsigned count;
};

/* Attributes */

enum nfs4_attribute {
	ATTR4_SUPPORTED_ATTRS = 0,
	ATTR4_TYPE = 1,
	ATTR4_FH_EXPIRE_TYPE = 2,
	ATTR4_CHANGE = 3,
	ATTR4_SIZE = 4,
	ATTR4_LINK_SUPPORT = 5,
	ATTR4_SYMLINK_SUPPORT = 6,
	ATTR4_NAMED_ATTR = 7,
	ATTR4_FSID = 8,
	ATTR4_UNIQUE_HANDLES = 9,
	ATTR4_LEASE_TIME = 10,
	ATTR4_RDATTR_ERROR = 11,
	ATTR4_ACLSUPPORT = 13,
	ATTR4_CANSETTIME = 15,
	ATTR4_CASE_INSENSITIVE = 16,
	ATTR4_CASE_PRESERVING = 17,
	ATTR4_CHOWN_RESTRICTED = 18,
	ATTR4_FILEHANDLE = 19,
	ATTR4_FILEID = 20,
	ATTR4_FILES_AVAIL = 21,
	ATTR4_FILES_FREE = 22,
	ATTR4_FILES_TOTAL = 23,
	ATTR4_HOMOGENEOUS = 26,
	ATTR4_MAXFILESIZE = 27,
	ATTR4_MAXLINK = 28,
	ATTR4_MAXNAME = 29,
	ATTR4_MAXREAD = 30,
	ATTR4_MAXWRITE = 31,
	ATTR4_MODE = 33,
	ATTR4_NO_TRUNC = 34,
	ATTR4_NUMLINKS = 35,
	ATTR4_OWNER = 36,
	ATTR4_OWNER_GROUP = 37,
	ATTR4_RAWDEV = 41,
	ATTR4_SPACE_AVAIL = 42,
	ATTR4_SPACE_FREE = 43,
	ATTR4_SPACE_TOTAL = 44,
	ATTR4_SPACE_USED = 45,
	ATTR4_TIME_ACCESS = 47,
	ATTR4_TIME_ACCESS_SET = 48,
	ATTR4_TIME_CREATE = 50,
	ATTR4_TIME_DELTA = 51,
	ATTR4_TIME_METADATA = 52,
	ATTR4_TIME_MODIFY = 53,
	ATTR4_TIME_MODIFY_SET = 54,
	ATTR4_MOUNTED_ON_FILEID = 55,
	ATTR4_SUPPATTR_EXCLCREAT = 75,	/* the last of 4.1 */
	ATTR4_XATTR_SUPPORT = 82,
	ATTR4_OPEN_ARGUMENTS = 86
};

struct nfs4_bitmap {
	unsigned words<NFS4_MOST_WORDS>;
};

struct nfs4_attrs {
	nfs4_bitmap which;
	span values;
};

struct nfs4_time {
	hyper seconds;
	unsigned nanoseconds;
};

struct nfs4_change_info {
	bool is_atomic;
	unsigned hyper before;
	unsigned hyper after;
};

const NFS4_ACCESS_XAREAD = 0x40;
const NFS4_ACCESS_XAWRITE = 0x80;
const NFS4_ACCESS_XALIST = 0x100;

/* Clients and sessions */

const NFS4_EXCHANGE_FLAGS = 0x40070103;	/* all that a client may send */
const NFS4_USE_NON_PNFS = 0x00010000;
const NFS4_UPDATE_CONFIRMED = 0x40000000;
const NFS4_IS_CONFIRMED = 0x80000000;

enum nfs4_protection_kind { NFS4_UNPROTECTED = 0, NFS4_MACHINE_CREDENTIAL = 1, NFS4_SSV = 2 };

struct nfs4_protected_ops {
	nfs4_bitmap enforced;
	nfs4_bitmap allowed;
};

struct nfs4_ssv {
	nfs4_protected_ops ops;
	span hashes<NFS4_MOST_LISTED>;
	span ciphers<NFS4_MOST_LISTED>;
	unsigned window;
	unsigned handles;
};

union nfs4_protection switch (nfs4_protection_kind kind) {
case NFS4_UNPROTECTED:
	void;
case NFS4_MACHINE_CREDENTIAL:
	nfs4_protected_ops ops;
case NFS4_SSV:
	nfs4_ssv ssv;
};

struct nfs4_implementation {
	span domain;
	span name;
	nfs4_time date;
};

struct nfs4_exchange_id {
	nfs4_verifier verifier;
	span owner;
	unsigned flags;
	nfs4_protection protection;
	nfs4_implementation implementation<1>;
};

struct nfs4_exchanged {
	unsigned hyper client;
	unsigned sequence;
	unsigned flags;
	nfs4_protection protection;
	unsigned hyper minor_owner;
	span owner;
	span scope;
	nfs4_implementation implementation<1>;
};

struct nfs4_session_id {
	unsigned hyper client;
	unsigned hyper number;
};

struct nfs4_channel {
	unsigned padding;
	unsigned largest_request;
	unsigned largest_reply;
	unsigned largest_cached_reply;
	unsigned most_operations;
	unsigned slots;
	unsigned rdma<1>;
};

struct nfs4_gss_handles {
	unsigned service;
	span from_server;
	span from_client;
};

union nfs4_callback_security switch (unsigned flavor) {
case 0:		/* AUTH_NONE */
	void;
case 1:		/* AUTH_SYS */
	unix_credential sys;
case 6:		/* RPCSEC_GSS */
	nfs4_gss_handles gss;
};

struct nfs4_callback_route {
	unsigned program_number;
	nfs4_callback_security choices<NFS4_MOST_LISTED>;
};

const NFS4_SESSION_FLAGS = 0x7;
const NFS4_WITH_BACK_CHANNEL = 0x2;

struct nfs4_create_session {
	unsigned hyper client;
	unsigned sequence;
	unsigned flags;
	nfs4_channel fore;
	nfs4_channel back;
	nfs4_callback_route route;
};

struct nfs4_session_made {
	nfs4_session_id session;
	unsigned sequence;
	unsigned flags;
	nfs4_channel fore;
	nfs4_channel back;
};

const NFS4_FORE = 1;
const NFS4_BACK = 2;
const NFS4_FORE_OR_BOTH = 3;
const NFS4_BACK_OR_BOTH = 7;

/* Both the arguments and the result. */
struct nfs4_binding {
	nfs4_session_id session;
	unsigned directions;
	bool uses_rdma;
};

struct nfs4_slot_use {
	nfs4_session_id session;
	unsigned sequence;
	unsigned slot;
	unsigned highest_slot;
};

struct nfs4_sequence {
	nfs4_slot_use use;
	bool caches;
};

const NFS4_CB_PATH_DOWN = 0x001;
const NFS4_ADMIN_STATE_REVOKED = 0x020;
const NFS4_RECALLABLE_STATE_REVOKED = 0x040;
const NFS4_CB_PATH_DOWN_SESSION = 0x200;
const NFS4_BACKCHANNEL_FAULT = 0x400;

struct nfs4_sequenced {
	nfs4_slot_use use;
	unsigned target_highest_slot;
	unsigned flags;
};

/* State. The protocol leaves what follows `sequence` to the server. */

struct nfs4_stateid {
	unsigned sequence;
	unsigned hyper client;
	unsigned number;
};

struct nfs4_stateids {
	nfs4_stateid all<NFS4_MOST_LISTED>;
};

struct nfs4_owner {
	unsigned hyper unused_client;
	span name;
};

const NFS4_SHARE_READ = 1;
const NFS4_SHARE_WRITE = 2;
const NFS4_SHARE_BOTH = 3;
const NFS4_WANT_MASK = 0xff00;
const NFS4_WANT_READ = 0x0100;
const NFS4_WANT_WRITE = 0x0200;
const NFS4_WANT_NONE = 0x0400;
const NFS4_WANT_CANCEL = 0x0500;
const NFS4_WANT_LATER_MASK = 0x330000;	/* wishes that a server may ignore */

enum nfs4_create_mode {
	NFS4_UNCHECKED = 0, NFS4_GUARDED = 1, NFS4_EXCLUSIVE = 2, NFS4_EXCLUSIVE_WITH_ATTRS = 3
};

struct nfs4_exclusive {
	nfs4_verifier verifier;
	nfs4_attrs attrs;
};

union nfs4_create_how switch (nfs4_create_mode mode) {
case NFS4_UNCHECKED:
case NFS4_GUARDED:
	nfs4_attrs attrs;
case NFS4_EXCLUSIVE:
	nfs4_verifier verifier;
case NFS4_EXCLUSIVE_WITH_ATTRS:
	nfs4_exclusive exclusive;
};

enum nfs4_delegation_kind {
	NFS4_NO_DELEGATION = 0,
	NFS4_READ_DELEGATION = 1,
	NFS4_WRITE_DELEGATION = 2,
	NFS4_NO_DELEGATION_BECAUSE = 3
};

enum nfs4_claim_kind {
	NFS4_BY_NAME = 0,
	NFS4_RECLAIM = 1,
	NFS4_DELEGATED_BY_NAME = 2,
	NFS4_ONCE_DELEGATED_BY_NAME = 3,
	NFS4_BY_HANDLE = 4,
	NFS4_DELEGATED_BY_HANDLE = 5,
	NFS4_ONCE_DELEGATED_BY_HANDLE = 6
};

struct nfs4_delegated_name {
	nfs4_stateid delegation;
	span name;
};

union nfs4_claim switch (nfs4_claim_kind kind) {
case NFS4_BY_NAME:
case NFS4_ONCE_DELEGATED_BY_NAME:
	span name;
case NFS4_RECLAIM:
	nfs4_delegation_kind had;
case NFS4_DELEGATED_BY_NAME:
	nfs4_delegated_name delegated;
case NFS4_DELEGATED_BY_HANDLE:
	nfs4_stateid delegation;
case NFS4_BY_HANDLE:
case NFS4_ONCE_DELEGATED_BY_HANDLE:
	void;
};

struct nfs4_open {
	unsigned unused_sequence;
	unsigned access;
	unsigned deny;
	nfs4_owner owner;
	nfs4_create_how *create;
	nfs4_claim claim;
};

const NFS4_HAS_POSIX_LOCKS = 0x4;

/* A bitmap of the attributes that were set follows, and a delegation. */
struct nfs4_opened {
	nfs4_stateid state;
	nfs4_change_info directory;
	unsigned flags;
};

const NFS4_LIMIT_SIZE = 1;

struct nfs4_ace {
	unsigned type;
	unsigned flags;
	unsigned mask;
	span who;
};

struct nfs4_read_delegation {
	nfs4_stateid state;
	bool is_recalled;
	nfs4_ace needs_no_check;
};

struct nfs4_write_delegation {
	nfs4_stateid state;
	bool is_recalled;
	unsigned limit_kind;
	unsigned hyper limit;
	nfs4_ace needs_no_check;
};

enum nfs4_why_none { NFS4_NOT_WANTED = 0, NFS4_CONTENTION = 1, NFS4_RESOURCE = 2, NFS4_CANCELLED = 7 };

union nfs4_no_delegation switch (nfs4_why_none why) {
case NFS4_CONTENTION:
case NFS4_RESOURCE:
	bool will_tell;
default:
	void;
};

struct nfs4_close {
	unsigned unused_sequence;
	nfs4_stateid state;
};

struct nfs4_downgrade {
	nfs4_stateid state;
	unsigned unused_sequence;
	unsigned access;
	unsigned deny;
};

enum nfs4_lock_kind {
	NFS4_READ_LOCK = 1, NFS4_WRITE_LOCK = 2, NFS4_AWAIT_READ_LOCK = 3, NFS4_AWAIT_WRITE_LOCK = 4
};

struct nfs4_range {
	unsigned hyper offset;
	unsigned hyper length;
};

struct nfs4_new_locker {
	unsigned unused_open_sequence;
	nfs4_stateid open;
	unsigned unused_sequence;
	nfs4_owner owner;
};

struct nfs4_known_locker {
	nfs4_stateid state;
	unsigned unused_sequence;
};

union nfs4_locker switch (bool is_new) {
case TRUE:
	nfs4_new_locker first;
case FALSE:
	nfs4_known_locker known;
};

struct nfs4_lock {
	nfs4_lock_kind kind;
	bool reclaims;
	nfs4_range range;
	nfs4_locker locker;
};

struct nfs4_test_lock {
	nfs4_lock_kind kind;
	nfs4_range range;
	nfs4_owner owner;
};

struct nfs4_unlock {
	nfs4_lock_kind kind;
	unsigned unused_sequence;
	nfs4_stateid state;
	nfs4_range range;
};

/* It follows NFS4ERR_DENIED. */
struct nfs4_denied {
	nfs4_range range;
	nfs4_lock_kind kind;
	nfs4_owner owner;
};

/* Names */

struct nfs4_device {
	unsigned major;
	unsigned minor;
};

union nfs4_node switch (nfs_type type) {
case NFS_LINK:
	span text;
case NFS_BLOCK:
case NFS_CHARACTER:
	nfs4_device device;
default:
	void;
};

struct nfs4_create {
	nfs4_node node;
	span name;
	nfs4_attrs attrs;
};

struct nfs4_rename {
	span from;
	span to;
};

struct nfs4_readdir {
	unsigned hyper cookie;
	nfs4_verifier verifier;
	unsigned names_count;
	unsigned count;
	nfs4_bitmap wanted;
};

enum nfs4_secinfo_of { NFS4_OF_CURRENT = 0, NFS4_OF_PARENT = 1 };

/* Data */

struct nfs4_setattr {
	nfs4_stateid state;
	nfs4_attrs attrs;
};

struct nfs4_read {
	nfs4_stateid state;
	nfs3_range range;
};

struct nfs4_write {
	nfs4_stateid state;
	unsigned hyper offset;
	nfs_stability stability;
	span data;
};

struct nfs4_space {
	nfs4_stateid state;
	nfs4_range range;
};

enum nfs4_content { NFS4_DATA = 0, NFS4_HOLE = 1 };

struct nfs4_seek {
	nfs4_stateid state;
	unsigned hyper offset;
	nfs4_content what;
};

struct nfs4_sought {
	bool is_end;
	unsigned hyper offset;
};

/* A list of other servers follows, of which this is the length. */
struct nfs4_copy {
	nfs4_stateid from_state;
	nfs4_stateid to_state;
	unsigned hyper from;
	unsigned hyper to;
	unsigned hyper count;
	bool must_be_consecutive;
	bool must_be_synchronous;
	unsigned servers;
};

struct nfs4_copied {
	nfs4_stateid callback<1>;
	unsigned hyper count;
	nfs_stability stability;
	unsigned hyper verifier;
	bool is_consecutive;
	bool is_synchronous;
};

enum nfs4_xattr_how { NFS4_XATTR_EITHER = 0, NFS4_XATTR_CREATE = 1, NFS4_XATTR_REPLACE = 2 };

struct nfs4_setxattr {
	nfs4_xattr_how how;
	span name;
	span value;
};

struct nfs4_listxattrs {
	unsigned hyper cookie;
	unsigned count;
};

/* Callbacks */

struct nfs4_cb_head {
	span tag;
	unsigned minor;
	unsigned unused_ident;
	unsigned count;
};

struct nfs4_referring_call {
	unsigned sequence;
	unsigned slot;
};

struct nfs4_referring_calls {
	nfs4_session_id session;
	nfs4_referring_call calls<1>;
};

struct nfs4_cb_sequence {
	nfs4_sequence sequence;
	nfs4_referring_calls referring<1>;
};

struct nfs4_cb_reply_head {
	unsigned status;
	span tag;
	unsigned count;
};

struct nfs4_cb_result_head {
	unsigned op;
	unsigned status;
};

struct nfs4_cb_sequenced {
	nfs4_slot_use use;
	unsigned target_highest_slot;
};
