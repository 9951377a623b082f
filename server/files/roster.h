/* The durable list of the clients that a restart must wait for. For one thread at a time. */
#ifndef SERVER_FILES_ROSTER_H
#define SERVER_FILES_ROSTER_H

#include <sqlite3.h>

#include "server/files/recovery.h"

/* Close `*roster` with sqlite3_close(), even on failure. */
bool roster_open(const char *state, sqlite3 **roster, struct problem *problem);

/* `take` returns false if there is no memory. */
bool roster_read(sqlite3 *roster,
		 bool (*take)(void *context, const struct client_key *key, uint64_t lease_ms),
		 void *context, struct problem *problem);

/* Changes are on the disk once the commit has returned. These log their failures. */
bool roster_begin(sqlite3 *roster);
bool roster_clear(sqlite3 *roster);
bool roster_add(sqlite3 *roster, const struct client_key *key, uint64_t lease_ms);
bool roster_remove(sqlite3 *roster, const struct client_key *key);
bool roster_commit(sqlite3 *roster);

#endif
