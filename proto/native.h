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
	TN_ALL_SLOTS = TN_SLOTS + TN_URGENT_SLOTS,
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
		return args->tn_args_u.lock.kind == TN_UNLOCK;
	default:
		return false;
	}
}

#endif
