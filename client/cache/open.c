/* Opening and closing. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/clock.h"

enum {
	DENY_SHIFT = 8,
	ASK_SHIFT = 12,
	ASK_FLAGS = 3 << ASK_SHIFT
};

static bool args_from_flags(unsigned flags, unsigned mode, tn_open *args)
{
	static const unsigned rights[] = { TN_BATCH, 0, TN_LEVEL2, TN_LEVEL1 };
	const unsigned known = (2 * TENURE_TRUNCATE - 1) | TN_ACCESS_ALL << DENY_SHIFT | ASK_FLAGS;

	*args = (tn_open){
		.access = flags & (TENURE_READ | TENURE_WRITE),
		.share = ~flags >> DENY_SHIFT & TN_ACCESS_ALL,
		.disposition = flags & TENURE_EXCLUSIVE ? TN_CREATE : TN_OPEN_IF,
		.kind = TN_FILE,
		.mode = mode,
		.rights = rights[(flags & ASK_FLAGS) >> ASK_SHIFT],
	};
	if (!(flags & TENURE_CREATE))
		args->disposition = TN_OPEN_EXISTING;
	return args->access && !(flags & ~known) &&
	       ((flags & TENURE_WRITE) || !(flags & TENURE_TRUNCATE)) &&
	       ((flags & TENURE_CREATE) || !(flags & TENURE_EXCLUSIVE));
}

/* Called and returns with the session's lock, which it releases meanwhile. */
static enum status close_handle(struct tenure *session, uint64_t handle)
{
	struct exchange exchange = { .key = CACHE_KEY };
	enum status st;

	exchange_add(&exchange, TN_CLOSE, by_handle(handle));
	link_submit(&exchange, session->link);
	pthread_mutex_unlock(&session->lock);
	st = link_wait(&exchange);
	exchange_clear(&exchange);
	pthread_mutex_lock(&session->lock);
	return st;
}

static struct tenure_file *file_new(struct tenure *session, const char *path, const tn_open *args,
				    const tn_opened *opened)
{
	struct tenure_file *file = calloc(1, sizeof(*file));
	char *own_path = strdup(path);
	struct entry *entry = file && own_path ? entry_get(session, &opened->attr.id) : NULL;

	if (!entry) {
		free(own_path);
		free(file);
		return NULL;
	}
	*file = (struct tenure_file){ .entry = entry,
				      .handle = opened->handle,
				      .access = args->access,
				      .share = args->share,
				      .path = own_path };
	list_append(&entry->files, &file->in_entry);
	list_append(&session->files, &file->in_session);
	return file;
}

/* As close_handle() for the lock. */
static enum status open_on_server(struct tenure *session, const char *path, const tn_open *args,
				  struct tenure_file **file, bool *created)
{
	struct exchange exchange = { .key = CACHE_KEY };
	struct opening opening;
	enum status st;

	STEP(&exchange, TN_OPEN, by_path(path, args->disposition != TN_CREATE), open) = *args;
	opening_begin(session, &opening);
	pthread_mutex_unlock(&session->lock);
	st = link_run(&exchange, session->link);
	pthread_mutex_lock(&session->lock);
	if (st == ST_OK) {
		const tn_opened *opened = &RESULT(&exchange, 0, opened);

		*created = opened->action == TN_CREATED;
		*file = file_new(session, path, args, opened);
		if (*file) {
			grant_adopt(*file, opened, &opening);
		} else {
			close_handle(session, opened->handle);
			st = ST_NO_MEMORY;
		}
	}
	opening_end(session, &opening);
	exchange_clear(&exchange);
	return st;
}

static enum status find_or_open(struct tenure *session, const char *path, const tn_open *args,
				struct tenure_file **file, bool *created)
{
	enum status st = ST_OK;

	pthread_mutex_lock(&session->lock);
	if (args->disposition != TN_CREATE && args->rights == TN_BATCH)
		*file = file_revive(session, path, args->access, args->share);
	if (!*file)
		st = open_on_server(session, path, args, file, created);
	/* This session's own lingering handles may be the cause, and no break would tell it. */
	if ((st == ST_SHARING_VIOLATION || st == ST_TOO_MANY_OPEN) &&
	    !list_empty(&session->lingering)) {
		lingering_close_until(session, clock_ms());
		st = open_on_server(session, path, args, file, created);
	}
	pthread_mutex_unlock(&session->lock);
	return st;
}

/* Truncating is a step of its own, as an overwriting open would go behind the cache's back. */
int tenure_open(struct tenure *session, const char *path, unsigned flags, unsigned mode,
		struct tenure_file **file)
{
	char whole[PATH_MAX];
	bool created = false;
	enum status st;
	tn_open args;
	int result;

	*file = NULL;
	st = args_from_flags(flags, mode, &args) ? session_path(session, path, whole) : ST_INVALID;
	if (st == ST_OK)
		st = find_or_open(session, whole, &args, file, &created);
	if (st != ST_OK || created || !(flags & TENURE_TRUNCATE))
		return report(st, path);
	result = tenure_truncate(*file, 0);
	if (result != 0) {
		tenure_close(*file);
		*file = NULL;
	}
	return result;
}

int tenure_close(struct tenure_file *file)
{
	struct entry *entry = file ? file->entry : NULL;
	struct tenure *session;
	uint64_t handle;
	int result;

	if (!file)
		return 0;
	session = entry->session;
	handle = file->handle;
	pthread_mutex_lock(&session->lock);
	if (file_linger(file)) {
		result = failure_report(&entry->failure);
		lingering_close_until(session, 0);
	} else {
		entry_flush(entry, RESCUE);
		result = failure_report(&entry->failure);
		file_forget(file);
		close_handle(session, handle); /* it fails only if the handle has gone already */
	}
	pthread_mutex_unlock(&session->lock);
	return result;
}
