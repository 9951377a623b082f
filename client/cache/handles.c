/* Opens on the server: shared, made without telling it, kept after the close, and made again. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	MOST_LINGERING = 256,
	FAR_TOO_MANY = 1024
};

#define handle_at(at) container_of(at, struct handle, in_entry)

struct handle *handle_new(struct entry *entry, const tn_open *args, uint64_t id)
{
	struct handle *handle = malloc(sizeof(*handle));

	if (!handle)
		return NULL;
	*handle = (struct handle){ .entry = entry_use(entry),
				   .state = id ? HANDLE_OPEN : HANDLE_VIRTUAL,
				   .id = id,
				   .access = args->access,
				   .share = args->share,
				   .rights = args->rights,
				   .users = 1 };
	list_append(&entry->handles, &handle->in_entry);
	if (!id)
		list_append(&entry->session->virtual_handles, &handle->in_session);
	return handle;
}

static void leave_list(struct handle *handle)
{
	struct tenure *session = handle->entry->session;

	if (list_linked(&handle->in_session) && handle->state == HANDLE_OPEN &&
	    session->lingering_count-- == FAR_TOO_MANY)
		session_announce(session);
	list_remove(&handle->in_session);
}

/* The server takes W at the last close, and sends no notice of that. */
static void handle_close(struct handle *handle)
{
	struct entry *entry = handle->entry;
	bool any_stays = false;

	if (handle->state == HANDLE_OPEN)
		errand_add(entry->session, (tn_step){ by_handle(handle->id), { .op = TN_CLOSE } });
	leave_list(handle);
	list_remove(&handle->in_entry);
	list_each(at, &entry->handles)
		any_stays |= handle_at(at)->state == HANDLE_OPEN;
	if (!any_stays) {
		entry->rights &= ~TN_CACHE_WRITE;
		grant_claim(entry, entry->claimed & ~TN_CACHE_WRITE);
	}
	if (handle->access & TN_ACCESS_WRITE)
		disk_store_written(entry);
	free(handle);
	entry_put(entry);
}

static bool carries_held_writes(const struct handle *handle)
{
	return handle->entry->held && (handle->access & TN_ACCESS_WRITE) &&
	       handle->state == HANDLE_OPEN;
}

static bool mode_allows(const struct entry *entry, unsigned access)
{
	return !entry->may_not_open &&
	       (!(access & TN_ACCESS_WRITE) || (entry->attr.mode & S_IWUSR));
}

static bool suits(const struct handle *handle, const tn_open *args)
{
	if (handle->access != args->access || handle->share != args->share)
		return false;
	if (handle->state == HANDLE_VIRTUAL)
		return !handle->entry->session->names_going;
	return handle->state == HANDLE_OPEN && (!handle->users || handle->share == TN_ACCESS_ALL);
}

void handle_use(struct handle *handle)
{
	if (handle->users++ == 0)
		leave_list(handle);
}

struct handle *handle_share(struct entry *entry, const tn_open *args)
{
	bool has_right = (args->rights & TN_CACHE_HANDLE) && entry_may(entry, TN_CACHE_HANDLE) &&
			 mode_allows(entry, args->access);
	bool may_be_virtual = has_right && args->access == TN_ACCESS_READ &&
			      args->share == TN_ACCESS_ALL && !entry->session->names_going;

	list_each(at, &entry->handles) {
		struct handle *handle = handle_at(at);

		may_be_virtual &= (handle->share & TN_ACCESS_READ) != 0;
		if (!suits(handle, args) || !(has_right || (handle->is_pin && !handle->users)))
			continue;
		handle_use(handle);
		handle->waits_for_flush = handle->is_pin = false;
		return handle;
	}
	return may_be_virtual ? handle_new(entry, args, 0) : NULL;
}

bool handle_may_linger(const struct handle *handle)
{
	const struct tenure *session = handle->entry->session;

	return session_remembers(session) && session->settings.close_delay_ms > 0 &&
	       (handle->rights & TN_CACHE_HANDLE) && entry_may(handle->entry, TN_CACHE_HANDLE) &&
	       handle->entry->attr.links > 0;
}

