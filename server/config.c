/* The keys, their values and their limits. */
#include "server/config.h"

#include <errno.h>
#include <limits.h>
#include <pwd.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "server/address.h"
#include "util/path.h"
#include "util/sysfile.h"
#include "util/text.h"
#include "util/units.h"

enum type {
	TEXT,
	PATH,
	NAMES,
	ADDRESSES,
	NETWORKS,
	SWITCH,
	LOCAL_ACCESS,
	PORT,
	DURATION,
	COUNT
};

struct key {
	const char *name;
	bool of_share;
	size_t offset;
	enum type type;
	uint64_t least, most;
};

#define SERVER(field) false, offsetof(struct config, field)
#define SHARE(field) true, offsetof(struct share_config, field)

/* clang-format off */
static const struct key keys[] = {
	{ "state",            SERVER(state),            PATH,      0, 0 },
	{ "listen",           SERVER(listen),           ADDRESSES, 0, 0 },
	{ "port",             SERVER(port),             PORT,      0, 0 },
	{ "smb-port",         SERVER(smb_port),         PORT,      0, 0 },
	{ "nfs-port",         SERVER(nfs_port),         PORT,      0, 0 },
	{ "certificate",      SERVER(certificate),      PATH,      0, 0 },
	{ "private-key",      SERVER(private_key),      PATH,      0, 0 },
	{ "break-timeout",    SERVER(break_timeout_ms), DURATION,  50, 3600000 },
	{ "session-lease",    SERVER(session_lease_ms), DURATION,  100, 3600000 },
	{ "nfs-lease",        SERVER(nfs_lease_ms),     DURATION,  1000, 3600000 },
	{ "nfs-register",     SERVER(nfs_register),     SWITCH,    0, 0 },
	{ "login-timeout",    SERVER(login_timeout_ms), DURATION,  100, 3600000 },
	{ "loops",            SERVER(loops),            COUNT,     1, 256 },
	{ "workers",          SERVER(workers),          COUNT,     1, 1024 },
	{ "connections",      SERVER(connections),      COUNT,     1, 1 << 20 },
	{ "opens-per-client", SERVER(opens_per_client), COUNT,     1, 1 << 24 },
	{ "grants-per-client", SERVER(grants_per_client), COUNT,   0, 1 << 24 },
	{ "descriptors",      SERVER(descriptors),      COUNT,     8, 1 << 24 },
	{ "watches",          SERVER(watches),          COUNT,     1, 1 << 30 },
	{ "verbose",          SERVER(verbose),          SWITCH,    0, 0 },
	{ "smb-require-signing",    SERVER(smb_require_signing),    SWITCH, 0, 0 },
	{ "smb-require-encryption", SERVER(smb_require_encryption), SWITCH, 0, 0 },
	{ "path",             SHARE(path),              PATH,      0, 0 },
	{ "read-only",        SHARE(read_only),         SWITCH,    0, 0 },
	{ "guest",            SHARE(guest),             SWITCH,    0, 0 },
	{ "read-list",        SHARE(read_list),         NAMES,     0, 0 },
	{ "write-list",       SHARE(write_list),        NAMES,     0, 0 },
	{ "run-as",           SHARE(run_as),            TEXT,      0, 0 },
	{ "local-access",     SHARE(local_access),      LOCAL_ACCESS, 0, 0 },
	{ "require-signing",    SHARE(require_signing),    SWITCH, 0, 0 },
	{ "require-encryption", SHARE(require_encryption), SWITCH, 0, 0 },
	{ "nfs-clients",      SHARE(nfs_clients),       NETWORKS,  0, 0 },
	{ "nfs-privileged-ports", SHARE(nfs_privileged_ports), SWITCH, 0, 0 },
	{ "nfs-sync",         SHARE(nfs_sync),          SWITCH,    0, 0 },
	{ "root-squash",      SHARE(root_squash),       SWITCH,    0, 0 },
	{ "all-squash",       SHARE(all_squash),        SWITCH,    0, 0 },
};
/* clang-format on */

_Static_assert(ARRAY_SIZE(keys) <= 64, "keys_seen has a bit for each key");

void config_init(struct config *config)
{
	*config = (struct config){
		.port = 7049,
		.smb_port = 4445,
		.nfs_port = PORT_OFF,
		.break_timeout_ms = 35000,
		.session_lease_ms = 10000,
		.nfs_lease_ms = 30000,
		.login_timeout_ms = 10000,
		.opens_per_client = 16384,
		.grants_per_client = 262144,
	};
}

static bool is_list(enum type type)
{
	return type == NAMES || type == ADDRESSES || type == NETWORKS;
}

static void clear_words(struct words *words)
{
	for (size_t i = 0; i < words->count; i++)
		free(words->at[i]);
	free(words->at);
	*words = (struct words){ 0 };
}

static void free_values(void *section, bool of_share)
{
	for (const struct key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
		void *field = key->of_share == of_share ? (char *)section + key->offset : NULL;

		if (field && (key->type == TEXT || key->type == PATH))
			free(*(char **)field);
		else if (field && is_list(key->type))
			clear_words(field);
	}
}

