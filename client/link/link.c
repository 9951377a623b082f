/* Exchanges: giving them slots, sending them, and matching the replies. */
#include <stdlib.h>
#include <string.h>

#include "client/link/internal.h"

/* A request's xid names its slot, so that a reply finds it at once. */
enum {
	SLOT_BITS = 7,
	NO_SLOT = (1 << SLOT_BITS) - 1
};
_Static_assert(TN_ALL_SLOTS <= (int)NO_SLOT, "an xid has room for every slot");

static uint32_t next_xid(struct link *link, unsigned slot)
{
	return ++link->last_xid << SLOT_BITS | slot;
}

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
	if (exchange->done)
		exchange->done(exchange);
	else
		announce(exchange, &exchange->finished);
}

static void finish_all(struct list *exchanges, enum status st)
{
	struct list *at;

	while ((at = list_pop(exchanges)))
		link_finish(container_of(at, struct exchange, task.link), st);
}

void link_end(struct link *link, enum status st)
{
	if (!link->stream)
		return;
	atomic_store(&link->lease_ends_ms, 0);
	/* What is unsent borrows from the exchanges, which are about to finish. */
	evbuffer_drain(stream_output(link->stream), SIZE_MAX);
	stream_free(link->stream);
	link->stream = NULL;
	event_del(link->timer);
	if (link->greeting)
		link_finish(link->greeting, st);
	for (int slot = 0; slot < TN_ALL_SLOTS; slot++) {
		if (link->slots[slot])
			link_finish(link->slots[slot], st);
		link->slots[slot] = NULL;
	}
	finish_all(&link->queued[false], st);
	finish_all(&link->queued[true], st);
	finish_all(&link->errands, st);
	if (link->handlers.ended && link->is_logged_in)
		link->handlers.ended(link->context);
	pthread_mutex_lock(&link->lock);
	link->is_over = true;
	pthread_cond_broadcast(&link->over);
	pthread_mutex_unlock(&link->lock);
}

static void send_call(struct link *link, uint32_t xid, uint32_t procedure, struct rpc_body body)
{
	struct rpc_procedure called = { TENURE_PROGRAM, TENURE_VERSION, procedure };

	if (!rpc_put_call(stream_output(link->stream), xid, called, body))
		link_end(link, ST_NO_MEMORY);
}

static void note_data_sent(const void *data, size_t size, void *exchange)
{
	((struct exchange *)exchange)->is_lent = false;
}

static void send_request(struct link *link, struct exchange *exchange, unsigned slot)
{
	const tn_request request = { slot,
				     exchange->key,
				     { exchange->step_count, exchange->steps } };
	struct rpc_body body = RPC_BODY(tn_request, &request);

	body.has_data = true;
	body.data = exchange->data;
	body.data_size = exchange->data_size;
	body.release = note_data_sent;
	body.release_context = exchange;
	exchange->is_lent = true;
	exchange->xid = next_xid(link, slot);
	link->slots[slot] = exchange;
	atomic_fetch_add(&link->requests, 1);
	send_call(link, exchange->xid, TN_RUN, body);
}

static void send_queued(struct link *link, bool urgent)
{
	struct list *queue = &link->queued[urgent];
	unsigned end = urgent ? TN_ALL_SLOTS : TN_SLOTS;

	for (unsigned slot = urgent ? TN_SLOTS : 0; slot < end && !list_empty(queue); slot++)
		if (!link->slots[slot])
			send_request(link,
				     container_of(list_pop(queue), struct exchange, task.link),
				     slot);
}

static bool is_urgent(const struct exchange *exchange)
{
	for (unsigned i = 0; i < exchange->step_count; i++)
		if (!step_is_urgent(&exchange->steps[i]))
			return false;
	return true;
}

static bool text_fits(const char *text, size_t longest)
{
	return strnlen(text, longest + 1) <= longest;
}

/* What could not be encoded must fail alone, and not take the connection with it. */
static bool names_fit(const tn_step *step)
{
	const tn_args *args = &step->args;

	if (step->target.kind == TN_BY_NAME &&
	    !text_fits(step->target.tn_target_u.name.path, TN_MAX_PATH))
		return false;
	switch (args->op) {
	case TN_LIST:
		return text_fits(args->tn_args_u.list.pattern, TN_MAX_NAME);
	case TN_SYMLINK:
		return text_fits(args->tn_args_u.link_text, TN_MAX_PATH);
	case TN_LINK:
		return text_fits(args->tn_args_u.new_name.path, TN_MAX_PATH);
	case TN_RENAME:
		return text_fits(args->tn_args_u.rename.to.path, TN_MAX_PATH);
	case TN_GET_XATTR:
	case TN_SET_XATTR:
	case TN_REMOVE_XATTR:
		return text_fits(args->tn_args_u.xattr.name, TN_MAX_NAME);
	default:
		return true;
	}
}

