/* One descriptor for each open file, within a budget. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vfs/outside/lease.h"
#include "vfs/record.h"
#include "vfs/stream.h"

struct descriptor_path path_of_descriptor(int fd)
{
	struct descriptor_path path;

	snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
	return path;
}

int reopen(struct vfs *vfs, int fd, int flags)
{
	char number[16];

	snprintf(number, sizeof(number), "%d", fd);
	return openat(vfs->own_descriptors, number, flags | O_CLOEXEC);
}

unsigned vfs_descriptors_in_use(struct vfs *vfs)
{
	return atomic_load(&vfs->descriptors);
}

void vfs_file_init(struct vfs_file *file, struct vfs *vfs, const struct file_id *id)
{
	*file = (struct vfs_file){ .vfs = vfs, .id = *id, .fd = -1 };
	pthread_mutex_init(&file->lock, NULL);
	pthread_mutex_init(&file->mirror_lock, NULL);
}

bool file_lock(struct vfs_file *file, bool may_block)
{
	if ((may_block ? pthread_mutex_lock : pthread_mutex_trylock)(&file->lock) != 0)
		return false;
	file->recently_used = true;
	return true;
}

static void leave_list(struct vfs_file *file)
{
	if (!file->was_listed)
		return;
	pthread_mutex_lock(&file->vfs->files_lock);
	list_remove(&file->link);
	pthread_mutex_unlock(&file->vfs->files_lock);
}

static void close_descriptor(struct vfs_file *file)
{
	leave_list(file);
	lease_release(file);
	if (file->fd >= 0) {
		close(file->fd);
		atomic_fetch_sub(&file->vfs->descriptors, 1);
	}
	stream_let_go(file->vfs, &file->stream);
	file->fd = -1;
	file->mode = 0;
	file->kept = file->was_listed = file->old_one_may_be_in_use = false;
	file->was_emptied = false;
	file->is_too_wide = false;
	file->is_open = false;
}

void vfs_file_destroy(struct vfs_file *file)
{
	if (vfs_file_is_open(file))
		close_descriptor(file);
	pthread_mutex_destroy(&file->lock);
	pthread_mutex_destroy(&file->mirror_lock);
}

void vfs_file_note_emptied(struct vfs_file *file)
{
	file->was_emptied = true;
}

void vfs_file_count_writer(struct vfs_file *file, int change)
{
	atomic_fetch_add(&file->writers, (unsigned)change);
}

bool vfs_file_is_too_wide(const struct vfs_file *file)
{
	return atomic_load(&file->is_too_wide) && atomic_load(&file->writers) == 0;
}

/* Closing frees a deleted file's blocks, and on ext4 starts to write a rewritten file out. */
static bool closing_may_block(const struct vfs_file *file)
{
	struct stat now;

	return file->fd >= 0 && (!file->stays_in_memory || fstat(file->fd, &now) != 0 ||
				 now.st_nlink == 0 || (file->was_emptied && now.st_size > 0));
}

static bool could_open_again(const struct vfs_file *file)
{
	mode_t needs =
		(file->mode & VFS_READ ? S_IRUSR : 0) | (file->mode & VFS_WRITE ? S_IWUSR : 0);
	struct stat now;

	return fstat(file->fd, &now) == 0 && now.st_nlink > 0 && (now.st_mode & needs) == needs;
}

/* Takes the descriptor of a file that has not been used since the last time round, or -1. */
static int evict_one(struct vfs *vfs)
{
	int fd = -1;

	pthread_mutex_lock(&vfs->files_lock);
	for (unsigned turns = 2 * atomic_load(&vfs->descriptors);
	     fd < 0 && turns > 0 && !list_empty(&vfs->open_files); turns--) {
		struct vfs_file *file = container_of(vfs->open_files.next, struct vfs_file, link);

		list_move_to_end(&vfs->open_files, &file->link);
		if (pthread_mutex_trylock(&file->lock) != 0)
			continue;
		if (!file->recently_used && !file->kept && atomic_load(&file->pins) == 0 &&
		    !file->kernel_has_lease && !file->mirror && could_open_again(file)) {
			list_remove(&file->link);
			fd = file->fd;
			file->fd = -1;
		}
		file->recently_used = false;
		pthread_mutex_unlock(&file->lock);
	}
	pthread_mutex_unlock(&vfs->files_lock);
	return fd;
}

