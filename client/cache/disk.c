/* Moving blocks between memory and the warehouse. */
#include <stdio.h>
#include <stdlib.h>

#include "client/cache/internal.h"
#include "util/path.h"

#define LARGEST_RUN MIB

static char *default_directory(struct problem *problem)
{
	const char *caches = secure_getenv("XDG_CACHE_HOME"), *home = secure_getenv("HOME");
	char *directory = NULL;

	if (caches && *caches == '/')
		directory = path_join(caches, "tenure");
	else if (home && *home == '/')
		directory = path_join(home, ".cache/tenure");
	if (!directory)
		problem_format(problem, "there is no place for the disk cache: set cache-dir");
	return directory;
}

bool disk_open(struct tenure *session, struct problem *problem)
{
	const struct settings *settings = &session->settings;
	const struct credentials *credentials = &session->credentials;
	const struct url *url = &credentials->url;
	char *directory = NULL, *origin;

	if (settings->cache_level != CACHE_WAREHOUSE || session->warehouse)
		return true;
	if (!settings->cache_dir && !(directory = default_directory(problem)))
		return false;
	/* A server is known by its certificate, wherever it is reached. */
	if (asprintf(&origin, "%s\n%s\n%s",
		     *url->host ? credentials->fingerprint.hex : credentials->state, url->user,
		     url->share) < 0) {
		free(directory);
		return problem_set(problem, "%s", status_text(ST_NO_MEMORY));
	}
	session->warehouse = warehouse_open(directory ? directory : settings->cache_dir, origin,
					    settings->disk_cache_size, problem);
	free(origin);
	free(directory);
	return session->warehouse != NULL;
}

/* Only then are its blocks exactly those of its version. */
bool disk_may_have(const struct entry *entry)
{
	return entry->session->warehouse && entry_has_true_attr(entry) &&
	       entry->attr.file_version && !entry->held && !entry->is_changing;
}

enum shelf disk_shelf_for(const struct entry *entry)
{
	return disk_may_have(entry) ? SHELF_BOUND_FOR_DISK : SHELF_MEMORY_ONLY;
}

void disk_load(struct entry *entry, tn_extent *wanted)
{
	struct tenure *session = entry->session;
	const struct edition edition = { entry->id, entry->attr.file_version };
	char *data = disk_may_have(entry) ? malloc(wanted->length) : NULL;
	size_t size, taken;

	if (!data)
		return;
	session_unlock(session);
	size = warehouse_get(session->warehouse, &edition, wanted->offset / BLOCK_SIZE, data,
			     wanted->length);
	session_lock(session);
	taken = wanted->offset + size == entry->attr.size ? wanted->length
							  : size - size % BLOCK_SIZE;
	if (size > 0 && disk_may_have(entry) && entry->attr.file_version == edition.version &&
	    blocks_fill(entry, (tn_extent){ wanted->offset, MIN(taken, size) }, data, size,
			SHELF_ON_DISK)) {
		session->counters[COUNT_DISK_HITS] +=
			(MIN(taken, size) + BLOCK_SIZE - 1) / BLOCK_SIZE;
		entry->stored_version = edition.version;
		*wanted = (tn_extent){ wanted->offset + taken, wanted->length - taken };
	}
	free(data);
}

/* Copies the block and those that follow it, and takes them off the shelf. */
static size_t take_run(struct block *block, char *data)
{
	struct entry *entry = block->entry;
	uint64_t start = block->index * BLOCK_SIZE;
	size_t size = 0;

	while (block && block->shelf == SHELF_BOUND_FOR_DISK && size < LARGEST_RUN &&
	       start + size < entry->attr.size) {
		size_t piece = MIN(BLOCK_SIZE, entry->attr.size - start - size);

		block_shelve(block, SHELF_ON_DISK);
		if (blocks_cached(entry, start + size, piece) < piece)
			break;
		blocks_read(entry, start + size, data + size, piece);
		size += piece;
		block = block_find(entry, start + size);
	}
	return size;
}

static void store_blocks(struct tenure *session, struct entry *none)
{
	struct list *bound = &session->shelves[SHELF_BOUND_FOR_DISK];
	char *data = malloc(LARGEST_RUN);

	while (!list_empty(bound)) {
		struct block *block = container_of(bound->next, struct block, on_shelf);
		struct entry *entry = block->entry;
		const struct edition edition = { entry->id, entry->attr.file_version };
		uint64_t first = block->index;
		size_t size;

		if (!data || !disk_may_have(entry) || first * BLOCK_SIZE >= entry->attr.size) {
			block_shelve(block, SHELF_MEMORY_ONLY);
			continue;
		}
		size = take_run(block, data);
		entry->stored_version = edition.version;
		session_unlock(session);
		if (size > 0)
			warehouse_put(session->warehouse, &edition, first, data, size);
		session_lock(session);
	}
	free(data);
	session->is_storing = false;
}

void disk_store_soon(struct tenure *session)
{
	if (!session->is_storing)
		session->is_storing = job_start(session, CREW_CHORES, store_blocks, NULL);
}

void disk_store_written(struct entry *entry)
{
	if (!disk_may_have(entry) || entry->stored_version == entry->attr.file_version)
		return;
	list_each(at, &entry->blocks)
		block_shelve(container_of(at, struct block, in_entry), SHELF_BOUND_FOR_DISK);
}
