#include "proto/smb/login.h"

#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/rand.h>
#include <stdlib.h>

#include "proto/smb/ntlm.h"
#include "proto/smb/spnego.h"
#include "util/clock.h"

enum {
	LONGEST_MECHANISM_LIST = 512
};

enum stage {
	AWAITS_FIRST,
	AWAITS_NEGOTIATE, /* the first token had none */
	AWAITS_AUTHENTICATE,
	AWAITS_PROOF,
	PROVED,
	ENDED
};

struct smb_login {
	const char *server_name;
	enum stage stage;
	bool is_bare; /* without SPNEGO */
	struct ntlm ntlm;

	/* The client's list of mechanisms, and each side's MIC of it if the client sent one. */
	struct writer mechanisms;
	bool has_mic;
	uint8_t client_mic[NTLM_SIGNATURE_SIZE], server_mic[NTLM_SIGNATURE_SIZE];
};

void login_put_offer(struct writer *out)
{
	spnego_put_offer(out);
}

struct smb_login *login_new(const char *server_name)
{
	struct smb_login *login = calloc(1, sizeof(*login));

	if (!login)
		return NULL;
	login->server_name = server_name;
	if (RAND_bytes(login->ntlm.challenge, sizeof(login->ntlm.challenge)) == 1)
		return login;
	ERR_clear_error();
	free(login);
	return NULL;
}

void login_free(struct smb_login *login)
{
	if (!login)
		return;
	ntlm_clear(&login->ntlm);
	writer_free(&login->mechanisms);
	free(login);
}

static enum login_step take_negotiate(struct smb_login *login, struct reader message,
				      struct writer *out)
{
	struct spnego_reply reply = { .state = SPNEGO_INCOMPLETE,
				      .is_first = login->stage == AWAITS_FIRST };
	enum login_step step = ntlm_take_negotiate(&login->ntlm, message, login->server_name,
						   clock_wall(), &reply.message);

	if (step != LOGIN_GOES_ON)
		return step;
	if (login->is_bare)
		put_bytes(out, reply.message.at, reply.message.left);
	else
		spnego_put_reply(out, &reply);
	login->stage = AWAITS_AUTHENTICATE;
	return LOGIN_GOES_ON;
}

static enum login_step take_first(struct smb_login *login, struct reader bytes, struct writer *out)
{
	struct spnego_reply reply = { .is_first = true };
	struct spnego_token token;

	login->is_bare = ntlm_is_message(bytes);
	if (login->is_bare)
		return take_negotiate(login, bytes, out);
	if (!spnego_parse_first(bytes, &token) || token.mechanisms.left > LONGEST_MECHANISM_LIST)
		return LOGIN_MALFORMED;
	put_bytes(&login->mechanisms, token.mechanisms.at, token.mechanisms.left);
	if (!token.offers_ntlm || login->mechanisms.bad)
		return LOGIN_REFUSED;
	if (token.prefers_ntlm && token.message.left > 0)
		return take_negotiate(login, token.message, out);

	/* Any message was for another mechanism: RFC 4178 3.2 and 5. */
	reply.state = token.prefers_ntlm ? SPNEGO_INCOMPLETE : SPNEGO_REQUEST_MIC;
	spnego_put_reply(out, &reply);
	login->stage = AWAITS_NEGOTIATE;
	return LOGIN_GOES_ON;
}

static enum login_step take_next(struct smb_login *login, struct reader bytes, struct writer *out)
{
	struct spnego_token token = { .message = bytes };

	if (!login->is_bare && !spnego_parse_next(bytes, &token))
		return LOGIN_MALFORMED;
	if (login->stage == AWAITS_NEGOTIATE)
		return take_negotiate(login, token.message, out);
	login->has_mic = token.mic.left > 0;
	if (login->has_mic && token.mic.left != sizeof(login->client_mic))
		return LOGIN_MALFORMED;
	take_bytes(&token.mic, login->client_mic, token.mic.left);
	return ntlm_take_authenticate(&login->ntlm, token.message);
}

enum login_step login_take(struct smb_login *login, struct reader token, struct writer *out)
{
	enum login_step step = LOGIN_MALFORMED;

	if (login->stage == AWAITS_FIRST)
		step = take_first(login, token, out);
	else if (login->stage == AWAITS_NEGOTIATE || login->stage == AWAITS_AUTHENTICATE)
		step = take_next(login, token, out);
	if (step != LOGIN_GOES_ON)
		login->stage = step == LOGIN_CLAIMED ? AWAITS_PROOF : ENDED;
	return step;
}

const char *login_user(const struct smb_login *login)
{
	return login->ntlm.user;
}

static bool exchange_mics(struct smb_login *login)
{
	struct reader mechanisms = reader_of(login->mechanisms.bytes, login->mechanisms.size);
	uint8_t wanted[NTLM_SIGNATURE_SIZE];

	return ntlm_sign(&login->ntlm, NTLM_CLIENT, mechanisms, wanted) &&
	       CRYPTO_memcmp(wanted, login->client_mic, sizeof(wanted)) == 0 &&
	       ntlm_sign(&login->ntlm, NTLM_SERVER, mechanisms, login->server_mic);
}

bool login_prove(struct smb_login *login, const uint8_t nt_hash[16],
		 uint8_t session_key[SESSION_KEY_SIZE])
{
	if (login->stage != AWAITS_PROOF || !ntlm_prove(&login->ntlm, nt_hash) ||
	    (login->has_mic && !exchange_mics(login))) {
		ERR_clear_error();
		return false;
	}
	memcpy(session_key, login->ntlm.session_key, SESSION_KEY_SIZE);
	login->stage = PROVED;
	return true;
}

void login_put_acceptance(struct smb_login *login, struct writer *out)
{
	struct spnego_reply reply = { .state = SPNEGO_COMPLETED };

	if (login->stage == PROVED && login->has_mic)
		reply.mic = reader_of(login->server_mic, sizeof(login->server_mic));
	if (!login->is_bare)
		spnego_put_reply(out, &reply);
}
