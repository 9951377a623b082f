/* Records over a pair of sockets, with and without TLS. */
#include <arpa/inet.h>
#include <openssl/err.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "proto/stream.h"
#include "tests/unit/proto/suites.h"
#include "util/path.h"

struct peer {
	struct stream *stream;
	struct evbuffer *received; /* the records' bytes, each followed by '|' */
	unsigned records, readies, ends;
	enum stream_end why;
	bool echoes, hangs_up, suspends;
};

static struct event_base *base;
static struct peer near, far;
static int raw;		/* the far socket, while it has no stream */
static bool is_netbios; /* until the next disconnect() */

static void add_mark(struct evbuffer *out, uint32_t value)
{
	uint32_t mark = htonl(value);

	evbuffer_add(out, &mark, sizeof(mark));
}

static void send_record(struct peer *peer, const void *bytes, size_t size)
{
	add_mark(stream_output(peer->stream), RPC_LAST_FRAGMENT | (uint32_t)size);
	evbuffer_add(stream_output(peer->stream), bytes, size);
}

static void hang_up(struct peer *peer)
{
	stream_free(peer->stream);
	peer->stream = NULL;
}

static void on_ready(void *peer)
{
	((struct peer *)peer)->readies++;
}

static void on_record(void *context, struct record *record)
{
	struct peer *peer = context;

	peer->records++;
	evbuffer_add(peer->received, record->bytes, record->size);
	evbuffer_add(peer->received, "|", 1);
	if (peer->echoes)
		send_record(peer, record->bytes, record->size);
	if (peer->suspends)
		stream_suspend(peer->stream, true);
	if (peer->hangs_up)
		hang_up(peer);
	free(record);
}

static void on_end(void *context, enum stream_end why)
{
	struct peer *peer = context;

	peer->ends++;
	peer->why = why;
}

static void attach(struct peer *peer, int fd, SSL *ssl, size_t largest, size_t most_unsent)
{
	static const struct stream_handlers handlers = { on_ready, on_record, on_end };
	const struct stream_options options = { &handlers, peer, largest, most_unsent, is_netbios };

	*peer = (struct peer){ .received = evbuffer_new() };
	peer->stream = stream_new(base, fd, ssl, &options);
	REQUIRE(peer->stream);
}

static void connect_raw(bool tls, size_t largest, size_t most_unsent)
{
	int fds[2];

	base = event_base_new();
	REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, fds) == 0);
	attach(&near, fds[0], tls ? new_ssl(true) : NULL, largest, most_unsent);
	raw = fds[1];
}

static void connect_streams(bool tls, size_t most_unsent)
{
	in_case("%s", tls ? "TLS" : "plain");
	connect_raw(tls, 4 * MIB, most_unsent);
	attach(&far, raw, tls ? new_ssl(false) : NULL, 4 * MIB, 0);
	raw = -1;
}

static void discard(struct peer *peer)
{
	hang_up(peer);
	if (peer->received)
		evbuffer_free(peer->received);
	*peer = (struct peer){ 0 };
}

static void disconnect(void)
{
	discard(&near);
	discard(&far);
	if (raw >= 0)
		close(raw);
	event_base_free(base);
	is_netbios = false;
}

/* Both ends are on this loop, so when it has nothing to do, nothing more will come. */
static void settle(void)
{
	CHECK(event_base_loop(base, EVLOOP_NONBLOCK) >= 0);
}

static void send_raw(const void *bytes, size_t size)
{
	CHECK(write_all(raw, bytes, size));
	settle();
}

static void close_raw(void)
{
	close(raw);
	raw = -1;
	settle();
}

static const char *received(struct peer *peer)
{
	static char text[256];
	int length = evbuffer_remove(peer->received, text, sizeof(text) - 1);

	text[MAX(length, 0)] = '\0';
	return text;
}

/* "hello" in three fragments, one of them empty; an empty record; and "x". */
static const char fragments[] = "\0\0\0\2he"
				"\0\0\0\0"
				"\x80\0\0\3llo"
				"\x80\0\0\0"
				"\x80\0\0\1x";

static void fragments_are_joined_however_they_arrive(void)
{
	const size_t size = sizeof(fragments) - 1;

	for (size_t piece = 1; piece <= size; piece++) {
		in_case("in pieces of %zu", piece);
		connect_raw(false, 5, 0);
		for (size_t at = 0; at < size; at += piece)
			send_raw(fragments + at, MIN(piece, size - at));
		CHECK_TEXT(received(&near), "hello||x|");
		CHECK(near.readies == 1 && near.ends == 0);
		disconnect();
	}
}

