/* Logging in, to a new session or to the one that the client had. A connection gets one try. */
#include <openssl/evp.h>
#include <openssl/rand.h>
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
	struct task move;
	bool is_awaited; /* in the grace period */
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

static const tn_return *return_of(const struct login *login)
{
	return login->args.features & TN_RESUMES ? login->args.returns : NULL;
}

/* A session's ticket names its lane, where a new connection must go to find it. */
static struct lane *lane_of(const struct session *session)
{
	uint32_t number;

	memcpy(&number, session->ticket, sizeof(number));
	return &session->lane->native->lanes[number % session->server->config->loops];
}

static bool make_key(struct login *login)
{
	struct session *session = login->session;
	struct {
		tn_ticket ticket;
		char user[USER_NAME_SIZE], share[TN_MAX_NAME + 1];
	} parts = { 0 };
	unsigned char digest[EVP_MAX_MD_SIZE];

	memcpy(parts.ticket, session->ticket, sizeof(parts.ticket));
	memcpy(parts.user, login->caller.user, strlen(login->caller.user));
	memcpy(parts.share, login->args.share, strlen(login->args.share));
	if (!EVP_Digest(&parts, sizeof(parts), digest, NULL, EVP_sha256(), NULL))
		return false;
	memcpy(session->key.bytes, digest, sizeof(session->key.bytes));
	return true;
}

static bool make_ticket(struct login *login)
{
	struct session *session = login->session;
	uint32_t number = (uint32_t)(session->lane - session->lane->native->lanes);

	if (RAND_bytes((unsigned char *)session->ticket, sizeof(session->ticket)) != 1)
		return false;
	memcpy(session->ticket, &number, sizeof(number));
	return make_key(login);
}

/* No request of the session before is in this term. */
static uint32_t first_term(const struct login *login)
{
	const tn_return *returns = return_of(login);

	return returns && returns->term < UINT32_MAX ? returns->term + 1 : 1;
}

/* A ticket goes on only with something that an earlier run has left under it. */
static enum status find_past(struct job *job)
{
	struct login *login = container_of(job, struct login, job);
	struct session *session = login->session;
	struct journals *journals = session->lane->native->journals;
	const tn_return *returns = return_of(login);
	bool has_journal = session->features == (TN_RESUMES | TN_RECLAIMS);

	if (has_journal && !job->may_block)
		return ST_WOULD_BLOCK;
	if (has_journal && returns && returns->boot_verifier != session->server->boot_verifier) {
		login->is_awaited = files_awaits(session->server->files, &session->key);
		session->journal = journal_find(journals, &session->key, returns->term);
		session->flags = session->journal ? TN_REMEMBERED : 0;
	}
	if (session->features && !session->journal && !login->is_awaited && !make_ticket(login))
		return ST_IO;
	if (has_journal && !session->journal)
		session->journal = journal_new(journals, &session->key, first_term(login));
	return ST_OK;
}

/* A removal since the check may have been this account's, and too early to find this client. */
static bool may_have_been_removed(const struct login *login)
{
	return *login->args.user &&
	       login->accounts_removed != atomic_load(&login->session->server->accounts_removed);
}

static enum status admit(struct login *login)
{
	struct session *session = login->session;
	struct files *files = session->server->files;
	struct client_info *info = &session->info;
	atomic_uint *admitted = &session->lane->native->admitted;

