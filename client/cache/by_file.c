/* The calls of tenure.h that take an open file. */
#include "client/cache/internal.h"

ssize_t tenure_read(struct tenure_file *file, void *data, size_t size, uint64_t offset)
{
	enum status st = ST_BAD_HANDLE;

	patience_begin(file->entry->session);
	if (file->access & TN_ACCESS_READ)
		st = cache_read(file, data, &size, offset, 0);
	return st == ST_OK ? (ssize_t)size : report_for_file(st, file);
}

int tenure_write(struct tenure_file *file, const void *data, size_t size, uint64_t offset)
{
	enum status st = offset > INT64_MAX || size > INT64_MAX - offset ? ST_TOO_BIG : ST_OK;

	patience_begin(file->entry->session);
	for (size_t done = 0; st == ST_OK && done < size; done += TN_MAX_DATA)
		st = cache_write(file, (const char *)data + done, MIN(size - done, TN_MAX_DATA),
				 offset + done, 0);
	return report_for_file(st, file);
}

int tenure_append(struct tenure_file *file, const void *data, size_t size)
{
	if (size > TN_MAX_DATA)
		return report_for_file(ST_INVALID, file);
	patience_begin(file->entry->session);
	return size ? report_for_file(cache_write(file, data, size, 0, IO_APPEND), file) : 0;
}

int tenure_flush(struct tenure_file *file)
{
	patience_begin(file->entry->session);
	return report_for_file(cache_sync(file->entry, file), file);
}

static int change_space(struct tenure_file *file, tn_space_change change, uint64_t offset,
			uint64_t length)
{
	patience_begin(file->entry->session);
	return report_for_file(cache_change_space(file->entry, file,
						  (tn_change_space){ change, { offset, length } },
						  NULL),
			       file);
}

int tenure_truncate(struct tenure_file *file, uint64_t size)
{
	return change_space(file, TN_RESIZE, size, 0);
}

int tenure_allocate(struct tenure_file *file, uint64_t offset, uint64_t length)
{
	return change_space(file, TN_ALLOCATE, offset, length);
}

int tenure_punch(struct tenure_file *file, uint64_t offset, uint64_t length)
{
	return change_space(file, TN_PUNCH, offset, length);
}

int64_t tenure_copy(struct tenure_file *from, uint64_t from_offset, struct tenure_file *to,
		    uint64_t to_offset, uint64_t length)
{
	tn_extent source = { .length = 1 };
	enum status st = ST_OK;
	uint64_t done = 0;

	patience_begin(to->entry->session);
	for (; st == ST_OK && source.length > 0 && done < length; done += source.length) {
		source = (tn_extent){ from_offset + done, length - done };
		st = cache_copy(from, &source, to, to_offset + done);
	}
	return st == ST_OK ? (int64_t)done : report_for_file(st, to);
}

int tenure_fstat(struct tenure_file *file, struct tenure_stat *attributes)
{
	struct sight sight;
	enum status st;

	patience_begin(file->entry->session);
	st = cache_stat(file->entry, &sight);
	if (st == ST_OK)
		stat_from_wire(&sight.attr, attributes);
	return report_for_file(st, file);
}
