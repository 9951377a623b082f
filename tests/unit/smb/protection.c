/*
 * "Published" is from Microsoft's Open Specifications blog: "Encryption in SMB 3.0: a protocol
 * perspective" and "SMB 3.1.1 Encryption in Windows 10". What they have no example of was computed
 * from their keys with Python's cryptography package.
 */
#include "proto/smb/protection.h"

#include <openssl/err.h>
#include <openssl/evp.h>
#include <stdlib.h>

#include "tests/unit/smb/suites.h"

static const char key_3_0[] = "b4546771b515f766a86735532dd6c4f0";
static const char key_3_1_1[] = "419fddf34c1e001909d362ae7fb6af79";
static const char preauth_3_1_1[] =
	"b23f3cbfd69487d9832b79b1594a367cdd950909b774c3a4c412b4fcea9edddba7db256ba2ea30e9"
	"77f11f9b113247578e0e915c6d2a513b8f2fca5707dc8770";
static const char setup_reply[] =
	"fe534d4240000100000000000100800009000000000000000200000000000000fffe000000000000"
	"25000000001000006b85a4519a0f3eea35ba946dd3afe6b80900000048001d00a11b3019a0030a01"
	"00a3120410010000003932a87523ab660100000000";
static const char write_3_0[] =
	"fe534d4240000100000000000900400008000000000000000400000000000000fffe000001000000"
	"1100001400e408000000000000000000000000000000000031007000170000000000000000000000"
	"1501000039000002010000003902000000000000000000007000000000000000536d623320656e63"
	"72797074696f6e2074657374696e67";
static const char write_3_1_1[] =
	"fe534d4240000100000000000900010008000000000000000500000000000000fffe000001000000"
	"25000000001000000000000000000000000000000000000031007000170000000000000000000000"
	"0600000004000000010000000400000000000000000000007000000000000000536d623320656e63"
	"72797074696f6e2074657374696e67";

static const struct {
	struct smb_suite suite;
	const char *sealed_write, *server_key, *algorithm;
} ciphers[] = {
	/* Published. */
	{ { SMB_3_0, SIGNING_AES_CMAC, CIPHER_AES_128_CCM },
	  "fd534d4281a286535415445dae393921e44fa42e66e69a111892584fb5ed524a744da3ee87000000"
	  "000001001100001400e4080025c8fee16605a437832d1cd52da9f4645333482a175fe5384563f45f"
	  "cdafaef38bc62ba4d5c62897996625a44c29be5658de2e6117585779e7b59ffd971278d08580d7fa"
	  "899e410e910eabf5aa1db43050b33b49182637759ac15d84bfcdf5b6b238993c0f4cf4d6012023f6"
	  "c627297075d84b7803912d0a9639634453595ef3e33ffe4e7ac2ab",
	  "8fe2b57ec34d2db5b1a9727f526bbdb5",
	  "AES-128-CCM" },
	{ { SMB_3_1_1, SIGNING_AES_CMAC, CIPHER_AES_128_GCM },
	  "fd534d42bd73d97d2bc9001bcafac0fdff5feebcc7d6822d269caf48904c664c0000000087000000"
	  "0000010025000000001000006ecdd2a7afc7b47763057a041b8fd4daffe990b70c9e09d36c084e02"
	  "d14ef247f8bde38acf6256f8b1d3b56f77fbdeb312fea5e92cbcc1ed8fb2ebbfaa75e49a4a394bb4"
	  "4576545567c24d4c014d47c9fbdfdafd2c4f9b72f8d256452620a299f48e29e53d6b61d1c13a19e9"
	  "1af013f00d17e3abc2fc3d36c8c1b6b93973253852dbd442e46ee8",
	  "748c50868c90f302962a5c35f5f9a8bf",
	  "AES-128-GCM" },
	/* Computed. */
	{ { SMB_3_1_1, SIGNING_AES_CMAC, CIPHER_AES_256_CCM },
	  "fd534d42a86d73d0f5477b48f8ab140678a97e0fc7d6822d269caf48904c66000000000087000000"
	  "000001002500000000100000ff4ba406fec5e11ccad17d9be2b2dcf439e2347b76dd8671a0af9a9c"
	  "a7134f55a22b61135621739b31af7dde4cb196a2fa9509aeb41b14a49727cec0371c8acc98a8a933"
	  "ce53676bf267ec8dda3673c122120669d312b32ac7e4be58b3884b752ed191b839688729b117deaf"
	  "8b4c4cfd7bc4b9a82d4e4d95efb19bb18e3767fc419a8fe40278fb",
	  "f8cae3069ffcdc7662e2941207af463614d520a1a204aaf6b9ead136de931111",
	  "AES-256-CCM" },
	{ { SMB_3_1_1, SIGNING_AES_CMAC, CIPHER_AES_256_GCM },
	  "fd534d429f6fe4eda2e577f44a64d52e45f005b7c7d6822d269caf48904c664c0000000087000000"
	  "00000100250000000010000055fc21af1162c23d4b696225659919122337750e70f8dab6bfec387c"
	  "fa9bfa5872996bf1e2ca784ce120223830bc9d8067f0d168c4b211b34da554321d2d623f8e8ae478"
	  "5a002fd73353c44a6de3217295b6ccf92530af1b290eb4d7096a95d74b9f2157ff1adc40aba0afc2"
	  "7f1e348de4743064cb7586fd408d0d6f3c3258ac60f35020d7e0fa",
	  "f8cae3069ffcdc7662e2941207af463614d520a1a204aaf6b9ead136de931111",
	  "AES-256-GCM" },
};

