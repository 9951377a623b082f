/* The table of files. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/text.h"

static uint64_t id_code(const tn_id *id)
{
	return hash_more(hash_more(id->filesystem, id->inode), id->generation);
}

struct entry *entry_find(struct tenure *session, const tn_id *id)
{
	hash_each_match(at, &session->entries, id_code(id)) {
		struct entry *entry = container_of(at, struct entry, by_id);

		if (wire_id_equal(&entry->id, id))
			return entry;
	}
	return NULL;
}

/* A call that began before some entry was freed may have missed news of this very file. */
static struct entry *entry_new(struct tenure *session, const tn_id *id)
{
	struct entry *entry = calloc(1, sizeof(*entry));

	if (!entry)
		return NULL;
	entry->session = session;
	entry->id = *id;
	entry->blind_until = session->forgotten_until;
	list_init(&entry->blocks);
	list_init(&entry->fetches);
	list_init(&entry->handles);
	list_init(&entry->waiting_fills);
	hash_insert(&session->entries, &entry->by_id, id_code(id));
	session->name_memory += sizeof(*entry);
	return entry;
}

struct entry *entry_use(struct entry *entry)
{
	if (entry) {
		entry->references++;
		entry->is_evicted = false;
		list_move_to_end(&entry->session->recent, &entry->in_recent);
	}
	return entry;
}

struct entry *entry_get(struct tenure *session, const tn_id *id)
{
	struct entry *entry = entry_find(session, id);

	return entry_use(entry ? entry : entry_new(session, id));
}

/* One that is of no use still stays for a moment, for the replies that are on their way. */
void entry_put(struct entry *entry)
{
	if (!entry || --entry->references > 0)
		return;
	if (!entry->is_evicted &&
	    (entry->rights || entry_is_trusted(entry) || !list_empty(&entry->blocks)))
		return;
	entry->worthless_ms = clock_ms();
	list_move_to_end(&entry->session->worthless, &entry->in_recent);
}

void entries_each(struct tenure *session, void (*visit)(struct entry *entry))
{
	struct list all[2], *at;

	list_take_all(&all[0], &session->worthless);
	list_take_all(&all[1], &session->recent);
	while ((at = list_pop(&all[0])) || (at = list_pop(&all[1]))) {
		struct entry *entry = entry_use(container_of(at, struct entry, in_recent));

		visit(entry);
		entry_put(entry);
	}
}

static void leave_place(struct entry *entry)
{
	if (entry->leaf)
		entry->session->name_memory -= strlen(entry->leaf) + 1;
	free(entry->leaf);
	entry_put(entry->parent);
	entry->leaf = NULL;
	entry->parent = NULL;
}

void entry_free(struct entry *entry)
{
	struct tenure *session = entry->session;

	if (entry->rights)
		errand_add(session, (tn_step){ NO_TARGET,
					       { TN_RELEASE,
						 { .release = { entry->id, entry->sequence } } } });
	session->forgotten_until =
		MAX(session->forgotten_until, MAX(entry->heard_at, entry->changed_at));
	list_remove(&entry->in_recent);
	list_remove(&entry->in_trusted);
	list_remove(&entry->in_unbacked);
	hash_remove(&session->entries, &entry->by_id);
	blocks_drop(entry, WHOLE_FILE);
	names_free(entry);
	leave_place(entry);
	failure_clear(&entry->failure);
	if (entry->link_text)
		session->name_memory -= strlen(entry->link_text) + 1;
	free(entry->link_text);
	free(entry->token);
	session->name_memory -= sizeof(*entry);
	free(entry);
}

/* Others may have turned the tree upside down since an ancestor was last seen. */
static void break_cycle(const struct entry *entry, struct entry *parent)
{
	for (struct entry *at = parent; at; at = at->parent)
		if (at->parent == entry)
			leave_place(at);
}

void entry_place(struct entry *entry, struct entry *parent, const char *leaf)
{
	char *own_leaf;

	if (entry == parent || entry == entry->session->root ||
	    (entry->parent == parent && strcmp(entry->leaf, leaf) == 0))
		return;
	own_leaf = strdup(leaf);
	if (!own_leaf)
		return;
	entry_use(parent);
	break_cycle(entry, parent);
	leave_place(entry);
	entry->parent = parent;
	entry->leaf = own_leaf;
	entry->session->name_memory += strlen(leaf) + 1;
}

/* Of a path that is too long, it gives the end. */
void entry_path(const struct entry *entry, char path[PATH_MAX])
{
	char *end = path + PATH_MAX - 1, *start = end;

	if (entry && entry->token) {
		text_copy(path, PATH_MAX, entry->token->name);
		return;
	}
	*end = '\0';
	for (; entry && entry->parent; entry = entry->parent) {
		size_t length = strlen(entry->leaf);

		if ((size_t)(start - path) <= length)
			break;
		if (start != end)
			*--start = '/';
		start -= length;
		memcpy(start, entry->leaf, length);
	}
	memmove(path, start, (size_t)(end - start) + 1);
}

uint64_t entry_size(const struct entry *entry)
{
	const struct ranges *held = entry->held ? &entry->held->ranges : NULL;

	return held && held->count ? MAX(entry->attr.size, held->at[held->count - 1].end)
				   : entry->attr.size;
}

/* Programs take a file with fewer blocks than bytes for a sparse one. */
tn_attr entry_attr(const struct entry *entry)
{
	tn_attr attr = entry->attr;

	if (!entry->held)
		return attr;
	attr.size = entry_size(entry);
	attr.allocated = MAX(attr.allocated,
			     MIN(attr.allocated + entry->held->ranges.bytes, attr.size) + 511) &
			 ~511ul;
	attr.modified = attr.changed = time_to_wire(entry->held->modified);
	attr.file_version = 0;
	return attr;
}

tn_target entry_target(struct entry *entry)
{
	list_each(at, &entry->handles) {
		const struct handle *handle = container_of(at, struct handle, in_entry);

		if (handle->state == HANDLE_OPEN && (handle->users || handle->is_pin))
			return by_handle(handle->id);
	}
	return by_id(&entry->id);
}

tn_id cache_id(const struct entry *entry)
{
	return entry->id;
}

tn_id cache_parent_id(struct entry *entry)
{
	tn_id id;

	session_lock(entry->session);
	id = entry->parent ? entry->parent->id : entry->id;
	session_unlock(entry->session);
	return id;
}

void cache_forget(struct entry *entry, uint64_t holds)
{
	struct tenure *session = entry->session;

	session_lock(session);
	entry->holds -= holds;
	if (entry->holds == 0) {
		entry->shown = (struct showing){ 0 };
		entry_put(entry);
	}
	session_unlock(session);
}
