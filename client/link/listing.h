/* Reading a whole directory. */
#ifndef CLIENT_LINK_LISTING_H
#define CLIENT_LINK_LISTING_H

#include "client/link/link.h"

/*
 * Calls `visit` for each entry that matches `pattern` (NULL for all) until it returns false. A
 * size is that of the latest write, even of one that is still in a client's cache.
 */
enum status link_list(struct link *link, const char *path, const char *pattern,
		      bool (*visit)(void *context, const tn_entry *entry), void *context);

enum status link_stat(struct link *link, const char *path, bool follow, tn_attr *attr);

#endif
