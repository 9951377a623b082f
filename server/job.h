/*
 * A job belongs to a loop, and runs until it has a result. It is tried on the loop first; one that
 * needs the disk goes to a worker, and one that must wait for a client is parked, with no thread.
 */
#ifndef SERVER_JOB_H
#define SERVER_JOB_H

#include <stdatomic.h>

#include "util/loop.h"
#include "util/pool.h"
#include "util/status.h"

struct job {
	struct loop *loop;
	struct pool *workers;
	/* Is called again after ST_WOULD_BLOCK, ST_RACED and, once woken, ST_PARKED. */
	enum status (*run)(struct job *job);
	void (*parked)(struct job *job);	       /* on the loop; may be NULL */
	void (*done)(struct job *job, enum status st); /* on the loop, once; may free the job */

	bool may_block; /* for `run` to read */
	atomic_bool cancelled;

	struct task task;
	atomic_int state;
	enum status outcome;
};

/* On the job's loop. It may be done before this returns. */
void job_start(struct job *job);

/* From any thread. */
void job_post(struct job *job);
void job_wake(struct job *job);

/* On the job's loop. The job runs once more, and gives up if it would have to wait. */
void job_cancel(struct job *job);

#endif
