/* From a name in a directory to a file. */
#include <string.h>

#include "client/cache/internal.h"

enum {
	PIN_MS = 200,
	MAKING_MS = 1000,
	MOST_TRIES = 16
};

unsigned directory_ask(struct entry *directory, struct call *call)
{
	const struct tenure *session = directory->session;
	unsigned rights = entry_rights_to_ask(directory);
	bool may_trust =
		session->settings.consistency == CONSISTENCY_TTL && session_remembers(session);

	call->subjects[0] = directory;
	if (!entry_is_known(directory) && (rights || may_trust))
		CALL_STEP(call, TN_ACQUIRE, by_id(&directory->id), acquire).rights = rights;
	return call->exchange.step_count;
}

bool directory_adopt(struct entry *directory, const struct call *call, unsigned step)
{
	bool is_covered = step > 0 && call_did(call, 0) ? grant_adopt_step(directory, call, 0, NULL)
							: call_is_current(call, directory);

	return is_covered && entry_is_known(directory);
}

struct entry *look_up_cached(struct entry *directory, const char *name)
{
	const struct name *known = names_find(directory, name);

	return known && known->type ? entry_use(entry_find(directory->session, &known->id)) : NULL;
}

/* Attributes that crossed a flush may lack writes that programs have long been told are done. */
static enum status take_found(struct entry *directory, const char *name, const struct call *call,
			      unsigned step, struct entry **found, tn_attr *attr)
{
	*attr = CALL_RESULT(call, step, acquired).attr;
	*found = entry_get(directory->session, &attr->id);
	if (!*found)
		return ST_NO_MEMORY;
	grant_adopt_step(*found, call, step, NULL);
	entry_place(*found, directory, name);
	if (entry_has_true_attr(*found) || (*found)->held || call->began < (*found)->changed_at)
		entry_stat(*found, attr);
	return ST_OK;
}

/*
 * The kernel looks a name up only twice before it gives a program ESTALE. So where files have been
 * replaced between lookup and open, the lookup opens them, and they stay until they are wanted.
 */
static enum status look_up_and_pin(struct entry *directory, const char *name, struct entry **found,
				   tn_attr *attr)
{
	struct tenure *session = directory->session;
	const tn_open pin_args = { .access = directory->pin_access,
				   .share = TN_ACCESS_ALL,
				   .kind = TN_FILE };
	struct call call = { .subjects = { directory } };
	struct handle *pin = NULL;
	enum status st;

	CALL_STEP(&call, TN_OPEN, by_leaf(&directory->id, name), open) = pin_args;
	exchange_add(&call.exchange, TN_ACQUIRE, JUST_OPENED);
	st = call_run(&call, session);
	if (st == ST_OK)
		st = take_found(directory, name, &call, 1, found, attr);
	if (!call_did(&call, 0))
		return call_end(&call, st);
	if (st == ST_OK && call.epoch == session->arrival.epoch)
		pin = handle_new(*found, &pin_args, CALL_RESULT(&call, 0, opened).handle);
	if (pin) {
		pin->is_pin = true;
		handle_put(pin, PIN_MS);
	} else {
		errand_add(session, (tn_step){ by_handle(CALL_RESULT(&call, 0, opened).handle),
					       { .op = TN_CLOSE } });
	}
	return call_end(&call, st);
}

static enum status ask_server(struct entry *directory, const char *name, unsigned rights,
			      struct entry **found, tn_attr *attr)
{
	struct call call = { 0 };
	unsigned step = directory_ask(directory, &call);
	enum status st;

	CALL_STEP(&call, TN_ACQUIRE, by_leaf(&directory->id, name), acquire).rights = rights;
	st = call_run(&call, directory->session);
	if (directory_adopt(directory, &call, step) && (st == ST_OK || st == ST_NOT_FOUND))
		names_set(directory, name,
			  st == ST_OK ? &CALL_RESULT(&call, step, acquired).attr : NULL);
	if (st == ST_OK)
		st = take_found(directory, name, &call, step, found, attr);
	memory_trim(directory->session);
	return call_end(&call, st);
}

/*
 * On the server's own machine, a program can make a file in the share and look for it here sooner
 * than the break comes. Asking costs little there; but not before each of a run of creations.
 */
static bool is_surely_missing(struct entry *directory, const char *name)
{
	const struct tenure *session = directory->session;

	return names_lack(directory, name) &&
	       (names_find(directory, name) || !session->view ||
		!url_is_of_this_machine(&session->credentials.url) ||
		clock_ms() < directory->directory->made_ms + MAKING_MS);
}

enum status look_up(struct entry *directory, const char *name, struct entry **found, tn_attr *attr)
{
	struct tenure *session = directory->session;
	unsigned rights = session_remembers(session) ? TN_CACHE_READ : 0;

	*found = NULL;
	if (strlen(name) > NAME_MAX)
		return ST_NAME_TOO_LONG;
	while (directory->directory && directory->directory->is_listing &&
	       !names_find(directory, name) && session_await(session) == ST_OK)
		continue;
	*found = look_up_cached(directory, name);
	if (*found ? entry_has_true_attr(*found) : is_surely_missing(directory, name)) {
		session->counters[COUNT_HITS]++;
		if (!*found)
			return ST_NOT_FOUND;
		entry_place(*found, directory, name);
		*attr = entry_attr(*found);
		return ST_OK;
	}
	session->counters[COUNT_MISSES]++;
	if (*found)
		rights = entry_rights_to_ask(*found);
	entry_put(*found);
	*found = NULL;
	if (clock_ms() < directory->pins_until_ms &&
	    look_up_and_pin(directory, name, found, attr) == ST_OK)
		return ST_OK;
	if (rights && !names_lack(directory, name))
		prefetch_after_miss(directory);
	return ask_server(directory, name, rights, found, attr);
}

/* What pins a link is having its text. */
static enum status look_up_for_view(struct entry *directory, const char *name, struct entry **found,
				    tn_attr *attr)
{
	enum status st = look_up(directory, name, found, attr);

	for (int tries = 0;
	     tries < MOST_TRIES && st == ST_OK && S_ISLNK(attr->mode) &&
	     clock_ms() < directory->pins_until_ms && entry_read_link(*found) == ST_STALE;
	     tries++) {
		entry_put(*found);
		st = look_up(directory, name, found, attr);
	}
	return st;
}

enum status cache_look_up(struct entry *directory, const char *name, struct sight *sight)
{
	struct entry *entry;
	struct name *missing;
	enum status st;
	tn_attr attr;

	session_lock(directory->session);
	*sight = (struct sight){ 0 };
	st = look_up_for_view(entry_use(directory), name, &entry, &attr);
	if (st == ST_OK)
		view_show_found(directory, name, entry, &attr, sight);
	if (st == ST_NOT_FOUND && names_lack(directory, name) && directory->session->view) {
		if (!names_find(directory, name))
			names_set(directory, name, NULL);
		missing = names_find(directory, name);
		sight->name_ms = view_show_name(directory, missing);
	}
	entry_put(entry);
	entry_put(directory);
	return session_leave(directory->session, st);
}

bool cache_glance(struct entry *directory, const char *name, struct sight *sight)
{
	struct entry *entry;
	bool is_there;

	session_lock(directory->session);
	entry = look_up_cached(directory, name);
	is_there = entry && entry_has_true_attr(entry);
	if (is_there) {
		entry_place(entry, directory, name);
		view_show_found(directory, name, entry, &entry->attr, sight);
	}
	entry_put(entry);
	session_unlock(directory->session);
	return is_there;
}
