/* A file's bytes. The descriptor is shared, so nothing here depends on its position. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "vfs/internal.h"
#include "vfs/outside/own.h"
#include "vfs/stream.h"

#define COPY_BUFFER_SIZE (256 * KIB)
#define CACHESTAT 451 /* the system call, which older headers lack */

static bool fits(uint64_t offset, uint64_t length)
{
	return offset <= INT64_MAX && length <= INT64_MAX - offset;
}

enum status vfs_read(const struct vfs_object *file, uint64_t offset, void *data, size_t *size,
		     bool may_block)
{
	size_t wanted, done = 0;

	if (offset > INT64_MAX)
		return ST_INVALID;
	if (file->stream)
		return stream_read(file, offset, data, size, may_block);
	wanted = (size_t)MIN(*size, INT64_MAX - offset);
	while (done < wanted) {
		struct iovec rest = { (char *)data + done, wanted - done };
		ssize_t got = preadv2(file->fd, &rest, 1, (off_t)(offset + done),
				      may_block ? 0 : RWF_NOWAIT);

		if (got == 0)
			break;
		if (got > 0)
			done += (size_t)got;
		else if (!may_block && (errno == EAGAIN || errno == EOPNOTSUPP))
			return ST_WOULD_BLOCK;
		else if (errno != EINTR)
			return status_from_errno(errno);
	}
	*size = done;
	return ST_OK;
}

/* Linux 6.5 counts the pages. One that is still being read counts too, but is then the last. */
static bool is_in_memory(int fd, uint64_t offset, size_t size)
{
	const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE), last = offset + size - 1;
	struct {
		uint64_t cached, dirty, writing, evicted, recently_evicted;
	} counts;
	char byte;

	return syscall(CACHESTAT, fd, &(struct extent){ offset, size }, &counts, 0) == 0 &&
	       counts.cached == last / page - offset / page + 1 &&
	       preadv2(fd, &(struct iovec){ &byte, 1 }, 1, (off_t)last, RWF_NOWAIT) == 1;
}

enum status vfs_read_pages(const struct vfs_object *file, uint64_t offset, size_t size,
			   bool may_block, struct pages *pages)
{
	if (file->stream || size == 0 || !fits(offset, size))
		return ST_UNSUPPORTED;
	if (!may_block && !(file->stays_in_memory && is_in_memory(file->fd, offset, size)))
		return ST_WOULD_BLOCK;
	return pages_take(pages, file->fd, offset, size) ? ST_OK : ST_UNSUPPORTED;
}

/* A short write is followed by another, which gives the cause. */
static enum status write_fully(int fd, uint64_t offset, const void *data, size_t size, int flags,
			       size_t *done)
{
	if (!fits(offset, size))
		return ST_TOO_BIG;
	while (*done < size) {
		struct iovec rest = { (char *)data + *done, size - *done };
		ssize_t wrote = pwritev2(fd, &rest, 1, (off_t)(offset + *done), flags);

		if (wrote > 0)
			*done += (size_t)wrote;
		else if (wrote == 0 || errno != EINTR)
			return wrote == 0 ? ST_IO : status_from_errno(errno);
	}
	return ST_OK;
}

enum status vfs_write(const struct vfs_object *file, uint64_t offset, const void *data, size_t size)
{
	struct own_change own;
	size_t done = 0;

	if (file->stream)
		return stream_write(file, offset, data, size);
	own = own_begin(file, OWN_CONTENTS);
	return own_finish(&own, write_fully(file->fd, offset, data, size, 0, &done));
}

/* RWF_APPEND keeps it from overwriting what a local program appends at the same moment. */
enum status vfs_append(const struct vfs_object *file, const void *data, size_t size,
		       uint64_t *offset)
{
	struct stat before, after;
	struct own_change own;
	size_t done = 0;
	enum status st;

	if (file->stream)
		return stream_append(file, data, size, offset);
	if (fstat(file->fd, &before) != 0)
		return status_from_errno(errno);
	*offset = (uint64_t)before.st_size;
	own = own_begin(file, OWN_CONTENTS);
	st = own_finish(&own, write_fully(file->fd, *offset, data, size, RWF_APPEND, &done));
	if (st != ST_OK && done > 0 && fstat(file->fd, &after) == 0 &&
	    (uint64_t)after.st_size == *offset + done)
		vfs_resize(file, *offset);
	return st;
}

enum status vfs_resize(const struct vfs_object *file, uint64_t size)
{
	struct own_change own;

	if (!fits(0, size))
		return ST_TOO_BIG;
	if (file->stream)
		return stream_resize(file, size);
	own = own_begin(file, OWN_CONTENTS);
	return own_finish(&own, status_of_call(ftruncate(file->fd, (off_t)size)));
}

static enum status change_space(const struct vfs_object *file, int how, struct extent extent)
{
	struct own_change own;

	if (!fits(extent.offset, extent.length))
		return ST_TOO_BIG;
	if (extent.length == 0)
		return ST_OK;
	own = own_begin(file, OWN_CONTENTS);
	return own_finish(&own, status_of_call(fallocate(file->fd, how, (off_t)extent.offset,
							 (off_t)extent.length)));
}

