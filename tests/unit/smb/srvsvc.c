#include "proto/smb/srvsvc.h"

#include "tests/unit/smb/suites.h"

#define SRVSVC "c84f324b7016d30112785a47bf6ee188 03000000"
#define LSARPC "785734123412cdabef000123456789ab 00000000"
#define NDR32 "045d888aeb1cc9119fe808002b104860 02000000"
#define NDR64 "33057171babe37498319b5dbef9ccc36 01000000"
#define FEATURES "2c1cb76c129840450300000000000000 01000000"
#define NO_SYNTAX "00000000000000000000000000000000 00000000"
#define SERVER "00000200 03000000 00000000 03000000 5c005c000000 0000"
#define DOCS "05000000 00000000 05000000 44006f0063007300 0000 0000"
#define ENUM_1 SERVER "01000000 01000000 04000200 00000000 00000000"

enum {
	REQUEST = 0,
	RESPONSE = 2,
	FAULT = 3,
	BIND = 11,
	BIND_ACK = 12,
	BIND_NAK = 13,
	ALTER = 14,
	ALTERED = 15,
	FIRST = 1,
	LAST = 2,
	SHARE_ENUM = 15,
	SHARE_GET_INFO = 16,
	SERVER_GET_INFO = 21,
	SHARE_ENUM_STICKY = 36
};

/* The contexts that Windows offers. */
static const char bind_body[] =
	"b810 b810 00000000 03000000"
	"0000 0100" SRVSVC NDR32 "0100 0100" SRVSVC NDR64 "0200 0100" SRVSVC FEATURES;

static struct reader packet(uint8_t type, uint8_t flags, struct reader body)
{
	struct writer out = { 0 };

	put_u16(&out, 5);
	put_u8(&out, type);
	put_u8(&out, flags);
	put_u32(&out, 0x10);
	put_u32(&out, 16 + body.left);
	put_u32(&out, 7);
	put_bytes(&out, body.at, body.left);
	return drain(&out);
}

static struct reader request(uint16_t operation, uint8_t flags, struct reader arguments)
{
	struct writer out = { 0 };

	put_zeros(&out, 6);
	put_u16(&out, operation);
	put_bytes(&out, arguments.at, arguments.left);
	return packet(REQUEST, flags, drain(&out));
}

/* Reads one message as Windows does, 1024 bytes at a time, and returns its body. */
static struct reader next_body(struct srvsvc *pipe, uint8_t type, uint8_t *flags)
{
	size_t size = srvsvc_unread(pipe);
	struct writer out = { 0 };
	struct reader message;

	REQUIRE(size >= 16 && size <= 4280);
	while (out.size < size)
		srvsvc_read(pipe, 1024, &out);
	message = drain(&out);
	CHECK_NUMBER(take_u16(&message), 5);
	CHECK_NUMBER(take_u8(&message), type);
	*flags = take_u8(&message);
	CHECK_NUMBER(take_u32(&message), 0x10);
	CHECK_NUMBER(take_u32(&message), size);
	CHECK_NUMBER(take_u32(&message), 7);
	return message;
}

static struct reader answer(struct srvsvc *pipe, struct reader sent, uint8_t type)
{
	uint8_t flags;

	CHECK(srvsvc_write(pipe, sent));
	return next_body(pipe, type, &flags);
}

static struct reader results(struct srvsvc *pipe)
{
	struct writer out = { 0 };
	uint8_t flags = 0;

	while (!(flags & LAST)) {
		struct reader body = next_body(pipe, RESPONSE, &flags);

		CHECK_NUMBER(flags & FIRST, out.size == 0);
		take_unused(&body, 8);
		put_bytes(&out, body.at, body.left);
	}
	CHECK_NUMBER(srvsvc_unread(pipe), 0);
	return drain(&out);
}

static struct reader call(struct srvsvc *pipe, uint16_t operation, const char *arguments)
{
	CHECK(srvsvc_write(pipe, request(operation, FIRST | LAST, from_hex(arguments))));
	return results(pipe);
}

static struct reader tail(struct reader whole, size_t size)
{
	return reader_part(whole, whole.left - size, size);
}

static struct srvsvc *new_pipe(size_t share_count, bool is_bound)
{
	static const char *shares[300];
	struct srvsvc *pipe;

