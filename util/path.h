/* Paths as strings, and the state directory that the three programs share. */
#ifndef UTIL_PATH_H
#define UTIL_PATH_H

#include <stdbool.h>
#include <stddef.h>

#include "util/problem.h"

#define NATIVE_SOCKET_NAME "tenure.sock"
#define ADMIN_SOCKET_NAME "admin.sock"

/* "directory/name", or just the other if one is empty. The caller frees it. */
char *path_join(const char *directory, const char *name);

/* What follows the last slash. */
const char *path_leaf(const char *path);

/* The path of `name` in the directory that holds `path`. The caller frees it. */
char *path_beside(const char *path, const char *name);

/* Cuts slashes off the end, in place, but leaves "/" as it is. */
void path_trim(char *path);

/* `chosen`, else $TENURE_STATE, else $XDG_STATE_HOME/tenure or its default. The caller frees it. */
char *path_of_state(const char *chosen, struct problem *problem);

/* Makes the directory and its parents, for their owner alone, unless they exist. */
bool path_make_private(const char *directory, struct problem *problem);

/* Makes the name durable. Returns false and sets errno. */
bool path_sync_parent(const char *path);

/* Replaces a file, durably and all at once, with one that only its owner can read. */
bool path_replace_file(const char *path, const void *content, size_t size, struct problem *problem);

/* A Unix stream socket in `directory`, however long its path. Returns -1 and sets errno. */
int unix_socket_listen(const char *directory, const char *name);
int unix_socket_connect(const char *directory, const char *name);

/* Writes all of it. Returns false and sets errno. */
bool write_all(int fd, const void *data, size_t size);

#endif
