/* Closing, and Windows' form of deleting: a marked name goes at its last close. */
#include <stdlib.h>

#include "server/files/internal.h"
#include "util/log.h"

static void link_free_locked(struct link *link)
{
	list_remove(&link->in_node);
	free(link);
}

/* Clients may share a key, and its notices must go to one that is still there. */
static void pass_grant_on(struct grant *grant, const struct node *node)
{
	list_each(at, &node->handles) {
		const struct handle *other = container_of(at, struct handle, in_node);

		if (other->open.grant == &grant->core) {
			grant->client = other->client;
			return;
		}
	}
}

/* Returns the link if it must now be deleted; it then has a reference to the node. */
static struct link *close_locked(struct handle *handle)
{
	struct oplock_grant *grant = handle->open.grant;
	struct link *link = handle->link;
	struct node *node = handle->node;
	bool doomed;

	if (!link)
		return NULL;
	if (events_wanted(node->files->events))
		events_publish(node->files->events, "close", describe_handle(handle));
	if (handle->open.delete_on_close)
		link->doomed_in = handle->share;
	if (handle->is_delegation)
		oplock_abandon(grant);
	doomed = oplock_close(&node->core, &handle->open) && !link->gone;
	list_remove(&handle->in_node);
	handle->link = NULL;
	if (grant && grant_settle(grant) && (grant->key.client & SHARED_KEY_SPACE))
		pass_grant_on(grant_of(grant), node);
	lock_claim_set(handle, CLAIM_NONE);
	locks_note_close(handle);
	watch_end(handle);
	node_wake_waiters(node);
	if (doomed) {
		node->references++;
		return link;
	}
	if (link->core.opens == 0)
		link_free_locked(link);
	return NULL;
}

static struct link *close_now(struct handle *handle)
{
	struct file_id parent;
	struct link *doomed;
	bool has_written;

	handle_withdraw(handle);
	shard_lock(handle->node->shard);
	has_written = handle->link && handle->has_written;
	if (has_written)
		parent = handle->link->parent;
	doomed = close_locked(handle);
	shard_unlock(handle->node->shard);
	if (has_written)
		break_listing(handle->node->files, &parent, &handle->parent_key);
	return doomed;
}

static void forget_doomed(struct link *link, bool may_block)
{
	struct node *node = link->node;

	shard_lock(node->shard);
	link_free_locked(link);
	shard_unlock(node->shard);
	node_put(node, may_block);
}

static enum status delete_doomed(struct files_call *call)
{
	enum status st = call_enter(call, NEEDS_WORKER);
	struct vfs_place place;

	if (st == ST_OK)
		st = link_resolve(call, call->doomed->node, &call->doomed, &place);
	if (st == ST_OK) {
		/* The open that marked it has passed the share modes already. */
		st = remove_place(call, &place, (struct share_mode){ 0 });
		vfs_release(&place);
	}
	st = call_leave(call, st);
	if (status_is_unfinished(st))
		return st;
	forget_doomed(call->doomed, call->job->may_block);
	call->doomed = NULL;
	return st == ST_STALE ? ST_OK : st;
}

static enum status run_deletion(struct job *job)
{
	struct files_call *call = container_of(job, struct chore, job)->call;
	enum status st = delete_doomed(call);

	if (st != ST_OK && !call->doomed)
		log_warning("a file marked for deletion remains: %s", status_text(st));
	return st;
}

void link_delete_later(struct link *link)
{
	struct chore *chore = chore_new(link->node->files, link->doomed_in, run_deletion, NULL);

	if (!chore) {
		log_warning("a file marked for deletion remains: %s", status_text(ST_NO_MEMORY));
		forget_doomed(link, false);
		return;
	}
	chore->call->doomed = link;
	job_post(&chore->job);
}

void handle_abandon(struct handle *handle)
{
	struct link *doomed = close_now(handle);

	if (doomed)
		link_delete_later(doomed);
}

static void tell_closed(const struct handle *handle)
{
	const struct files_client *client = handle->client;

	if (client->enrollment.is_enrolled)
		client->info.notify(&client->info,
				    &(struct files_notice){ .file = handle->node->id,
							    .closed_handle = handle->number });
}

void handle_take_away(struct handle *handle)
{
	tell_closed(handle);
	handle_abandon(handle);
}

enum status handle_close(struct files_call *call, struct handle *handle)
{
	if (handle) {
		call->parent_key = handle->parent_key;
		call->doomed = close_now(handle);
	}
	return call->doomed ? delete_doomed(call) : ST_OK;
}

bool handle_close_unless_trusted(struct files_call *call, struct handle *handle)
{
	struct oplock_grant *grant;
	bool trusted;

	shard_lock(handle->node->shard);
	grant = handle->link ? handle->open.grant : NULL;
	if (grant)
		oplock_recall(grant, CACHE_NONE, "administrator");
	trusted = grant && grant->held && holder_rules[grant->kind].has_lease;
	if (!trusted) {
		tell_closed(handle);
		call->doomed = close_locked(handle);
	}
	shard_unlock(handle->node->shard);
	if (!trusted)
		handle_withdraw(handle);
	return !trusted;
}

