/* Attributes of files, and of the file system. */
#include <errno.h>
#include <unistd.h>

#include "client/mount/internal.h"

enum {
	SPACE_UNIT = 4096
};

static void on_getattr(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	struct sight sight;

	reply_attributes(request, cache_stat(entry_of(request, node), &sight), &sight);
}

static bool gives_away(const struct mount *mount, const struct stat *wanted, int fields)
{
	return ((fields & FUSE_SET_ATTR_UID) && wanted->st_uid != mount->uid) ||
	       ((fields & FUSE_SET_ATTR_GID) && wanted->st_gid != mount->gid);
}

/* A resize moves the time by itself. */
static tn_set_attr change_of(const struct stat *wanted, int fields)
{
	tn_set_attr change = { .mode = wanted->st_mode & ~(mode_t)S_IFMT,
			       .accessed = time_to_wire(wanted->st_atim),
			       .modified = time_to_wire(wanted->st_mtim) };

	if (fields & FUSE_SET_ATTR_MODE)
		change.flags |= TN_SET_MODE;
	if (fields & FUSE_SET_ATTR_ATIME)
		change.flags |=
			fields & FUSE_SET_ATTR_ATIME_NOW ? TN_ACCESSED_NOW : TN_SET_ACCESSED;
	if ((fields & FUSE_SET_ATTR_MTIME) && !(fields & FUSE_SET_ATTR_MTIME_NOW))
		change.flags |= TN_SET_MODIFIED;
	else if ((fields & FUSE_SET_ATTR_MTIME) && !(fields & FUSE_SET_ATTR_SIZE))
		change.flags |= TN_MODIFIED_NOW;
	return change;
}

static void on_setattr(fuse_req_t request, fuse_ino_t node, struct stat *wanted, int fields,
		       struct fuse_file_info *info)
{
	const tn_set_attr change = change_of(wanted, fields);
	struct entry *entry = entry_of(request, node);
	struct sight sight = { .entry = entry };
	enum status st = ST_OK;

	if (gives_away(mount_of(request), wanted, fields)) {
		fuse_reply_err(request, EPERM);
		return;
	}
	if (fields & FUSE_SET_ATTR_SIZE)
		st = cache_change_space(
			entry, info ? file_of(info) : NULL,
			(tn_change_space){ TN_RESIZE, { (uint64_t)wanted->st_size, 0 } },
			&sight.attr);
	else if (!change.flags)
		st = cache_stat(entry, &sight);
	if (st == ST_OK && change.flags)
		st = cache_set_attr(entry, &change, &sight);
	withhold_attributes(&sight);
	reply_attributes(request, st, &sight);
}

/* Only a forecast, from the owner's bits: the server decides when the call is made. */
static void on_access(fuse_req_t request, fuse_ino_t node, int wanted)
{
	struct sight sight;
	enum status st = cache_stat(entry_of(request, node), &sight);

	if (st == ST_OK && ((unsigned)wanted & (R_OK | W_OK | X_OK) & ~(sight.attr.mode >> 6)))
		st = ST_DENIED;
	reply_status(request, st);
}

static void on_readlink(fuse_req_t request, fuse_ino_t node)
{
	char text[PATH_MAX];
	enum status st = cache_read_link(entry_of(request, node), text, sizeof(text));

	if (st == ST_OK)
		fuse_reply_readlink(request, text);
	else
		reply_status(request, st);
}

static void on_statfs(fuse_req_t request, fuse_ino_t node)
{
	tn_space space;
	enum status st = cache_space(entry_of(request, node), &space);

	if (st != ST_OK) {
		reply_status(request, st);
		return;
	}
	fuse_reply_statfs(request,
			  &(struct statvfs){ .f_bsize = SPACE_UNIT,
					     .f_frsize = SPACE_UNIT,
					     .f_blocks = space.total_bytes / SPACE_UNIT,
					     .f_bfree = space.free_bytes / SPACE_UNIT,
					     .f_bavail = space.available_bytes / SPACE_UNIT,
					     .f_files = space.total_files,
					     .f_ffree = space.free_files,
					     .f_namemax = NAME_MAX });
}

void add_attribute_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getattr = on_getattr;
	operations->setattr = on_setattr;
	operations->access = on_access;
	operations->readlink = on_readlink;
	operations->statfs = on_statfs;
}
