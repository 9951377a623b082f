#include "proto/smb/dcerpc.h"

#include "util/macros.h"

enum packet_type {
	REQUEST = 0,
	RESPONSE = 2,
	FAULT = 3,
	BIND = 11,
	BIND_ACK = 12,
	BIND_NAK = 13,
	ALTER_CONTEXT = 14,
	ALTER_CONTEXT_RESPONSE = 15,
	CANCEL = 18,
	ORPHANED = 19
};

enum {
	VERSION = 5,
	LITTLE_ENDIAN_ASCII = 0x10,
	FLAG_FIRST = 0x01,
	FLAG_LAST = 0x02,
	FLAG_WHOLE = FLAG_FIRST | FLAG_LAST,
	FLAG_DID_NOT_EXECUTE = 0x20,
	FLAG_HAS_OBJECT = 0x80,
	LENGTH_AT = 8,
	HEADER_SIZE = 16,
	RESPONSE_HEADER_SIZE = 24,
	UUID_SIZE = 16,

	SMALLEST_FRAGMENT = 1432, /* which everyone must accept */
	USUAL_FRAGMENT = 4280,
	LARGEST_FRAGMENT = 5840,
	MOST_ARGUMENTS = 16 * 1024,
	MOST_HELD = 64 * 1024 /* of earlier replies, when another fragment comes */
};

/* What becomes of a context that is offered, and why; and why a whole bind is refused. */
enum {
	ACCEPTED = 0,
	REJECTED = 2,
	FEATURES_ANSWERED = 3,
	UNKNOWN_ABSTRACT_SYNTAX = 1,
	UNKNOWN_TRANSFER_SYNTAX = 2,
	TOO_MANY_CONTEXTS = 3,
	FEATURE_SURVIVES_ORPHANS = 2,
	NAK_UNSPECIFIED = 0,
	NAK_VERSION = 4,
	NAK_AUTHENTICATION = 8
};

static const uint8_t ndr32[DCERPC_SYNTAX_SIZE] = { 0x04, 0x5d, 0x88, 0x8a, 0xeb, 0x1c,
						   0xc9, 0x11, 0x9f, 0xe8, 0x08, 0x00,
						   0x2b, 0x10, 0x48, 0x60, 2 };

/* [MS-RPCE] 3.3.1.5.3: a transfer syntax that starts so goes on with the client's features. */
static const uint8_t features_prefix[] = { 0x2c, 0x1c, 0xb7, 0x6c, 0x12, 0x98, 0x40, 0x45 };

struct header {
	uint8_t version, minor_version, type, flags, representation;
	uint16_t length, auth_length;
	uint32_t call_id;
};

static struct header take_header(struct reader *reader)
{
	struct header header;

	header.version = take_u8(reader);
	header.minor_version = take_u8(reader);
	header.type = take_u8(reader);
	header.flags = take_u8(reader);
	header.representation = (uint8_t)take_u32(reader);
	header.length = take_u16(reader);
	header.auth_length = take_u16(reader);
	header.call_id = take_u32(reader);
	return header;
}

/* Returns where it starts, for end_packet(). */
static size_t start_packet(struct writer *out, enum packet_type type, unsigned flags,
			   uint32_t call_id)
{
	size_t start = out->size;

	put_u16(out, VERSION);
	put_u8(out, type);
	put_u8(out, flags);
	put_u32(out, LITTLE_ENDIAN_ASCII);
	put_u32(out, 0);
	put_u32(out, call_id);
	return start;
}

static void end_packet(struct writer *out, size_t start)
{
	patch_u16(out, start + LENGTH_AT, out->size - start);
}

static bool has_context(const struct dcerpc *rpc, uint16_t id)
{
	for (size_t i = 0; i < rpc->context_count; i++) {
		if (rpc->contexts[i] == id)
			return true;
	}
	return false;
}

static bool add_context(struct dcerpc *rpc, uint16_t id)
{
	if (has_context(rpc, id))
		return true;
	if (rpc->context_count == ARRAY_SIZE(rpc->contexts))
		return false;
	rpc->contexts[rpc->context_count++] = id;
	return true;
}

static void put_result(struct writer *out, uint16_t result, uint16_t reason)
{
	put_u16(out, result);
	put_u16(out, reason);
	if (result == ACCEPTED)
		put_bytes(out, ndr32, sizeof(ndr32));
	else
		put_zeros(out, DCERPC_SYNTAX_SIZE);
}

