/* Connecting, losing the connection, and making another. Nothing of a session outlives one. */
#include "client/cache/internal.h"

enum {
	FIRST_PAUSE_MS = 50,
	LONGEST_PAUSE_MS = 2000,
	PAUSE_AFTER_REFUSAL_MS = 30000,
	LONGEST_ABSENCE_MS = 10000
};

static void forget_server_state(struct entry *entry)
{
	locks_lose(entry);
	handles_drop(entry, true);
	grant_lose(entry);
	entry->sequence = entry->broken_sequence = 0;
	entry->owes_ack = entry->owes_release = false;
	entry->calm_ms = entry->write_calm_ms = 0;
}

static void on_ended(void *context)
{
	struct tenure *session = context;

	session_lock(session);
	session->disconnected_at = ++session->clock;
	session->is_leaving = session->is_ending;
	session->has_grants = false;
	session->watch_handle = session->watch_ms = 0;
	entries_each(session, forget_server_state);
	errands_send(session);
	if (session->is_connected) {
		session->disconnected_ms = clock_ms();
		event_post(session, TENURE_EVENT_DISCONNECT, NULL);
	}
	session->is_connected = false;
	session->reconnect_pause_ms = FIRST_PAUSE_MS;
	session->reconnect_ms = clock_ms() + FIRST_PAUSE_MS;
	keeper_wake_at(session, 0);
	session_announce(session);
	session_unlock(session);
}

static void leave(struct tenure *session, struct entry *none)
{
	entries_flush_all(session, RESCUE);
	if (!session->is_leaving || session->is_ending)
		return;
	grants_lose_all(session);
	link_hang_up(session->link);
}

static void on_goodbye(void *context)
{
	struct tenure *session = context;

	session_lock(session);
	if (!session->is_leaving)
		session->is_leaving = job_start(session, CREW_CHORES, leave, NULL);
	session_unlock(session);
}

static const struct link_handlers handlers = { breaks_take_notice, on_goodbye, on_ended };

static struct link_options options_of(struct tenure *session)
{
	return (struct link_options){ &session->credentials, &session->settings, &handlers,
				      session };
}

static void reconnect(struct tenure *session, struct entry *none)
{
	const struct link_options options = options_of(session);
	uint64_t began = ++session->clock;
	struct problem problem;
	enum status st;

	session_unlock(session);
	st = link_reopen(session->link, &options, &problem);
	session_lock(session);
	session->is_connecting = false;
	session->is_connected = st == ST_OK && began > session->disconnected_at;
	if (st == ST_OK)
		session->boot_verifier = link_boot_verifier(session->link);
	if (session->is_connected) {
		session->connected_at = ++session->clock;
		event_post(session, TENURE_EVENT_RECONNECT, NULL);
	}
	session->reconnect_pause_ms = MIN(2 * session->reconnect_pause_ms, LONGEST_PAUSE_MS);
	session->reconnect_ms = clock_ms() + (st == ST_LOGIN_FAILED ? PAUSE_AFTER_REFUSAL_MS
								    : session->reconnect_pause_ms);
	keeper_wake_at(session, 0);
}

bool connection_await(struct tenure *session, uint64_t since)
{
	uint64_t until_ms = (session->is_connected ? clock_ms() : session->disconnected_ms) +
			    LONGEST_ABSENCE_MS;

	while (!session->is_connected || session->connected_at < since) {
		uint64_t now_ms = clock_ms();

		if (session->is_ending || now_ms >= until_ms)
			return false;
		session_wait_ms(session, &session->progress, until_ms - now_ms);
	}
	return true;
}

uint64_t connection_keep_house(struct tenure *session)
{
	if (session->is_connected || session->is_connecting || session->is_ending)
		return UINT64_MAX;
	if (clock_ms() < session->reconnect_ms)
		return session->reconnect_ms;
	session->is_connecting = job_start(session, CREW_CHORES, reconnect, NULL);
	return UINT64_MAX;
}

enum status cache_connect(struct tenure *session, const struct url *url, enum asking asking,
			  struct problem *problem)
{
	const struct link_options options = options_of(session);
	enum status st;

	credentials_free(&session->credentials);
	session->budget = session->settings.cache_size;
	st = credentials_find(&session->credentials, url, &session->settings, asking, problem);
	if (st == ST_OK && !disk_open(session, problem))
		st = ST_IO;
	if (st == ST_OK)
		st = credentials_connect(&options, &session->link, problem);
	if (st != ST_OK)
		return st;
	session_lock(session);
	session->may_write = link_may_write(session->link);
	session->boot_verifier = link_boot_verifier(session->link);
	session->is_connected = session->disconnected_at == 0;
	if (!keeper_start(session)) {
		st = ST_NO_MEMORY;
		problem_format(problem, "cannot start a thread");
	}
	return session_leave(session, st);
}

void connection_end(struct tenure *session)
{
	while (session->is_connecting)
		session_wait(session);
	link_hang_up(session->link);
	while (session->is_connected)
		session_wait(session);
}
