/* Between request.c and grant.c, which move rights, and queue.c, which orders operations. */
#ifndef OPLOCK_INTERNAL_H
#define OPLOCK_INTERNAL_H

#include "oplock/oplock.h"

static inline bool key_owns(const struct oplock_key *key, const struct oplock_grant *grant)
{
	return key->client == grant->key.client && key->chosen[0] == grant->key.chosen[0] &&
	       key->chosen[1] == grant->key.chosen[1];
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

/* An open under the grant has closed. */
void grant_note_close(struct oplock_grant *grant);

/* Wakes the first waiter that can go on. Every event ends with this. */
void queue_serve_next(struct oplock_file *file);

#endif
