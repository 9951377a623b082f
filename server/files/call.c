/* A call's way through the core: entering, claiming files, beginning, and leaving. */
#include <assert.h>
#include <stdlib.h>

#include "server/files/internal.h"
#include "util/clock.h"

struct files_call *files_call_new(struct files *files, struct job *job, struct files_client *client,
				  struct share_access access, const uint64_t key[2])
{
	struct files_call *call = calloc(1, sizeof(*call));

	if (!call)
		return NULL;
	call->files = files;
	call->job = job;
	call->client = client;
	call->access = access;
	if (client) {
		atomic_fetch_add(&client->calls, 1);
		atomic_fetch_add(&files->calls, 1);
	}
	if (client)
		files_call_use_keys(call, 0, key, key);
	return call;
}

void files_call_use_keys(struct files_call *call, uint64_t space, const uint64_t key[2],
			 const uint64_t parent_key[2])
{
	const struct oplock_key nobodys = { 0 };
	uint64_t owner = space ? space : call->client->info.id;

	call->key = key ? (struct oplock_key){ owner, { key[0], key[1] } } : nobodys;
	call->parent_key = parent_key
				   ? (struct oplock_key){ owner, { parent_key[0], parent_key[1] } }
				   : nobodys;
}

void call_wait_on(struct files_call *call, struct node *node)
{
	if (call->waits_on)
		return;
	call->waits_on = node;
	node->references++;
	list_append(&node->waiters, &call->waiting);
}

static void stop_waiting(struct files_call *call)
{
	shard_lock(call->waits_on->shard);
	list_remove(&call->waiting);
	shard_unlock(call->waits_on->shard);
	node_put(call->waits_on, false);
	call->waits_on = NULL;
}

void files_call_move_on(struct files_call *call)
{
	if (call->waits_on)
		stop_waiting(call);
	locking_end(call);
	call->parent_key = call->key;
}

static bool changes_data(enum oplock_op op)
{
	return op == OP_WRITE || op == OP_WRITE_BACK || op == OP_OVERWRITE;
}

static void drop_claim(struct files_call *call, struct claim *claim)
{
	struct node *node = claim->node;

	if (!node)
		return;
	if (claim->is_in_pulse)
		pulse_end_change(call->files->grace.pulse, &node->id);
	if (claim->is_writer)
		vfs_file_count_writer(&node->file, -1);
	claim->is_in_pulse = claim->is_writer = false;
	backer_end(&claim->backer);
	shard_lock(node->shard);
	if (claim->ticket.begun && changes_data(claim->ticket.op))
		lock_claims_forfeit(node, call->client);
	if (claim->ticket.begun && claim->ticket.op == OP_WRITE_BACK)
		node->shard->last_write_back = atomic_fetch_add(&call->files->write_backs, 1) + 1;
	if (claim->ticket.begun && op_rules[claim->ticket.op].changes)
		shard_note_change(call->files, node->shard);
	oplock_end(&claim->ticket);
	shard_unlock(node->shard);
	claim->node = NULL;
	node_put(node, call->job->may_block);
}

static void drop_claims(struct files_call *call)
{
	for (int i = 0; i < MOST_CLAIMS; i++)
		drop_claim(call, &call->claims[i]);
	if (call->renames_directory) {
		atomic_fetch_add(&call->files->directory_renames_done, 1);
		atomic_fetch_sub(&call->files->directory_renames, 1);
		call->renames_directory = false;
	}
}

void files_call_free(struct files_call *call)
{
	if (!call)
		return;
	call->job->may_block = false;
	grace_forget_call(call);
	call_stop_polling(call);
	drop_claims(call);
	locking_end(call);
	if (call->waits_on)
		stop_waiting(call);
	if (call->doomed)
		link_delete_later(call->doomed);
	free(call->spare_node);
	free(call);
}

struct share *call_share(const struct files_call *call)
{
	return call->doomed ? call->doomed->doomed_in : call->access.share;
}

struct handle *call_get_handle(struct files_call *call, uint64_t id)
{
	struct handle *handle = handle_get(call->client, id);

	if (!handle || handle->share == call->access.share)
		return handle;
	handle_put(handle, call->job->may_block);
	return NULL;
}

