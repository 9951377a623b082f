/*
 * One session with a server. Its own thread does the I/O; any thread may make calls. A connection
 * that is lost is made again, and the exchanges that were under way then run exactly once.
 */
#ifndef CLIENT_LINK_LINK_H
#define CLIENT_LINK_LINK_H

#include "client/link/exchange.h"
#include "client/link/settings.h"
#include "client/link/url.h"

/* What a login has found. */
struct link_arrival {
	bool is_new_session, has_restarted;
	unsigned flags; /* of tn_session */
	uint32_t term, lease_ms;
	uint64_t epoch; /* counts the link's sessions, from 1 */
};

/* Called on the link's thread, so they must not wait for an exchange. Any may be NULL. */
struct link_handlers {
	void (*notice)(void *context, const tn_notice *notice);
	void (*goodbye)(void *context); /* write back, and then call link_start_over() */
	void (*renewed)(void *context, uint32_t term);
	void (*ended)(void *context);

	/* Exchanges wait. It comes again, from another thread, for each login that is refused. */
	void (*away)(void *context, uint64_t since_ms, bool is_refused);

	/*
	 * After every login. In a new session, only exchanges with its epoch are sent until
	 * link_go_on(). A link without this ends with its first session, or after server-timeout.
	 */
	void (*arrived)(void *context, const struct link_arrival *arrival);

	/* What became of an exchange that was abandoned. It comes before any later one is sent. */
	void (*orphan_answered)(void *context, const tn_reply *reply);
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

/* Logs off. Every exchange then ends as ST_DISCONNECTED, and `ended` is the last handler called. */
void link_hang_up(struct link *link);

/* Logs off, and begins a new session. */
void link_start_over(struct link *link);

/* After `arrived`: sends the exchanges that have waited, if that session is still the link's. */
void link_go_on(struct link *link, uint64_t epoch);

/* Hangs up, and waits for that. No other thread may be using the link. */
void link_close(struct link *link);

void link_submit(struct exchange *exchange, struct link *link);
enum status link_wait(struct exchange *exchange);
enum status link_run(struct exchange *exchange, struct link *link);

/* Waits until the server has finished or parked it, and says whether it has finished. */
bool link_wait_until_parked(struct exchange *exchange);

/* Has the exchange end as ST_CANCELLED if it is waiting, here or on the server. */
void link_cancel(struct exchange *exchange);

/*
 * The same, but it does not wait for a server that is away: the exchange has then ended on return,
 * with `why`, or with ST_UNCERTAIN if it may have changed a file.
 */
void link_abandon(struct exchange *exchange, enum status why);

/* A round trip. Whatever the server had to say before it has been handled when it returns. */
enum status link_ping(struct link *link);

/* The result needs xdr_free(). */
enum status link_list_shares(struct link *link, tn_shares *shares);

/* For how long from now grants that were given in this term may be trusted. */
uint64_t link_lease_left_ms(struct link *link, uint32_t term);

/* If it has given its session up, when the last connection fell silent; else 0. */
uint64_t link_lost_at_ms(struct link *link);

bool link_may_write(struct link *link);
uint64_t link_requests(struct link *link);

#endif
