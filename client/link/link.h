/* One session with a server. Its own thread does the I/O; any thread may make calls. */
#ifndef CLIENT_LINK_LINK_H
#define CLIENT_LINK_LINK_H

#include "client/link/exchange.h"
#include "client/link/settings.h"
#include "client/link/url.h"

/* Called on the link's thread, so they must not wait for an exchange. Any may be NULL. */
struct link_handlers {
	void (*notice)(void *context, const tn_notice *notice);
	void (*goodbye)(void *context); /* write back, and then call link_hang_up() */
	void (*ended)(void *context);
};

/* Where to go, and as whom: see credentials.h. */
struct credentials {
	struct url url;
	char *state;
	char *password;			/* NULL for a guest, and on the Unix socket */
	struct fingerprint fingerprint; /* the only certificate that will do */
};

struct link_options {
	const struct credentials *credentials;
	const struct settings *settings;
	const struct link_handlers *handlers; /* may be NULL */
	void *context;
};

/* No password is sent unless the certificate matches. ST_UNTRUSTED sets `*presented`. */
enum status link_open(const struct link_options *options, struct link **opened,
		      struct fingerprint *presented, struct problem *problem);

/* Begins a new session on a link that has ended. The handlers stay. One thread at a time. */
enum status link_reopen(struct link *link, const struct link_options *options,
			struct problem *problem);

/* Logs off. Every exchange then ends as ST_DISCONNECTED, and `ended` is the last handler called. */
void link_hang_up(struct link *link);

/* Hangs up, and waits for that. No other thread may be using the link. */
void link_close(struct link *link);

void link_submit(struct exchange *exchange, struct link *link);
enum status link_wait(struct exchange *exchange);
enum status link_run(struct exchange *exchange, struct link *link);

/* Waits until the server has finished or parked it, and says whether it has finished. */
bool link_wait_until_parked(struct exchange *exchange);

/* Asks the server to give the exchange up, if it is waiting there. */
void link_cancel(struct exchange *exchange);

/* A round trip. Whatever the server had to say before it has been handled when it returns. */
enum status link_ping(struct link *link);

/* The result needs xdr_free(). */
enum status link_list_shares(struct link *link, tn_shares *shares);

/* For how long from now grants that were given in this term may be trusted. */
uint64_t link_lease_left_ms(struct link *link, uint32_t term);

/* Not during link_reopen(). */
bool link_may_write(const struct link *link);
uint64_t link_boot_verifier(const struct link *link);

uint64_t link_requests(struct link *link);

#endif
