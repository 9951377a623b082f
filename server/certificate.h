#ifndef SERVER_CERTIFICATE_H
#define SERVER_CERTIFICATE_H

#include "proto/tls.h"
#include "server/config.h"

/* With the administrator's certificate, or else the one in the state directory, made at need. */
SSL_CTX *certificate_load(const struct config *config, struct fingerprint *fingerprint,
			  struct problem *problem);

#endif
