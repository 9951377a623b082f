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
	struct node *node;
	enum status st;

	if (!S_ISREG(place->attr.mode))
		return S_ISDIR(place->attr.mode) ? ST_IS_DIRECTORY : ST_INVALID;
	subject->intent.mode = (struct share_mode){ subject->access, ACCESS_ALL };
	node = node_get(call->files, &place->attr.id, false, &call->spare_node);
	if (!node)
		return ST_NO_MEMORY;
	st = call_open_descriptor(call, node, place, mode);
	if (st == ST_OK)
		st = pin(call, subject, node, call->access.share);
	if (st != ST_OK)
		node_put(node, call->job->may_block);
	return st;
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
	st = call_resolve(call, &target->name, &subject->place);
	if (st != ST_OK)
		return st;
	subject->has_place = true;
	if (!subject->place.exists)
		return ST_NOT_FOUND;
	subject->file = subject->place.file;
	subject->intent.id = &subject->place.attr.id;
	subject->intent.is_directory = S_ISDIR(subject->place.attr.mode);
	return subject->access ? open_for_call(call, subject) : ST_OK;
}

void subject_release(struct files_call *call, struct subject *subject)
{
	if (subject->pinned)
		vfs_file_unpin(&subject->pinned->file);
	if (subject->pinned && !subject->handle)
		node_put(subject->pinned, call->job->may_block);
	if (subject->handle)
		handle_put(subject->handle, call->job->may_block);
	if (subject->has_place)
		vfs_release(&subject->place);
}

enum status subject_begin(struct files_call *call, enum call_needs needs,
			  const struct files_target *target, struct subject *subject)
{
	enum status st = call_enter(call, needs);

	if (st == ST_OK)
		st = subject_find(call, target, subject);
	/* Moving to a worker after the writer's answer would mean asking again, without end. */
	if (st == ST_OK && subject->intent.op == OP_STAT && !subject->file.stays_in_memory)
		st = call_check(call, NEEDS_WORKER);
	if (st != ST_OK || !subject->changes || !subject->handle || !subject->handle->is_stream)
		return st == ST_OK ? call_begin(call, &subject->intent, 1) : st;
	/* A stream is kept in its file, whose attributes change with it. */
	return call_begin(
		call,
		(struct intent[]){ subject->intent,
				   { .id = &subject->handle->stream_of, .op = OP_SET_ATTRIBUTES } },
		2);
}

enum status subject_end(struct files_call *call, struct subject *subject, enum status st,
			struct file_attr *after)
{
	if (st == ST_OK && subject->changes)
		note_modified(call, subject, subject->changes);
	if (st == ST_OK && after)
		st = call_stat(call, &subject->file, after);
	st = call_leave(call, st);
	subject_release(call, subject);
	return st;
}
