/* The beginning and the end of a session, and its counters. */
#include <build_config.h>

#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

static const struct {
	const char *thread_name;
	unsigned most_threads;
} crews[CREWS] = {
	[CREW_FLUSH] = { "tenure-flush", 16 },
	[CREW_VIEW] = { "tenure-view", 64 },
	[CREW_AHEAD] = { "tenure-ahead", 16 },
	[CREW_CHORES] = { "tenure-chores", 4 },
	[CREW_EVENTS] = { "tenure-events", 1 },
	[CREW_RECOVERY] = { "tenure-recover", 1 + TN_RECOVERY_SLOTS },
};

const char *const counter_names[COUNTERS] = {
	[COUNT_REQUESTS] = "requests",
	[COUNT_BREAKS] = "breaks",
	[COUNT_HITS] = "cache-hits",
	[COUNT_MISSES] = "cache-misses",
	[COUNT_REOPENS] = "reopens",
	[COUNT_CONFLICTS] = "conflicts",
	[COUNT_DIRTY_BYTES] = "dirty-bytes",
	[COUNT_CACHED_BYTES] = "cached-bytes",
	[COUNT_BYTES_FETCHED] = "bytes-fetched",
	[COUNT_BYTES_SENT] = "bytes-sent",
	[COUNT_DISK_BYTES] = "disk-bytes",
	[COUNT_DISK_HITS] = "disk-hits",
	[COUNT_DAMAGED_BLOCKS] = "damaged-blocks",
	[COUNT_FAILED_WRITES] = "failed-writes",
	[COUNT_UNSYNCED_BYTES] = "unsynced-bytes",
	[COUNT_BYTES_RESENT] = "bytes-resent",
	[COUNT_RECONNECTS] = "reconnects",
	[COUNT_LOST_HANDLES] = "lost-handles",
	[COUNT_LOST_LOCKS] = "lost-locks",
};

const char *tenure_version(void)
{
	return PACKAGE_VERSION;
}

static void init_lists(struct tenure *session)
{
	struct list *const lists[] = {
		&session->recent,	&session->worthless, &session->trusted,
		&session->unbacked,	&session->answering, &session->holding,
		&session->files,	&session->lingering, &session->virtual_handles,
		&session->parked_calls, &session->failed,    &session->unsynced,
	};

	for (size_t i = 0; i < ARRAY_SIZE(lists); i++)
		list_init(lists[i]);
	for (int shelf = 0; shelf < SHELVES; shelf++)
		list_init(&session->shelves[shelf]);
}

struct tenure *tenure_new(void)
{
	struct tenure *session = calloc(1, sizeof(*session));
	bool is_whole = session != NULL;

	if (session) {
		settings_init(&session->settings);
		pthread_mutex_init(&session->lock, NULL);
		condition_init(&session->progress);
		condition_init(&session->keeper_wanted);
		init_lists(session);
		session->data_era = 1;
	}
	for (int crew = 0; is_whole && crew < CREWS; crew++) {
		session->crews[crew] = pool_new(crews[crew].thread_name, crews[crew].most_threads);
		is_whole = session->crews[crew] != NULL;
	}
	if (is_whole)
		return session;
	tenure_free(session);
	report(ST_NO_MEMORY, "a new session");
	return NULL;
}

int tenure_set(struct tenure *session, const char *key, const char *value)
{
	if (session->link)
		return report_text(ST_INVALID, "settings cannot change after tenure_connect()");
	return settings_set(&session->settings, key, value, report_problem())
		       ? 0
		       : -status_to_errno(ST_INVALID);
}

void cache_take_settings(struct tenure *session, struct settings *settings)
{
	settings_free(&session->settings);
	session->settings = *settings;
	settings_init(settings);
}

const struct settings *cache_settings(const struct tenure *session)
{
	return &session->settings;
}

bool cache_may_write(const struct tenure *session)
{
	return session->may_write;
}

