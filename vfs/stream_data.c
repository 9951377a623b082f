/* The bytes of a stream: in its record while they fit, and otherwise in the reserved folder. */
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vfs/folder.h"
#include "vfs/internal.h"
#include "vfs/stream.h"

/* One operation on a stream, from begin() to end(). */
struct access {
	const struct vfs_object *stream;
	pthread_mutex_t *lock;
	struct stream_record record;
	struct vfs_object spill;
};

/* A loop takes no lock, and so is served only from a record, which is read in one piece. */
static enum status begin(struct access *access, const struct vfs_object *stream, bool may_block)
{
	enum status st;

	access->stream = stream;
	access->spill = (struct vfs_object){ .export = stream->export, .fd = -1 };
	access->lock =
		may_block ? records_lock(stream->export->vfs, stream->stream->base.inode) : NULL;
	stream_name(stream, access->record.name);
	if (!may_block && !stream->stays_in_memory)
		return ST_WOULD_BLOCK;
	st = load_stream(stream, may_block, &access->record);
	if (!may_block && (st != ST_OK || has_spilled(&access->record)))
		return ST_WOULD_BLOCK;
	return st == ST_NOT_FOUND ? ST_STALE : st;
}

static enum status end(struct access *access, enum status st)
{
	if (access->spill.fd >= 0)
		close(access->spill.fd);
	if (access->lock)
		pthread_mutex_unlock(access->lock);
	return st;
}

static size_t inline_size(const struct stream_record *record)
{
	return record->size - STREAM_HEADER;
}

/* The data is lost to a local copy once its owner has removed it. */
static enum status open_spill(struct access *access, int flags)
{
	enum status st = folder_open(access->spill.export, spill_name(&access->record).text, flags,
				     &access->spill.fd);

	return st == ST_NOT_FOUND ? ST_IO : st;
}

void describe_empty_stream(struct file_attr *attr, const char *name)
{
	attr->id.generation = hash_more(attr->id.generation, vfs_name_code(name));
	attr->mode = S_IFREG | (attr->mode & ACCESSPERMS);
	attr->size = attr->allocated = 0;
}

enum status stream_measure(struct vfs_export *export, const struct stream_record *record,
			   struct file_attr *attr)
{
	struct file_attr data;
	enum status st;
	int fd;

	if (!has_spilled(record)) {
		attr->size = attr->allocated = inline_size(record);
		return ST_OK;
	}
	st = folder_open(export, spill_name(record).text, O_RDONLY, &fd);
	if (st != ST_OK)
		return st == ST_NOT_FOUND ? ST_OK : st;
	st = stat_at(export, fd, "", &data);
	close(fd);
	if (st != ST_OK)
		return st;
	attr->size = data.size;
	attr->allocated = data.allocated;
	attr->version =
		attr->version && data.version ? hash_more(attr->version, data.version) | 1 : 0;
	return ST_OK;
}

/* A stream that was removed has no links. One that cannot be read looks empty. */
enum status stream_stat(const struct vfs_object *stream, bool may_block, struct file_attr *attr)
{
	struct access access;
	enum status loaded = begin(&access, stream, may_block), st = loaded;

	if (st == ST_OK || st == ST_STALE || st == ST_UNSUPPORTED || st == ST_DENIED)
		st = stat_at(stream->export, stream->fd, "", attr);
	if (st != ST_OK)
		return end(&access, st);
	describe_empty_stream(attr, access.record.name);
	if (loaded == ST_STALE)
		attr->links = 0;
	if (loaded == ST_OK)
		st = stream_measure(stream->export, &access.record, attr);
	return end(&access, st);
}

enum status stream_read(const struct vfs_object *stream, uint64_t offset, void *data, size_t *size,
			bool may_block)
{
	struct access access;
	enum status st = begin(&access, stream, may_block);
	const struct stream_record *record = &access.record;

	if (st == ST_OK && has_spilled(record)) {
		st = open_spill(&access, O_RDONLY);
		if (st == ST_OK)
			st = vfs_read(&access.spill, offset, data, size, true);
	} else if (st == ST_OK) {
		offset = MIN(offset, inline_size(record));
		*size = MIN(*size, inline_size(record) - offset);
		if (*size > 0)
			memcpy(data, record->bytes + STREAM_HEADER + offset, *size);
	}
	return end(&access, st);
}