enum status vfs_allocate(const struct vfs_object *file, struct extent extent, bool keep_size)
{
	if (file->stream)
		return ST_OK;
	return change_space(file, keep_size ? FALLOC_FL_KEEP_SIZE : 0, extent);
}

enum status vfs_punch(const struct vfs_object *file, struct extent extent)
{
	if (file->stream)
		return ST_UNSUPPORTED;
	return change_space(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, extent);
}

static enum status flush_with(const struct vfs_object *file, int (*flush)(int fd))
{
	struct stat kind;
	enum status st;
	int fd;

	if (flush(file->fd) == 0)
		return ST_OK;
	if (errno != EBADF)
		return status_from_errno(errno);
	/* An O_PATH descriptor, which may even be that of a device. */
	if (fstat(file->fd, &kind) != 0 || !(S_ISREG(kind.st_mode) || S_ISDIR(kind.st_mode)))
		return ST_INVALID;
	fd = reopen(file->export->vfs, file->fd, O_RDONLY | O_NONBLOCK);
	if (fd < 0)
		return status_from_errno(errno);
	st = status_of_call(flush(fd));
	close(fd);
	return st;
}

bool vfs_must_be_opened_to_flush(const struct vfs_object *file)
{
	struct stat kind;

	return !file->is_open && fstat(file->fd, &kind) == 0 && S_ISREG(kind.st_mode);
}

enum status vfs_flush(const struct vfs_object *file)
{
	enum status st = file->stream ? stream_flush(file) : ST_OK;

	return st == ST_OK ? flush_with(file, fsync) : st;
}

enum status vfs_flush_filesystem(const struct vfs_object *file)
{
	return flush_with(file, syncfs);
}

enum status vfs_extents(const struct vfs_object *file, uint64_t offset, struct extent *extents,
			size_t *count)
{
	size_t room = *count;

	if (file->stream)
		return ST_UNSUPPORTED;
	if (offset > INT64_MAX)
		return ST_INVALID;
	for (*count = 0; *count < room;) {
		off_t start = lseek(file->fd, (off_t)offset, SEEK_DATA);
		off_t end = start < 0 ? -1 : lseek(file->fd, start, SEEK_HOLE);

		if (end < 0)
			return errno == ENXIO ? ST_OK : status_from_errno(errno);
		if (end > start)
			extents[(*count)++] =
				(struct extent){ (uint64_t)start, (uint64_t)(end - start) };
		offset = (uint64_t)end;
	}
	return ST_OK;
}

static enum status copy_by_hand(const struct vfs_object *from, struct extent *source,
				const struct vfs_object *to, uint64_t to_offset, uint64_t done)
{
	char *buffer = malloc(COPY_BUFFER_SIZE);
	enum status st = buffer ? ST_OK : ST_NO_MEMORY;

	while (st == ST_OK && done < source->length) {
		size_t size = (size_t)MIN(source->length - done, COPY_BUFFER_SIZE);

		st = vfs_read(from, source->offset + done, buffer, &size, true);
		if (st != ST_OK || size == 0)
			break;
		st = vfs_write(to, to_offset + done, buffer, size);
		done += size;
	}
	free(buffer);
	source->length = done;
	return st;
}

/* The source's end is fixed first: the copy may make the file longer. */
static enum status limit_copy_within(int fd, struct extent *source, uint64_t to_offset)
{
	struct stat file;
	uint64_t size;

	if (fstat(fd, &file) != 0)
		return status_from_errno(errno);
	size = (uint64_t)file.st_size;
	source->length = MIN(source->length, size - MIN(size, source->offset));
	if (source->offset < to_offset + source->length &&
	    to_offset < source->offset + source->length)
		return ST_INVALID;
	return ST_OK;
}

static enum status copy_in_kernel(const struct vfs_object *from, struct extent *source,
				  const struct vfs_object *to, uint64_t to_offset)
{
	uint64_t done = 0;

	while (done < source->length) {
		off_t in = (off_t)(source->offset + done), out = (off_t)(to_offset + done);
		ssize_t copied = copy_file_range(from->fd, &in, to->fd, &out,
						 (size_t)(source->length - done), 0);

		if (copied == 0)
			break;
		if (copied > 0)
			done += (uint64_t)copied;
		else if (errno == EXDEV || errno == EOPNOTSUPP || errno == ENOSYS ||
			 errno == EINVAL)
			return copy_by_hand(from, source, to, to_offset, done);
		else if (errno != EINTR)
			return status_from_errno(errno);
	}
	source->length = done;
	return ST_OK;
}

enum status vfs_copy(const struct vfs_object *from, struct extent *source,
		     const struct vfs_object *to, uint64_t to_offset)
{
	struct own_change own;
	enum status st;

	if (from->stream || to->stream)
		return ST_UNSUPPORTED;
	if (!fits(source->offset, source->length) || !fits(to_offset, source->length))
		return ST_TOO_BIG;
	st = from->fd == to->fd ? limit_copy_within(from->fd, source, to_offset) : ST_OK;
	if (st != ST_OK)
		return st;
	own = own_begin(to, OWN_CONTENTS);
	return own_finish(&own, copy_in_kernel(from, source, to, to_offset));
}
