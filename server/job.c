#include "server/job.h"

enum {
	RUNNING,
	PARKED,
	WOKEN
};

/* A name that changes this often under one operation is being fought over. */
enum {
	MOST_RACES = 100
};

/* A wake from before the attempt needs no memory: the attempt sees whatever caused it. */
static enum status attempt(struct job *job, bool may_block)
{
	atomic_store(&job->state, RUNNING);
	job->may_block = may_block;
	return job->run(job);
}

static void settle(struct task *task)
{
	struct job *job = container_of(task, struct job, task);
	int running = RUNNING;

	if (job->outcome != ST_PARKED) {
		job->done(job, job->outcome);
		return;
	}
	if (job->parked)
		job->parked(job);
	if (!atomic_compare_exchange_strong(&job->state, &running, PARKED))
		job_post(job);
}

static void run_on_worker(struct task *task)
{
	struct job *job = container_of(task, struct job, task);
	enum status st = ST_RACED;

	for (int races = 0; st == ST_RACED && races < MOST_RACES; races++)
		st = attempt(job, true);
	job->outcome = st == ST_RACED ? ST_BUSY : st;
	task->run = settle;
	loop_post(job->loop, task);
}

void job_start(struct job *job)
{
	job->outcome = attempt(job, false);
	if (job->outcome == ST_WOULD_BLOCK || job->outcome == ST_RACED) {
		job->task.run = run_on_worker;
		pool_submit(job->workers, &job->task);
	} else {
		settle(&job->task);
	}
}

static void start_posted(struct task *task)
{
	job_start(container_of(task, struct job, task));
}

void job_post(struct job *job)
{
	job->task.run = start_posted;
	loop_post(job->loop, &job->task);
}

void job_wake(struct job *job)
{
	if (atomic_exchange(&job->state, WOKEN) == PARKED)
		job_post(job);
}

void job_cancel(struct job *job)
{
	atomic_store(&job->cancelled, true);
	job_wake(job);
}
