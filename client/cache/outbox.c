/* Telling the server, in order, of releases and of locks that it does not have. */
#include <stdlib.h>

#include "client/cache/internal.h"

_Static_assert((int)TN_UNLOCK_ALL == (int)LOCK_RELEASE_ALL && (int)TN_UNIT == (int)RULES_UNIT,
	       "kinds and rules go to the wire as they are");

struct batch {
	struct call call;
	struct locks *locks;
	struct handle *handle;
	tn_member members[];
};

tn_lock lock_to_wire(const struct lock *lock)
{
	return (tn_lock){ .owner = lock->owner.id,
			  .kind = (tn_lock_kind)lock->kind,
			  .range = { lock->range.offset, lock->range.length },
			  .rules = (tn_lock_rules)lock->rules,
			  .pid = lock->pid,
			  .party = lock->party };
}

bool outbox_add(struct locks *locks, const struct lock *lock)
{
	if (locks->count == locks->room) {
		size_t room = MAX(2 * locks->room, 4);
		struct lock *larger = reallocarray(locks->outbox, room, sizeof(*larger));

		if (!larger)
			return false;
		locks->outbox = larger;
		locks->room = room;
	}
	locks->outbox[locks->count++] = *lock;
	return true;
}

static void outbox_clear(struct locks *locks)
{
	locks->sent = locks->count = 0;
}

static bool add_visited(const struct lock *lock, void *locks)
{
	return outbox_add(locks, lock);
}

/* Takes the next changes out of the outbox, up to number `end`. */
static struct batch *batch_new(struct locks *locks, struct handle *handle, size_t end)
{
	size_t count = MIN(end - locks->sent, TN_MAX_SET);
	struct batch *batch = calloc(1, sizeof(*batch) + count * sizeof(tn_member));

	if (!batch)
		return NULL;
	batch->locks = locks_get(locks->entry);
	batch->handle = handle;
	handle_use(handle);
	for (size_t i = 0; i < count; i++)
		batch->members[i] =
			(tn_member){ handle->id, lock_to_wire(&locks->outbox[locks->sent++]) };
	CALL_STEP(&batch->call, TN_LOCK_SET, NO_TARGET, lock_set) =
		(tn_lock_set){ { (u_int)count, batch->members }, 0, true };
	batch->call.blocks_nothing = true;
	return batch;
}

static void batch_free(struct batch *batch)
{
	handle_let_go(batch->handle);
	locks_put(batch->locks);
	exchange_clear(&batch->call.exchange);
	free(batch);
}

/* After a lapse the server has none of them, and the recovery sends all that are left. */
static void take_reply(struct call *call)
{
	struct batch *batch = container_of(call, struct batch, call);
	struct entry *entry = entry_use(batch->locks->entry);
	enum status st = call->exchange.status;

	batch->locks->is_sending = false;
	if (st != ST_OK && !recovery_is_overtaken(st))
		locks_lose(entry, st);
	outbox_send(batch->locks);
	batch_free(batch);
	answer_advance(entry);
	session_announce(entry->session);
	entry_put(entry);
}

/* Without a handle, the server has no lock either. Without memory, the next change tries again. */
void outbox_send(struct locks *locks)
{
	struct tenure *session = locks->entry->session;
	struct handle *handle;
	struct batch *batch;

	if (locks->is_sending || (session_is_recovering(session) && !session->is_over))
		return;
	handle = locks->sent < locks->count && !session->is_over ? locks_handle(locks) : NULL;
	if (!handle) {
		outbox_clear(locks);
		return;
	}
	batch = batch_new(locks, handle, locks->count);
	if (!batch)
		return;
	locks->is_sending = true;
	batch->call.take = take_reply;
	batch->call.exchange.term = session->lock_term;
	call_start(&batch->call, session);
}

static bool is_on_its_way(const struct locks *locks)
{
	return locks && (locks->is_sending || locks->sent < locks->count);
}

bool locks_hand_over(struct entry *entry)
{
	struct locks *locks = entry->locks ? locks_get(entry) : NULL;

	if (!locks)
		return false;
	if (locks->are_kept && !lock_table_each(&locks->table, add_visited, locks)) {
		outbox_clear(locks);
		locks_lose(entry, ST_NO_MEMORY);
	}
	locks->are_kept = false;
	outbox_send(locks);
	locks_put(locks);
	return is_on_its_way(entry->locks);
}

enum status locks_await_outbox(struct entry *entry)
{
	enum status st = ST_OK;

	while (st == ST_OK && is_on_its_way(entry->locks) && !entry->session->is_over)
		st = session_await(entry->session);
	return st;
}

/* Releases that come meanwhile join the outbox behind these, and go after the recovery. */
static enum status send_table(struct locks *locks)
{
	enum status st = ST_OK;
	size_t end;

	outbox_clear(locks);
	locks->are_kept = false;
	if (!lock_table_each(&locks->table, add_visited, locks)) {
		outbox_clear(locks);
		return ST_NO_MEMORY;
	}
	for (end = locks->count; st == ST_OK && locks->sent < end && end <= locks->count;) {
		struct handle *handle = locks_handle(locks);
		struct batch *batch = handle ? batch_new(locks, handle, end) : NULL;

		st = handle ? ST_NO_MEMORY : ST_BAD_HANDLE;
		if (batch) {
			st = recovery_run(&batch->call, locks->entry->session);
			batch_free(batch);
		}
	}
	locks->sent = MIN(end, locks->count);
	return st;
}

enum status locks_reclaim(struct entry *entry)
{
	struct locks *locks = locks_get(entry);
	enum status st = send_table(locks);

	if (st != ST_OK && !recovery_is_overtaken(st))
		locks_lose(entry, st);
	locks_put(locks);
	return recovery_is_overtaken(st) ? st : ST_OK;
}
