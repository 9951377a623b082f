#include "proto/rpc.h"

#include <arpa/inet.h>
#include <string.h>

#include "util/macros.h"

enum {
	MARK_SIZE = 4,
	HEADER_ROOM = 64,
	CREDENTIAL_AT = 32,
	LARGEST_COPIED_DATA = 8 * 1024
};

/* Stands for the results, which are coded apart from the header. */
static bool_t xdr_nothing(XDR *xdr, void *value)
{
	return TRUE;
}

static bool open_call(const struct record *record, struct rpc_message *message)
{
	char credential[MAX_AUTH_BYTES], verifier[MAX_AUTH_BYTES];
	struct rpc_msg header = {
		.rm_call = { .cb_cred.oa_base = credential, .cb_verf.oa_base = verifier },
	};

	if (!xdr_callmsg(&message->rest, &header))
		return false;
	message->xid = header.rm_xid;
	message->procedure = (struct rpc_procedure){ header.rm_call.cb_prog, header.rm_call.cb_vers,
						     header.rm_call.cb_proc };
	message->credential = (struct rpc_credential){ (uint32_t)header.rm_call.cb_cred.oa_flavor,
						       { record->bytes + CREDENTIAL_AT,
							 header.rm_call.cb_cred.oa_length } };
	return true;
}

static bool open_reply(struct rpc_message *message)
{
	char verifier[MAX_AUTH_BYTES];
	struct rpc_msg header = { 0 };

	header.acpted_rply.ar_verf.oa_base = verifier;
	header.acpted_rply.ar_results.proc = (xdrproc_t)xdr_nothing;
	if (!xdr_replymsg(&message->rest, &header))
		return false;
	message->xid = header.rm_xid;
	message->outcome =
		header.rm_reply.rp_stat == MSG_ACCEPTED ? header.acpted_rply.ar_stat : SYSTEM_ERR;
	return true;
}

bool rpc_open(struct record *record, struct rpc_message *message)
{
	uint32_t direction;

	if (record->size < 2 * sizeof(uint32_t))
		return false;
	memcpy(&direction, record->bytes + sizeof(uint32_t), sizeof(direction));
	*message = (struct rpc_message){ .is_call = ntohl(direction) == CALL };
	xdrmem_create(&message->rest, record->bytes, (u_int)record->size, XDR_DECODE);
	return message->is_call ? open_call(record, message) : open_reply(message);
}

bool rpc_has_other_version(const struct record *record, uint32_t *xid)
{
	uint32_t words[3];

	if (record->size < sizeof(words))
		return false;
	memcpy(words, record->bytes, sizeof(words));
	*xid = ntohl(words[0]);
	return ntohl(words[1]) == CALL && ntohl(words[2]) != RPC_MSG_VERSION;
}

bool rpc_take(struct rpc_message *message, xdrproc_t decode, void *value)
{
	return decode(&message->rest, value);
}

bool rpc_take_data(struct rpc_message *message, struct record *record, const char **data,
		   size_t *size)
{
	u_int length, at;

	if (!xdr_u_int(&message->rest, &length))
		return false;
	at = xdr_getpos(&message->rest);
	if (length > record->size - at || RNDUP((size_t)length) > record->size - at)
		return false;
	*data = record->bytes + at;
	*size = length;
	return xdr_setpos(&message->rest, at + RNDUP(length));
}

bool rpc_is_used_up(struct rpc_message *message, const struct record *record)
{
	return xdr_getpos(&message->rest) == record->size;
}

static bool put_head(struct evbuffer *out, struct rpc_msg *header, const struct rpc_body *body)
{
	size_t body_size = body->encode ? xdr_sizeof(body->encode, (void *)body->value) : 0;
	size_t room = HEADER_ROOM + body_size;
	u_int data_size = (u_int)body->data_size;
	struct evbuffer_iovec space;
	uint32_t mark;
	XDR xdr;

	if (evbuffer_reserve_space(out, (ev_ssize_t)(MARK_SIZE + room), &space, 1) != 1)
		return false;
	xdrmem_create(&xdr, (char *)space.iov_base + MARK_SIZE, (u_int)room, XDR_ENCODE);
	if (!(header->rm_direction == CALL ? xdr_callmsg : xdr_replymsg)(&xdr, header) ||
	    (body->encode && !body->encode(&xdr, body->value)) ||
	    (body->has_data && !xdr_u_int(&xdr, &data_size)))
		return false;
	mark = htonl(RPC_LAST_FRAGMENT | (xdr_getpos(&xdr) + RNDUP(data_size)));
	memcpy(space.iov_base, &mark, MARK_SIZE);
	space.iov_len = MARK_SIZE + xdr_getpos(&xdr);
	return evbuffer_commit_space(out, &space, 1) == 0;
}

static bool put(struct evbuffer *out, struct rpc_msg *header, const struct rpc_body *body)
{
	static const char zeros[BYTES_PER_XDR_UNIT];
	size_t size = body->data_size, padding = RNDUP(size) - size;
	bool done = put_head(out, header, body), lent = false;

	if (done && size > LARGEST_COPIED_DATA)
		done = lent = evbuffer_add_reference(out, body->data, size, body->release,
						     body->release_context) == 0;
	else if (done && size > 0)
		done = evbuffer_add(out, body->data, size) == 0;
	if (!lent && body->release)
		body->release(body->data, size, body->release_context);
	return done && (padding == 0 || evbuffer_add(out, zeros, padding) == 0);
}

bool rpc_put_call(struct evbuffer *out, uint32_t xid, struct rpc_procedure procedure,
		  struct rpc_body body)
{
	struct rpc_msg header = {
		.rm_xid = xid,
		.rm_direction = CALL,
		.rm_call = { .cb_rpcvers = RPC_MSG_VERSION,
			     .cb_prog = procedure.program,
			     .cb_vers = procedure.version,
			     .cb_proc = procedure.number },
	};

	return put(out, &header, &body);
}

static struct rpc_msg reply_header(uint32_t xid, enum accept_stat outcome)
{
	struct rpc_msg header = { .rm_xid = xid, .rm_direction = REPLY };

	header.rm_reply.rp_stat = MSG_ACCEPTED;
	header.acpted_rply.ar_stat = outcome;
	return header;
}

bool rpc_put_reply(struct evbuffer *out, uint32_t xid, struct rpc_body body)
{
	struct rpc_msg header = reply_header(xid, SUCCESS);

	header.acpted_rply.ar_results.proc = (xdrproc_t)xdr_nothing;
	return put(out, &header, &body);
}

bool rpc_put_refusal(struct evbuffer *out, uint32_t xid, enum accept_stat why, uint32_t version)
{
	struct rpc_msg header = reply_header(xid, why);

	header.acpted_rply.ar_vers.low = header.acpted_rply.ar_vers.high = version;
	return put(out, &header, &RPC_VOID);
}
