/* Every message: whole, cut at every length, and damaged at every word. */
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "proto/native.h"
#include "tests/unit/proto/suites.h"

enum {
	XID = 0x01020304,
	MARK_SIZE = 4
};

static const struct rpc_procedure run = { TENURE_PROGRAM, TENURE_VERSION, TN_RUN };

/* With no byte to spare, so that the sanitizer sees a read past the end. */
static struct record *new_record(const void *bytes, size_t size)
{
	struct record *record = malloc(sizeof(*record) + size);

	REQUIRE(record);
	record->size = size;
	memcpy(record->bytes, bytes, size);
	return record;
}

/* Takes the buffer, which must hold exactly one record. */
static struct record *only_record(struct evbuffer *buffer)
{
	struct record *record;
	uint32_t mark = 0;
	size_t size;

	evbuffer_remove(buffer, &mark, MARK_SIZE);
	size = evbuffer_get_length(buffer);
	CHECK_NUMBER(ntohl(mark), RPC_LAST_FRAGMENT | size);
	record = new_record(evbuffer_pullup(buffer, -1), size);
	evbuffer_free(buffer);
	return record;
}

static struct record *encode(bool is_call, struct rpc_body body)
{
	struct evbuffer *out = evbuffer_new();

	CHECK(is_call ? rpc_put_call(out, XID, run, body) : rpc_put_reply(out, XID, body));
	return only_record(out);
}

/* Reads a message shaped like `body`, and returns it encoded anew; NULL if it is refused. */
static struct record *recode(struct record *record, struct rpc_body body)
{
	union {
		tn_request request;
		tn_reply reply;
		tn_login login;
		tn_session session;
		tn_notice notice;
	} value;
	struct rpc_message message;
	struct record *again = NULL;
	const char *data = NULL;
	bool whole;

	memset(&value, 0, sizeof(value));
	whole = rpc_open(record, &message) &&
		(!body.encode || rpc_take(&message, body.encode, &value)) &&
		(!body.has_data || rpc_take_data(&message, record, &data, &body.data_size)) &&
		rpc_is_used_up(&message, record);
	body.value = &value;
	body.data = data;
	if (whole)
		again = encode(message.is_call, body);
	if (body.encode)
		xdr_free(body.encode, &value);
	return again;
}

static void check_message(bool is_call, struct rpc_body body)
{
	struct record *whole = encode(is_call, body), *again = recode(whole, body);

	REQUIRE(again);
	CHECK(again->size == whole->size && memcmp(again->bytes, whole->bytes, whole->size) == 0);
	free(again);
	for (size_t size = 0; size < whole->size; size++) {
		struct record *cut = new_record(whole->bytes, size);

		again = recode(cut, body);
		CHECK(!again);
		free(again);
		free(cut);
	}
	/* A damaged word may still make a message, but not one with more in it than was sent. */
	for (size_t at = 0; at < whole->size; at += 4) {
		struct record *damaged = new_record(whole->bytes, whole->size);

		memset(damaged->bytes + at, 0xff, 4);
		again = recode(damaged, body);
		CHECK(!again || again->size == whole->size);
		free(again);
		free(damaged);
	}
	free(whole);
}

static struct rpc_body with_data(struct rpc_body body, const void *data, size_t size)
{
	body.has_data = true;
	body.data = data;
	body.data_size = size;
	return body;
}

static tn_args arguments_of(tn_op op, tn_name name)
{
	static tn_member members[] = { { 1, { .kind = TN_SHARED } }, { 2, { .party = 3 } } };
	tn_args args;

	/* Any bytes will do for numbers; the rest is set below. */
	memset(&args, 1, sizeof(args));
	args.op = op;
	if (op == TN_COPY)
		args.tn_args_u.copy.from = (tn_target){ TN_BY_NAME, { .name = name } };
	else if (op == TN_LIST)
		args.tn_args_u.list.pattern = "*.c";
	else if (op == TN_SYMLINK)
		args.tn_args_u.link_text = "../target";
	else if (op == TN_LINK)
		args.tn_args_u.new_name = name;
	else if (op == TN_RENAME)
		args.tn_args_u.rename.to = name;
	else if (op >= TN_GET_XATTR && op <= TN_REMOVE_XATTR)
		args.tn_args_u.xattr.name = "user.note";
	else if (op == TN_LOCK_SET)
		args.tn_args_u.lock_set =
			(tn_lock_set){ { ARRAY_SIZE(members), members }, 5, true };
	else if (op == TN_OPEN_NAME)
		args.tn_args_u.open_name.name = "printer";
	return args;
}

