#include "vfs/folder.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vfs/internal.h"

uid_t use_daemons_rights(void)
{
	return (uid_t)setfsuid(getuid());
}

static void remember(struct vfs_export *export, const struct file_id *id)
{
	pthread_mutex_lock(&export->folder_lock);
	export->folder_id = *id;
	atomic_store(&export->folder_inode, id->inode);
	pthread_mutex_unlock(&export->folder_lock);
	atomic_store(&export->vfs->has_folder, true);
}

bool may_be_reserved_folder(const struct vfs_export *export, const struct file_id *id)
{
	return id->inode == atomic_load(&export->folder_inode);
}

bool is_reserved_folder(struct vfs_export *export, const struct file_id *id)
{
	bool same;

	if (!may_be_reserved_folder(export, id))
		return false;
	pthread_mutex_lock(&export->folder_lock);
	same = file_id_equal(id, &export->folder_id);
	pthread_mutex_unlock(&export->folder_lock);
	return same;
}

/* Refuses a link, and a folder in which another account could replace files. */
static enum status open_folder(struct vfs_export *export, int *fd)
{
	struct file_attr attr;
	enum status st;

	*fd = open_beneath(export->root, RESERVED_NAME, O_RDONLY | O_DIRECTORY, 0, true);
	if (*fd < 0)
		return errno == ELOOP || errno == ENOTDIR ? ST_DENIED : status_from_errno(errno);
	st = stat_at(export, *fd, "", &attr);
	if (st == ST_OK)
		remember(export, &attr.id);
	if (st == ST_OK && (attr.uid != getuid() || (attr.mode & (S_IWGRP | S_IWOTH))))
		st = ST_DENIED;
	if (st != ST_OK)
		close(*fd);
	return st;
}

void folder_attach(struct vfs_export *export)
{
	uid_t acting = use_daemons_rights();
	int fd;

	if (open_folder(export, &fd) == ST_OK)
		close(fd);
	setfsuid(acting);
	pthread_mutex_lock(&export->vfs->exports_lock);
	list_append(&export->vfs->exports, &export->link);
	pthread_mutex_unlock(&export->vfs->exports_lock);
}

void folder_detach(struct vfs_export *export)
{
	pthread_mutex_lock(&export->vfs->exports_lock);
	list_remove(&export->link);
	pthread_mutex_unlock(&export->vfs->exports_lock);
}

static enum status make_folder(struct vfs_export *export, int *fd)
{
	const struct vfs_object root = { .export = export, .fd = export->root };
	enum status st;

	if (mkdirat(export->root, RESERVED_NAME, S_IRWXU) != 0 && errno != EEXIST)
		return status_from_errno(errno);
	st = vfs_flush(&root);
	return st == ST_OK ? open_folder(export, fd) : st;
}

enum status folder_create(struct vfs_export *export, const char *name, uid_t owner, int *fd)
{
	uid_t acting = use_daemons_rights();
	int folder;
	enum status st = open_folder(export, &folder);

	if (st == ST_NOT_FOUND)
		st = make_folder(export, &folder);
	if (st == ST_OK) {
		*fd = open_beneath(folder, name, O_RDWR | O_CREAT | O_EXCL, S_IRUSR | S_IWUSR,
				   true);
		st = status_of_call(*fd);
		if (st == ST_OK && getuid() == 0 && fchown(*fd, owner, (gid_t)-1) != 0 &&
		    errno == EDQUOT) {
			st = ST_QUOTA;
			close(*fd);
			unlinkat(folder, name, 0);
		}
		close(folder);
	}
	setfsuid(acting);
	return st;
}

struct errand {
	int (*run)(int folder, struct errand *errand); /* fails as a system call does */
	const char *name;
	int flags, fd;
};

static enum status run_in(struct vfs_export *export, struct errand *errand)
{
	int folder;
	enum status st = open_folder(export, &folder);

	if (st != ST_OK)
		return st;
	st = status_of_call(errand->run(folder, errand));
	close(folder);
	return st;
}

static enum status run_anywhere(struct vfs_export *export, struct errand *errand)
{
	struct vfs *vfs = export->vfs;
	uid_t acting = use_daemons_rights();
	enum status st = run_in(export, errand);

	if (st == ST_NOT_FOUND) {
		pthread_mutex_lock(&vfs->exports_lock);
		list_each(at, &vfs->exports) {
			struct vfs_export *other = container_of(at, struct vfs_export, link);

			if (st != ST_OK && other != export && run_in(other, errand) == ST_OK)
				st = ST_OK;
		}
		pthread_mutex_unlock(&vfs->exports_lock);
	}
	setfsuid(acting);
	return st;
}

static int open_file(int folder, struct errand *errand)
{
	errand->fd = open_beneath(folder, errand->name, errand->flags | O_NONBLOCK, 0, true);
	return errand->fd;
}

static int remove_file(int folder, struct errand *errand)
{
	return unlinkat(folder, errand->name, 0);
}

static int flush_file(int folder, struct errand *errand)
{
	int result, error;

	if (open_file(folder, errand) < 0)
		return -1;
	result = fsync(errand->fd);
	error = errno;
	close(errand->fd);
	errno = error;
	return result == 0 ? fsync(folder) : result;
}

enum status folder_open(struct vfs_export *export, const char *name, int flags, int *fd)
{
	struct errand errand = { .run = open_file, .name = name, .flags = flags, .fd = -1 };
	enum status st = run_anywhere(export, &errand);

	*fd = errand.fd;
	return st;
}

enum status folder_remove(struct vfs_export *export, const char *name)
{
	return run_anywhere(export, &(struct errand){ .run = remove_file, .name = name });
}

enum status folder_flush(struct vfs_export *export, const char *name)
{
	return run_anywhere(export, &(struct errand){ .run = flush_file, .name = name });
}
