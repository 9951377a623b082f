/* The state directory: private, used by one daemon at a time, with one database. */
#ifndef SERVER_STATE_H
#define SERVER_STATE_H

#include <sqlite3.h>

#include "server/config.h"

struct state {
	int lock;
	sqlite3 *database; /* for one thread at a time */
};

/* Refuses, untouched, a database that a later release has written. Close it even on failure. */
bool state_open(struct state *state, const char *directory, struct problem *problem);
void state_close(struct state *state);

#endif