enum status make_descriptor_room(struct vfs *vfs, bool may_block)
{
	while (atomic_load(&vfs->descriptors) >= vfs->descriptor_budget) {
		int fd;

		if (!may_block)
			return ST_WOULD_BLOCK;
		fd = evict_one(vfs);
		if (fd < 0)
			return ST_TOO_MANY_OPEN;
		close(fd);
		atomic_fetch_sub(&vfs->descriptors, 1);
	}
	return ST_OK;
}

/* Takes `fd`. An old descriptor keeps its number, which other threads may be about to use. */
static enum status install(struct vfs_file *file, int fd, unsigned mode)
{
	struct vfs *vfs = file->vfs;
	enum status st = ST_OK;

	if (file->fd >= 0) {
		file->old_one_may_be_in_use = file->mode && atomic_load(&file->pins) > 0;
		st = mirror_replace_descriptor(file, fd, mode);
	} else {
		pthread_mutex_lock(&file->mirror_lock);
		file->fd = fd;
		file->mode = mode;
		pthread_mutex_unlock(&file->mirror_lock);
		file->was_listed = true;
		file->is_open = true;
		atomic_fetch_add(&vfs->descriptors, 1);
		pthread_mutex_lock(&vfs->files_lock);
		list_append(&vfs->open_files, &file->link);
		pthread_mutex_unlock(&vfs->files_lock);
	}
	file->is_too_wide = file->mode & VFS_WRITE;
	return st;
}

/* Opens the file behind `source` again. O_NONBLOCK keeps a lease from holding the thread up. */
static enum status open_as(struct vfs_file *file, int source, unsigned mode, bool may_block)
{
	static const int flags[] = {
		[0] = O_PATH,
		[VFS_READ] = O_RDONLY | O_NONBLOCK,
		[VFS_WRITE] = O_WRONLY | O_NONBLOCK,
		[VFS_READ | VFS_WRITE] = O_RDWR | O_NONBLOCK,
	};
	struct lease_gap gap;
	enum status st = lease_pause(file, may_block, &gap);
	int fd;

	if (st != ST_OK)
		return st;
	/* For reading too, if allowed: a reader could not widen it once the file is read-only. */
	fd = mode == VFS_WRITE ? reopen(file->vfs, source, flags[VFS_READ | VFS_WRITE]) : -1;
	if (fd >= 0)
		mode |= VFS_READ;
	else
		fd = reopen(file->vfs, source, flags[mode]);
	if (fd >= 0)
		st = install(file, fd, mode);
	else
		st = errno == EWOULDBLOCK ? ST_LEASED : status_from_errno(errno);
	lease_resume(file, &gap);
	return st;
}

static void note_filesystem(struct vfs_file *file, const struct vfs_object *object)
{
	if (vfs_file_is_open(file))
		return;
	file->stays_in_memory = object->stays_in_memory;
	file->is_changed_only_here = is_changed_only_here(object->export, &file->id, object->fd);
}

static enum status open_from(struct vfs_file *file, const struct vfs_place *place, unsigned mode,
			     bool may_block)
{
	enum status st = file->fd < 0 ? make_descriptor_room(file->vfs, may_block) : ST_OK;

	if (st != ST_OK)
		return st;
	note_filesystem(file, &place->file);
	return open_as(file, place->file.fd, mode, may_block);
}

enum status make_descriptor_readable(struct vfs_file *file, bool may_block)
{
	const struct vfs_identity *identity;
	enum status st;

