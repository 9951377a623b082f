/* Choosing a dialect, a cipher and a way to sign: [MS-SMB2] 3.3.5.3 and 3.3.5.4. */
#include <openssl/rand.h>

#include "server/smb/request.h"
#include "util/clock.h"

enum {
	DIALECT_TO_BE_CHOSEN = 0x2ff,
	SHA_512 = 1,
	SALT_SIZE = 32
};
enum {
	CONTEXT_PREAUTH = 1,
	CONTEXT_ENCRYPTION = 2,
	CONTEXT_SIGNING = 8
};
enum {
	CAN_LEASE = 0x2,
	CAN_LARGE_MTU = 0x4,
	CAN_LEASE_DIRECTORIES = 0x20,
	CAN_ENCRYPT = 0x40
};

struct offer {
	struct smb_suite suite;
	unsigned contexts; /* a bit for each kind that came */
};

static uint16_t best_dialect(struct reader dialects)
{
	uint16_t best = 0;

	while (dialects.left >= 2) {
		uint16_t dialect = take_u16(&dialects);

		if (dialect == SMB_2_0_2 || dialect == SMB_2_1 || dialect == SMB_3_0 ||
		    dialect == SMB_3_0_2 || dialect == SMB_3_1_1)
			best = MAX(best, dialect);
	}
	return best;
}

/* The client lists them in its order of preference. Returns -1 if it has none of them. */
static int first_between(struct reader *data, size_t count, int least, int most)
{
	struct reader list = take_part(data, 2 * count);

	data->bad |= count == 0;
	while (list.left > 0) {
		int offered = take_u16(&list);

		if (offered >= least && offered <= most)
			return offered;
	}
	return -1;
}

static nt_status take_context(struct offer *offer, uint16_t kind, struct reader data)
{
	uint16_t count = take_u16(&data);
	int chosen;

	if (kind != CONTEXT_PREAUTH && kind != CONTEXT_ENCRYPTION && kind != CONTEXT_SIGNING)
		return NT_OK;
	if (offer->contexts & 1u << kind)
		return NT_INVALID_PARAMETER;
	offer->contexts |= 1u << kind;
	if (kind == CONTEXT_PREAUTH) {
		take_unused(&data, 2);
		if (first_between(&data, count, SHA_512, SHA_512) < 0 && !data.bad)
			return NT_NO_PREAUTH_HASH_OVERLAP;
	} else if (kind == CONTEXT_ENCRYPTION) {
		chosen = first_between(&data, count, CIPHER_AES_128_CCM, CIPHER_AES_256_GCM);
		offer->suite.cipher = chosen < 0 ? CIPHER_NONE : (enum smb_cipher)chosen;
	} else {
		chosen = first_between(&data, count, SIGNING_HMAC_SHA256, SIGNING_AES_GMAC);
		offer->suite.signing = chosen < 0 ? SIGNING_AES_CMAC : (enum smb_signing)chosen;
	}
	return data.bad ? NT_INVALID_PARAMETER : NT_OK;
}

static nt_status take_contexts(const struct request *request, uint32_t offset, uint16_t count,
			       struct offer *offer)
{
	nt_status status = NT_OK;

	for (uint64_t at = offset; count > 0 && status == NT_OK; count--) {
		struct reader head = request_buffer(request, at, 8), data;
		uint16_t kind = take_u16(&head), size = take_u16(&head);

		data = request_buffer(request, at + 8, size);
		status = head.bad || data.bad || at % 8 ? NT_INVALID_PARAMETER
							: take_context(offer, kind, data);
		at += 8 + ((size + 7u) & ~7u);
	}
	return status == NT_OK && !(offer->contexts & 1u << CONTEXT_PREAUTH) ? NT_INVALID_PARAMETER
									     : status;
}

static void put_context(struct writer *out, uint16_t kind, uint16_t size)
{
	put_padding(out, FRAME_START, 8);
	put_u16(out, kind);
	put_u16(out, size);
	put_u32(out, 0);
	put_u16(out, 1);
}

static void put_contexts(struct request *request, const struct offer *offer)
{
	struct writer *out = &request->reply;
	uint8_t salt[SALT_SIZE] = { 0 };

	put_padding(out, FRAME_START, 8);
	patch_u16(out, BODY_START + 6, (uint16_t)__builtin_popcount(offer->contexts));
	patch_u32(out, BODY_START + 60, reply_offset(request));
	out->bad |= RAND_bytes(salt, sizeof(salt)) != 1;
	put_context(out, CONTEXT_PREAUTH, 6 + SALT_SIZE);
	put_u16(out, SALT_SIZE);
	put_u16(out, SHA_512);
	put_bytes(out, salt, sizeof(salt));
	if (offer->contexts & 1u << CONTEXT_ENCRYPTION) {
		put_context(out, CONTEXT_ENCRYPTION, 4);
		put_u16(out, offer->suite.cipher);
	}
	if (offer->contexts & 1u << CONTEXT_SIGNING) {
		put_context(out, CONTEXT_SIGNING, 4);
		put_u16(out, offer->suite.signing);
	}
}

/* Windows stays unencrypted if a 3.1.1 reply has CAN_ENCRYPT. */
static uint32_t capabilities_of(uint16_t dialect, enum smb_cipher cipher)
{
	if (dialect == SMB_2_0_2)
		return 0;
	return CAN_LEASE | CAN_LARGE_MTU | (dialect >= SMB_3_0 ? CAN_LEASE_DIRECTORIES : 0) |
	       (cipher != CIPHER_NONE && dialect != SMB_3_1_1 ? CAN_ENCRYPT : 0);
}

