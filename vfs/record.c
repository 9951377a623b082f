#include "vfs/record.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "vfs/internal.h"

/* Linux 6.13. Where the number is another, the call is unknown and the probe says so. */
#ifndef SYS_getxattrat
#define SYS_getxattrat 464
#endif

static ssize_t get_at(int directory, const char *path, int flags, const char *name, void *value,
		      size_t size)
{
	struct {
		_Alignas(8) uint64_t value;
		uint32_t size, flags;
	} arguments = { (uintptr_t)value, (uint32_t)size, 0 };

	return syscall(SYS_getxattrat, directory, path, flags, name, &arguments, sizeof(arguments));
}

bool kernel_has_getxattrat(void)
{
	return get_at(-1, "x", 0, RECORD_PREFIX, NULL, 0) < 0 && errno == EBADF;
}

ssize_t record_peek(const struct vfs_object *file, const char *name, void *value, size_t size)
{
	const struct vfs *vfs = file->export->vfs;
	char number[16];

	if (file->is_open)
		return fgetxattr(file->fd, name, value, size);
	if (!vfs->has_getxattrat)
		return getxattr(path_of_descriptor(file->fd).text, name, value, size);
	snprintf(number, sizeof(number), "%d", file->fd);
	return get_at(vfs->own_descriptors, number, 0, name, value, size);
}

ssize_t record_names(const struct vfs_object *file, char *names, size_t size)
{
	return file->is_open ? flistxattr(file->fd, names, size)
			     : listxattr(path_of_descriptor(file->fd).text, names, size);
}

ssize_t record_peek_at(struct vfs *vfs, int directory, const char *entry, const char *name,
		       void *value, size_t size)
{
	char path[sizeof(struct descriptor_path) + NAME_MAX + 1];

	if (vfs->has_getxattrat)
		return get_at(directory, entry, AT_SYMLINK_NOFOLLOW, name, value, size);
	snprintf(path, sizeof(path), "%s/%s", path_of_descriptor(directory).text, entry);
	return lgetxattr(path, name, value, size);
}

pthread_mutex_t *records_lock(struct vfs *vfs, uint64_t inode)
{
	pthread_mutex_t *lock = &vfs->record_locks[hash_number(inode) % RECORD_LOCKS];

	pthread_mutex_lock(lock);
	return lock;
}

/* It leaves a set-id file alone, since chmod can drop those bits for good. */
bool record_lend(const struct vfs_object *file, mode_t rights, struct loan *loan)
{
	struct stat now;

	if (fstat(file->fd, &now) == 0 && now.st_uid == geteuid() && (rights & ~now.st_mode) &&
	    !(now.st_mode & (S_ISUID | S_ISGID))) {
		*loan = (struct loan){ now.st_mode, now.st_mode | rights,
				       own_begin(file, OWN_OWNERSHIP) };
		if (chmod(path_of_descriptor(file->fd).text, loan->during & ALLPERMS) == 0)
			return true;
		own_end(&loan->own);
	}
	errno = EACCES;
	return false;
}

/* A mode that a local program has set meanwhile stays. */
void record_take_back(const struct vfs_object *file, const struct loan *loan)
{
	int error = errno;
	struct stat now;

	if (fstat(file->fd, &now) != 0 || now.st_mode == loan->during)
		chmod(path_of_descriptor(file->fd).text, loan->before & ALLPERMS);
	own_end(&loan->own);
	errno = error;
}

enum status record_get(const struct vfs_object *file, const char *name, void *value, size_t *size)
{
	ssize_t length = record_peek(file, name, value, *size);
	struct loan loan;

	if (length < 0 && errno == EACCES && record_lend(file, S_IRUSR, &loan)) {
		length = record_peek(file, name, value, *size);
		record_take_back(file, &loan);
	}
	*size = length < 0 ? 0 : (size_t)length;
	return status_of_call(length);
}

/* Removes it if `value` is NULL. */
static int store(const struct vfs_object *file, const char *name, const void *value, size_t size)
{
	if (file->is_open)
		return value ? fsetxattr(file->fd, name, value, size, 0)
			     : fremovexattr(file->fd, name);
	return value ? setxattr(path_of_descriptor(file->fd).text, name, value, size, 0)
		     : removexattr(path_of_descriptor(file->fd).text, name);
}

enum status record_set(const struct vfs_object *file, const char *name, const void *value,
		       size_t size)
{
	const struct own_change own = own_begin(file, OWN_CONTENTS);
	int result = store(file, name, value, size);
	struct loan loan;

	if (result < 0 && errno == EACCES && record_lend(file, S_IWUSR, &loan)) {
		result = store(file, name, value, size);
		record_take_back(file, &loan);
	}
	return own_finish(&own, status_of_call(result));
}

enum status record_remove(const struct vfs_object *file, const char *name)
{
	return record_set(file, name, NULL, 0);
}
