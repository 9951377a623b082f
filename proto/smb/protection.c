#include "proto/smb/protection.h"

#include <limits.h>
#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <openssl/rand.h>
#include <stdlib.h>

#include "util/macros.h"

enum {
	/* The message's header: [MS-SMB2] 2.2.1. */
	COMMAND_AT = 12,
	FLAGS_AT = 16,
	MESSAGE_ID_AT = 24,
	SIGNATURE_AT = 48,
	HEADER_SIZE = 64,
	FLAG_FROM_SERVER = 1,
	FLAG_SIGNED = 8,
	COMMAND_CANCEL = 12,

	/* The transform header: 2.2.41. From the nonce on, it is authenticated. */
	TRANSFORM_PROTOCOL = 0x424d53fd,
	TRANSFORM_ENCRYPTED = 1,
	TAG_AT = 4,
	NONCE_AT = 20,
	NONCE_FIELD_SIZE = 16,

	TAG_SIZE = 16,
	CCM_NONCE_SIZE = 11,
	GCM_NONCE_SIZE = 12,
	LONGEST_KEY = 32
};

static const struct cipher {
	const char *name;
	size_t key_size, nonce_size;
	bool is_ccm;
} ciphers[] = {
	[CIPHER_AES_128_CCM] = { "AES-128-CCM", 16, CCM_NONCE_SIZE, true },
	[CIPHER_AES_128_GCM] = { "AES-128-GCM", 16, GCM_NONCE_SIZE, false },
	[CIPHER_AES_256_CCM] = { "AES-256-CCM", 32, CCM_NONCE_SIZE, true },
	[CIPHER_AES_256_GCM] = { "AES-256-GCM", 32, GCM_NONCE_SIZE, false },
};

/* Its context is made at its first use, and keeps the key's schedule from then on. */
struct key {
	uint8_t bytes[LONGEST_KEY];
	EVP_CIPHER_CTX *context;
};

struct protection {
	struct smb_suite suite;
	struct key signing, sealing, unsealing;
	EVP_MAC_CTX *mac; /* for HMAC and CMAC; GMAC has the signing key's own context */

	/* A counter with a random start, since before 3.1.1 a client can bring a key back. */
	struct {
		uint64_t count;
		uint32_t salt;
	} nonce;
};

/* An error left in the thread's queue would be blamed on its next TLS call. */
static bool failed(void)
{
	ERR_clear_error();
	return false;
}

bool preauth_add(struct preauth_hash *hash, const void *message, size_t size)
{
	EVP_MD_CTX *context = EVP_MD_CTX_new();
	bool done = context && EVP_DigestInit_ex2(context, EVP_sha512(), NULL) == 1 &&
		    EVP_DigestUpdate(context, hash->bytes, sizeof(hash->bytes)) == 1 &&
		    EVP_DigestUpdate(context, message, size) == 1 &&
		    EVP_DigestFinal_ex(context, hash->bytes, NULL) == 1;

	EVP_MD_CTX_free(context);
	return done || failed();
}

/* 3.1.4.2: what tells the keys apart. Each string is used with its zero. */
struct purpose {
	const char *label_3_0, *context_3_0, *label_3_1_1;
};

static const struct purpose to_sign = { "SMB2AESCMAC", "SmbSign", "SMBSigningKey" };
static const struct purpose to_seal = { "SMB2AESCCM", "ServerOut", "SMBS2CCipherKey" };
static const struct purpose to_unseal = { "SMB2AESCCM", "ServerIn ", "SMBC2SCipherKey" };

