#ifndef CLIENT_LINK_INTERNAL_H
#define CLIENT_LINK_INTERNAL_H

#include <stdatomic.h>

#include "client/link/link.h"
#include "proto/stream.h"
#include "util/loop.h"

/* A call that is no chain of steps, and takes no slot. */
struct errand {
	struct exchange exchange; /* so that it is waited for in the same way */
	uint32_t procedure;
	struct rpc_body body;
	xdrproc_t decode; /* may be NULL */
	void *result;
};

struct link {
	struct loop *loop;
	struct link_handlers handlers;
	void *context;
	uint64_t patience_ms; /* for a server that says nothing; the link's thread changes it */
	uint64_t server_timeout_ms;
	tn_session session;

	/* Of the link's thread. */
	struct stream *stream; /* NULL once it has ended */
	struct event *timer;
	struct exchange *slots[TN_ALL_SLOTS];
	struct list queued[2];	   /* for a slot: ordinary ones, and urgent ones */
	struct list errands;	   /* sent */
	struct exchange *greeting; /* finishes with the handshake */
	uint32_t last_xid;
	uint64_t unheard_ms; /* how long it has ticked since the server last sent anything */
	struct errand renewal, logoff;
	tn_renewal renewed;
	uint64_t renewal_sent_ms;
	bool is_logged_in, is_renewing, is_logging_off, timed_out;
	struct task hang_up;

	pthread_mutex_t lock; /* for each exchange's `waiter`, `parked` and `finished` */
	pthread_cond_t over;
	bool is_over;

	atomic_bool is_hanging_up;
	atomic_uint term;
	atomic_uint_fast64_t lease_ends_ms, requests;
};

/* link.c */

extern const struct stream_handlers link_stream_handlers;

/* These three, on the link's thread. */
void errand_send(struct errand *errand, struct link *link);
void link_finish(struct exchange *exchange, enum status st);
void link_end(struct link *link, enum status st);

/* lease.c; on the link's thread */

/* `sent_ms` is when the login was sent. */
void lease_begin(struct link *link, uint64_t sent_ms);
uint64_t lease_tick_ms(const struct link *link);
void lease_tick(evutil_socket_t fd, short what, void *argument);

#endif
