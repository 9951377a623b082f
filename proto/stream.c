#include "proto/stream.h"

#include <arpa/inet.h>
#include <errno.h>
#include <openssl/err.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "util/list.h"

#define TLS_BATCH (256 * KIB)
#define PLAIN_READ_AHEAD (4 * KIB)
#define NETBIOS_KEEP_ALIVE 0x85000000u
#define BYTES_PER_TURN MIB /* then the loop's other connections get theirs */

enum {
	MOST_FRAGMENTS = 4096
};

/* Negative results of reading and writing. */
enum {
	IO_WAIT = -1,
	IO_ENDED = -2
};

struct queued_pages {
	struct list link;
	uint64_t after; /* this many bytes of the output have been sent */
	struct pages pages;
};

struct stream {
	struct stream_options options;
	int fd;
	SSL *ssl;
	BIO *plain; /* the reading side, without TLS */
	struct event *readable, *writable;
	struct evbuffer *output;
	uint64_t output_sent;
	struct list pages;

	unsigned char mark[4];
	size_t mark_got;
	struct record *record;
	size_t record_got;
	unsigned fragments;
	bool in_last_fragment;

	bool shaking_hands, held, paused, write_is_due, in_callback, freed, ended;
	enum stream_end why;
};

static ssize_t end_with(struct stream *stream, enum stream_end why)
{
	if (!stream->ended)
		stream->why = why;
	stream->ended = true;
	return IO_ENDED;
}

static void wait_to_write(struct stream *stream)
{
	stream->write_is_due = true;
	event_add(stream->writable, NULL);
}

/* SSL_get_error() would blame the next call for whatever others left in the thread's queue. */
static SSL *clean_ssl(const struct stream *stream)
{
	if (ERR_peek_error())
		ERR_clear_error();
	return stream->ssl;
}

static ssize_t tls_result(struct stream *stream, int result)
{
	int error = result > 0 ? SSL_ERROR_NONE : SSL_get_error(stream->ssl, result);

	switch (error) {
	case SSL_ERROR_NONE:
		return result;
	case SSL_ERROR_WANT_WRITE:
		wait_to_write(stream);
		return IO_WAIT;
	case SSL_ERROR_WANT_READ:
		return IO_WAIT;
	case SSL_ERROR_ZERO_RETURN:
		return end_with(stream, STREAM_CLOSED_BY_PEER);
	default:
		ERR_clear_error();
		return end_with(stream, error == SSL_ERROR_SSL ? STREAM_BAD_TLS : STREAM_BROKEN);
	}
}

static ssize_t read_some(struct stream *stream, void *into, size_t size)
{
	int got;

	if (stream->ssl)
		return tls_result(stream, SSL_read(clean_ssl(stream), into, (int)size));
	got = BIO_read(stream->plain, into, (int)size);
	if (got > 0)
		return got;
	if (BIO_should_retry(stream->plain))
		return IO_WAIT;
	return end_with(stream,
			got == 0 || errno == ECONNRESET ? STREAM_CLOSED_BY_PEER : STREAM_BROKEN);
}

static bool has_read_ahead(struct stream *stream)
{
	if (!stream->ssl)
		return BIO_pending(stream->plain) > 0;
	return SSL_pending(stream->ssl) > 0 || BIO_pending(SSL_get_rbio(stream->ssl)) > 0;
}

/* The mark is complete: makes room for its fragment. */
static void begin_fragment(struct stream *stream)
{
	struct record *larger;
	uint32_t mark;
	size_t size;

	memcpy(&mark, stream->mark, sizeof(mark));
	size = stream->record_got +
	       (ntohl(mark) & (stream->options.is_netbios ? UINT32_MAX : ~RPC_LAST_FRAGMENT));
	stream->in_last_fragment = stream->options.is_netbios || (ntohl(mark) & RPC_LAST_FRAGMENT);
	if (stream->options.is_netbios && size == NETBIOS_KEEP_ALIVE) {
		stream->mark_got = 0;
		return;
	}
	if (size > stream->options.largest_record || ++stream->fragments > MOST_FRAGMENTS) {
		end_with(stream, STREAM_BAD_RECORD);
		return;
	}
	larger = realloc(stream->record, sizeof(*larger) + size);
	if (!larger) {
		end_with(stream, STREAM_BROKEN);
		return;
	}
	larger->size = size;
	stream->record = larger;
}