void handle_put(struct handle *handle, uint64_t linger_ms)
{
	struct tenure *session = handle->entry->session;

	if (--handle->users > 0)
		return;
	if (handle->state != HANDLE_OPEN || (!linger_ms && !carries_held_writes(handle))) {
		handle_close(handle);
		errands_send(session);
		return;
	}
	handle->due_ms = clock_ms() + linger_ms;
	list_append(&session->lingering, &handle->in_session);
	keeper_wake_at(session, ++session->lingering_count >= MOST_LINGERING + EXCHANGE_STEPS
					? 0
					: handle->due_ms);
}

void handle_let_go(struct handle *handle)
{
	handle_put(handle,
		   handle_may_linger(handle) ? handle->entry->session->settings.close_delay_ms : 0);
}

static tn_open args_of(const struct handle *handle, unsigned flags)
{
	return (tn_open){ .access = handle->access,
			  .share = handle->share,
			  .kind = TN_FILE,
			  .flags = TN_LASTING | flags };
}

static void take_handle(struct handle *handle, const struct call *call)
{
	bool is_open = call_did(call, 0);

	list_remove(&handle->in_session);
	if (handle->state == HANDLE_LOST) {
		if (is_open)
			errand_add(call->session,
				   (tn_step){ by_handle(CALL_RESULT(call, 0, opened).handle),
					      { .op = TN_CLOSE } });
		return;
	}
	handle->state = is_open ? HANDLE_OPEN : HANDLE_DROPPED;
	handle->id = is_open ? CALL_RESULT(call, 0, opened).handle : 0;
	session_announce(call->session);
}

struct telling {
	struct call call;
	struct handle *handle;
};

static void end_telling(struct call *call)
{
	struct telling *telling = container_of(call, struct telling, call);
	struct entry *entry = entry_use(telling->handle->entry);

	take_handle(telling->handle, call);
	handle_put(telling->handle, 0);
	answer_advance(entry);
	entry_put(entry);
	exchange_clear(&call->exchange);
	free(telling);
}

static void tell(struct handle *handle)
{
	struct telling *telling = calloc(1, sizeof(*telling));

	if (!telling) {
		list_remove(&handle->in_session);
		handle->state = HANDLE_DROPPED;
		return;
	}
	handle->state = HANDLE_TELLING;
	handle->users++;
	telling->handle = handle;
	telling->call.take = end_telling;
	CALL_STEP(&telling->call, TN_OPEN, by_id(&handle->entry->id), open) =
		args_of(handle, TN_UNDER_GRANT);
	call_start(&telling->call, handle->entry->session);
}

bool handles_tell(struct entry *entry)
{
	bool is_under_way = false;

	list_each(at, &entry->handles) {
		if (handle_at(at)->state == HANDLE_VIRTUAL)
			tell(handle_at(at));
		is_under_way |= handle_at(at)->state == HANDLE_TELLING;
	}
	return is_under_way;
}

enum status handles_tell_all(struct tenure *session)
{
	enum status st = ST_OK;

	while (st == ST_OK && !list_empty(&session->virtual_handles)) {
		list_each_safe(at, &session->virtual_handles) {
			struct handle *handle = container_of(at, struct handle, in_session);

			if (handle->state == HANDLE_VIRTUAL)
				tell(handle);
		}
		if (!list_empty(&session->virtual_handles))
			st = session_await(session);
	}
	return st;
}

static void report_loss(const struct handle *handle, enum status why)
{
	struct tenure *session = handle->entry->session;
	struct problem what;
	char path[PATH_MAX];

	entry_path(handle->entry, path);
	problem_format(&what, "%s: an open of it is lost: %s", path, status_text(why));
	session->counters[COUNT_LOST_HANDLES]++;
	failure_publish(session, &what);
	event_post(session, TENURE_EVENT_LOST_HANDLE, handle->entry);
}

void handle_lose(struct handle *handle, enum status why)
{
	struct entry *entry = handle->entry;
	bool had_grant = handle->state == HANDLE_OPEN && (entry->claimed & TN_CACHE_WRITE);

	if (handle->state == HANDLE_LOST)
		return;
	leave_list(handle);
	handle->state = HANDLE_LOST;
	if (had_grant && !handle_for_writing(entry)) {
		grant_claim(entry, entry->claimed & ~TN_CACHE_WRITE);
		grant_lose(entry);
	}
	session_announce(entry->session);
	if (!handle->users) {
		handle_close(handle);
		return;
	}
	if (entry->open_files)
		report_loss(handle, why);
	locks_lose_with(handle, why);
}

