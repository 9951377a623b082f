/* fcntl and flock locks. */
#include <errno.h>
#include <sys/file.h>

#include "client/mount/internal.h"

static tn_lock lock_of(const struct flock *lock, const struct fuse_file_info *info)
{
	tn_lock_kind kind = lock->l_type == F_WRLCK ? TN_EXCLUSIVE : TN_SHARED;

	return (tn_lock){ .owner = info->lock_owner,
			  .kind = lock->l_type == F_UNLCK ? TN_UNLOCK : kind,
			  .range = { (uint64_t)lock->l_start, (uint64_t)lock->l_len },
			  .pid = (u_int)lock->l_pid };
}

static bool gives_up(void *request)
{
	return fuse_req_interrupted(request) || atomic_load(&mount_of(request)->is_ending) ||
	       fuse_session_exited(mount_of(request)->fuse);
}

static void take_lock(fuse_req_t request, const struct fuse_file_info *info, tn_lock lock,
		      bool waits)
{
	enum status st;

	lock.waits = waits && lock.kind != TN_UNLOCK;
	st = cache_lock(file_of(info), &lock, gives_up, request);
	/* The kernel would start a call again that ends with EINTR and no signal. */
	if (st == ST_CANCELLED && !fuse_req_interrupted(request))
		st = ST_DISCONNECTED;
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
	tn_lock_kind kind = operation & LOCK_EX ? TN_EXCLUSIVE : TN_SHARED;

	take_lock(request, info,
		  (tn_lock){ .owner = info->lock_owner,
			     .kind = operation & LOCK_UN ? TN_UNLOCK : kind,
			     .whole_file = true },
		  !(operation & LOCK_NB));
}

/* An SMB client's lock may lie beyond what an off_t can say. */
static void on_getlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info,
		     struct flock *asked)
{
	tn_lock lock = lock_of(asked, info);
	enum status st = cache_test_lock(file_of(info), &lock);
	uint64_t start = MIN(lock.range.offset, INT64_MAX);
	short type = lock.kind == TN_EXCLUSIVE ? F_WRLCK : F_RDLCK;

	if (st != ST_OK) {
		reply_status(request, st);
		return;
	}
	fuse_reply_lock(request,
			&(struct flock){ .l_type = (short)(lock.kind == TN_UNLOCK ? F_UNLCK : type),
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
