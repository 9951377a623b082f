/* What a user's state directory remembers of servers: their certificates, and logins. */
#ifndef CLIENT_LINK_KEYRING_H
#define CLIENT_LINK_KEYRING_H

#include "client/link/url.h"
#include "proto/tls.h"

#define KNOWN_SERVERS_NAME "known-servers"

/* Each returns false only for an error. Leaves `*fingerprint` empty for an unknown server. */
bool keyring_find_certificate(const char *state, const struct url *url,
			      struct fingerprint *fingerprint, struct problem *problem);
bool keyring_save_certificate(const char *state, const struct url *url,
			      const struct fingerprint *fingerprint, struct problem *problem);

/* Without a user in `url`, sets the one saved last. `*password` is for secret_free(), or NULL. */
bool keyring_find_login(const char *state, struct url *url, char **password,
			struct problem *problem);
bool keyring_save_login(const char *state, const struct url *url, const char *password,
			struct problem *problem);

#endif