/* Others' cached handles would keep the name delete-pending, and so out of use, for a long time. */
static enum status clear_way_to_delete(struct files_call *call, struct handle *handle)
{
	const struct intent intent = { .id = &handle->node->id, .op = OP_UNLINK, .handle = handle };
	bool is_needed;

	shard_lock(handle->node->shard);
	is_needed =
		handle->link && handle->open.delete_on_close && handle->node->core.handle_holders;
	/* This close may be the answer to a break, for which another such close is waiting. */
	if (is_needed && handle->open.grant && handle->open.grant->state != GRANT_STEADY)
		is_needed = false;
	shard_unlock(handle->node->shard);
	return call_leave(call, is_needed ? call_begin(call, &intent, 1) : ST_OK);
}

enum status files_close(struct files_call *call, uint64_t id)
{
	struct handle *handle;
	enum status st;

	if (call->doomed)
		return handle_close(call, NULL);
	handle = handle_get(call->client, id);
	if (!handle)
		return call_leave(call, ST_BAD_HANDLE);
	st = clear_way_to_delete(call, handle);
	if (st != ST_PARKED)
		st = handle_close(call, handle);
	handle_put(handle, call->job->may_block);
	return st;
}

static bool is_in_the_way(const struct handle *handle, struct share_mode mode)
{
	struct share_table alone = { 0 };

	share_add(&alone, handle->open.mode);
	return share_conflicts(&alone, mode);
}

static struct handle *find_lapsed_handle(const struct files_call *call, const struct claim *claim)
{
	struct node *node = claim->node;
	struct handle *found = NULL;

	shard_lock(node->shard);
	for (struct list *at = node->handles.next; !found && at != &node->handles; at = at->next) {
		struct handle *handle = container_of(at, struct handle, in_node);

		if (handle->client != call->client && is_in_the_way(handle, claim->ticket.mode) &&
		    (handle->is_delegation || files_client_has_lapsed(handle->client)) &&
		    !(handle->open.grant && handle->open.grant->held))
			found = handle;
	}
	if (found)
		handle_ref(found);
	shard_unlock(node->shard);
	return found;
}

bool close_lapsed_handles(const struct files_call *call, const struct claim *claim)
{
	struct handle *handle;
	bool any = false;

	while ((handle = find_lapsed_handle(call, claim))) {
		handle_take_away(handle);
		handle_put(handle, false);
		any = true;
	}
	return any;
}

static bool is_shares_root(struct handle *handle)
{
	bool is_root;

	shard_lock(handle->node->shard);
	is_root = handle->link && !handle->link->name[0];
	shard_unlock(handle->node->shard);
	return is_root;
}

enum status files_set_delete_pending(struct files_call *call, uint64_t id, bool pending)
{
	struct subject subject = { .intent.op = pending ? OP_UNLINK : OP_OPEN_ATTRIBUTES };
	enum status st = call_enter(call, NEEDS_BOTH);
	struct handle *handle;

	if (st == ST_OK)
		st = id ? subject_find(call, &(struct files_target){ id, { 0 } }, &subject)
			: ST_BAD_HANDLE;
	handle = subject.handle;
	if (st == ST_OK && (!handle_may_delete(handle) || is_shares_root(handle)))
		st = ST_DENIED;
	if (st == ST_OK && pending && call_is_for_windows(call))
		st = windows_check_deletable(&subject.file);
	if (st == ST_OK && pending && subject.intent.is_directory)
		st = vfs_check_empty(&subject.file);
	if (st == ST_OK)
		st = call_begin(call, &subject.intent, 1);
	if (st == ST_OK) {
		shard_lock(handle->node->shard);
		if (handle->link) {
			handle->link->core.delete_pending = pending;
			handle->link->doomed_in = handle->share;
			node_wake_waiters(handle->node);
		}
		shard_unlock(handle->node->shard);
	}
	return subject_end(call, &subject, st, NULL);
}

enum status files_unlink_handle(struct files_call *call, uint64_t handle_id)
{
	struct subject subject = { 0 };
	enum status st = call_enter(call, NEEDS_BOTH);

	if (st == ST_OK)
		st = subject_find_handle(call, handle_id, &subject);
	if (st == ST_OK && subject.handle->is_through_link)
		st = ST_DENIED;
	if (st == ST_OK)
		st = link_resolve(call, subject.handle->node, &subject.handle->link,
				  &subject.place);
	subject.has_place = st == ST_OK;
	if (st == ST_OK) {
		call->key = subject.handle->key;
		st = remove_place(call, &subject.place, (struct share_mode){ 0 });
	}
	return subject_end(call, &subject, st, NULL);
}
