/*
 * The clients' locks, as locks of the file's one descriptor. To the kernel they have one owner, so
 * a byte is let go only when no client has it, and is never weakened by another's shared lock.
 */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

#include "vfs/outside/lease.h"

#define END_OF_FILES (UINT64_C(1) << 63) /* the kernel has no lock beyond */

/* The kernel walks a list for each lock. Past so many, one lock on the whole file stands in. */
enum {
	MOST_RANGES = 1024,
	FEW_RANGES = MOST_RANGES / 2
};

struct mirror {
	struct lock_table ranges; /* as the kernel has them */
	bool is_coarse;
	enum lock_kind whole; /* flock(2)'s */
	int whole_fd;	      /* an earlier descriptor that still has that lock, or -1 */
};

static const struct lock_owner the_daemon = { 0, 1, false }, a_stranger = { 0, 2, false };
static const struct byte_range everything = { 0, END_OF_FILES };

static struct lock range_lock(enum lock_kind kind, struct byte_range range)
{
	return (struct lock){
		.owner = the_daemon, .rules = RULES_POSIX, .kind = kind, .range = range
	};
}

/* What meets every lock of that kind or stronger. */
static struct lock probe_for(enum lock_kind kind, struct byte_range range)
{
	struct lock probe = range_lock(kind == LOCK_SHARED ? LOCK_EXCLUSIVE : LOCK_SHARED, range);

	probe.owner = a_stranger;
	return probe;
}

/* False if nothing is left. */
static bool clip(const struct lock *lock, struct byte_range *range)
{
	*range = lock_extent(lock);
	if (range->offset >= END_OF_FILES)
		return false;
	range->length = MIN(range->length, END_OF_FILES - range->offset);
	return range->length > 0;
}

static struct flock flock_of(enum lock_kind kind, struct byte_range range)
{
	static const short types[] = {
		[LOCK_RELEASE] = F_UNLCK, [LOCK_SHARED] = F_RDLCK, [LOCK_EXCLUSIVE] = F_WRLCK
	};

	return (struct flock){
		.l_type = types[kind],
		.l_whence = SEEK_SET,
		.l_start = (off_t)range.offset,
		.l_len = range.offset + range.length == END_OF_FILES ? 0 : (off_t)range.length,
	};
}

static bool set_in_kernel(int fd, enum lock_kind kind, struct byte_range range)
{
	struct flock lock = flock_of(kind, range);

	return fcntl(fd, F_OFD_SETLK, &lock) == 0;
}

static bool set_in_table(struct lock_table *table, enum lock_kind kind, struct byte_range range)
{
	const struct lock lock = range_lock(kind, range);
	struct lock_spares spares = { 0 };
	bool is_set = lock_spares_fill(&spares, 1);

	if (is_set)
		lock_table_set(table, &lock, &spares);
	lock_spares_free(&spares);
	return is_set;
}

static bool set_range(struct vfs_file *file, enum lock_kind kind, struct byte_range range)
{
	return set_in_kernel(file->fd, kind, range) &&
	       set_in_table(&file->mirror->ranges, kind, range);
}

static bool find_in_kernel(int fd, enum lock_kind kind, struct byte_range range, struct lock *found)
{
	struct flock lock = flock_of(kind, range);

	if (fcntl(fd, F_OFD_GETLK, &lock) != 0 || lock.l_type == F_UNLCK)
		return false;
	*found = (struct lock){ .rules = RULES_POSIX,
				.kind = lock.l_type == F_WRLCK ? LOCK_EXCLUSIVE : LOCK_SHARED,
				.range = { (uint64_t)lock.l_start, (uint64_t)lock.l_len } };
	return true;
}

/* Sets the part of a range that some table's locks of one kind have to another kind. */
struct painting {
	struct lock_table *canvas;
	struct byte_range within;
	enum lock_kind where, to;
};

static bool paint_one(const struct lock *lock, void *context)
{
	const struct painting *painting = context;
	struct byte_range range, within = painting->within;
	uint64_t start, end;

	if (lock->kind != painting->where || !clip(lock, &range))
		return true;
	start = MAX(range.offset, within.offset);
	end = MIN(range.offset + range.length, within.offset + within.length);
	return start >= end || set_in_table(painting->canvas, painting->to,
					    (struct byte_range){ start, end - start });
}

static bool paint(const struct lock_table *from, struct painting painting)
{
	const struct lock probe = probe_for(painting.where, painting.within);

	return lock_table_each_in_the_way(from, &probe, paint_one, &painting);
}

static bool add_piece(const struct lock *piece, void *file)
{
	return set_range(file, piece->kind, piece->range);
}

