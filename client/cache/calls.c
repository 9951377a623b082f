/* Calls to the server, made and awaited under the session's lock. */
#include "client/cache/internal.h"
#include "util/text.h"

enum {
	ABANDON_AGAIN_MS = 50
};

static void on_parked(struct exchange *exchange)
{
	struct call *call = container_of(exchange, struct call, exchange);
	struct tenure *session = call->session;

	session_lock(session);
	if (!call->blocks_nothing)
		list_move_to_end(&session->parked_calls, &call->in_parked);
	if (!list_empty(&session->answering))
		keeper_wake_at(session, 0);
	session_unlock(session);
}

/* `take` may free a call that has no waiter. */
static void on_done(struct exchange *exchange)
{
	struct call *call = container_of(exchange, struct call, exchange);
	struct tenure *session = call->session;

	session_lock(session);
	list_remove(&call->in_parked);
	call->is_finished = true;
	call->epoch = session->arrival.epoch;
	if (exchange->status == ST_CANCELLED)
		exchange->status = ST_INTERRUPTED;
	/* A change that may yet be made under this session's key would break none of its grants. */
	if (exchange->status == ST_UNCERTAIN) {
		session->blind_until = ++session->clock;
		grants_lose_all(session);
	}
	if (call->waiter) {
		session->replies_untaken++;
		pthread_cond_signal(call->waiter);
	}
	if (call->take)
		call->take(call);
	session_unlock(session);
}

void call_start(struct call *call, struct tenure *session)
{
	call->session = session;
	call->began = ++session->clock;
	call->is_finished = false;
	call->exchange.key = call->is_keyless ? 0 : CACHE_KEY;
	call->exchange.done = on_done;
	call->exchange.on_parked = on_parked;
	link_submit(&call->exchange, session->link);
}

/* One that the server is working on cannot be abandoned, unless the connection goes too. */
static void abandon(struct call *call, enum status why)
{
	struct tenure *session = call->session;

	session_unlock(session);
	link_abandon(&call->exchange, why);
	session_lock(session);
	if (!call->is_finished)
		session_wait_ms(session, call->waiter, ABANDON_AGAIN_MS);
}

enum status call_wait(struct call *call)
{
	struct tenure *session = call->session;
	pthread_cond_t waiter;

	if (call->is_finished)
		return call->exchange.status;
	condition_init(&waiter);
	call->waiter = &waiter;
	while (!call->is_finished) {
		enum status st = session_await_on(session, &waiter);

		if (st != ST_OK)
			abandon(call, st);
	}
	call->waiter = NULL;
	pthread_cond_destroy(&waiter);
	if (--session->replies_untaken == 0 && session_is_recovering(session))
		session_announce(session);
	return call->exchange.status;
}

/* The server is busy if it would have to search for an id, and has lately done so. */
static bool is_unknown(enum status st)
{
	return st == ST_STALE || st == ST_BUSY;
}

/* Looks it up where it was last seen. ST_STALE: the server does not know that directory either. */
static enum status look_again(struct entry *entry)
{
	struct entry *parent = entry_use(entry->parent);
	char leaf[NAME_MAX + 1];
	struct call call = { 0 };
	enum status st;

	if (!parent && entry != entry->session->root)
		return ST_NOT_FOUND;
	text_copy(leaf, sizeof(leaf), parent ? entry->leaf : "");
	exchange_add(&call.exchange, TN_STAT, by_leaf(parent ? &parent->id : NULL, leaf));
	call_start(&call, entry->session);
	st = call_wait(&call);
	if (st == ST_OK && !wire_id_equal(&CALL_RESULT(&call, 0, attr).id, &entry->id))
		st = ST_NOT_FOUND;
	entry_put(parent);
	return call_end(&call, st);
}

static struct entry *ancestor(struct entry *entry, unsigned height)
{
	while (entry && height-- > 0)
		entry = entry->parent;
	return entry;
}

/* Goes up to a directory that the server knows, and then down again. */
static bool remind_server(struct entry *entry)
{
	bool is_descending = false;

	for (unsigned height = 0; height < PATH_MAX;) {
		struct entry *next = entry_use(ancestor(entry, height));
		enum status st = next ? look_again(next) : ST_NOT_FOUND;

		entry_put(next);
		if (st == ST_OK && height == 0)
			return true;
		if (st != ST_OK && (!is_unknown(st) || is_descending))
			break;
		is_descending = st == ST_OK;
		height = is_descending ? height - 1 : height + 1;
	}
	return false;
}

static bool remind_of_subjects(const struct call *call)
{
	for (size_t i = 0; i < ARRAY_SIZE(call->subjects); i++)
		if (call->subjects[i] && !remind_server(call->subjects[i]))
			return false;
	return call->subjects[0] != NULL;
}

/* A request that was held up for longer than the lease must not act under a lock that is gone. */
static enum status run_under_locks(struct call *call, struct tenure *session)
{
	const struct entry *entry = call->subjects[0];
	unsigned losses = entry ? entry->lock_losses : 0;

	for (;;) {
		enum status st;

		call->exchange.term = entry && entry_has_own_locks(entry) ? session->lock_term : 0;
		call_start(call, session);
		if (call_wait(call) != ST_LAPSED || !entry || !call->exchange.term)
			return call->exchange.status;
		exchange_rewind(&call->exchange, 0);
		st = session_await_later_term(session, call->exchange.term);
		call->exchange.status =
			st == ST_OK && entry->lock_losses != losses ? ST_LOCK_LOST : st;
		if (call->exchange.status != ST_OK)
			return call->exchange.status;
	}
}

enum status call_run(struct call *call, struct tenure *session)
{
	if (!is_unknown(run_under_locks(call, session)) || call_did(call, 0) ||
	    !remind_of_subjects(call))
		return call->exchange.status;
	exchange_rewind(&call->exchange, 0);
	return run_under_locks(call, session);
}
