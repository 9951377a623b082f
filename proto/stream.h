/*
 * RPC records over a socket, with or without TLS, on one libevent loop. Unlike a bufferevent, it
 * reads each record straight into one buffer of its own size, and sends many TLS records with one
 * system call.
 */
#ifndef PROTO_STREAM_H
#define PROTO_STREAM_H

#include <event2/event.h>
#include <openssl/ssl.h>

#include "proto/rpc.h"
#include "util/pages.h"

struct stream;

enum stream_end {
	STREAM_CLOSED_BY_PEER,
	STREAM_BROKEN,
	STREAM_BAD_TLS,
	STREAM_BAD_RECORD,
};

/* Any of these may free the stream. */
struct stream_handlers {
	void (*ready)(void *context); /* the handshake is over; may be NULL */
	void (*record)(void *context, struct record *record); /* takes the record */
	void (*ended)(void *context, enum stream_end why);    /* the last call */
};

struct stream_options {
	const struct stream_handlers *handlers;
	void *context;
	size_t largest_record;
	/* Reading stops while more than this is unsent. Only one end may do so; 0 for never. */
	size_t most_unsent;
	bool is_netbios; /* each record has just its length before it, as SMB has it */
};

/*
 * Takes the socket, and `ssl`, which may be NULL, even if it fails. With TLS, the threads that run
 * and free the stream must block or ignore SIGPIPE.
 */
struct stream *stream_new(struct event_base *base, int fd, SSL *ssl,
			  const struct stream_options *options);

/* Sends what the socket will take at once, and closes it. */
void stream_free(struct stream *stream);

void stream_set_context(struct stream *stream, void *context);
void stream_set_largest_record(struct stream *stream, size_t size);

/* No record is delivered while it is held. */
void stream_suspend(struct stream *stream, bool held);

/* Outside its callbacks: on the old loop's thread, and then on the new one's. */
void stream_leave_loop(struct stream *stream);
bool stream_join_loop(struct stream *stream, struct event_base *base);

SSL *stream_ssl(const struct stream *stream);

/* What is appended here is sent when the loop has run its other callbacks. */
struct evbuffer *stream_output(struct stream *stream);

/* Without TLS: they are sent after what the output has now. Takes them, even if it fails. */
bool stream_add_pages(struct stream *stream, struct pages *pages);

const char *stream_end_text(enum stream_end why);

#endif
