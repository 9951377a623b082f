/* Sessions: logging in, logging in again, and logging off. [MS-SMB2] 3.3.5.5 and 3.3.5.6. */
#include <openssl/rand.h>
#include <stdlib.h>

#include "server/smb/request.h"
#include "util/log.h"
#include "util/text.h"

enum {
	MOST_SESSIONS = 1024,
	MOST_STRANGERS_SESSIONS = 4
}; /* for each connection */
enum {
	SETUP_BINDS = 1
};
enum {
	SESSION_IS_GUEST = 1,
	SESSION_ENCRYPTS = 4
};

struct setup {
	struct smb_login *login; /* taken from the session for its last step */
	bool has_turn, is_anonymous, client_requires_signing;
	uint64_t previous_id;
	struct caller caller;
	unsigned accounts_removed;
	uint8_t key[SESSION_KEY_SIZE];
};

struct session *smb_session_find(struct connection *connection, uint64_t id)
{
	struct hash_link *found = hash_find(&connection->lane->sessions, hash_number(id));
	struct session *session = found ? container_of(found, struct session, by_id) : NULL;

	return session && session->connection == connection ? session : NULL;
}

/* The id names the lane, and is otherwise random: one from before a restart must not match. */
static struct session *session_new(struct connection *connection)
{
	struct lane *lane = connection->lane;
	struct session *session = NULL;
	uint64_t id = 0;
	uint32_t random;

	while (!id || hash_find(&lane->sessions, hash_number(id))) {
		if (RAND_bytes((unsigned char *)&random, sizeof(random)) != 1)
			return NULL;
		id = (uint32_t)(random << LANE_BITS) | (uint64_t)(lane - lane->smb->lanes);
	}
	if (connection->session_count <
	    (connection->is_stranger ? MOST_STRANGERS_SESSIONS : MOST_SESSIONS))
		session = calloc(1, sizeof(*session));
	if (!session)
		return NULL;
	session->id = id;
	session->connection = connection;
	session->references = 2; /* the connection's, and the caller's */
	session->preauth = connection->preauth;
	list_init(&session->trees);
	list_append(&connection->sessions, &session->in_connection);
	hash_insert(&lane->sessions, &session->by_id, hash_number(id));
	connection->session_count++;
	return session;
}

void smb_session_put(struct session *session)
{
	if (--session->references > 0)
		return;
	if (session->client)
		files_client_end(session->client);
	login_free(session->login);
	protection_free(session->protection);
	free(session);
}

void smb_session_end(struct session *session)
{
	struct connection *connection = session->connection;

	if (session->ended)
		return;
	session->ended = true;
	list_each_safe(at, &session->trees)
		tree_end(container_of(at, struct tree, in_session));
	hash_remove(&connection->lane->sessions, &session->by_id);
	list_remove(&session->in_connection);
	connection->session_count--;
	smb_session_put(session);
}

static void put_setup_reply(struct request *request, uint16_t flags)
{
	put_u16(&request->reply, 9);
	put_u16(&request->reply, flags);
	put_u16(&request->reply, HEADER_SIZE + 8);
	put_u16(&request->reply, 0);
}

static void end_setup_reply(struct request *request)
{
	patch_u16(&request->reply, BODY_START + 6, request->reply.size - BODY_START - 8);
}

static nt_status take_token(struct request *request, struct reader token)
{
	struct session *session = request->session;
	struct setup *setup = request->state;
	enum login_step step;

	if (!session->login)
		session->login = login_new(request->connection->lane->smb->name);
	if (!session->login ||
	    (!session->client &&
	     !preauth_add(&session->preauth, request->message.at, request->message.left)))
		return NT_INSUFFICIENT_RESOURCES;
	put_setup_reply(request, 0);
	step = login_take(session->login, token, &request->reply);
	end_setup_reply(request);
	if (step == LOGIN_GOES_ON)
		return NT_MORE_PROCESSING_REQUIRED;
	reply_begin(&request->reply);
	if (step == LOGIN_MALFORMED || step == LOGIN_REFUSED)
		return step == LOGIN_REFUSED ? NT_LOGON_FAILURE : NT_INVALID_PARAMETER;
	setup->is_anonymous = step == LOGIN_ANONYMOUS;
	setup->login = session->login;
	session->login = NULL;
	return NT_OK;
}

static nt_status prepare_setup(struct request *request)
{
	struct setup *setup = request->state;
	struct reader *body = &request->body, token;
	uint8_t flags = take_u8(body);
	uint16_t token_at;

	setup->client_requires_signing =
		(take_u8(body) | request->connection->client_security) & SIGNING_REQUIRED;
	take_unused(body, 8);
	token_at = take_u16(body);
	token = request_buffer(request, token_at, take_u16(body));
	setup->previous_id = take_u64(body);
	if ((flags & SETUP_BINDS) && request->connection->suite.dialect >= SMB_3_0)
		return NT_REQUEST_NOT_ACCEPTED;
	if (request->header.session_id && !request->session)
		return NT_USER_SESSION_DELETED;
	if (request->session && request->session->is_checking_login)
		return NT_REQUEST_NOT_ACCEPTED;
	if (!request->session)
		request->session = session_new(request->connection);
	if (!request->session)
		return NT_INSUFFICIENT_RESOURCES;
	request->header.session_id = request->session->id;
	request->session->is_checking_login = setup->has_turn = true;
	return token.bad ? NT_INVALID_PARAMETER : take_token(request, token);
}

