/* Signing and encrypting SMB2 messages, and the keys for both: [MS-SMB2] 3.1.4. */
#ifndef PROTO_SMB_PROTECTION_H
#define PROTO_SMB_PROTECTION_H

#include "proto/smb/wire.h"

enum {
	SMB_2_0_2 = 0x202,
	SMB_2_1 = 0x210,
	SMB_3_0 = 0x300,
	SMB_3_0_2 = 0x302,
	SMB_3_1_1 = 0x311
};

/* These two have the wire's numbers. */
enum smb_signing {
	SIGNING_HMAC_SHA256,
	SIGNING_AES_CMAC,
	SIGNING_AES_GMAC
};
enum smb_cipher {
	CIPHER_NONE,
	CIPHER_AES_128_CCM,
	CIPHER_AES_128_GCM,
	CIPHER_AES_256_CCM,
	CIPHER_AES_256_GCM
};

enum {
	SESSION_KEY_SIZE = 16,
	TRANSFORM_HEADER_SIZE = 52
};

struct smb_suite {
	uint16_t dialect;
	enum smb_signing signing;
	enum smb_cipher cipher;
};

/* Starts zeroed. */
struct preauth_hash {
	uint8_t bytes[64];
};

bool preauth_add(struct preauth_hash *hash, const void *message, size_t size);

/* A server's keys for one session. One thread uses them at a time. */
struct protection;

/* `preauth` is used by 3.1.1 only. Returns NULL if it fails. */
struct protection *protection_new(const struct smb_suite *suite,
				  const uint8_t session_key[SESSION_KEY_SIZE],
				  const struct preauth_hash *preauth);
void protection_free(struct protection *protection);

/* Each takes one member of a compound, with its padding. Signing sets the header's flag too. */
bool protection_sign(struct protection *protection, uint8_t *message, size_t size);
bool protection_verify(struct protection *protection, const uint8_t *message, size_t size);

/* The first TRANSFORM_HEADER_SIZE bytes are room for the header; the rest is encrypted in place. */
bool protection_seal(struct protection *protection, uint64_t session_id, uint8_t *frame,
		     size_t size);

/* Checks a transform header against its frame's size, and finds whose keys will open it. */
bool transform_session_id(struct reader frame, uint64_t *session_id);

/* In place; the messages follow the header. After a failure nothing in the frame may be used. */
bool protection_unseal(struct protection *protection, uint8_t *frame, size_t size);

#endif
