/*
 * Windows' attributes and times. Their record, which a file with the defaults does not have:
 *
 *    0  version, 1
 *    1  flags: 1 has a time of birth, 2 has a change time
 *    2  zero (2 bytes)
 *    4  DOS attributes (4)
 *    8  time of birth: seconds (8), nanoseconds (4)
 *   20  change time
 *   32  the modification time for which that change time holds
 */
#include <string.h>
#include <sys/stat.h>

#include "util/clock.h"
#include "vfs/internal.h"
#include "vfs/record.h"
#include "vfs/stream.h"

#define DOS_RECORD RECORD_PREFIX "dos"

enum {
	FORMAT = 1,
	HAS_BORN = 1,
	HAS_CHANGED = 2,
	AT_FLAGS = 1,
	AT_ATTRIBUTES = 4,
	AT_BORN = 8,
	AT_CHANGED = 20,
	AT_MODIFIED = 32,
	RECORD_SIZE = 44,
	BILLION = 1000000000,
};

static bool has_record(uint32_t mode)
{
	return S_ISREG(mode) || S_ISDIR(mode);
}

static uint32_t default_attributes(uint32_t mode)
{
	return S_ISDIR(mode) ? 0 : DOS_ARCHIVE;
}

static struct timespec time_at(const uint8_t *at)
{
	return (struct timespec){ .tv_sec = (time_t)record_number(at, 8),
				  .tv_nsec = (long)(record_number(at + 8, 4) % BILLION) };
}

static void put_time(uint8_t *at, struct timespec time)
{
	if (time.tv_nsec == UTIME_NOW)
		time = clock_wall();
	record_put_number(at, 8, (uint64_t)time.tv_sec);
	record_put_number(at + 8, 4, (uint64_t)time.tv_nsec);
}

static bool shows_change_time(const uint8_t *record, struct timespec modified)
{
	struct timespec then = time_at(record + AT_MODIFIED);

	return (record[AT_FLAGS] & HAS_CHANGED) && then.tv_sec == modified.tv_sec &&
	       then.tv_nsec == modified.tv_nsec;
}

static void apply(const uint8_t *record, ssize_t length, struct file_attr *attr)
{
	if (length != RECORD_SIZE || record[0] != FORMAT)
		return;
	attr->dos_attributes = (uint32_t)record_number(record + AT_ATTRIBUTES, 4) & DOS_STORED;
	if (record[AT_FLAGS] & HAS_BORN)
		attr->born = time_at(record + AT_BORN);
	if (shows_change_time(record, attr->modified))
		attr->changed = time_at(record + AT_CHANGED);
}

enum status vfs_add_windows(const struct vfs_object *file, struct file_attr *attr)
{
	uint32_t mode = file->stream ? file->stream->base_mode : attr->mode;
	uint8_t record[RECORD_SIZE];
	ssize_t length;

	attr->dos_attributes = default_attributes(mode);
	if (!has_record(mode))
		return ST_OK;
	length = record_peek(file, DOS_RECORD, record, sizeof(record));
	if (length < 0 && errno != ENODATA && errno != EOPNOTSUPP && errno != EACCES &&
	    errno != ERANGE)
		return status_from_errno(errno);
	apply(record, length, attr);
	return ST_OK;
}

void add_windows_at(struct vfs *vfs, int directory, const char *name, struct file_attr *attr)
{
	uint8_t record[RECORD_SIZE];

	attr->dos_attributes = default_attributes(attr->mode);
	if (has_record(attr->mode))
		apply(record,
		      record_peek_at(vfs, directory, name, DOS_RECORD, record, sizeof(record)),
		      attr);
}

static void edit(uint8_t *record, const struct attr_change *change, struct timespec modified)
{
	if (change->set_dos_attributes)
		record_put_number(record + AT_ATTRIBUTES, 4, change->dos_attributes & DOS_STORED);
	if (change->set_born && change->born.tv_nsec != UTIME_OMIT) {
		record[AT_FLAGS] |= HAS_BORN;
		put_time(record + AT_BORN, change->born);
	}
	if (change->set_changed && change->changed.tv_nsec != UTIME_OMIT) {
		record[AT_FLAGS] |= HAS_CHANGED;
		put_time(record + AT_CHANGED, change->changed);
		put_time(record + AT_MODIFIED, modified);
	} else if (!shows_change_time(record, modified)) {
		record[AT_FLAGS] &= (uint8_t)~HAS_CHANGED;
		memset(record + AT_CHANGED, 0, RECORD_SIZE - AT_CHANGED);
	}
}

static enum status update(const struct vfs_object *file, const struct stat *now,
			  const struct attr_change *change)
{
	uint8_t defaults[RECORD_SIZE] = { FORMAT }, old[RECORD_SIZE], record[RECORD_SIZE];
	size_t size = sizeof(old);
	enum status st = record_get(file, DOS_RECORD, old, &size);

	if (st == ST_UNSUPPORTED)
		return ST_OK;
	if (st == ST_RANGE || (size > 0 && old[0] > FORMAT))
		return ST_UNSUPPORTED; /* a later release's */
	if (st != ST_OK && st != ST_NO_XATTR)
		return st;
	record_put_number(defaults + AT_ATTRIBUTES, 4, default_attributes(now->st_mode));
	if (size != RECORD_SIZE || old[0] != FORMAT)
		memcpy(old, defaults, RECORD_SIZE);
	memcpy(record, old, RECORD_SIZE);
	edit(record, change, now->st_mtim);
	if (memcmp(record, old, RECORD_SIZE) == 0)
		return ST_OK;
	st = memcmp(record, defaults, RECORD_SIZE) == 0
		     ? record_remove(file, DOS_RECORD)
		     : record_set(file, DOS_RECORD, record, RECORD_SIZE);
	return st == ST_UNSUPPORTED ? ST_OK : st;
}

enum status change_windows(const struct vfs_object *file, const struct attr_change *change)
{
	pthread_mutex_t *lock;
	struct stat now;
	enum status st;

	if (!change->set_dos_attributes && !change->set_born && !change->set_changed)
		return ST_OK;
	if (fstat(file->fd, &now) != 0)
		return status_from_errno(errno);
	if (!has_record(now.st_mode))
		return ST_OK;
	lock = records_lock(file->export->vfs, now.st_ino);
	st = update(file, &now, change);
	pthread_mutex_unlock(lock);
	return st;
}
