#include "util/pool.h"

#include <stdlib.h>

struct pool {
	pthread_mutex_t lock;
	pthread_cond_t work_came;
	struct list queue;
	unsigned queued, idle, started, most_threads;
	bool stopping;
	const char *thread_name;
	pthread_t threads[];
};

static void *work(void *argument)
{
	struct pool *pool = argument;

	pthread_mutex_lock(&pool->lock);
	while (pool->queued > 0 || !pool->stopping) {
		struct list *link = list_pop(&pool->queue);
		struct task *task;

		if (!link) {
			pthread_cond_wait(&pool->work_came, &pool->lock);
			continue;
		}
		task = container_of(link, struct task, link);
		pool->queued--;
		pool->idle--;
		pthread_mutex_unlock(&pool->lock);
		task->run(task);
		pthread_mutex_lock(&pool->lock);
		pool->idle++;
	}
	pthread_mutex_unlock(&pool->lock);
	return NULL;
}

static bool add_thread(struct pool *pool)
{
	if (thread_start(&pool->threads[pool->started], pool->thread_name, work, pool) != 0)
		return false;
	pool->started++;
	pool->idle++;
	return true;
}

struct pool *pool_new(const char *thread_name, unsigned most_threads)
{
	struct pool *pool = calloc(1, sizeof(*pool) + most_threads * sizeof(pthread_t));
	bool started;

	if (!pool)
		return NULL;
	pthread_mutex_init(&pool->lock, NULL);
	pthread_cond_init(&pool->work_came, NULL);
	list_init(&pool->queue);
	pool->most_threads = most_threads;
	pool->thread_name = thread_name;
	pthread_mutex_lock(&pool->lock);
	started = add_thread(pool);
	pthread_mutex_unlock(&pool->lock);
	if (!started) {
		pool_free(pool);
		return NULL;
	}
	return pool;
}

void pool_free(struct pool *pool)
{
	if (!pool)
		return;
	pthread_mutex_lock(&pool->lock);
	pool->stopping = true;
	pthread_cond_broadcast(&pool->work_came);
	pthread_mutex_unlock(&pool->lock);
	for (unsigned i = 0; i < pool->started; i++)
		pthread_join(pool->threads[i], NULL);
	pthread_cond_destroy(&pool->work_came);
	pthread_mutex_destroy(&pool->lock);
	free(pool);
}

void pool_submit(struct pool *pool, struct task *task)
{
	pthread_mutex_lock(&pool->lock);
	list_append(&pool->queue, &task->link);
	pool->queued++;
	if (pool->queued > pool->idle && pool->started < pool->most_threads && !pool->stopping)
		add_thread(pool);
	pthread_mutex_unlock(&pool->lock);
	pthread_cond_signal(&pool->work_came);
}
