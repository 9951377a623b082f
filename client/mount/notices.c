/* The kernel's caches, as the view that the cache takes its promises back from. */
#include <errno.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>

#include "client/mount/internal.h"

/* These are newer than libfuse 3.14. A kernel that lacks one answers EINVAL. */
enum {
	NOTICE_NEW_EPOCH = 8, /* Linux 6.16 */
	NOTICE_PRUNE = 9,     /* Linux 6.18 */
	MOST_PRUNED = 256
};

static bool send_notice(const struct mount *mount, int code, void *body, size_t size)
{
	struct fuse_out_header header = { .len = (uint32_t)(sizeof(header) + size), .error = code };
	const struct iovec parts[] = { { &header, sizeof(header) }, { body, size } };

	return writev(fuse_session_fd(mount->fuse), parts, size ? 2 : 1) >= 0;
}

static bool drop_attributes(void *context, struct entry *entry)
{
	const struct mount *mount = context;

	return atomic_load(&mount->is_ending) ||
	       fuse_lowlevel_notify_inval_inode(mount->fuse, node_of(mount, entry), -1, 0) !=
		       -ENOENT;
}

/* A length of 0 reaches the end. */
static void drop_data(void *context, struct entry *entry, struct range range)
{
	const struct mount *mount = context;

	fuse_lowlevel_notify_inval_inode(mount->fuse, node_of(mount, entry), (off_t)range.start,
					 range.end > INT64_MAX ? 0
							       : (off_t)(range.end - range.start));
}

static void drop_name(void *context, struct entry *directory, const char *name, bool wholly)
{
	struct mount *mount = context;
	fuse_ino_t node = node_of(mount, directory);

	if (wholly || !atomic_load(&mount->expires_names))
		fuse_lowlevel_notify_inval_entry(mount->fuse, node, name, strlen(name));
	else
		fuse_lowlevel_notify_expire_entry(mount->fuse, node, name, strlen(name),
						  FUSE_LL_EXPIRE_ONLY);
}

static void drop_all_names(void *context)
{
	send_notice(context, NOTICE_NEW_EPOCH, NULL, 0);
}

static bool prune(void *context, struct entry *const *entries, size_t count)
{
	const struct mount *mount = context;
	struct {
		uint32_t count, padding;
		uint64_t spare, nodes[MOST_PRUNED];
	} notice = { 0 };

	for (size_t done = 0; done < count; done += notice.count) {
		notice.count = (uint32_t)MIN(count - done, MOST_PRUNED);
		for (size_t i = 0; i < notice.count; i++)
			notice.nodes[i] = node_of(mount, entries[done + i]);
		if (!send_notice(mount, NOTICE_PRUNE, &notice,
				 sizeof(notice) - (MOST_PRUNED - notice.count) * sizeof(uint64_t)))
			return false;
	}
	return true;
}

static void store(void *context, struct entry *entry, const void *data, size_t size)
{
	const struct mount *mount = context;
	struct fuse_bufvec buffer = FUSE_BUFVEC_INIT(size);

	buffer.buf[0].mem = (void *)data;
	fuse_lowlevel_notify_store(mount->fuse, node_of(mount, entry), 0, &buffer,
				   FUSE_BUF_NO_SPLICE);
}

struct view kernel_view(struct mount *mount)
{
	return (struct view){ mount,	      drop_attributes, drop_data, drop_name,
			      drop_all_names, prune,	       store,	  mount_complain };
}
