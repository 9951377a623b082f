/* Threads for work that may block. Beyond the first, they start only when all are busy. */
#ifndef UTIL_POOL_H
#define UTIL_POOL_H

#include "util/task.h"

struct pool;

struct pool *pool_new(const char *thread_name, unsigned most_threads);

/* Finishes what was submitted first. */
void pool_free(struct pool *pool);

/* From any thread. Tasks start in the order submitted. */
void pool_submit(struct pool *pool, struct task *task);

#endif
