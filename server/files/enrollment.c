/*
 * Keeping the roster true. A client is on it before it is given anything, and off it before another
 * is given what it had.
 */
#include <stdlib.h>

#include "server/files/internal.h"
#include "server/files/roster.h"
#include "util/clock.h"

enum {
	UNSYNCED_MS =
		60000 /* after a change, for how long its client may have data to send again */
};

struct amendment {
	struct list link;
	struct client_key key;
	bool adds;
	struct files_client *client; /* a reference; NULL for one that has not come back */
	uint64_t number;
	void (*then)(struct files_client *client);
};

#define amendment_at(at) container_of(at, struct amendment, link)

static void note_listing(struct enrollment *enrollment, enum listing_state listing)
{
	enrollment->listing = listing;
	atomic_store(&enrollment->needs_listing,
		     listing != LISTED && !atomic_load(&enrollment->is_restoring));
}

static void finish(struct grace *grace, struct amendment *amendment)
{
	struct files_client *client = amendment->client;

	if (amendment->adds) {
		pthread_mutex_lock(&grace->lock);
		if (client->enrollment.amendments == amendment->number)
			note_listing(&client->enrollment, LISTED);
		pthread_mutex_unlock(&grace->lock);
	}
	if (amendment->then)
		amendment->then(client);
	if (client)
		client_put(client);
	free(amendment);
}

/* Returns false if it must wait: the roster then has others than today's clients. */
static bool list_all_anew(struct files *files)
{
	struct grace *grace = &files->grace;
	bool is_done;

	pthread_mutex_lock(&files->clients_lock);
	pthread_mutex_lock(&grace->lock);
	is_done = !atomic_load(&grace->is_closed) && roster_clear(grace->roster);
	list_each(at, &files->clients) {
		const struct files_client *client = container_of(at, struct files_client, in_files);

		if (is_done && client->enrollment.listing != UNLISTED)
			is_done = roster_add(grace->roster, &client->enrollment.key,
					     client->info.lease_ms);
	}
	pthread_mutex_unlock(&grace->lock);
	pthread_mutex_unlock(&files->clients_lock);
	return is_done;
}

/* Clients are served even if this fails, or nobody could make room on a full disk. */
static void write_roster(struct files *files, const struct list *amendments)
{
	struct grace *grace = &files->grace;
	bool was_in_doubt = pulse_doubts_roster(grace->pulse);
	bool is_true = roster_begin(grace->roster) && (!was_in_doubt || list_all_anew(files));

	list_each(at, amendments) {
		const struct amendment *amendment = amendment_at(at);

		is_true &= amendment->adds ? roster_add(grace->roster, &amendment->key,
							amendment->client->info.lease_ms)
					   : roster_remove(grace->roster, &amendment->key);
	}
	is_true &= roster_commit(grace->roster);
	if (is_true == was_in_doubt)
		pulse_set_doubt(grace->pulse, !is_true);
}

/* All that have gathered share one sync. */
static void write_amendments(struct task *task)
{
	struct files *files = container_of(task, struct files, grace.writing);
	struct grace *grace = &files->grace;
	struct list all;

	pthread_mutex_lock(&grace->lock);
	list_take_all(&all, &grace->amendments);
	grace->is_writing = false;
	pthread_mutex_unlock(&grace->lock);

	write_roster(files, &all);
	list_each_safe(at, &all)
		finish(grace, amendment_at(at));

	pthread_mutex_lock(&grace->lock);
	if (!grace->is_frozen)
		pulse_beat(grace->pulse);
	grace_wake_calls(grace);
	pthread_mutex_unlock(&grace->lock);
	atomic_fetch_sub(&files->busy, 1);
}

static bool amend(struct files *files, struct amendment wanted)
{
	struct amendment *amendment = malloc(sizeof(*amendment));
	struct grace *grace = &files->grace;

	if (!amendment)
		return false;
	*amendment = wanted;
	if (wanted.client) {
		client_use(wanted.client);
		amendment->key = wanted.client->enrollment.key;
		amendment->number = ++wanted.client->enrollment.amendments;
	}
	list_append(&grace->amendments, &amendment->link);
	if (!grace->is_writing) {
		grace->is_writing = true;
		grace->writing.run = write_amendments;
		atomic_fetch_add(&files->busy, 1);
		pool_submit(grace->scribe, &grace->writing);
	}
	return true;
}

bool enrollment_strike_key(struct files *files, const struct client_key *key)
{
	return amend(files, (struct amendment){ .key = *key });
}

/* Without memory it goes on as it would if the roster could not be written. */
void enrollment_list(struct files_client *client)
{
	if (client->enrollment.listing == UNLISTED)
		note_listing(
			&client->enrollment,
			amend(client->files, (struct amendment){ .client = client, .adds = true })
				? BEING_LISTED
				: LISTED);
}

