/*
 * Puts a request for locks to the core, under the right mutexes. One that need not wait takes only
 * its files' shards. One that waits takes the waiters' mutex before them, and all shards to look
 * for a deadlock.
 */
#include "server/files/internal.h"
#include "util/clock.h"

static void set_timer(struct files *files)
{
	struct lock_waiting *waiting = &files->lock_waiting;
	uint64_t now_ms = clock_ms(), next_ms;

	pthread_mutex_lock(&waiting->lock);
	next_ms = waiting->timer_due_ms = locking_expire(&waiting->waiters, now_ms);
	pthread_mutex_unlock(&waiting->lock);
	if (next_ms != NO_DEADLINE)
		timer_set_ms(waiting->timer, next_ms - now_ms);
}

static void on_timer(evutil_socket_t fd, short what, void *files)
{
	set_timer(files);
}

static void on_earlier_deadline(struct task *task)
{
	struct files *files = container_of(task, struct files, lock_waiting.timer_setter);

	atomic_store(&files->lock_waiting.setter_is_posted, false);
	set_timer(files);
}

bool lock_turns_start(struct files *files)
{
	struct lock_waiting *waiting = &files->lock_waiting;

	pthread_mutex_init(&waiting->lock, NULL);
	lock_waiters_init(&waiting->waiters);
	waiting->timer_due_ms = NO_DEADLINE;
	waiting->timer_setter.run = on_earlier_deadline;
	waiting->timer = evtimer_new(loop_base(files->loop), on_timer, files);
	return waiting->timer != NULL;
}

/* Under the waiters' mutex. */
static void mind_deadline(struct files *files, uint64_t deadline_ms)
{
	struct lock_waiting *waiting = &files->lock_waiting;

	if (deadline_ms < waiting->timer_due_ms &&
	    !atomic_exchange(&waiting->setter_is_posted, true))
		loop_post(files->loop, &waiting->timer_setter);
}

static size_t count_on_its_files(const struct locking *locking)
{
	size_t count = 0;

	for (size_t i = 0; i < locking->request.count; i++)
		if (locking->members[i].is_first_on_file)
			count += lock_table_count(&locking->members[i].file->table);
	return count;
}

/* Whatever its files gain or lose between these two is its client's. */
static size_t lock_its_files(const struct locking *locking)
{
	shards_lock(locking->call->files, locking->shards);
	return count_on_its_files(locking);
}

static void unlock_its_files(const struct locking *locking, size_t count_before)
{
	locking_trim_kernel(locking);
	atomic_fetch_add(&locking->call->client->locks, count_on_its_files(locking) - count_before);
	shards_unlock(locking->call->files, locking->shards);
}

/* Under the shard's lock: whether nobody else can have been given a lock that its client kept. */
static bool may_have_kept_locks(const struct handle *handle)
{
	return handle->lock_claim == CLAIM_OPEN ||
	       (handle->open.grant && (handle->open.grant->held & CACHE_W));
}

static enum status attempt(struct locking *locking, struct lock_spares *spares)
{
	size_t held = atomic_load(&locking->call->client->locks);
	enum status st;

	for (size_t i = 0; i < locking->request.count; i++) {
		if (!locking->handles[i]->link)
			return ST_BAD_HANDLE;
		if (locking->was_kept && !lock_releases(&locking->members[i].lock) &&
		    !may_have_kept_locks(locking->handles[i]))
			return ST_REVOKED;
	}
	st = locking_attempt(&locking->request, spares,
			     MOST_LOCKS_PER_CLIENT - MIN(held, MOST_LOCKS_PER_CLIENT));
	for (size_t i = 0; st == ST_OK && !locking->was_kept && i < locking->request.count; i++)
		if (!lock_releases(&locking->members[i].lock))
			lock_claims_forfeit(locking->handles[i]->node, locking->call->client);
	return st;
}

static enum status attempt_at_once(struct locking *locking, struct lock_spares *spares)
{
	size_t count = lock_its_files(locking);
	enum status st = attempt(locking, spares);

	unlock_its_files(locking, count);
	return st;
}

/* Under the waiters' mutex and its files' shards. */
static void set_queued(struct locking *locking, bool is_queued)
{
	struct lock_waiters *waiters = &locking->call->files->lock_waiting.waiters;

	atomic_fetch_add(&locking->call->client->lock_waits,
			 (unsigned)(is_queued - locking->request.is_queued));
	if (is_queued)
		locking_enqueue(waiters, &locking->request);
	else
		locking_leave(waiters, &locking->request);
}

static enum status attempt_in_queue(struct locking *locking, struct lock_spares *spares)
{
	size_t count = lock_its_files(locking);
	enum status st = attempt(locking, spares);

	set_queued(locking, st == ST_PARKED);
	unlock_its_files(locking, count);
	return st;
}

static bool untangle(struct locking *locking)
{
	struct files *files = locking->call->files;
	bool tries_again;

	shards_lock(files, ALL_SHARDS);
	tries_again = locking_untangle(&files->lock_waiting.waiters, &locking->request);
	shards_unlock(files, ALL_SHARDS);
	return tries_again;
}

static enum status wait_in_queue(struct locking *locking, struct lock_spares *spares)
{
	struct files *files = locking->call->files;
	bool is_new = !locking->request.is_queued;
	enum status st;

	pthread_mutex_lock(&files->lock_waiting.lock);
	st = attempt_in_queue(locking, spares);
	/* Nobody waits for the last in its queues, if its client has no lock. */
	if (!is_new || atomic_load(&locking->call->client->locks))
		while (st == ST_PARKED && untangle(locking))
			st = attempt_in_queue(locking, spares);
	if (st == ST_PARKED && is_new)
		mind_deadline(files, locking->request.deadline_ms);
	pthread_mutex_unlock(&files->lock_waiting.lock);
	return st;
}

static void note_grant(struct locking *locking)
{
	struct lock_waiting *waiting = &locking->call->files->lock_waiting;

	if (lock_releases(&locking->members[0].lock) ||
	    !atomic_load(&locking->call->client->lock_waits))
		return;
	pthread_mutex_lock(&waiting->lock);
	locking_note_grant(&waiting->waiters, &locking->request);
	pthread_mutex_unlock(&waiting->lock);
}

/* In no queue: the program may be waiting for a client that would queue behind this request. */
static enum status wait_for_local_program(struct locking *locking)
{
	if (clock_ms() >= locking->request.deadline_ms)
		return ST_TIMED_OUT;
	call_poll(locking->call);
	return ST_PARKED;
}

enum status lock_turn_take(struct locking *locking)
{
	struct lock_spares spares = { 0 };
	enum status st = locking_pin(locking);

	if (st != ST_OK)
		return st;
	st = ST_NO_MEMORY;
	locking->is_kept_out_locally = false;
	if (lock_spares_fill(&spares, locking->request.count))
		st = locking->request.is_queued ? ST_PARKED : attempt_at_once(locking, &spares);
	if (st == ST_PARKED)
		st = wait_in_queue(locking, &spares);
	if (st == ST_OK)
		note_grant(locking);
	if (locking->is_kept_out_locally && locking->request.waits)
		st = wait_for_local_program(locking);
	locking_unpin(locking);
	lock_spares_free(&spares);
	return st;
}

void lock_turn_give_up(struct locking *locking)
{
	struct files *files = locking->call->files;

	if (!locking->request.is_queued)
		return;
	pthread_mutex_lock(&files->lock_waiting.lock);
	shards_lock(files, locking->shards);
	set_queued(locking, false);
	shards_unlock(files, locking->shards);
	pthread_mutex_unlock(&files->lock_waiting.lock);
}