static void a_record_cut_short_is_not_delivered(void)
{
	for (size_t size = 0; size < 17; size++) {
		in_case("cut at %zu", size);
		connect_raw(false, 5, 0);
		send_raw(fragments, size);
		close_raw();
		CHECK(near.records == 0 && near.ends == 1 && near.why == STREAM_CLOSED_BY_PEER);
		disconnect();
	}
}

static void check_refused(const void *bytes, size_t size, size_t largest)
{
	connect_raw(false, largest, 0);
	send_raw(bytes, size);
	CHECK(near.records == 0 && near.ends == 1 && near.why == STREAM_BAD_RECORD);
	close_raw();
	CHECK_NUMBER(near.ends, 1);
	disconnect();
}

static void oversized_and_endless_records_end_the_stream(void)
{
	static const char empty_fragments[4 * 5000];

	check_refused("\x80\0\0\6", 4, 5);
	check_refused("\xff\xff\xff\xff", 4, MIB);
	check_refused(fragments, sizeof(fragments) - 1, 4);
	check_refused(empty_fragments, sizeof(empty_fragments), MIB);
}

static void the_limit_can_be_raised(void)
{
	connect_raw(false, 1, 0);
	stream_set_largest_record(near.stream, 5);
	send_raw(fragments, sizeof(fragments) - 1);
	CHECK_NUMBER(near.records, 3);
	disconnect();
}

static void plain_text_is_not_tls(void)
{
	connect_raw(true, MIB, 0);
	send_raw(fragments, sizeof(fragments) - 1);
	CHECK(near.readies == 0 && near.ends == 1 && near.why == STREAM_BAD_TLS);
	disconnect();
}

static void output_from_before_the_handshake_is_sent_after_it(void)
{
	for (int tls = 0; tls < 2; tls++) {
		connect_streams(tls, 0);
		send_record(&far, "up", 2);
		send_record(&near, "down", 4);
		settle();
		CHECK_TEXT(received(&near), "up|");
		CHECK_TEXT(received(&far), "down|");
		disconnect();
	}
}

static void check_echoes(bool tls, size_t most_unsent)
{
	static const size_t sizes[] = { 1, 3 * MIB + 1, 0, 4096, 16385, MIB, 7, 300 * KIB };
	static char bytes[4 * MIB];

	for (size_t i = 0; i < sizeof(bytes); i++)
		bytes[i] = (char)(i % 251);
	connect_streams(tls, most_unsent);
	near.echoes = true;
	settle();
	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++)
		send_record(&far, bytes + i, sizes[i]);
	settle();
	CHECK_NUMBER(far.records, ARRAY_SIZE(sizes));
	for (size_t i = 0; i < MIN(far.records, ARRAY_SIZE(sizes)); i++) {
		const void *echo = evbuffer_pullup(far.received, (ev_ssize_t)sizes[i] + 1);

		CHECK(echo && memcmp(echo, bytes + i, sizes[i]) == 0);
		evbuffer_drain(far.received, sizes[i] + 1);
	}
	send_record(&far, "more", 4);
	settle();
	CHECK_TEXT(received(&far), "more|");
	disconnect();
}

static void large_records_make_the_round_trip(void)
{
	check_echoes(false, 0);
	check_echoes(true, 0);
}

static void reading_goes_on_after_a_pause(void)
{
	check_echoes(false, KIB);
	check_echoes(true, KIB);
}

static void a_peer_that_does_not_read_is_not_read_from(void)
{
	static const char filler[2 * MIB];
	char sink[64 * 1024];

	connect_raw(false, 5, KIB);
	send_record(&near, filler, sizeof(filler));
	send_raw(fragments, sizeof(fragments) - 1);
	CHECK_NUMBER(near.records, 0);
	while (recv(raw, sink, sizeof(sink), MSG_DONTWAIT) > 0)
		settle();
	CHECK_NUMBER(near.records, 3);
	send_raw(fragments, sizeof(fragments) - 1);
	CHECK_NUMBER(near.records, 6);
	disconnect();
}

static void a_handler_may_answer_and_free_the_stream(void)
{
	for (int tls = 0; tls < 2; tls++) {
		connect_streams(tls, 0);
		near.echoes = near.hangs_up = true;
		settle();
		send_record(&far, "bye", 3);
		send_record(&far, "unheard", 7);
		settle();
		CHECK(near.records == 1 && near.ends == 0);
		CHECK_TEXT(received(&far), "bye|");
		CHECK(far.ends == 1 && far.why == STREAM_CLOSED_BY_PEER);
		disconnect();
	}
}

static void freeing_a_new_plain_stream_sends_its_output(void)
{
	connect_streams(false, 0);
	send_record(&near, "full", 4);
	hang_up(&near);
	settle();
	CHECK_TEXT(received(&far), "full|");
	disconnect();
}