static bool add_shared(struct vfs_file *file, struct byte_range range)
{
	struct lock_table gaps = { 0 };
	bool is_added;

	lock_table_init(&gaps);
	is_added = set_in_table(&gaps, LOCK_SHARED, range) &&
		   paint(&file->mirror->ranges,
			 (struct painting){ &gaps, range, LOCK_EXCLUSIVE, LOCK_RELEASE }) &&
		   lock_table_each(&gaps, add_piece, file);
	lock_table_clear(&gaps);
	return is_added;
}

/* The kernel ties each kind to an access mode, and Windows does not. */
static bool add_range(struct vfs_file *file, enum lock_kind kind, struct byte_range range)
{
	enum lock_kind strongest = file->mode & VFS_WRITE ? LOCK_EXCLUSIVE : LOCK_SHARED;
	struct mirror *mirror = file->mirror;
	struct lock found;

	if (lock_table_count(&mirror->ranges) >= MOST_RANGES &&
	    set_range(file, strongest, everything))
		mirror->is_coarse = true;
	if (kind == LOCK_EXCLUSIVE && strongest == LOCK_SHARED)
		return !find_in_kernel(file->fd, kind, range, &found) && add_shared(file, range);
	if (kind == LOCK_SHARED && (file->mode & VFS_READ))
		return add_shared(file, range);
	return set_range(file, LOCK_EXCLUSIVE, range);
}

static bool set_whole(struct vfs_file *file, enum lock_kind kind)
{
	static const int operations[] = {
		[LOCK_RELEASE] = LOCK_UN, [LOCK_SHARED] = LOCK_SH, [LOCK_EXCLUSIVE] = LOCK_EX
	};
	struct mirror *mirror = file->mirror;
	int fd = mirror->whole_fd >= 0 ? mirror->whole_fd : file->fd;

	if (flock(fd, operations[kind] | LOCK_NB) != 0) {
		flock(fd, operations[mirror->whole] | LOCK_NB); /* a conversion drops it first */
		return false;
	}
	mirror->whole = kind;
	if (kind == LOCK_RELEASE && mirror->whole_fd >= 0) {
		close(mirror->whole_fd);
		mirror->whole_fd = -1;
	}
	return true;
}

static bool takes_locks(const struct vfs_file *file)
{
	return file->mode && file->is_changed_only_here;
}

static bool start_mirror(struct vfs_file *file)
{
	struct mirror *mirror = calloc(1, sizeof(*mirror));

	if (!mirror)
		return false;
	lock_table_init(&mirror->ranges);
	mirror->whole_fd = -1;
	file->mirror = mirror;
	return true;
}

bool vfs_file_add_lock(struct vfs_file *file, const struct lock *lock)
{
	struct byte_range range;
	bool is_added;

	pthread_mutex_lock(&file->mirror_lock);
	if (!takes_locks(file) || !clip(lock, &range))
		is_added = true;
	else if (!file->mirror && !start_mirror(file))
		is_added = false;
	else if (lock->rules == RULES_WHOLE_FILE)
		is_added = lock->kind <= file->mirror->whole || set_whole(file, lock->kind);
	else
		is_added = add_range(file, lock->kind, range);
	pthread_mutex_unlock(&file->mirror_lock);
	return is_added;
}

static bool has_any(const struct lock_table *table, enum lock_kind kind, struct byte_range range)
{
	const struct lock probe = probe_for(kind, range);

	return lock_table_refuses(table, &probe, NULL);
}

/* An exclusive piece stands for one that nobody needs. */
static bool weaken_piece(const struct lock *piece, void *context)
{
	struct vfs_file *file = context;
	bool is_needed = piece->kind == LOCK_SHARED;

	if (has_any(&file->mirror->ranges, is_needed ? LOCK_EXCLUSIVE : LOCK_SHARED, piece->range))
		set_range(file, is_needed ? LOCK_SHARED : LOCK_RELEASE, piece->range);
	return true;
}

static void trim_ranges(struct vfs_file *file, const struct lock_table *needed,
			struct byte_range range)
{
	size_t count = lock_table_count_of(needed, RULES_POSIX) +
		       lock_table_count_of(needed, RULES_WINDOWS);
	struct mirror *mirror = file->mirror;
	struct lock_table excess = { 0 };

	if (mirror->is_coarse && count >= FEW_RANGES)
		return;
	range = mirror->is_coarse ? everything : range;
	mirror->is_coarse = false;
	if (count == 0) {
		if (lock_table_count(&mirror->ranges))
			set_in_kernel(file->fd, LOCK_RELEASE, everything);
		lock_table_clear(&mirror->ranges);
		return;
	}
	lock_table_init(&excess);
	if (set_in_table(&excess, LOCK_EXCLUSIVE, range) &&
	    paint(needed, (struct painting){ &excess, range, LOCK_SHARED, LOCK_SHARED }) &&
	    paint(needed, (struct painting){ &excess, range, LOCK_EXCLUSIVE, LOCK_RELEASE }))
		lock_table_each(&excess, weaken_piece, file);
	lock_table_clear(&excess);
}

