/*
 * NFS version 3 and its MOUNT protocol (RFC 1813), and AUTH_SYS (RFC 5531). A result here is what
 * follows a status of success. Lists and file data are written piece by piece, and are not here.
 */
#ifdef RPC_HDR
%#include "proto/span.h"
#endif

const NFS_PROGRAM = 100003;
const MOUNT_PROGRAM = 100005;
const MOUNT_VERSION = 3;
const NFS_VERIFIER_SIZE = 8;
const UNIX_MOST_GROUPS = 16;

struct unix_credential {
	unsigned stamp;
	span machine;
	unsigned uid;
	unsigned gid;
	unsigned groups<UNIX_MOST_GROUPS>;
};

typedef opaque nfs_verifier[NFS_VERIFIER_SIZE];

/* Version 4 has the same numbers for all of these. */
enum nfs_status {
	NFS_OK = 0,
	NFSERR_PERM = 1,
	NFSERR_NOENT = 2,
	NFSERR_IO = 5,
	NFSERR_NXIO = 6,
	NFSERR_ACCESS = 13,
	NFSERR_EXIST = 17,
	NFSERR_XDEV = 18,
	NFSERR_NOTDIR = 20,
	NFSERR_ISDIR = 21,
	NFSERR_INVAL = 22,
	NFSERR_FBIG = 27,
	NFSERR_NOSPC = 28,
	NFSERR_ROFS = 30,
	NFSERR_MLINK = 31,
	NFSERR_NAMETOOLONG = 63,
	NFSERR_NOTEMPTY = 66,
	NFSERR_DQUOT = 69,
	NFSERR_STALE = 70,
	NFSERR_BADHANDLE = 10001,
	NFSERR_BAD_COOKIE = 10003,
	NFSERR_NOTSUPP = 10004,
	NFSERR_TOOSMALL = 10005,
	NFSERR_SERVERFAULT = 10006,
	NFSERR_BADTYPE = 10007,
	NFSERR_DELAY = 10008		/* JUKEBOX */
};

const NFS3ERR_NOT_SYNC = 10002;

/* These too. */
enum nfs_type {
	NFS_REGULAR = 1,
	NFS_DIRECTORY = 2,
	NFS_BLOCK = 3,
	NFS_CHARACTER = 4,
	NFS_LINK = 5,
	NFS_SOCKET = 6,
	NFS_FIFO = 7
};

enum nfs_stability { NFS_UNSTABLE = 0, NFS_DATA_SYNC = 1, NFS_FILE_SYNC = 2 };

const NFS_ACCESS_READ = 0x01;
const NFS_ACCESS_LOOKUP = 0x02;
const NFS_ACCESS_MODIFY = 0x04;
const NFS_ACCESS_EXTEND = 0x08;
const NFS_ACCESS_DELETE = 0x10;
const NFS_ACCESS_EXECUTE = 0x20;

enum mount_procedure {
	MOUNT_NULL, MOUNT_MNT, MOUNT_DUMP, MOUNT_UMNT, MOUNT_UMNTALL, MOUNT_EXPORT
};

const MOUNT_LONGEST_PATH = 1024;

enum nfs3_procedure {
	NFS3_NULL, NFS3_GETATTR, NFS3_SETATTR, NFS3_LOOKUP, NFS3_ACCESS, NFS3_READLINK, NFS3_READ,
	NFS3_WRITE, NFS3_CREATE, NFS3_MKDIR, NFS3_SYMLINK, NFS3_MKNOD, NFS3_REMOVE, NFS3_RMDIR,
	NFS3_RENAME, NFS3_LINK, NFS3_READDIR, NFS3_READDIRPLUS, NFS3_FSSTAT, NFS3_FSINFO,
	NFS3_PATHCONF, NFS3_COMMIT
};

struct nfs3_time {
	unsigned seconds;
	unsigned nanoseconds;
};

