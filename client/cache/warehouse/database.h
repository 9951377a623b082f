/* An SQLite database whose contents can be lost: it is never synced, and replaced if damaged. */
#ifndef CLIENT_CACHE_WAREHOUSE_DATABASE_H
#define CLIENT_CACHE_WAREHOUSE_DATABASE_H

#include <sqlite3.h>

#include "util/problem.h"

struct schema {
	int version;
	const char *definition;
	const char *probe; /* a query that names all that the definition makes */
};

/*
 * One that is damaged, or has an earlier version, is started afresh. One that has a later version
 * is refused, and left as it is. The connection is for one thread at a time.
 */
sqlite3 *database_open(const char *path, const struct schema *schema, struct problem *problem);

#endif
