/* A file's attributes before and after a change, and whether that change is all between them. */
#include "server/files/internal.h"

void files_call_bracket(struct files_call *call, struct bracket brackets[MOST_BRACKETS])
{
	call->brackets = brackets;
}

void bracket_open(struct files_call *call, int index, const struct file_id *id,
		  const struct vfs_object *file)
{
	struct bracket *bracket;
	struct node *node;

	if (!call->brackets)
		return;
	bracket = &call->brackets[index];
	node = call_find_claim(call, id)->node;
	shard_lock(node->shard);
	bracket->is_exact = node->core.changes == 1;
	call->changes_begun[index] = node->core.changes_begun;
	shard_unlock(node->shard);
	bracket->has_after = false;
	bracket->is_exact &= vfs_stat(file, true, &bracket->before) == ST_OK;
}

void bracket_close(struct files_call *call, int index, const struct file_id *id,
		   const struct vfs_object *file)
{
	struct bracket *bracket;
	struct node *node;

	if (!call->brackets)
		return;
	bracket = &call->brackets[index];
	bracket->has_after = vfs_stat(file, call->job->may_block, &bracket->after) == ST_OK;
	if (!bracket->is_exact)
		return;
	node = call_find_claim(call, id)->node;
	shard_lock(node->shard);
	bracket->is_exact =
		bracket->has_after && node->core.changes_begun == call->changes_begun[index];
	shard_unlock(node->shard);
}

void bracket_nothing(struct files_call *call, int index, const struct vfs_object *file)
{
	struct bracket *bracket = call->brackets ? &call->brackets[index] : NULL;

	if (!bracket)
		return;
	bracket->is_exact = bracket->has_after = vfs_stat(file, true, &bracket->after) == ST_OK;
	bracket->before = bracket->after;
}
