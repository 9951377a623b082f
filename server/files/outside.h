/* The part of internal.h that is about programs which use a share's directory themselves. */
#ifndef SERVER_FILES_OUTSIDE_H
#define SERVER_FILES_OUTSIDE_H

#include "oplock/oplock.h"
#include "server/files/files.h"
#include "vfs/outside.h"

struct locking;
struct node;

struct outside {
	uint64_t lease_break_time_ms;
	struct event *lease_signals;

	/* Looking at what has changed may wait for a disk, so it has a loop of its own. */
	struct loop *loop;
	struct event *changes, *pause, *tick;
	bool is_running, has_more;
	atomic_bool had_news;

	pthread_mutex_t polling_lock; /* for the next two; taken last */
	struct list polling;	      /* calls that wait for a local program */
	bool poll_is_due;
	struct event *poll;
	struct task poll_starter;
};

/* One attempt to back a grant. Zeroed, it asks for nothing and allows all. */
struct backer {
	struct share *share;
	bool needs_watch, needs_lease;
	enum backing refusal;
	struct node *node; /* whose lease it keeps */
};

/* backing.c; the last three under the shard's lock, and the others under none */

struct backer backer_for(struct share *share, bool is_regular, bool is_stream);

/* As vfs_cover() and vfs_file_lease(). Each sets `refusal`, and fails only with ST_WOULD_BLOCK. */
enum status backer_watch(struct backer *backer, struct node *node, const struct vfs_object *file,
			 const struct file_attr *as_seen, bool may_block);
enum status backer_lease(struct backer *backer, struct node *node, bool may_block);

/* Before its node is put. */
void backer_end(struct backer *backer);

/* Recalls what rests on a lease that is broken. */
void lease_yield(struct files *files, const struct file_id *id, const char *cause);

const char *backing_name(enum backing backing); /* NULL for BACKED */
void share_warn_once(struct share *share, enum backing cause);

/* The rights that are backed now. A grant that has more is recalled. */
unsigned backer_allows(const struct backer *backer, struct oplock_grant *grant, unsigned wanted);
bool node_needs_lease(const struct node *node);

/* After its descriptor may have been replaced, which can cost it the lease. */
void node_check_lease(struct node *node);

/* outside.c */

bool outside_open(struct files *files, struct problem *problem);
void outside_close(struct files *files);

/* ST_SHARE_GONE, or ST_WOULD_BLOCK. Unless it `is_urgent`, a recent answer will do. */
enum status share_check(struct share *share, bool is_urgent, bool may_block);

/* Wakes the call soon: the kernel does not say when a local program gives a lock or a lease up. */
void call_poll(struct files_call *call);
void call_stop_polling(struct files_call *call);

/* outside_changes.c */

struct outside_handlers outside_handlers(struct files *files);

/* outside_locks.c */

enum status locking_pin(const struct locking *locking);
void locking_unpin(const struct locking *locking);

/* Between those, and under its files' shards. The second follows every attempt. */
bool locking_ask_kernel(struct lock_request *request);
void locking_trim_kernel(const struct locking *locking);

/* Once the locks are granted. It may have to run again. */
enum status locking_catch_up(struct locking *locking);

/* Looks among local programs' locks, unless one has been found already. */
enum status locks_test_kernel(struct files_call *call, struct node *node, const struct lock *wanted,
			      struct lock *in_the_way);

#endif