enum status call_check(const struct files_call *call, enum call_needs needs)
{
	const struct share *share = call_share(call);

	if (!share)
		return ST_NO_SHARE;
	if ((needs & NEEDS_WRITE) && !call->access.may_write)
		return share->config->read_only ? ST_READ_ONLY : ST_DENIED;
	return (needs & NEEDS_WORKER) && !call->job->may_block ? ST_WOULD_BLOCK : ST_OK;
}

enum status call_enter(struct files_call *call, enum call_needs needs)
{
	const struct share *share = call_share(call);
	enum status st = call_check(call, needs);

	if (st == ST_OK)
		st = grace_admit(call);
	if (st != ST_OK)
		return st;
	return vfs_act_as(call->access.identity ? call->access.identity : share->identity);
}

enum status call_leave(struct files_call *call, enum status st)
{
	vfs_act_as_daemon();
	if (st == ST_LEASED) { /* its place in a queue could be in the way of the holder's answer */
		drop_claims(call);
		call_poll(call);
		st = ST_PARKED;
	}
	if (st == ST_PARKED && !call->doomed && atomic_load(&call->job->cancelled))
		st = ST_CANCELLED;
	if (st != ST_PARKED && st != ST_WOULD_BLOCK)
		drop_claims(call);
	/* A read that began on the loop begins again on the worker. */
	for (int i = 0; st == ST_WOULD_BLOCK && i < MOST_CLAIMS; i++)
		if (call->claims[i].ticket.begun)
			drop_claim(call, &call->claims[i]);
	return st;
}

struct gate *gate_of(struct files *files, const struct file_id *directory, const char *name)
{
	uint64_t code = hash_more(directory->inode, vfs_name_code(name));

	return &files->gates[code % GATE_COUNT];
}

enum status call_resolve(struct files_call *call, const struct file_name *name,
			 struct vfs_place *place)
{
	struct share *share = call_share(call);
	struct file_name known = *name;
	struct gate *gate;
	enum status st = share_check(share, false, call->job->may_block);

	if (st != ST_OK)
		return st;
	known.was_issued =
		name->base && call->restores && file_id_equal(name->base, call->restores);
	st = vfs_resolve(share->export, &known, call->job->may_block, place);
	if (st == ST_OK && share_hides(share, place)) {
		vfs_release(place);
		return ST_DENIED;
	}
	if (st != ST_OK || !place->exists)
		return st;
	gate = gate_of(call->files, &place->parent_id, place->name);
	if (atomic_load(&gate->creating) == 0)
		return ST_OK;
	if (!call->job->may_block) {
		vfs_release(place);
		return ST_WOULD_BLOCK;
	}
	pthread_mutex_lock(&gate->lock);
	pthread_mutex_unlock(&gate->lock);
	return ST_OK;
}

void call_wake(struct oplock_ticket *ticket)
{
	job_wake(container_of(ticket, struct claim, ticket)->job);
}

struct claim *call_find_claim(struct files_call *call, const struct file_id *id)
{
	for (int i = 0; i < MOST_CLAIMS; i++)
		if (call->claims[i].node && file_id_equal(&call->claims[i].node->id, id))
			return &call->claims[i];
	return NULL;
}

static bool is_still_wanted(const struct claim *claim, const struct intent *intents, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (file_id_equal(&claim->node->id, intents[i].id))
			return !claim->ticket.begun && claim->ticket.op == intents[i].op;
	return false;
}

static enum status add_claim(struct files_call *call, const struct intent *intent)
{
	const struct oplock_key *key = intent->handle ? &intent->handle->key : &call->key;
	struct claim *claim = call->claims;

	while (claim->node)
		claim++;
	claim->node = node_get(call->files, intent->id, intent->is_directory, &call->spare_node);
	if (!claim->node)
		return ST_NO_MEMORY;
	if (intent->op == OP_CHANGE_ENTRIES)
		key = &call->parent_key;
	claim->job = call->job;
	claim->ticket = (struct oplock_ticket){
		.file = &claim->node->core,
		.op = intent->op,
		.key = *key,
		.mode = intent->mode,
		.write_back_sequence = intent->write_back_sequence,
		.alone = intent->alone,
	};
	return ST_OK;
}

