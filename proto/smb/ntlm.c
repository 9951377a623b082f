#include "proto/smb/ntlm.h"

#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <pthread.h>

#include "proto/smb/names.h"
#include "util/macros.h"

/* 2.2.2.5 */
#define FLAG_UNICODE 0x00000001u
#define FLAG_REQUEST_TARGET 0x00000004u
#define FLAG_SIGN 0x00000010u
#define FLAG_SEAL 0x00000020u
#define FLAG_NTLM 0x00000200u
#define FLAG_ALWAYS_SIGN 0x00008000u
#define FLAG_TARGET_IS_SERVER 0x00020000u
#define FLAG_EXTENDED_SECURITY 0x00080000u
#define FLAG_TARGET_INFO 0x00800000u
#define FLAG_VERSION 0x02000000u
#define FLAG_128 0x20000000u
#define FLAG_KEY_EXCHANGE 0x40000000u
#define FLAG_56 0x80000000u

#define FLAGS_ALWAYS \
	(FLAG_UNICODE | FLAG_REQUEST_TARGET | FLAG_NTLM | FLAG_TARGET_IS_SERVER | FLAG_TARGET_INFO)
#define FLAGS_ECHOED                                                                        \
	(FLAG_SIGN | FLAG_SEAL | FLAG_ALWAYS_SIGN | FLAG_EXTENDED_SECURITY | FLAG_VERSION | \
	 FLAG_128 | FLAG_KEY_EXCHANGE | FLAG_56)

#define SECONDS_FROM_1601_TO_1970 UINT64_C(11644473600)

enum {
	NEGOTIATE = 1,
	CHALLENGE,
	AUTHENTICATE
};

/* 2.2.2.1 */
enum {
	AV_END = 0,
	AV_COMPUTER = 1,
	AV_DOMAIN = 2,
	AV_DNS_COMPUTER = 3,
	AV_DNS_DOMAIN = 4,
	AV_FLAGS = 6,
	AV_TIMESTAMP = 7,
	AV_FLAG_MIC = 2
};

enum {
	LONGEST_NEGOTIATE = 1024,
	LONGEST_AUTHENTICATE = 8192,
	TARGET_NAME_AT = 12,
	TARGET_INFO_AT = 40,
	MIC_AT = 72,
	V1_RESPONSE_SIZE = 24,
	V2_FIXED_SIZE = 44, /* the proof, and the client's challenge up to its pairs */
	CHECKSUM_SIZE = 8
};

static const char magic[] = "NTLMSSP";

/* In a library context of its own, so that TLS never sees the legacy algorithms. Never freed. */
static struct {
	pthread_once_t once;
	OSSL_LIB_CTX *context;
	OSSL_PROVIDER *provider;
	EVP_CIPHER *rc4;
} legacy = { .once = PTHREAD_ONCE_INIT };

static void load_legacy(void)
{
	legacy.context = OSSL_LIB_CTX_new();
	legacy.provider = legacy.context ? OSSL_PROVIDER_load(legacy.context, "legacy") : NULL;
	legacy.rc4 = legacy.provider ? EVP_CIPHER_fetch(legacy.context, "RC4", NULL) : NULL;
}

static bool rc4(const uint8_t key[NTLM_KEY_SIZE], const uint8_t *in, int size, uint8_t *out)
{
	EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
	bool done = pthread_once(&legacy.once, load_legacy) == 0 && legacy.rc4 && context &&
		    EVP_EncryptInit_ex2(context, legacy.rc4, key, NULL, NULL) == 1 &&
		    EVP_EncryptUpdate(context, out, &size, in, size) == 1;

	EVP_CIPHER_CTX_free(context);
	return done;
}

/* Of two parts, one after the other. */
static bool hmac_md5(const uint8_t key[NTLM_KEY_SIZE], struct reader first, struct reader second,
		     uint8_t mac[NTLM_KEY_SIZE])
{
	OSSL_PARAM settings[] = {
		OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "MD5", 0),
		OSSL_PARAM_END,
	};
	EVP_MAC *hmac = EVP_MAC_fetch(NULL, "HMAC", NULL);
	EVP_MAC_CTX *context = hmac ? EVP_MAC_CTX_new(hmac) : NULL;
	size_t size;
	bool done = context && EVP_MAC_init(context, key, NTLM_KEY_SIZE, settings) == 1 &&
		    EVP_MAC_update(context, first.at, first.left) == 1 &&
		    EVP_MAC_update(context, second.at, second.left) == 1 &&
		    EVP_MAC_final(context, mac, &size, NTLM_KEY_SIZE) == 1;

	EVP_MAC_CTX_free(context);
	EVP_MAC_free(hmac);
	return done;
}

