/* From the cache's results to the kernel's. Files are shown as the mounting user's. */
#include <errno.h>

#include "client/mount/internal.h"
#include "util/hash.h"

/* A share may span file systems, whose inode numbers would meet. */
ino_t inode_number(const struct mount *mount, const tn_id *id)
{
	return id->filesystem == mount->filesystem
		       ? id->inode
		       : hash_more(id->filesystem, id->inode) | UINT64_C(1) << 63;
}

static struct stat stat_of(const struct mount *mount, const tn_attr *attr)
{
	return (struct stat){
		.st_ino = inode_number(mount, &attr->id),
		.st_mode = attr->mode,
		.st_nlink = attr->links,
		.st_uid = mount->uid,
		.st_gid = mount->gid,
		.st_size = (off_t)MIN(attr->size, INT64_MAX),
		.st_blksize = 64 * KIB,
		.st_blocks = (blkcnt_t)(attr->allocated / 512),
		.st_atim = time_from_wire(attr->accessed),
		.st_mtim = time_from_wire(attr->modified),
		.st_ctim = time_from_wire(attr->changed),
	};
}

/* The kernel counts from when it gets the reply, and in whole ticks. */
static double seconds_of(uint64_t ms)
{
	const uint64_t margin_ms = 20;

	return ms > margin_ms ? (double)(ms - margin_ms) / 1000 : 0;
}

struct fuse_entry_param entry_parameters(const struct mount *mount, const struct sight *sight)
{
	return (struct fuse_entry_param){
		.ino = sight->entry ? node_of(mount, sight->entry) : 0,
		.attr = stat_of(mount, &sight->attr),
		.attr_timeout = seconds_of(sight->attr_ms),
		.entry_timeout = seconds_of(sight->name_ms),
	};
}

/* ESTALE makes the kernel look the name up again. */
static int errno_of(enum status st)
{
	switch (st) {
	case ST_CONFLICT:
	case ST_CHANGED:
	case ST_REVOKED:
		return EIO;
	case ST_BAD_HANDLE:
		return ESTALE;
	default:
		return status_to_errno(st);
	}
}

/* A call that ends with EINTR and no signal would be made again. */
void reply_status(fuse_req_t request, enum status st)
{
	if (st == ST_INTERRUPTED && mount_is_ending(mount_of(request)))
		st = ST_DISCONNECTED;
	fuse_reply_err(request, errno_of(st));
}

void reply_entry(fuse_req_t request, enum status st, const struct sight *sight)
{
	struct fuse_entry_param parameters;

	if (st != ST_OK) {
		reply_status(request, st);
		return;
	}
	parameters = entry_parameters(mount_of(request), sight);
	fuse_reply_entry(request, &parameters);
}

void reply_attributes(fuse_req_t request, enum status st, const struct sight *sight)
{
	struct stat attributes;

	if (st != ST_OK) {
		reply_status(request, st);
		return;
	}
	attributes = stat_of(mount_of(request), &sight->attr);
	fuse_reply_attr(request, &attributes, seconds_of(sight->attr_ms));
}
