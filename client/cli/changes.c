#include "client/cli/changes.h"

#include <string.h>

#include "util/macros.h"

static const char *const verbs[] = {
	[TN_ADDED] = "added",
	[TN_REMOVED] = "removed",
	[TN_MODIFIED] = "modified",
	[TN_RENAMED_FROM] = "renamed",
};

/* Scripts join these paths to their own. No part may be empty, "." or "..". */
static bool stays_below(const char *path)
{
	for (;;) {
		size_t length = strcspn(path, "/");

		if (length <= 2 && strspn(path, ".") == length)
			return false;
		if (!path[length])
			return true;
		path += length + 1;
	}
}

/* Returns the path, or NULL. */
static const char *take_entry(struct change_list *list, unsigned *kind)
{
	const char *path, *end;

	if (list->size < 2)
		return NULL;
	path = list->next + 1;
	end = memchr(path, '\0', list->size - 1);
	if (!end || !stays_below(path))
		return NULL;
	*kind = (unsigned char)list->next[0];
	list->size -= (size_t)(end + 1 - list->next);
	list->next = end + 1;
	return path;
}

bool change_take(struct change_list *list, struct change *change)
{
	struct change_list rest = *list;
	unsigned kind;
	const char *path = take_entry(&rest, &kind);

	if (!path || kind >= ARRAY_SIZE(verbs) || !verbs[kind])
		return false;
	*change = (struct change){ .verb = verbs[kind], .path = path };
	if (kind == TN_RENAMED_FROM) {
		change->from = path;
		change->path = take_entry(&rest, &kind);
		if (!change->path || kind != TN_RENAMED_TO)
			return false;
	}
	*list = rest;
	return true;
}

bool changes_are_valid(struct change_list list)
{
	struct change change;

	while (change_take(&list, &change))
		continue;
	return list.size == 0;
}