/* Returns whether `then` will be called. An earlier strike may not be durable yet. */
static bool strike(struct files_client *client, void (*then)(struct files_client *client))
{
	struct enrollment *enrollment = &client->enrollment;
	bool is_begun = (enrollment->listing != UNLISTED || (then && enrollment->amendments)) &&
			amend(client->files, (struct amendment){ .client = client, .then = then });

	note_listing(enrollment, UNLISTED);
	grace_stop_awaiting(client);
	return is_begun;
}

void enrollment_lapse(struct files_client *client, void (*then)(struct files_client *client))
{
	struct grace *grace = &client->files->grace;
	bool is_begun = false;

	if (client->enrollment.is_enrolled) {
		pthread_mutex_lock(&grace->lock);
		atomic_store(&client->enrollment.is_restoring, true);
		is_begun = strike(client, then);
		pthread_mutex_unlock(&grace->lock);
	}
	if (!is_begun)
		then(client);
}

static void note_barred(struct files_client *client)
{
	atomic_store(&client->enrollment.is_barred, true);
}

bool enrollment_bar(struct files_client *client)
{
	if (!atomic_exchange(&client->enrollment.is_being_barred, true))
		enrollment_lapse(client, note_barred);
	return atomic_load(&client->enrollment.is_barred);
}

void files_client_pardon(struct files_client *client)
{
	struct enrollment *enrollment = &client->enrollment;

	if (!atomic_exchange(&enrollment->is_barred, false))
		return;
	pthread_mutex_lock(&client->files->grace.lock);
	atomic_store(&enrollment->is_restoring, false);
	enrollment_list(client);
	atomic_store(&enrollment->is_being_barred, false);
	pthread_mutex_unlock(&client->files->grace.lock);
}

bool files_client_enroll(struct files_client *client, const struct client_key *key, uint32_t term,
			 bool returns)
{
	struct enrollment *enrollment = &client->enrollment;
	struct grace *grace = &client->files->grace;
	bool is_awaited;

	pthread_mutex_lock(&client->lock);
	client->term = term;
	pthread_mutex_unlock(&client->lock);

	pthread_mutex_lock(&grace->lock);
	enrollment->is_enrolled = true;
	enrollment->key = *key;
	enrollment->first_number = pulse_first_number(grace->pulse);
	atomic_store(&enrollment->is_restoring, returns);
	is_awaited = returns && grace_greet(client);
	note_listing(enrollment, UNLISTED);
	if (is_awaited) /* again, since its lease may be longer now */
		enrollment_list(client);
	pthread_mutex_unlock(&grace->lock);
	return is_awaited;
}

static bool has_anything_to_restore(struct files_client *client)
{
	uint64_t changed_ms = atomic_load(&client->enrollment.changed_ms);

	return client_has_handles(client) || atomic_load(&client->grants_without_opens) ||
	       atomic_load(&client->enrollment.is_restoring) ||
	       (changed_ms && clock_ms() - changed_ms < UNSYNCED_MS);
}

void files_client_rest(struct files_client *client)
{
	struct grace *grace = &client->files->grace;

	if (!client->enrollment.is_enrolled || has_anything_to_restore(client))
		return;
	pthread_mutex_lock(&grace->lock);
	strike(client, NULL);
	pthread_mutex_unlock(&grace->lock);
}

void enrollment_end(struct files_client *client, void (*then)(struct files_client *client))
{
	struct grace *grace = &client->files->grace;
	bool is_begun = false;

	if (client->enrollment.is_enrolled) {
		bool may_come_back = has_anything_to_restore(client);
		bool has_handles = client_has_handles(client);

		pthread_mutex_lock(&grace->lock);
		if (grace->is_frozen && may_come_back)
			grace_stop_awaiting(client);
		else if (has_handles && client->enrollment.listing != UNLISTED)
			is_begun = strike(client, then);
		else
			strike(client, NULL);
		pthread_mutex_unlock(&grace->lock);
	}
	if (!is_begun)
		then(client);
}

/* Only now may a restart believe it again: it has heard of all that it lost. */
enum status files_reclaimed(struct files_call *call)
{
	struct files_client *client = call->client;
	struct enrollment *enrollment = &client->enrollment;
	struct grace *grace = &call->files->grace;
	enum status st = ST_OK;

	if (!enrollment->is_enrolled)
		return ST_INVALID;
	if (files_client_has_lapsed(client))
		return ST_LAPSED;
	pthread_mutex_lock(&grace->lock);
	enrollment_list(client);
	if (enrollment->listing == LISTED) {
		atomic_store(&enrollment->is_restoring, false);
		grace_stop_awaiting(client);
	} else {
		grace_park(call);
		st = ST_PARKED;
	}
	pthread_mutex_unlock(&grace->lock);
	if (st == ST_OK)
		client_end_lock_claims(client);
	return call_leave(call, st);
}