	for (size_t i = 0; i < share_count; i++)
		shares[i] = "Docs";
	pipe = srvsvc_new("S", shares, share_count);
	REQUIRE(pipe);
	if (is_bound)
		answer(pipe, packet(BIND, FIRST | LAST, from_hex(bind_body)), BIND_ACK);
	return pipe;
}

static void contexts_are_negotiated(void)
{
	struct srvsvc *pipe = new_pipe(1, false);
	struct reader bind = packet(BIND, FIRST | LAST, from_hex(bind_body));
	struct reader alter = packet(ALTER, FIRST | LAST,
				     from_hex("b810 b810 00000000 02000000 0300 0100" LSARPC NDR32
					      "0400 0200" SRVSVC NDR64 NDR32));

	CHECK_HEX(tail(answer(pipe, request(SHARE_ENUM, FIRST | LAST, from_hex("")), FAULT), 8),
		  "0300011c 00000000");
	CHECK_HEX(answer(pipe, damaged(bind, 10, 8), BIND_NAK), "0800 01 0500 000000");
	CHECK_HEX(answer(pipe, bind, BIND_ACK),
		  "b810 b810 01000000 0d00 5c504950455c73727673766300 00 03000000"
		  "0000 0000" NDR32 "0200 0200" NO_SYNTAX "0300 0200" NO_SYNTAX);
	CHECK_HEX(answer(pipe, alter, ALTERED),
		  "b810 b810 01000000 0000 0000 02000000 0200 0100" NO_SYNTAX "0000 0000" NDR32);
	answer(pipe, bind, BIND_NAK);
	CHECK_HEX(tail(answer(pipe, request(28, FIRST | LAST, from_hex("")), FAULT), 8),
		  "0200011c 00000000");
	srvsvc_free(pipe);
}

static void shares_are_listed(void)
{
	struct srvsvc *pipe = new_pipe(1, true);

	CHECK_HEX(
		call(pipe, SHARE_ENUM_STICKY,
		     "00000000 00000000 00000000 00000000 ffffffff 00000000"),
		"00000000 00000000 08000200 02000000 10000200 02000000 18000200 1c000200" DOCS
		"05000000 00000000 05000000 4900500043002400 0000 0000 02000000 00000000 00000000");
	CHECK_HEX(call(pipe, SHARE_ENUM, "00000000 f7010000 f7010000 00000000 ffffffff 00000000"),
		  "f7010000 f7010000 00000000 00000000 00000000 7c000000");
	srvsvc_free(pipe);
}

/* Each reply ends in the total, a pointer, the resume handle and the status. */
static void listings_resume(void)
{
	static const char *const cases[][3] = {
		{ ENUM_1 "00000000 08000200 00000000", "01000000", "01000000 ea000000" },
		{ ENUM_1 "68000000 08000200 01000000", "02000000", "03000000 ea000000" },
		{ ENUM_1 "ffffffff 08000200 03000000", "01000000", "00000000 00000000" },
		{ ENUM_1 "ffffffff 08000200 ffffffff", "00000000", "00000000 00000000" },
	};
	struct srvsvc *pipe = new_pipe(3, true);

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct reader got = call(pipe, SHARE_ENUM, cases[i][0]);

		in_case("row %zu", i);
		CHECK_HEX(reader_part(got, 12, 4), cases[i][1]);
		CHECK_HEX(tail(got, 8), cases[i][2]);
	}
	srvsvc_free(pipe);
}

static void shares_and_the_server_are_described(void)
{
	struct srvsvc *pipe = new_pipe(1, true), *empty = new_pipe(0, true);

	CHECK_HEX(call(pipe, SHARE_GET_INFO,
		       SERVER "05000000 00000000 05000000 64004f0043005300 0000 0000 f6010000"),
		  "f6010000 04000200 08000200 00000000 10000200 00000000 ffffffff 00000000"
		  "20000200 00000000 00000000 00000000" DOCS "01000000 00000000 01000000 0000 0000"
		  "08000000 00000000 08000000 43003a005c0044006f00630073000000 00000000");
	CHECK_HEX(call(empty, SHARE_GET_INFO, SERVER DOCS "01000000"),
		  "01000000 00000000 06090000");
	CHECK_HEX(call(pipe, SHARE_GET_INFO, SERVER DOCS "07000000"), "07000000 7c000000");
	CHECK_HEX(
		call(pipe, SERVER_GET_INFO, SERVER "64000000"),
		"64000000 04000200 f4010000 0c000200 02000000 00000000 02000000 53000000 00000000");
	CHECK_HEX(call(pipe, SERVER_GET_INFO, SERVER "66000000"), "66000000 00000000 7c000000");
	srvsvc_free(pipe);
	srvsvc_free(empty);
}

