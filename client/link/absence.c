/* Losing the connection, dialling until there is another, and taking the session up again. */
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "client/link/internal.h"
#include "util/clock.h"
#include "util/hash.h"

enum {
	FIRST_PAUSE_MS = 10,
	LONGEST_PAUSE_MS = 250, /* while calls may be waiting */
	LONGEST_IDLE_PAUSE_MS = 2000,
	PAUSE_AFTER_REFUSAL_MS = 30000,
	FIRST_PATIENCE_MS = 1000
};

static void close_connection(struct link *link, enum status st)
{
	struct list *at;

	link->is_logged_in = false;
	if (link->stream) {
		/* What is unsent borrows from the exchanges, which may be about to finish. */
		evbuffer_drain(stream_output(link->stream), SIZE_MAX);
		stream_free(link->stream);
		link->stream = NULL;
	}
	event_del(link->timer);
	if (link->greeting)
		link_finish(link->greeting, st);
	while ((at = list_pop(&link->errands)))
		link_finish(container_of(at, struct exchange, task.link), st);
}

static void close_kept_socket(struct link *link)
{
	if (link->kept_fd >= 0)
		close(link->kept_fd);
	link->kept_fd = -1;
}

void link_end(struct link *link, enum status st)
{
	if (link->has_ended)
		return;
	link->has_ended = true;
	atomic_store(&link->lease_ends_ms, 0);
	close_connection(link, st);
	close_kept_socket(link);
	slots_fail(link, st, true);
	if (link->handlers.ended && link->epoch)
		link->handlers.ended(link->context);
	eventfd_write(link->over_fd, 1);
	pthread_mutex_lock(&link->lock);
	link->is_over = true;
	pthread_cond_broadcast(&link->changed);
	pthread_mutex_unlock(&link->lock);
}

static bool is_refusal(enum status st)
{
	return st == ST_LOGIN_FAILED || st == ST_UNTRUSTED || st == ST_DENIED || st == ST_NO_SHARE;
}

/* Between a half and the whole, so that a server's clients do not all come back at once. */
static int spread(uint64_t ms)
{
	return (int)(ms / 2 + hash_number((uint64_t)clock_wall().tv_nsec) % (ms / 2 + 1));
}

static void dial_until_back(struct link *link, uint64_t since_ms)
{
	struct pollfd over = { .fd = link->over_fd, .events = POLLIN };
	struct dialing dialing = { .patience_ms = FIRST_PATIENCE_MS };
	uint64_t pause_ms = FIRST_PAUSE_MS;

	while (poll(&over, 1, spread(pause_ms)) <= 0) {
		uint64_t began_ms = clock_ms();
		enum status st = link_dial(link, &dialing);
		bool is_late = clock_ms() - since_ms >= link->server_timeout_ms;

		if (st == ST_OK)
			return;
		if (!link->handlers.arrived &&
		    (is_late || is_refusal(st) || dialing.found_no_server))
			link_hang_up(link);
		if (is_refusal(st) && link->handlers.away)
			link->handlers.away(link->context, since_ms, true);
		if (clock_ms() - began_ms >= dialing.patience_ms / 2)
			dialing.patience_ms = MIN(2 * dialing.patience_ms,
						  MAX(link->connect_timeout_ms, FIRST_PATIENCE_MS));
		pause_ms = is_refusal(st) ? PAUSE_AFTER_REFUSAL_MS
					  : MIN(2 * pause_ms,
						is_late ? LONGEST_IDLE_PAUSE_MS : LONGEST_PAUSE_MS);
	}
}

static void *run_dialer(void *argument)
{
	struct link *link = argument;

	pthread_mutex_lock(&link->lock);
	while (!link->is_over) {
		uint64_t since_ms = link->away_since_ms;

		if (!link->must_dial) {
			pthread_cond_wait(&link->changed, &link->lock);
			continue;
		}
		link->must_dial = false;
		pthread_mutex_unlock(&link->lock);
		dial_until_back(link, since_ms);
		pthread_mutex_lock(&link->lock);
	}
	pthread_mutex_unlock(&link->lock);
	return NULL;
}

static bool start_dialling(struct link *link, uint64_t since_ms)
{
	bool has_dialer;

	pthread_mutex_lock(&link->lock);
	link->must_dial = true;
	link->away_since_ms = since_ms;
	if (!link->has_dialer)
		link->has_dialer =
			thread_start(&link->dialer, "tenure-dial", run_dialer, link) == 0;
	has_dialer = link->has_dialer;
	pthread_cond_broadcast(&link->changed);
	pthread_mutex_unlock(&link->lock);
	return has_dialer;
}

void link_lose_connection(struct link *link, enum status st)
{
	uint64_t since_ms = clock_ms() - link->unheard_ms;
	bool leaves_session = link->is_logging_off || st == ST_PROTOCOL;

	if (!link->is_logged_in) {
		close_connection(link, st);
		return;
	}
	if (atomic_load(&link->is_hanging_up) || !(link->session.features & TN_RESUMES) ||
	    (leaves_session && !link->handlers.arrived)) {
		link_end(link, st);
		return;
	}
	/* The server takes the closing of a Unix socket for the client's death. */
	if (link_is_local(link) && !leaves_session)
		link->kept_fd = fcntl(link->fd, F_DUPFD_CLOEXEC, 0);
	if (leaves_session) {
		link->has_session = false;
		atomic_store(&link->lease_ends_ms, 0);
	}
	close_connection(link, st);
	if (st == ST_PROTOCOL) /* sending them again would end in the same way */
		slots_fail(link, st, false);
	if (link->handlers.away)
		link->handlers.away(link->context, since_ms, false);
	slots_note_away(link);
	if (!start_dialling(link, since_ms))
		link_end(link, ST_NO_MEMORY);
}

void link_arrive(struct link *link, const tn_session *session, uint64_t sent_ms)
{
	bool has_restarted = link->epoch && session->boot_verifier != link->session.boot_verifier;
	bool is_new = !link->has_session || has_restarted || session->id != link->session.id;

	close_kept_socket(link);
	link->session = *session;
	link->has_session = link->is_logged_in = true;
	if (is_new && link->epoch && !link->handlers.arrived) {
		link_hang_up(link);
		link->is_recovering = true;
		return;
	}
	if (is_new) {
		link->is_recovering = link->epoch++ > 0;
		link->notices_heard = 0;
		atomic_store(&link->may_write, session->may_write);
		slots_enter_session(link);
	}
	if (link->handlers.arrived)
		link->handlers.arrived(link->context,
				       &(struct link_arrival){ is_new, has_restarted,
							       session->flags, session->term,
							       session->lease_ms, link->epoch });
	lease_begin(link, sent_ms, is_new);
	slots_send(link);
}

struct going_on {
	struct exchange done;
	uint64_t epoch;
};

static void go_on(struct task *task)
{
	struct going_on *going_on = container_of(task, struct going_on, done.task);
	struct link *link = going_on->done.link;

	if (link->epoch == going_on->epoch) {
		link->is_recovering = false;
		slots_send(link);
	}
	link_finish(&going_on->done, ST_OK);
}

void link_go_on(struct link *link, uint64_t epoch)
{
	struct going_on going_on = { .epoch = epoch };

	link_have_run(link, &going_on.done, go_on);
}

uint64_t link_lost_at_ms(struct link *link)
{
	uint64_t lost_ms;

	pthread_mutex_lock(&link->lock);
	lost_ms = atomic_load(&link->is_hanging_up) ? link->away_since_ms : 0;
	pthread_mutex_unlock(&link->lock);
	return lost_ms;
}
