#include <openssl/evp.h>
#include <openssl/hmac.h>

#include "proto/smb/names.h"
#include "proto/smb/ntlm.h"
#include "proto/smb/spnego.h"
#include "tests/unit/smb/suites.h"

enum {
	CHALLENGE_AT = 24
};

/* [MS-NLMP] 4.2.4, where the password is "Password". */
static const char spec_hash[] = "a4f49c406510bdcab6824ee7c30fd852";
static const char spec_negotiate[] = "4e544c4d53535000 01000000 358288e2";
static const char spec_authenticate[] =
	"4e544c4d5353500003000000180018006c00000054005400840000000c000c004800000008000800"
	"54000000100010005c00000010001000d8000000358288e20501280a0000000f44006f006d006100"
	"69006e00550073006500720043004f004d005000550054004500520086c35097ac9cec102554764a"
	"57cccc19aaaaaaaaaaaaaaaa68cd0ab851e51c96aabc927bebef6a1c010100000000000000000000"
	"00000000aaaaaaaaaaaaaaaa0000000002000c0044006f006d00610069006e0001000c0053006500"
	"72007600650072000000000000000000c5dad2544fc9799094ce1ce90bc9d03e";

/* From "SMB 3.1.1 Encryption in Windows 10", on Microsoft's Open Specifications blog. */
static const char windows_hash[] = "7c4fe5eada682714a036e39378362bab";
static const char windows_first[] =
	"604806062b0601050502a03e303ca00e300c060a2b06010401823702020aa22a04284e544c4d5353"
	"500001000000978208e200000000000000000000000000000000060380250000000f";
static const char windows_challenge[] =
	"a181b03081ada0030a0101a10c060a2b06010401823702020aa281970481944e544c4d5353500002"
	"0000000c000c003800000015828ae25fc0cb7f886e93d6000000000000000050005000440000000a"
	"0092270000000f53005500540033003100310002000c0053005500540033003100310001000c0053"
	"005500540033003100310004000c0053005500540033003100310003000c00530055005400330031"
	"00310007000800248d5c6ccdaed00100000000";
static const char windows_last[] =
	"a18201cb308201c7a0030a0101a28201aa048201a64e544c4d535350000300000018001800900000"
	"00ee00ee00a80000000c000c00580000001a001a0064000000120012007e00000010001000960100"
	"00158288e2060380250000000fa5e34268ef143be5816251d02c564e9b5300550054003300310031"
	"00610064006d0069006e006900730074007200610074006f00720044005200490056004500520033"
	"00310031000000000000000000000000000000000000000000000000002c263da5c2d54785e8eda0"
	"552472d3a30101000000000000248d5c6ccdaed001bea7a53e2dc098eb0000000002000c00530055"
	"00540033003100310001000c0053005500540033003100310004000c005300550054003300310031"
	"0003000c0053005500540033003100310007000800248d5c6ccdaed0010600040002000000080030"
	"0030000000000000000000000000300000b61fefcaa857ea57bf1edcebf8974b8e0eba5a6dfd9d07"
	"a31d11b548f8c9d0cc0a001000000000000000000000000000000000000900160063006900660073"
	"002f00530055005400330031003100000000000000000000000000133fa6ea154880bb44576c6e24"
	"90bde7a31204100100000067890bd408f5680d00000000";
static const char windows_acceptance[] =
	"a11b3019a0030a0100a3120410010000003932a87523ab660100000000";

#define SPNEGO_OID "06062b0601050502"
#define NTLM_OID "060a2b06010401823702020a"
#define KERBEROS_OID "06092a864886f712010202"

static const char guest_acceptance[] = "a107 3005 a0030a0100";

static enum login_step take_spec(struct ntlm *ntlm, struct reader authenticate)
{
	struct reader reply;

	*ntlm = (struct ntlm){ .challenge = { 0x01, 0x23, 0x45, 0x67, 0x89, 0xab, 0xcd, 0xef } };
	CHECK_NUMBER(ntlm_take_negotiate(ntlm, from_hex(spec_negotiate), "Server",
					 (struct timespec){ 0 }, &reply),
		     LOGIN_GOES_ON);
	return ntlm_take_authenticate(ntlm, authenticate);
}

