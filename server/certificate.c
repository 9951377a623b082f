#include "server/certificate.h"

#include <errno.h>
#include <openssl/pem.h>
#include <openssl/rand.h>
#include <openssl/x509.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/path.h"

/* The key and the certificate are one file, so that neither can exist without the other. */
#define OWN_FILE_NAME "certificate.pem"

/* Clients pin it, so it has no need to expire (RFC 5280 4.1.2.5). */
#define NEVER "99991231235959Z"

static bool fill_and_sign(X509 *certificate, EVP_PKEY *key)
{
	X509_NAME *name = X509_get_subject_name(certificate);
	uint64_t serial;

	return RAND_bytes((unsigned char *)&serial, sizeof(serial)) == 1 &&
	       X509_set_version(certificate, X509_VERSION_3) &&
	       ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), serial | 1) &&
	       X509_gmtime_adj(X509_getm_notBefore(certificate), 0) &&
	       ASN1_TIME_set_string_X509(X509_getm_notAfter(certificate), NEVER) &&
	       X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC,
					  (const unsigned char *)"tenured", -1, -1, 0) &&
	       X509_set_issuer_name(certificate, name) && X509_set_pubkey(certificate, key) &&
	       X509_sign(certificate, key, EVP_sha256()) > 0;
}

static bool make_own(const char *path, struct problem *problem)
{
	EVP_PKEY *key = EVP_EC_gen("P-256");
	X509 *certificate = X509_new();
	BIO *pem = BIO_new(BIO_s_secmem());
	char *bytes;
	bool done = key && certificate && pem && fill_and_sign(certificate, key) &&
		    PEM_write_bio_PrivateKey(pem, key, NULL, NULL, 0, NULL, NULL) &&
		    PEM_write_bio_X509(pem, certificate);

	if (done) {
		size_t size = (size_t)BIO_get_mem_data(pem, &bytes);

		done = path_replace_file(path, bytes, size, problem);
	} else {
		problem_format(problem, "cannot make a certificate: %s", tls_failure());
	}
	BIO_free(pem);
	X509_free(certificate);
	EVP_PKEY_free(key);
	return done;
}

static bool use_files(SSL_CTX *context, const char *certificate, const char *key,
		      struct problem *problem)
{
	/* An empty passphrase, so that an encrypted key fails rather than ask on the terminal. */
	SSL_CTX_set_default_passwd_cb_userdata(context, "");
	if (SSL_CTX_use_certificate_chain_file(context, certificate) != 1)
		return problem_set(problem, "%s: no usable PEM certificate: %s", certificate,
				   tls_failure());
	if (SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) != 1 ||
	    SSL_CTX_check_private_key(context) != 1)
		return problem_set(problem, "%s: no unencrypted PEM key for that certificate: %s",
				   key, tls_failure());
	return true;
}

static bool use_own(SSL_CTX *context, const char *state, struct problem *problem)
{
	char *path = path_join(state, OWN_FILE_NAME);
	bool done;

	if (!path)
		return problem_set(problem, "%s", strerror(ENOMEM));
	done = (access(path, F_OK) == 0 || errno != ENOENT || make_own(path, problem)) &&
	       use_files(context, path, path, problem);
	free(path);
	return done;
}

SSL_CTX *certificate_load(const struct config *config, struct fingerprint *fingerprint,
			  struct problem *problem)
{
	SSL_CTX *context = tls_context_new(TLS_server_method());
	bool done;

	if (!context) {
		problem_format(problem, "cannot set up TLS: %s", tls_failure());
		return NULL;
	}
	done = config->certificate
		       ? use_files(context, config->certificate, config->private_key, problem)
		       : use_own(context, config->state, problem);
	if (done && !fingerprint_of(SSL_CTX_get0_certificate(context), fingerprint))
		done = problem_set(problem, "cannot hash the certificate: %s", tls_failure());
	if (done)
		return context;
	SSL_CTX_free(context);
	return NULL;
}
