/* Having the server put acknowledged writes on its disk, so that they need not be kept. */
#include "client/cache/internal.h"

#define SMALLEST_LIMIT (8 * MIB)

enum {
	MOST_ONE_BY_ONE = 16 /* for more files than these, syncing their file system costs less */
};

#define unsynced_at(at) container_of(at, struct unsynced, link)

static size_t limit_of(const struct tenure *session)
{
	return MAX(session->budget / 4, SMALLEST_LIMIT);
}

static enum status run_commit(struct entry *entry, bool whole_filesystem, uint64_t *began)
{
	struct call call = { .blocks_nothing = true };
	enum status st;

	CALL_STEP(&call, TN_COMMIT, NO_TARGET, whole_filesystem) = whole_filesystem;
	*began = ++entry->session->clock;
	st = entry_run(entry, &call);
	return call_end(&call, st);
}

enum status commit_file(struct entry *entry)
{
	uint64_t began;
	enum status st = run_commit(entry, false, &began);

	if (status_is_unanswered(st) || st == ST_LOCK_LOST)
		return st;
	if (st == ST_IO || st == ST_NO_SPACE || st == ST_QUOTA)
		unsynced_rescue(entry, st);
	else /* if it failed, the file is gone or out of reach */
		unsynced_drop(entry, began);
	return ST_OK;
}

static bool has_pieces_before(const struct unsynced *unsynced, uint64_t moment)
{
	return container_of(unsynced->pieces.next, struct piece, link)->answered_at < moment;
}

/* A failure is left for commit_file() to find whose it is. */
static void commit_filesystem(struct entry *entry)
{
	struct tenure *session = entry->session;
	uint64_t began;

	if (run_commit(entry, true, &began) != ST_OK)
		return;
	list_each_safe(at, &session->unsynced)
		if (unsynced_at(at)->entry->id.filesystem == entry->id.filesystem &&
		    has_pieces_before(unsynced_at(at), began))
			unsynced_drop(unsynced_at(at)->entry, began);
}

static bool are_many(const struct tenure *session)
{
	size_t count = 0;

	list_each(at, &session->unsynced)
		if (++count > MOST_ONE_BY_ONE)
			return true;
	return false;
}

/* A file that is committed goes to the end of the list, if it stays in it. */
enum status commit_all(struct tenure *session)
{
	uint64_t began = ++session->clock;
	enum status st = ST_OK;

	while (!status_is_unanswered(st) && !list_empty(&session->unsynced) &&
	       has_pieces_before(unsynced_at(session->unsynced.next), began)) {
		struct entry *entry = entry_use(unsynced_at(session->unsynced.next)->entry);

		if (are_many(session))
			commit_filesystem(entry);
		if (entry->unsynced && has_pieces_before(entry->unsynced, began))
			st = commit_file(entry);
		entry_put(entry);
	}
	return status_is_unanswered(st) ? st : ST_OK;
}

static void commit_in_background(struct tenure *session, struct entry *none)
{
	commit_all(session);
	session->is_committing = false;
	keeper_wake_at(session, commit_keep_house(session));
}

uint64_t commit_keep_house(struct tenure *session)
{
	uint64_t due_ms;

	if (session->is_committing || session->is_over || list_empty(&session->unsynced))
		return UINT64_MAX;
	due_ms = unsynced_at(session->unsynced.next)->due_ms;
	if (session->unsynced_memory < limit_of(session) / 2 && clock_ms() < due_ms)
		return due_ms;
	session->is_committing = job_start(session, CREW_CHORES, commit_in_background, NULL);
	return UINT64_MAX;
}

enum status commit_make_room(struct tenure *session)
{
	enum status st = ST_OK;

	while (st == ST_OK && session->unsynced_memory >= limit_of(session) && !session->is_over) {
		commit_keep_house(session);
		st = session_await(session);
	}
	return st;
}
