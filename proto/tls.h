/* What both ends of the native door's TLS agree on. */
#ifndef PROTO_TLS_H
#define PROTO_TLS_H

#include <openssl/ssl.h>
#include <stdbool.h>

/* The SHA-256 of a certificate, in lower-case hexadecimal. */
struct fingerprint {
	char hex[65];
};

/* TLS 1.3 only, with no resumption. */
SSL_CTX *tls_context_new(const SSL_METHOD *method);

bool fingerprint_of(const X509 *certificate, struct fingerprint *fingerprint);

/* Also takes upper case, colons and a leading "SHA256:". */
bool fingerprint_parse(const char *text, struct fingerprint *fingerprint);

/* OpenSSL's reason for the last failure on this thread, which it then forgets. */
const char *tls_failure(void);

#endif
