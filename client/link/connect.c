/* A link's beginning and end: connecting, checking the certificate, logging in and logging off. */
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

/* The opener waits for `whole`, while the link's thread does the rest. */
struct opening {
	struct exchange whole, greeting;
	struct errand login;
	const struct credentials *credentials;
	struct fingerprint *presented;
	int fd;
	SSL *ssl;
	tn_login args;
	uint64_t patience_ms, sent_ms;
};

/* Returns 0 or an errno. */
static int connect_within(int fd, const struct addrinfo *address, uint64_t timeout_ms)
{
	struct pollfd wanted = { .fd = fd, .events = POLLOUT };
	socklen_t size = sizeof(int);
	int error = 0, ready;

	if (connect(fd, address->ai_addr, address->ai_addrlen) == 0)
		return 0;
	if (errno != EINPROGRESS)
		return errno;
	while ((ready = poll(&wanted, 1, (int)timeout_ms)) < 0 && errno == EINTR)
		continue;
	if (ready == 0)
		return ETIMEDOUT;
	return ready < 0 || getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) != 0 ? errno
										     : error;
}

static int connect_tcp(const struct url *url, uint64_t timeout_ms, struct problem *problem)
{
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
		error = fd < 0 ? errno : connect_within(fd, at, timeout_ms);
		if (error && fd >= 0)
			close(fd);
		fd = error ? -1 : fd;
	}
	freeaddrinfo(addresses);
	if (fd < 0)
		problem_format(problem, "cannot connect to %s: %s; is tenured listening there?",
			       url->server, strerror(error));
	else
		setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	return fd;
}

