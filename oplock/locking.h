/*
 * Decides who gets a lock, who waits behind whom, and which waits are deadlocks. Nothing is handed
 * over: a waiter keeps a place in the queue of each of its files, and is woken to try again.
 *
 * As elsewhere in the core, the caller allocates these structures zeroed, and sets only the fields
 * marked "in". It serialises the calls that concern one file, and those that take `waiters`. A call
 * with a request concerns all of that request's files.
 */
#ifndef OPLOCK_LOCKING_H
#define OPLOCK_LOCKING_H

#include "util/locktable.h"

#define NO_DEADLINE UINT64_MAX

struct lock_file {
	struct lock_table table; /* its `units` are in, while nobody can ask for one */
	struct list queue;	 /* members, oldest first */
	unsigned
		promised; /* in: requests for mandatory locks that have broken the caches already */
};

struct lock_member {
	struct lock_file *file; /* in */
	struct lock lock;	/* in */
	uint64_t handle;	/* in: through which it is asked for */

	struct lock_request *request;
	bool is_first_on_file; /* of its request's members */
	unsigned rank;	       /* how many of them before it ask for a unit of this file */

	/* While it is queued, these are true after every call that concerns its file. */
	unsigned ahead; /* other requests' members that go first */
	bool is_blocked;
	struct list link;
};

/* Locks of one client that are taken all or none, or releases that are made all or none. */
struct lock_request {
	struct lock_member *members;		    /* in */
	size_t count;				    /* in; not 0 */
	bool waits;				    /* in */
	uint64_t deadline_ms;			    /* in, if it waits */
	bool passes_queue;			    /* in, for a try; a waiter may be given it */
	bool is_never_told;			    /* in: it waits on through a deadlock */
	void (*wake)(struct lock_request *request); /* in; it must not call the core */

	/* In; may be NULL. It has the last word. Even a waiter that it refuses gets ST_LOCKED. */
	bool (*is_let_in)(struct lock_request *request);

	/* A call that concerns any one of its files may change these two. */
	_Atomic unsigned blocked;     /* how many members are */
	_Atomic(enum status) verdict; /* why it must stop waiting, or ST_OK */

	bool is_queued;
	uint64_t searched[2];
	struct hash_link by_client;
	struct list timed;
};

/* The requests that wait, on all files. */
struct lock_waiters {
	struct hash by_client;
	struct list timed;
	uint64_t searches;
};

void lock_file_init(struct lock_file *file);
void lock_waiters_init(struct lock_waiters *waiters);

/* While it has, a cached read might ignore one. */
static inline bool lock_file_has_mandatory(const struct lock_file *file)
{
	return file->promised || lock_table_count_of(&file->table, RULES_WINDOWS);
}

/*
 * Comes first, and looks at no file. As lock_check(); and ST_INVALID if locks and releases are
 * mixed, or members refuse each other. If all follow Windows' rules, the latter is ST_LOCKED.
 */
enum status locking_prepare(struct lock_request *request);

/*
 * Takes or releases all, with `spares` for as many calls as there are members; or changes nothing:
 *   ST_LOCKED      a try is refused
 *   ST_PARKED      it must wait: call locking_enqueue() before anything else happens to its files
 *   ST_NOT_LOCKED  a release finds no lock, under rules that mind
 *   ST_NO_MEMORY   it would add more locks than there is `room` for
 *   ST_INVALID     it wants more units than a semaphore has in all
 *   its `verdict`
 * After any other result than ST_PARKED, a queued request must leave in the same way.
 */
enum status locking_attempt(struct lock_request *request, struct lock_spares *spares, size_t room);

/*
 * Each does nothing if that is so already. As with flock(2), an owner that waits to convert a
 * whole-file lock loses the old one: two of them would otherwise wait for each other.
 */
void locking_enqueue(struct lock_waiters *waiters, struct lock_request *request);
void locking_leave(struct lock_waiters *waiters, struct lock_request *request);

/*
 * Breaks the cycles of waits that run through a queued request. This concerns every file. Returns
 * true if the request has been given a verdict or may now pass the queue, and so should try again.
 */
bool locking_untangle(struct lock_waiters *waiters, struct lock_request *request);

/*
 * A lock that is granted closes a cycle if its party is waiting for another. This wakes such
 * waiters, to be untangled again. It concerns no file.
 */
void locking_note_grant(struct lock_waiters *waiters, const struct lock_request *granted);

/* Gives ST_TIMED_OUT where it is due, and returns the next deadline. It concerns no file. */
uint64_t locking_expire(struct lock_waiters *waiters, uint64_t now_ms);

/* Ends the owner's locks. If it is a handle, those who wait through it get ST_BAD_HANDLE. */
void locking_close(struct lock_file *file, const struct lock_owner *owner);
void locking_drop_client(struct lock_file *file, uint64_t client);

#endif
