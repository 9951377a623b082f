/* Agreeing with the kernel on what each side does. */
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "client/mount/internal.h"

#define DIRECT_IO_ALLOW_MMAP (UINT64_C(1) << 36) /* Linux 6.6 */

enum {
	MOST_IN_BACKGROUND = 64
};

/*
 * With the kernel's write-back cache, it would ignore the sizes that it is told. Pages are dropped
 * explicitly, but only with automatic invalidation does it ask for the size before each read: else
 * it may show zeros beyond the end of a file that another client has cut short.
 */
void choose_features(void *context, struct fuse_conn_info *connection)
{
	struct mount *mount = context;

	connection->want &= ~(FUSE_CAP_WRITEBACK_CACHE | FUSE_CAP_READDIRPLUS_AUTO |
			      FUSE_CAP_SPLICE_READ | FUSE_CAP_IOCTL_DIR);
	connection->want |=
		connection->capable & (FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_CACHE_SYMLINKS |
				       FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_ATOMIC_O_TRUNC);
	connection->max_write = TN_MAX_DATA;
	connection->max_background = MOST_IN_BACKGROUND;
	atomic_store(&mount->expires_names, (connection->capable & FUSE_CAP_EXPIRE_ONLY) != 0);
}

/*
 * libfuse 3.14 cannot ask for two things, so they are added to its first reply as that goes by:
 * mapping a file that is open for direct I/O, and not being asked for security.capability at
 * every write. Nothing in the mount can have that, or a set-id bit.
 */

static ssize_t read_request(int fd, void *buffer, size_t room, void *context)
{
	struct mount *mount = context;
	struct {
		struct fuse_in_header header;
		struct fuse_init_in init;
	} first = { 0 };
	ssize_t size = read(fd, buffer, room);

	if (size < (ssize_t)sizeof(first.header))
		return size;
	memcpy(&first.header, buffer, sizeof(first.header));
	heed_signals_of(mount, first.header.pid);
	if (first.header.opcode != FUSE_INIT)
		return size;
	memcpy(&first, buffer, MIN((size_t)size, sizeof(first)));
	atomic_store(&mount->offered, first.init.flags | (uint64_t)first.init.flags2 << 32);
	atomic_store(&mount->greeting, first.header.unique);
	return size;
}

static void add_features(struct mount *mount, struct fuse_init_out *reply)
{
	uint64_t added = atomic_load(&mount->offered) &
			 (FUSE_HANDLE_KILLPRIV_V2 | FUSE_INIT_EXT | DIRECT_IO_ALLOW_MMAP);

	reply->flags |= (uint32_t)added;
	reply->flags2 |= (uint32_t)(added >> 32);
	atomic_store(&mount->maps_direct_files, (added & DIRECT_IO_ALLOW_MMAP) != 0);
	atomic_store(&mount->greeting, 0);
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
	struct mount *mount = context;
	uint64_t greeting = atomic_load(&mount->greeting);
	const struct fuse_out_header *header = parts[0].iov_base;

	if (greeting && header->unique == greeting && count == 2 &&
	    parts[1].iov_len >= sizeof(struct fuse_init_out))
		add_features(mount, parts[1].iov_base);
	return writev(fd, parts, count);
}

bool offer_newer_features(struct mount *mount)
{
	const struct fuse_custom_io io = { .writev = write_reply, .read = read_request };

	return fuse_session_custom_io(mount->fuse, &io, fuse_session_fd(mount->fuse)) == 0;
}
