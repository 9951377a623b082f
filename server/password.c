#include "server/password.h"

#include <iconv.h>
#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <openssl/rand.h>
#include <string.h>

#include "util/macros.h"

#define MOST_SCRYPT_MEMORY (512 * MIB)

static bool derive(const char *password, const struct password_hash *costs, unsigned char *key)
{
	return EVP_PBE_scrypt(password, strlen(password), costs->salt, sizeof(costs->salt),
			      costs->n, costs->r, costs->p, MOST_SCRYPT_MEMORY, key,
			      sizeof(costs->key)) == 1;
}

bool password_hash_new(const char *password, struct password_hash *hash)
{
	*hash = (struct password_hash){ .n = 1 << 15, .r = 8, .p = 1 };
	return RAND_bytes(hash->salt, sizeof(hash->salt)) == 1 && derive(password, hash, hash->key);
}

bool password_matches(const char *password, const struct password_hash *hash)
{
	unsigned char key[sizeof(hash->key)];

	return derive(password, hash, key) && CRYPTO_memcmp(key, hash->key, sizeof(key)) == 0;
}

/* In a library context of its own, so that TLS never sees the legacy algorithms. */
static bool md4(const void *bytes, size_t size, unsigned char hash[16])
{
	OSSL_LIB_CTX *context = OSSL_LIB_CTX_new();
	OSSL_PROVIDER *legacy = context ? OSSL_PROVIDER_load(context, "legacy") : NULL;
	bool done = legacy && EVP_Q_digest(context, "MD4", NULL, bytes, size, hash, NULL) == 1;

	if (legacy)
		OSSL_PROVIDER_unload(legacy);
	OSSL_LIB_CTX_free(context);
	ERR_clear_error();
	return done;
}

bool password_nt_hash(const char *password, unsigned char hash[16])
{
	char wide[2 * LONGEST_PASSWORD], *in = (char *)password, *out = wide;
	size_t in_left = strlen(password), out_left = sizeof(wide);
	iconv_t converter = iconv_open("UTF-16LE", "UTF-8");
	bool done;

	if ((intptr_t)converter == -1)
		return false;
	done = iconv(converter, &in, &in_left, &out, &out_left) != (size_t)-1 &&
	       md4(wide, sizeof(wide) - out_left, hash);
	iconv_close(converter);
	OPENSSL_cleanse(wide, sizeof(wide));
	return done;
}

bool password_make_random(char password[RANDOM_PASSWORD_SIZE])
{
	static const char alphabet[] = "abcdefghijkmnpqrstuvwxyz23456789";
	unsigned char random[RANDOM_PASSWORD_SIZE];

	if (RAND_bytes(random, sizeof(random)) != 1)
		return false;
	for (size_t i = 0; i < RANDOM_PASSWORD_SIZE - 1; i++)
		password[i] =
			(char)(i % 6 == 5 ? '-' : alphabet[random[i] % (sizeof(alphabet) - 1)]);
	password[RANDOM_PASSWORD_SIZE - 1] = '\0';
	return true;
}
