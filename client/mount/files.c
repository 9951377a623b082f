/* Opening, reading, writing and closing. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "client/mount/internal.h"

static unsigned open_flags_of(int flags)
{
	int access = flags & O_ACCMODE;

	return (access != O_WRONLY ? TENURE_READ : 0) |
	       (access != O_RDONLY || (flags & O_TRUNC) ? TENURE_WRITE : 0) |
	       (flags & O_TRUNC ? TENURE_TRUNCATE : 0) | (flags & O_DIRECT ? TENURE_ASK_NONE : 0);
}

/*
 * Writes that go past the kernel's pages need no grant, and an append is never cut in two. But
 * before Linux 6.6 such a file cannot be mapped, which only a write-only one never is.
 */
static bool bypasses_pages(struct mount *mount, int flags, bool is_unbacked)
{
	return (flags & O_ACCMODE) == O_WRONLY ||
	       (atomic_load(&mount->maps_direct_files) &&
		((flags & O_APPEND) || is_unbacked ||
		 cache_settings(mount->session)->cache_level <= CACHE_STREAM));
}

/* A close that has no write to report and no lock to end need not come here. */
static void describe(fuse_req_t request, const struct opened *opened, struct fuse_file_info *info)
{
	info->fh = (uintptr_t)opened->file;
	info->keep_cache = opened->keeps_view;
	info->direct_io = bypasses_pages(mount_of(request), info->flags, opened->is_unbacked);
	info->noflush = (info->flags & O_ACCMODE) == O_RDONLY && !opened->has_locks;
}

static void on_open(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	struct opened opened;
	enum status st = cache_open(entry_of(request, node), open_flags_of(info->flags), &opened);

	if (st != ST_OK) {
		reply_status(request, st);
		return;
	}
	describe(request, &opened, info);
	fuse_reply_open(request, info);
}

static void on_create(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
		      struct fuse_file_info *info)
{
	unsigned flags = open_flags_of(info->flags) | TENURE_CREATE |
			 (info->flags & O_EXCL ? TENURE_EXCLUSIVE : 0);
	struct fuse_entry_param parameters;
	struct opened opened;
	struct sight sight;
	enum status st = cache_open_in(entry_of(request, directory), name, flags,
				       mode & ~(mode_t)S_IFMT, &opened, &sight);

	if (st != ST_OK) {
		/* Another client has just put something there that the kernel must handle. */
		reply_status(request, st == ST_SYMLINK || st == ST_UNSUPPORTED ? ST_STALE : st);
		return;
	}
	describe(request, &opened, info);
	if (!opened.is_created)
		withhold_attributes(&sight);
	parameters = entry_parameters(mount_of(request), &sight);
	fuse_reply_create(request, &parameters, info);
}

/* Only a direct read or write names its lock owner. Any other is for the kernel's pages. */
static bool is_direct(const struct fuse_file_info *info)
{
	return info->lock_owner != 0;
}

static unsigned uncached_if_asked(const struct fuse_file_info *info)
{
	return info->flags & O_DIRECT ? IO_UNCACHED : 0;
}

static void on_read(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
		    struct fuse_file_info *info)
{
	unsigned how = is_direct(info) ? uncached_if_asked(info) : IO_IN_VIEW;
	char *data = malloc(MAX(size, 1));
	enum status st =
		data ? cache_read(file_of(info), data, &size, (uint64_t)offset, how) : ST_NO_MEMORY;

	if (st == ST_OK)
		fuse_reply_buf(request, data, size);
	else
		reply_status(request, st);
	free(data);
}

/* After a write through its pages the kernel calls fsync itself, where O_SYNC needs that. */
static unsigned how_to_write(const struct fuse_file_info *info)
{
	unsigned appends = info->flags & O_APPEND ? IO_APPEND : 0;

	if (info->writepage)
		return IO_UNATTENDED;
	if (!is_direct(info))
		return IO_IN_VIEW | appends;
	return IO_PAST_VIEW | appends | uncached_if_asked(info) |
	       (info->flags & O_DSYNC ? IO_COMMIT : 0);
}

static void on_write(fuse_req_t request, fuse_ino_t node, const char *data, size_t size,
		     off_t offset, struct fuse_file_info *info)
{
	enum status st =
		cache_write(file_of(info), data, size, (uint64_t)offset, how_to_write(info));

	if (st == ST_OK)
		fuse_reply_write(request, size);
	else
		reply_status(request, st);
}

static void on_flush(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	enum status st = cache_prepare_close(file_of(info));

	cache_unlock_owner(file_of(info), info->lock_owner);
	reply_status(request, st);
}

static void on_release(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	cache_release(file_of(info));
	reply_status(request, ST_OK);
}

static void on_fsync(fuse_req_t request, fuse_ino_t node, int only_data,
		     struct fuse_file_info *info)
{
	reply_status(request, cache_sync(entry_of(request, node), file_of(info)));
}

static void on_fallocate(fuse_req_t request, fuse_ino_t node, int mode, off_t offset, off_t length,
			 struct fuse_file_info *info)
{
	tn_change_space change = { TN_ALLOCATE, { (uint64_t)offset, (uint64_t)length } };

	if (mode == FALLOC_FL_KEEP_SIZE)
		change.change = TN_RESERVE;
	else if (mode == (FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE))
		change.change = TN_PUNCH;
	reply_status(request, mode && change.change == TN_ALLOCATE
				      ? ST_UNSUPPORTED
				      : cache_change_space(entry_of(request, node), file_of(info),
							   change, NULL));
}

static void on_copy(fuse_req_t request, fuse_ino_t from_node, off_t from_offset,
		    struct fuse_file_info *from, fuse_ino_t to_node, off_t to_offset,
		    struct fuse_file_info *to, size_t length, int flags)
{
	tn_extent source = { (uint64_t)from_offset, MIN(length, INT32_MAX) };
	enum status st = cache_copy(file_of(from), &source, file_of(to), (uint64_t)to_offset);

	if (st == ST_OK)
		fuse_reply_write(request, source.length);
	else
		reply_status(request, st);
}

static void on_lseek(fuse_req_t request, fuse_ino_t node, off_t from, int whence,
		     struct fuse_file_info *info)
{
	uint64_t offset = (uint64_t)from;
	enum status st =
		from < 0 ? ST_NOT_FOUND : cache_seek(file_of(info), &offset, whence == SEEK_HOLE);

	if (st == ST_OK)
		fuse_reply_lseek(request, (off_t)offset);
	else if (st == ST_NOT_FOUND)
		fuse_reply_err(request, ENXIO);
	else
		reply_status(request, st);
}

void add_file_operations(struct fuse_lowlevel_ops *operations)
{
	operations->open = on_open;
	operations->create = on_create;
	operations->read = on_read;
	operations->write = on_write;
	operations->flush = on_flush;
	operations->release = on_release;
	operations->fsync = on_fsync;
	operations->fallocate = on_fallocate;
	operations->copy_file_range = on_copy;
	operations->lseek = on_lseek;
}