static void answer_context(struct dcerpc *rpc, struct reader *body, bool is_bind)
{
	uint16_t id = take_u16(body);
	uint8_t count = (uint8_t)take_u16(body), syntax[DCERPC_SYNTAX_SIZE], features = 0;
	bool is_ours, has_ndr32 = false, has_features = false;

	take_bytes(body, syntax, sizeof(syntax));
	is_ours = memcmp(syntax, rpc->interface->syntax, sizeof(syntax)) == 0;
	for (; count > 0 && !body->bad; count--) {
		take_bytes(body, syntax, sizeof(syntax));
		has_ndr32 |= memcmp(syntax, ndr32, sizeof(syntax)) == 0;
		if (is_bind && memcmp(syntax, features_prefix, sizeof(features_prefix)) == 0) {
			has_features = true;
			features = syntax[sizeof(features_prefix)];
		}
	}
	if (has_features && !has_ndr32)
		put_result(&rpc->replies, FEATURES_ANSWERED, features & FEATURE_SURVIVES_ORPHANS);
	else if (!is_ours)
		put_result(&rpc->replies, REJECTED, UNKNOWN_ABSTRACT_SYNTAX);
	else if (!has_ndr32)
		put_result(&rpc->replies, REJECTED, UNKNOWN_TRANSFER_SYNTAX);
	else if (!add_context(rpc, id))
		put_result(&rpc->replies, REJECTED, TOO_MANY_CONTEXTS);
	else
		put_result(&rpc->replies, ACCEPTED, 0);
}

/* A bind or an alter-context, which differ only in that the first sets the pipe up. */
static bool answer_contexts(struct dcerpc *rpc, const struct header *header, struct reader body)
{
	struct writer *out = &rpc->replies;
	bool is_bind = header->type == BIND;
	size_t name_size = is_bind ? strlen(rpc->interface->pipe_name) + 1 : 0, start;
	uint16_t receives;
	uint32_t group;
	uint8_t count;

	take_unused(&body, 2);
	receives = take_u16(&body);
	group = take_u32(&body);
	count = (uint8_t)take_u32(&body);
	if (is_bind) {
		rpc->fragment_size = MAX(MIN(receives, USUAL_FRAGMENT), SMALLEST_FRAGMENT);
		rpc->group = group != 0 ? group : 1; /* a group shares nothing here */
	}
	start = start_packet(out, is_bind ? BIND_ACK : ALTER_CONTEXT_RESPONSE, FLAG_WHOLE,
			     header->call_id);
	put_u16(out, rpc->fragment_size);
	put_u16(out, rpc->fragment_size);
	put_u32(out, rpc->group);
	put_u16(out, name_size);
	put_bytes(out, rpc->interface->pipe_name, name_size);
	put_padding(out, start, 4);
	put_u32(out, count);
	for (; count > 0 && !body.bad; count--)
		answer_context(rpc, &body, is_bind);
	end_packet(out, start);
	return !body.bad;
}

static bool refuse_bind(struct dcerpc *rpc, const struct header *header, uint16_t reason)
{
	struct writer *out = &rpc->replies;
	size_t start = start_packet(out, BIND_NAK, FLAG_WHOLE, header->call_id);

	put_u16(out, reason);
	put_u8(out, 1); /* how many versions we speak */
	put_u16(out, VERSION);
	put_padding(out, start, 4);
	end_packet(out, start);
	return true;
}

static void put_fault(struct dcerpc *rpc, enum dcerpc_fault fault)
{
	struct writer *out = &rpc->replies;
	size_t start = start_packet(out, FAULT, FLAG_WHOLE | FLAG_DID_NOT_EXECUTE, rpc->call.id);

	put_u32(out, 0);
	put_u16(out, rpc->call.context);
	put_u16(out, 0);
	put_u32(out, fault);
	put_u32(out, 0);
	end_packet(out, start);
}

/* Every fragment but the last carries a multiple of 8 bytes, NDR's largest alignment. */
static void put_response(struct dcerpc *rpc, struct reader results)
{
	struct writer *out = &rpc->replies;
	size_t most = ((size_t)rpc->fragment_size - RESPONSE_HEADER_SIZE) / 8 * 8;
	unsigned first = FLAG_FIRST;

	do {
		size_t left = results.left;
		struct reader part = take_part(&results, MIN(left, most));
		size_t start = start_packet(out, RESPONSE, first | (left <= most ? FLAG_LAST : 0),
					    rpc->call.id);

		put_u32(out, left);
		put_u16(out, rpc->call.context);
		put_u16(out, 0);
		put_bytes(out, part.at, part.left);
		end_packet(out, start);
		first = 0;
	} while (results.left > 0);
}

static void end_call(struct dcerpc *rpc)
{
	rpc->call.is_open = false;
	writer_free(&rpc->call.arguments);
}

static void run_call(struct dcerpc *rpc)
{
	struct reader arguments = reader_of(rpc->call.arguments.bytes, rpc->call.arguments.size);
	enum dcerpc_fault fault = FAULT_UNKNOWN_INTERFACE;
	struct writer results = { 0 };

	if (has_context(rpc, rpc->call.context))
		fault = rpc->interface->call(rpc, rpc->call.operation, arguments, &results);
	if (fault != FAULT_NONE)
		put_fault(rpc, fault);
	else
		put_response(rpc, reader_of(results.bytes, results.size));
	rpc->replies.bad |= results.bad;
	writer_free(&results);
	end_call(rpc);
}

