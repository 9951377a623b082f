/* SPNEGO's tokens (RFC 4178, [MS-SPNG]), for a server whose one mechanism is NTLMSSP. */
#ifndef PROTO_SMB_SPNEGO_H
#define PROTO_SMB_SPNEGO_H

#include "proto/smb/wire.h"

/* Its readers point into the token; a part that is absent is empty. */
struct spnego_token {
	struct reader mechanisms; /* the list with its tag and length, as a MIC covers it */
	struct reader message, mic;
	bool offers_ntlm, prefers_ntlm;
};

/* A client's first token, and those after it. Each returns false if it is malformed. */
bool spnego_parse_first(struct reader bytes, struct spnego_token *token);
bool spnego_parse_next(struct reader bytes, struct spnego_token *token);

/* These have the wire's numbers. */
enum spnego_state {
	SPNEGO_COMPLETED = 0,
	SPNEGO_INCOMPLETE = 1,
	SPNEGO_REQUEST_MIC = 3
};

struct spnego_reply {
	enum spnego_state state;
	bool is_first;		    /* it names the mechanism */
	struct reader message, mic; /* left out if empty; under 64 KiB */
};

void spnego_put_offer(struct writer *out);
void spnego_put_reply(struct writer *out, const struct spnego_reply *reply);

#endif
