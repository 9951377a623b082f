/* The grace period: whom it waits for, and the gate at which other calls wait for its end. */
#include <errno.h>
#include <stdlib.h>

#include "server/files/internal.h"
#include "server/files/roster.h"
#include "util/clock.h"
#include "util/log.h"

enum {
	MOST_LEASES = 10, /* for which one that is back, and still reclaiming, is waited for */
	MOST_FILES = 1024 * 1024,
	TICK_MS = 25
};

struct awaited {
	struct client_key key;
	uint64_t lease_ms;
	struct files_client *client; /* once it is back */
	struct hash_link by_key;
	struct list link;
};

#define awaited_at(at) container_of(at, struct awaited, link)

static struct awaited *find_awaited(const struct grace *grace, const struct client_key *key)
{
	hash_each_match(at, &grace->awaited_by_key, client_key_code(key)) {
		struct awaited *awaited = container_of(at, struct awaited, by_key);

		if (client_key_equal(&awaited->key, key))
			return awaited;
	}
	return NULL;
}

static void awaited_free(struct grace *grace, struct awaited *awaited)
{
	hash_remove(&grace->awaited_by_key, &awaited->by_key);
	list_remove(&awaited->link);
	free(awaited);
}

static void free_files(struct grace *grace)
{
	struct list *at;

	while ((at = list_pop(&grace->files))) {
		struct found_file *file = container_of(at, struct found_file, link);

		hash_remove(&grace->files_by_id, &file->by_id);
		free(file->resent);
		free(file);
	}
}

void grace_wake_calls(struct grace *grace)
{
	struct list *at;

	while ((at = list_pop(&grace->parked)))
		job_wake(container_of(at, struct files_call, at_gate)->job);
}

/* On the scribe's thread, and so after those who did not come are off the roster. */
static void end(struct task *task)
{
	struct files *files = container_of(task, struct files, grace.ending);
	struct grace *grace = &files->grace;

	pulse_forget_last_run(grace->pulse);
	log_info("the grace period is over, after %ju ms",
		 (uintmax_t)(clock_ms() - grace->began_ms));
	pthread_mutex_lock(&grace->lock);
	grace->is_on = false;
	atomic_store(&grace->is_closed, grace->is_frozen);
	if (grace->files_in_use == 0)
		free_files(grace);
	grace_wake_calls(grace);
	pthread_mutex_unlock(&grace->lock);
	if (events_wanted(files->events))
		events_publish(files->events, "grace-over", json_object());
	atomic_fetch_sub(&files->busy, 1);
}

static void end_if_all_are_done(struct files *files)
{
	struct grace *grace = &files->grace;

	if (!grace->is_on || grace->is_ending || grace->is_frozen || !list_empty(&grace->awaited))
		return;
	grace->is_ending = true;
	atomic_fetch_add(&files->busy, 1);
	pool_submit(grace->scribe, &grace->ending);
}

void grace_stop_awaiting(struct files_client *client)
{
	struct enrollment *enrollment = &client->enrollment;

	if (!enrollment->awaited)
		return;
	awaited_free(&client->files->grace, enrollment->awaited);
	enrollment->awaited = NULL;
	atomic_store(&enrollment->is_in_grace, false);
	atomic_store(&enrollment->is_late, false);
	end_if_all_are_done(client->files);
}

/*
 * One that is back and takes too long is refused its renewals, and so lapses. Time for which the
 * server was starting, or stood still, does not count.
 */
static void on_timer(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;
	struct grace *grace = &files->grace;
	uint64_t now_ms = clock_ms();

	if (grace->ticked_ms)
		grace->waited_ms += MIN(now_ms - grace->ticked_ms, UINT64_C(4) * TICK_MS);
	grace->ticked_ms = now_ms;
	pthread_mutex_lock(&grace->lock);
	list_each_safe(at, &grace->awaited) {
		struct awaited *awaited = awaited_at(at);

		if (awaited->client)
			atomic_store(&awaited->client->enrollment.is_late,
				     grace->waited_ms >= MOST_LEASES * awaited->lease_ms);
		else if (grace->waited_ms >= awaited->lease_ms && !grace->is_frozen &&
			 enrollment_strike_key(files, &awaited->key))
			awaited_free(grace, awaited);
	}
	end_if_all_are_done(files);
	if (!list_empty(&grace->awaited))
		timer_set_ms(grace->timer, TICK_MS);
	pthread_mutex_unlock(&grace->lock);
}

static bool await(void *context, const struct client_key *key, uint64_t lease_ms)
{
	struct grace *grace = context;
	struct awaited *awaited = calloc(1, sizeof(*awaited));

	if (!awaited)
		return false;
	awaited->key = *key;
	awaited->lease_ms = lease_ms;
	hash_insert(&grace->awaited_by_key, &awaited->by_key, client_key_code(key));
	list_append(&grace->awaited, &awaited->link);
	return true;
}