static void end_fragment(struct stream *stream)
{
	struct record *record = stream->record;

	stream->mark_got = 0;
	if (!stream->in_last_fragment)
		return;
	stream->record = NULL;
	stream->record_got = 0;
	stream->fragments = 0;
	stream->options.handlers->record(stream->options.context, record);
}

static ssize_t read_step(struct stream *stream)
{
	const size_t mark_size = sizeof(stream->mark);
	ssize_t got;

	if (stream->mark_got < mark_size) {
		got = read_some(stream, stream->mark + stream->mark_got,
				mark_size - stream->mark_got);
		stream->mark_got += got > 0 ? (size_t)got : 0;
		if (stream->mark_got == mark_size)
			begin_fragment(stream);
	} else {
		got = read_some(stream, stream->record->bytes + stream->record_got,
				stream->record->size - stream->record_got);
		stream->record_got += got > 0 ? (size_t)got : 0;
	}
	if (!stream->ended && stream->mark_got == mark_size &&
	    stream->record_got == stream->record->size)
		end_fragment(stream);
	return got;
}

/* Pages do not count: they take no memory, and there are only a few pipes for them. */
static bool is_backed_up(const struct stream *stream)
{
	size_t most = stream->options.most_unsent;

	return stream->held || (most && evbuffer_get_length(stream->output) > most);
}

/* Any timeout above 0 would last a tick of libevent's coarse clock. */
static void read_next_round(struct stream *stream)
{
	event_add(stream->readable, &(struct timeval){ 0 });
}

/* By a timer, so that a busy peer waits for the loop's next round like the others. */
static void resume_if_free(struct stream *stream)
{
	if (stream->paused && !is_backed_up(stream)) {
		stream->paused = false;
		read_next_round(stream);
	}
}

static void read_records(struct stream *stream)
{
	for (size_t total = 0; !stream->ended && !stream->freed;) {
		ssize_t got;

		if (is_backed_up(stream)) {
			stream->paused = true;
			event_del(stream->readable);
			return;
		}
		got = read_step(stream);
		if (got < 0 || stream->ended || stream->freed)
			return;
		total += (size_t)got;
		/* The socket stays readable if it has more; what was read ahead would be missed. */
		if ((stream->mark_got == 0 || total >= BYTES_PER_TURN) && !has_read_ahead(stream))
			return;
		if (total >= BYTES_PER_TURN) {
			read_next_round(stream);
			return;
		}
	}
}

static ssize_t socket_result(struct stream *stream, ssize_t wrote)
{
	if (wrote > 0)
		return wrote;
	if (wrote == 0 || (errno != EAGAIN && errno != EINTR))
		return end_with(stream, errno == EPIPE ? STREAM_CLOSED_BY_PEER : STREAM_BROKEN);
	wait_to_write(stream);
	return IO_WAIT;
}

/* With `most`, pages come after that many bytes. */
static ssize_t write_bytes(struct stream *stream, size_t most)
{
	struct evbuffer_iovec pieces[16];
	size_t count = (size_t)evbuffer_peek(stream->output, -1, NULL, pieces, ARRAY_SIZE(pieces));
	struct msghdr message = { .msg_iov = pieces, .msg_iovlen = MIN(count, ARRAY_SIZE(pieces)) };
	size_t left = most ? most : SIZE_MAX;
	ssize_t wrote;

	for (size_t i = 0; i < message.msg_iovlen; i++) {
		pieces[i].iov_len = MIN(pieces[i].iov_len, left);
		left -= pieces[i].iov_len;
	}
	if (stream->ssl)
		wrote = tls_result(stream, SSL_write(clean_ssl(stream), pieces[0].iov_base,
						     (int)pieces[0].iov_len));
	else
		wrote = socket_result(stream, sendmsg(stream->fd, &message,
						      MSG_NOSIGNAL | (most ? MSG_MORE : 0)));
	if (wrote > 0) {
		evbuffer_drain(stream->output, (size_t)wrote);
		stream->output_sent += (size_t)wrote;
	}
	return wrote;
}

