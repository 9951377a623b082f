/* Grants: breaking them, and the holders' answers. */
#include <assert.h>

#include "oplock/internal.h"

enum {
	MOST_TIMEOUTS = 10 /* that one break may last while its holder writes */
};

static uint64_t key_code(const struct oplock_key *key)
{
	return hash_more(hash_more(key->client, key->chosen[0]), key->chosen[1]);
}

struct oplock_grant *oplock_find(const struct oplock_file *file, const struct oplock_key *key)
{
	hash_each_match(at, &file->grants, key_code(key)) {
		struct oplock_grant *grant = container_of(at, struct oplock_grant, by_key);

		if (key_owns(key, grant))
			return grant;
	}
	return NULL;
}

void oplock_attach(struct oplock_file *file, struct oplock_grant *grant)
{
	assert(grant->key.client && !oplock_find(file, &grant->key));
	grant->file = file;
	grant->sequence = ++file->env->last_sequence;
	hash_insert(&file->grants, &grant->by_key, key_code(&grant->key));
}

bool oplock_detach_if_idle(struct oplock_grant *grant)
{
	if (grant->opens || grant->held)
		return false;
	hash_remove(&grant->file->grants, &grant->by_key);
	return true;
}

void grant_hold(struct oplock_grant *grant, unsigned rights)
{
	struct oplock_file *file = grant->file;
	int more_handles = !!(rights & CACHE_H) - !!(grant->held & CACHE_H);

	file->holders[grant->kind] += (rights != 0) - (grant->held != 0);
	file->handle_holders += more_handles;
	file->lasting_handle_holders += grant_lasts(grant) ? more_handles : 0;
	grant->sequence = ++file->env->last_sequence;
	if (rights & ~grant->held & CACHE_W) {
		file->writer = grant;
		grant->writing_since = grant->sequence;
	} else if (grant->held & ~rights & CACHE_W) {
		file->writer = NULL;
		file->sizes_answered = file->sizes_asked;
	}
	grant->held = grant->offered = grant->target = grant->broken_from = rights;
	grant->state = GRANT_STEADY;
	list_remove(&grant->link);
	if (rights)
		list_append(&file->steady, &grant->link);
}

void oplock_suspend(struct oplock_grant *grant)
{
	unsigned held = grant->held;

	assert(grant->state == GRANT_STEADY && !grant->opens);
	grant_hold(grant, CACHE_NONE);
	oplock_detach_if_idle(grant);
	grant->file = NULL;
	grant->held = held;
}

void oplock_resume(struct oplock_file *file, struct oplock_grant *grant)
{
	unsigned held = grant->held;

	grant->held = CACHE_NONE;
	oplock_attach(file, grant);
	grant_hold(grant, held);
}

void oplock_make_lasting(struct oplock_grant *grant)
{
	struct oplock_file *file = grant->file;

	if (grant_lasts(grant))
		return;
	assert(grant->kind == HOLDER_NATIVE);
	grant->kind = HOLDER_LASTING;
	file->holders[HOLDER_NATIVE] -= grant->held != 0;
	file->holders[HOLDER_LASTING] += grant->held != 0;
	file->lasting_handle_holders += !!(grant->held & CACHE_H);
	if (grant->state == GRANT_STEADY)
		grant_note_close(grant);
}

unsigned holdable(enum holder_kind kind, unsigned rights)
{
	if (!(rights & CACHE_R))
		return CACHE_NONE;
	if (holder_rules[kind].is_whole)
		return rights & CACHE_H ? rights & CACHE_BATCH : CACHE_NONE;
	if (!(rights & CACHE_W) && !holder_rules[kind].by_steps &&
	    !holder_rules[kind].outlives_opens)
		return CACHE_R;
	return rights & CACHE_BATCH;
}

static void send_break(struct oplock_grant *grant, unsigned to, const char *cause)
{
	struct oplock_env *env = grant->file->env;
	struct oplock_notice notice = {
		.kind = NOTICE_BREAK,
		.from = grant->held,
		.to = to,
		.continues = grant->broken_from != grant->held,
		.needs_answer = grant->held != CACHE_R || holder_rules[grant->kind].confirms,
	};

	if (notice.needs_answer) {
		grant->state = GRANT_BREAKING;
		grant->offered = to;
		grant->sequence = ++env->last_sequence;
		grant->deadline_ms = env->now_ms + env->break_timeout_ms;
		grant->last_deadline_ms = env->now_ms + MOST_TIMEOUTS * env->break_timeout_ms;
		list_move_to_end(&grant->file->breaking, &grant->link);
	} else {
		grant_hold(grant, to);
	}
	notice.sequence = grant->sequence;
	env->notify(grant, &notice, cause);
}