static void the_specifications_example_is_proved(void)
{
	struct ntlm ntlm;

	CHECK_NUMBER(take_spec(&ntlm, from_hex(spec_authenticate)), LOGIN_CLAIMED);
	CHECK_TEXT(ntlm.user, "User");
	CHECK(!ntlm_prove(&ntlm, from_hex(windows_hash).at));
	CHECK(ntlm_prove(&ntlm, from_hex(spec_hash).at));
	CHECK_HEX(reader_of(ntlm.session_key, 16), "55555555555555555555555555555555");
	ntlm_clear(&ntlm);
	for (size_t size = 0; size < from_hex(spec_authenticate).left; size++) {
		CHECK_NUMBER(take_spec(&ntlm, cut(from_hex(spec_authenticate), size)),
			     LOGIN_MALFORMED);
		ntlm_clear(&ntlm);
	}
}

/* Stands where the Windows server stood after its challenge. */
static void replay_windows(struct ntlm *ntlm)
{
	struct spnego_token first, second;

	REQUIRE(spnego_parse_first(from_hex(windows_first), &first));
	REQUIRE(spnego_parse_next(from_hex(windows_challenge), &second));
	*ntlm = (struct ntlm){ .flags = 0xe28a8215 };
	memcpy(ntlm->challenge, second.message.at + CHALLENGE_AT, sizeof(ntlm->challenge));
	put_bytes(&ntlm->messages, first.message.at, first.message.left);
	put_bytes(&ntlm->messages, second.message.at, second.message.left);
}

static void a_windows_login_is_proved(void)
{
	struct spnego_token first, last;
	uint8_t mic[NTLM_SIGNATURE_SIZE];
	struct spnego_reply reply = { .mic = reader_of(mic, sizeof(mic)) };
	struct writer out = { 0 };
	struct ntlm ntlm;

	replay_windows(&ntlm);
	REQUIRE(spnego_parse_first(from_hex(windows_first), &first));
	REQUIRE(spnego_parse_next(from_hex(windows_last), &last));
	CHECK_NUMBER(ntlm_take_authenticate(&ntlm, last.message), LOGIN_CLAIMED);
	CHECK(ntlm.has_mic && ntlm_prove(&ntlm, from_hex(windows_hash).at));
	CHECK_HEX(reader_of(ntlm.session_key, 16), "419fddf34c1e001909d362ae7fb6af79");
	CHECK(ntlm_sign(&ntlm, NTLM_CLIENT, first.mechanisms, mic) &&
	      same_bytes(reply.mic, last.mic));
	CHECK(ntlm_sign(&ntlm, NTLM_SERVER, first.mechanisms, mic));
	spnego_put_reply(&out, &reply);
	CHECK_HEX(drain(&out), windows_acceptance);
	ntlm_clear(&ntlm);
}

static void the_mic_covers_every_byte(void)
{
	struct spnego_token last;

	for (size_t at = 0;; at++) {
		struct ntlm ntlm;

		REQUIRE(spnego_parse_next(from_hex(windows_last), &last));
		if (at == last.message.left)
			break;
		in_case("byte %zu", at);
		replay_windows(&ntlm);
		CHECK(ntlm_take_authenticate(&ntlm, damaged(last.message, at, 0x82)) !=
			      LOGIN_CLAIMED ||
		      !ntlm_prove(&ntlm, from_hex(windows_hash).at));
		ntlm_clear(&ntlm);
	}
}

static struct smb_login *new_login(void)
{
	struct smb_login *login = login_new("SUT311");

	REQUIRE(login);
	return login;
}

static struct reader exchange(struct smb_login *login, struct reader token, enum login_step wanted)
{
	struct writer out = { 0 };

	CHECK_NUMBER(login_take(login, token, &out), wanted);
	return drain(&out);
}

static struct reader acceptance(struct smb_login *login)
{
	struct writer out = { 0 };

	login_put_acceptance(login, &out);
	return drain(&out);
}

/* A client's later tokens have the form of a server's. */
static struct reader wrapped(struct reader message, struct reader mic)
{
	struct writer out = { 0 };

	spnego_put_reply(&out, &(struct spnego_reply){ SPNEGO_INCOMPLETE, false, message, mic });
	return drain(&out);
}