void ntlm_clear(struct ntlm *ntlm)
{
	writer_free(&ntlm->messages);
	OPENSSL_cleanse(ntlm, sizeof(*ntlm));
}

bool ntlm_is_message(struct reader token)
{
	return !token.bad && token.left >= sizeof(magic) &&
	       memcmp(token.at, magic, sizeof(magic)) == 0;
}

/* Returns what follows the message's type; bad if it has another. */
static struct reader fields_of(struct reader message, uint32_t type)
{
	message.bad = !ntlm_is_message(message);
	take_unused(&message, sizeof(magic));
	if (take_u32(&message) != type)
		message.bad = true;
	return message;
}

/* Takes a length, a room and an offset, and returns the part of the message that they name. */
static struct reader take_payload(struct reader *fields, struct reader message)
{
	uint16_t size = take_u16(fields);
	struct reader payload;

	take_unused(fields, 2);
	payload = reader_part(message, take_u32(fields), size);
	fields->bad |= payload.bad;
	return payload;
}

/* Makes the fields at `at`, in the message at `start`, name what was put since `payload`. */
static void patch_payload(struct writer *out, size_t start, size_t at, size_t payload)
{
	patch_u16(out, start + at, out->size - payload);
	patch_u16(out, start + at + 2, out->size - payload);
	patch_u32(out, start + at + 4, payload - start);
}

/* A server on its own is its own domain. The timestamp makes clients send a MIC. */
static void put_target_info(struct writer *out, const char *server_name, struct timespec now)
{
	static const uint16_t names[] = { AV_DOMAIN, AV_COMPUTER, AV_DNS_DOMAIN, AV_DNS_COMPUTER };

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		size_t start = out->size;

		put_u16(out, names[i]);
		put_u16(out, 0);
		patch_u16(out, start + 2, put_utf16(out, server_name));
	}
	put_u16(out, AV_TIMESTAMP);
	put_u16(out, 8);
	put_u64(out, ((uint64_t)now.tv_sec + SECONDS_FROM_1601_TO_1970) * 10000000 +
			     (uint64_t)now.tv_nsec / 100);
	put_u16(out, AV_END);
	put_u16(out, 0);
}

/* 2.2.1.2 */
static void put_challenge(struct ntlm *ntlm, const char *server_name, struct timespec now)
{
	static const uint8_t version[8] = { 10, 0, [7] = 15 };
	struct writer *out = &ntlm->messages;
	size_t start = out->size, payload;

	put_bytes(out, magic, sizeof(magic));
	put_u32(out, CHALLENGE);
	put_zeros(out, 8);
	put_u32(out, ntlm->flags);
	put_bytes(out, ntlm->challenge, sizeof(ntlm->challenge));
	put_zeros(out, 8 + 8);
	if (ntlm->flags & FLAG_VERSION)
		put_bytes(out, version, sizeof(version));
	else
		put_zeros(out, sizeof(version));
	payload = out->size;
	put_utf16(out, server_name);
	patch_payload(out, start, TARGET_NAME_AT, payload);
	payload = out->size;
	put_target_info(out, server_name, now);
	patch_payload(out, start, TARGET_INFO_AT, payload);
}

/* Keeps a copy of a message. Returns it, until the next put; bad if memory has run out. */
static struct reader keep(struct ntlm *ntlm, struct reader message)
{
	struct writer *kept = &ntlm->messages;

	put_bytes(kept, message.at, message.left);
	if (kept->bad)
		return (struct reader){ .bad = true };
	return reader_of(kept->bytes + kept->size - message.left, message.left);
}

enum login_step ntlm_take_negotiate(struct ntlm *ntlm, struct reader message,
				    const char *server_name, struct timespec now,
				    struct reader *reply)
{
	struct reader fields = fields_of(message, NEGOTIATE);
	uint32_t flags = take_u32(&fields);

