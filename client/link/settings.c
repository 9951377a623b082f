#include "client/link/settings.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "proto/native.h"
#include "util/text.h"
#include "util/textfile.h"
#include "util/units.h"

#define SMALLEST_CACHE MIB
#define LONGEST_DURATION_MS UINT64_C(86400000)

const char *const cache_level_names[] = { "off",	"stream",    "short-lived",
					  "long-lived", "warehouse", NULL };
const char *const consistency_names[] = { "strict", "ttl", NULL };
const char *const reconnect_names[] = { "none", "shares", "read-only", "all", NULL };

void settings_init(struct settings *settings)
{
	*settings = (struct settings){
		.connect_timeout_ms = 15000,
		.server_timeout_ms = 60000,
		.reconnect = RECONNECT_ALL,
		.cache_level = CACHE_LONG_LIVED,
		.cache_size = 256 * MIB,
		.disk_cache_size = UINT64_C(10240) * MIB,
		.read_ahead = 8 * MIB,
		.read_ahead_misses = 2,
		.small_file = 128 * KIB,
		.change_notices = true,
		.close_delay_ms = 5000,
		.write_delay_ms = 5000,
		.commit_delay_ms = 30000,
	};
}

void settings_free(struct settings *settings)
{
	free(settings->state);
	free(settings->cache_dir);
	secret_free(settings->password);
}

static bool set_text(void *field, const char *value, struct problem *problem)
{
	char **text = field;

	secret_free(*text);
	*text = strdup(value);
	return *text || problem_set(problem, "%s", strerror(ENOMEM));
}

static bool set_password(void *field, const char *value, struct problem *problem)
{
	if (strlen(value) > TN_MAX_PASSWORD)
		return problem_set(problem, "a password has at most %d bytes", TN_MAX_PASSWORD);
	return set_text(field, value, problem);
}

static bool set_password_from_file(void *field, const char *value, struct problem *problem)
{
	char *password = textfile_read_secret(value, problem);
	bool done = password && set_password(field, password, problem);

	secret_free(password);
	return done;
}

static bool set_fingerprint(void *field, const char *value, struct problem *problem)
{
	struct fingerprint parsed;

	if (!fingerprint_parse(value, &parsed))
		return problem_set(problem, "\"%s\" is not 64 hexadecimal digits", value);
	*(struct fingerprint *)field = parsed;
	return true;
}

static bool set_switch(void *field, const char *value, struct problem *problem)
{
	return parse_switch(value, field) ||
	       problem_set(problem, "\"%s\" is neither yes nor no", value);
}

static bool set_duration(void *field, const char *value, struct problem *problem)
{
	uint64_t ms;

	if (!parse_duration_ms(value, &ms) || ms > LONGEST_DURATION_MS)
		return problem_set(problem, "\"%s\" is not a duration of up to a day, such as 5s",
				   value);
	*(uint64_t *)field = ms;
	return true;
}

static bool set_cache_size(void *field, const char *value, struct problem *problem)
{
	uint64_t bytes;

	if (!parse_size(value, &bytes) || bytes < SMALLEST_CACHE)
		return problem_set(problem, "\"%s\" is not a size of at least 1M, such as 256M",
				   value);
	*(uint64_t *)field = bytes;
	return true;
}

static bool set_size(void *field, const char *value, struct problem *problem)
{
	return parse_size(value, field) ||
	       problem_set(problem, "\"%s\" is not a size, such as 8M", value);
}

static bool set_small_file(void *field, const char *value, struct problem *problem)
{
	uint64_t bytes;

	if (!parse_size(value, &bytes) || bytes > TN_MAX_DATA)
		return problem_set(problem, "\"%s\" is not a size of up to 1M, such as 128K",
				   value);
	*(uint64_t *)field = bytes;
	return true;
}

static bool set_count(void *field, const char *value, struct problem *problem)
{
	uint64_t count;

	if (!parse_number(value, &count) || count == 0)
		return problem_set(problem, "\"%s\" is not a number above 0", value);
	*(uint64_t *)field = count;
	return true;
}

