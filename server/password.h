/* What is kept of a password. */
#ifndef SERVER_PASSWORD_H
#define SERVER_PASSWORD_H

#include <stdbool.h>
#include <stdint.h>

enum {
	LONGEST_PASSWORD = 1024,
	RANDOM_PASSWORD_SIZE = 24
};

struct password_hash {
	unsigned char salt[16];
	uint64_t n, r, p; /* scrypt's costs */
	unsigned char key[32];
};

/* These two take about a tenth of a second and 32 MiB. */
bool password_hash_new(const char *password, struct password_hash *hash);
bool password_matches(const char *password, const struct password_hash *hash);

/* [MS-NLMP] 3.3.1: MD4 of UTF-16. Fails where OpenSSL's legacy provider is not installed. */
bool password_nt_hash(const char *password, unsigned char hash[16]);

/* About 100 bits, in letters and digits that are hard to confuse. */
bool password_make_random(char password[RANDOM_PASSWORD_SIZE]);

#endif
