/* Giving rights: as many of those that are wanted as is safe. */
#include "oplock/internal.h"

static unsigned count_others(const struct oplock_grant *grant, enum holder_kind kind)
{
	return grant->file->holders[kind] - (grant->kind == kind && grant->held);
}

/* Under a delegation a client opens the file, and takes shared locks, without asking. */
static bool could_read_and_lock(const struct oplock_grant *grant)
{
	const struct oplock_file *file = grant->file;
	const struct lock all = { .rules = RULES_POSIX, .kind = LOCK_SHARED };

	return share_count_writing(&file->shares) <= grant->write_opens &&
	       share_count_denying_reading(&file->shares) <= grant->opens_denying_reading &&
	       !(lock_table_has_strangers(&file->locks.table, grant->key.client) &&
		 lock_table_refuses(&file->locks.table, &all, NULL));
}

/* What the other opens and grants of the file leave room for. */
static unsigned room_beside_others(const struct oplock_grant *grant)
{
	const struct oplock_file *file = grant->file;
	unsigned room = CACHE_BATCH, others = 0;

	for (int kind = 0; kind < HOLDER_KINDS; kind++)
		others += count_others(grant, kind);
	if (file->writer && file->writer != grant)
		return CACHE_NONE;
	if (file->is_directory && !holder_rules[grant->kind].on_directories)
		return CACHE_NONE;
	if (others || file->data_opens > grant->data_opens || file->is_directory)
		room &= ~CACHE_W;
	/* Under W a client grants itself locks. An open for attributes can keep another's alive. */
	if ((room & CACHE_W) && lock_table_has_strangers(&file->locks.table, grant->key.client))
		room &= ~CACHE_W;
	if (holder_rules[grant->kind].is_whole)
		return could_read_and_lock(grant) ? room : CACHE_NONE;
	if (grant_lasts(grant)) {
		if (share_count_denying_reading(&file->shares) > grant->opens_denying_reading)
			room &= ~CACHE_H;
		return grant->data_opens ? room : room & ~CACHE_W;
	}
	/* [MS-FSA] 2.1.5.18.2: level 2 oplocks and handle leases do not mix. */
	if (count_others(grant, HOLDER_OPLOCK))
		room &= ~CACHE_H;
	if (grant->kind == HOLDER_OPLOCK && !file->writer &&
	    file->handle_holders > file->lasting_handle_holders + file->holders[HOLDER_DELEGATION])
		return CACHE_NONE;
	return room;
}

/* What the changes under way, other than the ticket's own, would not take back. */
static unsigned room_beside_changes(const struct oplock_grant *grant,
				    const struct oplock_ticket *ticket, unsigned rights)
{
	for (enum oplock_op op = 0; grant->file->changes && op < OP_COUNT; op++) {
		struct break_rule rule = op_rules[op].holder[grant->kind];
		unsigned own = ticket && ticket->begun && ticket->op == op;

		if (grant->file->changes_by_op[op] > own && (rights & rule.conflicts))
			rights &= rule.keeps;
	}
	return rights;
}

void oplock_request(struct oplock_grant *grant, const struct oplock_ticket *ticket, unsigned wanted)
{
	const struct list *queue = &grant->file->queue;
	unsigned rights;

	if (grant->state != GRANT_STEADY ||
	    !(list_empty(queue) || (ticket && queue->next == &ticket->link)))
		return;
	wanted = holdable(grant->kind, wanted);
	rights = room_beside_changes(grant, ticket, wanted & room_beside_others(grant));
	rights = holdable(grant->kind, rights);
	if (lock_file_has_mandatory(&grant->file->locks) && !(rights & CACHE_W))
		rights &= ticket && ticket->op == OP_ACQUIRE ? CACHE_R : CACHE_NONE;
	/* Rights that are held change only to a superset: unless lasting, to all that is wanted. */
	if (grant_lasts(grant))
		rights |= grant->held;
	else if (grant->held && (rights != wanted || (grant->held & ~rights)))
		return;
	if (rights != grant->held)
		grant_hold(grant, rights);
}

uint64_t oplock_report(struct oplock_grant *grant)
{
	if (grant_lasts(grant) && grant->state == GRANT_STEADY)
		grant->sequence = ++grant->file->env->last_sequence;
	grant->reported = grant->sequence;
	return grant->sequence;
}

void oplock_note_reclaimed(struct oplock_grant *grant)
{
	grant->writing_since = 0;
}
