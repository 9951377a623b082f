/* A session: its connection, its procedures and its lease. */
#include <stdlib.h>
#include <unistd.h>

#include "server/native/internal.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/text.h"

#define MOST_UNSENT MIB

enum {
	MOST_STRANGERS = 256,	/* for each loop */
	LEASES_OF_SILENCE = 30, /* after which a lapsed session loses its connection too */
};

static void free_if_over(struct session *session)
{
	struct lane *lane = session->lane;

	if (session->request_count > 0 || session->login)
		return;
	if (session->client) {
		hash_remove(&lane->by_id, &session->by_id);
		files_client_end(session->client);
	}
	event_free(session->timer);
	free(session);
	atomic_fetch_sub(&lane->native->sessions, 1);
}

static void close_connection(struct session *session)
{
	stream_free(session->stream);
	session->stream = NULL;
	if (session->login)
		job_cancel(session->login);
	for (int slot = 0; slot < TN_ALL_SLOTS; slot++)
		if (session->slots[slot])
			job_cancel(&session->slots[slot]->job);
}

/* It is freed from its timer, so that no caller is left holding a freed session. */
void session_resume_ending(struct session *session)
{
	if (session->ending)
		event_active(session->timer, EV_TIMEOUT, 0);
}

void session_end(struct session *session)
{
	if (session->ending)
		return;
	close_connection(session);
	session->ending = true;
	if (session->client) /* a request that cannot be cancelled may be waiting for one */
		files_client_release_all(session->client);
	list_remove(&session->in_lane);
	session->lane->stranger_count -= !session->client;
	session_resume_ending(session);
}

void session_drop(struct session *session, const char *why)
{
	if (why)
		log_info("%s: connection dropped: %s", session->info.address, why);
	if (session->client && files_client_trusts_cache(session->client))
		close_connection(session);
	else
		session_end(session);
}

static void on_timer(evutil_socket_t fd, short what, void *argument)
{
	struct session *session = argument;
	uint64_t lease_ms = session->server->config->session_lease_ms, now_ms = clock_ms();
	uint64_t given_up_ms = session->lease_ends_ms + LEASES_OF_SILENCE * lease_ms;

	if (session->ending) {
		free_if_over(session);
	} else if (!session->client) {
		session_drop(session, "no login in time");
	} else if (now_ms < session->lease_ends_ms) {
		timer_set_ms(session->timer, session->lease_ends_ms - now_ms);
	} else if (!session->stream || session->dismissed || now_ms >= given_up_ms) {
		session_end(session);
	} else {
		if (!session->lapsed) {
			log_info("%s: the lease of client %ju has run out", session->info.address,
				 (uintmax_t)session->info.id);
			files_client_lapse(session->client);
		}
		session->lapsed = true;
		timer_set_ms(session->timer, lease_ms);
	}
}

/* Any sign of life will do here. The client counts only answered renewals, so it ends sooner. */
static bool extend_lease(struct session *session)
{
	if (session->dismissed || files_client_is_overdue(session->client))
		return false;
	session->lease_ends_ms = clock_ms() + session->server->config->session_lease_ms;
	return true;
}

void session_begin_lease(struct session *session)
{
	struct lane *lane = session->lane;

	lane->stranger_count--;
	list_move_to_end(&lane->sessions, &session->in_lane);
	hash_insert(&lane->by_id, &session->by_id, hash_number(session->info.id));
	stream_set_largest_record(session->stream, TN_MAX_RECORD);
	extend_lease(session);
	timer_set_ms(session->timer, session->server->config->session_lease_ms);
}

void session_reply(struct session *session, uint32_t xid, struct rpc_body body)
{
	if (!session->stream && body.release)
		body.release(body.data, body.data_size, body.release_context);
	if (session->stream && !rpc_put_reply(stream_output(session->stream), xid, body))
		session_drop(session, status_text(ST_NO_MEMORY));
}

void session_call_back(struct session *session, uint32_t procedure, struct rpc_body body)
{
	struct rpc_procedure called = { TENURE_CALLBACK_PROGRAM, TENURE_CALLBACK_VERSION,
					procedure };

	if (session->stream && !rpc_put_call(stream_output(session->stream), 0, called, body))
		session_drop(session, status_text(ST_NO_MEMORY));
}

static void refuse(struct session *session, uint32_t xid, enum accept_stat why)
{
	if (!rpc_put_refusal(stream_output(session->stream), xid, why, TENURE_VERSION) ||
	    !session->client)
		session_drop(session, "it does not speak this protocol");
}

static void renew(struct session *session, uint32_t xid)
{
	tn_renewal renewal = { .status = ST_OVERDUE };

	if (extend_lease(session)) {
		renewal = (tn_renewal){ ST_OK, files_client_renew(session->client) };
		session->lapsed = false;
	}
	session_reply(session, xid, RPC_BODY(tn_renewal, &renewal));
}

