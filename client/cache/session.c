/* Sessions, their background work, and how failures reach the program. */
#include <build_config.h>

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/clock.h"

enum {
	MOST_THREADS = 16
};

static _Thread_local struct problem last_problem;

const char *tenure_version(void)
{
	return PACKAGE_VERSION;
}

const char *tenure_error(void)
{
	return last_problem.text;
}

int report_text(enum status st, const char *text)
{
	problem_format(&last_problem, "%s", text);
	return -status_to_errno(st);
}

int report(enum status st, const char *subject)
{
	if (st != ST_OK)
		problem_format(&last_problem, "%s: %s", *subject ? subject : ".", status_text(st));
	return -status_to_errno(st);
}

/* Each text says where some data is, so later ones are added to it while there is room. */
void failure_keep(struct failure *failure, enum status st, const char *text)
{
	struct problem all;
	char *joined;

	problem_format(&all, "%s%s%s", failure->text ? failure->text : "",
		       failure->text ? "; also " : "", text);
	joined = strdup(all.text);
	if (joined) {
		free(failure->text);
		failure->text = joined;
	}
	failure->status = failure->status == ST_OK ? st : failure->status;
}

static int failure_peek(const struct failure *failure)
{
	if (failure->status == ST_OK)
		return 0;
	return report_text(failure->status,
			   failure->text ? failure->text : status_text(failure->status));
}

int failure_report(struct failure *failure)
{
	int result = failure_peek(failure);

	free(failure->text);
	*failure = (struct failure){ ST_OK, NULL };
	return result;
}

enum status session_path(const struct tenure *session, const char *path, char whole[PATH_MAX])
{
	const char *top = session->credentials.url.path;

	if (!session->link)
		return ST_DISCONNECTED;
	path += strspn(path, "/");
	return snprintf(whole, PATH_MAX, "%s%s%s", top, *top && *path ? "/" : "", path) < PATH_MAX
		       ? ST_OK
		       : ST_NAME_TOO_LONG;
}

/* The time before which something has waited for `delay_ms`; 0 so soon after a boot. */
static uint64_t ago(uint64_t delay_ms)
{
	uint64_t now_ms = clock_ms();

	return now_ms > delay_ms ? now_ms - delay_ms : 0;
}

static void keep_house(struct task *task)
{
	struct tenure *session = container_of(task, struct tenure, housekeeping);

	pthread_mutex_lock(&session->lock);
	entries_flush_until(session, ago(session->settings.write_delay_ms), KEEP_HOLDING);
	lingering_close_until(session, ago(session->settings.close_delay_ms));
	session->is_housekeeping = false;
	pthread_mutex_unlock(&session->lock);
}

static void on_tick(void *context)
{
	struct tenure *session = context;

	pthread_mutex_lock(&session->lock);
	if (!session->is_housekeeping && !session->is_leaving &&
	    !(list_empty(&session->dirty_entries) && list_empty(&session->lingering))) {
		session->is_housekeeping = true;
		pool_submit(session->pool, &session->housekeeping);
	}
	pthread_mutex_unlock(&session->lock);
}

static void leave(struct task *task)
{
	struct tenure *session = container_of(task, struct tenure, leaving);

	pthread_mutex_lock(&session->lock);
	entries_flush_until(session, UINT64_MAX, RESCUE);
	pthread_mutex_unlock(&session->lock);
	link_hang_up(session->link);
}

/* The server has asked for that, or is gone: either way, nothing may stay held. */
static void start_leaving(void *context)
{
	struct tenure *session = context;

	pthread_mutex_lock(&session->lock);
	if (!session->is_leaving)
		pool_submit(session->pool, &session->leaving);
	session->is_leaving = true;
	pthread_mutex_unlock(&session->lock);
}

struct tenure *tenure_new(void)
{
	struct tenure *session = calloc(1, sizeof(*session));

	if (session)
		session->pool = pool_new("tenure-cache", MOST_THREADS);
	if (!session || !session->pool) {
		free(session);
		report(ST_NO_MEMORY, "a new session");
		return NULL;
	}
	settings_init(&session->settings);
	pthread_mutex_init(&session->lock, NULL);
	pthread_cond_init(&session->flush_ended, NULL);
	list_init(&session->files);
	list_init(&session->lingering);
	list_init(&session->dirty_entries);
	list_init(&session->idle_entries);
	list_init(&session->openings);
	list_init(&session->clean_blocks);
	session->housekeeping.run = keep_house;
	session->leaving.run = leave;
	return session;
}

