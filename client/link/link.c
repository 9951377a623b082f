/* Calls and replies on the connection, and waiting for them. */
#include <stdlib.h>

#include "client/link/internal.h"

static void announce(struct exchange *exchange, bool *flag)
{
	struct link *link = exchange->link;

	pthread_mutex_lock(&link->lock);
	*flag = true;
	if (exchange->waiter)
		pthread_cond_signal(exchange->waiter);
	pthread_mutex_unlock(&link->lock);
}

void link_finish(struct exchange *exchange, enum status st)
{
	exchange->status = st;
	exchange->is_under_way = false;
	if (exchange->done)
		exchange->done(exchange);
	else
		announce(exchange, &exchange->finished);
}

void link_note_parked(struct exchange *exchange)
{
	if (exchange->on_parked)
		exchange->on_parked(exchange);
	else
		announce(exchange, &exchange->parked);
}

bool link_send_call(struct link *link, uint32_t xid, uint32_t procedure, struct rpc_body body)
{
	struct rpc_procedure called = { TENURE_PROGRAM, TENURE_VERSION, procedure };

	if (rpc_put_call(stream_output(link->stream), xid, called, body))
		return true;
	link_lose_connection(link, ST_NO_MEMORY);
	return false;
}

static bool wait_for(struct exchange *exchange, bool parked_will_do)
{
	pthread_cond_t waiter = PTHREAD_COND_INITIALIZER;
	struct link *link = exchange->link;
	bool finished;

	pthread_mutex_lock(&link->lock);
	exchange->waiter = &waiter;
	while (!exchange->finished && !(parked_will_do && exchange->parked))
		pthread_cond_wait(&waiter, &link->lock);
	exchange->waiter = NULL;
	finished = exchange->finished;
	pthread_mutex_unlock(&link->lock);
	pthread_cond_destroy(&waiter);
	return finished;
}

enum status link_wait(struct exchange *exchange)
{
	wait_for(exchange, false);
	return exchange->status;
}

bool link_wait_until_parked(struct exchange *exchange)
{
	return wait_for(exchange, true);
}

enum status link_run(struct exchange *exchange, struct link *link)
{
	link_submit(exchange, link);
	return link_wait(exchange);
}

enum status link_have_run(struct link *link, struct exchange *done, void (*run)(struct task *task))
{
	done->link = link;
	done->task.run = run;
	loop_post(link->loop, &done->task);
	return link_wait(done);
}

void errand_send(struct errand *errand)
{
	struct link *link = errand->exchange.link;

	errand->exchange.xid = link_next_xid(link, FOR_ERRAND);
	list_append(&link->errands, &errand->exchange.task.link);
	link_send_call(link, errand->exchange.xid, errand->procedure, errand->body);
}

static void start_errand(struct task *task)
{
	struct errand *errand = container_of(task, struct errand, exchange.task);

	if (errand->exchange.link->is_logged_in)
		errand_send(errand);
	else
		link_finish(&errand->exchange, ST_DISCONNECTED);
}

enum status link_ping(struct link *link)
{
	struct errand ping = { .procedure = TN_NULL };

	return link_have_run(link, &ping.exchange, start_errand);
}

enum status link_list_shares(struct link *link, tn_shares *shares)
{
	struct errand errand = { .procedure = TN_SHARES,
				 .decode = (xdrproc_t)xdr_tn_shares,
				 .result = shares };

	*shares = (tn_shares){ 0 };
	return link_have_run(link, &errand.exchange, start_errand);
}

static bool take_errand_reply(struct link *link, struct rpc_message *message)
{
	list_each(at, &link->errands) {
		struct errand *errand = container_of(at, struct errand, exchange.task.link);

		if (errand->exchange.xid != message->xid)
			continue;
		if (errand->decode && !rpc_take(message, errand->decode, errand->result))
			return false;
		list_remove(at);
		link_finish(&errand->exchange, ST_OK);
		return true;
	}
	return false;
}

/* Sets `*record` to NULL if it takes it. */
static bool take_reply(struct link *link, struct rpc_message *message, struct record **record)
{
	struct slot *slot = slot_of(link, message->xid);

	if (message->outcome != SUCCESS)
		return false;
	if (slot)
		return slot->is_on_this_connection && slot_take_reply(link, slot, message, record);
	return (message->xid & SLOT_MASK) == FOR_NOBODY || take_errand_reply(link, message);
}

/* Calls that this release does not know are ignored. */
static bool take_call(struct link *link, struct rpc_message *message)
{
	const struct slot *parked;
	tn_notice notice = { 0 };
	u_int xid;

	/* A link whose login fails is freed, so no handler may have begun work on it. */
	if (!link->is_logged_in || message->procedure.program != TENURE_CALLBACK_PROGRAM)
		return false;
	switch (message->procedure.number) {
	case TN_NOTICE:
		if (!rpc_take(message, (xdrproc_t)xdr_tn_notice, &notice))
			return false;
		link->notices_heard++;
		if (link->handlers.notice)
			link->handlers.notice(link->context, &notice);
		return true;
	case TN_PARKED:
		if (!rpc_take(message, (xdrproc_t)xdr_u_int, &xid))
			return false;
		parked = slot_of(link, xid);
		if (parked && parked->exchange)
			link_note_parked(parked->exchange);
		return true;
	case TN_GOODBYE:
		if (link->handlers.goodbye)
			link->handlers.goodbye(link->context);
		else
			link_hang_up(link);
		return true;
	default:
		return true;
	}
}

static void on_record(void *context, struct record *record)
{
	struct link *link = context;
	struct rpc_message message;

	link->unheard_ms = 0;
	if (!rpc_open(record, &message) ||
	    !(message.is_call ? take_call(link, &message) : take_reply(link, &message, &record)))
		link_lose_connection(link, ST_PROTOCOL);
	free(record);
}

static void on_ready(void *context)
{
	struct link *link = context;
	struct exchange *greeting = link->greeting;

	link->greeting = NULL;
	link_finish(greeting, ST_OK);
}

/* What is damaged on the way to a session that has begun is a fault of the network's. */
static void on_ended(void *context, enum stream_end why)
{
	struct link *link = context;
	bool is_foreign = why == STREAM_BAD_RECORD || (why == STREAM_BAD_TLS && !link->has_session);

	link_lose_connection(link, is_foreign ? ST_PROTOCOL : ST_DISCONNECTED);
}

const struct stream_handlers link_stream_handlers = { on_ready, on_record, on_ended };

bool link_may_write(struct link *link)
{
	return atomic_load(&link->may_write);
}

uint64_t link_requests(struct link *link)
{
	return atomic_load(&link->requests);
}
