/* Opening a file again for a client that had it open, and who may have its locks back. */
#include "server/files/internal.h"

bool files_client_is_in_grace(struct files_client *client)
{
	return atomic_load(&client->enrollment.is_in_grace) &&
	       !atomic_load(&client->files->stopping);
}

void files_call_restore(struct files_call *call, const struct file_id *file)
{
	call->restores = file;
}

void files_call_look(struct files_call *call, bool only_looks)
{
	call->passes_gate = only_looks && (call_is_in_grace(call) || !files_in_grace(call->files));
}

void lock_claim_set(struct handle *handle, enum lock_claim claim)
{
	handle->node->open_lock_claims +=
		(claim == CLAIM_OPEN) - (handle->lock_claim == CLAIM_OPEN);
	handle->lock_claim = claim;
}

void lock_claims_forfeit(struct node *node, const struct files_client *user)
{
	if (!node->open_lock_claims)
		return;
	list_each(at, &node->handles) {
		struct handle *handle = container_of(at, struct handle, in_node);

		if (handle->client != user && handle->lock_claim == CLAIM_OPEN)
			lock_claim_set(handle, CLAIM_FORFEIT);
	}
}

static enum status stat_place(struct files_call *call, const struct file_name *name,
			      const struct file_id *wanted, struct file_attr *attr)
{
	struct vfs_place place;
	enum status st = call_resolve(call, name, &place);

	if (st != ST_OK)
		return st;
	*attr = place.attr;
	vfs_release(&place);
	return place.exists && file_id_equal(&attr->id, wanted) ? ST_OK : ST_STALE;
}

static enum status find(struct files_call *call, const struct reclaim_args *args,
			struct file_attr *attr)
{
	const struct file_name by_id = { .base = &args->file, .path = "" };
	enum status st = call_enter(call, NEEDS_WORKER);

	if (st == ST_OK && stat_place(call, &args->name, &args->file, attr) != ST_OK)
		st = stat_place(call, &by_id, &args->file, attr);
	return call_leave(call, st);
}

/* Outside the grace period, other clients have been let in too. */
static bool is_changed(struct files_call *call, const struct file_attr *attr, uint64_t known)
{
	struct grace *grace = &call->files->grace;
	const struct found_file *found = call->passes_gate ? grace_get_file(grace, attr) : NULL;
	bool is;

	if (!found)
		return !known || known != attr->version;
	is = found->was_changed && (!known || known != found->version);
	grace_put_file(grace);
	return is;
}

static bool is_yet_to_be_given(const struct files_client *client, uint64_t number)
{
	uint64_t id = number - client->enrollment.first_number;

	return id > atomic_load(&client->files->last_handle_id) && id < NUMBERS_PER_RUN;
}

/* A recovery that was cut short begins again from its start. */
enum status reclaim_check_number(struct files_call *call, uint64_t number,
				 const struct file_id *file, bool *is_repeated)
{
	struct handle *handle = number ? handle_get(call->client, number) : NULL;
	bool is_same = handle && file_id_equal(&handle->node->id, file);

	*is_repeated = handle != NULL;
	if (handle)
		handle_put(handle, call->job->may_block);
	if (!call->client->enrollment.is_enrolled || (*is_repeated && !is_same))
		return ST_INVALID;
	return is_yet_to_be_given(call->client, number) ? ST_INVALID : ST_OK;
}

static enum status reopen(struct files_call *call, const struct reclaim_args *args,
			  struct open_result *result, bool has_changed)
{
	bool is_whole = call->passes_gate && !has_changed;
	const struct open_args open = {
		.name = { .base = &args->file, .path = "", .is_handle = args->name.is_handle },
		.access = args->access,
		.share = args->share,
		.kind = KIND_FILE,
		.rights = is_whole ? args->rights : CACHE_NONE,
		.holder = args->holder,
		.reclaims = &(struct reclaimed){ args->handle, is_whole },
	};

	if (has_changed && !(args->share & ACCESS_WRITE))
		return ST_CHANGED;
	return files_open(call, &open, result);
}

enum status files_reclaim(struct files_call *call, const struct reclaim_args *args,
			  struct open_result *result, bool *has_changed)
{
	bool is_repeated;
	enum status st = reclaim_check_number(call, args->handle, &args->file, &is_repeated);

	*result = (struct open_result){ .handle = args->handle };
	*has_changed = false;
	if (st != ST_OK || is_repeated)
		return st;
	call->passes_gate = call_is_in_grace(call);
	call->restores = call->passes_gate ? &args->file : NULL;
	st = find(call, args, &result->attr);
	*has_changed = st == ST_OK && is_changed(call, &result->attr, args->version);
	if (st == ST_OK && args->access)
		st = reopen(call, args, result, *has_changed);
	call->passes_gate = false;
	call->restores = NULL;
	return st;
}

enum status files_stat_in_grace(struct files_call *call, const struct files_target *target,
				struct file_attr *attr)
{
	enum status st;

	call->passes_gate = call_is_in_grace(call);
	st = files_stat(call, target, attr);
	call->passes_gate = false;
	return st;
}
