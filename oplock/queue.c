/* Operations: when they may begin, and the order in which those that wait are served. */
#include <assert.h>

#include "oplock/internal.h"

void oplock_file_init(struct oplock_file *file, struct oplock_env *env, bool is_directory)
{
	*file = (struct oplock_file){ .env = env, .is_directory = is_directory };
	lock_file_init(&file->locks);
	list_init(&file->steady);
	list_init(&file->breaking);
	list_init(&file->queue);
}

static bool opens(enum oplock_op op)
{
	return op == OP_OPEN_ATTRIBUTES || op == OP_OPEN_SECURITY || op == OP_OPEN_DATA ||
	       op == OP_OPEN_TO_WRITE || op == OP_OVERWRITE;
}

/* Whether it must let other operations finish first. That is never a wait for a client. */
static bool must_give_way(const struct oplock_ticket *ticket)
{
	const struct oplock_file *file = ticket->file;
	bool changes = op_rules[ticket->op].changes;

	if (file->alone && (changes || opens(ticket->op)))
		return true;
	if (ticket->alone && file->changes)
		return true;
	/* A write-back that began before its grant was lost must land before anything newer. */
	if (file->changes_by_op[OP_WRITE_BACK] && !file->writer)
		return true;
	if (ticket->state != TICKET_OUT)
		return false;
	if (opens(ticket->op) && file->served)
		return true;
	return changes && file->alone_queued && (file->changes || file->served);
}

static bool is_out_of_turn(const struct oplock_ticket *ticket)
{
	const struct list *queue = &ticket->file->queue;

	return ticket->in_turn && !list_empty(queue) && queue->next != &ticket->link;
}

/* Those ahead of it may be waiting for the answer of the very holder that asks. */
static bool has_what_it_acquires(const struct oplock_ticket *ticket)
{
	const struct oplock_grant *own =
		ticket->op == OP_ACQUIRE ? oplock_find(ticket->file, &ticket->key) : NULL;

	return own && own->held;
}

static bool is_blocked(const struct oplock_ticket *ticket)
{
	if (has_what_it_acquires(ticket))
		return false;
	return must_give_way(ticket) || is_out_of_turn(ticket) || grants_hold_up(ticket) ||
	       grants_owe_size(ticket);
}

void queue_serve_next(struct oplock_file *file)
{
	if (file->served)
		return;
	list_each(at, &file->queue) {
		struct oplock_ticket *ticket = container_of(at, struct oplock_ticket, link);

		if (ticket->state != TICKET_BLOCKED)
			continue;
		grants_ask_size(ticket);
		if (!is_blocked(ticket)) {
			ticket->state = TICKET_SERVED;
			file->served = ticket;
			file->env->wake(ticket);
			return;
		}
	}
}

static void park(struct oplock_ticket *ticket, enum ticket_state state)
{
	struct oplock_file *file = ticket->file;

	if (ticket->state == TICKET_OUT) {
		list_append(&file->queue, &ticket->link);
		file->alone_queued += ticket->alone;
	}
	ticket->state = state;
	if (file->served == ticket) {
		file->served = NULL;
		queue_serve_next(file);
	}
}

static void start(struct oplock_ticket *ticket)
{
	struct oplock_file *file = ticket->file;

	assert(!ticket->begun);
	ticket->begun = true;
	if (ticket->state == TICKET_BLOCKED)
		ticket->state = TICKET_HOLDING_PLACE;
	if (ticket->alone && !file->alone)
		file->alone = ticket;
	if (op_rules[ticket->op].changes) {
		file->changes++;
		file->changes_by_op[ticket->op]++;
		file->changes_begun++;
	}
	if (ticket->op == OP_WRITE && file->writer && key_owns(&ticket->key, file->writer))
		grant_note_write(file->writer);
}

void oplock_end(struct oplock_ticket *ticket)
{
	struct oplock_file *file = ticket->file;

	if (ticket->begun && op_rules[ticket->op].changes) {
		file->changes--;
		file->changes_by_op[ticket->op]--;
	}
	if (ticket->state != TICKET_OUT) {
		list_remove(&ticket->link);
		file->alone_queued -= ticket->alone;
	}
	if (file->alone == ticket)
		file->alone = NULL;
	if (file->served == ticket)
		file->served = NULL;
	ticket->state = TICKET_OUT;
	ticket->begun = false;
	ticket->answer_needed = 0;
	queue_serve_next(file);
}

static bool has_write_grant(const struct oplock_ticket *ticket)
{
	const struct oplock_grant *writer = ticket->file->writer;

	return writer && key_owns(&ticket->key, writer) &&
	       ticket->write_back_sequence >= writer->writing_since;
}

/* Lasting H stands for opens for reading, of which the holder tells before it gives H up. */
static enum status check_untold_opens(struct oplock_ticket *ticket)
{
	if (!ticket->file->lasting_handle_holders || !share_denies_reading(ticket->mode))
		return ST_OK;
	ticket->acts_as = OP_DENY_READING;
	oplock_break_ahead(ticket->file, ticket->acts_as, &ticket->key);
	if (grants_hold_up(ticket))
		return ST_PARKED;
	ticket->acts_as = ticket->op;
	return ST_OK;
}

bool oplock_modes_refuse(const struct oplock_file *file, const struct oplock_key *key,
			 struct share_mode mode)
{
	struct share_table others = file->shares;
	const struct oplock_grant *own;

