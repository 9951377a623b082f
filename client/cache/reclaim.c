/* Restoring one file: its opens and grant, its locks, and its unsynced writes. */
#include <unistd.h>

#include "client/cache/internal.h"

enum {
	MOST_SEARCHES = 20, /* the server limits how often it looks for a file that has moved */
	SEARCH_PAUSE_MS = 250
};

#define handle_at(at) container_of(at, struct handle, in_entry)

static bool is_named_by_waiting_call(const struct entry *entry)
{
	list_each(at, &entry->session->parked_calls) {
		const struct call *call = container_of(at, struct call, in_parked);

		if (call->subjects[0] == entry || call->subjects[1] == entry)
			return true;
	}
	return false;
}

/* One that was made under H is as good as open while nobody else can have been given the file. */
static bool is_worth_reclaiming(const struct handle *handle)
{
	if (handle->state == HANDLE_DROPPED)
		return handle->entry->claimed & TN_CACHE_HANDLE;
	return handle->state == HANDLE_OPEN &&
	       (handle->users || (handle->entry->held && (handle->access & TN_ACCESS_WRITE)));
}

bool reclaim_prepare(struct entry *entry)
{
	const struct recovery *recovery = &entry->session->recovery;
	bool any = false;

	if (!recovery->needs_opens)
		return entry->locks != NULL;
	list_each_safe(at, &entry->handles) {
		struct handle *handle = handle_at(at);

		handle->needs_reclaim = is_worth_reclaiming(handle);
		any |= handle->needs_reclaim;
		if (!handle->needs_reclaim && handle->state == HANDLE_OPEN)
			handle_lose(handle, ST_DISCONNECTED);
	}
	if (any || entry->held || entry->unsynced || entry->locks ||
	    is_named_by_waiting_call(entry))
		return true;
	grant_claim(entry, 0);
	return false;
}

struct reclaiming {
	struct entry *entry;
	unsigned rights; /* to ask for */
	unsigned granted;
	bool has_changed, is_found;
};

static enum status ask(struct reclaiming *reclaiming, struct call *call, tn_reclaim args)
{
	struct entry *entry = reclaiming->entry;
	struct tenure *session = entry->session;
	enum status st = ST_BUSY;
	char path[PATH_MAX];

	entry_path(entry, path);
	args.file = entry->id;
	args.file_version = entry->attr.file_version;
	CALL_STEP(call, TN_RECLAIM, by_path(path, false), reclaim) = args;
	for (int tries = 0; st == ST_BUSY && tries < MOST_SEARCHES; tries++) {
		if (tries > 0) {
			session_unlock(session);
			usleep(SEARCH_PAUSE_MS * 1000);
			session_lock(session);
		}
		exchange_rewind(&call->exchange, 0);
		st = recovery_run(call, session);
	}
	reclaiming->is_found |= st == ST_OK;
	reclaiming->has_changed |=
		st == ST_OK && (CALL_RESULT(call, 0, opened).flags & TN_CHANGED_MEANWHILE);
	return st;
}

static enum status reopen_file(struct reclaiming *reclaiming, struct handle *handle)
{
	struct call call = { 0 };
	enum status st = ask(reclaiming, &call,
			     (tn_reclaim){ .handle = handle->state == HANDLE_OPEN ? handle->id : 0,
					   .access = handle->access,
					   .share = handle->share,
					   .rights = reclaiming->rights });
	const tn_opened *opened = st == ST_OK ? &CALL_RESULT(&call, 0, opened) : NULL;

	if (opened &&
	    wire_id_equal(&opened->attr.id, &handle->entry->id)) { /* else it had it already */
		handle->id = opened->handle;
		reclaiming->granted |= opened->rights;
		grant_adopt(handle->entry, &call,
			    (struct grant_report){ opened->rights, opened->flags, opened->sequence,
						   opened->term, &opened->attr });
	}
	return call_end(&call, st);
}

static enum status reopen_name(const struct handle *handle)
{
	struct token *token = handle->entry->token;
	struct call call = { 0 };
	enum status st;

	CALL_STEP(&call, TN_OPEN_NAME, NO_TARGET, open_name) =
		(tn_open_name){ token->name, token->count, handle->id };
	st = recovery_run(&call, handle->entry->session);
	if (st == ST_OK)
		token->count = CALL_RESULT(&call, 0, named).count;
	return call_end(&call, st);
}

static enum status reclaim_handle(struct reclaiming *reclaiming, struct handle *handle)
{
	bool was_open = handle->state == HANDLE_OPEN;
	enum status st;

	handle_use(handle);
	if (!was_open)
		handle->state = HANDLE_REOPENING;
	st = handle->entry->token ? reopen_name(handle) : reopen_file(reclaiming, handle);
	if (handle->state == HANDLE_REOPENING)
		handle->state = st == ST_OK ? HANDLE_OPEN : HANDLE_DROPPED;
	if (st != ST_OK && !recovery_is_overtaken(st))
		handle_lose(handle, st);
	handle_put(handle, 0);
	session_announce(reclaiming->entry->session);
	return recovery_is_overtaken(st) ? st : ST_OK;
}

static struct handle *take_next_handle(const struct entry *entry)
{
	list_each(at, &entry->handles) {
		struct handle *handle = handle_at(at);
		bool is_needed = handle->needs_reclaim;

		handle->needs_reclaim = false;
		if (is_needed && (handle->state == HANDLE_OPEN || handle->state == HANDLE_DROPPED))
			return handle;
	}
	return NULL;
}

/* So that calls can name it by its id. */
static enum status find(struct reclaiming *reclaiming)
{
	struct call call = { 0 };
	enum status st = reclaiming->is_found || reclaiming->entry->token
				 ? ST_OK
				 : call_end(&call, ask(reclaiming, &call, (tn_reclaim){ 0 }));

	return recovery_is_overtaken(st) ? st : ST_OK;
}

/* Before the opens, whose grant must come with the attributes of the mended file. */
static enum status mend(struct reclaiming *reclaiming)
{
	struct entry *entry = reclaiming->entry;
	enum status st = find(reclaiming);

	if (st == ST_OK && entry->unsynced)
		st = unsynced_resend(entry, entry->claimed && !reclaiming->has_changed &&
						    entry->session->recovery.may_have_lost_data);
	return st;
}

static enum status reclaim_opens(struct reclaiming *reclaiming)
{
	struct handle *handle;
	enum status st = ST_OK;

	while (st == ST_OK && (handle = take_next_handle(reclaiming->entry)))
		st = reclaim_handle(reclaiming, handle);
	return st == ST_OK ? find(reclaiming) : st;
}

static unsigned rights_to_reclaim(const struct entry *entry)
{
	return (entry->claimed & TN_CACHE_WRITE) || !entry_is_locked_against_caching(entry)
		       ? entry->claimed
		       : 0;
}

/* A step that a later recovery must take over leaves all as it was for that one. */
enum status reclaim_file(struct entry *entry)
{
	const struct recovery *recovery = &entry->session->recovery;
	struct reclaiming reclaiming = { entry, rights_to_reclaim(entry), 0, false, false };
	enum status st = recovery->needs_data && entry->unsynced ? mend(&reclaiming) : ST_OK;

	if (st == ST_OK && recovery->needs_opens)
		st = reclaim_opens(&reclaiming);
	if (st == ST_OK && entry->locks)
		st = locks_reclaim(entry);
	if (st == ST_OK && !recovery->is_due)
		grant_claim(entry, reclaiming.granted);
	return st;
}
