/* Adding names to directories, and removing them. */
#include <sys/stat.h>

#include "server/files/internal.h"
#include "util/text.h"

/* A stream's parent is its file, which is open. */
struct intent intent_for_parent(const struct vfs_place *place)
{
	return (struct intent){ .id = &place->parent_id,
				.is_directory = !place->is_stream,
				.op = place->is_stream ? OP_SET_ATTRIBUTES : OP_CHANGE_ENTRIES };
}

/* Alone, so that between the check of the name and its change no other call can move it. */
struct intent intent_for_name(const struct vfs_place *place, enum oplock_op op,
			      struct share_mode mode)
{
	return (struct intent){
		.id = &place->attr.id,
		.is_directory = S_ISDIR(place->attr.mode),
		.op = op,
		.mode = mode,
		.alone = true,
	};
}

bool name_is_delete_pending(struct files *files, const struct vfs_place *place)
{
	struct shard *shard = shard_of(files, &place->attr.id);
	const struct link *link = NULL;
	struct node *node;
	bool pending;

	shard_lock(shard);
	node = node_find(shard, &place->attr.id);
	if (node)
		link = node_find_link(node, &place->parent_id, place->name);
	pending = link && link->core.delete_pending;
	shard_unlock(shard);
	return pending;
}

enum status check_parent_stays(struct files_call *call, const struct vfs_place *place)
{
	struct node *parent = call_find_claim(call, &place->parent_id)->node;
	enum status st = ST_OK;

	shard_lock(parent->shard);
	list_each(at, &parent->links)
		if (container_of(at, struct link, in_node)->core.delete_pending)
			st = ST_DELETE_PENDING;
	shard_unlock(parent->shard);
	return st;
}

enum status begin_new_entry(struct files_call *call, const struct vfs_place *place,
			    const struct intent *also)
{
	struct intent intents[2] = { intent_for_parent(place) };
	enum status st;

	if (place->exists)
		return name_is_delete_pending(call->files, place) ? ST_DELETE_PENDING : ST_EXISTS;
	if (also)
		intents[1] = *also;
	st = call_begin(call, intents, also ? 2 : 1);
	if (st != ST_OK)
		return st;
	bracket_open(call, 0, &place->parent_id, &place->parent);
	return check_parent_stays(call, place);
}

void note_new_entry(struct files_call *call, const struct vfs_place *place)
{
	bracket_close(call, 0, &place->parent_id, &place->parent);
	note_entry(call, place, CHANGE_ADDED);
}

/* Of two calls that race for a name, only the one that will make it may be marked. */
static enum status enter_gate(struct files_call *call, const struct vfs_place *place)
{
	enum status st;

	pthread_mutex_lock(&gate_of(call->files, &place->parent_id, place->name)->lock);
	st = call->mark ? vfs_recheck(place) : ST_OK;
	if (st == ST_OK)
		call_mark_change(call, &place->attr, 0);
	return st;
}

static void leave_gate(struct files_call *call, const struct vfs_place *place)
{
	pthread_mutex_unlock(&gate_of(call->files, &place->parent_id, place->name)->lock);
}

static enum status make_of_type(struct vfs_place *place, uint32_t mode, const char *link_text)
{
	if (link_text)
		return vfs_symlink(place, link_text);
	return S_ISDIR(mode) ? vfs_mkdir(place, mode) : vfs_mknod(place, mode);
}

/* What `mode` says, or with `link_text` a symbolic link. */
static enum status make(struct files_call *call, const struct file_name *name, uint32_t mode,
			const char *link_text, struct file_attr *made)
{
	enum status st = call_enter(call, NEEDS_BOTH);
	struct vfs_place place;

	if (st == ST_OK)
		st = call_resolve(call, name, &place);
	if (st != ST_OK)
		return call_leave(call, st);
	st = begin_new_entry(call, &place, NULL);
	if (st == ST_OK) {
		st = enter_gate(call, &place);
		if (st == ST_OK)
			st = make_of_type(&place, mode, link_text);
		leave_gate(call, &place);
	}
	if (st == ST_OK)
		note_new_entry(call, &place);
	*made = place.attr;
	vfs_release(&place);
	return call_leave(call, st);
}

enum status files_mkdir(struct files_call *call, const struct file_name *name, uint32_t mode,
			struct file_attr *made)
{
	return make(call, name, S_IFDIR | (mode & ALLPERMS), NULL, made);
}

enum status files_mknod(struct files_call *call, const struct file_name *name, uint32_t mode,
			struct file_attr *made)
{
	if (!(mode & S_IFMT))
		mode |= S_IFREG;
	if (!S_ISFIFO(mode) && !S_ISSOCK(mode) && !S_ISREG(mode))
		return ST_UNSUPPORTED;
	return make(call, name, mode, NULL, made);
}

enum status files_symlink(struct files_call *call, const struct file_name *name, const char *text,
			  struct file_attr *made)
{
	return make(call, name, 0, text, made);
}

