/* Deciding which certificate to trust, and which password to send. */
#ifndef CLIENT_LINK_CREDENTIALS_H
#define CLIENT_LINK_CREDENTIALS_H

#include "client/link/link.h"

enum asking {
	ASK_NOTHING,
	ASK_IF_NEEDED, /* on the terminal, if there is one */
	ASK_AFRESH,    /* as that, and a remembered password is not used */
};

/* Free the credentials whatever the result. */
enum status credentials_find(struct credentials *credentials, const struct url *url,
			     const struct settings *settings, enum asking asking,
			     struct problem *problem);
void credentials_free(struct credentials *credentials);

/* link_open(), with an explanation of a certificate that has changed. */
enum status credentials_connect(const struct link_options *options, struct link **link,
				struct problem *problem);

bool credentials_save(const struct credentials *credentials, struct problem *problem);

#endif