/* Without key exchange. */
static struct reader authenticate(const char *user, const char *domain, struct reader response)
{
	struct writer out = { 0 };
	size_t sizes[6] = { 0, response.left, 2 * strlen(domain), 2 * strlen(user) }, offset = 64;

	put_bytes(&out, "NTLMSSP", 8);
	put_u32(&out, 3);
	for (size_t i = 0; i < ARRAY_SIZE(sizes); offset += sizes[i++]) {
		put_u16(&out, sizes[i]);
		put_u16(&out, sizes[i]);
		put_u32(&out, offset);
	}
	put_u32(&out, 0x20088215);
	put_bytes(&out, response.at, response.left);
	put_utf16(&out, domain);
	put_utf16(&out, user);
	return drain(&out);
}

/* `identity` is the user in upper case, then the domain. */
static struct reader respond(struct reader challenge, const char *identity, const char *pairs,
			     uint8_t session_key[16])
{
	struct reader list = from_hex(pairs), text;
	struct writer out = { 0 };
	uint8_t key[16], proof[16];

	put_utf16(&out, identity);
	text = drain(&out);
	HMAC(EVP_md5(), from_hex(spec_hash).at, 16, text.at, text.left, key, NULL);
	put_bytes(&out, challenge.at + CHALLENGE_AT, 8);
	put_u16(&out, 0x0101);
	put_zeros(&out, 26);
	put_bytes(&out, list.at, list.left);
	text = drain(&out);
	HMAC(EVP_md5(), key, 16, text.at, text.left, proof, NULL);
	HMAC(EVP_md5(), key, 16, proof, 16, session_key, NULL);
	put_bytes(&out, proof, 16);
	put_bytes(&out, text.at + 8, text.left - 8);
	return drain(&out);
}

static void bare_logins_are_judged(void)
{
	static const struct {
		const char *identity, *pairs;
		enum login_step step;
		bool is_proved;
	} cases[] = {
		{ "ANNHome", "00000000", LOGIN_CLAIMED, true },
		{ "ANNHOME", "00000000 ffffff", LOGIN_CLAIMED, true },
		{ "ANN", "7700 0100 61", LOGIN_CLAIMED, true },
		{ "ANN", "", LOGIN_CLAIMED, true },
		{ "ANNWORK", "00000000", LOGIN_CLAIMED, false },
		{ "BOB", "00000000", LOGIN_CLAIMED, false },
		{ "ANN", "0600 0400 02000000 00000000", LOGIN_CLAIMED, false },
		{ "ANN", "0600 0100 02 00000000", LOGIN_MALFORMED, false },
		{ "ANN", "11a2 0881 50382278", LOGIN_MALFORMED, false },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct smb_login *login = new_login();
		struct reader challenge = exchange(login, from_hex(spec_negotiate), LOGIN_GOES_ON);
		uint8_t wanted[16], key[16] = { 0 };

		in_case("row %zu", i);
		exchange(
			login,
			authenticate("Ann", "Home",
				     respond(challenge, cases[i].identity, cases[i].pairs, wanted)),
			cases[i].step);
		CHECK_TEXT(login_user(login), "Ann");
		CHECK_NUMBER(login_prove(login, from_hex(spec_hash).at, key), cases[i].is_proved);
		CHECK_NUMBER(memcmp(key, wanted, 16) == 0, cases[i].is_proved);
		CHECK_NUMBER(acceptance(login).left, 0);
		exchange(login, from_hex(spec_authenticate), LOGIN_MALFORMED);
		login_free(login);
	}
}

