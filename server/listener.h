/* Listening sockets, on the main loop. */
#ifndef SERVER_LISTENER_H
#define SERVER_LISTENER_H

#include "server/address.h"
#include "server/config.h"
#include "util/loop.h"

struct listeners {
	struct loop *loop;
	/* Takes the socket. `peer` is NULL on a Unix socket, whose user has been checked. */
	void (*accepted)(void *context, int fd, const struct address *peer);
	void *context;

	struct listener *first;
};

/* On every address. A port of 0 is replaced by the one that was free. */
bool listen_on_port(struct listeners *listeners, const struct words *addresses, int *port,
		    const char *option, struct problem *problem);

/* For the daemon's own user, and root. */
bool listen_in_directory(struct listeners *listeners, const char *directory, const char *name,
			 struct problem *problem);

void listeners_close(struct listeners *listeners);

/* For a TCP connection whose protocol has no heartbeat of its own. */
void socket_watch_for_death(int fd);

#endif
