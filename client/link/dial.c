/* Making one connection: connecting, checking the certificate, and logging in. */
#include <ctype.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/link/internal.h"
#include "util/clock.h"
#include "util/path.h"

/* The dialling thread waits for `whole`, while the link's does the rest. */
struct opening {
	struct exchange whole, greeting;
	struct errand login;
	struct dialing *dialing;
	int fd;
	SSL *ssl;
	tn_login args;
	tn_return returning;
	tn_session session;
	uint64_t sent_ms;
	bool timed_out;
};

/* Returns 0 or an errno. */
static int connect_within(const struct link *link, int fd, const struct addrinfo *address,
			  uint64_t timeout_ms)
{
	struct pollfd wanted[] = { { .fd = fd, .events = POLLOUT },
				   { .fd = link->over_fd, .events = POLLIN } };
	socklen_t size = sizeof(int);
	int error = 0, ready;

	if (connect(fd, address->ai_addr, address->ai_addrlen) == 0)
		return 0;
	if (errno != EINPROGRESS)
		return errno;
	while ((ready = poll(wanted, ARRAY_SIZE(wanted), (int)timeout_ms)) < 0 && errno == EINTR)
		continue;
	if (ready == 0 || wanted[1].revents)
		return ETIMEDOUT;
	return ready < 0 || getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) != 0 ? errno
										     : error;
}

static int connect_tcp(const struct link *link, struct dialing *dialing)
{
	const struct url *url = &link->credentials.url;
	struct problem *problem = &dialing->problem;
	const struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV };
	struct addrinfo *addresses;
	int fd = -1, error;
	char port[16];

	snprintf(port, sizeof(port), "%d", url->port);
	error = getaddrinfo(url->host, port, &hints, &addresses);
	if (error) {
		problem_format(problem, "cannot find %s: %s", url->host, gai_strerror(error));
		return -1;
	}
	for (const struct addrinfo *at = addresses; at && fd < 0; at = at->ai_next) {
		fd = socket(at->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
		error = fd < 0 ? errno : connect_within(link, fd, at, dialing->patience_ms);
		if (error && fd >= 0)
			close(fd);
		fd = error ? -1 : fd;
	}
	freeaddrinfo(addresses);
	dialing->found_no_server = error == ECONNREFUSED;
	if (fd < 0)
		problem_format(problem, "cannot connect to %s: %s; is tenured listening there?",
			       url->server, strerror(error));
	else
		setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	return fd;
}

static int connect_locally(const char *state, struct dialing *dialing)
{
	int fd = unix_socket_connect(state, NATIVE_SOCKET_NAME);

	dialing->found_no_server = fd < 0 && (errno == ECONNREFUSED || errno == ENOENT);
	if (fd < 0)
		problem_format(&dialing->problem,
			       "cannot reach %s/" NATIVE_SOCKET_NAME
			       ": %s; is tenured running with this --state?",
			       state, strerror(errno));
	return fd;
}

/* OpenSSL checks that the server has the certificate's key; after_greeting() checks whose it is. */
static SSL *new_ssl(void)
{
	SSL_CTX *context = tls_context_new(TLS_client_method());
	SSL *ssl = context ? SSL_new(context) : NULL;

	SSL_CTX_free(context);
	if (!ssl || SSL_set_alpn_protos(ssl, (const unsigned char *)TENURE_ALPN,
					strlen(TENURE_ALPN)) != 0) {
		SSL_free(ssl);
		return NULL;
	}
	SSL_set_connect_state(ssl);
	return ssl;
}

/* It may have failed because the connection did, and then this does nothing more to that. */
static void fail(struct opening *opening, enum status st)
{
	struct link *link = opening->whole.link;

	if (link->stream)
		link_lose_connection(link, st);
	opening->timed_out = link->timed_out;
	link_finish(&opening->whole, st);
}

static void after_login(struct exchange *login)
{
	struct opening *opening = container_of(login, struct opening, login.exchange);
	enum status st =
		login->status == ST_OK ? status_from_wire(opening->session.status) : login->status;

	if (st != ST_OK) {
		fail(opening, st);
		return;
	}
	link_arrive(login->link, &opening->session, opening->sent_ms);
	link_finish(&opening->whole, ST_OK);
}

