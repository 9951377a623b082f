/* Work in the background, and waiting with a time limit. */
#include <stdlib.h>

#include "client/cache/internal.h"

struct job {
	struct task task;
	struct tenure *session;
	struct entry *entry;
	void (*run)(struct tenure *session, struct entry *entry);
};

void condition_init(pthread_cond_t *condition)
{
	pthread_condattr_t monotonic;

	pthread_condattr_init(&monotonic);
	pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
	pthread_cond_init(condition, &monotonic);
	pthread_condattr_destroy(&monotonic);
}

void session_wait_ms(struct tenure *session, pthread_cond_t *condition, uint64_t ms)
{
	struct timespec until;
	uint64_t ns;

	clock_gettime(CLOCK_MONOTONIC, &until);
	ns = (uint64_t)until.tv_nsec + ms * 1000000;
	until.tv_sec += (time_t)(ns / 1000000000);
	until.tv_nsec = (long)(ns % 1000000000);
	pthread_cond_timedwait(condition, &session->lock, &until);
}

void job_submit(struct tenure *session, enum crew crew, struct task *task)
{
	session->jobs++;
	pool_submit(session->crews[crew], task);
}

void job_end(struct tenure *session)
{
	session->jobs--;
	session_announce(session);
	session_unlock(session);
}

static void run_job(struct task *task)
{
	struct job job = *container_of(task, struct job, task);

	free(container_of(task, struct job, task));
	patience_make_endless();
	session_lock(job.session);
	job.run(job.session, job.entry);
	entry_put(job.entry);
	job_end(job.session);
}

bool job_start(struct tenure *session, enum crew crew,
	       void (*run)(struct tenure *session, struct entry *entry), struct entry *entry)
{
	struct job *job = malloc(sizeof(*job));

	if (!job)
		return false;
	*job = (struct job){ { .run = run_job }, session, entry_use(entry), run };
	job_submit(session, crew, &job->task);
	return true;
}
