/* Making data durable. */
#include "server/files/internal.h"

/* The kernel reports a failed write-out once for the shared descriptor; every handle must hear. */
static enum status share_result(struct handle *handle, enum status st)
{
	struct node *node = handle->node;

	shard_lock(node->shard);
	if (st != ST_OK) {
		node->flush_failures++;
		node->flush_failure = st;
	}
	if (handle->flush_failures_seen != node->flush_failures)
		st = node->flush_failure;
	handle->flush_failures_seen = node->flush_failures;
	shard_unlock(node->shard);
	return st;
}

/* Flushed data is lost all the same if its new name is. */
static enum status flush_new_name(struct files_call *call, struct handle *handle)
{
	struct shard *shard = handle->node->shard;
	struct file_id parent;
	struct file_name name = { .base = &parent, .path = "" };
	struct vfs_place place;
	uint64_t moves = 0;
	enum status st;

	shard_lock(shard);
	if (handle->link && handle->link->moves != handle->link->moves_flushed &&
	    !handle->link->gone) {
		moves = handle->link->moves;
		parent = handle->link->parent;
	}
	shard_unlock(shard);
	if (!moves)
		return ST_OK;
	st = call_resolve(call, &name, &place);
	if (st != ST_OK)
		return st == ST_STALE ? ST_OK : st;
	st = vfs_flush(&place.file);
	vfs_release(&place);

	shard_lock(shard);
	if (st == ST_OK && handle->link)
		handle->link->moves_flushed = moves;
	shard_unlock(shard);
	return st == ST_DENIED ? ST_OK : st; /* a directory that cannot be read cannot be flushed */
}

static enum status flush(struct files_call *call, const struct subject *subject)
{
	enum status st = vfs_flush(&subject->file);

	if (subject->handle)
		st = share_result(subject->handle, st);
	return st == ST_OK && subject->handle ? flush_new_name(call, subject->handle) : st;
}

enum status files_flush(struct files_call *call, const struct files_target *target)
{
	struct subject subject = { .intent.op = OP_READ };
	enum status st = subject_begin(call, NEEDS_WORKER, target, &subject);

	return subject_end(call, &subject, st == ST_OK ? flush(call, &subject) : st, NULL);
}

enum status files_commit(struct files_call *call, const struct files_target *target,
			 bool whole_filesystem)
{
	struct subject subject = { .intent.op = OP_OPEN_ATTRIBUTES };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK)
		st = whole_filesystem ? vfs_flush_filesystem(&subject.file) : flush(call, &subject);
	return subject_end(call, &subject, st, NULL);
}
