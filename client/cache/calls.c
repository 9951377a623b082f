/* Calls to the server, made and awaited under the session's lock. */
#include "client/cache/internal.h"
#include "util/text.h"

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
	if (call->waiter)
		pthread_cond_signal(call->waiter);
	if (call->take)
		call->take(call);
	session_unlock(session);
}

/* As this is under the lock, a call with a handle in it cannot slip onto a later connection. */
void call_start(struct call *call, struct tenure *session)
{
	call->session = session;
	call->began = ++session->clock;
	call->is_finished = false;
	call->exchange.key = CACHE_KEY;
	call->exchange.done = on_done;
	call->exchange.on_parked = on_parked;
	link_submit(&call->exchange, session->link);
}

enum status call_wait(struct call *call)
{
	pthread_cond_t waiter = PTHREAD_COND_INITIALIZER;

	call->waiter = &waiter;
	while (!call->is_finished)
		pthread_cond_wait(&waiter, &call->session->lock);
	call->waiter = NULL;
	pthread_cond_destroy(&waiter);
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

enum status call_run(struct call *call, struct tenure *session)
{
	uint64_t disconnected_at = session->disconnected_at;

	call_start(call, session);
	if (!is_unknown(call_wait(call)) || call_did(call, 0) || !remind_of_subjects(call) ||
	    session->disconnected_at != disconnected_at)
		return call->exchange.status;
	exchange_rewind(&call->exchange, 0);
	call_start(call, session);
	return call_wait(call);
}
