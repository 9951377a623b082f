/* Turns a handle or a name into a file that the caller may act on. */
#include <sys/stat.h>

#include "server/files/internal.h"

static enum status pin(struct files_call *call, struct subject *subject, struct node *node,
		       struct share *share)
{
	enum status st =
		vfs_file_pin(&node->file, share->export, call->job->may_block, &subject->file);

	if (st == ST_OK)
		subject->pinned = node;
	return st;
}

enum status subject_find_handle(struct files_call *call, uint64_t id, struct subject *subject)
{
	struct handle *handle = subject->handle = call_get_handle(call, id);

	if (!handle)
		return ST_BAD_HANDLE;
	if (handle->kind != HANDLE_FILE)
		return ST_INVALID;
	if (subject->access & ~handle->open.mode.access)
		return ST_DENIED;
	subject->intent.id = &handle->node->id;
	subject->intent.is_directory = handle->node->core.is_directory;
	subject->intent.handle = handle;
	call->parent_key = handle->parent_key;
	return subject->access && subject->intent.is_directory ? ST_IS_DIRECTORY : ST_OK;
}

/* Data is reached by name as if by an open that shares everything and lasts for the one call. */
static enum status open_for_call(struct files_call *call, struct subject *subject)
{
	const struct vfs_place *place = &subject->place;
	unsigned mode = subject->access & ACCESS_WRITE ? VFS_WRITE : VFS_READ;
	struct node *node = subject->pinned;
	enum status st;

	if (!S_ISREG(place->attr.mode))
		return S_ISDIR(place->attr.mode) ? ST_IS_DIRECTORY : ST_INVALID;
	subject->intent.mode = (struct share_mode){ subject->access, ACCESS_ALL };
	if (!node)
		node = node_get(call->files, &place->attr.id, false, &call->spare_node);
	if (!node)
		return ST_NO_MEMORY;
	subject->is_writer = mode == VFS_WRITE;
	vfs_file_count_writer(&node->file, subject->is_writer);
	st = call_open_descriptor(call, node, place, mode, call_is_for_nfs(call));
	if (st == ST_OK && !subject->pinned)
		st = pin(call, subject, node, call->access.share);
	if (st == ST_OK && call_is_for_nfs(call) && subject->has_place)
		node_linger(node, call->access.share, subject->is_writer);
	if (subject->pinned)
		return st;
	vfs_file_count_writer(&node->file, -subject->is_writer);
	node_put(node, call->job->may_block);
	return st;
}

static bool has_it_open(const struct files_call *call, const struct node *node)
{
	list_each(at, &node->handles) {
		const struct handle *handle = container_of(at, struct handle, in_node);

		if (handle->client == call->client && handle->share == call->access.share)
			return true;
	}
	return false;
}

static bool was_just_seen(const struct files_call *call, const struct node *node)
{
	return list_linked(&node->lingering) && node->lingers_in == call->access.share &&
	       node->shard->env.now_ms < node->lingers_until_ms;
}

/* Needs no path, and finds a file without a name for a client that has it open. */
static bool find_descriptor(struct files_call *call, const struct file_id *id,
			    struct subject *subject)
{
	struct shard *shard = shard_of(call->files, id);
	struct file_attr *attr = &subject->place.attr;
	struct node *node;
	bool is_own;

	shard_lock(shard);
	node = node_find(shard, id);
	is_own = node && has_it_open(call, node);
	if (is_own || (node && was_just_seen(call, node)))
		node->references++;
	else
		node = NULL;
	shard_unlock(shard);
	if (!node)
		return false;
	if (pin(call, subject, node, call->access.share) == ST_OK) {
		subject->place.file = subject->file;
		if (vfs_stat(&subject->file, call->job->may_block, attr) == ST_OK &&
		    (is_own || attr->links > 0))
			return true;
		vfs_file_unpin(&node->file);
	}
	subject->pinned = NULL;
	node_put(node, call->job->may_block);
	return false;
}

static enum status find_by_name(struct files_call *call, const struct file_name *name,
				struct subject *subject)
{
	enum status st;

	if (name->is_handle && !*name->path && !subject->needs_path &&
	    find_descriptor(call, name->base, subject))
		return ST_OK;
	st = call_resolve(call, name, &subject->place);
	subject->has_place = st == ST_OK;
	if (st != ST_OK)
		return st;
	subject->file = subject->place.file;
	return subject->place.exists ? ST_OK : ST_NOT_FOUND;
}

enum status subject_find(struct files_call *call, const struct files_target *target,
			 struct subject *subject)
{
	enum status st;

	if (target->handle) {
		st = subject_find_handle(call, target->handle, subject);
		return st == ST_OK
			       ? pin(call, subject, subject->handle->node, subject->handle->share)
			       : st;
	}
	st = find_by_name(call, &target->name, subject);
	if (st != ST_OK)
		return st;
	subject->intent.id = &subject->place.attr.id;
	subject->intent.is_directory = S_ISDIR(subject->place.attr.mode);
	return subject->access ? open_for_call(call, subject) : ST_OK;
}

void subject_release(struct files_call *call, struct subject *subject)
{
	if (subject->pinned) {
		vfs_file_unpin(&subject->pinned->file);
		vfs_file_count_writer(&subject->pinned->file, -subject->is_writer);
	}
	if (subject->pinned && !subject->handle)
		node_put(subject->pinned, call->job->may_block);
	if (subject->handle)
		handle_put(subject->handle, call->job->may_block);
	if (subject->has_place)
		vfs_release(&subject->place);
}

static enum status begin(struct files_call *call, const struct subject *subject)
{
	if (!subject->changes || !subject->handle || !subject->handle->is_stream)
		return call_begin(call, &subject->intent, 1);
	/* A stream is kept in its file, whose attributes change with it. */
	return call_begin(
		call,
		(struct intent[]){ subject->intent,
				   { .id = &subject->handle->stream_of, .op = OP_SET_ATTRIBUTES } },
		2);
}

enum status subject_begin(struct files_call *call, enum call_needs needs,
			  const struct files_target *target, struct subject *subject)
{
	enum status st = call_enter(call, needs);

	if (st == ST_OK)
		st = subject_find(call, target, subject);
	/* Moving to a worker after the writer's answer would mean asking again, without end. */
	if (st == ST_OK && op_asks_size(subject->intent.op) && !subject->file.stays_in_memory)
		st = call_check(call, NEEDS_WORKER);
	if (st == ST_OK)
		st = begin(call, subject);
	if (st == ST_OK && subject->changes)
		bracket_open(call, 0, subject->intent.id, &subject->file);
	return st;
}

enum status subject_end(struct files_call *call, struct subject *subject, enum status st,
			struct file_attr *after)
{
	if (st == ST_OK && (subject->changes || subject->intent.op == OP_READ))
		bracket_close(call, 0, subject->intent.id, &subject->file);
	if (st == ST_OK && subject->changes)
		note_modified(call, subject, subject->changes);
	if (st == ST_OK && after)
		st = call_stat(call, &subject->file, after);
	st = call_leave(call, st);
	subject_release(call, subject);
	return st;
}