static void drop_first_pages(struct stream *stream)
{
	struct queued_pages *first =
		container_of(list_pop(&stream->pages), struct queued_pages, link);

	pages_clear(&first->pages);
	free(first);
}

static ssize_t write_some(struct stream *stream)
{
	struct queued_pages *first;
	ssize_t wrote;

	if (list_empty(&stream->pages))
		return write_bytes(stream, 0);
	first = container_of(stream->pages.next, struct queued_pages, link);
	if (first->after > stream->output_sent)
		return write_bytes(stream, (size_t)(first->after - stream->output_sent));
	wrote = socket_result(stream, pages_send(&first->pages, stream->fd));
	if (first->pages.size == 0)
		drop_first_pages(stream);
	return wrote;
}

static void write_output(struct stream *stream)
{
	BIO *batch = stream->ssl ? SSL_get_wbio(stream->ssl) : NULL;

	while (evbuffer_get_length(stream->output) > 0 || !list_empty(&stream->pages))
		if (write_some(stream) < 0)
			return;
	if (!batch || BIO_flush(batch) > 0)
		return;
	if (BIO_should_retry(batch))
		wait_to_write(stream);
	else
		end_with(stream, STREAM_BROKEN);
}

static void shake_hands(struct stream *stream)
{
	if (stream->ssl && tls_result(stream, SSL_do_handshake(clean_ssl(stream))) < 0)
		return;
	stream->shaking_hands = false;
	if (evbuffer_get_length(stream->output) > 0)
		stream_output(stream);
	if (stream->options.handlers->ready)
		stream->options.handlers->ready(stream->options.context);
	if (!stream->freed && has_read_ahead(stream))
		event_active(stream->readable, EV_READ, 0);
}

static void destroy(struct stream *stream)
{
	if (stream->output && stream->writable && !stream->ended &&
	    !(stream->ssl && stream->shaking_hands))
		write_output(stream);
	if (stream->readable)
		event_free(stream->readable);
	if (stream->writable)
		event_free(stream->writable);
	if (stream->output)
		evbuffer_free(stream->output);
	while (!list_empty(&stream->pages))
		drop_first_pages(stream);
	SSL_free(stream->ssl);
	BIO_free_all(stream->plain);
	close(stream->fd);
	free(stream->record);
	free(stream);
}

static void finish_callback(struct stream *stream)
{
	if (stream->ended && !stream->freed) {
		event_del(stream->readable);
		event_del(stream->writable);
		stream->options.handlers->ended(stream->options.context, stream->why);
	}
	stream->in_callback = false;
	if (stream->freed)
		destroy(stream);
}

static void on_readable(evutil_socket_t fd, short what, void *argument)
{
	struct stream *stream = argument;

	stream->in_callback = true;
	/* When a timeout of 0 fires, libevent drops even a persistent event, socket and all. */
	if ((what & EV_TIMEOUT) && event_add(stream->readable, NULL) != 0)
		end_with(stream, STREAM_BROKEN);
	if (stream->shaking_hands)
		shake_hands(stream);
	else
		read_records(stream);
	finish_callback(stream);
}

static void on_writable(evutil_socket_t fd, short what, void *argument)
{
	struct stream *stream = argument;

	stream->in_callback = true;
	stream->write_is_due = false;
	if (stream->shaking_hands)
		shake_hands(stream);
	if (!stream->shaking_hands && !stream->freed && !stream->ended)
		write_output(stream);
	resume_if_free(stream);
	finish_callback(stream);
}

/* Returns a buffer in front of the socket, or NULL. */
static BIO *buffered_socket(int fd, long read_size, long write_size)
{
	BIO *buffer = BIO_new(BIO_f_buffer()), *socket = BIO_new_socket(fd, BIO_NOCLOSE);

	if (buffer && socket && BIO_set_read_buffer_size(buffer, read_size) > 0 &&
	    BIO_set_write_buffer_size(buffer, write_size) > 0)
		return BIO_push(buffer, socket);
	BIO_free(buffer);
	BIO_free(socket);
	return NULL;
}

