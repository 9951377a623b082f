/* Between the descriptor of a file, its lease, and its locks. All are under the file's lock. */
#ifndef VFS_OUTSIDE_LEASE_H
#define VFS_OUTSIDE_LEASE_H

#include "vfs/internal.h"

/* The holder's own open would break a lease, so there is none while the descriptor is replaced. */
struct lease_gap {
	bool is_open;
	struct stat before;
};

/* ST_LEASED if a local program is waiting for the lease, and so must not be let in yet. */
enum status lease_pause(struct vfs_file *file, bool may_block, struct lease_gap *gap);
void lease_resume(struct vfs_file *file, const struct lease_gap *gap);

/* Before the descriptor is closed, too. */
void lease_release(struct vfs_file *file);

/* Makes `fd` the file's descriptor, under the old number and with the old one's locks. */
enum status mirror_replace_descriptor(struct vfs_file *file, int fd, unsigned mode);

/* Whether it has a lock that could not pass to a read-only descriptor without a gap. */
bool mirror_is_exclusive(struct vfs_file *file);

/* The lock is held while a worker opens the file, so a loop may only try it. */
bool file_lock(struct vfs_file *file, bool may_block);

/* descriptor.c. Each may do nothing; the only failure is ST_WOULD_BLOCK. */
enum status narrow_descriptor(struct vfs_file *file, bool may_block);
enum status make_descriptor_readable(struct vfs_file *file, bool may_block);

#endif