void config_free(struct config *config)
{
	for (size_t i = 0; i < config->share_count; i++) {
		free_values(&config->shares[i], true);
		free(config->shares[i].name);
	}
	free(config->shares);
	free_values(config, false);
}

const struct share_config *config_find_share(const struct config *config, const char *name)
{
	for (size_t i = 0; i < config->share_count; i++)
		if (text_same_name(config->shares[i].name, name))
			return &config->shares[i];
	return NULL;
}

bool config_has_guests(const struct config *config)
{
	for (size_t i = 0; i < config->share_count; i++)
		if (config->shares[i].guest)
			return true;
	return false;
}

bool config_is_exported(const struct share_config *share)
{
	for (size_t i = 0; i < share->nfs_clients.count; i++)
		if (strcasecmp(share->nfs_clients.at[i], NO_NETWORK) != 0)
			return true;
	return !share->nfs_clients.count && !share->read_list.count && !share->write_list.count &&
	       !share->require_signing && !share->require_encryption;
}

static bool check_share_name(const struct config *config, const char *name, struct problem *problem)
{
	if (!text_is_name(name, NAME_MAX) || strpbrk(name, "/\\") ||
	    strspn(name, ".") == strlen(name))
		return problem_set(
			problem,
			"\"%s\" cannot name a share: use 1 to %d bytes of text without slashes",
			name, NAME_MAX);
	if (config_find_share(config, name))
		return problem_set(problem, "two shares are named %s", name);
	return config->share_count < MOST_SHARES ||
	       problem_set(problem, "there can be at most %d shares", MOST_SHARES);
}

struct share_config *config_add_share(struct config *config, const char *name,
				      struct problem *problem)
{
	struct share_config *shares;

	if (!check_share_name(config, name, problem))
		return NULL;
	problem_format(problem, "%s", strerror(ENOMEM));
	shares = reallocarray(config->shares, config->share_count + 1, sizeof(*shares));
	if (!shares)
		return NULL;
	config->shares = shares;
	shares[config->share_count] = (struct share_config){ .name = strdup(name),
							     .root_squash = true,
							     .nfs_sync = true };
	return shares[config->share_count].name ? &shares[config->share_count++] : NULL;
}

static bool add_word(struct words *words, const char *word, size_t length, struct problem *problem)
{
	char **larger = reallocarray(words->at, words->count + 1, sizeof(*larger));

	if (larger) {
		words->at = larger;
		larger[words->count] = strndup(word, length);
	}
	if (!larger || !larger[words->count])
		return problem_set(problem, "%s", strerror(ENOMEM));
	words->count++;
	return true;
}

static bool check_word(enum type type, const char *word, struct problem *problem)
{
	struct network network;
	struct address address;

	if (type == ADDRESSES && !address_parse(word, &address))
		return problem_set(problem, "%s is not an IPv4 or IPv6 address", word);
	if (type == NETWORKS && strcasecmp(word, NO_NETWORK) != 0 && !network_parse(word, &network))
		return problem_set(
			problem,
			"%s is not an address, a network such as 192.168.1.0/24, or " NO_NETWORK,
			word);
	return true;
}

static bool add_words(struct words *words, enum type type, const char *value,
		      struct problem *problem)
{
	static const char separators[] = ", \t\"'";

	for (value += strspn(value, separators); *value; value += strspn(value, separators)) {
		size_t length = strcspn(value, separators);

		if (!add_word(words, value, length, problem) ||
		    !check_word(type, words->at[words->count - 1], problem))
			return false;
		value += length;
	}
	return true;
}

static bool set_text(char **field, const char *value, const char *beside, struct problem *problem)
{
	free(*field);
	*field = beside && *value != '/' ? path_beside(beside, value) : strdup(value);
	return *field || problem_set(problem, "%s", strerror(ENOMEM));
}

static bool set_port(int *field, const char *value, struct problem *problem)
{
	uint64_t number;
	bool on;

	if (parse_number(value, &number) && number <= UINT16_MAX)
		*field = (int)number;
	else if (parse_switch(value, &on) && !on)
		*field = PORT_OFF;
	else
		return problem_set(problem, "\"%s\" is not a port: use 0 to 65535, or off", value);
	return true;
}

static bool set_local_access(enum local_access *field, const char *value, struct problem *problem)
{
	static const char *const names[] = {
		[LOCAL_STRICT] = "strict", [LOCAL_NOTIFY] = "notify", [LOCAL_NONE] = "none"
	};

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		if (strcasecmp(value, names[i]) == 0) {
			*field = (enum local_access)i;
			return true;
		}
	}
	return problem_set(problem, "\"%s\" is not strict, notify or none", value);
}

static bool set_amount(const struct key *key, uint64_t *field, const char *value,
		       struct problem *problem)
{
	bool parsed = (key->type == DURATION ? parse_duration_ms : parse_number)(value, field);

