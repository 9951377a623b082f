/*
 * The names of one directory, found by any case or normal form. It may hold a name that is gone,
 * and never lacks one that is there. To save memory it can keep only their hashes. No locking.
 */
#ifndef VFS_NAMESET_H
#define VFS_NAMESET_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Empty when zeroed, apart from the seed. */
struct nameset {
	uint64_t seed; /* secret, so that nobody can choose names that collide */
	uint64_t *keys;
	char **names;
	size_t slots, count, name_bytes;
	bool hashes_only;
};

enum {
	MOST_CANDIDATES = 4
};

/* The names that may match, the asked one included. */
struct candidates {
	unsigned count;
	bool incomplete; /* there are others, which only reading the directory will tell */
	char names[MOST_CANDIDATES][NAME_MAX + 1];
};

void nameset_clear(struct nameset *set);
void nameset_keep_hashes_only(struct nameset *set);

size_t nameset_bytes(const struct nameset *set);

/* What that would be after adding the name. */
size_t nameset_bytes_with(const struct nameset *set, const char *name);

/* False if memory ran out. `moved` is for a name that a rename brought or took. */
bool nameset_add(struct nameset *set, const char *name, bool moved);
void nameset_remove(struct nameset *set, const char *name, bool moved);

void nameset_find(const struct nameset *set, const char *name, struct candidates *found);

#endif
