/* What differs for callers under Windows' rules: DOS attributes, and what open files prevent. */
#include <sys/stat.h>

#include "server/files/internal.h"

enum {
	WRITE_BITS = S_IWUSR | S_IWGRP | S_IWOTH
};

/* A file that nobody may write is read-only to Windows too. */
void windows_show_mode(struct file_attr *attr)
{
	if (S_ISREG(attr->mode) && !(attr->mode & WRITE_BITS))
		attr->dos_attributes |= DOS_READ_ONLY;
}

enum status call_stat(const struct files_call *call, const struct vfs_object *file,
		      struct file_attr *attr)
{
	enum status st = vfs_stat(file, call->job->may_block, attr);

	if (st == ST_OK && call->shows_birth) {
		struct file_attr as_set = *attr;

		st = vfs_add_windows(file, &as_set);
		attr->born = as_set.born;
	}
	if (st != ST_OK || !call_is_for_windows(call))
		return st;
	st = vfs_add_windows(file, attr);
	windows_show_mode(attr);
	return st;
}

/* Only the attribute forbids deleting: on Linux that is for the directory's mode to say. */
enum status windows_check_deletable(const struct vfs_object *file)
{
	struct file_attr attr;
	enum status st = vfs_stat(file, true, &attr);

	if (st == ST_OK)
		st = vfs_add_windows(file, &attr);
	return st == ST_OK && (attr.dos_attributes & DOS_READ_ONLY) ? ST_CANNOT_DELETE : st;
}

/* [MS-FSA] 2.1.5.1.2 */
enum status windows_check_open(const struct vfs_place *place, const struct open_args *args,
			       bool overwrites)
{
	struct file_attr attr = place->attr;
	enum status st;

	if (!S_ISREG(attr.mode) || !(overwrites || (args->access & ACCESS_WRITE)))
		return args->delete_on_close ? windows_check_deletable(&place->file) : ST_OK;
	st = vfs_add_windows(&place->file, &attr);
	windows_show_mode(&attr);
	if (st == ST_OK && (attr.dos_attributes & DOS_READ_ONLY))
		return ST_DENIED;
	if (st == ST_OK && overwrites && !place->is_stream &&
	    (attr.dos_attributes & ~args->dos_attributes & (DOS_HIDDEN | DOS_SYSTEM)))
		return ST_DENIED;
	return st;
}

/* For a file that has just been made, or overwritten. */
enum status windows_start_afresh(const struct vfs_object *file, uint32_t dos_attributes,
				 bool is_directory, bool is_new)
{
	const uint32_t usual = is_directory ? 0 : DOS_ARCHIVE;
	const struct attr_change change = {
		.accessed.tv_nsec = UTIME_OMIT,
		.modified.tv_nsec = UTIME_OMIT,
		.set_dos_attributes = true,
		.dos_attributes = (dos_attributes & DOS_STORED) | usual,
	};
	enum status st = is_new ? ST_OK : vfs_remove_streams(file);

	return st != ST_OK || (is_new && change.dos_attributes == usual)
		       ? st
		       : vfs_change(file, &change);
}

/* Clearing the attribute must also undo what windows_show_mode() showed. */
enum status windows_complete_change(const struct vfs_object *file, struct attr_change *change)
{
	struct file_attr attr;
	enum status st;

	if (!change->set_dos_attributes || (change->dos_attributes & DOS_READ_ONLY) ||
	    change->set_mode)
		return ST_OK;
	st = vfs_stat(file, true, &attr);
	change->set_mode = st == ST_OK && S_ISREG(attr.mode) && !(attr.mode & WRITE_BITS);
	change->mode = change->set_mode ? attr.mode | S_IWUSR : 0;
	return st;
}

struct search {
	const struct file_id *directory;
	bool found;
};

static bool is_beneath(const struct handle *handle, const struct file_id *directory)
{
	struct file_id at = handle->link->parent;
	char name[NAME_MAX + 1];

	for (int depth = 0; depth < PATH_MAX / 2 && !file_id_equal(&at, directory); depth++)
		if (!vfs_last_parent(handle->share->export, &at, &at, name))
			return false;
	return file_id_equal(&at, directory);
}

static void look_for_open_beneath(struct node *node, void *context)
{
	struct search *search = context;

	list_each(at, &node->handles) {
		const struct handle *handle = container_of(at, struct handle, in_node);

		search->found = search->found || (!handle->link->gone && !handle->is_stream &&
						  is_beneath(handle, search->directory));
	}
}

static bool has_handle_with(struct files_call *call, const struct file_id *id, unsigned access,
			    bool or_any)
{
	struct node *node = call_find_claim(call, id)->node;
	bool found = false;

	shard_lock(node->shard);
	list_each(at, &node->handles)
		found |= or_any ||
			 (container_of(at, struct handle, in_node)->open.mode.access & access);
	shard_unlock(node->shard);
	return found;
}

/* [MS-FSA] 2.1.5.15.11. The handles that were only cached have been closed by now. */
enum status windows_check_rename(struct files_call *call, const struct vfs_place *from,
				 const struct vfs_place *to)
{
	struct search search = { .directory = &from->attr.id };

	if (to->exists && (S_ISDIR(to->attr.mode) || has_handle_with(call, &to->attr.id, 0, true) ||
			   windows_check_deletable(&to->file) != ST_OK))
		return ST_DENIED;
	if (has_handle_with(call, &from->attr.id, ACCESS_HOLDS, false))
		return ST_DENIED;
	if (S_ISDIR(from->attr.mode))
		nodes_each(call->files, NODES_IN_USE, look_for_open_beneath, &search);
	return search.found ? ST_DENIED : ST_OK;
}