/* OpenSSL keeps one queue of errors for the thread, whoever caused them. */
static void an_unrelated_openssl_error_does_no_harm(void)
{
	connect_streams(true, 0);
	settle();
	add_mark(stream_output(far.stream), RPC_LAST_FRAGMENT | 2);
	ERR_raise(ERR_LIB_PEM, ERR_R_PASSED_NULL_PARAMETER);
	settle();
	evbuffer_add(stream_output(far.stream), "ok", 2);
	settle();
	CHECK_TEXT(received(&near), "ok|");
	disconnect();
}

static void netbios_records_have_plain_lengths_and_keep_alives(void)
{
	static const char bytes[] = "\x85\0\0\0"
				    "\0\0\0\5hello"
				    "\x85\0\0\0"
				    "\0\0\0\0"
				    "\0\0\0\1x";
	const size_t size = sizeof(bytes) - 1;

	for (size_t piece = 1; piece <= size; piece++) {
		in_case("in pieces of %zu", piece);
		is_netbios = true;
		connect_raw(false, 5, 0);
		for (size_t at = 0; at < size; at += piece)
			send_raw(bytes + at, MIN(piece, size - at));
		CHECK_TEXT(received(&near), "hello||x|");
		CHECK_NUMBER(near.ends, 0);
		disconnect();
	}
}

static void other_netbios_messages_end_the_stream(void)
{
	static const char marks[][5] = { "\0\0\0\6", "\x80\0\0\1", "\x81\0\0\0", "\x85\0\0\1" };

	for (size_t i = 0; i < ARRAY_SIZE(marks); i++) {
		in_case("mark %zu", i);
		is_netbios = true;
		check_refused(marks[i], 4, 5);
	}
}

static void a_suspended_stream_writes_but_delivers_nothing(void)
{
	for (int tls = 0; tls < 2; tls++) {
		connect_streams(tls, 0);
		near.suspends = true;
		send_record(&far, "one", 3);
		send_record(&far, "two", 3);
		settle();
		send_record(&near, "down", 4);
		settle();
		CHECK_TEXT(received(&near), "one|");
		CHECK_TEXT(received(&far), "down|");
		hang_up(&far);
		near.suspends = false;
		stream_suspend(near.stream, false);
		CHECK_TEXT(received(&near), "");
		settle();
		CHECK_TEXT(received(&near), "two|");
		CHECK_NUMBER(near.ends, 1);
		disconnect();
	}
}

/* With a record and a half read ahead, and output that is not yet sent. */
static void a_stream_moves_to_another_loop_and_loses_nothing(void)
{
	static const char before[] = "\0\0\0\1x\0\0\0\1y\0\0\0\2z";

	for (int suspended = 0; suspended < 2; suspended++) {
		struct event_base *old;
		char sent[16];

		in_case("%s", suspended ? "suspended" : "reading");
		is_netbios = true;
		connect_raw(false, 5, 0);
		near.suspends = suspended;
		send_raw(before, sizeof(before) - 1);
		near.suspends = false;
		send_record(&near, "down", 4);
		stream_leave_loop(near.stream);
		send_raw("z", 1);
		CHECK_NUMBER(near.records, suspended ? 1 : 2);
		CHECK(recv(raw, sent, sizeof(sent), MSG_DONTWAIT) < 0);

		old = base;
		base = event_base_new();
		CHECK(stream_join_loop(near.stream, base));
		event_base_free(old);
		settle();
		CHECK(recv(raw, sent, sizeof(sent), MSG_DONTWAIT) == 8);
		CHECK_NUMBER(near.records, suspended ? 1 : 3);
		stream_suspend(near.stream, false);
		settle();
		send_raw(before, 5);
		CHECK_TEXT(received(&near), "x|y|zz|x|");
		CHECK(near.readies == 1 && near.ends == 0);
		disconnect();
	}
}

CU_TestInfo stream_tests[] = {
	TEST(fragments_are_joined_however_they_arrive),
	TEST(a_record_cut_short_is_not_delivered),
	TEST(oversized_and_endless_records_end_the_stream),
	TEST(the_limit_can_be_raised),
	TEST(plain_text_is_not_tls),
	TEST(output_from_before_the_handshake_is_sent_after_it),
	TEST(large_records_make_the_round_trip),
	TEST(reading_goes_on_after_a_pause),
	TEST(a_peer_that_does_not_read_is_not_read_from),
	TEST(a_handler_may_answer_and_free_the_stream),
	TEST(freeing_a_new_plain_stream_sends_its_output),
	TEST(an_unrelated_openssl_error_does_no_harm),
	TEST(netbios_records_have_plain_lengths_and_keep_alives),
	TEST(other_netbios_messages_end_the_stream),
	TEST(a_suspended_stream_writes_but_delivers_nothing),
	TEST(a_stream_moves_to_another_loop_and_loses_nothing),
	CU_TEST_INFO_NULL,
};
