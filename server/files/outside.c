/* Listening for what local programs do: the threads and timers behind it. */
#include <errno.h>
#include <string.h>

#include "server/files/internal.h"
#include "util/log.h"

enum {
	/* Most events are echoes of this daemon's own changes, and each wake costs a switch. */
	PAUSE_MS = 10,
	PAUSE_AFTER_NEWS_MS = 1,
	TICK_MS = 1000,
	POLL_MS = 10,
	PRESENCE_MS = 20
};

void files_prepare_process(const struct config *config)
{
	vfs_prepare_for_leases((unsigned)config->descriptors);
}

static void on_lease_broken(void *files, const struct file_id *id)
{
	lease_yield(files, id, backing_name(UNBACKED_OPEN_LOCALLY));
}

static void on_lease_signal(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;

	vfs_take_lease_breaks(files->vfs, on_lease_broken, files);
}

static void on_changes(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;

	files->outside.has_more = vfs_take_changes(files->vfs);
	timer_set_ms(files->outside.pause, atomic_exchange(&files->outside.had_news, false)
						   ? PAUSE_AFTER_NEWS_MS
						   : PAUSE_MS);
}

static void on_pause_over(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;

	if (files->outside.has_more)
		on_changes(fd, what, files);
	else
		event_add(files->outside.changes, NULL);
}

enum status share_check(struct share *share, bool is_urgent, bool may_block)
{
	return vfs_export_check(share->export, is_urgent ? 0 : PRESENCE_MS, may_block);
}

static void recall_share(struct node *node, void *share)
{
	node_recall(node, CACHE_NONE, share, backing_name(UNBACKED_SHARE_GONE));
	node_review(node);
	node_free_if_unused(node);
}

static void check_presence(struct files *files, struct share *share)
{
	bool is_gone = share_check(share, true, true) != ST_OK;

	if (atomic_exchange(&share->is_gone, is_gone) == is_gone)
		return;
	log_warning(
		is_gone ? "share %s: %s has vanished or been replaced; clients get errors until it is back, or until a restart"
			: "share %s: %s is back",
		share->config->name, share->config->path);
	if (is_gone)
		nodes_each(files, NODES_REVIVED, recall_share, share);
}

/* Also for the suspects that no event follows. */
static void on_tick(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;

	for (size_t i = 0; i < files->config->share_count; i++)
		check_presence(files, &files->shares[i]);
	vfs_look_round(files->vfs);
	vfs_take_changes(files->vfs);
	timer_set_ms(files->outside.tick, TICK_MS);
}

static void on_poll(evutil_socket_t fd, short what, void *argument)
{
	struct outside *outside = argument;
	struct list *at;

	pthread_mutex_lock(&outside->polling_lock);
	outside->poll_is_due = false;
	while ((at = list_pop(&outside->polling)))
		job_wake(container_of(at, struct files_call, polling)->job);
	pthread_mutex_unlock(&outside->polling_lock);
}

static void start_polling(struct task *task)
{
	timer_set_ms(container_of(task, struct outside, poll_starter)->poll, POLL_MS);
}

void call_poll(struct files_call *call)
{
	struct outside *outside = &call->files->outside;

	call->has_polled = true;
	pthread_mutex_lock(&outside->polling_lock);
	list_move_to_end(&outside->polling, &call->polling);
	if (!outside->poll_is_due)
		loop_post(call->files->loop, &outside->poll_starter);
	outside->poll_is_due = true;
	pthread_mutex_unlock(&outside->polling_lock);
}

void call_stop_polling(struct files_call *call)
{
	if (!call->has_polled)
		return;
	pthread_mutex_lock(&call->files->outside.polling_lock);
	list_remove(&call->polling);
	pthread_mutex_unlock(&call->files->outside.polling_lock);
}

static bool any_share_is_watched(const struct config *config)
{
	for (size_t i = 0; i < config->share_count; i++)
		if (config->shares[i].local_access != LOCAL_NONE)
			return true;
	return false;
}

/* Without inotify it still serves, and grants nothing. */
static bool start_watching(struct files *files)
{
	const struct outside_handlers handlers = outside_handlers(files);
	struct outside *outside = &files->outside;
	struct event_base *base = loop_base(outside->loop);
	struct problem problem;

	if (!any_share_is_watched(files->config))
		return true;
	if (!vfs_start_watching(files->vfs, files->config->watches, &handlers, &problem)) {
		log_warning("nothing is cached where local programs may work: %s", problem.text);
		return true;
	}
	outside->pause = evtimer_new(base, on_pause_over, files);
	outside->changes =
		event_new(base, vfs_change_signals(files->vfs), EV_READ, on_changes, files);
	return outside->pause && outside->changes && event_add(outside->changes, NULL) == 0;
}

bool outside_open(struct files *files, struct problem *problem)
{
	struct outside *outside = &files->outside;
	struct event_base *base = loop_base(files->loop);

	problem_format(problem, "cannot start watching for local programs: %s", strerror(ENOMEM));
	pthread_mutex_init(&outside->polling_lock, NULL);
	list_init(&outside->polling);
	outside->lease_break_time_ms = vfs_lease_break_time_ms();
	outside->poll_starter.run = start_polling;
	outside->poll = evtimer_new(base, on_poll, outside);
	outside->lease_signals = event_new(base, vfs_lease_signals(files->vfs),
					   EV_READ | EV_PERSIST, on_lease_signal, files);
	outside->loop = loop_new();
	outside->tick =
		outside->loop ? evtimer_new(loop_base(outside->loop), on_tick, files) : NULL;
	if (!outside->poll || !outside->lease_signals || !outside->tick ||
	    event_add(outside->lease_signals, NULL) != 0 || !start_watching(files))
		return false;
	timer_set_ms(outside->tick, TICK_MS);
	return true;
}

bool files_start_thread(struct files *files)
{
	files->outside.is_running = loop_start(files->outside.loop, "outside");
	return files->outside.is_running;
}

void files_stop_thread(struct files *files)
{
	if (files && files->outside.is_running)
		loop_stop(files->outside.loop);
}

void outside_close(struct files *files)
{
	struct outside *outside = &files->outside;
	struct event *events[] = { outside->poll, outside->lease_signals, outside->tick,
				   outside->pause, outside->changes };

	for (size_t i = 0; i < ARRAY_SIZE(events); i++)
		if (events[i])
			event_free(events[i]);
	loop_free(outside->loop);
}