static bool cancel(struct session *session, struct rpc_message *message)
{
	u_int xid;

	if (!rpc_take(message, (xdrproc_t)xdr_u_int, &xid))
		return false;
	for (int slot = 0; slot < TN_ALL_SLOTS; slot++)
		if (session->slots[slot] && session->slots[slot]->xid == xid)
			job_cancel(&session->slots[slot]->job);
	session_reply(session, message->xid, RPC_VOID);
	return true;
}

static void list_shares(struct session *session, uint32_t xid)
{
	struct files *files = session->server->files;
	tn_share all[MOST_SHARES];
	tn_shares shares = { 0, all };
	const char *name;

	for (size_t i = 0; (name = files_share_name(files, i)); i++) {
		struct share_access access;

		if (files_attach(files, &session->info.caller, name, &access) == ST_OK)
			all[shares.tn_shares_len++] = (tn_share){ (char *)name, access.may_write };
	}
	session_reply(session, xid, RPC_BODY(tn_shares, &shares));
}

/* The handles are closed before the answer, so that whoever comes next finds them gone. */
static void log_off(struct session *session, uint32_t xid)
{
	files_client_close_all(session->client);
	session_reply(session, xid, RPC_VOID);
	session_end(session);
}

/* Returns false if the message is malformed, or out of place. */
static bool dispatch(struct session *session, struct rpc_message *message, struct record **record)
{
	if (message->procedure.number == TN_NULL) {
		session_reply(session, message->xid, RPC_VOID);
		return true;
	}
	if (!session->client)
		return message->procedure.number == TN_LOGIN && !session->login &&
		       login_start(session, message, *record);
	switch (message->procedure.number) {
	case TN_RUN:
		extend_lease(session);
		return request_start(session, message, record);
	case TN_RENEW:
		renew(session, message->xid);
		return true;
	case TN_CANCEL:
		return cancel(session, message);
	case TN_SHARES:
		list_shares(session, message->xid);
		return true;
	case TN_LOGOFF:
		log_off(session, message->xid);
		return true;
	default:
		refuse(session, message->xid, PROC_UNAVAIL);
		return true;
	}
}

static void on_record(void *context, struct record *record)
{
	struct session *session = context;
	struct rpc_message message;

	if (!rpc_open(record, &message) || !message.is_call)
		session_drop(session, "a record that is no RPC call");
	else if (message.procedure.program != TENURE_PROGRAM)
		refuse(session, message.xid, PROG_UNAVAIL);
	else if (message.procedure.version != TENURE_VERSION)
		refuse(session, message.xid, PROG_MISMATCH);
	else if (!dispatch(session, &message, &record))
		session_drop(session, "a malformed request");
	free(record);
}

/* Only on a Unix socket does its closing prove that the client knows. */
static void on_ended(void *context, enum stream_end why)
{
	struct session *session = context;

	if (why == STREAM_CLOSED_BY_PEER && session->is_local)
		session_end(session);
	else
		session_drop(session, why == STREAM_CLOSED_BY_PEER ? NULL : stream_end_text(why));
}

static struct stream *open_stream(struct session *session, int fd)
{
	static const struct stream_handlers handlers = { .record = on_record, .ended = on_ended };
	const struct stream_options options = { .handlers = &handlers,
						.context = session,
						.largest_record = TN_MAX_LOGIN_RECORD,
						.most_unsent = MOST_UNSENT };
	SSL *ssl = session->is_local ? NULL : SSL_new(session->lane->native->tls);

	if (!session->is_local && !ssl) {
		close(fd);
		return NULL;
	}
	if (ssl)
		SSL_set_accept_state(ssl);
	return stream_new(loop_base(session->lane->loop), fd, ssl, &options);
}

void session_start(struct lane *lane, int fd, const struct address *peer)
{
	struct session *session = calloc(1, sizeof(*session));

	if (session)
		session->timer = evtimer_new(loop_base(lane->loop), on_timer, session);
	if (!session || !session->timer) {
		free(session);
		close(fd);
		atomic_fetch_sub(&lane->native->sessions, 1);
		return;
	}
	if (lane->stranger_count >= MOST_STRANGERS)
		session_drop(container_of(lane->strangers.next, struct session, in_lane),
			     "too many others are logging in");
	lane->stranger_count++;
	list_append(&lane->strangers, &session->in_lane);
	session->lane = lane;
	session->server = lane->native->server;
	session->is_local = !peer;
	text_copy(session->info.address, sizeof(session->info.address),
		  peer ? address_format(peer).text : "local");
	timer_set_ms(session->timer, session->server->config->login_timeout_ms);
	session->stream = open_stream(session, fd);
	if (!session->stream)
		session_end(session);
}