/* A holder has one notice at a time: a deeper break only lowers the target of the next. */
static void lower(struct oplock_grant *grant, unsigned keep, const char *cause)
{
	grant->target = holdable(grant->kind, grant->target & keep);
	if (grant->state == GRANT_STEADY && grant->target != grant->held)
		send_break(grant, grant->target, cause);
}

static void apply_rule(struct oplock_grant *grant, enum oplock_op op, const struct oplock_key *key,
		       const char *cause)
{
	struct break_rule rule = op_rules[op].holder[grant->kind];
	bool spared = key_owns(key, grant) &&
		      !((op == OP_WRITE || op == OP_LOCK) && grant->target == CACHE_R &&
			grant->state == GRANT_STEADY && holder_rules[grant->kind].own_write_breaks);

	if (!spared && (grant->held & rule.conflicts))
		lower(grant, rule.keeps, cause);
}

void oplock_break_ahead(struct oplock_file *file, enum oplock_op op, const struct oplock_key *key)
{
	oplock_break_for_cause(file, op, key, op_rules[op].name);
}

void oplock_break_for_cause(struct oplock_file *file, enum oplock_op op,
			    const struct oplock_key *key, const char *cause)
{
	unsigned at_stake = 0;

	if (file->writer) { /* and so the only holder */
		apply_rule(file->writer, op, key, cause);
		return;
	}
	for (int kind = 0; kind < HOLDER_KINDS; kind++)
		at_stake |= file->holders[kind] ? op_rules[op].holder[kind].conflicts : 0;
	if (!(at_stake & (CACHE_R | (file->handle_holders ? CACHE_H : 0))))
		return;
	list_each(at, &file->breaking)
		apply_rule(container_of(at, struct oplock_grant, link), op, key, cause);
	list_each_safe(at, &file->steady)
		apply_rule(container_of(at, struct oplock_grant, link), op, key, cause);
}

/* A holder that has nothing open must not cost a sole opener its W. */
static bool is_in_writers_way(const struct oplock_ticket *ticket, const struct oplock_grant *grant)
{
	return ticket->seeks_write && ticket->acts_as == ticket->op && grant_lasts(grant) &&
	       !key_owns(&ticket->key, grant) && (!grant->data_opens || !grant->target);
}

static void clear_writers_way(const struct oplock_ticket *ticket, struct list *grants)
{
	list_each_safe(at, grants) {
		struct oplock_grant *grant = container_of(at, struct oplock_grant, link);

		if (is_in_writers_way(ticket, grant))
			lower(grant, CACHE_NONE, op_rules[ticket->op].name);
	}
}

void grants_break_for(const struct oplock_ticket *ticket)
{
	struct oplock_file *file = ticket->file;

	if (ticket->seeks_write && file->holders[HOLDER_LASTING]) {
		clear_writers_way(ticket, &file->breaking);
		clear_writers_way(ticket, &file->steady);
	}
	oplock_break_ahead(file, ticket->op, &ticket->key);
}

bool grants_hold_up(const struct oplock_ticket *ticket)
{
	const struct op_rules *op = &op_rules[ticket->acts_as];

	if (ticket->op == OP_AWAIT_BREAKS)
		return !list_empty(&ticket->file->breaking);
	list_each(at, &ticket->file->breaking) {
		const struct oplock_grant *grant = container_of(at, struct oplock_grant, link);
		/* One that already waits goes on waiting through the follow-up breaks. */
		unsigned rights = ticket->state == TICKET_OUT ? grant->held : grant->broken_from;

		if (is_in_writers_way(ticket, grant))
			return true;
		if (!key_owns(&ticket->key, grant) &&
		    (rights & op->holder[grant->kind].conflicts) &&
		    ((rights & op->waits_for) || holder_rules[grant->kind].confirms))
			return true;
	}
	return false;
}

static bool must_ask_writer(const struct oplock_ticket *ticket)
{
	const struct oplock_grant *writer = ticket->file->writer;

	return op_asks_size(ticket->op) && writer && holder_rules[writer->kind].reports_size &&
	       !key_owns(&ticket->key, writer);
}

bool grants_owe_size(const struct oplock_ticket *ticket)
{
	return must_ask_writer(ticket) && ticket->file->sizes_answered < ticket->answer_needed;
}

static void send_size_question(struct oplock_file *file)
{
	struct oplock_grant *writer = file->writer;
	struct oplock_notice notice = {
		.kind = NOTICE_ASK_SIZE,
		.from = writer->held,
		.to = writer->held,
		.needs_answer = true,
		.sequence = writer->sequence,
	};

	file->sizes_asked++;
	file->size_deadline_ms = file->env->now_ms + file->env->break_timeout_ms;
	file->env->notify(writer, &notice, op_rules[OP_STAT].name);
}