/* SP 800-108 in counter mode. `preauth` is NULL before 3.1.1. */
static bool derive(const uint8_t *session_key, const struct preauth_hash *preauth,
		   const struct purpose *purpose, struct key *key, size_t size)
{
	const char *label = preauth ? purpose->label_3_1_1 : purpose->label_3_0;
	const void *info = preauth ? (const void *)preauth->bytes : purpose->context_3_0;
	size_t info_size = preauth ? sizeof(preauth->bytes) : strlen(purpose->context_3_0) + 1;
	OSSL_PARAM settings[] = {
		OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_MAC, "HMAC", 0),
		OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, "SHA256", 0),
		OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, (void *)session_key, SESSION_KEY_SIZE),
		OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SALT, (void *)label, strlen(label) + 1),
		OSSL_PARAM_octet_string(OSSL_KDF_PARAM_INFO, (void *)info, info_size),
		OSSL_PARAM_END,
	};
	EVP_KDF *kdf = EVP_KDF_fetch(NULL, "KBKDF", NULL);
	EVP_KDF_CTX *context = kdf ? EVP_KDF_CTX_new(kdf) : NULL;
	bool done = context && EVP_KDF_derive(context, key->bytes, size, settings) == 1;

	EVP_KDF_CTX_free(context);
	EVP_KDF_free(kdf);
	return done;
}

static bool make_keys(struct protection *protection, const uint8_t *session_key,
		      const struct preauth_hash *preauth)
{
	size_t size = ciphers[protection->suite.cipher].key_size;

	if (protection->suite.dialect < SMB_3_0) {
		memcpy(protection->signing.bytes, session_key, SESSION_KEY_SIZE);
		protection->suite.cipher = CIPHER_NONE;
		return true;
	}
	if (!derive(session_key, preauth, &to_sign, &protection->signing, SESSION_KEY_SIZE))
		return false;
	return protection->suite.cipher == CIPHER_NONE ||
	       (derive(session_key, preauth, &to_seal, &protection->sealing, size) &&
		derive(session_key, preauth, &to_unseal, &protection->unsealing, size) &&
		RAND_bytes((uint8_t *)&protection->nonce, sizeof(protection->nonce)) == 1);
}

struct protection *protection_new(const struct smb_suite *suite,
				  const uint8_t session_key[SESSION_KEY_SIZE],
				  const struct preauth_hash *preauth)
{
	bool needs_preauth = suite->dialect >= SMB_3_1_1;
	struct protection *protection;

	if (suite->signing > SIGNING_AES_GMAC || suite->cipher >= ARRAY_SIZE(ciphers) ||
	    (needs_preauth && !preauth))
		return NULL;
	protection = calloc(1, sizeof(*protection));
	if (!protection)
		return NULL;
	protection->suite = *suite;
	if (make_keys(protection, session_key, needs_preauth ? preauth : NULL))
		return protection;
	protection_free(protection);
	ERR_clear_error();
	return NULL;
}

void protection_free(struct protection *protection)
{
	if (!protection)
		return;
	EVP_MAC_CTX_free(protection->mac);
	EVP_CIPHER_CTX_free(protection->signing.context);
	EVP_CIPHER_CTX_free(protection->sealing.context);
	EVP_CIPHER_CTX_free(protection->unsealing.context);
	OPENSSL_cleanse(protection, sizeof(*protection));
	free(protection);
}

static EVP_CIPHER_CTX *new_cipher(const struct cipher *cipher, const uint8_t *key, bool encrypts)
{
	EVP_CIPHER *algorithm = EVP_CIPHER_fetch(NULL, cipher->name, NULL);
	EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();

	/* CCM must know both sizes before it is keyed. */
	if (!algorithm || !context ||
	    EVP_CipherInit_ex2(context, algorithm, NULL, NULL, encrypts, NULL) != 1 ||
	    EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_IVLEN, (int)cipher->nonce_size, NULL) !=
		    1 ||
	    (cipher->is_ccm &&
	     EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_SIZE, NULL) != 1) ||
	    EVP_CipherInit_ex2(context, NULL, key, NULL, encrypts, NULL) != 1) {
		EVP_CIPHER_CTX_free(context);
		context = NULL;
	}
	EVP_CIPHER_free(algorithm);
	return context;
}

static bool start_cipher(struct key *key, const struct cipher *cipher, const uint8_t *nonce,
			 bool encrypts)
{
	if (!key->context)
		key->context = new_cipher(cipher, key->bytes, encrypts);
	return key->context &&
	       EVP_CipherInit_ex2(key->context, NULL, NULL, nonce, encrypts, NULL) == 1;
}