	if (!may_block && !file->stays_in_memory)
		return ST_WOULD_BLOCK;
	st = open_as(file, file->fd, VFS_READ, may_block);
	identity = st == ST_DENIED ? act_as_daemon_briefly() : NULL;
	if (identity)
		st = open_as(file, file->fd, VFS_READ, may_block);
	act_as_again(identity);
	return st == ST_WOULD_BLOCK ? st : ST_OK;
}

/* What bars it is rare, and only leaves the lease a write lease. */
enum status narrow_descriptor(struct vfs_file *file, bool may_block)
{
	if (!vfs_file_is_too_wide(file))
		return ST_OK;
	if (!may_block && file->was_emptied)
		return ST_WOULD_BLOCK;
	if (file->was_emptied && file->kernel_has_lease) /* or the close would, without the lease */
		sync_file_range(file->fd, 0, 0, SYNC_FILE_RANGE_WRITE);
	if (!mirror_is_exclusive(file) && make_descriptor_readable(file, may_block) != ST_OK)
		return ST_WOULD_BLOCK;
	file->is_too_wide = false;
	if (!(file->mode & VFS_WRITE))
		file->was_emptied = false;
	return ST_OK;
}

enum status vfs_file_trim(struct vfs_file *file, bool may_block,
			  enum vfs_need (*need)(struct vfs_file *file))
{
	enum status st = ST_OK;
	enum vfs_need needed;

	if (!file_lock(file, may_block))
		return ST_WOULD_BLOCK;
	needed = need(file);
	if (needed != VFS_NEEDS_LEASE)
		lease_release(file);
	else if (vfs_file_lease_state(file) == LEASE_HELD)
		st = narrow_descriptor(file, may_block);
	if (needed == VFS_NEEDS_NOTHING && !may_block && closing_may_block(file))
		st = ST_WOULD_BLOCK;
	else if (needed == VFS_NEEDS_NOTHING)
		close_descriptor(file);
	pthread_mutex_unlock(&file->lock);
	return st;
}

/* A stream holds an O_PATH descriptor of its file, for good: its id would not find it again. */
static enum status open_stream(struct vfs_file *file, const struct vfs_place *place, bool may_block)
{
	enum status st = file->fd < 0 ? make_descriptor_room(file->vfs, may_block) : ST_OK;
	int fd;

	if (st == ST_OK)
		st = stream_hold(&file->stream, place);
	if (st != ST_OK || file->fd >= 0)
		return st;
	fd = fcntl(place->parent.fd, F_DUPFD_CLOEXEC, 0);
	if (fd < 0)
		return status_from_errno(errno);
	file->stays_in_memory = place->file.stays_in_memory;
	file->kept = true;
	return install(file, fd, 0);
}

/* For what has been allowed already: the thread's account may be another than the first opener's.
 */
static enum status open_as_daemon(struct vfs_file *file, const struct vfs_place *place,
				  unsigned mode, bool may_block)
{
	const struct vfs_identity *identity = act_as_daemon_briefly();
	enum status st = open_from(file, place, mode, may_block);

	act_as_again(identity);
	return st;
}

static enum status open_with_loan(struct vfs_file *file, const struct vfs_place *place,
				  unsigned mode)
{
	pthread_mutex_t *records = records_lock(file->vfs, file->id.inode);
	enum status st = ST_DENIED;
	struct loan loan;

	if (record_lend(&place->file, S_IRUSR | S_IWUSR, &loan)) {
		st = open_from(file, place, mode, true);
		record_take_back(&place->file, &loan);
	}
	pthread_mutex_unlock(records);
	return st;
}

static bool fits(const struct vfs_file *file, unsigned mode)
{
	return file->fd >= 0 && !(mode & ~file->mode);
}

/* The caller needs only its own mode, though the file's may no longer allow the one it is open in.
 */