static bool take_request(struct dcerpc *rpc, const struct header *header, struct reader body)
{
	uint16_t context, operation;

	take_unused(&body, 4); /* a hint of the size, not to be trusted */
	context = take_u16(&body);
	operation = take_u16(&body);
	if (header->flags & FLAG_HAS_OBJECT)
		take_unused(&body, UUID_SIZE);
	if (header->flags & FLAG_FIRST) {
		if (rpc->call.is_open)
			return false;
		rpc->call.is_open = true;
		rpc->call.id = header->call_id;
		rpc->call.context = context;
		rpc->call.operation = operation;
	}
	if (body.bad || !rpc->call.is_open || rpc->call.id != header->call_id ||
	    rpc->call.arguments.size + body.left > MOST_ARGUMENTS)
		return false;
	put_bytes(&rpc->call.arguments, body.at, body.left);
	if (rpc->call.arguments.bad)
		return false;
	if (header->flags & FLAG_LAST)
		run_call(rpc);
	return true;
}

/* The SMB session has authenticated the caller, so no verifier is understood here. */
static bool take_fragment(struct dcerpc *rpc, const struct header *header, struct reader body)
{
	bool is_known = header->version == VERSION && header->minor_version <= 1;
	bool is_whole = (header->flags & FLAG_WHOLE) == FLAG_WHOLE;
	bool is_bound = rpc->fragment_size != 0;

	if (!is_known || header->auth_length != 0)
		return header->type == BIND &&
		       refuse_bind(rpc, header, is_known ? NAK_AUTHENTICATION : NAK_VERSION);
	switch (header->type) {
	case BIND:
		if (is_bound || !is_whole)
			return refuse_bind(rpc, header, NAK_UNSPECIFIED);
		return answer_contexts(rpc, header, body);
	case ALTER_CONTEXT:
		return is_bound && is_whole && answer_contexts(rpc, header, body);
	case REQUEST:
		return take_request(rpc, header, body);
	case ORPHANED:
		if (header->call_id == rpc->call.id)
			end_call(rpc);
		return true;
	default:
		return header->type == CANCEL;
	}
}

/* Moves bytes to the fragment until it has `size`, and returns whether it has. */
static bool gather(struct writer *fragment, struct reader *bytes, size_t size)
{
	if (fragment->size < size) {
		struct reader part = take_part(bytes, MIN(bytes->left, size - fragment->size));

		put_bytes(fragment, part.at, part.left);
	}
	return fragment->size >= size;
}

/* Takes bytes as far as the end of one fragment. */
static bool take_some(struct dcerpc *rpc, struct reader *bytes)
{
	struct writer *fragment = &rpc->fragment;
	struct header header;
	struct reader reader;
	bool is_taken;

	if (!gather(fragment, bytes, HEADER_SIZE))
		return !fragment->bad;
	reader = reader_of(fragment->bytes, fragment->size);
	header = take_header(&reader);
	if (header.representation != LITTLE_ENDIAN_ASCII || header.length < HEADER_SIZE ||
	    header.length > LARGEST_FRAGMENT || rpc->replies.size > MOST_HELD)
		return false;
	if (!gather(fragment, bytes, header.length))
		return !fragment->bad;
	reader = reader_of(fragment->bytes + HEADER_SIZE, fragment->size - HEADER_SIZE);
	is_taken = take_fragment(rpc, &header, reader);
	writer_free(fragment);
	return is_taken && !rpc->replies.bad;
}

/* Once a message has been read, finds the end of the next, or lets go of them all. */
static void find_message(struct dcerpc *rpc)
{
	struct reader next = reader_of(rpc->replies.bytes, rpc->replies.size);

	if (rpc->read < rpc->message_end)
		return;
	if (rpc->read == rpc->replies.size) {
		writer_free(&rpc->replies);
		rpc->read = rpc->message_end = 0;
		return;
	}
	take_unused(&next, rpc->read);
	rpc->message_end += take_header(&next).length;
}

void dcerpc_clear(struct dcerpc *rpc)
{
	writer_free(&rpc->fragment);
	writer_free(&rpc->replies);
	rpc->read = rpc->message_end = 0;
	end_call(rpc);
}

bool dcerpc_write(struct dcerpc *rpc, struct reader bytes)
{
	rpc->is_broken |= bytes.bad;
	while (bytes.left > 0 && !rpc->is_broken)
		rpc->is_broken = !take_some(rpc, &bytes);
	if (rpc->is_broken)
		dcerpc_clear(rpc);
	find_message(rpc);
	return !rpc->is_broken;
}

size_t dcerpc_unread(const struct dcerpc *rpc)
{
	return rpc->message_end - rpc->read;
}

void dcerpc_read(struct dcerpc *rpc, size_t size, struct writer *out)
{
	size = MIN(size, dcerpc_unread(rpc));
	if (size == 0)
		return;
	put_bytes(out, rpc->replies.bytes + rpc->read, size);
	rpc->read += size;
	find_message(rpc);
}