static bool authenticate(EVP_CIPHER_CTX *context, const uint8_t *bytes, size_t size)
{
	int count;

	return size == 0 || EVP_CipherUpdate(context, NULL, &count, bytes, (int)size) == 1;
}

static bool finish_tag(EVP_CIPHER_CTX *context, uint8_t tag[TAG_SIZE])
{
	int count;

	return EVP_CipherFinal_ex(context, tag, &count) == 1 &&
	       EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_SIZE, tag) == 1;
}

static EVP_MAC_CTX *new_mac(bool is_cmac, const uint8_t *key)
{
	OSSL_PARAM settings[] = {
		is_cmac ? OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_CIPHER, "AES-128-CBC", 0)
			: OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
		OSSL_PARAM_END,
	};
	EVP_MAC *algorithm = EVP_MAC_fetch(NULL, is_cmac ? "CMAC" : "HMAC", NULL);
	EVP_MAC_CTX *context = algorithm ? EVP_MAC_CTX_new(algorithm) : NULL;

	EVP_MAC_free(algorithm);
	if (context && EVP_MAC_init(context, key, SESSION_KEY_SIZE, settings) == 1)
		return context;
	EVP_MAC_CTX_free(context);
	return NULL;
}

static bool start_mac(struct protection *protection)
{
	const uint8_t *key = protection->signing.bytes;

	if (!protection->mac) {
		protection->mac = new_mac(protection->suite.signing == SIGNING_AES_CMAC, key);
		return protection->mac != NULL;
	}
	/* Before OpenSSL 3.0.3 a context starts afresh only if it is given the key again. */
	if (OpenSSL_version_num() < 0x30000030)
		return EVP_MAC_init(protection->mac, key, SESSION_KEY_SIZE, NULL) == 1;
	return EVP_MAC_init(protection->mac, NULL, 0, NULL) == 1;
}

static bool compute_mac(struct protection *protection, const uint8_t header[HEADER_SIZE],
			struct reader body, uint8_t signature[TAG_SIZE])
{
	uint8_t whole[EVP_MAX_MD_SIZE];
	size_t size;

	if (!start_mac(protection) || EVP_MAC_update(protection->mac, header, HEADER_SIZE) != 1 ||
	    EVP_MAC_update(protection->mac, body.at, body.left) != 1 ||
	    EVP_MAC_final(protection->mac, whole, &size, sizeof(whole)) != 1)
		return false;
	memcpy(signature, whole, TAG_SIZE);
	return true;
}

/* 3.1.4.1: the nonce is the message's id, a bit for the server's side, and one for CANCEL. */
static bool compute_gmac(struct key *key, const uint8_t header[HEADER_SIZE], struct reader body,
			 uint8_t signature[TAG_SIZE])
{
	struct reader command = reader_part(reader_of(header, HEADER_SIZE), COMMAND_AT, 2);
	uint8_t nonce[GCM_NONCE_SIZE] = { 0 };

	memcpy(nonce, header + MESSAGE_ID_AT, 8);
	nonce[8] = (header[FLAGS_AT] & FLAG_FROM_SERVER ? 1 : 0) |
		   (take_u16(&command) == COMMAND_CANCEL ? 2 : 0);
	return start_cipher(key, &ciphers[CIPHER_AES_128_GCM], nonce, true) &&
	       authenticate(key->context, header, HEADER_SIZE) &&
	       authenticate(key->context, body.at, body.left) &&
	       finish_tag(key->context, signature);
}

/* Of the message as it would be with zeros for a signature. */
static bool compute_signature(struct protection *protection, struct reader message,
			      uint8_t signature[TAG_SIZE])
{
	uint8_t header[HEADER_SIZE] = { 0 };

	take_bytes(&message, header, SIGNATURE_AT);
	take_unused(&message, TAG_SIZE);
	if (message.bad || message.left > INT_MAX)
		return false;
	if (protection->suite.signing == SIGNING_AES_GMAC)
		return compute_gmac(&protection->signing, header, message, signature) || failed();
	return compute_mac(protection, header, message, signature) || failed();
}

