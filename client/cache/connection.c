/* Connecting, and following the link as it loses its connection and comes back. */
#include "client/cache/internal.h"

enum {
	WARNING_SHARE =
		10 /* a program hears of a lapse with one part in so many of the lease left */
};

static uint64_t lease_left_ms(struct tenure *session)
{
	return link_lease_left_ms(session->link, session->arrival.term);
}

bool session_is_settled(struct tenure *session)
{
	return !session_is_recovering(session) && lease_left_ms(session) > 0;
}

static enum status await_server(struct tenure *session)
{
	return session->is_over ? ST_DISCONNECTED : session_await(session);
}

enum status session_await_settled(struct tenure *session)
{
	enum status st = ST_OK;

	while (st == ST_OK && !session_is_settled(session))
		st = await_server(session);
	return st;
}

enum status session_await_later_term(struct tenure *session, uint32_t term)
{
	enum status st = ST_OK;

	while (st == ST_OK && (session->lock_term == term || session_is_recovering(session)))
		st = await_server(session);
	return st;
}

void connection_review(struct tenure *session)
{
	session_announce(session);
	if (!session->is_connected || !session_is_settled(session))
		return;
	if (session->owes_reconnect_event)
		event_post(session, TENURE_EVENT_RECONNECT, NULL);
	session->owes_reconnect_event = session->has_lapsed = false;
}

static void note_away(struct tenure *session, uint64_t since_ms)
{
	if (!session->is_connected)
		return;
	session->is_connected = false;
	session->away_since_ms = since_ms;
	session->owes_reconnect_event = true;
	event_post(session, TENURE_EVENT_DISCONNECT, NULL);
}

static void on_away(void *context, uint64_t since_ms, bool is_refused)
{
	struct tenure *session = context;

	session_lock(session);
	if (is_refused)
		session->is_refused = !session->is_connected;
	else
		note_away(session, since_ms);
	session_unlock(session);
}

static bool is_restored(const struct tenure *session, const struct handle *handle)
{
	return session->settings.reconnect == RECONNECT_ALL ||
	       (session->settings.reconnect == RECONNECT_READ_ONLY &&
		handle->access == TN_ACCESS_READ);
}

/* Held writes are not dropped with their handle: they go the way of those whose grant is lost. */
static void give_up_beyond_level(struct entry *entry)
{
	struct tenure *session = entry->session;

	locks_lose(entry, ST_DISCONNECTED);
	list_each_safe(at, &entry->handles) {
		struct handle *handle = container_of(at, struct handle, in_entry);

		if (is_restored(session, handle) && !session->is_over)
			continue;
		if (handle->state == HANDLE_OPEN)
			errand_add(session, (tn_step){ by_handle(handle->id), { .op = TN_CLOSE } });
		handle_lose(handle, ST_DISCONNECTED);
	}
}

static void on_arrived(void *context, const struct link_arrival *arrival)
{
	struct tenure *session = context;
	bool was_away;

	session_lock(session);
	was_away = session->arrival.epoch > 0;
	session->counters[COUNT_RECONNECTS] += was_away;
	session->is_connected = true;
	session->is_refused = false;
	if (arrival->is_new_session)
		session->arrival = *arrival;
	if (was_away && session->settings.reconnect != RECONNECT_ALL) {
		entries_each(session, give_up_beyond_level);
		errands_send(session);
	}
	if (arrival->is_new_session && arrival->epoch == 1)
		session->lock_term = arrival->term;
	else if (arrival->is_new_session)
		recovery_after_login(session);
	session_unlock(session);
}

static void on_renewed(void *context, uint32_t term)
{
	struct tenure *session = context;

	session_lock(session);
	if (term != session->arrival.term) {
		session->arrival.term = term;
		recovery_after_lapse(session);
	}
	connection_review(session);
	session_unlock(session);
}

static void on_ended(void *context)
{
	struct tenure *session = context;

	session_lock(session);
	note_away(session, clock_ms());
	session->is_over = true;
	session->blind_until = ++session->clock;
	if (!session->is_ending)
		entries_each(session, give_up_beyond_level);
	grants_lose_all(session);
	session_announce(session);
	session_unlock(session);
}

/* Nobody has taken the handles that it opened. */
static void on_orphan_answered(void *context, const tn_reply *reply)
{
	struct tenure *session = context;

	session_lock(session);
	for (u_int i = 0; i < reply->results.results_len; i++) {
		const tn_result *result = &reply->results.results_val[i];

		if (result->op == TN_OPEN || result->op == TN_OPEN_NAME)
			errand_add(session,
				   (tn_step){ by_handle(result->op == TN_OPEN
								? result->tn_result_u.opened.handle
								: result->tn_result_u.named.handle),
					      { .op = TN_CLOSE } });
	}
	errands_send(session);
	session_unlock(session);
}

static void leave(struct tenure *session, struct entry *none)
{
	entries_flush_all(session, RESCUE);
	if (!session->is_leaving || session->is_ending)
		return;
	grants_lose_all(session);
	link_start_over(session->link);
}

static void on_goodbye(void *context)
{
	struct tenure *session = context;

	session_lock(session);
	if (!session->is_leaving)
		session->is_leaving = job_start(session, CREW_CHORES, leave, NULL);
	session_unlock(session);
}

/* Whoever relies on a lock must stop before the server can give it to another. */
uint64_t connection_keep_house(struct tenure *session)
{
	uint64_t left_ms = lease_left_ms(session);
	uint64_t warning_ms = session->arrival.lease_ms / WARNING_SHARE;

	recovery_keep_house(session);
	if (left_ms > warning_ms)
		return clock_ms() + left_ms - warning_ms;
	if (session->files_with_locks && !session->has_lapsed) {
		session->has_lapsed = session->owes_reconnect_event = true;
		event_post(session, TENURE_EVENT_LAPSE, NULL);
	}
	return UINT64_MAX;
}

enum status cache_connect(struct tenure *session, const struct url *url, enum asking asking,
			  struct problem *problem)
{
	static const struct link_handlers handlers = {
		.notice = breaks_take_notice,
		.goodbye = on_goodbye,
		.renewed = on_renewed,
		.ended = on_ended,
		.away = on_away,
		.arrived = on_arrived,
		.orphan_answered = on_orphan_answered,
	};
	const struct link_options options = { &session->credentials, &session->settings, &handlers,
					      session };
	enum status st;

	credentials_free(&session->credentials);
	session->budget = session->settings.cache_size;
	session->patience_ms = session->settings.server_timeout_ms;
	st = credentials_find(&session->credentials, url, &session->settings, asking, problem);
	if (st == ST_OK && !disk_open(session, problem))
		st = ST_IO;
	if (st == ST_OK)
		st = credentials_connect(&options, &session->link, problem);
	if (st != ST_OK)
		return st;
	session_lock(session);
	session->may_write = link_may_write(session->link);
	if (!keeper_start(session)) {
		st = ST_NO_MEMORY;
		problem_format(problem, "cannot start a thread");
	}
	return session_leave(session, st);
}

void connection_end(struct tenure *session)
{
	link_hang_up(session->link);
	while (!session->is_over)
		session_wait(session);
}
