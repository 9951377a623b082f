/* Files that people write, as their editors save them. */
#ifndef UTIL_TEXTFILE_H
#define UTIL_TEXTFILE_H

#include "util/problem.h"

/*
 * Returns the file as UTF-8 with LF line ends and no byte-order mark, for the caller to free, or
 * NULL. "-" is standard input.
 */
char *textfile_read(const char *path, struct problem *problem);

/* The one line of a password file, exactly but for its line end. Free with secret_free(). */
char *textfile_read_secret(const char *path, struct problem *problem);

/* Wipes and frees. NULL is allowed. */
void secret_free(char *secret);

#endif
