/* Closing, and aborting. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	ABORTED_LINGER_MS = 1 /* the keeper closes it */
};

static enum status prepare_close(struct tenure_file *file, enum if_it_fails if_it_fails)
{
	struct entry *entry = file->entry;
	enum status st = ST_OK;

	if (!(file->access & TN_ACCESS_WRITE))
		return ST_OK;
	if (entry->held && (entry->held->has_failed || !handle_may_linger(file->handle)))
		st = entry_flush(entry, if_it_fails);
	return st == ST_OK ? failure_take(&entry->failure) : st;
}

enum status cache_prepare_close(struct tenure_file *file)
{
	session_lock(file->entry->session);
	return session_leave(file->entry->session, prepare_close(file, KEEP_HOLDING));
}

static void file_free(struct tenure_file *file, uint64_t linger_ms)
{
	struct entry *entry = entry_use(file->entry);

	if (entry->held && entry->held->writer == file)
		entry->held->writer = NULL;
	list_remove(&file->link);
	entry->open_files--;
	handle_put(file->handle, linger_ms);
	free(file);
	if (!entry->open_files && (!session_remembers(entry->session) || entry->attr.links == 0)) {
		grant_surrender(entry);
		blocks_invalidate(entry);
	}
	entry_put(entry);
}

/* It waits for the server's close, so that others find its share mode gone once it returns. */
int tenure_close(struct tenure_file *file)
{
	struct tenure *session = file ? file->entry->session : NULL;
	enum status st;
	bool lingers;

	if (!file)
		return 0;
	session_lock(session);
	locks_end_with(file);
	st = prepare_close(file, RESCUE);
	lingers = handle_may_linger(file->handle);
	file_free(file, lingers ? session->settings.close_delay_ms : 0);
	while (!lingers && !session->view && session->closes_under_way > 0)
		session_wait(session);
	session_unlock(session);
	return report(st, "held writes");
}

int tenure_abort(struct tenure_file *file)
{
	struct tenure *session = file ? file->entry->session : NULL;
	const struct held *held;
	bool keeps;

	if (!file)
		return 0;
	session_lock(session);
	held = file->entry->held;
	keeps = held && held->writer != file && file->has_held;
	if (held && held->writer == file)
		held_drop(file->entry);
	file_free(file, ABORTED_LINGER_MS);
	session_unlock(session);
	return keeps;
}

void files_free_all(struct tenure *session)
{
	list_each_safe(at, &session->files) {
		struct tenure_file *file = container_of(at, struct tenure_file, link);
		struct failure *failure = &file->entry->failure;

		if (failure->status != ST_OK)
			failure_keep(&session->failure, failure->status,
				     failure->text ? failure->text : "");
		failure_clear(failure);
		file_free(file, 0);
	}
}
