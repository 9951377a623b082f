/* tenure://[USER@]HOST[:PORT]/SHARE[/PATH] */
#ifndef CLIENT_LINK_URL_H
#define CLIENT_LINK_URL_H

#include <limits.h>

#include "util/problem.h"

/* Any part may be empty. With no host, it is the Unix socket of this user's own server. */
struct url {
	char user[NAME_MAX + 1];
	char host[NAME_MAX + 1]; /* in lower case, without brackets */
	int port;
	char server[NAME_MAX + 16]; /* "host:port", as it is shown and remembered */
	char share[NAME_MAX + 1];
	char path[PATH_MAX]; /* no slash at either end */
	bool ends_in_slash;
};

/* %XX stands for a byte. A percent sign without two hexadecimal digits stands for itself. */
bool url_parse(const char *text, struct url *url, struct problem *problem);

/* Whether one session can serve both. */
bool url_same_share(const struct url *a, const struct url *b);

/* The Unix socket, or a loopback address. */
bool url_is_of_this_machine(const struct url *url);

/* Undoes %XX. Returns false if the result has a zero byte or does not fit. */
bool percent_decode(const char *text, size_t length, char *decoded, size_t size);

#endif