static void start_exchange(struct task *task)
{
	struct exchange *exchange = container_of(task, struct exchange, task);
	struct link *link = exchange->link;
	bool urgent = is_urgent(exchange);

	for (unsigned i = 0; i < exchange->step_count; i++) {
		if (!names_fit(&exchange->steps[i])) {
			link_finish(exchange, ST_NAME_TOO_LONG);
			return;
		}
	}
	if (!link->stream || !link->is_logged_in) {
		link_finish(exchange, ST_DISCONNECTED);
		return;
	}
	list_append(&link->queued[urgent], &task->link);
	send_queued(link, urgent);
}

void link_submit(struct exchange *exchange, struct link *link)
{
	exchange->link = link;
	exchange->task.run = start_exchange;
	loop_post(link->loop, &exchange->task);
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

static void start_errand(struct task *task)
{
	struct errand *errand = container_of(task, struct errand, exchange.task);
	struct link *link = errand->exchange.link;

	if (!link->stream) {
		link_finish(&errand->exchange, ST_DISCONNECTED);
		return;
	}
	errand->exchange.xid = next_xid(link, NO_SLOT);
	list_append(&link->errands, &errand->exchange.task.link);
	send_call(link, errand->exchange.xid, errand->procedure, errand->body);
}

void errand_send(struct errand *errand, struct link *link)
{
	errand->exchange.link = link;
	start_errand(&errand->exchange.task);
}

static enum status run_errand(struct errand *errand, struct link *link)
{
	errand->exchange.link = link;
	errand->exchange.task.run = start_errand;
	loop_post(link->loop, &errand->exchange.task);
	return link_wait(&errand->exchange);
}

enum status link_ping(struct link *link)
{
	return run_errand(&(struct errand){ .procedure = TN_NULL }, link);
}

/* The xid is read as the call is encoded, on the link's thread. */
void link_cancel(struct exchange *exchange)
{
	run_errand(
		&(struct errand){ .procedure = TN_CANCEL, .body = RPC_BODY(u_int, &exchange->xid) },
		exchange->link);
}

enum status link_list_shares(struct link *link, tn_shares *shares)
{
	*shares = (tn_shares){ 0 };
	return run_errand(&(struct errand){ .procedure = TN_SHARES,
					    .decode = (xdrproc_t)xdr_tn_shares,
					    .result = shares },
			  link);
}

static struct exchange *find_request(struct link *link, uint32_t xid)
{
	struct exchange *exchange =
		(xid & NO_SLOT) < TN_ALL_SLOTS ? link->slots[xid & NO_SLOT] : NULL;

	return exchange && exchange->xid == xid ? exchange : NULL;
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
	struct exchange *exchange = find_request(link, message->xid);
	unsigned slot = message->xid & NO_SLOT;
	struct record *taken = *record;

	if (message->outcome != SUCCESS)
		return false;
	if (!exchange)
		return take_errand_reply(link, message);
	if (exchange->is_lent) /* finishing it would free data that is yet to be sent */
		return false;
	*record = NULL;
	if (!exchange_take_reply(exchange, message, taken))
		return false;
	link->slots[slot] = NULL;
	link_finish(exchange, status_from_wire(exchange->reply.status));
	send_queued(link, slot >= TN_SLOTS);
	return true;
}

/* Calls that this release does not know are ignored. */
static bool take_call(struct link *link, struct rpc_message *message)
{
	struct exchange *parked;
	tn_notice notice = { 0 };
	u_int xid;

	/* A link whose login fails is freed, so no handler may have begun work on it. */
	if (!link->is_logged_in || message->procedure.program != TENURE_CALLBACK_PROGRAM)
		return false;
	switch (message->procedure.number) {
	case TN_NOTICE:
		if (!rpc_take(message, (xdrproc_t)xdr_tn_notice, &notice))
			return false;
		if (link->handlers.notice)
			link->handlers.notice(link->context, &notice);
		return true;
	case TN_PARKED:
		if (!rpc_take(message, (xdrproc_t)xdr_u_int, &xid))
			return false;
		parked = find_request(link, xid);
		if (parked && parked->on_parked)
			parked->on_parked(parked);
		else if (parked)
			announce(parked, &parked->parked);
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
		link_end(link, ST_PROTOCOL);
	free(record);
}

static void on_ready(void *context)
{
	struct link *link = context;
	struct exchange *greeting = link->greeting;

	link->greeting = NULL;
	link_finish(greeting, ST_OK);
}

static void on_ended(void *context, enum stream_end why)
{
	link_end(context,
		 why == STREAM_BAD_TLS || why == STREAM_BAD_RECORD ? ST_PROTOCOL : ST_DISCONNECTED);
}

const struct stream_handlers link_stream_handlers = { on_ready, on_record, on_ended };

bool link_may_write(const struct link *link)
{
	return link->session.may_write;
}

uint64_t link_boot_verifier(const struct link *link)
{
	return link->session.boot_verifier;
}

uint64_t link_requests(struct link *link)
{
	return atomic_load(&link->requests);
}
