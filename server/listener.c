#include "server/listener.h"

#include <errno.h>
#include <event2/listener.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/log.h"
#include "util/path.h"

enum {
	PAUSE_AFTER_FAILURE_MS = 250
};

struct listener {
	struct listeners *all;
	struct listener *next;
	struct evconnlistener *socket;
	struct event *resume;
	char *path; /* of a Unix socket */
};

static bool is_own_user(int fd)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
	       (peer.uid == getuid() || peer.uid == 0);
}

static void on_accept(struct evconnlistener *socket, evutil_socket_t fd, struct sockaddr *from,
		      int size, void *context)
{
	const struct listener *listener = context;
	struct address peer = { .size = MIN((socklen_t)size, sizeof(peer.v6)) };

	if (listener->path && !is_own_user(fd)) {
		close(fd);
		return;
	}
	memcpy(&peer.v6, from, peer.size);
	if (!listener->path)
		setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	listener->all->accepted(listener->all->context, fd, listener->path ? NULL : &peer);
}

/* Out of descriptors, the socket stays readable, and the loop would spin. */
static void on_failure(struct evconnlistener *socket, void *context)
{
	const struct listener *listener = context;

	log_warning("cannot accept a connection: %s", strerror(errno));
	evconnlistener_disable(socket);
	timer_set_ms(listener->resume, PAUSE_AFTER_FAILURE_MS);
}

static void on_resume(evutil_socket_t fd, short what, void *listener)
{
	evconnlistener_enable(((struct listener *)listener)->socket);
}

/* Takes the socket and the path. */
static bool add(struct listeners *all, int fd, char *path, struct problem *problem)
{
	struct listener *listener = calloc(1, sizeof(*listener));
	struct event_base *base = loop_base(all->loop);

	if (listener) {
		*listener = (struct listener){ .all = all, .next = all->first, .path = path };
		all->first = listener;
		listener->resume = evtimer_new(base, on_resume, listener);
	} else {
		free(path);
	}
	if (listener && listener->resume)
		listener->socket =
			evconnlistener_new(base, on_accept, listener,
					   LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, fd);
	if (!listener || !listener->socket) {
		close(fd);
		return problem_set(problem, "%s", strerror(ENOMEM));
	}
	evconnlistener_set_error_cb(listener->socket, on_failure);
	return true;
}

static int bind_tcp(struct address *address)
{
	int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
	    error;

	if (fd < 0)
		return -1;
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
	if (address->any.sa_family == AF_INET6)
		setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){ 1 }, sizeof(int));
	if (bind(fd, &address->any, address->size) == 0 && listen(fd, SOMAXCONN) == 0 &&
	    getsockname(fd, &address->any, &address->size) == 0)
		return fd;
	error = errno;
	close(fd);
	errno = error;
	return -1;
}

bool listen_on_port(struct listeners *listeners, const struct words *addresses, int *port,
		    const char *option, struct problem *problem)
{
	for (size_t i = 0; i < addresses->count; i++) {
		struct address address;
		int fd, error;

		address_parse(addresses->at[i], &address);
		address_set_port(&address, *port);
		fd = bind_tcp(&address);
		error = errno;
		if (fd < 0)
			return problem_set(
				problem, "cannot listen on %s: %s; choose another with %s",
				address_format(&address).text, strerror(error),
				error == EADDRINUSE || error == EACCES ? option : "--listen");
		if (!add(listeners, fd, NULL, problem))
			return false;
		*port = address_port(&address);
	}
	return true;
}

bool listen_in_directory(struct listeners *listeners, const char *directory, const char *name,
			 struct problem *problem)
{
	char *path = path_join(directory, name);
	int fd = path ? unix_socket_listen(directory, name) : -1;

	if (fd >= 0)
		return add(listeners, fd, path, problem);
	problem_format(problem, "cannot listen on %s/%s: %s", directory, name, strerror(errno));
	free(path);
	return false;
}

void listeners_close(struct listeners *listeners)
{
	while (listeners->first) {
		struct listener *listener = listeners->first;

		listeners->first = listener->next;
		if (listener->socket)
			evconnlistener_free(listener->socket);
		if (listener->resume)
			event_free(listener->resume);
		if (listener->path)
			unlink(listener->path);
		free(listener->path);
		free(listener);
	}
}

/* A client that has vanished is found within a minute; one that is only idle answers the probes. */
enum {
	QUIET_SECONDS = 30,
	PROBE_SECONDS = 10,
	PROBES = 3,
	UNANSWERED_MS = 60000
};

void socket_watch_for_death(int fd)
{
	setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){ 1 }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){ QUIET_SECONDS }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){ PROBE_SECONDS }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPCNT, &(int){ PROBES }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){ UNANSWERED_MS }, sizeof(int));
}
