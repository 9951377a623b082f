/* The server's side of NTLMSSP, with NTLMv2 only: [MS-NLMP]. */
#ifndef PROTO_SMB_NTLM_H
#define PROTO_SMB_NTLM_H

#include <time.h>

#include "proto/smb/login.h"

enum {
	NTLM_KEY_SIZE = 16,
	NTLM_CHALLENGE_SIZE = 8,
	NTLM_SIGNATURE_SIZE = 16,
	NTLM_LONGEST_NAME = 256 /* of a user or a domain, in UTF-16 units */
};

/* Starts zeroed, but for a challenge that nobody can foresee. */
struct ntlm {
	uint8_t challenge[NTLM_CHALLENGE_SIZE];
	uint32_t flags;
	struct writer messages; /* all three, as their MIC covers them: with zeros in its place */

	/* From the last message. The readers point into `messages`. */
	struct reader response, wide_user, wide_domain, sealed_key;
	bool has_mic;
	uint8_t mic[NTLM_KEY_SIZE];
	char user[3 * NTLM_LONGEST_NAME + 1];

	uint8_t session_key[NTLM_KEY_SIZE]; /* once it is proved */
};

void ntlm_clear(struct ntlm *ntlm);

bool ntlm_is_message(struct reader token);

/* With LOGIN_GOES_ON, `reply` is the CHALLENGE message, until the next call. */
enum login_step ntlm_take_negotiate(struct ntlm *ntlm, struct reader message,
				    const char *server_name, struct timespec now,
				    struct reader *reply);

/* Only once. */
enum login_step ntlm_take_authenticate(struct ntlm *ntlm, struct reader message);

/* After LOGIN_CLAIMED: checks the response and the MIC, and finds the session's key. */
bool ntlm_prove(struct ntlm *ntlm, const uint8_t nt_hash[NTLM_KEY_SIZE]);

enum ntlm_side {
	NTLM_CLIENT,
	NTLM_SERVER
};

/* After ntlm_prove(): what that side's first signature must be, which is all that SMB needs. */
bool ntlm_sign(const struct ntlm *ntlm, enum ntlm_side side, struct reader message,
	       uint8_t signature[NTLM_SIGNATURE_SIZE]);

#endif
