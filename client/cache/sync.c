/* Making a file durable, and knowing when that comes too late. */
#include "client/cache/internal.h"

void entry_note_unsynced(struct entry *entry)
{
	if (!entry->unsynced_boot)
		entry->unsynced_boot = entry->session->boot_verifier;
}

void entry_note_synced(struct entry *entry)
{
	if (entry->unsynced_boot == entry->session->boot_verifier)
		entry->unsynced_boot = 0;
}

void entry_note_emptied(struct entry *entry)
{
	entry->unsynced_boot = entry->session->boot_verifier;
	failure_leave_to_session(entry);
}

/* A server that has started again may have lost what it had acknowledged. */
static void check_boot(struct entry *entry, const struct call *call)
{
	struct tenure *session = entry->session;
	struct problem what;
	char path[PATH_MAX];

	while (session->is_connecting)
		session_wait(session);
	if (entry->unsynced_boot && entry->unsynced_boot != session->boot_verifier) {
		entry_path(entry, path);
		problem_format(
			&what,
			"%s: the server has restarted, and may have lost writes that were not yet synced",
			path);
		failure_note(entry, ST_IO, what.text);
		session->last_failure = what;
	}
	entry->unsynced_boot = entry->changed_at > call->began ? session->boot_verifier : 0;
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
	if (st == ST_OK && entry->unsynced_boot)
		check_boot(entry, &call);
	earlier = file ? failure_for_file(file) : ST_OK;
	return session_leave(entry->session, call_end(&call, earlier == ST_OK ? st : earlier));
}