/* Only a question sent after the stat arrived will do: an earlier answer may predate a write. */
void grants_ask_size(struct oplock_ticket *ticket)
{
	struct oplock_file *file = ticket->file;

	if (!must_ask_writer(ticket))
		return;
	if (!ticket->answer_needed)
		ticket->answer_needed = file->sizes_asked + 1;
	if (grants_owe_size(ticket) && file->sizes_answered == file->sizes_asked)
		send_size_question(file);
}

bool oplock_size_answered(struct oplock_grant *grant)
{
	struct oplock_file *file = grant->file;

	if (file->writer != grant || file->sizes_answered == file->sizes_asked)
		return false;
	file->sizes_answered = file->sizes_asked;
	queue_serve_next(file);
	return true;
}

enum status oplock_check_acknowledgement(const struct oplock_grant *grant, uint64_t sequence,
					 unsigned keep)
{
	if (grant->state != GRANT_BREAKING || (sequence && sequence != grant->sequence))
		return ST_NO_BREAK;
	return (keep & ~grant->offered) || keep != holdable(grant->kind, keep) ? ST_INVALID : ST_OK;
}

enum status oplock_acknowledge(struct oplock_grant *grant, uint64_t sequence, unsigned keep)
{
	unsigned target = holdable(grant->kind, grant->target & keep), from = grant->broken_from;
	enum status st = oplock_check_acknowledgement(grant, sequence, keep);

	if (st != ST_OK)
		return st;
	if (grant_lasts(grant) && !grant->data_opens) {
		keep &= ~CACHE_W;
		target &= ~CACHE_W;
	}
	grant_hold(grant, keep);
	if (target != keep) {
		bool one_step = holder_rules[grant->kind].by_steps && keep != CACHE_R;

		grant->target = target;
		grant->broken_from = from;
		send_break(grant, one_step ? target | CACHE_R : target, "deeper-break");
	}
	queue_serve_next(grant->file);
	return ST_OK;
}

enum status oplock_acknowledge_closing(struct oplock_grant *grant, uint64_t sequence)
{
	if (oplock_check_acknowledgement(grant, sequence, CACHE_NONE) != ST_OK ||
	    !(grant->held & CACHE_H) || !grant->opens)
		return oplock_acknowledge(grant, sequence, CACHE_NONE);
	grant->state = GRANT_CLOSING;
	grant->offered = grant->target = CACHE_NONE;
	return ST_OK;
}

void oplock_recall(struct oplock_grant *grant, unsigned keep, const char *cause)
{
	lower(grant, keep, cause);
}

void oplock_revoke(struct oplock_grant *grant, const char *cause)
{
	struct oplock_notice notice = { .kind = NOTICE_REVOKED, .from = grant->held };

	if (!grant->held)
		return;
	grant_hold(grant, CACHE_NONE);
	notice.sequence = grant->sequence;
	grant->file->env->notify(grant, &notice, cause);
	queue_serve_next(grant->file);
}

void oplock_abandon(struct oplock_grant *grant)
{
	if (!grant->held)
		return;
	grant_hold(grant, CACHE_NONE);
	queue_serve_next(grant->file);
}

void oplock_release(struct oplock_grant *grant, uint64_t sequence)
{
	if (sequence >= (grant->state == GRANT_STEADY ? grant->reported : grant->sequence))
		oplock_abandon(grant);
}

void grant_note_write(struct oplock_grant *grant)
{
	const struct oplock_env *env = grant->file->env;

	if (grant->state == GRANT_BREAKING && holder_rules[grant->kind].writes_buy_time)
		grant->deadline_ms =
			MIN(env->now_ms + env->break_timeout_ms, grant->last_deadline_ms);
}

void grant_note_close(struct oplock_grant *grant)
{
	if (!grant->opens && grant->held && (!grant_lasts(grant) || grant->state == GRANT_CLOSING))
		grant_hold(grant, CACHE_NONE);
	if (grant_lasts(grant) && !grant->data_opens && grant->state == GRANT_STEADY &&
	    (grant->held & CACHE_W))
		grant_hold(grant, grant->held & ~CACHE_W);
}

bool oplock_awaits_answers(const struct oplock_file *file)
{
	return !list_empty(&file->breaking) || file->sizes_answered != file->sizes_asked;
}

void oplock_each_overdue(struct oplock_file *file, void (*late)(struct oplock_grant *grant))
{
	uint64_t now_ms = file->env->now_ms;

	if (file->sizes_answered != file->sizes_asked && file->size_deadline_ms <= now_ms) {
		late(file->writer);
		return;
	}
	list_each_safe(at, &file->breaking) {
		struct oplock_grant *grant = container_of(at, struct oplock_grant, link);

		if (grant->deadline_ms <= now_ms)
			late(grant);
	}
}
