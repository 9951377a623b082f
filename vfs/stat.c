/* A file's identity, version and attributes. */
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "util/clock.h"
#include "vfs/internal.h"
#include "vfs/stream.h"

/* Those that the kernel's headers may lack. */
#define BCACHEFS_MAGIC 0xca451a4e
#define EXFAT_MAGIC 0x2011bab0
#define JFS_MAGIC 0x3153464a
#define NTFS3_MAGIC 0x7366746e
#define ZFS_MAGIC 0x2fc12fc1

/* Not a network's, nor FUSE, behind which anything may be. */
static bool is_private(const struct statfs *volume)
{
	static const uint32_t kinds[] = {
		BCACHEFS_MAGIC,	   BTRFS_SUPER_MAGIC, EROFS_SUPER_MAGIC_V1, EXFAT_MAGIC,
		EXT4_SUPER_MAGIC,  F2FS_SUPER_MAGIC,  ISOFS_SUPER_MAGIC,    JFS_MAGIC,
		MSDOS_SUPER_MAGIC, NILFS_SUPER_MAGIC, NTFS3_MAGIC,	    OVERLAYFS_SUPER_MAGIC,
		RAMFS_MAGIC,	   SQUASHFS_MAGIC,    TMPFS_MAGIC,	    UDF_SUPER_MAGIC,
		XFS_SUPER_MAGIC,   ZFS_MAGIC,
	};

	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
		if ((uint32_t)volume->f_type == kinds[i])
			return true;
	return false;
}

bool is_changed_only_here(const struct vfs_export *export, const struct file_id *id, int fd)
{
	struct statfs volume;

	if (id->filesystem == export->filesystem.id)
		return export->filesystem.is_changed_only_here;
	return fstatfs(fd, &volume) == 0 && is_private(&volume);
}

static void classify(const struct vfs *vfs, const struct statfs *volume,
		     struct filesystem *filesystem)
{
	filesystem->is_changed_only_here = is_private(volume);
	switch ((uint32_t)volume->f_type) {
	case EXT4_SUPER_MAGIC:
	case XFS_SUPER_MAGIC:
	case BTRFS_SUPER_MAGIC:
	case TMPFS_MAGIC:
		filesystem->local = true;
		filesystem->fine_change_times = vfs->kernel_has_fine_times;
		break;
	case F2FS_SUPER_MAGIC:
		filesystem->local = true;
		break;
	default:
		break;
	}
}

enum status describe_filesystem(struct vfs *vfs, int fd, struct filesystem *filesystem)
{
	struct statfs volume;
	struct stat file;

	if (fstat(fd, &file) != 0 || fstatfs(fd, &volume) != 0)
		return status_from_errno(errno);
	*filesystem = (struct filesystem){ .device = file.st_dev };
	memcpy(&filesystem->id, &volume.f_fsid, sizeof(filesystem->id));
	if (!filesystem->id)
		filesystem->id = file.st_dev; /* it has nothing more lasting to offer */
	classify(vfs, &volume, filesystem);
	return ST_OK;
}

/* For a file system mounted inside an export. The newest few are remembered. */
static enum status find_filesystem(struct vfs *vfs, int directory, const char *name, dev_t device,
				   struct filesystem *filesystem)
{
	const unsigned room = ARRAY_SIZE(vfs->filesystems);
	bool known = false;
	enum status st;
	int fd;

	pthread_mutex_lock(&vfs->filesystems_lock);
	for (unsigned i = 0; i < MIN(vfs->filesystems_seen, room) && !known; i++) {
		*filesystem = vfs->filesystems[i];
		known = filesystem->device == device;
	}
	pthread_mutex_unlock(&vfs->filesystems_lock);
	if (known)
		return ST_OK;

	fd = *name ? open_beneath(directory, name, O_PATH | O_NOFOLLOW, 0, true) : directory;
	st = fd < 0 ? status_from_errno(errno) : describe_filesystem(vfs, fd, filesystem);
	if (fd >= 0 && fd != directory)
		close(fd);
	if (st != ST_OK)
		return st;
	pthread_mutex_lock(&vfs->filesystems_lock);
	vfs->filesystems[vfs->filesystems_seen++ % room] = *filesystem;
	pthread_mutex_unlock(&vfs->filesystems_lock);
	return ST_OK;
}

static struct timespec timespec_of(struct statx_timestamp time)
{
	return (struct timespec){ .tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec };
}

