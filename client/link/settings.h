/* A client's settings, by the keys of tenure_set() and of --set. docs/library.md lists them. */
#ifndef CLIENT_LINK_SETTINGS_H
#define CLIENT_LINK_SETTINGS_H

#include <stdint.h>

#include "proto/tls.h"
#include "util/problem.h"

struct settings {
	char *state, *password;
	struct fingerprint fingerprint; /* may be empty */
	bool trust_first;
	uint64_t connect_timeout_ms, server_timeout_ms;

	uint64_t cache_size, close_delay_ms, write_delay_ms;
};

void settings_init(struct settings *settings);
void settings_free(struct settings *settings);
bool settings_set(struct settings *settings, const char *key, const char *value,
		  struct problem *problem);

#endif