static struct protection *new_protection(struct smb_suite suite)
{
	struct preauth_hash preauth;
	struct protection *protection;

	memcpy(preauth.bytes, from_hex(preauth_3_1_1).at, sizeof(preauth.bytes));
	protection = protection_new(
		&suite, from_hex(suite.dialect == SMB_3_1_1 ? key_3_1_1 : key_3_0).at, &preauth);
	REQUIRE(protection);
	return protection;
}

static void preauth_hash_is_the_published_one(void)
{
	struct reader request = from_hex(
		"fe534d4240000100000000000100800000000000000000000100000000000000fffe000000000000"
		"00000000000000000000000000000000000000000000000019000001010000000000000058004a00"
		"0000000000000000604806062b0601050502a03e303ca00e300c060a2b06010401823702020aa22a"
		"04284e544c4d5353500001000000978208e200000000000000000000000000000000060380250000"
		"000f");
	struct preauth_hash hash;

	memcpy(hash.bytes,
	       from_hex(
		       "abe4da6e875f6fb05033af04dcc38c92888b4e13d1eab7aa05cade142064974cb3eab0782600549b"
		       "a27207aa213b0d190b9950fa36d45be32a888bfee8389b74")
		       .at,
	       sizeof(hash.bytes));
	CHECK(preauth_add(&hash, request.at, request.left));
	CHECK_HEX(reader_of(hash.bytes, sizeof(hash.bytes)),
		  "a5e8ab87e2adb8fa5f4545d20f1fd2019d66ccd0f4dfd1f762f1dfc8dcb15b98d0bd1f1450f6a0af"
		  "c70f80b353c2d959217681949cf22df35f31257a281c6a80");
}

static void signatures_are_right(void)
{
	static const struct {
		struct smb_suite suite;
		uint8_t command, flags;
		const char *signature;
	} cases[] = {
		/* Published; a longer cipher key must not change it. */
		{ { SMB_3_1_1, SIGNING_AES_CMAC, CIPHER_AES_128_GCM },
		  1,
		  1,
		  "6b85a4519a0f3eea35ba946dd3afe6b8" },
		{ { SMB_3_1_1, SIGNING_AES_CMAC, CIPHER_AES_256_GCM },
		  1,
		  1,
		  "6b85a4519a0f3eea35ba946dd3afe6b8" },
		/* Computed. */
		{ { SMB_2_1, SIGNING_HMAC_SHA256, CIPHER_NONE },
		  1,
		  1,
		  "739277d07e59f752740afa28c065c1c1" },
		{ { SMB_3_0_2, SIGNING_AES_CMAC, CIPHER_NONE },
		  1,
		  1,
		  "1797ca5e32e54cc4d7959f72246a37a5" },
		{ { SMB_3_1_1, SIGNING_HMAC_SHA256, CIPHER_NONE },
		  1,
		  1,
		  "6a88deee0368be83eeb593b2a68345e6" },
		{ { SMB_3_1_1, SIGNING_AES_GMAC, CIPHER_NONE },
		  1,
		  1,
		  "42fe89b1890de0aadf2117ac042b355b" },
		{ { SMB_3_1_1, SIGNING_AES_GMAC, CIPHER_NONE },
		  1,
		  0,
		  "bc608ad29ba5547f7e063499c1ab347c" },
		{ { SMB_3_1_1, SIGNING_AES_GMAC, CIPHER_NONE },
		  12,
		  0,
		  "96343851607be718cf8355923e998536" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct protection *protection = new_protection(cases[i].suite);
		uint8_t message[sizeof(setup_reply) / 2];
		struct reader whole = reader_of(message, sizeof(message));

		in_case("row %zu", i);
		memcpy(message, from_hex(setup_reply).at, sizeof(message));
		message[12] = cases[i].command;
		message[16] = cases[i].flags;
		CHECK(protection_sign(protection, message, sizeof(message)));
		CHECK_HEX(reader_part(whole, 48, 16), cases[i].signature);
		for (size_t at = 0; at < whole.left; at++) {
			CHECK(!protection_verify(protection, cut(whole, at).at, at));
			CHECK(!protection_verify(protection, damaged(whole, at, 1).at, whole.left));
			CHECK_NUMBER(protection_sign(protection, exact_copy(message, at), at),
				     at >= 64);
		}
		CHECK(protection_verify(protection, message, sizeof(message)));
		protection_free(protection);
	}
}

static bool unseals(struct protection *protection, struct reader frame)
{
	return protection_unseal(protection, exact_copy(frame.at, frame.left), frame.left);
}

static void only_whole_frames_are_unsealed(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(ciphers); i++) {
		struct protection *protection = new_protection(ciphers[i].suite);
		const char *hex = ciphers[i].sealed_write;
		size_t size = from_hex(hex).left;
		uint64_t id;

		in_case("%s", ciphers[i].algorithm);
		CHECK(transform_session_id(from_hex(hex), &id));
		CHECK_NUMBER(id, i == 0 ? 0x8e40014000011 : 0x100000000025);
		for (size_t at = 0; at < size; at++) {
			uint8_t *frame = exact_copy(from_hex(hex).at, size);

			CHECK(protection_unseal(protection, frame, size));
			CHECK_HEX(reader_of(frame + TRANSFORM_HEADER_SIZE,
					    size - TRANSFORM_HEADER_SIZE),
				  i == 0 ? write_3_0 : write_3_1_1);
			CHECK(unseals(protection, from_hex(hex)));
			CHECK(!unseals(protection, cut(from_hex(hex), at)));
			CHECK(!unseals(protection, damaged(from_hex(hex), at, 1)));
		}
		CHECK_NUMBER(ERR_peek_error(), 0);
		protection_free(protection);
	}
}

