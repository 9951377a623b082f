/* The plain types of storage. Doors may include this file, and no other from vfs/. */
#ifndef VFS_TYPES_H
#define VFS_TYPES_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

#include "util/hash.h"

/* The same through every name and share, after a restart, and never for a later file. */
struct file_id {
	uint64_t filesystem, inode, generation;
};

struct file_attr {
	struct file_id id;
	uint32_t mode; /* type and permissions, as in stat(2) */
	uint32_t links, uid, gid;
	uint32_t major, minor; /* of a device */
	uint64_t size, allocated;
	uint64_t version; /* differs after any change; 0 while that cannot be promised */
	struct timespec accessed, modified, changed, born;
	uint32_t dos_attributes; /* only where Windows' attributes were asked for */
};

/* [MS-FSCC] 2.6: those that are stored. */
enum {
	DOS_READ_ONLY = 0x1,
	DOS_HIDDEN = 0x2,
	DOS_SYSTEM = 0x4,
	DOS_ARCHIVE = 0x20,
	DOS_TEMPORARY = 0x100,
	DOS_OFFLINE = 0x1000,
	DOS_NOT_INDEXED = 0x2000,
	DOS_STORED = 0x3127,
};

/* An exact match always wins. */
enum name_matching {
	MATCH_EXACT,
	MATCH_ANY_CASE,
	MATCH_ANY_FORM, /* any case; failing that, the last name in another Unicode normal form */
};

/* A path below the share's root, or below the file `base`. An empty path is that file itself. */
struct file_name {
	const struct file_id *base;
	const char *path;
	bool follow; /* a symbolic link at the end; those before it are always followed */
	enum name_matching matching;
	const char *stream; /* a named stream of that file, in any case; or NULL */
	bool was_issued;    /* `base` is known to have been a file here, so it is worth a search */
	bool is_handle;	    /* that too; and the modes of the directories above it do not count */
};

/* A time whose tv_nsec is UTIME_OMIT is left alone; UTIME_NOW is the server's time. */
struct attr_change {
	bool set_mode;
	uint32_t mode;
	struct timespec accessed, modified;
	bool set_uid, set_gid;
	uint32_t uid, gid;

	/* Windows' attributes. A change time that was set is shown until the data next changes. */
	bool set_dos_attributes, set_born, set_changed;
	uint32_t dos_attributes;
	struct timespec born, changed;
};

struct dir_entry {
	const char *name;
	uint64_t cookie; /* continues the listing after this entry, even if the directory changes */
	struct file_attr attr;
};

struct extent {
	uint64_t offset, length;
};

struct volume_space {
	uint64_t total_bytes, free_bytes, available_bytes, total_files, free_files;
};

enum xattr_disposition {
	XATTR_ANY,
	XATTR_MUST_BE_NEW,
	XATTR_MUST_EXIST
};

/* The Unix account that one thread of a root daemon acts as. */
struct vfs_identity {
	uid_t uid;
	gid_t gid;
	int group_count;
	gid_t *groups;
};

enum archiving {
	ARCHIVE_ADD,
	ARCHIVE_MOVE, /* if it is there */
	ARCHIVE_DROP,
};

/* Where files were last seen, for longer than memory keeps that. It is only a hint. */
struct name_archive {
	/* From any thread, under locks. Returns false if it has no room now. */
	bool (*note)(struct name_archive *archive, enum archiving what, const struct file_id *id,
		     const struct file_id *parent, const char *name);
	/* It may block. */
	bool (*recall)(struct name_archive *archive, const struct file_id *id,
		       struct file_id *parent, char name[NAME_MAX + 1]);
};

static inline uint64_t file_id_code(const struct file_id *id)
{
	return hash_more(hash_more(id->filesystem, id->inode), id->generation);
}

static inline bool file_id_equal(const struct file_id *a, const struct file_id *b)
{
	return a->inode == b->inode && a->generation == b->generation &&
	       a->filesystem == b->filesystem;
}

#endif
