/*
 * One libtenure session, driven a line at a time: a call's name and its arguments, between tabs.
 * Each answer is the call's result, a tab, and its data or its error. Data is in hexadecimal.
 *
 * "start N CALL..." gives a call to thread N, "running N" says whether it is still at it, and
 * "finish N SECONDS" waits for its answer. A thread lasts, so it can wait while it holds a lock.
 */
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "tests/e2e/driver.h"

enum {
	MOST_THREADS = 128,
	INTERRUPT_AGAIN_SECONDS = 1
};

static struct worker {
	pthread_t thread;
	bool exists;
	char *line; /* until it has been answered */
	char *answer;
} workers[MOST_THREADS];

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static bool is_ending;

static void *work(void *argument)
{
	struct worker *worker = argument;

	pthread_mutex_lock(&lock);
	while (worker->line || !is_ending) {
		char *answer;

		if (!worker->line) {
			pthread_cond_wait(&changed, &lock);
			continue;
		}
		pthread_mutex_unlock(&lock);
		answer = calls_answer(worker->line);
		pthread_mutex_lock(&lock);
		free(worker->line);
		worker->line = NULL;
		worker->answer = answer;
		pthread_cond_broadcast(&changed);
	}
	pthread_mutex_unlock(&lock);
	calls_leave_thread();
	return NULL;
}

static void start(struct worker *worker, const char *line)
{
	if (worker->line || worker->answer)
		abort();
	worker->line = strdup(line);
	if (!worker->exists && pthread_create(&worker->thread, NULL, work, worker) != 0)
		abort();
	worker->exists = true;
	pthread_cond_broadcast(&changed);
	puts("0\t");
}

static bool await_idle(const struct worker *worker, long seconds)
{
	struct timespec until;

	clock_gettime(CLOCK_REALTIME, &until);
	until.tv_sec += seconds;
	while (worker->line && pthread_cond_timedwait(&changed, &lock, &until) == 0)
		continue;
	return !worker->line;
}

static void finish(struct worker *worker, long seconds)
{
	if (!await_idle(worker, seconds)) {
		printf("%d\tthe call is still running\n", -EINPROGRESS);
		return;
	}
	puts(worker->answer);
	free(worker->answer);
	worker->answer = NULL;
}

static bool begins(const char *line, const char *word)
{
	return strncmp(line, word, strlen(word)) == 0;
}

static void direct_worker(const char *line)
{
	char *rest;
	struct worker *worker = &workers[strtoul(strchr(line, '\t'), &rest, 10) % MOST_THREADS];

	pthread_mutex_lock(&lock);
	if (begins(line, "start"))
		start(worker, rest + 1);
	else if (begins(line, "finish"))
		finish(worker, strtol(rest, NULL, 10));
	else
		printf("%d\t\n", worker->line != NULL);
	pthread_mutex_unlock(&lock);
}

static void obey(char *line)
{
	char *answer;

	if (begins(line, "start\t") || begins(line, "finish\t") || begins(line, "running\t")) {
		direct_worker(line);
		return;
	}
	answer = calls_answer(line);
	puts(answer);
	free(answer);
}

static void end_worker(struct worker *worker)
{
	pthread_mutex_lock(&lock);
	is_ending = true;
	pthread_cond_broadcast(&changed);
	while (worker->line) {
		calls_interrupt();
		await_idle(worker, INTERRUPT_AGAIN_SECONDS);
	}
	pthread_mutex_unlock(&lock);
	pthread_join(worker->thread, NULL);
	free(worker->answer);
}

int main(void)
{
	char *line = NULL;
	size_t room = 0;

	if (!calls_begin())
		return 1;
	while (getline(&line, &room, stdin) > 0) {
		line[strcspn(line, "\n")] = '\0';
		obey(line);
		fflush(stdout);
	}
	free(line);
	for (int i = 0; i < MOST_THREADS; i++)
		if (workers[i].exists)
			end_worker(&workers[i]);
	calls_leave_thread();
	return !calls_end();
}
