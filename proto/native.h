/* The native protocol's generated types, and conversions that both ends need. */
#ifndef PROTO_NATIVE_H
#define PROTO_NATIVE_H

#include <stdbool.h>
#include <time.h>

#include "proto/rpc.h"
#include "proto/tenure_rpc.h"

#define TENURE_DEFAULT_PORT 7049

/* In ALPN, so that neither end mistakes another TLS service for the other. */
#define TENURE_ALPN "\x06tenure"

enum {
	TN_ACCESS_ALL = TN_ACCESS_READ | TN_ACCESS_WRITE | TN_ACCESS_DELETE,
	TN_LEVEL2 = TN_CACHE_READ,
	TN_LEVEL1 = TN_CACHE_READ | TN_CACHE_WRITE,
	TN_BATCH = TN_CACHE_READ | TN_CACHE_WRITE | TN_CACHE_HANDLE,
	TN_FIRST_RECOVERY_SLOT = TN_SLOTS + TN_URGENT_SLOTS,
	TN_ALL_SLOTS = TN_FIRST_RECOVERY_SLOT + TN_RECOVERY_SLOTS,
};

static inline tn_time time_to_wire(struct timespec time)
{
	return (tn_time){ time.tv_sec, (u_int)time.tv_nsec };
}

/* An impossible number of nanoseconds must not come to mean UTIME_NOW or UTIME_OMIT. */
static inline struct timespec time_from_wire(tn_time time)
{
	return (struct timespec){ (time_t)time.seconds, time.nanoseconds % 1000000000 };
}

static inline bool wire_id_equal(const tn_id *a, const tn_id *b)
{
	return a->inode == b->inode && a->generation == b->generation &&
	       a->filesystem == b->filesystem;
}

/* Whether the step may use an urgent slot: no other client's answer can hold it up for long. */
static inline bool step_is_urgent(const tn_step *step)
{
	const tn_args *args = &step->args;

	switch (args->op) {
	case TN_ACK:
	case TN_REPORT_SIZE:
	case TN_CLOSE:
	case TN_RELEASE:
		return true;
	case TN_OPEN:
		return args->tn_args_u.open.flags & TN_UNDER_GRANT;
	case TN_WRITE:
		return args->tn_args_u.write.write_back_sequence;
	case TN_LOCK:
		return args->tn_args_u.locking.lock.kind == TN_UNLOCK ||
		       args->tn_args_u.locking.lock.kind == TN_UNLOCK_ALL;
	case TN_LOCK_SET:
		return args->tn_args_u.lock_set.were_kept;
	default:
		return false;
	}
}

/* What it would do to run a step twice. */
enum step_effect {
	EFFECT_NONE,
	EFFECT_ON_SESSION, /* whose state is gone after a restart */
	EFFECT_OVERWRITES, /* no harm, unless another's change has come between */
	EFFECT_ONCE,
};

static inline enum step_effect step_effect(const tn_step *step)
{
	const tn_args *args = &step->args;

	switch (args->op) {
	case TN_READ:
	case TN_FLUSH:
	case TN_EXTENTS:
	case TN_STAT:
	case TN_LIST:
	case TN_READLINK:
	case TN_GET_XATTR:
	case TN_LIST_XATTRS:
	case TN_SPACE:
	case TN_AWAIT_BREAKS:
	case TN_ACQUIRE:
	case TN_TEST_LOCK:
	case TN_EXAMINE:
	case TN_COMMIT:
		return EFFECT_NONE;
	case TN_OPEN:
		if (args->tn_args_u.open.disposition == TN_OPEN_EXISTING)
			return EFFECT_ON_SESSION;
		return args->tn_args_u.open.disposition == TN_CREATE ? EFFECT_ONCE
								     : EFFECT_OVERWRITES;
	case TN_WRITE: /* a write-back is refused if anybody could have come between */
		if (args->tn_args_u.write.append)
			return EFFECT_ONCE;
		return args->tn_args_u.write.write_back_sequence ? EFFECT_ON_SESSION
								 : EFFECT_OVERWRITES;
	case TN_CHANGE_SPACE:
	case TN_COPY:
	case TN_SET_ATTR:
		return EFFECT_OVERWRITES;
	case TN_MKDIR:
	case TN_MKNOD:
	case TN_SYMLINK:
	case TN_LINK:
	case TN_REMOVE:
	case TN_RENAME:
	case TN_SET_XATTR:
	case TN_REMOVE_XATTR:
		return EFFECT_ONCE;
	default:
		return EFFECT_ON_SESSION;
	}
}

static inline enum step_effect steps_effect(const tn_step *steps, unsigned count)
{
	enum step_effect most = EFFECT_NONE;

	for (unsigned i = 0; i < count; i++)
		most = step_effect(&steps[i]) > most ? step_effect(&steps[i]) : most;
	return most;
}

#endif
