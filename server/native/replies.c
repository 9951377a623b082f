/* Sending replies, and keeping those of requests that must not run twice. */
#include <stdlib.h>

#include "server/native/internal.h"

#define NOT_SENT UINT64_MAX

/* The stream may still be sending its data when the slot has let go of it. */
struct kept_reply {
	unsigned references;
	tn_reply reply;
	char *data;
	size_t size;
	uint64_t sent_after; /* so many renewals, on this connection */
};

static void free_data(const void *data, size_t size, void *context)
{
	free((void *)data);
}

static void put_kept(const void *data, size_t size, void *context)
{
	struct kept_reply *kept = context;

	if (--kept->references > 0)
		return;
	xdr_free((xdrproc_t)xdr_tn_reply, &kept->reply);
	free(kept->data);
	free(kept);
}

void reply_forget(struct slot *slot)
{
	if (slot->kept)
		put_kept(NULL, 0, slot->kept);
	slot->kept = NULL;
}

static struct rpc_body body_of(const tn_reply *reply, const char *data, size_t size)
{
	struct rpc_body body = RPC_BODY(tn_reply, reply);

	body.has_data = true;
	body.data = data;
	body.data_size = size;
	return body;
}

bool reply_again(struct session *session, struct slot *slot, uint32_t xid)
{
	struct kept_reply *kept = slot->kept;
	struct rpc_body body;

	if (!kept)
		return false;
	body = body_of(&kept->reply, kept->data, kept->size);
	body.release = put_kept;
	body.release_context = kept;
	kept->references++;
	kept->sent_after = session->renewals;
	session_reply(session, xid, body);
	return true;
}

static bool keep(struct request *request, struct slot *slot)
{
	slot->kept = malloc(sizeof(*slot->kept));
	if (!slot->kept)
		return false;
	*slot->kept = (struct kept_reply){ 1, request->reply, request->data_out,
					   request->data_out_size, NOT_SENT };
	request->reply = (tn_reply){ 0 };
	request->data_out = NULL;
	return true;
}

/* One that has done nothing may as well run again. */
void reply_to(struct request *request, enum status st)
{
	struct session *session = request->session;
	struct slot *slot = &session->slots[request->args.slot];
	const tn_request *args = &request->args;
	struct rpc_body body;

	request->reply.status = st;
	if (session->is_resumable && args->serial &&
	    steps_effect(args->steps.steps_val, args->steps.steps_len) > EFFECT_NONE) {
		if (keep(request, slot)) {
			if (!request->is_muted)
				reply_again(session, slot, request->xid);
			return;
		}
		session_forbid_resuming(session);
	}
	if (request->is_muted)
		return;
	body = body_of(&request->reply, request->data_out, request->data_out_size);
	body.release = free_data;
	request->data_out = NULL;
	session_reply(session, request->xid, body);
}

void replies_note_new_connection(struct session *session)
{
	for (int i = 0; i < TN_ALL_SLOTS; i++)
		if (session->slots[i].kept)
			session->slots[i].kept->sent_after = NOT_SENT;
}

/* A client renews again only after the last answer, and so after all that was sent before that. */
void replies_note_renewal(struct session *session)
{
	for (int i = 0; i < TN_ALL_SLOTS; i++)
		if (session->slots[i].kept &&
		    session->slots[i].kept->sent_after < session->renewals)
			reply_forget(&session->slots[i]);
	session->renewals++;
}
