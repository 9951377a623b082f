/*
 * The back channel (RFC 8881 20): CB_RECALL and CB_GETATTR, one at a time. Each is asked until it
 * is answered, on whichever session can carry it. It is the core that gives up, by revoking.
 */
#include "server/nfs/v4/state.h"
#include "util/clock.h"

enum {
	CHANGE_AND_SIZE = 1 << ATTR4_CHANGE | 1 << ATTR4_SIZE
};

#define session_at(at) container_of(at, struct session4, link)

static struct session4 *working_session(const struct client4 *client)
{
	for (struct list *at = client->sessions.prev; at != &client->sessions; at = at->prev) {
		const struct back_channel *back = &session_at(at)->back;

		if (back->route.lane && back->has_credential && !back->is_too_small &&
		    !back->is_faulty)
			return session_at(at);
	}
	return NULL;
}

bool callbacks_work(const struct client4 *client)
{
	return working_session(client) != NULL;
}

/* The reply that gave the delegation may still be on its way, until its slot is used again. */
static bool may_be_unknown(const struct state4 *delegation)
{
	const nfs4_slot_use *given = &delegation->delegation.given_in;
	const struct session4 *session = session4_find(delegation->client->v4, &given->session);

	return session && session->slots[given->slot].sequence == given->sequence;
}

static void put_sequence(struct rpc_writer *writer, const struct session4 *session,
			 const struct state4 *delegation)
{
	const nfs4_slot_use *given = &delegation->delegation.given_in;
	nfs4_referring_call call = { given->sequence, given->slot };
	nfs4_referring_calls calls = { given->session, { 1, &call } };
	const nfs4_cb_sequence sequence = {
		.sequence.use = { .session = { session->client->id, session->number },
				  .sequence = session->back.sequence + 1 },
		.referring = { may_be_unknown(delegation), &calls },
	};

	writer_u32(writer, NFS4_CB_SEQUENCE);
	writer_put(writer, nfs4_cb_sequence, &sequence);
}

static void put_question(struct rpc_writer *writer, nfs4_callback op,
			 const struct state4 *delegation)
{
	const nfs4_stateid id = state4_id(delegation);

	writer_u32(writer, op);
	if (op == NFS4_CB_RECALL) {
		writer_put(writer, nfs4_stateid, &id);
		writer_u32(writer, false); /* it is not about to be truncated, as far as is known */
	}
	nfs_put_handle(delegation->client->v4->nfs, writer, &delegation->file);
	if (op == NFS4_CB_GETATTR)
		writer_put(writer, nfs4_bitmap,
			   &(nfs4_bitmap){ { 1, (u_int[]){ CHANGE_AND_SIZE } } });
}

static void ask(struct session4 *session, struct state4 *delegation)
{
	const struct back_channel *back = &session->back;
	struct client4 *client = session->client;
	bool recalls = delegation->delegation.needs_recall;
	struct rpc_writer writer = { 0 };

	*(recalls ? &delegation->delegation.needs_recall : &delegation->delegation.needs_size) =
		false;
	if (!delegation->delegation.needs_size)
		list_remove(&delegation->delegation.in_queue);
	client->asked_on = session;
	client->asked =
		(struct question){ recalls ? NFS4_CB_RECALL : NFS4_CB_GETATTR, delegation->number };
	client->asked_xid = ++client->v4->last_xid;
	client->asked_ms = clock_ms();
	writer_begin_call(
		&writer, client->asked_xid,
		(struct rpc_procedure){ back->program, NFS4_CALLBACK_VERSION, NFS4_COMPOUND },
		(struct rpc_credential){ back->flavor,
					 { back->credential, back->credential_size } });
	writer_put(&writer, nfs4_cb_head,
		   &(nfs4_cb_head){ .tag = { "", 0 }, .minor = client->minor, .count = 2 });
	put_sequence(&writer, session, delegation);
	put_question(&writer, client->asked.op, delegation);
	nfs_route_send(back->route, &writer);
}

void callbacks_go_on(struct client4 *client)
{
	struct session4 *session =
		client->asked_on || client->has_ended ? NULL : working_session(client);

	if (session && !list_empty(&client->to_ask))
		ask(session, container_of(client->to_ask.next, struct state4, delegation.in_queue));
}

void callbacks_queue(struct state4 *delegation)
{
	list_move_to_end(&delegation->client->to_ask, &delegation->delegation.in_queue);
	callbacks_go_on(delegation->client);
}

/* NULL if it has been returned or revoked since. */
static struct state4 *asked_about(const struct client4 *client)
{
	struct state4 *state = state4_numbered(client, client->asked.delegation);

	return state && state->kind == STATE_DELEGATION && !state->is_revoked ? state : NULL;
}

static void ask_again(struct client4 *client, struct list *before)
{
	struct state4 *state = asked_about(client);

	if (!state)
		return;
	*(client->asked.op == NFS4_CB_RECALL ? &state->delegation.needs_recall
					     : &state->delegation.needs_size) = true;
	if (before != &state->delegation.in_queue)
		list_move_to_end(before, &state->delegation.in_queue);
}