static void log_in(struct opening *opening, struct link *link)
{
	struct credentials *credentials = &link->credentials;

	opening->returning = (tn_return){ .id = link->session.id,
					  .boot_verifier = link->session.boot_verifier,
					  .term = atomic_load(&link->term),
					  .notices_heard = link->notices_heard };
	if (link->has_session)
		memcpy(opening->returning.ticket, link->session.ticket, sizeof(tn_ticket));
	opening->args =
		(tn_login){ link->features, credentials->url.user,
			    credentials->password ? credentials->password : (char *)"",
			    credentials->url.share, link->epoch ? &opening->returning : NULL };
	opening->sent_ms = clock_ms();
	opening->login = (struct errand){
		.exchange = { .link = link, .done = after_login },
		.procedure = TN_LOGIN,
		.body = RPC_BODY(tn_login, &opening->args),
		.decode = (xdrproc_t)xdr_tn_session,
		.result = &opening->session,
	};
	errand_send(&opening->login);
}

static void after_greeting(struct exchange *greeting)
{
	struct opening *opening = container_of(greeting, struct opening, greeting);
	struct fingerprint *presented = &opening->dialing->presented;
	struct link *link = greeting->link;
	enum status st = greeting->status;

	link->greeting = NULL;
	if (st == ST_OK && opening->ssl) {
		if (!fingerprint_of(SSL_get0_peer_certificate(opening->ssl), presented))
			st = ST_PROTOCOL;
		else if (strcmp(presented->hex, link->credentials.fingerprint.hex) != 0)
			st = ST_UNTRUSTED;
	}
	if (st == ST_OK)
		log_in(opening, link);
	else
		fail(opening, st);
}

static void greet(struct task *task)
{
	struct opening *opening = container_of(task, struct opening, greeting.task);
	struct link *link = opening->greeting.link;
	const struct stream_options options = { .handlers = &link_stream_handlers,
						.context = link,
						.largest_record = TN_MAX_RECORD,
						.most_unsent = 0 };

	link->is_renewing = link->is_logging_off = link->timed_out = false;
	link->stream = stream_new(loop_base(link->loop), opening->fd, opening->ssl, &options);
	if (!link->stream || link->has_ended) {
		fail(opening, link->stream ? ST_DISCONNECTED : ST_NO_MEMORY);
		return;
	}
	/* Closing a Unix socket that has logged in would end the session that it came back for. */
	link->patience_ms = opening->dialing->patience_ms;
	if (link_is_local(link) && link->epoch)
		link->patience_ms = link->handlers.arrived ? UINT64_MAX : link->server_timeout_ms;
	link->fd = opening->fd;
	link->unheard_ms = link->bytes_moved = 0;
	link->greeting = &opening->greeting;
	timer_set_ms(link->timer, lease_tick_ms(link));
}

/* They may be part of it, so they are not trimmed. */
static bool has_outer_space(const char *password)
{
	return password && *password &&
	       (isspace((unsigned char)password[0]) ||
		isspace((unsigned char)password[strlen(password) - 1]));
}

static void describe_failure(const struct credentials *credentials, enum status st, bool timed_out,
			     struct problem *problem)
{
	const struct url *url = &credentials->url;

	if (timed_out)
		problem_format(problem, "%s: no answer in time", url->server);
	else if (st == ST_LOGIN_FAILED && !*url->user)
		problem_format(problem, "%s has no guests: put USER@ before the host", url->server);
	else if (st == ST_LOGIN_FAILED)
		problem_format(problem, "%s at %s: %s%s", url->user, url->server, status_text(st),
			       has_outer_space(credentials->password)
				       ? "; the password given begins or ends with a space"
				       : "");
	else if (st == ST_NO_SHARE || st == ST_DENIED)
		problem_format(problem, "share %s on %s: %s", url->share, url->server,
			       status_text(st));
	else
		problem_format(problem, "%s: %s", url->server, status_text(st));
}

enum status link_dial(struct link *link, struct dialing *dialing)
{
	struct opening opening = {
		.whole.link = link,
		.greeting = { .link = link, .done = after_greeting, .task.run = greet },
		.dialing = dialing,
		.fd = link_is_local(link) ? connect_locally(link->credentials.state, dialing)
					  : connect_tcp(link, dialing),
	};
	enum status st = ST_NO_MEMORY;

	if (opening.fd < 0)
		return ST_DISCONNECTED;
	opening.ssl = link_is_local(link) ? NULL : new_ssl();
	if (opening.ssl || link_is_local(link)) {
		loop_post(link->loop, &opening.greeting.task);
		st = link_wait(&opening.whole);
	} else {
		close(opening.fd);
	}
	if (st != ST_OK)
		describe_failure(&link->credentials, st, opening.timed_out, &dialing->problem);
	return st;
}