enum status files_link(struct files_call *call, const struct files_target *existing,
		       const struct file_name *name)
{
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES, .needs_path = true };
	enum status st = call_enter(call, NEEDS_BOTH);
	struct vfs_place place;

	if (st == ST_OK)
		st = subject_find(call, existing, &subject);
	if (st == ST_OK && subject.intent.is_directory)
		st = ST_IS_DIRECTORY;
	if (st == ST_OK)
		st = call_resolve(call, name, &place);
	if (st != ST_OK)
		return subject_end(call, &subject, st, NULL);
	st = begin_new_entry(call, &place, &subject.intent);
	if (st == ST_OK) {
		st = enter_gate(call, &place);
		if (st == ST_OK)
			st = vfs_link(&subject.file, &place);
		leave_gate(call, &place);
	}
	if (st == ST_OK)
		note_new_entry(call, &place);
	vfs_release(&place);
	return subject_end(call, &subject, st, NULL);
}

enum status link_resolve(struct files_call *call, struct node *node, struct link *const *link,
			 struct vfs_place *place)
{
	char leaf[NAME_MAX + 1];
	struct file_id parent;
	struct file_name name = { .base = &parent, .path = leaf };
	enum status st = ST_STALE;
	uint64_t moves = 0;

	shard_lock(node->shard);
	if (*link && !(*link)->gone) {
		st = ST_OK;
		parent = (*link)->parent;
		moves = (*link)->moves;
		text_copy(leaf, sizeof(leaf), (*link)->name);
		if ((*link)->is_stream)
			name = (struct file_name){ .base = &parent, .path = "", .stream = leaf };
	}
	shard_unlock(node->shard);
	if (st == ST_OK)
		st = call_resolve(call, &name, place);
	if (st != ST_OK || (place->exists && file_id_equal(&place->attr.id, &node->id)))
		return st;
	vfs_release(place);

	/* A rename by another call may be between its system call and its updating the link. */
	shard_lock(node->shard);
	st = *link && ((*link)->moves != moves || node->core.alone) ? ST_RACED : ST_STALE;
	shard_unlock(node->shard);
	return st;
}

enum status keep_descriptor_if_open(struct files_call *call, const struct file_id *id)
{
	struct node *node = call_find_claim(call, id)->node;
	struct share *share = NULL;

	shard_lock(node->shard);
	if (!list_empty(&node->handles))
		share = container_of(node->handles.next, struct handle, in_node)->share;
	shard_unlock(node->shard);
	return share ? vfs_file_keep(&node->file, share->export) : ST_OK;
}

void note_name_gone(struct files_call *call, const struct vfs_place *place)
{
	struct node *node = call_find_claim(call, &place->attr.id)->node;
	struct link *link;

	shard_lock(node->shard);
	link = node_find_link(node, &place->parent_id, place->name);
	if (link)
		link->gone = true;
	node_wake_waiters(node);
	shard_unlock(node->shard);
	atomic_fetch_add(&call->files->name_changes, 1);
}

enum status remove_place(struct files_call *call, const struct vfs_place *place,
			 struct share_mode mode)
{
	const struct intent intents[] = { intent_for_name(place, OP_UNLINK, mode),
					  intent_for_parent(place) };
	enum status st = call_begin(call, intents, ARRAY_SIZE(intents));

	if (st == ST_OK)
		st = vfs_recheck(place);
	if (st == ST_OK)
		st = keep_descriptor_if_open(call, &place->attr.id);
	if (st != ST_OK)
		return st;
	call_mark_change(call, &place->attr, 0);
	bracket_open(call, 0, &place->parent_id, &place->parent);
	st = vfs_remove(place);
	if (st != ST_OK)
		return st;
	bracket_close(call, 0, &place->parent_id, &place->parent);
	note_name_gone(call, place);
	note_entry(call, place, CHANGE_REMOVED);
	return ST_OK;
}

struct file_attr attr_after(const struct vfs_place *place, bool lost_name)
{
	struct file_attr attr;

	if (vfs_stat(&place->file, true, &attr) == ST_OK)
		return attr;
	attr = place->attr;
	attr.version = 0;
	if (lost_name)
		attr.links = S_ISDIR(attr.mode) || !attr.links ? 0 : attr.links - 1;
	return attr;
}

enum status files_remove(struct files_call *call, const struct file_name *name, enum file_kind kind,
			 struct file_attr *after)
{
	enum status st = call_enter(call, NEEDS_BOTH);
	struct vfs_place place;

	if (st == ST_OK)
		st = call_resolve(call, name, &place);
	if (st != ST_OK)
		return call_leave(call, st);
	if (!place.exists)
		st = ST_NOT_FOUND;
	else if (kind == (S_ISDIR(place.attr.mode) ? KIND_FILE : KIND_DIRECTORY))
		st = kind == KIND_FILE ? ST_IS_DIRECTORY : ST_NOT_DIRECTORY;
	else if (!place.name[0])
		st = ST_DENIED;
	else
		st = remove_place(call, &place, DELETING);
	if (st == ST_OK && after)
		*after = attr_after(&place, true);
	vfs_release(&place);
	return call_leave(call, st);
}
