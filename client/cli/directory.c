#include "client/cli/directory.h"

#include <stdlib.h>
#include <string.h>

#include "client/cli/cli.h"
#include "client/link/listing.h"

/* Some 2 GiB of entries. A server that lists more may never stop. */
#define MOST_ENTRIES ((size_t)1 << 23)

void directory_add(struct directory *directory, const tn_entry *entry)
{
	if (directory->count == directory->room) {
		directory->room = directory->room * 2 + 16;
		directory->entries =
			must(reallocarray(directory->entries, directory->room, sizeof(*entry)));
	}
	directory->entries[directory->count] = *entry;
	directory->entries[directory->count++].name = must(strdup(entry->name));
}

static int by_name(const void *a, const void *b)
{
	return strcmp(((const tn_entry *)a)->name, ((const tn_entry *)b)->name);
}

void directory_sort(struct directory *directory)
{
	if (directory->count > 1)
		qsort(directory->entries, directory->count, sizeof(tn_entry), by_name);
}

void directory_free(struct directory *directory)
{
	for (size_t i = 0; i < directory->count; i++)
		free(directory->entries[i].name);
	free(directory->entries);
	*directory = (struct directory){ 0 };
}

static bool add_listed(void *context, const tn_entry *entry)
{
	struct directory *directory = context;

	directory_add(directory, entry);
	return directory->count < MOST_ENTRIES;
}

enum status directory_read(struct directory *directory, struct link *link, const char *path,
			   const char *pattern)
{
	enum status st = link_list(link, path, pattern, add_listed, directory);

	directory_sort(directory);
	return directory->count < MOST_ENTRIES ? st : ST_NO_MEMORY;
}