static enum status widen(struct vfs_file *file, const struct vfs_place *place, unsigned mode,
			 bool may_block)
{
	enum status st = open_from(file, place, file->mode | mode, may_block);

	if (st != ST_DENIED || !(file->mode & ~mode) ||
	    vfs_check_access(&place->file, mode) != ST_OK)
		return st;
	st = open_as_daemon(file, place, file->mode | mode, may_block);
	if (st != ST_DENIED)
		return st;
	return may_block ? open_with_loan(file, place, file->mode | mode) : ST_WOULD_BLOCK;
}

enum status vfs_file_open(struct vfs_file *file, const struct vfs_place *place, unsigned mode,
			  bool may_block)
{
	enum status st;

	if (!file_lock(file, may_block))
		return ST_WOULD_BLOCK;
	if (place->is_stream || fits(file, mode))
		st = vfs_check_access(&place->file, mode);
	else
		st = widen(file, place, mode, may_block);
	if (st == ST_OK && (mode & VFS_WRITE))
		file->is_too_wide = file->mode & VFS_WRITE;
	if (st == ST_OK && place->is_stream)
		st = open_stream(file, place, may_block);
	pthread_mutex_unlock(&file->lock);
	return st;
}

enum status vfs_file_force_open(struct vfs_file *file, const struct vfs_place *place, unsigned mode,
				bool may_block)
{
	enum status st = ST_OK;

	if (!file_lock(file, may_block))
		return ST_WOULD_BLOCK;
	if (!fits(file, mode))
		st = open_as_daemon(file, place, file->mode | mode, may_block);
	if (st == ST_DENIED)
		st = may_block ? open_with_loan(file, place, file->mode | mode) : ST_WOULD_BLOCK;
	pthread_mutex_unlock(&file->lock);
	return st;
}

enum status vfs_file_open_somehow(struct vfs_file *file, const struct vfs_place *place)
{
	enum status st = ST_OK;

	file_lock(file, true);
	if (file->fd < 0 || !file->mode)
		st = open_as_daemon(file, place, file->mode ? file->mode : VFS_READ, true);
	pthread_mutex_unlock(&file->lock);
	return st;
}

enum status vfs_file_adopt(struct vfs_file *file, struct vfs_place *created)
{
	int fd = created->file.fd;
	enum status st;

	file_lock(file, true);
	if (created->is_stream) {
		st = open_stream(file, created, true);
	} else {
		note_filesystem(file, &created->file);
		created->file.fd = -1;
		st = install(file, fd, VFS_READ | VFS_WRITE);
	}
	pthread_mutex_unlock(&file->lock);
	return st;
}

static enum status open_again(struct vfs_file *file, struct vfs_export *export)
{
	const struct vfs_identity *identity = act_as_daemon_briefly();
	struct vfs_place place;
	enum status st = resolve_issued(export, &file->id, &place);

	if (st == ST_OK) {
		st = open_from(file, &place, file->mode, true);
		vfs_release(&place);
	}
	act_as_again(identity);
	return st;
}

enum status vfs_file_pin(struct vfs_file *file, struct vfs_export *export, bool may_block,
			 struct vfs_object *object)
{
	enum status st = ST_OK;

	if (!file_lock(file, may_block))
		return ST_WOULD_BLOCK;
	if (file->fd < 0)
		st = may_block ? open_again(file, export) : ST_WOULD_BLOCK;
	if (st == ST_OK) {
		atomic_fetch_add(&file->pins, 1);
		*object =
			(struct vfs_object){ .export = export,
					     .fd = file->fd,
					     .stays_in_memory = file->stays_in_memory,
					     .is_open = file->mode != 0,
					     .stream = file->stream,
					     .generation = file->stream ? 0 : file->id.generation };
	}
	pthread_mutex_unlock(&file->lock);
	return st;
}

void vfs_file_unpin(struct vfs_file *file)
{
	atomic_fetch_sub(&file->pins, 1);
}

enum status vfs_file_keep(struct vfs_file *file, struct vfs_export *export)
{
	enum status st = ST_OK;

	file_lock(file, true);
	if (file->fd < 0)
		st = open_again(file, export);
	file->kept = st == ST_OK;
	pthread_mutex_unlock(&file->lock);
	return st;
}
