/* Making a file durable, and knowing when that comes too late. */
#include "client/cache/internal.h"

void entry_note_unkept(struct entry *entry)
{
	if (!entry->unkept_era)
		entry->unkept_era = entry->session->data_era;
}

void entry_note_synced(struct entry *entry, const struct call *call)
{
	unsynced_drop(entry, call->began);
	if (entry->unkept_era == entry->session->data_era && entry->changed_at < call->began)
		entry->unkept_era = 0;
}

void entry_note_emptied(struct entry *entry)
{
	entry->unkept_era = entry->session->data_era;
	failure_leave_to_session(entry);
}

static void check_era(struct entry *entry)
{
	struct tenure *session = entry->session;
	struct problem what;
	char path[PATH_MAX];

	if (!entry->unkept_era || entry->unkept_era == session->data_era)
		return;
	entry_path(entry, path);
	problem_format(
		&what,
		"%s: the server's machine has restarted, and may have lost changes that were not yet synced",
		path);
	failure_note(entry, ST_IO, what.text);
	failure_publish(session, &what);
	entry->unkept_era = session->data_era;
}

/* Only through the handle that made a file does the server make its name durable too. */
enum status cache_sync(struct entry *entry, struct tenure_file *file)
{
	struct call call = { 0 };
	enum status st, earlier;

	session_lock(entry->session);
	exchange_add(&call.exchange, TN_FLUSH, NO_TARGET);
	st = entry_flush(entry, KEEP_HOLDING);
	if (st == ST_OK)
		st = entry_run(entry, &call);
	if (st == ST_OK) {
		check_era(entry);
		entry_note_synced(entry, &call);
	}
	earlier = file ? failure_for_file(file) : ST_OK;
	if (file && earlier == ST_OK && st == ST_OK)
		st = file_check(file);
	return session_leave(entry->session, call_end(&call, earlier == ST_OK ? st : earlier));
}