void callbacks_lose_channel(struct session4 *session)
{
	struct client4 *client = session->client;

	session->back.route = (struct nfs_route){ 0 };
	if (client->asked_on != session)
		return;
	if (!session->back.in_doubt.delegation)
		session->back.in_doubt = client->asked;
	client->asked_on = NULL;
	ask_again(client, client->to_ask.next);
	callbacks_go_on(client);
}

void callbacks_sweep(struct client4 *client, uint64_t now_ms)
{
	struct list *at;

	if (client->asked_on && now_ms > client->asked_ms + nfs4_lease_ms(client->v4))
		callbacks_lose_channel(client->asked_on);
	while ((at = list_pop(&client->to_ask_again)))
		list_append(&client->to_ask, at);
	callbacks_go_on(client);
}

void nfs4_forget_route(struct nfs4 *v4, struct nfs_route route)
{
	pthread_mutex_lock(&v4->lock);
	list_each(at, &v4->confirmed)
		list_each(each, &container_of(at, struct client4, link)->sessions)
			if (session_at(each)->back.route.id == route.id)
				callbacks_lose_channel(session_at(each));
	pthread_mutex_unlock(&v4->lock);
}

/* The status of the next result, if it is that operation's. */
static uint32_t take_result(struct rpc_message *message, nfs4_callback op)
{
	nfs4_cb_result_head head;

	return rpc_take(message, TAKES(nfs4_cb_result_head), &head) && head.op == op
		       ? head.status
		       : NFS4ERR_BADXDR;
}

static uint32_t take_sequenced(struct rpc_message *message)
{
	nfs4_cb_sequenced sequenced;
	nfs4_cb_reply_head head;
	uint32_t status;

	if (message->outcome != SUCCESS || !rpc_take(message, TAKES(nfs4_cb_reply_head), &head))
		return NFS4ERR_BADXDR;
	status = head.count == 0 && head.status != NFS_OK ? head.status
							  : take_result(message, NFS4_CB_SEQUENCE);
	return status != NFS_OK || rpc_take(message, TAKES(nfs4_cb_sequenced), &sequenced)
		       ? status
		       : NFS4ERR_BADXDR;
}

static bool take_size(struct rpc_message *message, struct state4 *delegation)
{
	nfs4_attrs attrs = { 0 };
	uint64_t change, size;
	bool is_taken = rpc_take(message, TAKES(nfs4_attrs), &attrs) &&
			attrs.which.words.words_len > 0 &&
			attrs.which.words.words_val[0] == CHANGE_AND_SIZE;
	XDR xdr;

	xdrmem_create(&xdr, (char *)attrs.values.bytes, attrs.values.size, XDR_DECODE);
	is_taken = is_taken && xdr_uint64_t(&xdr, &change) && xdr_uint64_t(&xdr, &size);
	xdr_free(TAKES(nfs4_attrs), &attrs);
	if (is_taken)
		delegation_report(delegation, change, size);
	return is_taken;
}

/* A holder that will not tell the size must write back instead. */
static void take_answer(struct client4 *client, struct rpc_message *message)
{
	struct state4 *delegation = asked_about(client);
	uint32_t status = take_result(message, client->asked.op);

	if (!delegation)
		return;
	if (status == NFS4ERR_RETRY_UNCACHED_REP)
		ask_again(client, client->to_ask.next);
	else if (client->asked.op == NFS4_CB_RECALL && status != NFS_OK)
		ask_again(client, &client->to_ask_again);
	else if (client->asked.op == NFS4_CB_GETATTR &&
		 (status != NFS_OK || !take_size(message, delegation)))
		delegation_recall(delegation);
}

static void take_reply(struct client4 *client, struct rpc_message *message)
{
	struct back_channel *back = &client->asked_on->back;
	uint32_t status = take_sequenced(message);
	bool may_be_anothers = back->in_doubt.delegation &&
			       (back->in_doubt.delegation != client->asked.delegation ||
				back->in_doubt.op != client->asked.op);

	if (status == NFS_OK || status == NFS4ERR_RETRY_UNCACHED_REP ||
	    status == NFS4ERR_SEQ_FALSE_RETRY) {
		back->sequence++;
		back->in_doubt.delegation = 0;
		if (status == NFS_OK && !may_be_anothers)
			take_answer(client, message);
		else
			ask_again(client, client->to_ask.next);
	} else {
		/* A session is unknown to its client until the reply that made it has arrived. */
		back->is_faulty = status != NFSERR_DELAY && status != NFS4ERR_BADSESSION;
		ask_again(client, &client->to_ask_again);
	}
	client->asked_on = NULL;
	callbacks_go_on(client);
}

void nfs4_take_reply(struct nfs4 *v4, struct nfs_route route, struct rpc_message *message)
{
	pthread_mutex_lock(&v4->lock);
	list_each(at, &v4->confirmed) {
		struct client4 *client = container_of(at, struct client4, link);

		if (client->asked_on && client->asked_xid == message->xid &&
		    client->asked_on->back.route.id == route.id) {
			take_reply(client, message);
			break;
		}
	}
	pthread_mutex_unlock(&v4->lock);
}
