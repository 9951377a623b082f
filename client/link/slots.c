/* Requests: giving them slots, sending them, and sending them again on a later connection. */
#include <string.h>

#include "client/link/internal.h"

_Static_assert(TN_ALL_SLOTS <= (int)FOR_NOBODY, "an xid has room for every slot");

static const unsigned first_slot[SLOT_CLASSES + 1] = { 0, TN_SLOTS, TN_FIRST_RECOVERY_SLOT,
						       TN_ALL_SLOTS };

#define each_slot(slot, link) \
	for (struct slot *slot = (link)->slots; slot < (link)->slots + TN_ALL_SLOTS; slot++)

static enum slot_class class_of(const struct exchange *exchange)
{
	if (exchange->epoch)
		return SLOTS_RECOVERY;
	for (unsigned i = 0; i < exchange->step_count; i++)
		if (!step_is_urgent(&exchange->steps[i]))
			return SLOTS_ORDINARY;
	return SLOTS_URGENT;
}

/* What an orphan does must not come after anything that was asked for later. */
static bool may_send(const struct link *link, bool is_recovery)
{
	return link->is_logged_in && (is_recovery || (!link->is_recovering && !link->orphans));
}

static void note_data_sent(const void *data, size_t size, void *exchange)
{
	((struct exchange *)exchange)->is_lent = false;
}

static void send_cancel(struct link *link, const struct slot *slot)
{
	link_send_call(link, link_next_xid(link, FOR_NOBODY), TN_CANCEL,
		       RPC_BODY(u_int, &slot->xid));
}

/* An orphan goes without its steps: the server tells what became of it, or does nothing. */
static void send_request(struct link *link, struct slot *slot)
{
	struct exchange *exchange = slot->exchange;
	tn_request request = { .slot = (u_int)(slot - link->slots), .serial = slot->serial };
	struct rpc_body body = RPC_BODY(tn_request, &request);

	body.has_data = true;
	if (exchange) {
		request.term = exchange->term;
		request.key = exchange->key;
		request.steps.steps_len = exchange->step_count;
		request.steps.steps_val = exchange->steps;
		body.data = exchange->data;
		body.data_size = exchange->data_size;
		body.release = note_data_sent;
		body.release_context = exchange;
		exchange->is_lent = true;
	}
	slot->is_on_this_connection = true;
	if (link_send_call(link, slot->xid, TN_RUN, body) && slot->is_cancelled)
		send_cancel(link, slot);
}

static void send_queued(struct link *link, enum slot_class class)
{
	struct list *queue = &link->queued[class];

	for (unsigned i = first_slot[class]; i < first_slot[class + 1] && !list_empty(queue); i++) {
		struct slot *slot = &link->slots[i];
		struct exchange *exchange;

		if (slot->serial || !may_send(link, class == SLOTS_RECOVERY))
			continue;
		exchange = container_of(queue->next, struct exchange, task.link);
		list_remove(&exchange->task.link);
		exchange->xid = link_next_xid(link, i);
		*slot = (struct slot){ exchange, ++link->last_serial, exchange->xid, false, false };
		atomic_fetch_add(&link->requests, 1);
		send_request(link, slot);
	}
}

static struct slot *next_to_resend(struct link *link)
{
	struct slot *oldest = NULL;

	each_slot(slot, link)
		if (slot->serial && !slot->is_on_this_connection &&
		    may_send(link, !slot->exchange || slot->exchange->epoch) &&
		    (!oldest || slot->serial < oldest->serial))
			oldest = slot;
	return oldest;
}

void slots_send(struct link *link)
{
	struct slot *slot;

	while ((slot = next_to_resend(link)))
		send_request(link, slot);
	for (enum slot_class class = 0; class < SLOT_CLASSES; class ++)
		send_queued(link, class);
}

struct slot *slot_of(struct link *link, uint32_t xid)
{
	struct slot *slot = (xid & SLOT_MASK) < TN_ALL_SLOTS ? &link->slots[xid & SLOT_MASK] : NULL;

	return slot && slot->serial && slot->xid == xid ? slot : NULL;
}

static void slot_finish(struct link *link, struct slot *slot, enum status st)
{
	struct exchange *exchange = slot->exchange;

	link->orphans -= !exchange;
	*slot = (struct slot){ 0 };
	if (exchange)
		link_finish(exchange, st);
}

static bool take_orphans_reply(struct link *link, struct slot *slot, struct rpc_message *message)
{
	tn_reply reply = { 0 };
	bool is_whole = rpc_take(message, (xdrproc_t)xdr_tn_reply, &reply);

	if (is_whole && link->handlers.orphan_answered)
		link->handlers.orphan_answered(link->context, &reply);
	xdr_free((xdrproc_t)xdr_tn_reply, &reply);
	if (is_whole) {
		slot_finish(link, slot, ST_OK);
		slots_send(link);
	}
	return is_whole;
}

bool slot_take_reply(struct link *link, struct slot *slot, struct rpc_message *message,
		     struct record **record)
{
	struct exchange *exchange = slot->exchange;
	struct record *taken = *record;
	enum slot_class class;

