/* For how long a program's thread waits for a server that is away, and what ends that sooner. */
#include <string.h>

#include "client/cache/internal.h"

enum {
	ASKING_MS = 50,
	ANSWER_MS = 1000 /* after a deadline, for the server's own word on it */
};

static _Thread_local struct {
	bool is_endless;
	const struct tenure *session; /* whose tenure_interrupt() counts */
	unsigned interrupts_seen;
	bool (*gives_up)(void *context);
	void *context;
	uint64_t ask_ms; /* 0 until the call first waits */
	uint64_t until_ms;
	bool has_given_up;
} patience;

void cache_begin_call(bool (*gives_up)(void *context), void *context)
{
	memset(&patience, 0, sizeof(patience));
	patience.gives_up = gives_up;
	patience.context = context;
}

void patience_begin(struct tenure *session)
{
	cache_begin_call(NULL, NULL);
	patience.session = session;
	patience.interrupts_seen = atomic_load(&session->interrupts);
}

void patience_make_endless(void)
{
	patience.is_endless = true;
}

void patience_set_deadline(uint64_t until_ms)
{
	patience.until_ms = until_ms;
}

void tenure_interrupt(struct tenure *session)
{
	atomic_fetch_add(&session->interrupts, 1);
}

void cache_limit_patience(struct tenure *session, uint64_t ms)
{
	session_lock(session);
	session->patience_ms = MIN(session->patience_ms, ms);
	session_unlock(session);
}

/* Asking may be costly, and most waits are short. */
static bool is_interrupted(const struct tenure *session)
{
	uint64_t now_ms = clock_ms();

	if (!patience.ask_ms)
		patience.ask_ms = now_ms + ASKING_MS;
	if (patience.has_given_up || now_ms < patience.ask_ms)
		return patience.has_given_up;
	patience.ask_ms = now_ms + ASKING_MS;
	patience.has_given_up =
		patience.session == session
			? atomic_load(&session->interrupts) != patience.interrupts_seen
			: patience.gives_up && patience.gives_up(patience.context);
	return patience.has_given_up;
}

enum status patience_check(struct tenure *session)
{
	if (patience.is_endless || session->is_over)
		return ST_OK;
	if (!session->is_connected &&
	    (session->is_refused || clock_ms() >= session->away_since_ms + session->patience_ms))
		return ST_DISCONNECTED;
	if (patience.until_ms &&
	    clock_ms() >= patience.until_ms + (session->is_connected ? ANSWER_MS : 0))
		return ST_TIMED_OUT;
	return is_interrupted(session) ? ST_INTERRUPTED : ST_OK;
}

enum status session_await_on(struct tenure *session, pthread_cond_t *condition)
{
	enum status st = patience_check(session);

	if (st == ST_OK && patience.is_endless) {
		pthread_cond_wait(condition, &session->lock);
	} else if (st == ST_OK) {
		session->callers_waiting++;
		session_wait_ms(session, condition, ASKING_MS);
		session->callers_waiting--;
	}
	return st;
}

enum status session_await(struct tenure *session)
{
	return session_await_on(session, &session->progress);
}
