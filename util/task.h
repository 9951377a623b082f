#ifndef UTIL_TASK_H
#define UTIL_TASK_H

#include <pthread.h>

#include "util/list.h"

/* Work for a loop or a pool. It is in one queue at a time, and `run` may free it. */
struct task {
	struct list link;
	void (*run)(struct task *task);
};

/* Starts a thread that takes no signals, so they stay the program's. Returns 0 or an errno. */
int thread_start(pthread_t *thread, const char *name, void *(*body)(void *), void *argument);

#endif