/*
 * The kernel's file handle contains the inode's generation. The time of birth is only a fallback:
 * an inode can be freed and used again within one tick of the clock.
 */
static enum status read_generation(int directory, const char *name, struct file_attr *attr)
{
	union {
		struct file_handle handle;
		char room[sizeof(struct file_handle) + MAX_HANDLE_SZ];
	} got = { .handle.handle_bytes = MAX_HANDLE_SZ };
	int mount;

	if (name_to_handle_at(directory, name, &got.handle, &mount, AT_EMPTY_PATH) == 0)
		attr->id.generation = hash_bytes(got.handle.f_handle, got.handle.handle_bytes);
	else if (errno == EOPNOTSUPP || errno == ENOSYS || errno == EPERM || errno == EOVERFLOW)
		attr->id.generation =
			hash_more((uint64_t)attr->born.tv_sec, (uint64_t)attr->born.tv_nsec);
	else
		return status_from_errno(errno);
	return ST_OK;
}

/* Whether a change after `asked_at` could leave the change time as it is. */
static bool tick_is_current(const struct filesystem *filesystem, struct timespec changed,
			    struct timespec asked_at)
{
	if (changed.tv_nsec == 0) /* perhaps whole seconds, or FAT's two */
		changed.tv_sec += 2;
	else if (filesystem->fine_change_times)
		return false;
	return !timespec_before(changed, asked_at);
}

static uint64_t version_of(const struct file_attr *attr)
{
	uint64_t code = hash_more(file_id_code(&attr->id), attr->size);

	code = hash_more(code, (uint64_t)attr->changed.tv_sec);
	return hash_more(code, (uint64_t)attr->changed.tv_nsec) | 1;
}

static enum status read_inode(struct vfs_export *export, int directory, const char *name,
			      struct file_attr *attr, struct filesystem *filesystem)
{
	enum status st = ST_OK;
	struct statx got;
	dev_t device;

	*filesystem = export->filesystem;
	if (statx(directory, name, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT,
		  STATX_BASIC_STATS | STATX_BTIME, &got) != 0)
		return status_from_errno(errno);
	device = makedev(got.stx_dev_major, got.stx_dev_minor);
	if (device != filesystem->device)
		st = find_filesystem(export->vfs, directory, name, device, filesystem);
	*attr = (struct file_attr){
		.id = { .filesystem = filesystem->id, .inode = got.stx_ino },
		.mode = got.stx_mode,
		.links = got.stx_nlink,
		.uid = got.stx_uid,
		.gid = got.stx_gid,
		.major = got.stx_rdev_major,
		.minor = got.stx_rdev_minor,
		.size = got.stx_size,
		.allocated = got.stx_blocks * 512,
		.accessed = timespec_of(got.stx_atime),
		.modified = timespec_of(got.stx_mtime),
		.changed = timespec_of(got.stx_ctime),
	};
	if (got.stx_mask & STATX_BTIME)
		attr->born = timespec_of(got.stx_btime);
	return st;
}

enum status stat_briefly_at(struct vfs_export *export, int directory, const char *name,
			    struct file_attr *attr)
{
	struct filesystem filesystem;

	return read_inode(export, directory, name, attr, &filesystem);
}

static enum status stat_knowing(struct vfs_export *export, int directory, const char *name,
				uint64_t generation, struct file_attr *attr)
{
	struct filesystem filesystem;
	struct timespec asked_at;
	enum status st;

	clock_gettime(CLOCK_REALTIME_COARSE, &asked_at);
	st = read_inode(export, directory, name, attr, &filesystem);
	if (st == ST_OK && generation)
		attr->id.generation = generation;
	else if (st == ST_OK)
		st = read_generation(directory, name, attr);
	if (st == ST_OK && !tick_is_current(&filesystem, attr->changed, asked_at))
		attr->version = version_of(attr);
	return st;
}

enum status stat_at(struct vfs_export *export, int directory, const char *name,
		    struct file_attr *attr)
{
	return stat_knowing(export, directory, name,
			    directory == export->root && !*name ? export->root_id.generation : 0,
			    attr);
}

enum status vfs_stat(const struct vfs_object *file, bool may_block, struct file_attr *attr)
{
	if (file->stream)
		return stream_stat(file, may_block, attr);
	if (!may_block && !file->stays_in_memory)
		return ST_WOULD_BLOCK;
	return stat_knowing(file->export, file->fd, "", file->generation, attr);
}
