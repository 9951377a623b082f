/* Whether an export is still where its path leads. */
#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "util/clock.h"
#include "vfs/internal.h"

/* The root is held open, so no other directory can have its number. */
static bool is_root(const struct vfs_export *export, int fd)
{
	struct stat found;

	return fstat(fd, &found) == 0 && found.st_nlink > 0 &&
	       found.st_dev == export->filesystem.device && found.st_ino == export->root_id.inode;
}

static enum status look(struct vfs_export *export, bool may_block)
{
	struct open_how how = { .flags = O_PATH | O_CLOEXEC,
				.resolve = may_block ? 0 : RESOLVE_CACHED };
	int fd;

	if (!may_block && !export->filesystem.local)
		return ST_WOULD_BLOCK;
	fd = (int)syscall(SYS_openat2, AT_FDCWD, export->path, &how, sizeof(how));
	if (fd < 0 && errno == EAGAIN && !may_block)
		return ST_WOULD_BLOCK;
	if (fd >= 0) {
		atomic_store(&export->is_gone, !is_root(export, fd));
		close(fd);
	} else if (errno != EACCES && errno != EMFILE && errno != ENFILE && errno != ENOMEM) {
		atomic_store(&export->is_gone, true);
	}
	return ST_OK;
}

enum status vfs_export_check(struct vfs_export *export, uint64_t most_age_ms, bool may_block)
{
	uint64_t now_ms = clock_ms();

	if (now_ms >= atomic_load(&export->checked_ms) + most_age_ms) {
		if (look(export, may_block) != ST_OK)
			return ST_WOULD_BLOCK;
		atomic_store(&export->checked_ms, now_ms);
	}
	return atomic_load(&export->is_gone) ? ST_SHARE_GONE : ST_OK;
}

bool vfs_export_can_be_watched(const struct vfs_export *export)
{
	return export->filesystem.is_changed_only_here;
}
