/* The server's side of a login: NTLMv2 ([MS-NLMP]), within SPNEGO (RFC 4178) or bare. */
#ifndef PROTO_SMB_LOGIN_H
#define PROTO_SMB_LOGIN_H

#include "proto/smb/protection.h"

struct smb_login;

/* The token of a NEGOTIATE reply. */
void login_put_offer(struct writer *out);

/* `server_name` is ASCII, and outlives the login. */
struct smb_login *login_new(const char *server_name);
void login_free(struct smb_login *login);

enum login_step {
	LOGIN_MALFORMED,
	LOGIN_REFUSED,	 /* no mechanism in common, or NTLMv1 */
	LOGIN_GOES_ON,	 /* `out` has the token to send back */
	LOGIN_ANONYMOUS, /* no user and no password */
	LOGIN_CLAIMED,	 /* login_user() says who, and login_prove() checks it */
};

/* Takes the client's next token. It keeps no pointer into it. */
enum login_step login_take(struct smb_login *login, struct reader token, struct writer *out);

/* In UTF-8, as the client sent it, without its domain. */
const char *login_user(const struct smb_login *login);

/* Checks the response and any MICs, and gives the session's key. */
bool login_prove(struct smb_login *login, const uint8_t nt_hash[16],
		 uint8_t session_key[SESSION_KEY_SIZE]);

/* The last token: after login_prove() has succeeded, or to let a guest in without it. */
void login_put_acceptance(struct smb_login *login, struct writer *out);

#endif