struct nfs3_attr {
	nfs_type type;
	unsigned mode;
	unsigned links;
	unsigned uid;
	unsigned gid;
	unsigned hyper size;
	unsigned hyper used;
	unsigned major;
	unsigned minor;
	unsigned hyper filesystem;
	unsigned hyper file;
	nfs3_time accessed;
	nfs3_time modified;
	nfs3_time changed;
};

struct nfs3_before {
	unsigned hyper size;
	nfs3_time modified;
	nfs3_time changed;
};

enum nfs3_time_how { NFS3_KEEP_TIME = 0, NFS3_SERVER_TIME = 1, NFS3_CLIENT_TIME = 2 };

union nfs3_new_time switch (nfs3_time_how how) {
case NFS3_CLIENT_TIME:
	nfs3_time time;
case NFS3_KEEP_TIME:
case NFS3_SERVER_TIME:
	void;
};

struct nfs3_new_attr {
	unsigned *mode;
	unsigned *uid;
	unsigned *gid;
	unsigned hyper *size;
	nfs3_new_time accessed;
	nfs3_new_time modified;
};

/* Arguments. Each procedure's begin with a handle, which these leave out. */

struct nfs3_setattr {
	nfs3_new_attr attr;
	nfs3_time *if_changed_at;
};

struct nfs3_range {
	unsigned hyper offset;
	unsigned count;
};

struct nfs3_write {
	nfs3_range range;
	nfs_stability stability;
	span data;
};

enum nfs3_create_mode { NFS3_UNCHECKED = 0, NFS3_GUARDED = 1, NFS3_EXCLUSIVE = 2 };

union nfs3_create_how switch (nfs3_create_mode mode) {
case NFS3_UNCHECKED:
case NFS3_GUARDED:
	nfs3_new_attr attr;
case NFS3_EXCLUSIVE:
	nfs_verifier verifier;
};

struct nfs3_create {
	span name;
	nfs3_create_how how;
};

struct nfs3_mkdir {
	span name;
	nfs3_new_attr attr;
};

struct nfs3_symlink {
	span name;
	nfs3_new_attr attr;
	span text;
};

struct nfs3_device {
	nfs3_new_attr attr;
	unsigned major;
	unsigned minor;
};

union nfs3_node switch (nfs_type type) {
case NFS_BLOCK:
case NFS_CHARACTER:
	nfs3_device device;
case NFS_SOCKET:
case NFS_FIFO:
	nfs3_new_attr attr;
default:
	void;
};

struct nfs3_mknod {
	span name;
	nfs3_node node;
};

struct nfs3_place {
	span directory;
	span name;
};

struct nfs3_rename {
	span name;
	nfs3_place to;
};

struct nfs3_readdir {
	unsigned hyper cookie;
	nfs_verifier verifier;
	unsigned count;
};

struct nfs3_readdirplus {
	nfs3_readdir names;
	unsigned count;
};

/* Results, after the attributes that they begin with. */

struct nfs3_written {
	unsigned count;
	nfs_stability stability;
	unsigned hyper verifier;
};

struct nfs3_space {
	unsigned hyper total_bytes;
	unsigned hyper free_bytes;
	unsigned hyper available_bytes;
	unsigned hyper total_files;
	unsigned hyper free_files;
	unsigned hyper available_files;
	unsigned unchanged_for_seconds;
};

const NFS3_HAS_LINKS = 0x01;
const NFS3_HAS_SYMLINKS = 0x02;
const NFS3_IS_HOMOGENEOUS = 0x08;
const NFS3_CAN_SET_TIME = 0x10;

struct nfs3_sizes {
	unsigned largest;
	unsigned preferred;
	unsigned multiple;
};

struct nfs3_info {
	nfs3_sizes reads;
	nfs3_sizes writes;
	unsigned preferred_listing;
	unsigned hyper largest_file;
	nfs3_time resolution;
	unsigned properties;
};

struct nfs3_limits {
	unsigned most_links;
	unsigned longest_name;
	bool refuses_long_names;
	bool restricts_chown;
	bool ignores_case;
	bool preserves_case;
};