static void requests(void)
{
	tn_id base = { 1, 2, UINT64_MAX };
	tn_name name = { &base, "some/path", true };

	for (tn_op op = TN_OPEN; op <= TN_RECLAIMED; op++) {
		tn_step steps[] = {
			{ { TN_BY_NAME, { .name = name } }, arguments_of(op, name) },
			{ { TN_BY_HANDLE, { .handle = 7 } }, arguments_of(op, name) },
			{ { .kind = TN_JUST_OPENED }, { .op = TN_CLOSE } },
			{ { .kind = TN_NOTHING }, { .op = TN_SPACE } },
		};
		tn_request request = { 3, 5, 7, 9, { ARRAY_SIZE(steps), steps } };

		in_case("operation %d", op);
		check_message(true, with_data(RPC_BODY(tn_request, &request), "abcdefgh", op % 8));
	}
}

static void replies(void)
{
	tn_entry entries[] = { { .name = "one" }, { .name = "three", .attr.size = UINT64_MAX } };
	tn_extent extents[] = { { 0, 4096 }, { UINT64_C(1) << 40, 1 } };

	for (tn_op op = TN_OPEN; op <= TN_RECLAIMED; op++) {
		tn_result result;
		tn_reply reply = { ST_OK, { 1, &result } };

		memset(&result, 1, sizeof(result));
		result.op = op;
		if (op == TN_LIST) {
			result.tn_result_u.page = (tn_page){ { 2, entries }, 5, true, 6 };
		} else if (op == TN_RENAME) {
			result.tn_result_u.renamed.replaced = &entries[1].attr;
		} else if (op == TN_READLINK) {
			result.tn_result_u.link_text = "target";
		} else if (op == TN_EXTENTS) {
			result.tn_result_u.extents.extents_len = ARRAY_SIZE(extents);
			result.tn_result_u.extents.extents_val = extents;
		}
		in_case("operation %d", op);
		check_message(false, with_data(RPC_BODY(tn_reply, &reply), "abcdefgh", op % 8));
	}
}

static void session_messages_and_callbacks(void)
{
	tn_return returns = { "ticket", 2, 4, 3, 9 };
	tn_login login = { 1, "ann", "secret", "files", &returns };
	tn_session session = { ST_OK, 1, 2, 10000, 3, true, 4, "ticket", TN_IN_GRACE };
	tn_renewal renewal = { ST_OVERDUE, 4 };
	tn_share share[] = { { "files", true }, { "archive", false } };
	tn_shares shares = { ARRAY_SIZE(share), share };
	tn_notice notice = { TN_BREAK, { 1, 2, 3 }, 4, 5, TN_BATCH, TN_LEVEL2, true };
	u_int xid = 77;

	check_message(true, RPC_VOID);
	check_message(false, RPC_VOID);
	check_message(true, RPC_BODY(tn_login, &login));
	check_message(false, RPC_BODY(tn_session, &session));
	check_message(false, RPC_BODY(tn_renewal, &renewal));
	check_message(false, RPC_BODY(tn_shares, &shares));
	check_message(true, RPC_BODY(tn_notice, &notice));
	check_message(true, RPC_BODY(u_int, &xid));
}

static void a_call_has_the_standard_header(void)
{
	const uint32_t words[] = { XID, CALL, 2, TENURE_PROGRAM, 1, TN_RUN, 0, 0, 0, 0 };
	struct record *record = encode(true, RPC_VOID);
	struct rpc_message message;

	REQUIRE(record->size == sizeof(words));
	for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
		uint32_t word;

		memcpy(&word, record->bytes + 4 * i, 4);
		CHECK_NUMBER(ntohl(word), words[i]);
	}
	REQUIRE(rpc_open(record, &message));
	CHECK(message.is_call && message.xid == XID);
	CHECK(memcmp(&message.procedure, &run, sizeof(run)) == 0);
	free(record);
}

