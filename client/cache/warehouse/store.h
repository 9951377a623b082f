/* One origin's directory, held by this process alone: an index, and segments that agree with it. */
#ifndef CLIENT_CACHE_WAREHOUSE_STORE_H
#define CLIENT_CACHE_WAREHOUSE_STORE_H

#include "client/cache/warehouse/index.h"

struct store {
	int lock;
	int segments; /* their directory */
	struct index *index;
};

/* Clears away what a crash has left. It needs store_close() even if it fails. */
bool store_open(struct store *store, const char *directory, const char *origin,
		struct problem *problem);
void store_close(struct store *store);

#endif