/* Copies up to `most` bytes of the stream. What was durable must stay so once the record moves. */
static enum status copy_out(struct access *access, const struct vfs_object *to, const char *name,
			    uint64_t most)
{
	const struct stream_record *record = &access->record;
	struct extent all = { .length = MIN(most, INT64_MAX) };
	enum status st;

	if (has_spilled(record)) {
		st = open_spill(access, O_RDONLY);
		if (st == ST_OK)
			st = vfs_copy(&access->spill, &all, to, 0);
	} else {
		all.length = MIN(most, inline_size(record));
		st = vfs_write(to, 0, record->bytes + STREAM_HEADER, all.length);
	}
	return st == ST_OK && all.length > 0 ? folder_flush(to->export, name) : st;
}

/* Opens a spill of the stream's own for writing, first moving up to `most` bytes there. */
static enum status take_spill(struct access *access, uint64_t most)
{
	const struct vfs_object *stream = access->stream;
	struct vfs_object fresh = { .export = stream->export };
	struct stream_record record = access->record;
	struct spill_name name;
	struct stat base;
	enum status st;

	if (owns_spill(&record, &stream->stream->base))
		return open_spill(access, O_RDWR);
	if (fstat(stream->fd, &base) != 0)
		return status_from_errno(errno);
	if (base.st_nlink == 0)
		return ST_STALE; /* nothing would ever delete it */
	st = make_spilled(&record, &stream->stream->base);
	if (st != ST_OK)
		return st;
	name = spill_name(&record);
	st = folder_create(stream->export, name.text, base.st_uid, &fresh.fd);
	if (st != ST_OK)
		return st;
	st = copy_out(access, &fresh, name.text, most);
	if (st == ST_OK)
		st = store_stream(stream, &record);
	if (st != ST_OK)
		folder_remove(stream->export, name.text);
	if (access->spill.fd >= 0)
		close(access->spill.fd);
	access->spill = fresh;
	return st;
}

/* Gives the record `length` bytes, `data` among them. ST_NO_SPACE if the stream has to spill. */
static enum status change_inline(const struct access *access, uint64_t length, uint64_t offset,
				 const void *data, size_t size)
{
	struct stream_record record = access->record;

	if (has_spilled(&record) || length > MOST_INLINE)
		return ST_NO_SPACE;
	memset(record.bytes + record.size, 0, sizeof(record.bytes) - record.size);
	record.size = STREAM_HEADER + length;
	if (size > 0)
		memcpy(record.bytes + STREAM_HEADER + offset, data, size);
	return store_stream(access->stream, &record);
}

static enum status write_inline(const struct access *access, uint64_t offset, const void *data,
				size_t size)
{
	if (offset > INT64_MAX || size > INT64_MAX - offset)
		return ST_TOO_BIG;
	return change_inline(access, MAX(offset + size, inline_size(&access->record)), offset, data,
			     size);
}

enum status stream_write(const struct vfs_object *stream, uint64_t offset, const void *data,
			 size_t size)
{
	struct access access;
	enum status st = begin(&access, stream, true);

	if (st != ST_OK || size == 0)
		return end(&access, st);
	st = write_inline(&access, offset, data, size);
	if (st != ST_NO_SPACE)
		return end(&access, st);
	st = take_spill(&access, UINT64_MAX);
	return end(&access, st == ST_OK ? vfs_write(&access.spill, offset, data, size) : st);
}

enum status stream_append(const struct vfs_object *stream, const void *data, size_t size,
			  uint64_t *offset)
{
	struct access access;
	enum status st = begin(&access, stream, true);

	if (st != ST_OK)
		return end(&access, st);
	*offset = inline_size(&access.record);
	st = write_inline(&access, *offset, data, size);
	if (st != ST_NO_SPACE)
		return end(&access, st);
	st = take_spill(&access, UINT64_MAX);
	return end(&access, st == ST_OK ? vfs_append(&access.spill, data, size, offset) : st);
}

static enum status empty(const struct access *access)
{
	struct stream_record record = access->record;
	enum status st;

	make_inline(&record);
	st = store_stream(access->stream, &record);
	if (st == ST_OK)
		discard_spill(access->stream->export, &access->record,
			      &access->stream->stream->base);
	return st;
}

enum status stream_resize(const struct vfs_object *stream, uint64_t size)
{
	struct access access;
	enum status st = begin(&access, stream, true);

	if (st != ST_OK)
		return end(&access, st);
	if (size == 0)
		return end(&access, empty(&access));
	st = change_inline(&access, size, 0, NULL, 0);
	if (st != ST_NO_SPACE)
		return end(&access, st);
	st = take_spill(&access, size);
	return end(&access, st == ST_OK ? vfs_resize(&access.spill, size) : st);
}

enum status stream_flush(const struct vfs_object *stream)
{
	struct access access;
	enum status st = begin(&access, stream, true);

	if (st == ST_OK && owns_spill(&access.record, &stream->stream->base))
		st = folder_flush(stream->export, spill_name(&access.record).text);
	return end(&access, st);
}