	if (fields.bad || message.left > LONGEST_NEGOTIATE)
		return LOGIN_MALFORMED;
	if (!(flags & FLAG_UNICODE))
		return LOGIN_REFUSED;
	ntlm->flags = FLAGS_ALWAYS | (flags & FLAGS_ECHOED);
	keep(ntlm, message);
	put_challenge(ntlm, server_name, now);
	if (ntlm->messages.bad)
		return LOGIN_REFUSED;
	*reply = reader_of(ntlm->messages.bytes + message.left, ntlm->messages.size - message.left);
	return LOGIN_GOES_ON;
}

/* Pairs that we do not know are passed over, and the last may be missing; none may be cut. */
static bool parse_response(struct reader response, bool *has_mic)
{
	take_unused(&response, V2_FIXED_SIZE);
	while (response.left > 0 && !response.bad) {
		uint16_t id = take_u16(&response);
		struct reader value = take_part(&response, take_u16(&response));

		if (id == AV_END)
			break;
		if (id == AV_FLAGS) {
			*has_mic |= (take_u32(&value) & AV_FLAG_MIC) != 0;
			response.bad |= value.bad;
		}
	}
	return !response.bad;
}

/* Moves the MIC out of the last message that was kept. */
static bool extract_mic(struct ntlm *ntlm, struct reader kept)
{
	struct reader mic = reader_part(kept, MIC_AT, sizeof(ntlm->mic));

	take_bytes(&mic, ntlm->mic, sizeof(ntlm->mic));
	if (mic.bad)
		return false;
	memset(ntlm->messages.bytes + ntlm->messages.size - kept.left + MIC_AT, 0,
	       sizeof(ntlm->mic));
	return true;
}

/* 2.2.1.3 */
enum login_step ntlm_take_authenticate(struct ntlm *ntlm, struct reader message)
{
	struct reader fields, lm_response;

	if (message.bad || message.left > LONGEST_AUTHENTICATE)
		return LOGIN_MALFORMED;
	message = keep(ntlm, message);
	if (message.bad)
		return LOGIN_REFUSED;
	fields = fields_of(message, AUTHENTICATE);
	lm_response = take_payload(&fields, message);
	ntlm->response = take_payload(&fields, message);
	ntlm->wide_domain = take_payload(&fields, message);
	ntlm->wide_user = take_payload(&fields, message);
	take_payload(&fields, message); /* the workstation */
	ntlm->sealed_key = take_payload(&fields, message);
	ntlm->flags &= take_u32(&fields);
	if (fields.bad || ntlm->wide_user.left / 2 > NTLM_LONGEST_NAME ||
	    ntlm->wide_domain.left / 2 > NTLM_LONGEST_NAME || ntlm->wide_domain.left % 2 != 0 ||
	    !utf16_decode(ntlm->wide_user, ntlm->user, sizeof(ntlm->user)))
		return LOGIN_MALFORMED;

	/* A name without a password can never be proved, but may be let in as a guest. */
	if (ntlm->response.left == 0 && lm_response.left <= 1)
		return ntlm->user[0] ? LOGIN_CLAIMED : LOGIN_ANONYMOUS;
	if (ntlm->response.left == 0 || ntlm->response.left == V1_RESPONSE_SIZE)
		return LOGIN_REFUSED;
	if (!(ntlm->flags & FLAG_KEY_EXCHANGE))
		ntlm->sealed_key.left = 0;
	if ((ntlm->sealed_key.left != 0 && ntlm->sealed_key.left != NTLM_KEY_SIZE) ||
	    !parse_response(ntlm->response, &ntlm->has_mic) ||
	    (ntlm->has_mic && !extract_mic(ntlm, message)))
		return LOGIN_MALFORMED;
	return LOGIN_CLAIMED;
}

static struct reader upper_case(struct reader name, uint8_t room[2 * NTLM_LONGEST_NAME])
{
	size_t size = 0;

	while (name.left >= 2) {
		uint16_t unit = utf16_upper(take_u16(&name));

		room[size++] = (uint8_t)unit;
		room[size++] = (uint8_t)(unit >> 8);
	}
	return reader_of(room, size);
}

/* 3.3.2: whether the response was made with this domain. If so, gives the session's base key. */
static bool check_response(const struct ntlm *ntlm, const uint8_t *nt_hash, struct reader domain,
			   uint8_t base_key[NTLM_KEY_SIZE])
{
	uint8_t user[2 * NTLM_LONGEST_NAME], key[NTLM_KEY_SIZE], wanted[NTLM_KEY_SIZE];
	struct reader rest = ntlm->response, proof = take_part(&rest, sizeof(wanted));
	bool holds =
		!proof.bad && hmac_md5(nt_hash, upper_case(ntlm->wide_user, user), domain, key) &&
		hmac_md5(key, reader_of(ntlm->challenge, sizeof(ntlm->challenge)), rest, wanted) &&
		CRYPTO_memcmp(wanted, proof.at, sizeof(wanted)) == 0 &&
		hmac_md5(key, proof, reader_of("", 0), base_key);

	OPENSSL_cleanse(key, sizeof(key));
	return holds;
}

