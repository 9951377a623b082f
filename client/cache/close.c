/* Closing, and aborting. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	ABORTED_LINGER_MS = 1, /* the keeper closes it */
	UNTIL_ANSWER_MS = 1000 /* the answer to a break does, in the same request */
};

static enum status flush_for_close(struct tenure_file *file, enum if_it_fails if_it_fails)
{
	struct entry *entry = file->entry;

	if (!(file->access & TN_ACCESS_WRITE) || !entry->held ||
	    (entry->held->failure == ST_OK && handle_may_linger(file->handle)))
		return ST_OK;
	return entry_flush(entry, if_it_fails);
}

/* It may be a child's copy of the descriptor, whose close nobody checks. */
enum status cache_prepare_close(struct tenure_file *file)
{
	enum status st;

	session_lock(file->entry->session);
	st = flush_for_close(file, KEEP_HOLDING);
	if (st == ST_OK && (file->access & TN_ACCESS_WRITE))
		st = failure_pending(file);
	file->entry->may_be_closing = true;
	return session_leave(file->entry->session, st);
}

static void file_free(struct tenure_file *file, uint64_t linger_ms)
{
	struct entry *entry = entry_use(file->entry);
	bool goes_with_answer = entry->is_losing_handle && entry->session->view;

	if (entry->held && entry->held->writer == file)
		entry->held->writer = NULL;
	locks_end_with(file);
	list_remove(&file->link);
	entry->open_files--;
	entry->may_be_closing = false;
	handle_put(file->handle, goes_with_answer ? UNTIL_ANSWER_MS : linger_ms);
	free(file);
	if (!entry->open_files && (!session_remembers(entry->session) || entry->attr.links == 0)) {
		grant_surrender(entry);
		blocks_invalidate(entry);
	}
	answer_advance(entry);
	entry_put(entry);
}

/* It waits for the server's close, so that others find its share mode gone once it returns. */
static enum status close_file(struct tenure_file *file, bool reports)
{
	struct tenure *session = file->entry->session;
	enum status st;
	bool lingers;

	session_lock(session);
	st = flush_for_close(file, RESCUE);
	locks_end_with(file);
	locks_await_outbox(file->entry);
	if (st == ST_OK && reports && (file->access & TN_ACCESS_WRITE))
		st = failure_for_file(file);
	lingers = handle_may_linger(file->handle);
	file_free(file, lingers ? session->settings.close_delay_ms : 0);
	while (!lingers && !session->view && session->closes_under_way > 0 &&
	       session_await(session) == ST_OK)
		continue;
	return session_leave(session, st);
}

int tenure_close(struct tenure_file *file)
{
	if (!file)
		return 0;
	patience_begin(file->entry->session);
	return report(close_file(file, true), "held writes");
}

void cache_release(struct tenure_file *file)
{
	close_file(file, false);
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
	list_each_safe(at, &session->files)
		file_free(container_of(at, struct tenure_file, link), 0);
}