/* As a client would, with a new context. */
static bool decrypt(size_t row, uint8_t *frame, int size)
{
	const EVP_CIPHER *cipher = EVP_get_cipherbyname(ciphers[row].algorithm);
	bool is_ccm = EVP_CIPHER_get_mode(cipher) == EVP_CIPH_CCM_MODE, done;
	EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
	uint8_t *body = frame + TRANSFORM_HEADER_SIZE;
	int count;

	done = EVP_DecryptInit(context, cipher, NULL, NULL) &&
	       EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_IVLEN, is_ccm ? 11 : 12, NULL) &&
	       EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, 16, frame + 4) &&
	       EVP_DecryptInit(context, NULL, from_hex(ciphers[row].server_key).at, frame + 20) &&
	       (!is_ccm || EVP_DecryptUpdate(context, NULL, &count, NULL, size)) &&
	       EVP_DecryptUpdate(context, NULL, &count, frame + 20, 32) &&
	       EVP_DecryptUpdate(context, body, &count, body, size) &&
	       EVP_DecryptFinal(context, body, &count);
	EVP_CIPHER_CTX_free(context);
	return done;
}

/* Returns the first half of the nonce. */
static uint64_t check_sealing(size_t row, struct protection *protection, size_t size)
{
	struct writer frame = { 0 };
	struct reader nonce;
	uint64_t id, count;

	REQUIRE(put_room(&frame, TRANSFORM_HEADER_SIZE + size));
	memset(frame.bytes, 'x', frame.size);
	CHECK(protection_seal(protection, 7, frame.bytes, frame.size));
	CHECK(transform_session_id(reader_of(frame.bytes, frame.size), &id) && id == 7);
	CHECK(decrypt(row, frame.bytes, (int)size) && frame.bytes[frame.size - 1] == 'x');
	nonce = reader_of(frame.bytes + 20, 16);
	count = take_u64(&nonce);
	CHECK_NUMBER(take_u64(&nonce) >> (row % 2 ? 32 : 24), 0);
	writer_free(&frame);
	return count;
}

static void sealing_never_repeats_a_nonce(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(ciphers); i++) {
		struct protection *protection = new_protection(ciphers[i].suite);
		struct protection *twin = new_protection(ciphers[i].suite);
		uint64_t first = check_sealing(i, protection, 100);

		CHECK_NUMBER(check_sealing(i, protection, 8 * MIB + 81), first + 1);
		CHECK_NUMBER(check_sealing(i, protection, 1), first + 2);
		CHECK(check_sealing(i, twin, 100) != first);
		protection_free(protection);
		protection_free(twin);
	}
}

static void nothing_is_sealed_without_a_cipher(void)
{
	struct protection *protection = new_protection((struct smb_suite){ .dialect = SMB_2_1 });
	uint8_t frame[128] = { 0 };

	CHECK(!protection_seal(protection, 1, frame, sizeof(frame)));
	CHECK(!unseals(protection, from_hex(ciphers[0].sealed_write)));
	protection_free(protection);
}

CU_TestInfo protection_tests[] = {
	TEST(preauth_hash_is_the_published_one),  TEST(signatures_are_right),
	TEST(only_whole_frames_are_unsealed),	  TEST(sealing_never_repeats_a_nonce),
	TEST(nothing_is_sealed_without_a_cipher), CU_TEST_INFO_NULL,
};
