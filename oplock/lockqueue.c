/* Requests that wait for locks: their order, and when they are woken. */
#include "oplock/internal.h"

void lock_waiters_init(struct lock_waiters *waiters)
{
	*waiters = (struct lock_waiters){ 0 };
	list_init(&waiters->timed);
}

bool members_are_rivals(const struct lock_member *a, const struct lock_member *b)
{
	return a->request != b->request &&
	       ((member_is_unit(a) && member_is_unit(b)) || lock_refuses(&a->lock, &b->lock) ||
		lock_refuses(&b->lock, &a->lock));
}

/* It has been woken, and will have its locks unless somebody slips in. */
static bool is_clear(const struct lock_request *request)
{
	return request->blocked == 0 && request->verdict == ST_OK;
}

unsigned lock_queue_count_rivals(const struct lock_member *member, bool only_clear)
{
	unsigned count = 0;

	list_each(at, &member->file->queue)
		count += (!only_clear || is_clear(member_at(at)->request)) &&
			 members_are_rivals(member_at(at), member);
	return count;
}

bool member_is_kept_out(const struct lock_member *member, unsigned ahead)
{
	const struct lock_table *table = &member->file->table;

	if (member_is_unit(member))
		return lock_table_count_of(table, RULES_UNIT) + ahead + member->rank >=
		       table->units;
	return ahead || lock_table_refuses(table, &member->lock, NULL);
}

static void review(struct lock_member *member)
{
	struct lock_request *request = member->request;
	bool is_blocked = member_is_kept_out(member, request->passes_queue ? 0 : member->ahead);

	if (is_blocked == member->is_blocked)
		return;
	member->is_blocked = is_blocked;
	if (is_blocked)
		request->blocked++;
	else if (--request->blocked == 0)
		request->wake(request);
}

void lock_queue_review(struct lock_file *file)
{
	list_each(at, &file->queue)
		review(member_at(at));
}

void lock_queues_review(const struct lock_request *request)
{
	for (size_t i = 0; i < request->count; i++)
		if (request->members[i].is_first_on_file)
			lock_queue_review(request->members[i].file);
}

void request_give_verdict(struct lock_request *request, enum status verdict)
{
	request->verdict = verdict;
	request->wake(request);
}

static void drop_old_whole_file_lock(const struct lock_member *member)
{
	struct lock release = member->lock;

	release.kind = LOCK_RELEASE_ALL;
	if (release.rules == RULES_WHOLE_FILE)
		lock_table_set(&member->file->table, &release, &(struct lock_spares){ 0 });
}

static void take_place(struct lock_member *member)
{
	member->ahead = lock_queue_count_rivals(member, false);
	member->is_blocked = true;
	list_append(&member->file->queue, &member->link);
}

void locking_enqueue(struct lock_waiters *waiters, struct lock_request *request)
{
	if (request->is_queued)
		return;
	request->is_queued = true;
	request->blocked = (unsigned)request->count;
	hash_insert(&waiters->by_client, &request->by_client,
		    hash_number(request->members[0].lock.owner.client));
	if (request->deadline_ms != NO_DEADLINE)
		list_append(&waiters->timed, &request->timed);
	for (size_t i = 0; i < request->count; i++) {
		drop_old_whole_file_lock(&request->members[i]);
		take_place(&request->members[i]);
	}
	lock_queues_review(request);
}

static void give_up_place(struct lock_member *member)
{
	for (struct list *at = member->link.next; at != &member->file->queue; at = at->next)
		member_at(at)->ahead -= members_are_rivals(member, member_at(at));
	list_remove(&member->link);
}

void locking_leave(struct lock_waiters *waiters, struct lock_request *request)
{
	if (!request->is_queued)
		return;
	request->is_queued = false;
	hash_remove(&waiters->by_client, &request->by_client);
	list_remove(&request->timed);
	for (size_t i = 0; i < request->count; i++)
		give_up_place(&request->members[i]);
	lock_queues_review(request);
}

uint64_t locking_expire(struct lock_waiters *waiters, uint64_t now_ms)
{
	uint64_t next_ms = NO_DEADLINE;

	list_each_safe(at, &waiters->timed) {
		struct lock_request *request = container_of(at, struct lock_request, timed);

		if (request->deadline_ms > now_ms) {
			next_ms = MIN(next_ms, request->deadline_ms);
			continue;
		}
		list_remove(at);
		if (request->verdict == ST_OK)
			request_give_verdict(request, ST_TIMED_OUT);
	}
	return next_ms;
}
