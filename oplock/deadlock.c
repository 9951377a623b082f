/*
 * Cycles in the graph of waits. A request waits for the requests of each party whose lock is in its
 * way, and for its rivals ahead in a queue. A cycle of the first kind of edge is a deadlock, and
 * one of its requests is told. One that needs the second kind is of our own making: a request on it
 * passes the queue.
 */
#include "oplock/internal.h"

/* Every file stands still during a search, so one that grows beyond these finds nothing. */
enum {
	MOST_DEPTH = 128,
	MOST_WORK = 100000,
};

struct search {
	struct lock_waiters *waiters;
	struct lock_request *start;
	bool follows_queues;
	unsigned work;
	struct lock_request *found;
};

/* The way from the start to where the search is. */
struct path {
	struct search *search;
	unsigned depth;
	struct lock_request *weak_link; /* the first on it that can be told, or made to pass */
};

/* The functions that walk the graph return true once the search is over. */
static bool leave(struct path path, struct lock_request *request);

static bool spend(struct search *search, size_t work)
{
	search->work += (unsigned)work;
	return search->work > MOST_WORK;
}

/* A request may be worth a second visit, by a path that has a weak link. */
static bool reach(struct path path, struct lock_request *request)
{
	struct search *search = path.search;
	uint64_t *searched = &request->searched[path.weak_link != NULL];

	if (request == search->start) {
		search->found = path.weak_link;
		return search->found != NULL;
	}
	if (*searched == search->waiters->searches || request->verdict != ST_OK ||
	    ++path.depth == MOST_DEPTH)
		return false;
	*searched = search->waiters->searches;
	return leave(path, request);
}

static struct lock_owner party_of(const struct lock *lock)
{
	return lock->party ? (struct lock_owner){ lock->owner.client, lock->party, false }
			   : lock->owner;
}

/* Whether the request's wait may keep the lock from being released. */
static bool holds_up(const struct lock_request *request, const struct lock *held, bool by_owner_too)
{
	struct lock_owner holding = party_of(held);

	for (size_t i = 0; i < request->count; i++) {
		const struct lock *wanted = &request->members[i].lock;
		struct lock_owner waiting = party_of(wanted);

		if (lock_owners_equal(&waiting, &holding) ||
		    (by_owner_too && lock_owners_equal(&wanted->owner, &held->owner)))
			return true;
	}
	return false;
}

/* A visitor, and so it returns the opposite. */
static bool follow_lock(const struct lock *held, void *context)
{
	const struct path *path = context;
	struct search *search = path->search;

	hash_each_match(at, &search->waiters->by_client, hash_number(held->owner.client)) {
		struct lock_request *request = container_of(at, struct lock_request, by_client);

		if (spend(search, request->count) ||
		    (holds_up(request, held, search->follows_queues) && reach(*path, request)))
			return false;
	}
	return !spend(search, 1);
}

/*
 * Any holder may return a unit, so waiting for one is no deadlock. Passing a queue does no harm,
 * and for that a mere suspicion will do.
 */
static bool follow_locks(struct path path, const struct lock_member *member)
{
	return (path.search->follows_queues || !member_is_unit(member)) &&
	       !lock_table_each_in_the_way(&member->file->table, &member->lock, follow_lock, &path);
}

/* Only a set can sit on a unit that is free. Among others, the order of a semaphore stands. */
static bool may_be_passed(const struct lock_member *earlier)
{
	return !member_is_unit(earlier) || earlier->request->count > 1;
}

static bool follow_queue(struct path path, const struct lock_member *member)
{
	if (!path.search->follows_queues || member->request->passes_queue || !member->ahead)
		return false;
	if (!path.weak_link)
		path.weak_link = member->request;
	for (struct list *at = member->file->queue.next; at != &member->link; at = at->next) {
		const struct lock_member *earlier = member_at(at);

		if (spend(path.search, 1) ||
		    (may_be_passed(earlier) && members_are_rivals(earlier, member) &&
		     reach(path, earlier->request)))
			return true;
	}
	return false;
}

static bool leave(struct path path, struct lock_request *request)
{
	if (!path.search->follows_queues && !path.weak_link && !request->is_never_told)
		path.weak_link = request;
	for (size_t i = 0; i < request->count; i++)
		if (follow_locks(path, &request->members[i]) ||
		    follow_queue(path, &request->members[i]))
			return true;
	return false;
}

/* The weak link of a cycle through the start, or NULL. */
static struct lock_request *find_cycle(struct search *search)
{
	search->found = NULL;
	search->waiters->searches++;
	if (search->start->verdict == ST_OK)
		leave((struct path){ .search = search }, search->start);
	return search->found;
}

bool locking_untangle(struct lock_waiters *waiters, struct lock_request *request)
{
	struct search search = { .waiters = waiters, .start = request };
	bool passed_before = request->passes_queue;
	struct lock_request *found;

	while ((found = find_cycle(&search)))
		request_give_verdict(found, ST_DEADLOCK);
	search = (struct search){ .waiters = waiters, .start = request, .follows_queues = true };
	while ((found = find_cycle(&search))) {
		found->passes_queue = true;
		lock_queues_review(found);
	}
	return request->verdict != ST_OK || request->passes_queue != passed_before;
}

static bool holds_up_any(const struct lock_request *request, const struct lock_request *granted)
{
	for (size_t i = 0; i < granted->count; i++)
		if (holds_up(request, &granted->members[i].lock, true))
			return true;
	return false;
}

void locking_note_grant(struct lock_waiters *waiters, const struct lock_request *granted)
{
	uint64_t client = granted->members[0].lock.owner.client;

	hash_each_match(at, &waiters->by_client, hash_number(client)) {
		struct lock_request *request = container_of(at, struct lock_request, by_client);

		if (holds_up_any(request, granted))
			request->wake(request);
	}
}
