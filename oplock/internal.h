/* Between grant.c, which moves rights, and queue.c, which orders operations. */
#ifndef OPLOCK_INTERNAL_H
#define OPLOCK_INTERNAL_H

#include "oplock/oplock.h"

static inline bool key_owns(const struct oplock_key *key, const struct oplock_grant *grant)
{
	return key->client == grant->key.client && key->chosen[0] == grant->key.chosen[0] &&
	       key->chosen[1] == grant->key.chosen[1];
}

/* Whether a break under way holds up the operation. */
bool grants_hold_up(const struct oplock_ticket *ticket);

/* Whether a stat still lacks the writer's answer; and asking for that. */
bool grants_owe_size(const struct oplock_ticket *ticket);
void grants_ask_size(struct oplock_ticket *ticket);

/* The last open under the grant has closed. */
void grant_give_up(struct oplock_grant *grant);

/* Wakes the first waiter that can go on. Every event ends with this. */
void queue_serve_next(struct oplock_file *file);

#endif
