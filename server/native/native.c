/* Accepting connections, and dealing them out to the loops. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "server/certificate.h"
#include "server/native/internal.h"
#include "util/path.h"

struct arrival {
	struct task task;
	struct lane *lane;
	int fd;
	bool is_local;
	struct address peer;
};

static void arrive(struct task *task)
{
	struct arrival *arrival = container_of(task, struct arrival, task);

	session_start(arrival->lane, arrival->fd, arrival->is_local ? NULL : &arrival->peer);
	free(arrival);
}

/* The limit applies at the login, since this connection may be one that resumes a session. */
static void on_accepted(void *context, int fd, const struct address *peer)
{
	struct native *native = context;
	const struct config *config = native->server->config;
	struct arrival *arrival = calloc(1, sizeof(*arrival));

	if (!arrival) {
		close(fd);
		return;
	}
	atomic_fetch_add(&native->sessions, 1);
	arrival->task.run = arrive;
	arrival->lane = &native->lanes[native->next_lane++ % config->loops];
	arrival->fd = fd;
	arrival->is_local = !peer;
	if (peer)
		arrival->peer = *peer;
	loop_post(arrival->lane->loop, &arrival->task);
}

static void end_sessions(struct task *task)
{
	struct lane *lane = container_of(task, struct lane, closing);

	lane->is_closing = true;
	list_each_safe(at, &lane->strangers)
		session_end(container_of(at, struct session, in_lane));
	list_each_safe(at, &lane->sessions)
		session_end(container_of(at, struct session, in_lane));
}

static int choose_protocol(SSL *ssl, const unsigned char **chosen, unsigned char *chosen_size,
			   const unsigned char *offered, unsigned offered_size, void *context)
{
	return SSL_select_next_proto((unsigned char **)chosen, chosen_size,
				     (const unsigned char *)TENURE_ALPN, strlen(TENURE_ALPN),
				     offered, offered_size) == OPENSSL_NPN_NEGOTIATED
		       ? SSL_TLSEXT_ERR_OK
		       : SSL_TLSEXT_ERR_ALERT_FATAL;
}

static bool start_listening(struct native *native, struct problem *problem)
{
	struct server *server = native->server;

	if (server->port != PORT_OFF) {
		native->tls = certificate_load(server->config, &server->fingerprint, problem);
		if (!native->tls || !listen_on_port(&native->listeners, &server->config->listen,
						    &server->port, "--port", problem))
			return false;
		SSL_CTX_set_alpn_select_cb(native->tls, choose_protocol, NULL);
	}
	return listen_in_directory(&native->listeners, server->config->state, NATIVE_SOCKET_NAME,
				   problem);
}

struct native *native_open(struct server *server, struct problem *problem)
{
	struct native *native = calloc(1, sizeof(*native));

	if (native)
		native->lanes = calloc(server->config->loops, sizeof(*native->lanes));
	if (!native || !native->lanes) {
		problem_format(problem, "%s", strerror(ENOMEM));
		free(native);
		return NULL;
	}
	native->server = server;
	native->listeners = (struct listeners){ server->loops[0], on_accepted, native, NULL };
	for (size_t i = 0; i < server->config->loops; i++) {
		struct lane *lane = &native->lanes[i];

		*lane = (struct lane){ .native = native,
				       .loop = server->loops[i],
				       .closing.run = end_sessions };
		list_init(&lane->sessions);
		list_init(&lane->strangers);
	}
	native->journals = journals_open(
		server, LEASES_OF_SILENCE * server->config->session_lease_ms, problem);
	if (!native->journals || !start_listening(native, problem)) {
		native_free(native);
		return NULL;
	}
	return native;
}

void native_stop_admitting(struct native *native)
{
	atomic_store(&native->is_stopping, true);
}

void native_close(struct native *native)
{
	listeners_close(&native->listeners);
	for (size_t i = 0; i < native->server->config->loops; i++)
		loop_post(native->lanes[i].loop, &native->lanes[i].closing);
}

bool native_is_idle(struct native *native)
{
	return atomic_load(&native->sessions) == 0;
}

void native_free(struct native *native)
{
	if (!native)
		return;
	listeners_close(&native->listeners);
	journals_free(native->journals);
	SSL_CTX_free(native->tls);
	free(native->lanes);
	free(native);
}
