/* The changes that a reply to TN_WATCH lists. */
#ifndef CLIENT_CLI_CHANGES_H
#define CLIENT_CLI_CHANGES_H

#include "proto/native.h"

/* What is left of the reply's data. */
struct change_list {
	const char *next;
	size_t size;
};

struct change {
	const char *verb;
	const char *path;
	const char *from; /* NULL unless it is a rename */
};

/* Returns false, and takes nothing, at the end or at a change that is malformed. */
bool change_take(struct change_list *list, struct change *change);

bool changes_are_valid(struct change_list list);

#endif
