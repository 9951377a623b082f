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

static enum status count_failure(struct files *files, enum status st)
{
	if (st == ST_IO || st == ST_NO_SPACE || st == ST_QUOTA)
		atomic_fetch_add(&files->flush_failures, 1);
	return st;
}

uint64_t files_flush_failures(struct files *files)
{
	return atomic_load(&files->flush_failures);
}

/* Through the file's one descriptor, since opening a second would break its lease. */
static enum status flush_with(struct files_call *call, const struct subject *subject,
			      enum status (*flush_object)(const struct vfs_object *file))
{
	const struct handle *handle = subject->handle;
	const struct file_id *id = subject->intent.id;
	struct vfs_object file = subject->file, shared;
	struct node *node;
	enum status st;

	if (subject_is_stream(subject))
		id = handle ? &handle->stream_of : &subject->place.parent_id;
	if (!vfs_must_be_opened_to_flush(&file))
		return count_failure(call->files, flush_object(&file));
	node = node_get(call->files, id, false, &call->spare_node);
	if (!node)
		return ST_NO_MEMORY;
	st = vfs_file_open_somehow(&node->file, &(struct vfs_place){ .file = file });
	if (st == ST_OK)
		st = vfs_file_pin(&node->file, file.export, true, &shared);
	if (st == ST_OK) {
		file.fd = shared.fd;
		st = count_failure(call->files, flush_object(&file));
		vfs_file_unpin(&node->file);
	}
	node_put(node, true);
	return st;
}

/* Of two at once, the kernel tells one of a failure. The other must not succeed before it is noted.
 */
static enum status flush_in_turn(struct files_call *call, const struct subject *subject)
{
	pthread_mutex_t *turn =
		&call->files->flush_turns[file_id_code(subject->intent.id) % FLUSH_TURNS];
	enum status st;

	if (!subject->intent.is_directory)
		pthread_mutex_lock(turn);
	st = flush_with(call, subject, vfs_flush);
	if (subject->handle && st != ST_LEASED)
		st = share_result(subject->handle, st);
	if (!subject->intent.is_directory)
		pthread_mutex_unlock(turn);
	return st;
}

static enum status flush(struct files_call *call, const struct subject *subject)
{
	enum status st = flush_in_turn(call, subject);

	if (st != ST_OK || !subject->handle ||
	    subject->handle->is_stream) /* its name is in its file */
		return st;
	return flush_new_name(call, subject->handle);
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
		st = whole_filesystem ? flush_with(call, &subject, vfs_flush_filesystem)
				      : flush(call, &subject);
	return subject_end(call, &subject, st, NULL);
}

/* For a file that the daemon may not open. One on another file system than the root is missed. */
static enum status flush_share(struct files_call *call)
{
	struct vfs_place root;
	enum status st = call_resolve(call, &(struct file_name){ .path = "" }, &root);

	if (st != ST_OK)
		return st;
	st = vfs_flush_filesystem(&root.file);
	vfs_release(&root);
	return st;
}

enum status files_sync(struct files_call *call, const struct files_target *target)
{
	struct subject subject = { 0 };
	enum status st = call_check(call, NEEDS_WORKER);

	if (st == ST_OK)
		st = vfs_act_as(NULL);
	if (st == ST_OK)
		st = subject_find(call, target, &subject);
	if (st != ST_OK)
		return subject_end(call, &subject, st, NULL);
	st = flush_in_turn(call, &subject);
	if (st == ST_INVALID && subject.has_place) /* a link or a FIFO cannot be opened for this */
		st = count_failure(call->files, vfs_flush(&subject.place.parent));
	if (st == ST_DENIED || st == ST_LEASED)
		st = count_failure(call->files, flush_share(call));
	return subject_end(call, &subject, st, NULL);
}