int tenure_connect(struct tenure *session, const char *address)
{
	struct url url;

	if (session->link)
		return report_text(ST_INVALID, "the session is connected already");
	if (!url_parse(address, &url, report_problem()))
		return -status_to_errno(ST_INVALID);
	if (!*url.share)
		return report_text(ST_INVALID, "the address names no share");
	return -status_to_errno(cache_connect(session, &url, ASK_NOTHING, report_problem()));
}

int tenure_sync(struct tenure *session)
{
	enum status st;

	patience_begin(session);
	session_lock(session);
	st = entries_flush_all(session, KEEP_HOLDING);
	if (st == ST_OK)
		st = failures_unheard(session);
	return report(session_leave(session, st), "held writes");
}

static void drop_unsynced(struct entry *entry)
{
	unsynced_drop(entry, UINT64_MAX);
}

/* It waits for a server that is away only if there are held writes. */
static void wind_down(struct tenure *session)
{
	patience_begin(session);
	session_lock(session);
	session->is_ending = true;
	session_announce(session);
	entries_flush_all(session, RESCUE);
	session->patience_ms = 0;
	commit_all(session);
	if (session->warehouse)
		lingering_close_all(session);
	while (session->is_storing)
		session_wait(session);
	session->is_leaving = true;
	connection_end(session);
	entries_flush_all(session, RESCUE);
	files_free_all(session);
	lingering_close_all(session);
	while (session->jobs > 0)
		session_wait(session);
	session_unlock(session);
	keeper_stop(session);
	session_lock(session);
	errands_send(session);
	session_unlock(session);
	link_close(session->link);
	entries_each(session, drop_unsynced);
}

static void let_go(struct entry *entry)
{
	entry->references -= entry->holds > 0;
	entry->references -= entry_is_answering(entry);
	entry->holds = 0;
	list_remove(&entry->in_answering);
	entry->rights = 0;
	entry->is_evicted = true;
}

/* A directory follows the last of the files that were seen in it. */
static void free_entries(struct tenure *session)
{
	entry_put(session->root);
	entries_each(session, let_go);
	while (!list_empty(&session->worthless))
		entry_free(container_of(session->worthless.next, struct entry, in_recent));
}

int tenure_free(struct tenure *session)
{
	enum status st;

	if (!session)
		return 0;
	if (session->link)
		wind_down(session);
	for (int crew = 0; crew < CREWS; crew++)
		pool_free(session->crews[crew]);
	st = failures_unheard(session);
	free_entries(session);
	if (session->warehouse)
		warehouse_close(session->warehouse);
	credentials_free(&session->credentials);
	settings_free(&session->settings);
	pthread_cond_destroy(&session->keeper_wanted);
	pthread_cond_destroy(&session->progress);
	pthread_mutex_destroy(&session->lock);
	free(session);
	return report(st, "held writes");
}

void cache_status(struct tenure *session, struct cache_status *status)
{
	struct warehouse_usage disk = { 0 };

	if (session->warehouse)
		disk = warehouse_usage(session->warehouse);
	session_lock(session);
	memcpy(status->counters, session->counters, sizeof(status->counters));
	status->is_connected = session->is_connected;
	status->has_unwritten = session->has_unwritten;
	status->last_failure = session->last_failure;
	status->counters[COUNT_UNSYNCED_BYTES] = session->unsynced_memory;
	status->counters[COUNT_CACHED_BYTES] = memory_of_blocks(session);
	session_unlock(session);
	status->counters[COUNT_REQUESTS] = session->link ? link_requests(session->link) : 0;
	status->counters[COUNT_DISK_BYTES] = disk.bytes;
	status->counters[COUNT_DAMAGED_BLOCKS] += disk.damaged;
}

int64_t tenure_counter(struct tenure *session, const char *name)
{
	struct cache_status status;

	cache_status(session, &status);
	for (int i = 0; i < COUNTERS; i++)
		if (strcmp(counter_names[i], name) == 0)
			return (int64_t)status.counters[i];
	return report(ST_INVALID, name);
}
