/* A directory's entries, in memory. Zeroed is empty. */
#ifndef CLIENT_CLI_DIRECTORY_H
#define CLIENT_CLI_DIRECTORY_H

#include "client/link/link.h"

struct directory {
	tn_entry *entries;
	size_t count, room;
};

/* Copies the name. */
void directory_add(struct directory *directory, const tn_entry *entry);
void directory_sort(struct directory *directory);
void directory_free(struct directory *directory);

/* Sorted by name. */
enum status directory_read(struct directory *directory, struct link *link, const char *path,
			   const char *pattern);

#endif
