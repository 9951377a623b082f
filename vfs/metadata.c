/* What a file has besides its data: mode, times, link target, extended attributes. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "vfs/internal.h"
#include "vfs/record.h"

#define USER_PREFIX "user."

enum status vfs_check_access(const struct vfs_object *file, unsigned mode)
{
	int wanted = (mode & VFS_READ ? R_OK : 0) | (mode & VFS_WRITE ? W_OK : 0) |
		     (mode & VFS_EXECUTE ? X_OK : 0);

	if (!wanted)
		return ST_OK;
	return status_of_call(faccessat(file->fd, "", wanted, AT_EACCESS | AT_EMPTY_PATH));
}

bool vfs_may_read_entry(const struct vfs_object *directory, const char *name)
{
	return faccessat(directory->fd, name, R_OK, AT_EACCESS | AT_SYMLINK_NOFOLLOW) == 0;
}

/* A set-id program would hand the daemon's Unix account to whoever can run it on the server. */
static enum status change_mode(const struct vfs_object *file, uint32_t mode)
{
	pthread_mutex_t *lock;
	struct stat now;
	enum status st;

	if (fstat(file->fd, &now) != 0)
		return status_from_errno(errno);
	if (S_ISLNK(now.st_mode))
		return ST_UNSUPPORTED;
	mode &= S_ISDIR(now.st_mode) ? ALLPERMS : ACCESSPERMS | S_ISVTX;
	lock = records_lock(file->export->vfs, now.st_ino);
	st = status_of_call(chmod(path_of_descriptor(file->fd).text, mode));
	pthread_mutex_unlock(lock);
	return st;
}

enum status vfs_change(const struct vfs_object *file, const struct attr_change *change)
{
	const struct timespec times[] = { change->accessed, change->modified };
	bool sets_times = times[0].tv_nsec != UTIME_OMIT || times[1].tv_nsec != UTIME_OMIT;
	bool sets_ownership = change->set_uid || change->set_gid || change->set_mode;
	struct own_change own = { 0 };
	enum status st = ST_OK;

	if (sets_ownership || sets_times)
		own = own_begin(file, sets_ownership ? OWN_OWNERSHIP : OWN_CONTENTS);
	if (change->set_uid || change->set_gid)
		st = status_of_call(
			fchownat(file->fd, "", change->set_uid ? change->uid : (uid_t)-1,
				 change->set_gid ? change->gid : (gid_t)-1, AT_EMPTY_PATH));
	if (st == ST_OK && change->set_mode)
		st = change_mode(file, change->mode);
	if (st == ST_OK && sets_times)
		st = status_of_call(utimensat(file->fd, "", times, AT_EMPTY_PATH));
	own_end(&own);
	return st == ST_OK ? change_windows(file, change) : st;
}

enum status vfs_readlink(const struct vfs_object *link, char target[PATH_MAX])
{
	ssize_t length;

	if (link->stream)
		return ST_UNSUPPORTED;
	length = readlinkat(link->fd, "", target, PATH_MAX);
	if (length < 0)
		return errno == ENOENT ? ST_INVALID : status_from_errno(errno);
	if (length == PATH_MAX)
		return ST_NAME_TOO_LONG;
	target[length] = '\0';
	return ST_OK;
}

enum status vfs_space(const struct vfs_object *file, struct volume_space *space)
{
	struct statvfs volume;

	if (fstatvfs(file->fd, &volume) != 0)
		return status_from_errno(errno);
	*space = (struct volume_space){
		.total_bytes = (uint64_t)volume.f_blocks * volume.f_frsize,
		.free_bytes = (uint64_t)volume.f_bfree * volume.f_frsize,
		.available_bytes = (uint64_t)volume.f_bavail * volume.f_frsize,
		.total_files = volume.f_files,
		.free_files = volume.f_favail,
	};
	return ST_OK;
}

static enum status check_xattr_name(const char *name)
{
	if (strncmp(name, USER_PREFIX, strlen(USER_PREFIX)) != 0)
		return ST_UNSUPPORTED;
	return strncmp(name, RECORD_PREFIX, strlen(RECORD_PREFIX)) == 0 ? ST_DENIED : ST_OK;
}

enum status vfs_get_xattr(const struct vfs_object *file, const char *name, void *value,
			  size_t *size)
{
	ssize_t length;

	if (check_xattr_name(name) != ST_OK)
		return ST_NO_XATTR;
	length = getxattr(path_of_descriptor(file->fd).text, name, value, *size);
	if (length < 0)
		return status_from_errno(errno);
	if ((size_t)length > *size)
		return ST_RANGE;
	*size = (size_t)length;
	return ST_OK;
}

enum status vfs_list_xattrs(const struct vfs_object *file, char *names, size_t *size)
{
	char *all = malloc(XATTR_LIST_MAX);
	size_t kept = 0;
	ssize_t length;
	enum status st;

	if (!all)
		return ST_NO_MEMORY;
	length = listxattr(path_of_descriptor(file->fd).text, all, XATTR_LIST_MAX);
	st = status_of_call(length);
	for (size_t at = 0, name_size; st == ST_OK && at < (size_t)length; at += name_size) {
		name_size = strlen(all + at) + 1;
		if (check_xattr_name(all + at) != ST_OK)
			continue;
		if (name_size > *size - kept) {
			st = ST_RANGE;
			break;
		}
		memcpy(names + kept, all + at, name_size);
		kept += name_size;
	}
	free(all);
	*size = kept;
	return st;
}

enum status vfs_set_xattr(const struct vfs_object *file, const char *name, const void *value,
			  size_t size, enum xattr_disposition disposition)
{
	static const int flags[] = {
		[XATTR_ANY] = 0,
		[XATTR_MUST_BE_NEW] = XATTR_CREATE,
		[XATTR_MUST_EXIST] = XATTR_REPLACE,
	};
	enum status st = check_xattr_name(name);
	struct own_change own;

	if (st != ST_OK)
		return st;
	own = own_begin(file, OWN_CONTENTS);
	st = status_of_call(
		setxattr(path_of_descriptor(file->fd).text, name, value, size, flags[disposition]));
	return own_finish(&own, st);
}

enum status vfs_remove_xattr(const struct vfs_object *file, const char *name)
{
	enum status st = check_xattr_name(name);
	struct own_change own;

	if (st != ST_OK)
		return st;
	own = own_begin(file, OWN_CONTENTS);
	return own_finish(&own,
			  status_of_call(removexattr(path_of_descriptor(file->fd).text, name)));
}