bool grace_open(struct files *files, struct problem *problem)
{
	struct grace *grace = &files->grace;

	pthread_mutex_init(&grace->lock, NULL);
	list_init(&grace->amendments);
	list_init(&grace->parked);
	list_init(&grace->awaited);
	list_init(&grace->files);
	grace->ending.run = end;
	grace->pulse = pulse_open(files->config->state, problem);
	if (!grace->pulse || !roster_open(files->config->state, &grace->roster, problem) ||
	    !roster_read(grace->roster, await, grace, problem))
		return false;
	grace->scribe = pool_new("roster", 1);
	grace->timer = evtimer_new(loop_base(files->loop), on_timer, files);
	if (!grace->scribe || !grace->timer)
		return problem_set(problem, "%s", strerror(ENOMEM));
	grace->is_on = !list_empty(&grace->awaited);
	atomic_store(&grace->is_closed, grace->is_on);
	if (!grace->is_on) {
		pulse_forget_last_run(grace->pulse);
		return true;
	}
	grace->greets = !pulse_doubts_roster(grace->pulse);
	if (!grace->greets)
		log_warning("the last run could not write its roster, so nothing can be reclaimed");
	log_info("waiting for %zu clients of the last run", grace->awaited_by_key.count);
	grace->began_ms = clock_ms();
	timer_set_ms(grace->timer, 0);
	return true;
}

void grace_close(struct files *files)
{
	struct grace *grace = &files->grace;

	pool_free(grace->scribe);
	if (grace->timer)
		event_free(grace->timer);
	while (!list_empty(&grace->awaited))
		awaited_free(grace, awaited_at(grace->awaited.next));
	free_files(grace);
	sqlite3_close(grace->roster);
	pulse_close(grace->pulse);
}

void files_freeze(struct files *files)
{
	pthread_mutex_lock(&files->grace.lock);
	files->grace.is_frozen = true;
	atomic_store(&files->grace.is_closed, true);
	pthread_mutex_unlock(&files->grace.lock);
}

bool files_in_grace(struct files *files)
{
	return atomic_load(&files->grace.is_closed);
}

bool files_awaits(struct files *files, const struct client_key *key)
{
	bool awaits;

	pthread_mutex_lock(&files->grace.lock);
	awaits = find_awaited(&files->grace, key) != NULL;
	pthread_mutex_unlock(&files->grace.lock);
	return awaits;
}

bool grace_greet(struct files_client *client)
{
	struct awaited *awaited = find_awaited(&client->files->grace, &client->enrollment.key);

	if (!awaited || awaited->client || !client->files->grace.greets)
		return false;
	awaited->client = client;
	client->enrollment.awaited = awaited;
	atomic_store(&client->enrollment.is_in_grace, true);
	return true;
}

static bool must_wait(struct files_call *call)
{
	return atomic_load(&call->files->grace.is_closed) ||
	       atomic_load(&call->client->enrollment.needs_listing);
}

void grace_park(struct files_call *call)
{
	call->has_been_at_gate = true;
	list_move_to_end(&call->files->grace.parked, &call->at_gate);
}

enum status grace_admit(struct files_call *call)
{
	struct grace *grace = &call->files->grace;
	enum status st = ST_OK;

	if (!call->client || call->doomed || call->passes_gate || !must_wait(call))
		return ST_OK;
	pthread_mutex_lock(&grace->lock);
	if (!atomic_load(&grace->is_closed) && atomic_load(&call->client->enrollment.needs_listing))
		enrollment_list(call->client);
	if (must_wait(call)) {
		grace_park(call);
		st = ST_PARKED;
	}
	pthread_mutex_unlock(&grace->lock);
	return st;
}

void grace_forget_call(struct files_call *call)
{
	if (!call->has_been_at_gate)
		return;
	pthread_mutex_lock(&call->files->grace.lock);
	list_remove(&call->at_gate);
	pthread_mutex_unlock(&call->files->grace.lock);
}

static struct found_file *find_or_add_file(struct grace *grace, const struct file_attr *now)
{
	struct found_file *file;

	hash_each_match(at, &grace->files_by_id, file_id_code(&now->id))
		if (file_id_equal(&container_of(at, struct found_file, by_id)->id, &now->id))
			return container_of(at, struct found_file, by_id);
	file = grace->files_by_id.count < MOST_FILES ? malloc(sizeof(*file)) : NULL;
	if (!file)
		return NULL;
	*file = (struct found_file){ .id = now->id,
				     .changed_ns = timespec_ns(now->changed),
				     .version = now->version,
				     .was_changed = pulse_missed_change(grace->pulse, now) };
	hash_insert(&grace->files_by_id, &file->by_id, file_id_code(&now->id));
	list_append(&grace->files, &file->link);
	return file;
}

struct found_file *grace_get_file(struct grace *grace, const struct file_attr *now)
{
	struct found_file *file;

	pthread_mutex_lock(&grace->lock);
	file = grace->is_on ? find_or_add_file(grace, now) : NULL;
	grace->files_in_use += file != NULL;
	pthread_mutex_unlock(&grace->lock);
	return file;
}

void grace_put_file(struct grace *grace)
{
	pthread_mutex_lock(&grace->lock);
	if (--grace->files_in_use == 0 && !grace->is_on)
		free_files(grace);
	pthread_mutex_unlock(&grace->lock);
}

json_t *describe_grace(struct files *files)
{
	struct grace *grace = &files->grace;
	json_t *awaited;

	pthread_mutex_lock(&grace->lock);
	awaited =
		grace->is_on ? json_integer((json_int_t)grace->awaited_by_key.count) : json_null();
	pthread_mutex_unlock(&grace->lock);
	return awaited;
}