	if (!exchange)
		return take_orphans_reply(link, slot, message);
	if (exchange->is_lent) /* finishing it would free data that is yet to be sent */
		return false;
	*record = NULL;
	if (!exchange_take_reply(exchange, message, taken))
		return false;
	class = class_of(exchange);
	slot_finish(link, slot, status_from_wire(exchange->reply.status));
	send_queued(link, class);
	return true;
}

void slots_note_away(struct link *link)
{
	each_slot(slot, link) {
		slot->is_on_this_connection = false;
		if (slot->exchange)
			link_note_parked(slot->exchange);
	}
	for (enum slot_class class = 0; class < SLOT_CLASSES; class ++)
		list_each(at, &link->queued[class])
			link_note_parked(container_of(at, struct exchange, task.link));
}

static enum step_effect effect_of(const struct exchange *exchange)
{
	return steps_effect(exchange->steps, exchange->step_count);
}

static void fail_queued(struct link *link, enum slot_class class, enum status st)
{
	struct list *at;

	while ((at = list_pop(&link->queued[class])))
		link_finish(container_of(at, struct exchange, task.link), st);
}

void slots_enter_session(struct link *link)
{
	unsigned flags = link->session.flags;
	enum step_effect most = flags & TN_IN_GRACE ? EFFECT_OVERWRITES : EFFECT_ON_SESSION;

	each_slot(slot, link) {
		if (slot->serial && (!slot->exchange || slot->exchange->epoch))
			slot_finish(link, slot, ST_DISCONNECTED);
		else if (slot->serial && !(flags & TN_REMEMBERED) &&
			 effect_of(slot->exchange) > most)
			slot_finish(link, slot, ST_UNCERTAIN);
	}
	fail_queued(link, SLOTS_RECOVERY, ST_DISCONNECTED);
}

static enum status outcome_unheard(const struct exchange *exchange, enum status st)
{
	return exchange && effect_of(exchange) > EFFECT_ON_SESSION && st != ST_PROTOCOL
		       ? ST_UNCERTAIN
		       : st;
}

void slots_fail(struct link *link, enum status st, bool queued_too)
{
	each_slot(slot, link)
		if (slot->serial)
			slot_finish(link, slot, outcome_unheard(slot->exchange, st));
	for (enum slot_class class = 0; queued_too && class < SLOT_CLASSES; class ++)
		fail_queued(link, class, st);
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
	case TN_OPEN_NAME:
		return text_fits(args->tn_args_u.open_name.name, TN_MAX_NAME);
	default:
		return true;
	}
}

static void start_exchange(struct task *task)
{
	struct exchange *exchange = container_of(task, struct exchange, task);
	struct link *link = exchange->link;
	enum slot_class class = class_of(exchange);

	for (unsigned i = 0; i < exchange->step_count; i++) {
		if (!names_fit(&exchange->steps[i])) {
			link_finish(exchange, ST_NAME_TOO_LONG);
			return;
		}
	}
	if (link->has_ended || (exchange->epoch && exchange->epoch != link->epoch)) {
		link_finish(exchange, ST_DISCONNECTED);
		return;
	}
	exchange->is_under_way = true;
	list_append(&link->queued[class], &task->link);
	if (may_send(link, class == SLOTS_RECOVERY))
		send_queued(link, class);
	else
		link_note_parked(exchange);
}

void link_submit(struct exchange *exchange, struct link *link)
{
	exchange->link = link;
	exchange->task.run = start_exchange;
	loop_post(link->loop, &exchange->task);
}

struct withdrawal {
	struct exchange done;
	struct exchange *exchange;
	enum status why;
	bool abandons;
};

static void withdraw_sent(struct link *link, struct slot *slot, const struct withdrawal *withdrawal)
{
	struct exchange *exchange = slot->exchange;
	bool is_told = slot->is_cancelled;

	slot->is_cancelled = true;
	if (slot->is_on_this_connection) {
		if (!is_told)
			send_cancel(link, slot);
	} else if (withdrawal->abandons) {
		/* A session that is recovering has not been sent it, and never will be. */
		if (link->is_recovering)
			*slot = (struct slot){ 0 };
		slot->exchange = NULL;
		link->orphans += !link->is_recovering;
		link_finish(exchange, outcome_unheard(exchange, withdrawal->why));
		slots_send(link);
	}
}

static void withdraw(struct task *task)
{
	struct withdrawal *withdrawal = container_of(task, struct withdrawal, done.task);
	struct exchange *exchange = withdrawal->exchange;

	if (exchange->is_under_way && list_linked(&exchange->task.link)) {
		list_remove(&exchange->task.link);
		link_finish(exchange, withdrawal->why);
	} else if (exchange->is_under_way) {
		withdraw_sent(exchange->link, slot_of(exchange->link, exchange->xid), withdrawal);
	}
	link_finish(&withdrawal->done, ST_OK);
}

void link_cancel(struct exchange *exchange)
{
	struct withdrawal withdrawal = { .exchange = exchange, .why = ST_CANCELLED };

	link_have_run(exchange->link, &withdrawal.done, withdraw);
}

void link_abandon(struct exchange *exchange, enum status why)
{
	struct withdrawal withdrawal = { .exchange = exchange, .why = why, .abandons = true };

	link_have_run(exchange->link, &withdrawal.done, withdraw);
}
