/* Clients' locks against those of local programs. */
#include "server/files/internal.h"

static bool is_mirrored(const struct handle *handle)
{
	return handle->kind == HANDLE_FILE && !handle->is_stream &&
	       handle->share->config->local_access != LOCAL_NONE;
}

static bool takes_mirrored_lock(const struct locking *locking, size_t index)
{
	return is_mirrored(locking->handles[index]) &&
	       !lock_releases(&locking->members[index].lock);
}

static void unpin_first(const struct locking *locking, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (takes_mirrored_lock(locking, i))
			vfs_file_unpin(&locking->handles[i]->node->file);
}

enum status locking_pin(const struct locking *locking)
{
	bool may_block = locking->call->job->may_block;

	for (size_t i = 0; i < locking->request.count; i++) {
		struct handle *handle = locking->handles[i];
		struct vfs_object file;
		enum status st = takes_mirrored_lock(locking, i)
					 ? vfs_file_pin(&handle->node->file, handle->share->export,
							may_block, &file)
					 : ST_OK;

		if (st != ST_OK) {
			unpin_first(locking, i);
			return st;
		}
	}
	return ST_OK;
}

void locking_unpin(const struct locking *locking)
{
	unpin_first(locking, locking->request.count);
}

bool locking_ask_kernel(struct lock_request *request)
{
	struct locking *locking = container_of(request, struct locking, request);

	for (size_t i = 0; i < request->count; i++) {
		if (takes_mirrored_lock(locking, i) &&
		    !vfs_file_add_lock(&locking->handles[i]->node->file,
				       &locking->members[i].lock)) {
			locking->is_kept_out_locally = true;
			return false;
		}
	}
	return true;
}

void locking_trim_kernel(const struct locking *locking)
{
	for (size_t i = 0; i < locking->request.count; i++) {
		struct node *node = locking->handles[i]->node;

		vfs_file_trim_locks(&node->file, &node->core.locks.table,
				    &locking->members[i].lock);
		node_review(node);
	}
}

enum status locks_test_kernel(struct files_call *call, struct node *node, const struct lock *wanted,
			      struct lock *in_the_way)
{
	const struct share *share = call_share(call);
	struct vfs_object file;
	enum status st;

	if (share->config->local_access == LOCAL_NONE || in_the_way->kind != LOCK_RELEASE)
		return ST_OK;
	st = vfs_file_pin(&node->file, share->export, call->job->may_block, &file);
	if (st != ST_OK)
		return st;
	vfs_file_test_lock(&node->file, wanted, in_the_way);
	vfs_file_unpin(&node->file);
	return ST_OK;
}

static bool find_directory(const struct handle *handle, struct file_id *directory)
{
	bool is_found;

	shard_lock(handle->node->shard);
	is_found = handle->link && !handle->link->gone;
	if (is_found)
		*directory = handle->link->parent;
	shard_unlock(handle->node->shard);
	return is_found;
}

static bool is_breaking_for(struct files *files, const struct file_id *directory,
			    const struct oplock_key *key)
{
	struct shard *shard = shard_of(files, directory);
	const struct oplock_grant *grant;
	const struct node *node;
	bool is;

	shard_lock(shard);
	node = node_find(shard, directory);
	grant = node ? oplock_find(&node->core, key) : NULL;
	is = grant && grant->state != GRANT_STEADY;
	shard_unlock(shard);
	return is;
}

/*
 * What a local program did to the names beside a file while it had the lock, such as leaving a
 * journal, must be seen by the next holder. Only native clients cache names under a grant.
 */
enum status locking_catch_up(struct locking *locking)
{
	struct files_call *call = locking->call;
	const struct handle *handle = locking->handles[0];
	struct file_id directory;

	if (!takes_mirrored_lock(locking, 0) || call_is_for_windows(call) || call_is_for_nfs(call))
		return ST_OK;
	if (!locking->has_caught_up && vfs_has_changes(call->files->vfs)) {
		if (!call->job->may_block)
			return ST_WOULD_BLOCK;
		vfs_take_changes(call->files->vfs);
	}
	locking->has_caught_up = true;
	if (!find_directory(handle, &directory) ||
	    !is_breaking_for(call->files, &directory, &handle->key))
		return ST_OK;
	return call_begin(
		call,
		&(struct intent){ .id = &directory, .is_directory = true, .op = OP_AWAIT_BREAKS },
		1);
}
