/* The state directory: private, used by one daemon at a time, with its databases. */
#ifndef SERVER_STATE_H
#define SERVER_STATE_H

#include <sqlite3.h>

#include "server/config.h"

struct state {
	int lock;
	sqlite3 *database; /* for one thread at a time */
};

struct schema {
	const char *file_name;
	const char *const *migrations;
	int version;
};

/* Refuses, untouched, a database that a later release has written. Close it even on failure. */
bool state_open(struct state *state, const char *directory, struct problem *problem);
void state_close(struct state *state);

/* The same for another database in that directory. */
bool state_open_database(const char *directory, const struct schema *schema, sqlite3 **database,
			 struct problem *problem);

#endif
