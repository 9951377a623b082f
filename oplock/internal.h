/*
 * Between request.c and grant.c, which move rights, and queue.c, which orders operations; and
 * between the three files behind locking.h.
 */
#ifndef OPLOCK_INTERNAL_H
#define OPLOCK_INTERNAL_H

#include "oplock/oplock.h"

static inline bool key_owns(const struct oplock_key *key, const struct oplock_grant *grant)
{
	return oplock_keys_equal(key, &grant->key);
}

static inline bool grant_lasts(const struct oplock_grant *grant)
{
	return holder_rules[grant->kind].outlives_opens;
}

/* Ends any break, and leaves the grant steady with these rights. */
void grant_hold(struct oplock_grant *grant, unsigned rights);

/* The most of `rights` that this kind of holder can have. */
unsigned holdable(enum holder_kind kind, unsigned rights);

/* Starts the breaks that the ticket's operation needs. */
void grants_break_for(const struct oplock_ticket *ticket);

/* Whether a break under way holds up the operation. */
bool grants_hold_up(const struct oplock_ticket *ticket);

/* Whether a stat still lacks the writer's answer; and asking for that. */
bool grants_owe_size(const struct oplock_ticket *ticket);
void grants_ask_size(struct oplock_ticket *ticket);

/* The holder of W has begun a write. */
void grant_note_write(struct oplock_grant *grant);

/* An open under the grant has closed. */
void grant_note_close(struct oplock_grant *grant);

/* Wakes the first waiter that can go on. Every event ends with this. */
void queue_serve_next(struct oplock_file *file);

/* lockqueue.c */

static inline struct lock_member *member_at(struct list *link)
{
	return container_of(link, struct lock_member, link);
}

static inline bool member_is_unit(const struct lock_member *member)
{
	return member->lock.rules == RULES_UNIT;
}

/* Of two on one file: whether it matters which goes first. */
bool members_are_rivals(const struct lock_member *a, const struct lock_member *b);

/* Whether the file's locks, or so many rivals that go first, leave no room for it. */
bool member_is_kept_out(const struct lock_member *member, unsigned ahead);

/* Those in its file's queue; or only those that have been woken to take their locks. */
unsigned lock_queue_count_rivals(const struct lock_member *member, bool only_clear);

/* After any change to a file, or to each of a request's: wakes the requests that are now clear. */
void lock_queue_review(struct lock_file *file);
void lock_queues_review(const struct lock_request *request);

void request_give_verdict(struct lock_request *request, enum status verdict);

#endif
