#ifndef CLIENT_LINK_INTERNAL_H
#define CLIENT_LINK_INTERNAL_H

#include <stdatomic.h>

#include "client/link/link.h"
#include "proto/stream.h"
#include "util/loop.h"

/* A call that is no chain of steps. It takes no slot, and ends with its connection. */
struct errand {
	struct exchange exchange; /* so that it is waited for in the same way */
	uint32_t procedure;
	struct rpc_body body;
	xdrproc_t decode; /* may be NULL */
	void *result;
};

enum slot_class {
	SLOTS_ORDINARY,
	SLOTS_URGENT,
	SLOTS_RECOVERY,
	SLOT_CLASSES
};

/* A request that the server may have, from its first sending to its reply. */
struct slot {
	struct exchange *exchange; /* NULL in an orphan: one that was abandoned */
	uint64_t serial;	   /* 0 if the slot is free */
	uint32_t xid;
	bool is_on_this_connection, is_cancelled;
};

struct link {
	struct loop *loop;
	struct link_handlers handlers;
	void *context;
	struct credentials credentials;
	uint64_t connect_timeout_ms, server_timeout_ms, features;

	/* Of the link's thread: the session */
	tn_session session;
	uint64_t epoch, last_serial, notices_heard;
	struct slot slots[TN_ALL_SLOTS];
	struct list queued[SLOT_CLASSES];
	unsigned orphans;
	bool has_session, is_recovering, has_ended;
	struct task hang_up, start_over;

	/* Of the link's thread: the connection */
	struct stream *stream; /* NULL while there is none */
	int fd, kept_fd;
	struct event *timer;
	struct list errands;	   /* sent */
	struct exchange *greeting; /* finishes with the handshake */
	uint32_t last_xid;
	uint64_t unheard_ms; /* how long it has ticked since the server last sent anything */
	uint64_t patience_ms, bytes_moved;
	struct errand renewal, logoff;
	tn_renewal renewed;
	uint64_t renewal_sent_ms;
	bool is_logged_in, is_renewing, is_logging_off, timed_out;

	pthread_mutex_t lock; /* for these, and each exchange's `waiter`, `parked` and `finished` */
	pthread_cond_t changed;
	bool is_over, must_dial;
	uint64_t away_since_ms;

	pthread_t dialer;
	bool has_dialer;
	int over_fd; /* readable once it is over */

	atomic_bool is_hanging_up, is_starting_over, may_write;
	atomic_uint term;
	atomic_uint_fast64_t lease_ends_ms, requests;
};

/* Functions here are for the link's thread, unless they say otherwise. */

/* link.c */

extern const struct stream_handlers link_stream_handlers;

/* Returns false if that cost the connection. */
bool link_send_call(struct link *link, uint32_t xid, uint32_t procedure, struct rpc_body body);
void errand_send(struct errand *errand);
void link_finish(struct exchange *exchange, enum status st);
void link_note_parked(struct exchange *exchange);

/* From another thread: runs the task of `done`, which must finish that, on the link's; and waits.
 */
enum status link_have_run(struct link *link, struct exchange *done, void (*run)(struct task *task));

/* An xid ends in its request's slot, so that a reply finds it at once, or in one of these. */
enum {
	SLOT_BITS = 7,
	SLOT_MASK = (1 << SLOT_BITS) - 1,
	FOR_ERRAND = SLOT_MASK,
	FOR_NOBODY = SLOT_MASK - 1
};

static inline uint32_t link_next_xid(struct link *link, unsigned ending)
{
	return ++link->last_xid << SLOT_BITS | ending;
}

/* slots.c */

struct slot *slot_of(struct link *link, uint32_t xid);

/* Sets `*record` to NULL if it takes it. Returns false if the reply is malformed. */
bool slot_take_reply(struct link *link, struct slot *slot, struct rpc_message *message,
		     struct record **record);

/* Sends whatever may be sent now: first, in their order, the requests of earlier connections. */
void slots_send(struct link *link);

void slots_note_away(struct link *link);

/* Of the requests that an earlier session had, ends those that it would not be safe to repeat. */
void slots_enter_session(struct link *link);

/* With `queued_too`, no exchange is left. */
void slots_fail(struct link *link, enum status st, bool queued_too);

/* dial.c; on any other thread */

struct dialing {
	uint64_t patience_ms;
	struct fingerprint presented;
	struct problem problem;
	bool found_no_server; /* the host is there, and nothing listens */
};

/* One try at connecting and logging in. */
enum status link_dial(struct link *link, struct dialing *dialing);

/* absence.c */

/* After a login. `sent_ms` is when it was sent. */
void link_arrive(struct link *link, const tn_session *session, uint64_t sent_ms);

/* Closes the connection. If that had a session, the link goes on to make another, or ends. */
void link_lose_connection(struct link *link, enum status st);
void link_end(struct link *link, enum status st);

/* lease.c */

void lease_begin(struct link *link, uint64_t sent_ms, bool is_new_session);
uint64_t lease_tick_ms(const struct link *link);
void lease_tick(evutil_socket_t fd, short what, void *argument);

static inline bool link_is_local(const struct link *link)
{
	return !*link->credentials.url.host;
}

#endif
