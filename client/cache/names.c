/* The names that are known in a directory, and those known to be missing. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

enum {
	MOST_MISSING = 4096
};

static size_t cost_of(const char *text)
{
	return sizeof(struct name) + 2 * sizeof(void *) + strlen(text) + 1;
}

static uint64_t code_of(const char *text)
{
	return hash_bytes(text, strlen(text));
}

struct name *name_new(struct tenure *session, const char *text, const tn_attr *attr)
{
	size_t size = strlen(text) + 1;
	struct name *name = calloc(1, sizeof(*name) + size);

	if (!name)
		return NULL;
	memcpy(name->text, text, size);
	name->by_text.code = code_of(text);
	name->references = 1;
	if (attr) {
		name->id = attr->id;
		name->type = attr->mode & S_IFMT ? attr->mode & S_IFMT : S_IFREG;
	}
	session->name_memory += cost_of(text);
	return name;
}

void name_put(struct tenure *session, struct name *name)
{
	if (--name->references > 0)
		return;
	session->name_memory -= cost_of(name->text);
	free(name);
}

struct directory *names_of(struct entry *entry)
{
	if (entry->directory)
		return entry->directory;
	entry->directory = calloc(1, sizeof(*entry->directory));
	if (entry->directory) {
		list_init(&entry->directory->names);
		list_init(&entry->directory->stale);
		entry->session->name_memory += sizeof(*entry->directory);
	}
	return entry->directory;
}

void names_free(struct entry *entry)
{
	struct list *at;

	if (!entry->directory)
		return;
	names_drop(entry);
	while ((at = list_pop(&entry->directory->stale)))
		name_put(entry->session, container_of(at, struct name, link));
	entry->session->name_memory -= sizeof(*entry->directory);
	free(entry->directory);
}

static struct name *find(const struct directory *directory, const char *text)
{
	if (!directory)
		return NULL;
	hash_each_match(at, &directory->by_text, code_of(text)) {
		struct name *name = container_of(at, struct name, by_text);

		if (strcmp(name->text, text) == 0)
			return name;
	}
	return NULL;
}

struct name *names_find(struct entry *directory, const char *text)
{
	return entry_is_known(directory) ? find(directory->directory, text) : NULL;
}

bool names_are_complete(const struct entry *directory)
{
	return directory->directory && directory->directory->is_complete &&
	       entry_is_known(directory);
}

bool names_lack(struct entry *directory, const char *text)
{
	const struct name *known = names_find(directory, text);

	return known ? !known->type : names_are_complete(directory);
}

static void unlist(struct directory *directory, struct name *name)
{
	hash_remove(&directory->by_text, &name->by_text);
	list_remove(&name->link);
	directory->missing -= !name->type;
}

static void drop(struct entry *directory, struct name *name)
{
	unlist(directory->directory, name);
	if (name->shown_ms && directory->holds && directory->session->view)
		list_append(&directory->directory->stale, &name->link);
	else
		name_put(directory->session, name);
}

/* It stays to be taken back from the view if the name that it replaces was. */
void names_add(struct entry *directory, struct name *name)
{
	struct directory *names = directory->directory;
	struct name *old = find(names, name->text);

	if (old) {
		name->shown_ms = old->shown_ms;
		unlist(names, old);
		name_put(directory->session, old);
	}
	name->references++;
	names->missing += !name->type;
	hash_insert(&names->by_text, &name->by_text, name->by_text.code);
	list_append(&names->names, &name->link);
}

void names_set(struct entry *directory, const char *text, const tn_attr *attr)
{
	struct directory *names = names_of(directory);
	struct name *name = NULL;

	if (names && (attr || names->missing < MOST_MISSING))
		name = name_new(directory->session, text, attr);
	if (name) {
		names_add(directory, name);
		name_put(directory->session, name);
	} else if (attr || find(names, text)) {
		bool stays_complete = !attr && names->is_complete;

		names_forget(directory, text);
		if (stays_complete)
			names->is_complete = true;
	}
}

void names_forget(struct entry *directory, const char *text)
{
	struct name *name = find(directory->directory, text);

	if (directory->directory)
		directory->directory->is_complete = false;
	if (name)
		drop(directory, name);
	view_withdraw(directory);
}

void names_drop(struct entry *directory)
{
	if (!directory->directory)
		return;
	directory->directory->is_complete = false;
	list_each_safe(at, &directory->directory->names)
		drop(directory, container_of(at, struct name, link));
}

void names_doubt(struct entry *directory, const char *text, const tn_attr *attr)
{
	struct name *name = names_of(directory) ? name_new(directory->session, text, attr) : NULL;

	if (!name)
		return;
	name->shown_ms = clock_ms();
	list_append(&directory->directory->stale, &name->link);
	view_withdraw(directory);
}