static void put_answer(struct request *request, uint16_t dialect)
{
	struct connection *connection = request->connection;
	struct writer *out = &request->reply;

	connection->security =
		SIGNING_ENABLED |
		(connection->server->config->smb_require_signing ? SIGNING_REQUIRED : 0);
	connection->capabilities = capabilities_of(dialect, connection->suite.cipher);
	put_u16(out, 65);
	put_u16(out, connection->security);
	put_u16(out, dialect);
	put_u16(out, 0);
	put_u64(out, connection->lane->smb->guid[0]);
	put_u64(out, connection->lane->smb->guid[1]);
	put_u32(out, connection->capabilities);
	for (int limit = 0; limit < 3; limit++) /* for transactions, reads and writes */
		put_u32(out, connection_largest_transfer(connection));
	put_u64(out, filetime_of(clock_wall()));
	put_u64(out, 0);
	put_u16(out, HEADER_SIZE + 64);
	put_zeros(out, 6);
	login_put_offer(out);
	patch_u16(out, BODY_START + 58, out->size - BODY_START - 64);
}

static nt_status prepare(struct request *request)
{
	struct connection *connection = request->connection;
	struct reader *body = &request->body, dialects;
	uint16_t dialect_count = take_u16(body), context_count;
	struct offer offer = { 0 };
	uint32_t contexts_at;
	nt_status status = NT_OK;

	connection->client_security = take_u16(body);
	take_unused(body, 2);
	connection->client_capabilities = take_u32(body);
	take_unused(body, sizeof(connection->client_guid));
	contexts_at = take_u32(body);
	context_count = take_u16(body);
	take_unused(body, 2);
	dialects = take_part(body, 2 * (size_t)dialect_count);
	if (body->bad || dialect_count == 0)
		return NT_INVALID_PARAMETER;
	offer.suite.dialect = best_dialect(dialects);
	offer.suite.signing =
		offer.suite.dialect >= SMB_3_0 ? SIGNING_AES_CMAC : SIGNING_HMAC_SHA256;
	if (offer.suite.dialect == SMB_3_1_1)
		status = take_contexts(request, contexts_at, context_count, &offer);
	else if (offer.suite.dialect >= SMB_3_0 && (connection->client_capabilities & CAN_ENCRYPT))
		offer.suite.cipher = CIPHER_AES_128_CCM;
	if (status != NT_OK || !offer.suite.dialect)
		return status != NT_OK ? status : NT_NOT_SUPPORTED;
	connection->suite = offer.suite;
	put_answer(request, offer.suite.dialect);
	if (offer.suite.dialect == SMB_3_1_1)
		put_contexts(request, &offer);
	return NT_OK;
}

static void hash_exchange(struct request *request, const uint8_t *reply, size_t size)
{
	struct preauth_hash *hash = &request->connection->preauth;

	if (request->status == NT_OK && request->connection->suite.dialect == SMB_3_1_1)
		request->reply.bad |=
			!preauth_add(hash, request->message.at, request->message.left) ||
			!preauth_add(hash, reply, size);
}

const struct command negotiate_command = { .size = 36,
					   .prepare = prepare,
					   .replied = hash_exchange };

bool negotiate_peek_guid(struct reader frame, uint64_t guid[2])
{
	struct smb_header header;

	if (!take_header(&frame, &header) || header.command != SMB_NEGOTIATE)
		return false;
	take_unused(&frame, 12);
	guid[0] = take_u64(&frame);
	guid[1] = take_u64(&frame);
	return guid[0] || guid[1];
}

static bool offers(struct reader dialects, const char *dialect)
{
	return memmem(dialects.at, dialects.left, dialect, strlen(dialect) + 1) != NULL;
}

bool negotiate_from_smb1(struct request *request)
{
	enum {
		SMB1_NEGOTIATE = 0x72,
		REST_OF_SMB1_HEADER = 27
	};
	struct connection *connection = request->connection;
	struct reader frame = take_part(&request->rest, request->rest.left), dialects;
	bool is_negotiate, offers_any;

	take_unused(&frame, 4);
	is_negotiate = take_u8(&frame) == SMB1_NEGOTIATE;
	take_unused(&frame, REST_OF_SMB1_HEADER + 1);
	dialects = take_part(&frame, take_u16(&frame));
	offers_any = offers(dialects, "\2SMB 2.???");
	if (!is_negotiate || frame.bad || !(offers_any || offers(dialects, "\2SMB 2.002")) ||
	    !credits_use(&connection->credits, 0, 1))
		return false;
	connection->suite.dialect = offers_any ? 0 : SMB_2_0_2;
	reply_begin(&request->reply);
	put_answer(request, offers_any ? DIALECT_TO_BE_CHOSEN : SMB_2_0_2);
	reply_send(request);
	return true;
}

/* [MS-SMB2] 3.3.5.15.12: a difference means that someone between has tampered. */
nt_status negotiate_validate(struct request *request, struct reader input, struct writer *out)
{
	const struct connection *connection = request->connection;
	bool is_same = take_u32(&input) == connection->client_capabilities;

	is_same &= take_u64(&input) == connection->client_guid[0];
	is_same &= take_u64(&input) == connection->client_guid[1];
	is_same &= take_u16(&input) == connection->client_security;
	is_same &= best_dialect(take_part(&input, 2 * (size_t)take_u16(&input))) ==
		   connection->suite.dialect;
	if (input.bad)
		return NT_INVALID_PARAMETER;
	request->ends_connection = !is_same || connection->suite.dialect == SMB_3_1_1;
	request->must_sign = request->session->protection != NULL;
	put_u32(out, connection->capabilities);
	put_u64(out, connection->lane->smb->guid[0]);
	put_u64(out, connection->lane->smb->guid[1]);
	put_u16(out, connection->security);
	put_u16(out, connection->suite.dialect);
	return NT_OK;
}
