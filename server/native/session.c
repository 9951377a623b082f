/* A session: its connections, and its procedures. */
#include <stdlib.h>
#include <unistd.h>

#include "server/native/internal.h"
#include "util/log.h"
#include "util/text.h"

#define MOST_UNSENT MIB

enum {
	MOST_STRANGERS = 256 /* for each loop */
};

static void free_if_over(struct session *session)
{
	struct lane *lane = session->lane;

	if (session->request_count > 0 || session->login)
		return;
	if (session->client) {
		hash_remove(&lane->by_id, &session->by_id);
		files_client_end(session->client);
		atomic_fetch_sub(&lane->native->admitted, 1);
	}
	for (int i = 0; i < TN_ALL_SLOTS; i++)
		reply_forget(&session->slots[i]);
	/* A client that the server's stop has cut off comes back to its journal. */
	journal_close(session->journal, lane->is_closing);
	free(session->notices.at);
	if (session->timer)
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
	for (int i = 0; i < TN_ALL_SLOTS; i++) {
		struct request *request = session->slots[i].request;

		if (request)
			request->is_muted = true;
		if (request && !session->is_resumable)
			job_cancel(&request->job);
	}
}

void session_forbid_resuming(struct session *session)
{
	if (session->is_resumable)
		hash_remove(&session->lane->by_key, &session->by_key);
	session->is_resumable = false;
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
	session_forbid_resuming(session);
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
	if (session->client && (session->features || files_client_trusts_cache(session->client)))
		close_connection(session);
	else
		session_end(session);
}

static void on_timer(evutil_socket_t fd, short what, void *argument)
{
	struct session *session = argument;

	if (session->ending)
		free_if_over(session);
	else if (!session->client)
		session_drop(session, "no login in time");
	else
		lease_on_timer(session);
}

void session_begin(struct session *session)
{
	struct lane *lane = session->lane;

	lane->stranger_count--;
	list_move_to_end(&lane->sessions, &session->in_lane);
	hash_insert(&lane->by_id, &session->by_id, hash_number(session->info.id));
	session->is_resumable = session->features & TN_RESUMES;
	if (session->is_resumable)
		hash_insert(&lane->by_key, &session->by_key, client_key_code(&session->key));
	stream_set_largest_record(session->stream, TN_MAX_RECORD);
	lease_begin(session);
}

void session_take_connection(struct session *session, struct session *newcomer)
{
	close_connection(session);
	session->stream = newcomer->stream;
	session->is_local = newcomer->is_local;
	stream_set_context(session->stream, session);
	stream_set_largest_record(session->stream, TN_MAX_RECORD);
	replies_note_new_connection(session);
	newcomer->stream = NULL;
	session_end(newcomer);
}

void session_leave_lane(struct session *session)
{
	list_remove(&session->in_lane);
	session->lane->stranger_count--;
	stream_leave_loop(session->stream);
	event_del(session->timer);
}

void session_join_lane(struct session *session, struct lane *lane)
{
	bool has_joined = stream_join_loop(session->stream, loop_base(lane->loop));

	session->lane = lane;
	lane->stranger_count++;
	list_append(&lane->strangers, &session->in_lane);
	event_base_set(loop_base(lane->loop), session->timer);
	timer_set_ms(session->timer, session->server->config->login_timeout_ms);
	if (has_joined && !lane->is_closing)
		stream_suspend(session->stream, false);
	else
		session_end(session);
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

static bool cancel(struct session *session, struct rpc_message *message)
{
	u_int xid;

	if (!rpc_take(message, (xdrproc_t)xdr_u_int, &xid))
		return false;
	for (int i = 0; i < TN_ALL_SLOTS; i++)
		if (session->slots[i].request && session->slots[i].request->xid == xid)
			job_cancel(&session->slots[i].request->job);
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
		lease_extend(session);
		return request_start(session, message, record);
	case TN_RENEW:
		lease_renew(session, message->xid);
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

/* It would only send the same again. */
static void drop_for_good(struct session *session, const char *why)
{
	session_forbid_resuming(session);
	session_drop(session, why);
}

static void on_record(void *context, struct record *record)
{
	struct session *session = context;
	struct rpc_message message;

	if (!rpc_open(record, &message) || !message.is_call)
		drop_for_good(session, "a record that is no RPC call");
	else if (message.procedure.program != TENURE_PROGRAM)
		refuse(session, message.xid, PROG_UNAVAIL);
	else if (message.procedure.version != TENURE_VERSION)
		refuse(session, message.xid, PROG_MISMATCH);
	else if (!dispatch(session, &message, &record))
		drop_for_good(session, "a malformed request");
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
	if (!session->stream || lane->is_closing)
		session_end(session);
}
