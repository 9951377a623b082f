/* A link's beginning and end. */
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "client/link/credentials.h"
#include "client/link/internal.h"

static void after_logoff(struct exchange *logoff)
{
	if (logoff->status == ST_OK)
		link_lose_connection(logoff->link, ST_DISCONNECTED);
}

static void log_off(struct link *link)
{
	if (link->is_logging_off)
		return;
	atomic_store(&link->lease_ends_ms, 0);
	link->is_logging_off = true;
	link->logoff = (struct errand){ .exchange = { .link = link, .done = after_logoff },
					.procedure = TN_LOGOFF };
	errand_send(&link->logoff);
}

static void hang_up(struct task *task)
{
	struct link *link = container_of(task, struct link, hang_up);

	if (link->is_logged_in)
		log_off(link);
	else
		link_end(link, ST_DISCONNECTED);
}

void link_hang_up(struct link *link)
{
	if (!atomic_exchange(&link->is_hanging_up, true))
		loop_post(link->loop, &link->hang_up);
}

static void start_over(struct task *task)
{
	struct link *link = container_of(task, struct link, start_over);

	atomic_store(&link->is_starting_over, false);
	if (link->is_logged_in)
		log_off(link);
}

void link_start_over(struct link *link)
{
	if (!atomic_exchange(&link->is_starting_over, true))
		loop_post(link->loop, &link->start_over);
}

static void link_free(struct link *link)
{
	if (link->timer)
		event_free(link->timer);
	loop_free(link->loop);
	if (link->over_fd >= 0)
		close(link->over_fd);
	credentials_free(&link->credentials);
	pthread_cond_destroy(&link->changed);
	pthread_mutex_destroy(&link->lock);
	free(link);
}

static bool copy_credentials(struct credentials *to, const struct credentials *from)
{
	*to = *from;
	to->state = strdup(from->state);
	to->password = from->password ? strdup(from->password) : NULL;
	return to->state && (to->password || !from->password);
}

/* One that caches must be waited for after a restart, even if it will not come back. */
static uint64_t features_for(const struct link_options *options)
{
	return (options->settings->reconnect != RECONNECT_NONE ? TN_RESUMES : 0) |
	       (options->handlers && options->handlers->arrived ? TN_RECLAIMS : 0);
}

static struct link *link_new(const struct link_options *options)
{
	struct link *link = calloc(1, sizeof(*link));

	if (!link)
		return NULL;
	if (options->handlers)
		link->handlers = *options->handlers;
	link->context = options->context;
	link->connect_timeout_ms = options->settings->connect_timeout_ms;
	link->server_timeout_ms = options->settings->server_timeout_ms;
	link->features = features_for(options);
	link->hang_up.run = hang_up;
	link->start_over.run = start_over;
	link->kept_fd = -1;
	link->over_fd = eventfd(0, EFD_CLOEXEC);
	for (int class = 0; class < SLOT_CLASSES; class ++)
		list_init(&link->queued[class]);
	list_init(&link->errands);
	pthread_mutex_init(&link->lock, NULL);
	pthread_cond_init(&link->changed, NULL);
	if (link->over_fd >= 0 && copy_credentials(&link->credentials, options->credentials))
		link->loop = loop_new();
	if (link->loop)
		link->timer = evtimer_new(loop_base(link->loop), lease_tick, link);
	if (link->timer && loop_start(link->loop, "tenure-link"))
		return link;
	link_free(link);
	return NULL;
}

enum status link_open(const struct link_options *options, struct link **opened,
		      struct fingerprint *presented, struct problem *problem)
{
	struct dialing dialing = { .patience_ms = options->settings->connect_timeout_ms };
	enum status st;

	*opened = link_new(options);
	if (!*opened) {
		problem_format(problem, "%s: %s", options->credentials->url.server,
			       status_text(ST_NO_MEMORY));
		return ST_NO_MEMORY;
	}
	st = link_dial(*opened, &dialing);
	*presented = dialing.presented;
	if (st != ST_OK) {
		*problem = dialing.problem;
		link_close(*opened);
		*opened = NULL;
	}
	return st;
}

void link_close(struct link *link)
{
	if (!link)
		return;
	link_hang_up(link);
	pthread_mutex_lock(&link->lock);
	while (!link->is_over)
		pthread_cond_wait(&link->changed, &link->lock);
	pthread_mutex_unlock(&link->lock);
	if (link->has_dialer)
		pthread_join(link->dialer, NULL);
	loop_stop(link->loop);
	link_free(link);
}
