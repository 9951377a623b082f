/* Logging in. A connection gets one try. */
#include <stdlib.h>
#include <string.h>

#include "server/native/internal.h"
#include "util/log.h"
#include "util/text.h"

struct login {
	struct job job;
	struct session *session;
	uint32_t xid;
	tn_login args;
	struct caller caller;
	unsigned accounts_removed; /* when the password was checked */
};

static enum status identify(struct job *job)
{
	struct login *login = container_of(job, struct login, job);
	const struct server *server = login->session->server;
	const tn_login *args = &login->args;

	if (!*args->user && login->session->is_local) {
		login->caller.has_all_shares = true;
		text_copy(login->caller.user, sizeof(login->caller.user), server->own_user);
		return ST_OK;
	}
	if (!*args->user) {
		login->caller = GUEST_CALLER;
		return config_has_guests(server->config) ? ST_OK : ST_LOGIN_FAILED;
	}
	if (!job->may_block)
		return ST_WOULD_BLOCK;
	if (atomic_load(&job->cancelled))
		return ST_CANCELLED;
	login->accounts_removed = atomic_load(&server->accounts_removed);
	return accounts_verify(server->accounts, args->user, args->password, &login->caller)
		       ? ST_OK
		       : ST_LOGIN_FAILED;
}

static enum status admit(struct login *login)
{
	struct session *session = login->session;
	struct files *files = session->server->files;
	struct client_info *info = &session->info;

	if (*login->args.share) {
		enum status st =
			files_attach(files, &login->caller, login->args.share, &session->access);

		if (st != ST_OK)
			return st;
	}
	info->caller = login->caller;
	info->door = "native";
	info->loop = session->lane->loop;
	info->context = session->lane;
	info->notify = notices_post;
	info->dismiss = notices_post_dismissal;
	session->client = files_client_new(files, info);
	if (!session->client)
		return ST_NO_MEMORY;
	session_begin_lease(session);
	/* A removal since the check may have been this account's, and too early to find this
	 * client. */
	if (*login->args.user &&
	    login->accounts_removed != atomic_load(&session->server->accounts_removed))
		return ST_BUSY;
	log_info("%s: %s logged in as client %ju", info->address, info->caller.user,
		 (uintmax_t)info->id);
	return ST_OK;
}

static void login_free(struct login *login)
{
	if (login->args.password)
		explicit_bzero(login->args.password, strlen(login->args.password));
	xdr_free((xdrproc_t)xdr_tn_login, &login->args);
	free(login);
}

static void answer(struct job *job, enum status st)
{
	struct login *login = container_of(job, struct login, job);
	struct session *session = login->session;
	tn_session reply = { 0 };

	session->login = NULL;
	if (session->ending) {
		login_free(login);
		session_resume_ending(session);
		return;
	}
	reply.status = st = st == ST_OK ? admit(login) : st;
	if (st == ST_OK) {
		reply.id = session->info.id;
		reply.lease_ms = (u_int)session->server->config->session_lease_ms;
		reply.term = files_client_renew(session->client);
		reply.may_write = session->access.may_write;
		reply.boot_verifier = session->server->boot_verifier;
	} else {
		server_report_refusal(session->server, session->info.address, login->args.user, st);
	}
	session_reply(session, login->xid, RPC_BODY(tn_session, &reply));
	login_free(login);
	if (st != ST_OK)
		session_end(session);
}

bool login_start(struct session *session, struct rpc_message *message, struct record *record)
{
	struct login *login = calloc(1, sizeof(*login));
	bool valid = login && rpc_take(message, (xdrproc_t)xdr_tn_login, &login->args) &&
		     rpc_is_used_up(message, record);

	explicit_bzero(record->bytes, record->size);
	if (!valid) {
		if (login)
			login_free(login);
		return false;
	}
	login->session = session;
	login->xid = message->xid;
	login->job.loop = session->lane->loop;
	login->job.workers = session->server->account_worker;
	login->job.run = identify;
	login->job.done = answer;
	session->login = &login->job;
	job_start(&login->job);
	return true;
}
