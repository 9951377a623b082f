/* The TLS settings, and fingerprints. */
#include "proto/tls.h"

#include <stdio.h>
#include <string.h>

#include "tests/unit/proto/suites.h"

static void give_certificate(SSL_CTX *context)
{
	EVP_PKEY *key = EVP_PKEY_Q_keygen(NULL, NULL, "ED25519");
	X509 *certificate = X509_new();

	REQUIRE(key && certificate);
	X509_gmtime_adj(X509_getm_notBefore(certificate), 0);
	X509_gmtime_adj(X509_getm_notAfter(certificate), 3600);
	CHECK(X509_set_pubkey(certificate, key) && X509_sign(certificate, key, NULL));
	CHECK(SSL_CTX_use_certificate(context, certificate) &&
	      SSL_CTX_use_PrivateKey(context, key));
	X509_free(certificate);
	EVP_PKEY_free(key);
}

SSL *new_ssl(bool is_server)
{
	SSL_CTX *context = tls_context_new(is_server ? TLS_server_method() : TLS_client_method());
	SSL *ssl;

	REQUIRE(context);
	if (is_server)
		give_certificate(context);
	ssl = SSL_new(context);
	SSL_CTX_free(context);
	REQUIRE(ssl);
	(is_server ? SSL_set_accept_state : SSL_set_connect_state)(ssl);
	return ssl;
}

static void only_tls_1_3_is_offered(void)
{
	SSL *ssl = new_ssl(true);

	CHECK_NUMBER(SSL_get_min_proto_version(ssl), TLS1_3_VERSION);
	CHECK_NUMBER(SSL_get_num_tickets(ssl), 0);
	SSL_free(ssl);
}

static void fingerprints_tell_certificates_apart(void)
{
	SSL *one = new_ssl(true), *other = new_ssl(true);
	struct fingerprint first, second, parsed;

	REQUIRE(fingerprint_of(SSL_get_certificate(one), &first));
	REQUIRE(fingerprint_of(SSL_get_certificate(other), &second));
	CHECK(strcmp(first.hex, second.hex) != 0);
	REQUIRE(fingerprint_parse(first.hex, &parsed));
	CHECK_TEXT(parsed.hex, first.hex);
	CHECK(!fingerprint_of(NULL, &first));
	SSL_free(one);
	SSL_free(other);
}

#define DIGITS_60 "0123456789abcdef0123456789abcdef0123456789abcdef0123456789ab"

static void fingerprints_are_read_as_tools_print_them(void)
{
	struct fingerprint parsed;

	REQUIRE(fingerprint_parse("SHA256:AB:CD:" DIGITS_60, &parsed));
	CHECK_TEXT(parsed.hex, "abcd" DIGITS_60);
	CHECK(!fingerprint_parse("", &parsed));
	CHECK(!fingerprint_parse("abc" DIGITS_60, &parsed));
	CHECK(!fingerprint_parse("abcde" DIGITS_60, &parsed));
	CHECK(!fingerprint_parse("abcg" DIGITS_60, &parsed));
}

static void a_failure_is_explained_once(void)
{
	CHECK(!BIO_new_file("", "r"));
	CHECK_TEXT(tls_failure(), "No such file or directory");
	CHECK_TEXT(tls_failure(), "unknown failure in OpenSSL");
}

CU_TestInfo tls_tests[] = {
	TEST(only_tls_1_3_is_offered),
	TEST(fingerprints_tell_certificates_apart),
	TEST(fingerprints_are_read_as_tools_print_them),
	TEST(a_failure_is_explained_once),
	CU_TEST_INFO_NULL,
};