	info->caller = login->caller;
	info->door = "native";
	info->lease_ms = session->server->config->session_lease_ms;
	info->loop = session->lane->loop;
	info->context = session->lane;
	info->notify = notices_post;
	info->dismiss = notices_post_dismissal;
	if (atomic_fetch_add(admitted, 1) < session->server->config->connections)
		session->client = files_client_new(files, info);
	if (!session->client) {
		atomic_fetch_sub(admitted, 1);
		return ST_BUSY;
	}
	if ((session->features & TN_RECLAIMS) &&
	    files_client_enroll(session->client, &session->key, first_term(login),
				return_of(login) != NULL))
		session->flags |= TN_IN_GRACE;
	session_begin(session);
	if (may_have_been_removed(login))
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

static void welcome(struct session *session, uint32_t xid, uint32_t term)
{
	tn_session reply = { .features = session->features,
			     .id = session->info.id,
			     .lease_ms = (u_int)session->server->config->session_lease_ms,
			     .term = term,
			     .may_write = session->access.may_write,
			     .boot_verifier = session->server->boot_verifier,
			     .flags = session->flags };

	memcpy(reply.ticket, session->ticket, sizeof(reply.ticket));
	session_reply(session, xid, RPC_BODY(tn_session, &reply));
}

/* Frees the login. */
static void end(struct login *login, enum status st)
{
	struct session *session = login->session;

	session->login = NULL;
	if (st != ST_OK && !session->ending) {
		server_report_refusal(session->server, session->info.address, login->args.user, st);
		session_reply(session, login->xid,
			      RPC_BODY(tn_session, (&(tn_session){ .status = st })));
		session_end(session);
	}
	login_free(login);
	session_resume_ending(session);
}

static struct session *find_session(const struct session *newcomer)
{
	hash_each_match(at, &newcomer->lane->by_key, client_key_code(&newcomer->key)) {
		struct session *session = container_of(at, struct session, by_key);

		if (client_key_equal(&session->key, &newcomer->key))
			return session;
	}
	return NULL;
}

/* The answer to the login that began the session may be what the client has missed. */
static bool resume(struct login *login)
{
	struct session *newcomer = login->session;
	const tn_return *returns = return_of(login);
	struct session *session = returns ? find_session(newcomer) : NULL;
	uint64_t heard;

	if (!session)
		return false;
	heard = returns->id == session->info.id &&
				returns->boot_verifier == session->server->boot_verifier
			? returns->notices_heard
			: 0;
	if (!notices_can_resume(session, heard)) {
		end(login, ST_PROTOCOL);
		return true;
	}
	log_info("%s: client %ju is back", newcomer->info.address, (uintmax_t)session->info.id);
	newcomer->login = NULL;
	journal_close(newcomer->journal, true);
	newcomer->journal = NULL;
	session_take_connection(session, newcomer);
	lease_extend(session);
	welcome(session, login->xid, files_client_term(session->client));
	notices_resume(session, heard);
	login_free(login);
	return true;
}

/* Another connection of the same client may have got here meanwhile. */
static void after_past(struct job *job, enum status st)
{
	struct login *login = container_of(job, struct login, job);
	struct session *session = login->session;

	if (session->ending) {
		journal_close(session->journal, session->flags || login->is_awaited);
		session->journal = NULL;
		st = ST_CANCELLED;
	}
	if (st == ST_OK && resume(login))
		return;
	if (st == ST_OK)
		st = admit(login);
	if (st == ST_OK)
		welcome(session, login->xid, files_client_renew(session->client));
	end(login, st);
}

static void on_own_lane(struct login *login)
{
	struct session *session = login->session;

	if (!session->ending && resume(login))
		return;
	if (session->ending || atomic_load(&session->lane->native->is_stopping)) {
		end(login, ST_BUSY);
		return;
	}
	login->job.loop = session->lane->loop;
	login->job.workers = session->server->workers;
	login->job.run = find_past;
	login->job.done = after_past;
	job_start(&login->job);
}

static void end_move(struct task *task)
{
	struct login *login = container_of(task, struct login, move);

	session_join_lane(login->session, lane_of(login->session));
	on_own_lane(login);
}

/* As a task, so that no callback of the stream's is running. */
static void begin_move(struct task *task)
{
	struct login *login = container_of(task, struct login, move);
	struct session *session = login->session;

	if (session->ending || lane_of(session) == session->lane) {
		on_own_lane(login);
		return;
	}
	session_leave_lane(session);
	task->run = end_move;
	loop_post(lane_of(session)->loop, task);
}

static void after_identify(struct job *job, enum status st)
{
	struct login *login = container_of(job, struct login, job);
	struct session *session = login->session;
	const tn_return *returns = return_of(login);

	session->features = login->args.features & (TN_RESUMES | TN_RECLAIMS);
	if (st == ST_OK && *login->args.share)
		st = files_attach(session->server->files, &login->caller, login->args.share,
				  &session->access);
	if (st == ST_OK && returns) {
		memcpy(session->ticket, returns->ticket, sizeof(session->ticket));
		st = make_key(login) ? ST_OK : ST_NO_MEMORY;
	}
	if (st != ST_OK) {
		end(login, st);
	} else if (returns) {
		login->move.run = begin_move;
		loop_post(session->lane->loop, &login->move);
	} else {
		on_own_lane(login);
	}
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
	login->job.done = after_identify;
	session->login = &login->job;
	job_start(&login->job);
	return true;
}