static int connect_locally(const char *state, struct problem *problem)
{
	int fd = unix_socket_connect(state, NATIVE_SOCKET_NAME);

	if (fd < 0)
		problem_format(problem,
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

static void after_login(struct exchange *login)
{
	struct opening *opening = container_of(login, struct opening, login.exchange);
	struct link *link = login->link;
	enum status st =
		login->status == ST_OK ? status_from_wire(link->session.status) : login->status;

	if (st == ST_OK)
		lease_begin(link, opening->sent_ms);
	link_finish(&opening->whole, st);
}

static void after_greeting(struct exchange *greeting)
{
	struct opening *opening = container_of(greeting, struct opening, greeting);
	enum status st = greeting->status;

	greeting->link->greeting = NULL;
	if (st == ST_OK && opening->ssl) {
		if (!fingerprint_of(SSL_get0_peer_certificate(opening->ssl), opening->presented))
			st = ST_PROTOCOL;
		else if (strcmp(opening->presented->hex, opening->credentials->fingerprint.hex) !=
			 0)
			st = ST_UNTRUSTED;
	}
	if (st != ST_OK) {
		link_finish(&opening->whole, st);
		return;
	}
	opening->sent_ms = clock_ms();
	opening->login = (struct errand){
		.exchange.done = after_login,
		.procedure = TN_LOGIN,
		.body = RPC_BODY(tn_login, &opening->args),
		.decode = (xdrproc_t)xdr_tn_session,
		.result = &greeting->link->session,
	};
	errand_send(&opening->login, greeting->link);
}

static void greet(struct task *task)
{
	struct opening *opening = container_of(task, struct opening, greeting.task);
	struct link *link = opening->greeting.link;
	const struct stream_options options = { .handlers = &link_stream_handlers,
						.context = link,
						.largest_record = TN_MAX_RECORD,
						.most_unsent = 0 };

	link->stream = stream_new(loop_base(link->loop), opening->fd, opening->ssl, &options);
	if (!link->stream) {
		link_finish(&opening->whole, ST_NO_MEMORY);
		return;
	}
	link->is_logged_in = link->is_renewing = link->is_logging_off = link->timed_out = false;
	link->patience_ms = opening->patience_ms;
	link->unheard_ms = 0;
	atomic_store(&link->is_hanging_up, false);
	pthread_mutex_lock(&link->lock);
	link->is_over = false;
	pthread_mutex_unlock(&link->lock);
	link->greeting = &opening->greeting;
	timer_set_ms(link->timer, lease_tick_ms(link));
}

static void after_logoff(struct exchange *logoff)
{
	link_end(logoff->link, ST_DISCONNECTED);
}

static void hang_up(struct task *task)
{
	struct link *link = container_of(task, struct link, hang_up);

	atomic_store(&link->lease_ends_ms, 0);
	link->is_logging_off = true;
	link->logoff = (struct errand){ .exchange.done = after_logoff, .procedure = TN_LOGOFF };
	if (link->is_logged_in)
		errand_send(&link->logoff, link);
	else
		link_end(link, ST_DISCONNECTED);
}

void link_hang_up(struct link *link)
{
	if (!atomic_exchange(&link->is_hanging_up, true))
		loop_post(link->loop, &link->hang_up);
}

static void link_free(struct link *link)
{
	if (link->timer)
		event_free(link->timer);
	loop_free(link->loop);
	pthread_cond_destroy(&link->over);
	pthread_mutex_destroy(&link->lock);
	free(link);
}

static struct link *link_new(const struct link_options *options)
{
	struct link *link = calloc(1, sizeof(*link));

	if (!link)
		return NULL;
	if (options->handlers)
		link->handlers = *options->handlers;
	link->context = options->context;
	link->is_over = true;
	link->server_timeout_ms = options->settings->server_timeout_ms;
	link->hang_up.run = hang_up;
	list_init(&link->queued[false]);
	list_init(&link->queued[true]);
	list_init(&link->errands);
	pthread_mutex_init(&link->lock, NULL);
	pthread_cond_init(&link->over, NULL);
	link->loop = loop_new();
	if (link->loop)
		link->timer = evtimer_new(loop_base(link->loop), lease_tick, link);
	if (link->timer && loop_start(link->loop, "tenure-link"))
		return link;
	link_free(link);
	return NULL;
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

static void hang_up_and_wait(struct link *link)
{
	link_hang_up(link);
	pthread_mutex_lock(&link->lock);
	while (!link->is_over)
		pthread_cond_wait(&link->over, &link->lock);
	pthread_mutex_unlock(&link->lock);
}

static enum status log_in(struct link *link, const struct link_options *options,
			  struct fingerprint *presented, struct problem *problem)
{
	const struct credentials *credentials = options->credentials;
	const struct url *url = &credentials->url;
	struct opening opening = {
		.whole.link = link,
		.greeting = { .link = link, .done = after_greeting, .task.run = greet },
		.credentials = credentials,
		.presented = presented,
		.patience_ms = options->settings->connect_timeout_ms,
		.fd = *url->host ? connect_tcp(url, options->settings->connect_timeout_ms, problem)
				 : connect_locally(credentials->state, problem),
		.args = { 0, (char *)url->user,
			  credentials->password ? credentials->password : (char *)"",
			  (char *)url->share },
	};
	enum status st;

	if (opening.fd < 0)
		return ST_DISCONNECTED;
	opening.ssl = *url->host ? new_ssl() : NULL;
	if (*url->host && !opening.ssl) {
		close(opening.fd);
		describe_failure(credentials, ST_NO_MEMORY, false, problem);
		return ST_NO_MEMORY;
	}
	loop_post(link->loop, &opening.greeting.task);
	st = link_wait(&opening.whole);
	if (st != ST_OK) {
		hang_up_and_wait(link);
		describe_failure(credentials, st, link->timed_out, problem);
	}
	return st;
}

enum status link_open(const struct link_options *options, struct link **opened,
		      struct fingerprint *presented, struct problem *problem)
{
	enum status st = ST_NO_MEMORY;

	*opened = link_new(options);
	if (*opened)
		st = log_in(*opened, options, presented, problem);
	else
		describe_failure(options->credentials, st, false, problem);
	if (st != ST_OK) {
		link_close(*opened);
		*opened = NULL;
	}
	return st;
}

enum status link_reopen(struct link *link, const struct link_options *options,
			struct problem *problem)
{
	struct fingerprint presented;

	return log_in(link, options, &presented, problem);
}

void link_close(struct link *link)
{
	if (!link)
		return;
	hang_up_and_wait(link);
	loop_stop(link->loop);
	link_free(link);
}