int tenure_set(struct tenure *session, const char *key, const char *value)
{
	if (session->link)
		return report_text(ST_INVALID, "settings cannot change after tenure_connect()");
	return settings_set(&session->settings, key, value, &last_problem)
		       ? 0
		       : -status_to_errno(ST_INVALID);
}

int tenure_connect(struct tenure *session, const char *address)
{
	static const struct link_handlers handlers = { grants_take_notice, on_tick, start_leaving,
						       start_leaving };
	const struct link_options options = { &session->credentials, &session->settings, &handlers,
					      session };
	struct url url;
	enum status st;

	if (session->link)
		return report_text(ST_INVALID, "the session is connected already");
	if (!url_parse(address, &url, &last_problem))
		return -status_to_errno(ST_INVALID);
	if (!*url.share)
		return report_text(ST_INVALID, "the address names no share");
	credentials_free(&session->credentials);
	st = credentials_find(&session->credentials, &url, &session->settings, ASK_NOTHING,
			      &last_problem);
	if (st == ST_OK)
		st = credentials_connect(&options, &session->link, &last_problem);
	return -status_to_errno(st);
}

/* The failure is left in place, for whoever uses the file to hear of too. */
static int report_open_files(const struct tenure *session)
{
	list_each(at, &session->files) {
		const struct failure *failure =
			&container_of(at, struct tenure_file, in_session)->entry->failure;

		if (failure->status != ST_OK)
			return failure_peek(failure);
	}
	return 0;
}

int tenure_sync(struct tenure *session)
{
	enum status st;
	int result;

	pthread_mutex_lock(&session->lock);
	st = entries_flush_until(session, UINT64_MAX, KEEP_HOLDING);
	result = st == ST_OK ? failure_report(&session->failure) : report(st, "held writes");
	if (result == 0)
		result = report_open_files(session);
	pthread_mutex_unlock(&session->lock);
	return result;
}

/* Logging off closes the handles. */
static void forget_files(struct tenure *session, struct list *files)
{
	while (!list_empty(files)) {
		struct tenure_file *file =
			container_of(files->next, struct tenure_file, in_session);
		struct failure *failure = &file->entry->failure;

		if (failure->status != ST_OK)
			failure_keep(&session->failure, failure->status,
				     failure->text ? failure->text : "");
		free(failure->text);
		*failure = (struct failure){ ST_OK, NULL };
		file_forget(file);
	}
}

int tenure_free(struct tenure *session)
{
	int result;

	if (!session)
		return 0;
	pthread_mutex_lock(&session->lock);
	session->is_leaving = true;
	entries_flush_until(session, UINT64_MAX, RESCUE);
	pthread_mutex_unlock(&session->lock);
	/* With nothing held, no handler has more work for the pool. */
	pool_free(session->pool);
	link_close(session->link);
	forget_files(session, &session->lingering);
	forget_files(session, &session->files);
	result = failure_report(&session->failure);
	credentials_free(&session->credentials);
	settings_free(&session->settings);
	pthread_cond_destroy(&session->flush_ended);
	pthread_mutex_destroy(&session->lock);
	free(session);
	return result;
}

int64_t tenure_counter(struct tenure *session, const char *name)
{
	const struct {
		const char *name;
		const uint64_t *value;
	} counters[] = {
		{ "requests", &(uint64_t){ session->link ? link_requests(session->link) : 0 } },
		{ "breaks", &session->breaks },
		{ "cache-hits", &session->hits },
		{ "cache-misses", &session->misses },
		{ "reopens", &session->reopens },
		{ "conflicts", &session->conflicts },
	};
	int64_t value = -1;

	pthread_mutex_lock(&session->lock);
	for (size_t i = 0; i < ARRAY_SIZE(counters); i++)
		if (strcmp(counters[i].name, name) == 0)
			value = (int64_t)*counters[i].value;
	pthread_mutex_unlock(&session->lock);
	return value < 0 ? report(ST_INVALID, name) : value;
}
