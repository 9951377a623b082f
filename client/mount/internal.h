#ifndef CLIENT_MOUNT_INTERNAL_H
#define CLIENT_MOUNT_INTERNAL_H

#define FUSE_USE_VERSION 312

#include <fuse_lowlevel.h>
#include <pthread.h>
#include <stdatomic.h>

#include "client/cache/cache.h"
#include "client/mount/mount.h"
#include "util/list.h"

struct mount {
	const struct mount_options *options;
	struct tenure *session;
	struct fuse_session *fuse;
	struct view view;
	struct entry *root;
	uint64_t filesystem; /* the root's */
	uid_t uid;
	gid_t gid;
	atomic_bool is_daemon, is_ending;
	pthread_mutex_t readers_lock;
	struct list readers; /* open directories */

	/* What the kernel can do */
	atomic_bool expires_names, maps_direct_files;
	atomic_uint_fast64_t greeting; /* its first request, until that is answered */
	atomic_uint_fast64_t offered;
};

/* A node's number is its entry's address, which the kernel's holds keep in use. */

static inline struct mount *mount_of(fuse_req_t request)
{
	return fuse_req_userdata(request);
}

static inline void *pointer_from(uint64_t number)
{
	return (void *)(uintptr_t)number; /* NOLINT(performance-no-int-to-ptr) */
}

static inline struct entry *entry_of(fuse_req_t request, fuse_ino_t node)
{
	return node == FUSE_ROOT_ID ? mount_of(request)->root : pointer_from(node);
}

static inline fuse_ino_t node_of(const struct mount *mount, const struct entry *entry)
{
	return entry == mount->root ? FUSE_ROOT_ID : (uintptr_t)entry;
}

static inline struct tenure_file *file_of(const struct fuse_file_info *info)
{
	return pointer_from(info->fh);
}

/*
 * For the replies to setattr, link and create. The kernel keeps their attributes even if a notice
 * has overtaken them, so they may not be kept at all unless the file is new.
 */
static inline void withhold_attributes(struct sight *sight)
{
	sight->attr_ms = 0;
}

/* replies.c */

ino_t inode_number(const struct mount *mount, const tn_id *id);
struct fuse_entry_param entry_parameters(const struct mount *mount, const struct sight *sight);
void reply_status(fuse_req_t request, enum status st);
void reply_entry(fuse_req_t request, enum status st, const struct sight *sight);
void reply_attributes(fuse_req_t request, enum status st, const struct sight *sight);

/* Each of these files fills in its operations. */

void add_name_operations(struct fuse_lowlevel_ops *operations);
void add_attribute_operations(struct fuse_lowlevel_ops *operations);
void add_xattr_operations(struct fuse_lowlevel_ops *operations);
void add_directory_operations(struct fuse_lowlevel_ops *operations);
void add_file_operations(struct fuse_lowlevel_ops *operations);
void add_lock_operations(struct fuse_lowlevel_ops *operations);

/* signals.c */

bool mount_is_ending(struct mount *mount);

/* On the thread that is about to serve a request of this thread of a program's. */
void heed_signals_of(struct mount *mount, uint32_t thread);

/* features.c */

void choose_features(void *context, struct fuse_conn_info *connection);

/* Once mounted, and before the first request is read. */
bool offer_newer_features(struct mount *mount);

/* notices.c */

struct view kernel_view(struct mount *mount);

/* daemon.c */

/* Returns true in the daemon. The first process gets `*code` once that is ready or has failed. */
bool daemon_fork(int *ready_fd, enum exit_code *code);
void daemon_detach(int ready_fd);

/* To standard error, or in the daemon to the system's log. */
void mount_complain(void *context, const char *text);

/* Once no request is being served. An unmount drops the releases that were still queued. */
void release_all_directories(struct mount *mount);

#endif