static void calls_and_replies_come_in_fragments(void)
{
	struct srvsvc *pipe = new_pipe(300, true);
	struct reader got = request(SHARE_ENUM, FIRST, from_hex(ENUM_1));

	for (size_t i = 0; i < got.left; i++)
		CHECK(srvsvc_write(pipe, reader_part(got, i, 1)));
	CHECK_NUMBER(srvsvc_unread(pipe), 0);
	CHECK(srvsvc_write(pipe, request(SHARE_ENUM, LAST, from_hex("ffffffff 00000000"))));
	got = results(pipe);
	CHECK(got.left > 3 * (size_t)4280);
	CHECK_HEX(tail(got, 12), "2d010000 00000000 00000000");
	srvsvc_free(pipe);
}

static void a_pipe_holds_only_so_much(void)
{
	for (int is_endless = 0; is_endless <= 1; is_endless++) {
		struct srvsvc *pipe = new_pipe(1, true);
		uint8_t flags = is_endless ? FIRST : FIRST | LAST;
		int count = 0;

		while (count < 1000 &&
		       srvsvc_write(pipe, request(SHARE_ENUM, flags,
						  from_hex(ENUM_1 "ffffffff 00000000")))) {
			flags = is_endless ? 0 : flags;
			count++;
		}
		CHECK(count > 100 && count < 1000);
		CHECK_NUMBER(srvsvc_unread(pipe), 0);
		CHECK(!srvsvc_write(pipe, from_hex("05")));
		srvsvc_free(pipe);
	}
}

static void write_damaged(struct reader sent, size_t at, bool is_bound)
{
	for (unsigned bit = 0; bit < 8; bit++) {
		struct srvsvc *pipe = new_pipe(1, is_bound);
		struct writer out = { 0 };

		srvsvc_write(pipe, damaged(sent, at, (uint8_t)(1 << bit)));
		while (srvsvc_unread(pipe) > 0)
			srvsvc_read(pipe, SIZE_MAX, &out);
		writer_free(&out);
		srvsvc_free(pipe);
	}
}

static void calls_are_cut_and_damaged(void)
{
	static const struct {
		uint16_t operation;
		const char *arguments;
	} cases[] = {
		{ SHARE_ENUM, ENUM_1 "ffffffff 08000200 00000000" },
		{ SHARE_GET_INFO, SERVER DOCS "f6010000" },
		{ SERVER_GET_INFO, SERVER "65000000" },
	};
	struct srvsvc *pipe = new_pipe(1, true);

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		size_t size = from_hex(cases[i].arguments).left;

		for (size_t at = 0; at < size; at++) {
			struct reader part = cut(from_hex(cases[i].arguments), at);
			struct reader sent = request(cases[i].operation, FIRST | LAST, part);

			CHECK_HEX(tail(answer(pipe, sent, FAULT), 8), "f7060000 00000000");
		}
		for (size_t at = 0; at < 24 + size; at++)
			write_damaged(request(cases[i].operation, FIRST | LAST,
					      from_hex(cases[i].arguments)),
				      at, true);
	}
	srvsvc_free(pipe);
}

static void binds_are_cut_and_damaged(void)
{
	for (size_t at = 0; at < from_hex(bind_body).left; at++) {
		struct srvsvc *pipe = new_pipe(1, false);

		CHECK(!srvsvc_write(pipe,
				    packet(BIND, FIRST | LAST, cut(from_hex(bind_body), at))));
		srvsvc_free(pipe);
		write_damaged(packet(BIND, FIRST | LAST, from_hex(bind_body)), at, false);
	}
}

CU_TestInfo srvsvc_tests[] = {
	TEST(contexts_are_negotiated),
	TEST(shares_are_listed),
	TEST(listings_resume),
	TEST(shares_and_the_server_are_described),
	TEST(calls_and_replies_come_in_fragments),
	TEST(a_pipe_holds_only_so_much),
	TEST(calls_are_cut_and_damaged),
	TEST(binds_are_cut_and_damaged),
	CU_TEST_INFO_NULL,
};
