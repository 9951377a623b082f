/* Breaking, closing and dismissing on an administrator's word, or to stop. */
#include "server/files/inspect.h"

#include "server/files/internal.h"
#include "util/text.h"

static unsigned recall_each(struct list *grants, unsigned keep, const struct share *share,
			    const char *cause)
{
	unsigned count = 0;

	list_each_safe(at, grants) {
		struct oplock_grant *grant = container_of(at, struct oplock_grant, link);

		if (share && grant_of(grant)->share != share)
			continue;
		count += (grant->held & ~keep) != 0;
		oplock_recall(grant, keep, cause);
	}
	return count;
}

unsigned node_recall(struct node *node, unsigned keep, const struct share *share, const char *cause)
{
	unsigned count = recall_each(&node->core.breaking, keep, share, cause);

	return count + recall_each(&node->core.steady, keep, share, cause);
}

enum status files_break(struct files_call *call, const struct file_name *name, unsigned keep,
			unsigned *count)
{
	struct subject subject = { 0 };
	enum status st = call_enter(call, NEEDS_NOTHING);

	if (st == ST_OK)
		st = subject_find(call, &(struct files_target){ .name = *name }, &subject);
	if (st == ST_OK)
		st = call_claim(call, &subject.intent, 1);
	if (st == ST_OK) {
		struct node *node = call_find_claim(call, subject.intent.id)->node;

		shard_lock(node->shard);
		*count = node_recall(node, keep, NULL, "administrator");
		shard_unlock(node->shard);
	}
	return subject_end(call, &subject, st, NULL);
}

static struct handle *find_any_clients_handle(struct files *files, uint64_t id)
{
	struct handle *handle = NULL;

	pthread_mutex_lock(&files->clients_lock);
	for (struct list *at = files->clients.next; !handle && at != &files->clients; at = at->next)
		handle = client_find_by_id(container_of(at, struct files_client, in_files), id);
	pthread_mutex_unlock(&files->clients_lock);
	return handle;
}

/* An NFS client that has not heard of its loss must not be able to reclaim the handle. */
static enum status bar_owner(struct files_call *call, const struct handle *handle)
{
	struct grace *grace = &call->files->grace;
	bool is_barred;

	if (!handle->client->info.nfs_rules || enrollment_bar(handle->client))
		return ST_OK;
	pthread_mutex_lock(&grace->lock);
	is_barred = atomic_load(&handle->client->enrollment.is_barred);
	if (!is_barred)
		grace_park(call);
	pthread_mutex_unlock(&grace->lock);
	return is_barred ? ST_OK : ST_PARKED;
}

enum status files_force_close(struct files_call *call, uint64_t id)
{
	struct handle *handle;
	enum status st;

	if (call->doomed)
		return handle_close(call, NULL);
	handle = find_any_clients_handle(call->files, id);
	if (!handle) {
		/* If this call has waited, the holder has answered by closing it. */
		st = call->claims[0].node ? ST_OK : ST_BAD_HANDLE;
		return call_leave(call, st);
	}
	st = bar_owner(call, handle);
	while (st == ST_OK && !handle_close_unless_trusted(call, handle)) {
		struct intent intent = { .id = &handle->node->id, .op = OP_AWAIT_BREAKS };

		st = call_begin(call, &intent, 1);
	}
	st = call_leave(call, st);
	if (st == ST_OK)
		st = handle_close(call, NULL);
	handle_put(handle, call->job->may_block);
	return st;
}

/* By id, or else by stored account. */
static bool dismiss(struct files *files, uint64_t id, const char *user)
{
	bool found = false;

	pthread_mutex_lock(&files->clients_lock);
	list_each(at, &files->clients) {
		const struct client_info *info =
			&container_of(at, struct files_client, in_files)->info;

		if (user ? !info->caller.has_all_shares && text_same_name(info->caller.user, user)
			 : info->id == id) {
			info->dismiss(info);
			found = true;
		}
	}
	pthread_mutex_unlock(&files->clients_lock);
	return found;
}

bool files_dismiss(struct files *files, uint64_t id)
{
	return dismiss(files, id, NULL);
}

void files_dismiss_user(struct files *files, const char *user)
{
	dismiss(files, 0, user);
}

static void recall_to_stop(struct node *node, void *context)
{
	node_recall(node, CACHE_NONE, NULL, "stopping");
	node_review(node);
}

void files_recall_all(struct files *files)
{
	atomic_store(&files->stopping, true);
	nodes_each(files, NODES_REVIVED, recall_to_stop, NULL);
}

static void note_if_awaiting(struct node *node, void *awaiting)
{
	*(bool *)awaiting |= oplock_awaits_answers(&node->core);
}

bool files_awaits_answers(struct files *files)
{
	bool awaiting = false;

	nodes_each(files, NODES_ALL, note_if_awaiting, &awaiting);
	return awaiting;
}

uint64_t files_write_backs(struct files *files)
{
	return atomic_load(&files->write_backs);
}