static void ntlm_may_come_second(void)
{
	enum {
		NO_MIC,
		RIGHT_MIC,
		WRONG_MIC
	};

	for (int mode = NO_MIC; mode <= WRONG_MIC; mode++) {
		struct smb_login *login = new_login();
		struct reader list = from_hex("3017" KERBEROS_OID NTLM_OID), response;
		struct ntlm client = { .flags = 0x20088215 };
		uint8_t mic[NTLM_SIGNATURE_SIZE], key[16];
		struct spnego_token token;

		CHECK_HEX(exchange(login,
				   from_hex("602d" SPNEGO_OID
					    "a023 3021 a019 3017" KERBEROS_OID NTLM_OID
					    "a204 0402 abcd"),
				   LOGIN_GOES_ON),
			  "a115 3013 a0030a0103 a10c" NTLM_OID);
		REQUIRE(spnego_parse_next(exchange(login,
						   wrapped(from_hex(spec_negotiate), from_hex("")),
						   LOGIN_GOES_ON),
					  &token));
		response = respond(token.message, "ANN", "00000000", client.session_key);
		CHECK(ntlm_sign(&client, mode == WRONG_MIC ? NTLM_SERVER : NTLM_CLIENT, list, mic));
		exchange(login,
			 wrapped(authenticate("ann", "", response),
				 reader_of(mic, mode == NO_MIC ? 0 : sizeof(mic))),
			 LOGIN_CLAIMED);
		CHECK_NUMBER(login_prove(login, from_hex(spec_hash).at, key), mode != WRONG_MIC);
		CHECK(ntlm_sign(&client, NTLM_SERVER, list, mic));
		REQUIRE(spnego_parse_next(acceptance(login), &token));
		CHECK(same_bytes(token.mic, reader_of(mic, mode == RIGHT_MIC ? sizeof(mic) : 0)));
		login_free(login);
	}
}

static void weak_logins_are_never_proved(void)
{
	static const struct {
		const char *user;
		size_t response_size;
		enum login_step step;
	} cases[] = {
		{ "", 0, LOGIN_ANONYMOUS },	  { "ann", 0, LOGIN_CLAIMED },
		{ "ann", 24, LOGIN_REFUSED },	  { "ann", 43, LOGIN_MALFORMED },
		{ "ann", 9000, LOGIN_MALFORMED },
	};
	static const uint8_t zeros[9000];
	uint8_t key[16];

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct smb_login *login = new_login();
		struct reader message =
			authenticate(cases[i].user, "", reader_of(zeros, cases[i].response_size));

		in_case("row %zu", i);
		exchange(login, from_hex(windows_first), LOGIN_GOES_ON);
		CHECK(!login_prove(login, zeros, key));
		exchange(login, wrapped(message, from_hex("")), cases[i].step);
		CHECK(!login_prove(login, zeros, key));
		CHECK_HEX(acceptance(login), guest_acceptance);
		login_free(login);
	}
}

static void only_ntlm_is_offered(void)
{
	struct smb_login *login = new_login();
	struct writer out = { 0 };

	login_put_offer(&out);
	CHECK_HEX(cut(drain(&out), 30), "6048" SPNEGO_OID "a03e 303c a00e 300c" NTLM_OID);
	exchange(login, from_hex("601b" SPNEGO_OID "a011 300f a00d 300b" KERBEROS_OID),
		 LOGIN_REFUSED);
	exchange(login, from_hex(windows_first), LOGIN_MALFORMED);
	login_free(login);
}

static enum login_step step_after(const char *earlier, struct reader token)
{
	struct smb_login *login = new_login();
	struct writer out = { 0 };
	enum login_step step;

	if (earlier)
		exchange(login, from_hex(earlier), LOGIN_GOES_ON);
	step = login_take(login, token, &out);
	writer_free(&out);
	login_free(login);
	return step;
}

static void tokens_are_cut_and_damaged(void)
{
	static const char *const cases[][2] = {
		{ NULL, spec_negotiate },
		{ NULL, windows_first },
		{ windows_first, windows_last },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		for (size_t at = 0; at < from_hex(cases[i][1]).left; at++) {
			in_case("row %zu at %zu", i, at);
			CHECK_NUMBER(step_after(cases[i][0], cut(from_hex(cases[i][1]), at)),
				     LOGIN_MALFORMED);
			for (unsigned bit = 0; bit < 8; bit++)
				step_after(cases[i][0],
					   damaged(from_hex(cases[i][1]), at, (uint8_t)(1 << bit)));
		}
	}
}

CU_TestInfo login_tests[] = {
	TEST(the_specifications_example_is_proved),
	TEST(a_windows_login_is_proved),
	TEST(the_mic_covers_every_byte),
	TEST(bare_logins_are_judged),
	TEST(ntlm_may_come_second),
	TEST(weak_logins_are_never_proved),
	TEST(only_ntlm_is_offered),
	TEST(tokens_are_cut_and_damaged),
	CU_TEST_INFO_NULL,
};
