/* Renaming, which concerns two names, two directories, and all that is open below a directory. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "server/files/internal.h"
#include "util/path.h"
#include "util/text.h"

struct beneath {
	const struct files_call *call;
	const struct file_id *directory;
	struct file_id *breaking;
	size_t count, room;
	enum status st;
};

bool node_has_covered_name_beneath(const struct node *node, const struct file_id *directory)
{
	if (!node->core.handle_holders)
		return false;
	list_each(at, &node->handles) {
		const struct handle *handle = container_of(at, struct handle, in_node);

		if (handle->name_is_covered &&
		    vfs_may_be_beneath(handle->share->export, &handle->link->parent, directory))
			return true;
	}
	return false;
}

static void break_if_beneath(struct node *node, void *context)
{
	struct beneath *scan = context;

	if (!node_has_covered_name_beneath(node, scan->directory))
		return;
	oplock_break_ahead(&node->core, OP_RENAME_PARENT, &scan->call->key);
	if (scan->count == scan->room) {
		size_t room = scan->room * 2 + 16;
		struct file_id *larger = reallocarray(scan->breaking, room, sizeof(*larger));

		if (!larger) {
			scan->st = ST_NO_MEMORY;
			return;
		}
		scan->breaking = larger;
		scan->room = room;
	}
	scan->breaking[scan->count++] = node->id;
}

/* H promises that a path still leads to its file, so moving a directory breaks H below it. */
static enum status break_handles_beneath(struct files_call *call, const struct file_id *directory)
{
	struct beneath scan = { .call = call, .directory = directory };

	if (!call->renames_directory)
		atomic_fetch_add(&call->files->directory_renames, 1);
	call->renames_directory = true;
	nodes_each(call->files, NODES_IN_USE, break_if_beneath, &scan);
	for (size_t i = 0; i < scan.count && scan.st == ST_OK; i++)
		scan.st = call_begin(
			call, &(struct intent){ .id = &scan.breaking[i], .op = OP_RENAME_PARENT },
			1);
	free(scan.breaking);
	return scan.st;
}

static bool is_same_name(const struct vfs_place *a, const struct vfs_place *b)
{
	return b->exists && file_id_equal(&a->parent_id, &b->parent_id) &&
	       strcmp(a->name, b->name) == 0;
}

static enum status check_names(const struct vfs_place *from, const struct vfs_place *to)
{
	if (!from->name[0] || !to->name[0])
		return ST_DENIED;
	if (file_id_equal(&from->attr.id, &to->parent_id))
		return ST_INVALID;
	if (!to->exists)
		return ST_OK;
	if (S_ISDIR(from->attr.mode) != S_ISDIR(to->attr.mode))
		return S_ISDIR(to->attr.mode) ? ST_IS_DIRECTORY : ST_NOT_DIRECTORY;
	return file_id_equal(&to->attr.id, &from->parent_id) ? ST_NOT_EMPTY : ST_OK;
}

void link_move(struct link *link, const struct file_id *parent, const char *name)
{
	link->parent = *parent;
	link->moves++;
	text_copy(link->name, sizeof(link->name), name);
	list_each(at, &link->node->handles) {
		struct handle *handle = container_of(at, struct handle, in_node);

		if (handle->link != link)
			continue;
		handle->renamed = true;
		handle->open.delete_on_close &= !handle->temporary;
	}
}

static void note_name_moved(struct files_call *call, const struct vfs_place *from,
			    const struct vfs_place *to)
{
	struct node *node = call_find_claim(call, &from->attr.id)->node;
	struct link *link;

	shard_lock(node->shard);
	link = node_find_link(node, &from->parent_id, from->name);
	if (link)
		link_move(link, &to->parent_id, to->name);
	shard_unlock(node->shard);
	atomic_fetch_add(&call->files->name_changes, 1);
}

static enum status begin_rename(struct files_call *call, const struct handle *handle,
				const struct vfs_place *from, const struct vfs_place *to)
{
	struct intent intents[] = {
		intent_for_name(from, OP_RENAME, handle ? (struct share_mode){ 0 } : DELETING),
		intent_for_parent(to),
		intent_for_parent(from),
		intent_for_name(to, OP_UNLINK, DELETING),
	};
	enum status st = ST_OK;

	intents[0].handle = handle;
	/* Windows opens the new directory without sharing delete, and only cached handles on the
	 * target yield. */
	if (call_is_for_windows(call)) {
		intents[1].mode = (struct share_mode){ ACCESS_HOLDS, ACCESS_READ | ACCESS_WRITE };
		intents[3].mode = (struct share_mode){ 0 };
	}
	if (S_ISDIR(from->attr.mode))
		st = break_handles_beneath(call, &from->attr.id);
	if (st == ST_OK)
		st = call_begin(call, intents, to->exists ? 4 : 3);
	if (st == ST_OK && name_is_delete_pending(call->files, from))
		st = ST_DELETE_PENDING;
	if (st == ST_OK && call_is_for_windows(call))
		st = windows_check_rename(call, from, to);
	return st == ST_OK ? check_parent_stays(call, to) : st;
}