/* Returns the index of the name, or -1. */
static int choose(const char *const *names, const char *value)
{
	char word[32];

	text_copy(word, sizeof(word), value);
	normalise_key(word);
	for (int i = 0; names[i]; i++)
		if (strcmp(names[i], word) == 0)
			return i;
	return -1;
}

static bool set_cache_level(void *field, const char *value, struct problem *problem)
{
	int level = choose(cache_level_names, value);

	if (level < 0)
		return problem_set(
			problem, "\"%s\" is not off, stream, short-lived, long-lived or warehouse",
			value);
	*(enum cache_level *)field = (enum cache_level)level;
	return true;
}

static bool set_consistency(void *field, const char *value, struct problem *problem)
{
	int consistency = choose(consistency_names, value);

	if (consistency < 0)
		return problem_set(problem, "\"%s\" is neither strict nor ttl", value);
	*(enum consistency *)field = (enum consistency)consistency;
	return true;
}

static bool set_reconnect(void *field, const char *value, struct problem *problem)
{
	int level = choose(reconnect_names, value);

	if (level < 0)
		return problem_set(problem, "\"%s\" is not none, shares, read-only or all", value);
	*(enum reconnect_level *)field = (enum reconnect_level)level;
	return true;
}

static const struct {
	const char *name;
	size_t offset;
	bool (*set)(void *field, const char *value, struct problem *problem);
} keys[] = {
	{ "state", offsetof(struct settings, state), set_text },
	{ "password", offsetof(struct settings, password), set_password },
	{ "password-file", offsetof(struct settings, password), set_password_from_file },
	{ "fingerprint", offsetof(struct settings, fingerprint), set_fingerprint },
	{ "trust-first", offsetof(struct settings, trust_first), set_switch },
	{ "connect-timeout", offsetof(struct settings, connect_timeout_ms), set_duration },
	{ "server-timeout", offsetof(struct settings, server_timeout_ms), set_duration },
	{ "reconnect", offsetof(struct settings, reconnect), set_reconnect },
	{ "cache-size", offsetof(struct settings, cache_size), set_cache_size },
	{ "cache-level", offsetof(struct settings, cache_level), set_cache_level },
	{ "cache-dir", offsetof(struct settings, cache_dir), set_text },
	{ "disk-cache-size", offsetof(struct settings, disk_cache_size), set_cache_size },
	{ "consistency", offsetof(struct settings, consistency), set_consistency },
	{ "change-notices", offsetof(struct settings, change_notices), set_switch },
	{ "read-ahead", offsetof(struct settings, read_ahead), set_size },
	{ "read-ahead-misses", offsetof(struct settings, read_ahead_misses), set_count },
	{ "small-file", offsetof(struct settings, small_file), set_small_file },
	{ "true-commit", offsetof(struct settings, true_commit), set_switch },
	{ "memory-checksums", offsetof(struct settings, memory_checksums), set_switch },
	{ "close-delay", offsetof(struct settings, close_delay_ms), set_duration },
	{ "write-delay", offsetof(struct settings, write_delay_ms), set_duration },
	{ "commit-delay", offsetof(struct settings, commit_delay_ms), set_duration },
};

bool settings_set(struct settings *settings, const char *key, const char *value,
		  struct problem *problem)
{
	char name[64];
	struct nearest nearest = { .word = name };

	text_copy(name, sizeof(name), key);
	normalise_key(name);
	for (size_t i = 0; i < ARRAY_SIZE(keys); i++) {
		if (strcmp(keys[i].name, name) == 0)
			return keys[i].set((char *)settings + keys[i].offset, value, problem) ||
			       problem_set(problem, "%s: %s", name, problem->text);
		nearest_offer(&nearest, keys[i].name);
	}
	return problem_set(problem, "unknown key \"%s\"; the nearest is %s", key, nearest.best);
}