	if (!share_conflicts(&others, mode))
		return false;
	own = oplock_find(file, key);
	if (own && own->stand_in)
		share_remove(&others, own->stand_in->mode);
	return share_conflicts(&others, mode);
}

/*
 * An operation that share modes refuse disturbs only those who cache handles, since they may be
 * the cause. ST_PARKED means that it is refused for now, and that they have been asked.
 */
static enum status check_share_modes(struct oplock_ticket *ticket)
{
	ticket->acts_as = ticket->op;
	if (!oplock_modes_refuse(ticket->file, &ticket->key, ticket->mode))
		return check_untold_opens(ticket);
	ticket->acts_as = op_rules[ticket->op].when_refused;
	oplock_break_ahead(ticket->file, ticket->acts_as, &ticket->key);
	return grants_hold_up(ticket) ? ST_PARKED : ST_SHARING_VIOLATION;
}

enum status oplock_begin(struct oplock_ticket *const *tickets, size_t count)
{
	bool refused = false, blocked = false;

	for (size_t i = 0; i < count; i++) {
		enum status st = check_share_modes(tickets[i]);

		if (st == ST_SHARING_VIOLATION)
			return st;
		if (tickets[i]->op == OP_WRITE_BACK && !has_write_grant(tickets[i]))
			return ST_REVOKED;
		refused |= st == ST_PARKED;
	}
	for (size_t i = 0; i < count; i++) {
		if (!refused)
			grants_break_for(tickets[i]);
		grants_ask_size(tickets[i]);
		blocked |= is_blocked(tickets[i]);
	}
	for (size_t i = 0; i < count; i++) {
		if (blocked)
			park(tickets[i],
			     is_blocked(tickets[i]) ? TICKET_BLOCKED : TICKET_HOLDING_PLACE);
		else
			start(tickets[i]);
	}
	return blocked ? ST_PARKED : ST_OK;
}

static enum status begin_without_waiting(struct oplock_ticket *ticket, bool *break_in_progress)
{
	enum status st = check_share_modes(ticket);

	if (st != ST_OK)
		return st == ST_PARKED ? ST_BATCH_BREAK_UNDERWAY : st;
	grants_break_for(ticket);
	*break_in_progress = grants_hold_up(ticket);
	if (!*break_in_progress)
		start(ticket);
	return ST_OK;
}

static void record_open(struct oplock_file *file, struct oplock_open *open, bool for_data)
{
	share_add(&file->shares, open->mode);
	open->is_for_data = for_data;
	file->data_opens += for_data;
	open->name->opens++;
	if (open->grant) {
		open->grant->opens++;
		open->grant->data_opens += for_data;
		open->grant->write_opens += (open->mode.access & ACCESS_WRITE) != 0;
		open->grant->opens_denying_reading += share_denies_reading(open->mode);
	}
}

enum status oplock_open(struct oplock_ticket *ticket, struct oplock_open *open,
			bool *break_in_progress)
{
	struct oplock_file *file = ticket->file;
	bool for_data = ticket->op == OP_OPEN_DATA || (open->mode.access & ACCESS_ALL);
	enum status st;

	assert(opens(ticket->op));
	if (open->name->delete_pending)
		return ST_DELETE_PENDING;
	if (must_give_way(ticket)) {
		ticket->acts_as = OP_OPEN_ATTRIBUTES; /* it waits for no break yet */
		park(ticket, TICKET_BLOCKED);
		return ST_PARKED;
	}
	ticket->mode = open->mode;
	if (ticket->op == OP_OVERWRITE) {
		ticket->mode.access |= ACCESS_WRITE;
		ticket->mode.share = open->mode.access ? open->mode.share : ACCESS_ALL;
	}
	st = break_in_progress ? begin_without_waiting(ticket, break_in_progress)
			       : oplock_begin(&ticket, 1);
	if (st == ST_OK)
		record_open(file, open, for_data);
	return st;
}

void oplock_open_again(struct oplock_file *file, struct oplock_open *open)
{
	assert(open->grant->data_opens && open->mode.share == ACCESS_ALL);
	open->grant->stand_in = open;
	record_open(file, open, true);
}

void oplock_open_inert(struct oplock_open *open)
{
	assert(!open->mode.access && !open->grant);
	open->name->opens++;
}

bool oplock_close(struct oplock_file *file, struct oplock_open *open)
{
	bool for_data = open->is_for_data;

	share_remove(&file->shares, open->mode);
	file->data_opens -= for_data;
	if (open->grant) {
		open->grant->data_opens -= for_data;
		open->grant->write_opens -= (open->mode.access & ACCESS_WRITE) != 0;
		open->grant->opens_denying_reading -= share_denies_reading(open->mode);
		open->grant->opens--;
		if (open->grant->stand_in == open)
			open->grant->stand_in = NULL;
		grant_note_close(open->grant);
	}
	open->name->delete_pending |= open->delete_on_close;
	open->name->opens--;
	if (open->delete_on_close && open->name->opens && file->lasting_handle_holders)
		oplock_break_ahead(file, OP_DENY_READING,
				   open->grant ? &open->grant->key : &(struct oplock_key){ 0 });
	queue_serve_next(file);
	return open->name->opens == 0 && open->name->delete_pending;
}