bool protection_sign(struct protection *protection, uint8_t *message, size_t size)
{
	if (size < HEADER_SIZE)
		return false;
	message[FLAGS_AT] |= FLAG_SIGNED;
	return compute_signature(protection, reader_of(message, size), message + SIGNATURE_AT);
}

bool protection_verify(struct protection *protection, const uint8_t *message, size_t size)
{
	uint8_t signature[TAG_SIZE];

	return compute_signature(protection, reader_of(message, size), signature) &&
	       CRYPTO_memcmp(signature, message + SIGNATURE_AT, TAG_SIZE) == 0;
}

/* Runs a started cipher over the header's authenticated part, and in place over the rest. */
static bool transform(EVP_CIPHER_CTX *context, const struct cipher *cipher, uint8_t *frame,
		      size_t size)
{
	uint8_t *messages = frame + TRANSFORM_HEADER_SIZE;
	int length = (int)(size - TRANSFORM_HEADER_SIZE), count;

	return (!cipher->is_ccm || EVP_CipherUpdate(context, NULL, &count, NULL, length) == 1) &&
	       authenticate(context, frame + NONCE_AT, TRANSFORM_HEADER_SIZE - NONCE_AT) &&
	       EVP_CipherUpdate(context, messages, &count, messages, length) == 1;
}

bool protection_seal(struct protection *protection, uint64_t session_id, uint8_t *frame,
		     size_t size)
{
	const struct cipher *cipher = &ciphers[protection->suite.cipher];
	struct key *key = &protection->sealing;
	/* It is filled exactly, and so never grows. */
	struct writer header = { .bytes = frame, .room = TRANSFORM_HEADER_SIZE };

	if (!cipher->name || size <= TRANSFORM_HEADER_SIZE || size > INT_MAX)
		return false;
	put_u32(&header, TRANSFORM_PROTOCOL);
	put_zeros(&header, TAG_SIZE);
	put_u64(&header, protection->nonce.count++);
	put_number(&header, protection->nonce.salt, cipher->nonce_size - 8);
	put_zeros(&header, NONCE_FIELD_SIZE - cipher->nonce_size);
	put_u32(&header, size - TRANSFORM_HEADER_SIZE);
	put_u16(&header, 0);
	put_u16(&header, TRANSFORM_ENCRYPTED);
	put_u64(&header, session_id);
	return (start_cipher(key, cipher, frame + NONCE_AT, true) &&
		transform(key->context, cipher, frame, size) &&
		finish_tag(key->context, frame + TAG_AT)) ||
	       failed();
}

bool transform_session_id(struct reader frame, uint64_t *session_id)
{
	uint32_t protocol = take_u32(&frame), size;
	uint16_t flags;

	take_unused(&frame, TAG_SIZE + NONCE_FIELD_SIZE);
	size = take_u32(&frame);
	take_unused(&frame, 2);
	flags = take_u16(&frame);
	*session_id = take_u64(&frame);
	return !frame.bad && protocol == TRANSFORM_PROTOCOL && flags == TRANSFORM_ENCRYPTED &&
	       size > 0 && size == frame.left;
}

bool protection_unseal(struct protection *protection, uint8_t *frame, size_t size)
{
	const struct cipher *cipher = &ciphers[protection->suite.cipher];
	struct key *key = &protection->unsealing;
	uint64_t session_id;
	int count;

	if (!cipher->name || size > INT_MAX ||
	    !transform_session_id(reader_of(frame, size), &session_id))
		return false;
	/* CCM checks the tag as it decrypts, and GCM at the end. */
	if (start_cipher(key, cipher, frame + NONCE_AT, false) &&
	    EVP_CIPHER_CTX_ctrl(key->context, EVP_CTRL_AEAD_SET_TAG, TAG_SIZE, frame + TAG_AT) ==
		    1 &&
	    transform(key->context, cipher, frame, size) &&
	    (cipher->is_ccm || EVP_CipherFinal_ex(key->context, frame + size, &count) == 1))
		return true;
	EVP_CIPHER_CTX_free(key->context);
	key->context = NULL;
	return failed();
}
