/* One request for locks. It can outlive a caller who gives up, and then undoes what it gets. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	MOST_PARKED = TN_SLOTS / 2, /* further waiters only try, and leave slots for others */
	CANCEL_PATIENCE_MS = 1000
};

struct wanted {
	struct locks *locks;
	struct handle *handle;
	struct lock lock;
	struct ranges
		had; /* of that, by its owner before; noted only if it may have to be undone */
};

struct request {
	struct call call;
	struct lock_spares spares;
	tn_member *members;
	pthread_cond_t *finished;
	bool waits, is_detached, is_in_doubt;
	size_t count;
	struct wanted wanted[];
};

static void request_free(struct request *request)
{
	for (size_t i = 0; i < request->count; i++) {
		request->wanted[i].locks->detached -= request->is_detached;
		ranges_clear(&request->wanted[i].had);
		outbox_send(request->wanted[i].locks);
		handle_let_go(request->wanted[i].handle);
		locks_put(request->wanted[i].locks);
	}
	lock_spares_free(&request->spares);
	exchange_clear(&request->call.exchange);
	free(request->members);
	free(request);
}

static struct request *request_new(const struct lock_member *members, size_t count)
{
	struct request *request = calloc(1, sizeof(*request) + count * sizeof(struct wanted));

	if (!request)
		return NULL;
	request->members = calloc(count, sizeof(tn_member));
	if (!request->members || !lock_spares_fill(&request->spares, count)) {
		request_free(request);
		return NULL;
	}
	for (; request->count < count; request->count++) {
		const struct lock_member *member = &members[request->count];
		struct handle *handle = member->file->handle;

		handle_use(handle);
		request->wanted[request->count] =
			(struct wanted){ locks_get(handle->entry), handle, member->lock, { 0 } };
		request->members[request->count] =
			(tn_member){ handle->id, lock_to_wire(&member->lock) };
	}
	return request;
}

static struct range range_of(const struct lock *lock)
{
	const struct byte_range *range = &lock->range;

	return (struct range){ range->offset,
			       range->length ? range->offset + range->length : UINT64_MAX };
}

static bool merges(const struct lock *lock)
{
	return lock->rules == RULES_POSIX || lock->rules == RULES_WHOLE_FILE;
}

static bool note_if_own(const struct lock *lock, void *context)
{
	struct wanted *wanted = context;
	struct range range = range_of(lock);

	if (lock->owner.id == wanted->lock.owner.id && lock->rules == wanted->lock.rules)
		ranges_add(&wanted->had, range.start, range.end);
	return true;
}

/* Releases what the lock has added. Where it only changed the kind of its owner's, that stays. */
static void undo(struct wanted *wanted)
{
	const struct ranges *had = &wanted->had;
	struct range range = range_of(&wanted->lock);
	struct lock release = wanted->lock;

	release.kind = LOCK_RELEASE;
	if (had->count == 0) {
		locks_release(wanted->locks, &release);
		return;
	}
	for (size_t i = ranges_first_from(had, range.start); range.start < range.end; i++) {
		uint64_t end = i < had->count ? MIN(had->at[i].start, range.end) : range.end;

		release.range = (struct byte_range){ range.start,
						     end == UINT64_MAX ? 0 : end - range.start };
		if (range.start < end)
			locks_release(wanted->locks, &release);
		range.start = i < had->count ? had->at[i].end : range.end;
	}
}

static void undo_all(struct request *request)
{
	for (size_t i = request->count; i-- > 0;)
		undo(&request->wanted[i]);
}

static void take_granted(struct request *request)
{
	request->is_in_doubt = request->is_detached || !session_is_settled(request->call.session);
	for (size_t i = 0; i < request->count; i++) {
		struct wanted *wanted = &request->wanted[i];

		if (request->is_in_doubt && merges(&wanted->lock))
			lock_table_each(&wanted->locks->table, note_if_own, wanted);
		lock_table_set(&wanted->locks->table, &wanted->lock, &request->spares);
	}
}

/* What was granted in a term that is over is gone, and no recovery has brought it back. */
static void take_reply(struct call *call)
{
	struct request *request = container_of(call, struct request, call);
	struct tenure *session = call->session;

	session->locks_parked -= request->waits;
	if (call->exchange.status == ST_OK && call->exchange.term != session->arrival.term)
		call->exchange.status = ST_LAPSED;
	if (call->exchange.status == ST_OK)
		take_granted(request);
	if (!request->is_detached) {
		pthread_cond_signal(request->finished);
		return;
	}
	if (call->exchange.status == ST_OK)
		undo_all(request);
	request_free(request);
	session_announce(session);
}

static void cancel(struct request *request)
{
	struct tenure *session = request->call.session;
	uint64_t until_ms = clock_ms() + CANCEL_PATIENCE_MS;

	session_unlock(session);
	link_cancel(&request->call.exchange);
	session_lock(session);
	while (!request->call.is_finished && session->is_connected && clock_ms() < until_ms)
		session_wait_ms(session, request->finished, CANCEL_PATIENCE_MS / 10);
}

static void detach(struct request *request)
{
	request->is_detached = true;
	for (size_t i = 0; i < request->count; i++)
		request->wanted[i].locks->detached++;
}

/* The reply may have been held up until the lease was over. */
static enum status confirm(struct request *request)
{
	enum status st =
		request->is_in_doubt ? session_await_settled(request->call.session) : ST_OK;

	if (st != ST_OK)
		undo_all(request);
	return st;
}

static enum status await(struct request *request)
{
	struct tenure *session = request->call.session;
	enum status st = ST_OK;
	pthread_cond_t finished;

	condition_init(&finished);
	request->finished = &finished;
	while (st == ST_OK && !request->call.is_finished)
		st = session_await_on(session, &finished);
	if (st != ST_OK)
		cancel(request);
	request->finished = NULL;
	pthread_cond_destroy(&finished);
	if (!request->call.is_finished) {
		detach(request);
		return st;
	}
	if (st == ST_OK || request->call.exchange.status != ST_INTERRUPTED)
		st = request->call.exchange.status;
	if (st == ST_OK)
		st = confirm(request);
	if (request->count == 1)
		handle_note_status(request->wanted[0].handle, st);
	request_free(request);
	return st;
}

static u_int wait_ms_until(uint64_t until_ms)
{
	uint64_t now_ms = clock_ms();

	return until_ms <= now_ms ? 1 : (u_int)MIN(until_ms - now_ms, TN_FOREVER);
}

enum status lock_request_run(const struct lock_member *members, size_t count, uint64_t until_ms)
{
	struct tenure *session = members[0].file->entry->session;
	struct request *request = request_new(members, count);

	if (!request)
		return ST_NO_MEMORY;
	request->waits = until_ms && session->locks_parked < MOST_PARKED;
	session->locks_parked += request->waits;
	CALL_STEP(&request->call, TN_LOCK_SET, NO_TARGET, lock_set) =
		(tn_lock_set){ { (u_int)count, request->members },
			       request->waits ? wait_ms_until(until_ms) : 0,
			       false };
	request->call.take = take_reply;
	request->call.blocks_nothing = true;
	request->call.exchange.term = session->lock_term;
	call_start(&request->call, session);
	return await(request);
}
