/* The table of files, and how long an unused one is remembered. */
#include <stdlib.h>

#include "client/cache/internal.h"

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

struct entry *entry_get(struct tenure *session, const tn_id *id)
{
	struct entry *entry = entry_find(session, id);

	if (!entry) {
		entry = calloc(1, sizeof(*entry));
		if (!entry)
			return NULL;
		entry->session = session;
		entry->id = *id;
		pthread_mutex_init(&entry->io, NULL);
		list_init(&entry->files);
		list_init(&entry->blocks);
		hash_insert(&session->entries, &entry->by_id, id_code(id));
	}
	list_remove(&entry->idle);
	entry->references++;
	return entry;
}

/* An open that began earlier needs what the entry knows, to tell whether its reply is current. */
static void forget_idle_entries(struct tenure *session)
{
	uint64_t oldest =
		list_empty(&session->openings)
			? UINT64_MAX
			: container_of(session->openings.next, struct opening, link)->began;

	list_each_safe(at, &session->idle_entries) {
		struct entry *entry = container_of(at, struct entry, idle);

		if (entry->idle_since > oldest)
			break;
		list_remove(at);
		hash_remove(&session->entries, &entry->by_id);
		blocks_drop(entry, 0, UINT64_MAX);
		ranges_clear(&entry->dirty);
		pthread_mutex_destroy(&entry->io);
		free(entry);
	}
}

void entry_put(struct entry *entry)
{
	struct tenure *session = entry->session;

	if (--entry->references > 0)
		return;
	entry->idle_since = ++session->clock;
	list_append(&session->idle_entries, &entry->idle);
	forget_idle_entries(session);
}

void opening_begin(struct tenure *session, struct opening *opening)
{
	opening->began = ++session->clock;
	list_append(&session->openings, &opening->link);
}

void opening_end(struct tenure *session, struct opening *opening)
{
	list_remove(&opening->link);
	forget_idle_entries(session);
}

uint64_t entry_size(const struct entry *entry)
{
	const struct ranges *dirty = &entry->dirty;

	return dirty->count ? MAX(entry->attr.size, dirty->at[dirty->count - 1].end)
			    : entry->attr.size;
}