/* Where there are guests, a name that is no account's is one; Windows sends no other kind. */
static enum status check_password(struct request *request)
{
	static const uint8_t nobodys_hash[16];
	const struct server *server = request->connection->server;
	struct setup *setup = request->state;
	const unsigned char *hash;

	setup->caller = GUEST_CALLER;
	if (setup->is_anonymous)
		return ST_OK;
	if (!request->job.may_block)
		return ST_WOULD_BLOCK;
	setup->accounts_removed = atomic_load(&server->accounts_removed);
	hash = accounts_nt_hash(server->accounts, login_user(setup->login), &setup->caller);
	if (setup->caller.is_guest && config_has_guests(server->config))
		return ST_OK;
	return login_prove(setup->login, hash ? hash : nobodys_hash, setup->key) && hash
		       ? ST_OK
		       : ST_LOGIN_FAILED;
}

static nt_status admit(struct request *request, const struct setup *setup)
{
	struct connection *connection = request->connection;
	const struct config *config = connection->server->config;
	struct session *session = request->session;
	bool is_guest = setup->caller.is_guest;

	if (is_guest && !config_has_guests(config))
		return NT_LOGON_FAILURE;
	if (is_guest ? config->smb_require_signing || config->smb_require_encryption
		     : config->smb_require_encryption && connection->suite.cipher == CIPHER_NONE)
		return NT_ACCESS_DENIED;
	session->protection =
		is_guest ? NULL : protection_new(&connection->suite, setup->key, &session->preauth);
	session->info = (struct client_info){
		.caller = setup->caller,
		.door = "smb",
		.windows_rules = true,
		.loop = connection->lane->loop,
		.context = connection->lane,
		.door_id = session->id,
		.notify = letters_post_notice,
		.dismiss = letters_post_dismissal,
	};
	text_copy(session->info.address, sizeof(session->info.address),
		  address_format(&connection->peer).text);
	if (is_guest || session->protection)
		session->client = files_client_new(connection->server->files, &session->info);
	/* A removal since the check may have been this account's, and too early to find this
	 * client. */
	if (!session->client ||
	    (!is_guest &&
	     setup->accounts_removed != atomic_load(&connection->server->accounts_removed)))
		return NT_INSUFFICIENT_RESOURCES;
	session->must_sign =
		!is_guest && (config->smb_require_signing || setup->client_requires_signing);
	session->must_encrypt = config->smb_require_encryption;
	request->must_sign = !is_guest;
	connection_note_login(connection);
	if (setup->previous_id && setup->previous_id != session->id && !is_guest)
		letters_post_replacement(session, setup->previous_id);
	log_info("%s: %s logged in over SMB as client %ju", session->info.address,
		 setup->caller.user, (uintmax_t)session->info.id);
	return NT_OK;
}

/* The keys stay. So does the user, though it may go without its rights for a while. */
static nt_status admit_again(struct session *session, const struct setup *setup)
{
	session->is_anonymous = setup->caller.is_guest && !session->info.caller.is_guest;
	return setup->caller.is_guest || strcmp(setup->caller.user, session->info.caller.user) == 0
		       ? NT_OK
		       : NT_ACCESS_DENIED;
}

static void finish_setup(struct request *request)
{
	struct session *session = request->session;
	struct setup *setup = request->state;

	if (!setup->has_turn)
		return;
	session->is_checking_login = false;
	if (request->status == NT_OK && session->ended)
		request->status = NT_USER_SESSION_DELETED;
	if (request->status == NT_OK)
		request->status =
			session->client ? admit_again(session, setup) : admit(request, setup);
	if (request->status == NT_OK) {
		put_setup_reply(request, (session->info.caller.is_guest ? SESSION_IS_GUEST : 0) |
						 (session->must_encrypt ? SESSION_ENCRYPTS : 0));
		login_put_acceptance(setup->login, &request->reply);
		end_setup_reply(request);
	} else if (request->status != NT_MORE_PROCESSING_REQUIRED) {
		server_report_refusal(
			request->connection->server,
			address_format(&request->connection->peer).text,
			setup->login && !setup->is_anonymous ? login_user(setup->login) : "",
			request->status == NT_ACCESS_DENIED ? ST_DENIED : ST_LOGIN_FAILED);
		smb_session_end(session);
	}
	login_free(setup->login);
	explicit_bzero(setup->key, sizeof(setup->key));
}

static void hash_reply(struct request *request, const uint8_t *reply, size_t size)
{
	if (request->status == NT_MORE_PROCESSING_REQUIRED && !request->session->client)
		request->reply.bad |= !preauth_add(&request->session->preauth, reply, size);
}

const struct command session_setup_command = {
	.size = 25,
	.state_size = sizeof(struct setup),
	.prepare = prepare_setup,
	.run = check_password,
	.finish = finish_setup,
	.replied = hash_reply,
};

static nt_status log_off(struct request *request)
{
	smb_session_end(request->session);
	return reply_empty(request);
}

const struct command logoff_command = { .size = 4, .needs = NEEDS_SESSION, .prepare = log_off };