static void trim_whole(struct vfs_file *file, const struct lock_table *needed)
{
	const struct lock probe = { .owner = a_stranger,
				    .rules = RULES_WHOLE_FILE,
				    .kind = LOCK_SHARED };
	enum lock_kind kind = LOCK_RELEASE;

	if (lock_table_count_of(needed, RULES_WHOLE_FILE))
		kind = lock_table_refuses(needed, &probe, NULL) ? LOCK_EXCLUSIVE : LOCK_SHARED;
	if (kind < file->mirror->whole)
		set_whole(file, kind);
}

static bool is_exclusive(const struct mirror *mirror)
{
	return mirror && (mirror->whole == LOCK_EXCLUSIVE ||
			  has_any(&mirror->ranges, LOCK_EXCLUSIVE, everything));
}

void vfs_file_trim_locks(struct vfs_file *file, const struct lock_table *needed,
			 const struct lock *changed)
{
	struct byte_range range = everything;
	struct mirror *mirror;

	if (!file->mirror)
		return;
	pthread_mutex_lock(&file->mirror_lock);
	mirror = file->mirror;
	trim_whole(file, needed);
	if (!changed || (changed->rules != RULES_WHOLE_FILE && clip(changed, &range)))
		trim_ranges(file, needed, range);
	if ((file->mode & VFS_WRITE) && !is_exclusive(mirror))
		file->is_too_wide = true; /* it may have been left so for a lock's sake */
	if (mirror->whole == LOCK_RELEASE && lock_table_count(&mirror->ranges) == 0) {
		file->mirror = NULL;
		free(mirror);
	}
	pthread_mutex_unlock(&file->mirror_lock);
}

bool vfs_file_test_lock(struct vfs_file *file, const struct lock *wanted, struct lock *in_the_way)
{
	struct byte_range range;
	bool is_found;

	if (wanted->rules == RULES_WHOLE_FILE || lock_releases(wanted) || !clip(wanted, &range))
		return false;
	pthread_mutex_lock(&file->mirror_lock);
	is_found = takes_locks(file) && find_in_kernel(file->fd, wanted->kind, range, in_the_way);
	pthread_mutex_unlock(&file->mirror_lock);
	return is_found;
}

bool mirror_is_exclusive(struct vfs_file *file)
{
	bool is;

	pthread_mutex_lock(&file->mirror_lock);
	is = is_exclusive(file->mirror);
	pthread_mutex_unlock(&file->mirror_lock);
	return is;
}

struct move {
	int from, to;
};

/* Two descriptors can share a shared lock. An exclusive one moves only off a write-only one. */
static bool move_range(const struct lock *lock, void *context)
{
	const struct move *move = context;

	if (lock->kind == LOCK_EXCLUSIVE)
		set_in_kernel(move->from, LOCK_RELEASE, lock->range);
	set_in_kernel(move->to, lock->kind, lock->range);
	return true;
}

/* Returns whether the old descriptor must stay, since an exclusive flock cannot move safely. */
static bool move_locks(struct mirror *mirror, struct move move)
{
	lock_table_each(&mirror->ranges, move_range, &move);
	set_in_kernel(move.from, LOCK_RELEASE, everything);
	if (mirror->whole == LOCK_RELEASE || mirror->whole_fd >= 0)
		return false;
	if (mirror->whole == LOCK_EXCLUSIVE || flock(move.to, LOCK_SH | LOCK_NB) != 0)
		return true;
	flock(move.from, LOCK_UN);
	return false;
}

/* The old one is closed outside the lock, because that may wait for the disk. */
enum status mirror_replace_descriptor(struct vfs_file *file, int fd, unsigned mode)
{
	int old = fcntl(file->fd, F_DUPFD_CLOEXEC, 0);
	enum status st = status_of_call(old);

	pthread_mutex_lock(&file->mirror_lock);
	if (st == ST_OK && (file->mode & ~mode & VFS_WRITE) && is_exclusive(file->mirror))
		st = ST_LOCKED;
	if (st == ST_OK)
		st = status_of_call(dup3(fd, file->fd, O_CLOEXEC));
	if (st == ST_OK)
		file->mode = mode;
	if (st == ST_OK && file->mirror &&
	    move_locks(file->mirror, (struct move){ old, file->fd })) {
		file->mirror->whole_fd = old;
		old = -1;
	}
	pthread_mutex_unlock(&file->mirror_lock);
	if (old >= 0)
		close(old);
	close(fd);
	return st;
}
