#include "util/loop.h"

#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "util/clock.h"

/* libevent polls only when no event is active, so mail that breeds mail must ring now and then. */
enum {
	OWN_POSTS_PER_RING = 16
};

struct loop {
	struct event_base *base;
	struct event *mail_event;
	int bell;
	pthread_mutex_t lock;
	struct list mail;
	unsigned own_posts;
	struct event *poller;
	uint64_t awake_until_us;
	struct task stop;
	atomic_bool stop_is_posted;
	pthread_t thread;
	bool has_thread;
};

static _Thread_local struct loop *running_here;

/* Returns false if there was none. */
static bool run_mail(struct loop *loop)
{
	struct list batch, *link;
	bool any;

	pthread_mutex_lock(&loop->lock);
	list_take_all(&batch, &loop->mail);
	pthread_mutex_unlock(&loop->lock);
	any = !list_empty(&batch);
	while ((link = list_pop(&batch))) {
		struct task *task = container_of(link, struct task, link);

		task->run(task);
	}
	return any;
}

/* The bell is edge-triggered, so it need not be read: each ring is a new edge. */
static void on_bell(evutil_socket_t fd, short what, void *loop)
{
	run_mail(loop);
}

/* While a timer is due, libevent polls without waiting. */
static void on_polled(evutil_socket_t fd, short what, void *argument)
{
	struct loop *loop = argument;

	if (clock_us() >= loop->awake_until_us)
		return;
	sched_yield(); /* the peer may be waiting for this very core */
	timer_set_ms(loop->poller, 0);
}

void loop_stay_awake(struct loop *loop, uint64_t until_us)
{
	loop->awake_until_us = until_us;
	if (until_us && !evtimer_pending(loop->poller, NULL))
		timer_set_ms(loop->poller, 0);
}

static void stop_here(struct task *task)
{
	struct loop *loop = container_of(task, struct loop, stop);

	atomic_store(&loop->stop_is_posted, false);
	event_base_loopbreak(loop->base);
}

static struct event_base *new_base(void)
{
	struct event_config *config = event_config_new();
	struct event_base *base;

	if (!config)
		return NULL;
	event_config_require_features(config, EV_FEATURE_ET);
	event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV);
	base = event_base_new_with_config(config);
	event_config_free(config);
	return base;
}

struct loop *loop_new(void)
{
	struct loop *loop = calloc(1, sizeof(*loop));

	if (!loop)
		return NULL;
	pthread_mutex_init(&loop->lock, NULL);
	list_init(&loop->mail);
	loop->stop.run = stop_here;
	loop->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	loop->base = new_base();
	if (loop->bell >= 0 && loop->base)
		loop->mail_event = event_new(loop->base, loop->bell, EV_READ | EV_PERSIST | EV_ET,
					     on_bell, loop);
	if (loop->base)
		loop->poller = evtimer_new(loop->base, on_polled, loop);
	if (!loop->mail_event || !loop->poller || event_add(loop->mail_event, NULL) != 0) {
		loop_free(loop);
		return NULL;
	}
	return loop;
}

void loop_run_mail(struct loop *loop)
{
	while (run_mail(loop))
		continue;
}

void loop_free(struct loop *loop)
{
	if (!loop)
		return;
	loop_run_mail(loop);
	if (loop->mail_event)
		event_free(loop->mail_event);
	if (loop->poller)
		event_free(loop->poller);
	if (loop->base)
		event_base_free(loop->base);
	if (loop->bell >= 0)
		close(loop->bell);
	pthread_mutex_destroy(&loop->lock);
	free(loop);
}

struct event_base *loop_base(const struct loop *loop)
{
	return loop->base;
}

void loop_run(struct loop *loop)
{
	running_here = loop;
	event_base_dispatch(loop->base);
	running_here = NULL;
}

static void *loop_thread(void *loop)
{
	loop_run(loop);
	return NULL;
}

bool loop_start(struct loop *loop, const char *thread_name)
{
	loop->has_thread = thread_start(&loop->thread, thread_name, loop_thread, loop) == 0;
	return loop->has_thread;
}

void loop_stop(struct loop *loop)
{
	if (!atomic_exchange(&loop->stop_is_posted, true))
		loop_post(loop, &loop->stop);
	if (loop->has_thread)
		pthread_join(loop->thread, NULL);
	loop->has_thread = false;
}

void loop_post(struct loop *loop, struct task *task)
{
	bool first;

	pthread_mutex_lock(&loop->lock);
	first = list_empty(&loop->mail);
	list_append(&loop->mail, &task->link);
	pthread_mutex_unlock(&loop->lock);
	if (!first)
		return;
	if (running_here == loop && ++loop->own_posts % OWN_POSTS_PER_RING != 0)
		event_active(loop->mail_event, EV_READ, 0);
	else
		eventfd_write(loop->bell, 1);
}

void timer_set_ms(struct event *timer, uint64_t delay_ms)
{
	struct timeval delay = timeval_of_ms(delay_ms);

	event_add(timer, &delay);
}
