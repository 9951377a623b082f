/* fcntl and flock locks. */
#include <errno.h>
#include <sys/file.h>

#include "client/mount/internal.h"

static struct lock lock_of(const struct flock *lock, const struct fuse_file_info *info)
{
	enum lock_kind kind = lock->l_type == F_WRLCK ? LOCK_EXCLUSIVE : LOCK_SHARED;

	return (struct lock){ .owner.id = info->lock_owner,
			      .kind = lock->l_type == F_UNLCK ? LOCK_RELEASE : kind,
			      .range = { (uint64_t)lock->l_start, (uint64_t)lock->l_len },
			      .pid = (uint32_t)lock->l_pid };
}

static bool gives_up(void *request)
{
	return fuse_req_interrupted(request) || mount_is_ending(mount_of(request));
}

/* As on a local disk, any signal ends the wait for a lock. */
static void take_lock(fuse_req_t request, const struct fuse_file_info *info, struct lock lock,
		      bool waits)
{
	enum status st;

	if (waits && !lock_releases(&lock))
		cache_begin_call(gives_up, request);
	st = cache_lock(file_of(info), &lock, waits ? TENURE_FOREVER : 0);
	if (st == ST_LOCKED || st == ST_NO_MEMORY)
		fuse_reply_err(request, st == ST_LOCKED ? EAGAIN : ENOLCK);
	else
		reply_status(request, st);
}

static void on_setlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info,
		     struct flock *lock, int waits)
{
	take_lock(request, info, lock_of(lock, info), waits);
}

static void on_flock(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info,
		     int operation)
{
	enum lock_kind kind = operation & LOCK_EX ? LOCK_EXCLUSIVE : LOCK_SHARED;

	take_lock(request, info,
		  (struct lock){ .owner.id = info->lock_owner,
				 .rules = RULES_WHOLE_FILE,
				 .kind = operation & LOCK_UN ? LOCK_RELEASE : kind },
		  !(operation & LOCK_NB));
}

/* An SMB client's lock may lie beyond what an off_t can say. */
static void on_getlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info,
		     struct flock *asked)
{
	struct lock lock = lock_of(asked, info);
	enum status st = cache_test_lock(file_of(info), &lock);
	uint64_t start = MIN(lock.range.offset, INT64_MAX);
	short type = lock.kind == LOCK_EXCLUSIVE ? F_WRLCK : F_RDLCK;

	if (st != ST_OK) {
		reply_status(request, st);
		return;
	}
	fuse_reply_lock(
		request,
		&(struct flock){ .l_type = (short)(lock.kind == LOCK_RELEASE ? F_UNLCK : type),
				 .l_start = (off_t)start,
				 .l_len = lock.range.length > INT64_MAX - start
						  ? 0
						  : (off_t)lock.range.length,
				 .l_pid = (pid_t)lock.pid });
}

void add_lock_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getlk = on_getlk;
	operations->setlk = on_setlk;
	operations->flock = on_flock;
}