enum status call_claim(struct files_call *call, const struct intent *intents, size_t count)
{
	enum status st = ST_OK;

	assert(count <= MOST_CLAIMS);
	for (int i = 0; i < MOST_CLAIMS; i++)
		if (call->claims[i].node && !is_still_wanted(&call->claims[i], intents, count))
			drop_claim(call, &call->claims[i]);
	for (size_t i = 0; i < count && st == ST_OK; i++)
		if (!call_find_claim(call, intents[i].id))
			st = add_claim(call, &intents[i]);
	return st;
}

/* Under the shard's lock. A write-back was allowed when it was made, before any other's lock. */
static enum status check_intent(struct files_call *call, const struct intent *intent)
{
	struct claim *claim = call_find_claim(call, intent->id);
	const struct handle *handle = intent->handle;

	if (handle && !handle->link)
		return ST_BAD_HANDLE;
	if (handle)
		claim->ticket.in_turn = handle->overwrite_is_pending;
	if (intent->op != OP_WRITE_BACK &&
	    locks_bar(call, claim->node, handle, intent->range, intent->op != OP_READ))
		return ST_LOCKED;
	return ST_OK;
}

/* What has begun on a loop changes nothing there. */
void call_note_begun(struct files_call *call)
{
	for (int i = 0; call->job->may_block && i < MOST_CLAIMS; i++) {
		struct claim *claim = &call->claims[i];

		if (!claim->node || claim->is_in_pulse || !claim->ticket.begun ||
		    !op_rules[claim->ticket.op].changes)
			continue;
		claim->is_in_pulse = true;
		pulse_begin_change(call->files->grace.pulse, &claim->node->id);
		if (call->client && !call_is_for_nfs(call)) /* which sends again after grace */
			atomic_store(&call->client->enrollment.changed_ms, clock_ms());
	}
}

void files_call_mark_changes(struct files_call *call, change_marker *mark, void *context)
{
	call->mark = mark;
	call->mark_context = context;
}

enum status call_begin(struct files_call *call, const struct intent *intents, size_t count)
{
	struct oplock_ticket *tickets[MOST_CLAIMS];
	enum status st = call_claim(call, intents, count);
	size_t ticket_count = 0;
	uint64_t shards = 0;

	if (st != ST_OK)
		return st;
	for (int i = 0; i < MOST_CLAIMS; i++) {
		if (!call->claims[i].node)
			continue;
		tickets[ticket_count++] = &call->claims[i].ticket;
		shards |= shard_bit(call->claims[i].node);
	}
	shards_lock(call->files, shards);
	for (size_t i = 0; i < count && st == ST_OK; i++)
		st = check_intent(call, &intents[i]);
	if (st == ST_OK)
		st = oplock_begin(tickets, ticket_count);
	shards_unlock(call->files, shards);
	if (st == ST_OK)
		call_note_begun(call);
	for (int i = 0; st == ST_SHARING_VIOLATION && i < MOST_CLAIMS; i++)
		if (call->claims[i].node && close_lapsed_handles(call, &call->claims[i]))
			st = ST_RACED;
	return st;
}

static void chore_done(struct job *job, enum status st)
{
	chore_free(container_of(job, struct chore, job));
}

struct chore *chore_new(struct files *files, struct share *share, enum status (*run)(struct job *),
			void *context)
{
	struct chore *chore = calloc(1, sizeof(*chore));

	if (!chore)
		return NULL;
	chore->call =
		files_call_new(files, &chore->job, NULL,
			       (struct share_access){ share, true, share->config, NULL }, NULL);
	if (!chore->call) {
		free(chore);
		return NULL;
	}
	chore->job.loop = files->loop;
	chore->job.workers = files->workers;
	chore->job.run = run;
	chore->job.done = chore_done;
	chore->context = context;
	atomic_fetch_add(&files->busy, 1);
	return chore;
}

void chore_free(struct chore *chore)
{
	struct files *files = chore->call->files;

	files_call_free(chore->call);
	free(chore);
	atomic_fetch_sub(&files->busy, 1);
}
