/* A client's settings, by the keys of tenure_set() and of --set. The manual lists them. */
#ifndef CLIENT_LINK_SETTINGS_H
#define CLIENT_LINK_SETTINGS_H

#include <stdint.h>

#include "proto/tls.h"
#include "util/problem.h"

enum cache_level {
	CACHE_OFF,
	CACHE_STREAM, /* read-ahead and write-behind only */
	CACHE_SHORT_LIVED,
	CACHE_LONG_LIVED,
	CACHE_WAREHOUSE
};

enum consistency {
	CONSISTENCY_STRICT,
	CONSISTENCY_TTL
};

/* What is restored after the connection has been lost. Each level has those before it. */
enum reconnect_level {
	RECONNECT_NONE,
	RECONNECT_SHARES,
	RECONNECT_READ_ONLY,
	RECONNECT_ALL
};

extern const char *const cache_level_names[], *const consistency_names[], *const reconnect_names[];

struct settings {
	char *state, *password;
	struct fingerprint fingerprint; /* may be empty */
	bool trust_first;
	uint64_t connect_timeout_ms, server_timeout_ms;
	enum reconnect_level reconnect;

	enum cache_level cache_level;
	enum consistency consistency;
	char *cache_dir;
	uint64_t cache_size, disk_cache_size, close_delay_ms, write_delay_ms, commit_delay_ms;
	uint64_t read_ahead, read_ahead_misses, small_file;
	bool true_commit, memory_checksums, change_notices;
};

void settings_init(struct settings *settings);
void settings_free(struct settings *settings);
bool settings_set(struct settings *settings, const char *key, const char *value,
		  struct problem *problem);

#endif