	if (parsed && *field >= key->least && *field <= key->most)
		return true;
	if (key->type == DURATION)
		return problem_set(problem,
				   "\"%s\" is not a duration from %jums to %jus, such as 35s",
				   value, (uintmax_t)key->least, (uintmax_t)key->most / 1000);
	return problem_set(problem, "\"%s\" is not a number from %ju to %ju", value,
			   (uintmax_t)key->least, (uintmax_t)key->most);
}

static bool set_value(const struct key *key, void *section, const struct config_place *place,
		      const char *value, struct problem *problem)
{
	bool seen = place->keys_seen >> (key - keys) & 1;
	void *field = (char *)section + key->offset;

	if (value[strspn(value, ", \t")] == '\0')
		return problem_set(problem, "it needs a value");
	if (is_list(key->type)) {
		if (!seen)
			clear_words(field);
		return add_words(field, key->type, value, problem);
	}
	if (seen && place->kind != ON_COMMAND_LINE)
		return problem_set(problem, "it is set twice in this section");
	if (key->type == TEXT || key->type == PATH)
		return set_text(field, value, key->type == PATH ? place->file : NULL, problem);
	if (key->type == SWITCH)
		return parse_switch(value, field) ||
		       problem_set(problem, "\"%s\" is neither yes nor no", value);
	if (key->type == LOCAL_ACCESS)
		return set_local_access(field, value, problem);
	return key->type == PORT ? set_port(field, value, problem)
				 : set_amount(key, field, value, problem);
}

static const struct key *find_key(const char *written, struct problem *problem)
{
	char name[128];
	struct nearest nearest = { .word = name };

	text_copy(name, sizeof(name), written);
	normalise_key(name);
	for (size_t i = 0; i < ARRAY_SIZE(keys); i++) {
		if (strcmp(keys[i].name, name) == 0)
			return &keys[i];
		nearest_offer(&nearest, keys[i].name);
	}
	problem_format(problem, "unknown key \"%s\"; the nearest is %s", written, nearest.best);
	return NULL;
}

bool config_set(struct config *config, struct config_place *place, const char *name,
		const char *value, struct problem *problem)
{
	const struct key *key = find_key(name, problem);
	bool done = true;

	if (!key)
		return false;
	if (place->kind == (key->of_share ? IN_SERVER : IN_SHARE))
		return problem_set(problem, "%s belongs in %s", key->name,
				   key->of_share ? "a [share NAME] section"
						 : "the [server] section");
	if (!key->of_share)
		done = set_value(key, config, place, value, problem);
	else if (place->kind == IN_SHARE)
		done = set_value(key, place->share, place, value, problem);
	else
		for (size_t i = 0; done && i < config->share_count; i++)
			done = set_value(key, &config->shares[i], place, value, problem);
	place->keys_seen |= UINT64_C(1) << (key - keys);
	return done || problem_set(problem, "%s: %s", key->name, problem->text);
}

static bool check_share(const struct share_config *share, struct problem *problem)
{
	struct stat directory;

	if (!share->path)
		return problem_set(problem, "share %s has no path", share->name);
	if (share->run_as && !getpwnam(share->run_as))
		return problem_set(problem, "share %s: run-as: this system has no user %s",
				   share->name, share->run_as);
	if (stat(share->path, &directory) != 0)
		return problem_set(problem, "share %s: %s: %s", share->name, share->path,
				   strerror(errno));
	return S_ISDIR(directory.st_mode) || problem_set(problem, "share %s: %s: %s", share->name,
							 share->path, strerror(ENOTDIR));
}

/* Of the process's descriptors, half are for files and a quarter for connections. */
static void choose_limits(struct config *config)
{
	struct rlimit limit = { 1024, 1024 };
	cpu_set_t cores;

	if (!config->loops)
		config->loops =
			sched_getaffinity(0, sizeof(cores), &cores) == 0 ? CPU_COUNT(&cores) : 1;
	if (!config->workers)
		config->workers = MIN(8 * config->loops, 64);
	if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
		struct rlimit raised = { limit.rlim_max, limit.rlim_max };

		if (setrlimit(RLIMIT_NOFILE, &raised) == 0)
			limit = raised;
	}
	if (!config->descriptors)
		config->descriptors = MIN(limit.rlim_cur / 2, 1 << 20);
	if (!config->watches) /* the account's other programs draw on the same limit */
		config->watches =
			sysfile_number("/proc/sys/fs/inotify", "max_user_watches", "", 8192) / 2;
	if (!config->connections)
		config->connections = MIN(limit.rlim_cur / 4, 4096);
}

bool config_finish(struct config *config, struct problem *problem)
{
	char *state;

	if (config->share_count == 0)
		return problem_set(
			problem,
			"nothing to serve: name a directory, or a [share NAME] in a config file");
	for (size_t i = 0; i < config->share_count; i++)
		if (!check_share(&config->shares[i], problem))
			return false;
	if (!config->certificate != !config->private_key)
		return problem_set(problem,
				   "certificate and private-key go together: set both or neither");
	if (config->listen.count == 0 &&
	    !add_words(&config->listen, ADDRESSES, "127.0.0.1", problem))
		return false;
	state = path_of_state(config->state, problem);
	free(config->state);
	config->state = state;
	choose_limits(config);
	return state != NULL;
}
