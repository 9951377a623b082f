/* Handles that the program has closed, kept under a batch oplock for its next open. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/clock.h"

_Static_assert((int)MOST_LINGERING_PER_ENTRY < (int)EXCHANGE_STEPS,
	       "their closes and an acknowledgement make one chain");

static uint64_t path_code(const char *path)
{
	return hash_bytes(path, strlen(path));
}

static void stop_lingering(struct tenure_file *file)
{
	struct tenure *session = file->entry->session;

	if (file->is_lingering)
		hash_remove(&session->lingering_by_path, &file->by_path);
	file->is_lingering = false;
	list_move_to_end(&session->files, &file->in_session);
}

void file_forget(struct tenure_file *file)
{
	struct entry *entry = file->entry;

	stop_lingering(file);
	list_remove(&file->in_session);
	list_remove(&file->in_entry);
	free(file->path);
	free(file);
	if (!entry->dirty.count)
		grant_settle(entry);
	entry_put(entry);
}

static bool still_covered(const struct tenure_file *file)
{
	return file->is_anchor && file->name_is_covered && entry_may(file->entry, TN_CACHE_HANDLE);
}

bool file_linger(struct tenure_file *file)
{
	struct tenure *session = file->entry->session;
	unsigned beside = 0;

	list_each(at, &file->entry->files)
		beside += container_of(at, struct tenure_file, in_entry)->is_lingering;
	if (!still_covered(file) || beside >= MOST_LINGERING_PER_ENTRY ||
	    session->settings.close_delay_ms == 0)
		return false;
	file->is_lingering = true;
	file->closed_ms = clock_ms();
	list_move_to_end(&session->lingering, &file->in_session);
	hash_insert(&session->lingering_by_path, &file->by_path, path_code(file->path));
	return true;
}

struct tenure_file *file_revive(struct tenure *session, const char *path, unsigned access,
				unsigned share)
{
	hash_each_match(at, &session->lingering_by_path, path_code(path)) {
		struct tenure_file *file = container_of(at, struct tenure_file, by_path);

		if (file->access == access && file->share == share &&
		    strcmp(file->path, path) == 0 && still_covered(file)) {
			stop_lingering(file);
			session->reopens++;
			return file;
		}
	}
	return NULL;
}

void lingering_add_closes(struct entry *entry, struct exchange *exchange)
{
	list_each_safe(at, &entry->files) {
		struct tenure_file *file = container_of(at, struct tenure_file, in_entry);

		if (file->is_lingering) {
			exchange_add(exchange, TN_CLOSE, by_handle(file->handle));
			file_forget(file);
		}
	}
}

/* They go on lingering during the flush, so that a break meanwhile still closes them. */
static void close_lingering(struct entry *entry)
{
	struct tenure *session = entry->session;
	struct exchange closes = { .key = CACHE_KEY };

	entry->references++;
	entry_flush(entry, RESCUE);
	lingering_add_closes(entry, &closes);
	entry_put(entry);
	if (closes.step_count == 0)
		return;
	link_submit(&closes, session->link);
	pthread_mutex_unlock(&session->lock);
	link_wait(&closes);
	exchange_clear(&closes);
	pthread_mutex_lock(&session->lock);
}

void lingering_close_until(struct tenure *session, uint64_t closed_ms)
{
	while (!list_empty(&session->lingering)) {
		const struct tenure_file *oldest =
			container_of(session->lingering.next, struct tenure_file, in_session);

		if (oldest->closed_ms > closed_ms &&
		    session->lingering_by_path.count <= MOST_LINGERING)
			return;
		close_lingering(oldest->entry);
	}
}
