/* The server's settings. etc/tenured.conf describes each key. */
#ifndef SERVER_CONFIG_H
#define SERVER_CONFIG_H

#include <stdint.h>

#include "util/problem.h"

enum {
	PORT_OFF = -1,
	USER_NAME_SIZE = 128,
	MOST_SHARES = 1024
};

#define NO_NETWORK "none" /* in a list of them */

struct words {
	char **at;
	size_t count;
};

/* How much is done about programs that use a share's directory themselves. */
enum local_access {
	LOCAL_STRICT,
	LOCAL_NOTIFY,
	LOCAL_NONE
};

struct share_config {
	char *name, *path, *run_as;
	bool read_only, guest, require_signing, require_encryption;
	struct words read_list, write_list;
	struct words nfs_clients;
	bool root_squash, all_squash, nfs_privileged_ports, nfs_sync;
	enum local_access local_access;
};

struct config {
	char *state, *certificate, *private_key;
	struct words listen;
	int port, smb_port, nfs_port;
	uint64_t break_timeout_ms, session_lease_ms, nfs_lease_ms, login_timeout_ms;
	uint64_t loops, workers, connections, opens_per_client, descriptors; /* 0 until chosen */
	uint64_t watches;						     /* likewise */
	uint64_t grants_per_client;
	bool verbose, smb_require_signing, smb_require_encryption, nfs_register;

	struct share_config *shares;
	size_t share_count;
};

void config_init(struct config *config);
void config_free(struct config *config);

bool config_read_file(struct config *config, const char *path, struct problem *problem);

/* Returns the new share, which moves at the next call, or NULL. */
struct share_config *config_add_share(struct config *config, const char *name,
				      struct problem *problem);
const struct share_config *config_find_share(const struct config *config, const char *name);
bool config_has_guests(const struct config *config);

/* Whether NFS serves it to anybody. NFS has no accounts, so a share with lists of them must say. */
bool config_is_exported(const struct share_config *share);

/* Where a setting stands, which decides the keys that it may name. */
struct config_place {
	enum {
		IN_SERVER,
		IN_SHARE,
		ON_COMMAND_LINE
	} kind;
	struct share_config *share;
	const char *file;   /* relative paths are taken from its directory; may be NULL */
	uint64_t keys_seen; /* refuses a key's second value, or adds it to a list */
};

bool config_set(struct config *config, struct config_place *place, const char *key,
		const char *value, struct problem *problem);

/* Checks the whole, and chooses the limits that depend on the machine. */
bool config_finish(struct config *config, struct problem *problem);

#endif