static bool check_mic(const struct ntlm *ntlm)
{
	uint8_t wanted[NTLM_KEY_SIZE];

	return hmac_md5(ntlm->session_key, reader_of(ntlm->messages.bytes, ntlm->messages.size),
			reader_of("", 0), wanted) &&
	       CRYPTO_memcmp(wanted, ntlm->mic, sizeof(wanted)) == 0;
}

bool ntlm_prove(struct ntlm *ntlm, const uint8_t nt_hash[NTLM_KEY_SIZE])
{
	uint8_t domain[2 * NTLM_LONGEST_NAME], base_key[NTLM_KEY_SIZE];
	/* Not every client hashes the domain that it sends. */
	bool holds =
		check_response(ntlm, nt_hash, ntlm->wide_domain, base_key) ||
		check_response(ntlm, nt_hash, upper_case(ntlm->wide_domain, domain), base_key) ||
		check_response(ntlm, nt_hash, reader_of("", 0), base_key);

	if (holds && ntlm->sealed_key.left > 0)
		holds = rc4(base_key, ntlm->sealed_key.at, NTLM_KEY_SIZE, ntlm->session_key);
	else if (holds)
		memcpy(ntlm->session_key, base_key, NTLM_KEY_SIZE);
	OPENSSL_cleanse(base_key, sizeof(base_key));
	return holds && (!ntlm->has_mic || check_mic(ntlm));
}

/* 3.4.5.2 and 3.4.5.3: from the first `size` bytes of the session's key. */
static bool derive(const struct ntlm *ntlm, size_t size, const char *purpose,
		   uint8_t key[NTLM_KEY_SIZE])
{
	EVP_MD_CTX *context = EVP_MD_CTX_new();
	bool done = context && EVP_DigestInit_ex2(context, EVP_md5(), NULL) == 1 &&
		    EVP_DigestUpdate(context, ntlm->session_key, size) == 1 &&
		    EVP_DigestUpdate(context, purpose, strlen(purpose) + 1) == 1 &&
		    EVP_DigestFinal_ex(context, key, NULL) == 1;

	EVP_MD_CTX_free(context);
	return done;
}

/* 3.4.4.2. The form without extended session security, a CRC, is not offered. */
bool ntlm_sign(const struct ntlm *ntlm, enum ntlm_side side, struct reader message,
	       uint8_t signature[NTLM_SIGNATURE_SIZE])
{
	static const char *const signing[] = {
		[NTLM_CLIENT] = "session key to client-to-server signing key magic constant",
		[NTLM_SERVER] = "session key to server-to-client signing key magic constant",
	};
	static const char *const sealing[] = {
		[NTLM_CLIENT] = "session key to client-to-server sealing key magic constant",
		[NTLM_SERVER] = "session key to server-to-client sealing key magic constant",
	};
	static const uint8_t sequence[4] = { 0 };
	size_t strength = ntlm->flags & FLAG_128 ? NTLM_KEY_SIZE : ntlm->flags & FLAG_56 ? 7 : 5;
	uint8_t key[NTLM_KEY_SIZE], checksum[NTLM_KEY_SIZE];
	bool done = (ntlm->flags & FLAG_EXTENDED_SECURITY) &&
		    derive(ntlm, NTLM_KEY_SIZE, signing[side], key) &&
		    hmac_md5(key, reader_of(sequence, sizeof(sequence)), message, checksum);

	if (done && (ntlm->flags & FLAG_KEY_EXCHANGE))
		done = derive(ntlm, strength, sealing[side], key) &&
		       rc4(key, checksum, CHECKSUM_SIZE, checksum);
	OPENSSL_cleanse(key, sizeof(key));
	if (!done)
		return false;
	memset(signature, 0, NTLM_SIGNATURE_SIZE);
	signature[0] = 1; /* the version */
	memcpy(signature + 4, checksum, CHECKSUM_SIZE);
	return true;
}