struct handle *handle_for_writing(const struct entry *entry)
{
	list_each(at, &entry->handles)
		if ((handle_at(at)->access & TN_ACCESS_WRITE) &&
		    handle_at(at)->state == HANDLE_OPEN)
			return handle_at(at);
	return NULL;
}

static enum status reopen(struct handle *handle)
{
	struct call call = { .subjects = { handle->entry } };
	enum status st;

	handle->state = HANDLE_REOPENING;
	CALL_STEP(&call, TN_OPEN, by_id(&handle->entry->id), open) = args_of(handle, 0);
	st = call_run(&call, handle->entry->session);
	take_handle(handle, &call);
	if (st == ST_OK)
		grant_adopt(handle->entry, &call, report_of_open(&CALL_RESULT(&call, 0, opened)));
	if (st == ST_STALE || st == ST_NOT_FOUND || st == ST_DENIED || st == ST_SHARING_VIOLATION) {
		handle_lose(handle, st);
		st = ST_STALE;
	}
	return call_end(&call, st);
}

enum status handle_realise(struct handle *handle)
{
	enum status st = ST_OK;

	while (st == ST_OK && handle->state != HANDLE_OPEN) {
		if (handle->state == HANDLE_LOST)
			st = ST_STALE;
		else if (handle->state == HANDLE_VIRTUAL)
			tell(handle);
		else if (handle->state == HANDLE_DROPPED)
			st = reopen(handle);
		else
			st = session_await(handle->entry->session);
	}
	return st;
}

/* The administrator has closed it. */
void handle_note_status(struct handle *handle, enum status st)
{
	if (st == ST_BAD_HANDLE && handle->state == HANDLE_OPEN)
		handle_lose(handle, st);
}

void handles_drop_virtual(struct entry *entry)
{
	list_each_safe(at, &entry->handles) {
		struct handle *handle = handle_at(at);

		if (handle->state != HANDLE_VIRTUAL)
			continue;
		leave_list(handle);
		handle->state = HANDLE_DROPPED;
		if (!handle->users)
			handle_close(handle);
		session_announce(entry->session);
	}
}

void handles_close_lingering(struct entry *entry)
{
	list_each_safe(at, &entry->handles)
		if (!handle_at(at)->users && !handle_at(at)->is_pin &&
		    !carries_held_writes(handle_at(at)))
			handle_close(handle_at(at));
}

void handles_close_after_flush(struct entry *entry)
{
	list_each(at, &entry->handles)
		if (handle_at(at)->waits_for_flush && !entry->held) {
			handle_at(at)->due_ms = 0;
			keeper_wake_at(entry->session, clock_ms() + 1);
		}
}

uint64_t lingering_keep_house(struct tenure *session)
{
	size_t beyond = session->lingering_count - MIN(session->lingering_count, MOST_LINGERING);
	uint64_t now_ms = clock_ms(), next_ms = UINT64_MAX;

	list_each_safe(at, &session->lingering) {
		struct handle *handle = container_of(at, struct handle, in_session);

		if (handle->due_ms > now_ms && beyond == 0) {
			next_ms = MIN(next_ms, handle->due_ms);
			continue;
		}
		beyond -= beyond > 0;
		if (!carries_held_writes(handle)) {
			handle_close(handle);
		} else if (!handle->waits_for_flush || !handle->entry->open_files) {
			handle->waits_for_flush = true;
			entry_flush_soon(handle->entry);
		}
	}
	return next_ms;
}

bool lingering_close_all(struct tenure *session)
{
	bool any = session->lingering_count > 0 || session->closes_under_way > 0;

	if (session->lingering_count > 0)
		entries_flush_all(session, KEEP_HOLDING);
	list_each_safe(at, &session->lingering) {
		struct handle *handle = container_of(at, struct handle, in_session);

		if (!carries_held_writes(handle))
			handle_close(handle);
	}
	errands_send(session);
	while (session->closes_under_way > 0 && session_await(session) == ST_OK)
		continue;
	return any;
}

void lingering_wait_for_room(struct tenure *session)
{
	if (session->lingering_count >= FAR_TOO_MANY)
		session_wait_ms(session, &session->progress, 100);
}