static bool set_up_transport(struct stream *stream)
{
	SSL *ssl = stream->ssl;

	if (!ssl) {
		stream->plain = buffered_socket(stream->fd, PLAIN_READ_AHEAD, 0);
		return stream->plain != NULL;
	}
	/* A record has its own length, so a missing close_notify cuts nothing short unnoticed. */
	SSL_set_options(ssl, SSL_OP_IGNORE_UNEXPECTED_EOF);
	SSL_set_mode(ssl, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
	/* OpenSSL's own read-ahead moves all that it holds for each TLS record that it reads. */
	SSL_set0_rbio(ssl, buffered_socket(stream->fd, TLS_BATCH, 0));
	SSL_set0_wbio(ssl, buffered_socket(stream->fd, 0, TLS_BATCH));
	return SSL_get_rbio(ssl) && SSL_get_wbio(ssl);
}

struct stream *stream_new(struct event_base *base, int fd, SSL *ssl,
			  const struct stream_options *options)
{
	struct stream *stream = malloc(sizeof(*stream));

	if (!stream) {
		SSL_free(ssl);
		close(fd);
		return NULL;
	}
	*stream = (struct stream){
		.options = *options,
		.fd = fd,
		.ssl = ssl,
		.readable = event_new(base, fd, EV_READ | EV_PERSIST, on_readable, stream),
		.writable = event_new(base, fd, EV_WRITE, on_writable, stream),
		.output = evbuffer_new(),
		.shaking_hands = true,
	};
	list_init(&stream->pages);
	if (!stream->readable || !stream->writable || !stream->output ||
	    !set_up_transport(stream) || evutil_make_socket_nonblocking(fd) != 0 ||
	    event_add(stream->readable, NULL) != 0) {
		destroy(stream);
		return NULL;
	}
	stream_output(stream);
	return stream;
}

void stream_free(struct stream *stream)
{
	if (stream && stream->in_callback)
		stream->freed = true;
	else if (stream)
		destroy(stream);
}

void stream_set_context(struct stream *stream, void *context)
{
	stream->options.context = context;
}

void stream_set_largest_record(struct stream *stream, size_t size)
{
	stream->options.largest_record = size;
}

void stream_suspend(struct stream *stream, bool held)
{
	stream->held = held;
	if (!stream->ended)
		resume_if_free(stream);
}

void stream_leave_loop(struct stream *stream)
{
	event_del(stream->readable);
	event_del(stream->writable);
}

bool stream_join_loop(struct stream *stream, struct event_base *base)
{
	stream->paused = true;
	stream->write_is_due = false;
	if (event_base_set(base, stream->readable) != 0 ||
	    event_base_set(base, stream->writable) != 0)
		return false;
	stream_output(stream);
	return true;
}

SSL *stream_ssl(const struct stream *stream)
{
	return stream->ssl;
}

struct evbuffer *stream_output(struct stream *stream)
{
	if (!stream->write_is_due && !stream->ended)
		event_active(stream->writable, EV_WRITE, 0);
	stream->write_is_due = true;
	return stream->output;
}

bool stream_add_pages(struct stream *stream, struct pages *pages)
{
	struct queued_pages *queued = malloc(sizeof(*queued));

	if (!queued) {
		pages_clear(pages);
		return false;
	}
	queued->after = stream->output_sent + evbuffer_get_length(stream_output(stream));
	queued->pages = *pages;
	list_append(&stream->pages, &queued->link);
	*pages = (struct pages){ 0 };
	return true;
}

const char *stream_end_text(enum stream_end why)
{
	static const char *const texts[] = {
		[STREAM_CLOSED_BY_PEER] = "closed by the other end",
		[STREAM_BROKEN] = "the connection broke",
		[STREAM_BAD_TLS] = "not TLS 1.3, or damaged on the way",
		[STREAM_BAD_RECORD] = "an oversized record",
	};

	return texts[why];
}