static enum status rename_places(struct files_call *call, const struct handle *handle,
				 const struct vfs_place *from, const struct vfs_place *to,
				 bool replace)
{
	enum status st;

	if (from->is_stream || to->is_stream) /* its id, and so its node, would change */
		return ST_UNSUPPORTED;
	if (call_is_for_windows(call) && is_same_name(from, to))
		return ST_OK;
	if (to->exists && !replace)
		return ST_EXISTS;
	if (to->exists && file_id_equal(&from->attr.id, &to->attr.id)) { /* as POSIX has it */
		bracket_nothing(call, 0, &from->parent);
		bracket_nothing(call, 1, &to->parent);
		return ST_OK;
	}
	st = check_names(from, to);
	if (st == ST_OK)
		st = begin_rename(call, handle, from, to);
	if (st == ST_OK)
		st = vfs_recheck(from);
	if (st == ST_OK && to->exists)
		st = vfs_recheck(to);
	if (st == ST_OK && to->exists)
		st = keep_descriptor_if_open(call, &to->attr.id);
	if (st == ST_OK) {
		call_mark_change(call, &from->attr, 0);
		bracket_open(call, 0, &from->parent_id, &from->parent);
		bracket_open(call, 1, &to->parent_id, &to->parent);
		st = vfs_rename(from, to);
	}
	if (st != ST_OK)
		return st == ST_EXISTS ? ST_RACED : st;
	bracket_close(call, 0, &from->parent_id, &from->parent);
	bracket_close(call, 1, &to->parent_id, &to->parent);
	if (to->exists)
		note_name_gone(call, to);
	note_name_moved(call, from, to);
	note_rename(call, from, to);
	return ST_OK;
}

/* A name that matches the source in another case is a new spelling of it, and not in its way. */
static enum status find_destination(struct files_call *call, const struct vfs_place *from,
				    const struct file_name *name, struct vfs_place *to)
{
	enum status st = call_resolve(call, name, to);
	struct file_id parent;

	if (st != ST_OK || name->matching == MATCH_EXACT || !is_same_name(from, to))
		return st;
	parent = to->parent_id;
	vfs_release(to);
	return call_resolve(
		call, &(struct file_name){ .base = &parent, .path = path_leaf(name->path) }, to);
}

/* The holders can answer while the call moves to a worker. */
static enum status break_before_hand_off(const struct handle *handle)
{
	shard_lock(handle->node->shard);
	oplock_break_ahead(&handle->node->core, OP_RENAME, &handle->key);
	shard_unlock(handle->node->shard);
	return ST_WOULD_BLOCK;
}

static enum status find_source(struct files_call *call, const struct files_target *source,
			       struct handle **handle, struct vfs_place *place)
{
	enum status st;

	if (source->handle) {
		*handle = call_get_handle(call, source->handle);
		if (!*handle)
			return ST_BAD_HANDLE;
		if ((*handle)->kind != HANDLE_FILE)
			return ST_INVALID;
		if (!handle_may_delete(*handle))
			return ST_DENIED;
		call->parent_key = (*handle)->parent_key;
		if (!call->job->may_block)
			return break_before_hand_off(*handle);
		return link_resolve(call, (*handle)->node, &(*handle)->link, place);
	}
	if (!call->job->may_block)
		return ST_WOULD_BLOCK;
	st = call_resolve(call, &source->name, place);
	if (st != ST_OK || place->exists)
		return st;
	vfs_release(place);
	return ST_NOT_FOUND;
}

static void describe(const struct vfs_place *from, const struct vfs_place *to,
		     struct rename_result *result)
{
	result->moved = attr_after(from, false);
	result->has_replaced = to->exists && !file_id_equal(&from->attr.id, &to->attr.id);
	if (result->has_replaced)
		result->replaced = attr_after(to, true);
}

enum status files_rename(struct files_call *call, const struct files_target *source,
			 const struct file_name *destination, bool replace,
			 struct rename_result *result)
{
	enum status st = call_enter(call, NEEDS_WRITE);
	struct handle *handle = NULL;
	struct vfs_place from, to;

	if (st == ST_OK)
		st = find_source(call, source, &handle, &from);
	if (st != ST_OK)
		goto out;
	st = find_destination(call, &from, destination, &to);
	if (st == ST_OK) {
		st = rename_places(call, handle, &from, &to, replace);
		if (st == ST_OK && result)
			describe(&from, &to, result);
		vfs_release(&to);
	}
	vfs_release(&from);
out:
	st = call_leave(call, st);
	if (handle)
		handle_put(handle, call->job->may_block);
	return st;
}
