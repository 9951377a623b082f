/* Advisory locks. Waiters are handed theirs in order, so that no newcomer slips in between. */
#include "server/files/internal.h"

static enum status set(struct files_client *client, struct node *node,
		       const struct advisory_lock *wanted)
{
	struct advisory_table *table = &node->core.advisory;
	size_t before = advisory_count(table);
	enum status st = advisory_set(table, &node->core.locks, wanted,
				      atomic_load(&client->locks) < MOST_LOCKS_PER_CLIENT);

	atomic_fetch_add(&client->locks, advisory_count(table) - before);
	return st;
}

static struct files_call *waiter_at(struct list *at)
{
	return container_of(at, struct files_call, lock_wait.in_node);
}

static void end_wait(struct files_call *call, enum status outcome)
{
	call->lock_wait.outcome = outcome;
	list_remove(&call->lock_wait.in_node);
	job_wake(call->job);
}

void advisory_serve_waiters(struct node *node)
{
	/* A shared lock may replace an exclusive one, and so make way for an earlier waiter. */
	for (bool again = true; again;) {
		again = false;
		list_each_safe(at, &node->lock_waiters) {
			struct files_call *call = waiter_at(at);
			enum status st = set(call->client, node, &call->lock_wait.wanted);

			again |= st == ST_OK && call->lock_wait.wanted.kind == ADVISORY_SHARED;
			if (st != ST_LOCKED)
				end_wait(call, st);
		}
	}
}

static bool has_handle_of(const struct node *node, const struct files_client *client)
{
	list_each(at, &node->handles)
		if (container_of(at, struct handle, in_node)->client == client)
			return true;
	return false;
}

void advisory_note_close(struct handle *handle)
{
	struct node *node = handle->node;
	struct advisory_table *table = &node->core.advisory;
	size_t before = advisory_count(table);

	list_each_safe(at, &node->lock_waiters)
		if (waiter_at(at)->lock_wait.handle_id == handle->id)
			end_wait(waiter_at(at), ST_BAD_HANDLE);
	if (before && !has_handle_of(node, handle->client)) {
		advisory_drop_client(table, handle->client->info.id);
		atomic_fetch_sub(&handle->client->locks, before - advisory_count(table));
	}
	advisory_serve_waiters(node);
}

static void start_waiting(struct files_call *call, const struct handle *handle,
			  const struct advisory_lock *wanted)
{
	struct advisory_lock unlock = *wanted;

	/* As flock(2) does: two that convert at once would otherwise wait for each other. */
	unlock.kind = ADVISORY_NONE;
	if (wanted->whole_file)
		set(call->client, handle->node, &unlock);
	call->lock_wait = (struct lock_wait){ .shard = handle->node->shard,
					      .wanted = *wanted,
					      .handle_id = handle->id,
					      .outcome = ST_PARKED };
	list_append(&handle->node->lock_waiters, &call->lock_wait.in_node);
}

/* A lock that was handed over before the cancel is kept, and reported. */
static enum status go_on_waiting(struct files_call *call)
{
	struct lock_wait *wait = &call->lock_wait;
	enum status st;

	shard_lock(wait->shard);
	st = wait->outcome;
	if (st == ST_PARKED && atomic_load(&call->job->cancelled)) {
		list_remove(&wait->in_node);
		st = ST_CANCELLED;
	}
	shard_unlock(wait->shard);
	if (st != ST_PARKED)
		wait->shard = NULL;
	return st;
}

static enum status lock_locked(struct files_call *call, const struct handle *handle,
			       const struct advisory_lock *wanted, bool waits)
{
	enum status st = handle->link ? set(call->client, handle->node, wanted) : ST_BAD_HANDLE;

	if (st == ST_LOCKED && waits)
		start_waiting(call, handle, wanted);
	else if (st != ST_OK)
		return st;
	advisory_serve_waiters(handle->node);
	if (st == ST_OK && wanted->kind != ADVISORY_EXCLUSIVE && !wanted->whole_file)
		node_wake_waiters(handle->node);
	return st;
}

static enum status find_handle(struct files_call *call, uint64_t id,
			       const struct advisory_lock *wanted, unsigned any_access,
			       struct subject *subject)
{
	enum status st =
		advisory_is_valid(wanted) ? subject_find_handle(call, id, subject) : ST_INVALID;

	if (st == ST_OK && wanted->kind != ADVISORY_NONE &&
	    !(subject->handle->open.mode.access & any_access))
		return ST_DENIED;
	return st;
}

enum status files_lock_advisory(struct files_call *call, uint64_t handle_id,
				struct advisory_lock wanted, bool waits)
{
	bool needs_write = wanted.kind == ADVISORY_EXCLUSIVE && !wanted.whole_file;
	struct subject subject = { 0 };
	enum status st;

	if (call->lock_wait.shard)
		return go_on_waiting(call);
	wanted.client = call->client->info.id;
	st = find_handle(call, handle_id, &wanted,
			 needs_write ? ACCESS_WRITE : ACCESS_READ | ACCESS_WRITE, &subject);
	if (st == ST_OK) {
		shard_lock(subject.handle->node->shard);
		st = lock_locked(call, subject.handle, &wanted, waits);
		shard_unlock(subject.handle->node->shard);
	}
	st = subject_end(call, &subject, st, NULL);
	return call->lock_wait.shard ? go_on_waiting(call) : st;
}

enum status files_test_advisory(struct files_call *call, uint64_t handle_id,
				struct advisory_lock wanted, struct advisory_lock *in_the_way)
{
	struct subject subject = { 0 };
	enum status st =
		find_handle(call, handle_id, &wanted, ACCESS_READ | ACCESS_WRITE, &subject);

	wanted.client = call->client->info.id;
	if (st == ST_OK) {
		struct node *node = subject.handle->node;

		shard_lock(node->shard);
		*in_the_way = advisory_test(&node->core.advisory, &node->core.locks, &wanted);
		shard_unlock(node->shard);
		if (in_the_way->client != wanted.client)
			in_the_way->pid = 0;
		in_the_way->client = in_the_way->owner = 0;
	}
	return subject_end(call, &subject, st, NULL);
}
