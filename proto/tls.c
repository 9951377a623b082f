#include "proto/tls.h"

#include <ctype.h>
#include <openssl/err.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

SSL_CTX *tls_context_new(const SSL_METHOD *method)
{
	SSL_CTX *context = SSL_CTX_new(method);

	if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
	    !SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:"
					       "TLS_CHACHA20_POLY1305_SHA256") ||
	    !SSL_CTX_set_num_tickets(context, 0)) {
		SSL_CTX_free(context);
		return NULL;
	}
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	return context;
}

bool fingerprint_of(const X509 *certificate, struct fingerprint *fingerprint)
{
	unsigned char digest[SHA256_DIGEST_LENGTH];

	if (!certificate || !X509_digest(certificate, EVP_sha256(), digest, NULL))
		return false;
	for (size_t i = 0; i < sizeof(digest); i++)
		snprintf(fingerprint->hex + 2 * i, 3, "%02x", digest[i]);
	return true;
}

bool fingerprint_parse(const char *text, struct fingerprint *fingerprint)
{
	const size_t digits = sizeof(fingerprint->hex) - 1;
	size_t length = 0;

	if (strncasecmp(text, "sha256:", strlen("sha256:")) == 0)
		text += strlen("sha256:");
	for (; *text; text++) {
		if (*text == ':')
			continue;
		if (!isxdigit((unsigned char)*text) || length == digits)
			return false;
		fingerprint->hex[length++] = (char)tolower((unsigned char)*text);
	}
	fingerprint->hex[length] = '\0';
	return length == digits;
}

const char *tls_failure(void)
{
	unsigned long first = ERR_peek_error();
	const char *reason = ERR_SYSTEM_ERROR(first) ? strerror(ERR_GET_REASON(first))
						     : ERR_reason_error_string(first);

	ERR_clear_error();
	return reason ? reason : "unknown failure in OpenSSL";
}