static void refusals(void)
{
	const uint32_t denied[] = { htonl(XID), htonl(REPLY), htonl(MSG_DENIED), htonl(AUTH_ERROR),
				    htonl(AUTH_TOOWEAK) };
	struct rpc_message message;
	struct record *record;

	for (enum accept_stat why = PROG_UNAVAIL; why <= SYSTEM_ERR; why++) {
		struct evbuffer *out = evbuffer_new();

		CHECK(rpc_put_refusal(out, XID, why, TENURE_VERSION));
		record = only_record(out);
		REQUIRE(rpc_open(record, &message));
		CHECK(!message.is_call && message.xid == XID && message.outcome == why);
		for (size_t size = 0; size < record->size; size++) {
			struct record *cut = new_record(record->bytes, size);

			CHECK(!rpc_open(cut, &message));
			free(cut);
		}
		free(record);
	}
	record = new_record(denied, sizeof(denied));
	CHECK(rpc_open(record, &message) && message.outcome == SYSTEM_ERR);
	free(record);
}

static void count_release(const void *data, size_t size, void *count)
{
	++*(unsigned *)count;
}

static void data_is_released_once(void)
{
	static const char data[64 * 1024 + 1];
	static const size_t sizes[] = { 0, 5, sizeof(data) };
	tn_step steps[TN_MAX_STEPS + 1] = { 0 };

	for (size_t i = 0; i < 2 * ARRAY_SIZE(sizes); i++) {
		bool too_many = i % 2;
		tn_request request = { .steps = { TN_MAX_STEPS + too_many, steps } };
		struct rpc_body body =
			with_data(RPC_BODY(tn_request, &request), data, sizes[i / 2]);
		struct evbuffer *out = evbuffer_new();
		unsigned released = 0;

		body.release = count_release;
		body.release_context = &released;
		CHECK(rpc_put_call(out, XID, run, body) == !too_many);
		CHECK_NUMBER(evbuffer_get_length(out) % 4, 0);
		evbuffer_free(out);
		CHECK_NUMBER(released, 1);
	}
}

static void the_largest_request_fits_a_record(void)
{
	static char path[TN_MAX_PATH + 1], data[TN_MAX_DATA];
	tn_id base = { 0 };
	tn_name name = { &base, memset(path, 'p', TN_MAX_PATH), true };
	tn_step steps[TN_MAX_STEPS];
	tn_request request = { .steps = { TN_MAX_STEPS, steps } };
	struct record *record;

	for (int i = 0; i < TN_MAX_STEPS; i++)
		steps[i] =
			(tn_step){ { TN_BY_NAME, { .name = name } }, arguments_of(TN_COPY, name) };
	record = encode(true, with_data(RPC_BODY(tn_request, &request), data, sizeof(data)));
	CHECK(record->size <= TN_MAX_RECORD);
	free(record);
}

static void times_cross_the_wire(void)
{
	struct timespec back = time_from_wire(time_to_wire((struct timespec){ -5, 999999999 }));

	CHECK(back.tv_sec == -5 && back.tv_nsec == 999999999);
	CHECK(time_from_wire((tn_time){ 0, (1 << 30) - 1 }).tv_nsec < 1000000000);
}

static void only_what_others_wait_for_is_urgent(void)
{
	tn_step step = { 0 };

	for (tn_op op = TN_OPEN; op <= TN_RECLAIMED; op++) {
		step.args.op = op;
		CHECK(step_is_urgent(&step) ==
		      (op == TN_ACK || op == TN_REPORT_SIZE || op == TN_CLOSE || op == TN_RELEASE ||
		       op == TN_LOCK));
	}
	step.args = (tn_args){ TN_WRITE, { .write.write_back_sequence = 1 } };
	CHECK(step_is_urgent(&step));
	step.args = (tn_args){ TN_OPEN, { .open.flags = TN_UNDER_GRANT } };
	CHECK(step_is_urgent(&step));
	step.args = (tn_args){ TN_LOCK, { .locking.lock.kind = TN_SHARED } };
	CHECK(!step_is_urgent(&step));
	step.args = (tn_args){ TN_LOCK_SET, { .lock_set.were_kept = true } };
	CHECK(step_is_urgent(&step));
}

CU_TestInfo message_tests[] = {
	TEST(requests),
	TEST(replies),
	TEST(session_messages_and_callbacks),
	TEST(a_call_has_the_standard_header),
	TEST(refusals),
	TEST(data_is_released_once),
	TEST(the_largest_request_fits_a_record),
	TEST(times_cross_the_wire),
	TEST(only_what_others_wait_for_is_urgent),
	CU_TEST_INFO_NULL,
};
