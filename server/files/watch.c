/* Telling those who watch or cache a directory what has changed in it, through any door. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "server/files/internal.h"
#include "util/text.h"

#define MOST_KEPT_PER_CLIENT (16 * MIB)

/* A handle's changes since it last asked. Under its shard's lock. */
struct watch {
	struct watch_args args;
	struct handle *handle;
	struct list in_node;
	struct changes kept;
	size_t room, newest; /* where the last change starts */
	bool hears_outside, is_armed, has_missed;
};

/* Built from its end, as the change is carried up the tree. */
struct growing_path {
	char text[PATH_MAX];
	char *start;
};

static bool prepend(struct growing_path *path, const char *name)
{
	size_t length = strlen(name);

	if (!path->start)
		path->start = path->text + sizeof(path->text);
	if ((size_t)(path->start - path->text) <= length)
		return false;
	path->start[-1] = path->start == path->text + sizeof(path->text) ? '\0' : '/';
	path->start -= length + 1;
	memcpy(path->start, name, length);
	return true;
}

static struct changes hand_over(struct watch *watch)
{
	struct changes changes = watch->kept;

	atomic_fetch_sub(&watch->handle->client->watched_bytes, watch->room);
	watch->kept = (struct changes){ 0 };
	watch->room = 0;
	return changes;
}

static bool make_room(struct watch *watch, size_t size)
{
	atomic_size_t *in_use = &watch->handle->client->watched_bytes;
	size_t room = MIN(2 * size, watch->args.most_bytes);
	char *larger;

	if (size <= watch->room)
		return true;
	larger = size <= room && atomic_load(in_use) + room <= MOST_KEPT_PER_CLIENT
			 ? realloc(watch->kept.list, room)
			 : NULL;
	if (!larger)
		return false;
	atomic_fetch_add(in_use, room - watch->room);
	watch->kept.list = larger;
	watch->room = room;
	return true;
}

static void overflow(struct watch *watch)
{
	free(hand_over(watch).list);
	watch->kept.overflowed = true;
}

void watches_disarm(struct node *node)
{
	list_each(at, &node->watches) {
		struct watch *watch = container_of(at, struct watch, in_node);

		watch->is_armed = !watch->hears_outside;
		watch->has_missed = watch->hears_outside;
	}
	node_wake_waiters(node);
}

/* A run of writes to one file is one change. */
static void keep(struct watch *watch, enum change_action action, const char *path)
{
	struct changes *kept = &watch->kept;
	size_t size = 1 + strlen(path) + 1;

	if (kept->overflowed || (action == CHANGE_MODIFIED && kept->size > 0 &&
				 kept->list[watch->newest] == CHANGE_MODIFIED &&
				 strcmp(kept->list + watch->newest + 1, path) == 0))
		return;
	if (!make_room(watch, kept->size + size)) {
		overflow(watch);
		return;
	}
	watch->newest = kept->size;
	kept->list[kept->size] = (char)action;
	memcpy(kept->list + kept->size + 1, path, size - 1);
	kept->size += size;
}

static void tell_watches(struct node *node, const struct change *change, bool is_parent,
			 const struct growing_path paths[2], const struct share *only)
{
	bool any = false;

	list_each(at, &node->watches) {
		struct watch *watch = container_of(at, struct watch, in_node);

		if (!(watch->args.filter & change->filter) ||
		    !(is_parent || watch->args.recursive) || (only && watch->handle->share != only))
			continue;
		keep(watch, change->action, paths[0].start);
		if (change->new_name)
			keep(watch, CHANGE_RENAMED_TO, paths[1].start);
		any = true;
	}
	if (any)
		node_wake_waiters(node);
}

static void tell_upwards(struct files *files, const struct share *share,
			 const struct change *change, const struct share *only)
{
	struct growing_path paths[2];
	struct file_id at = *change->parent;
	char name[NAME_MAX + 1];

	if (atomic_load(&files->watches) == 0)
		return;
	paths[0].start = paths[1].start = NULL;
	prepend(&paths[0], change->name);
	prepend(&paths[1], change->new_name ? change->new_name : "");
	for (bool is_parent = true;; is_parent = false) {
		struct shard *shard = shard_of(files, &at);
		struct node *node;

		shard_lock(shard);
		node = node_find(shard, &at);
		if (node)
			tell_watches(node, change, is_parent, paths, only);
		shard_unlock(shard);
		if (!vfs_last_parent(share->export, &at, &at, name) || !prepend(&paths[0], name) ||
		    !prepend(&paths[1], name))
			return;
	}
}

static void watches_tell(struct files *files, const struct share *share,
			 const struct change *change)
{
	tell_upwards(files, share, change, NULL);
}

/* A local program may work where a share's clients are not allowed to look. */
void watches_tell_of_outside(struct files *files, const struct change *change)
{
	for (size_t i = 0; atomic_load(&files->watches) && i < files->config->share_count; i++) {
		struct share *share = &files->shares[i];
		bool may_hear = atomic_load(&share->listeners) > 0 &&
				!share_hides_directory(share, change->parent) &&
				vfs_act_as(share->identity) == ST_OK &&
				vfs_may_list(share->export, change->parent);

		vfs_act_as_daemon();
		if (may_hear)
			tell_upwards(files, share, change, share);
	}
}

static unsigned filter_for_name(const struct vfs_place *place)
{
	return S_ISDIR(place->attr.mode) ? WATCH_DIRECTORY_NAME : WATCH_FILE_NAME;
}

static void tell_of_file(struct files *files, const struct share *share, const struct file_id *id,
			 unsigned filter)
{
	char name[NAME_MAX + 1];
	struct file_id parent;

	if (atomic_load(&files->watches) > 0 && vfs_last_parent(share->export, id, &parent, name))
		watches_tell(files, share,
			     &(struct change){ &parent, name, NULL, CHANGE_MODIFIED, filter });
}

void note_entry(struct files_call *call, const struct vfs_place *place, enum change_action action)
{
	if (place->is_stream)
		tell_of_file(call->files, call_share(call), &place->parent_id, WATCH_STREAM_NAME);
	else
		watches_tell(call->files, call_share(call),
			     &(struct change){ &place->parent_id, place->name, NULL, action,
					       filter_for_name(place) });
}

void note_rename(struct files_call *call, const struct vfs_place *from, const struct vfs_place *to)
{
	struct change change = { &from->parent_id, from->name, to->name, CHANGE_RENAMED_FROM,
				 filter_for_name(from) };

	if (!file_id_equal(&from->parent_id, &to->parent_id)) {
		note_entry(call, from, CHANGE_REMOVED);
		change = (struct change){ &to->parent_id, to->name, NULL, CHANGE_ADDED,
					  change.filter };
	}
	watches_tell(call->files, call_share(call), &change);
}

/* A directory's lease covers its entries' sizes and times. Nobody waits for this break. */
void break_listing(struct files *files, const struct file_id *directory,
		   const struct oplock_key *key)
{
	struct shard *shard = shard_of(files, directory);
	struct node *node;

	shard_lock(shard);
	node = node_find(shard, directory);
	if (node && node->core.is_directory)
		oplock_break_ahead(&node->core, OP_CHANGE_LISTING, key);
	shard_unlock(shard);
}

static bool copy_link(struct handle *handle, bool writes, struct file_id *parent,
		      char name[NAME_MAX + 1])
{
	bool is_named;

	shard_lock(handle->node->shard);
	handle->has_written |= writes;
	is_named = handle->link && !handle->link->gone;
	if (is_named) {
		*parent = handle->link->parent;
		text_copy(name, NAME_MAX + 1, handle->link->name);
	}
	shard_unlock(handle->node->shard);
	return is_named;
}

/* As on Windows, what is written through a handle breaks the directory's lease only at its close.
 */
void note_modified(struct files_call *call, const struct subject *subject, unsigned filter)
{
	struct handle *handle = subject->handle;
	bool writes = filter & WATCH_SIZE;
	struct file_id parent;
	char name[NAME_MAX + 1];

	if (handle && !copy_link(handle, writes, &parent, name))
		return;
	if (!handle) {
		parent = subject->place.parent_id;
		text_copy(name, sizeof(name), subject->place.name);
	}
	if (handle ? handle->is_stream : subject->place.is_stream) {
		tell_of_file(call->files, call_share(call), &parent,
			     writes ? WATCH_STREAM_SIZE | WATCH_STREAM_WRITE : filter);
	} else if (*name) {
		if (!handle || !writes)
			break_listing(call->files, &parent, &call->parent_key);
		watches_tell(call->files, call_share(call),
			     &(struct change){ &parent, name, NULL, CHANGE_MODIFIED, filter });
	}
}

void watch_end(struct handle *handle)
{
	struct watch *watch = handle->watch;

	if (!watch)
		return;
	free(hand_over(watch).list);
	list_remove(&watch->in_node);
	atomic_fetch_sub(&handle->share->listeners, watch->hears_outside);
	if (watch->hears_outside)
		vfs_remove_listener(handle->node->files->vfs, &handle->node->id,
				    watch->args.recursive);
	atomic_fetch_sub(&handle->node->files->watches, 1);
	handle->watch = NULL;
	free(watch);
}

static enum status start_locked(struct handle *handle, const struct watch_args *args)
{
	struct files *files = handle->node->files;
	struct watch *watch = calloc(1, sizeof(*watch));

	if (!watch)
		return ST_NO_MEMORY;
	watch->args = *args;
	watch->handle = handle;
	watch->hears_outside = handle->share->config->local_access != LOCAL_NONE &&
			       vfs_add_listener(files->vfs, &handle->node->id, args->recursive);
	watch->is_armed = !watch->hears_outside;
	atomic_fetch_add(&handle->share->listeners, watch->hears_outside);
	handle->watch = watch;
	list_append(&handle->node->watches, &watch->in_node);
	atomic_fetch_add(&files->watches, 1);
	return ST_OK;
}

/* Gives the shard's lock up meanwhile. Clients' changes are being kept already. */
static enum status arm_locked(struct files_call *call, struct handle *handle)
{
	struct share *share = handle->share;
	bool recursive = handle->watch->args.recursive;
	enum backing backing;

	if (!call->job->may_block) {
		call_wait_on(call, handle->node); /* so that a later call is woken later */
		return ST_WOULD_BLOCK;
	}
	shard_unlock(handle->node->shard);
	backing = vfs_watch_for_listener(share->export, &handle->node->id, recursive);
	if (backing == UNBACKED_NO_WATCH)
		share_warn_once(share, backing);
	shard_lock(handle->node->shard);
	if (!handle->link)
		return ST_BAD_HANDLE;
	if (handle->watch->has_missed && backing != UNBACKED_CHANGING)
		overflow(handle->watch);
	handle->watch->is_armed = true;
	handle->watch->has_missed = false;
	return ST_OK;
}

static enum status take_locked(struct files_call *call, struct handle *handle,
			       const struct watch_args *args, struct changes *changes)
{
	enum status st = handle->link ? ST_OK : ST_BAD_HANDLE;

	if (st == ST_OK && !handle->watch)
		st = start_locked(handle, args);
	if (st == ST_OK && !handle->watch->is_armed)
		st = arm_locked(call, handle);
	if (st != ST_OK)
		return st;
	if (handle->watch->kept.size > 0 || handle->watch->kept.overflowed) {
		*changes = hand_over(handle->watch);
		return ST_OK;
	}
	if (handle->link->gone || handle->link->core.delete_pending)
		return ST_DELETE_PENDING;
	if (args->at_once) {
		*changes = (struct changes){ 0 };
		return ST_OK;
	}
	call_wait_on(call, handle->node);
	return ST_PARKED;
}

enum status files_watch(struct files_call *call, uint64_t handle_id, const struct watch_args *args,
			struct changes *changes)
{
	struct subject subject = { 0 };
	enum status st = subject_find_handle(call, handle_id, &subject);

	if (st == ST_OK && !subject.intent.is_directory)
		st = ST_NOT_DIRECTORY;
	if (st == ST_OK && !(subject.handle->open.mode.access & ACCESS_READ))
		st = ST_DENIED;
	if (st == ST_OK) {
		shard_lock(subject.handle->node->shard);
		st = take_locked(call, subject.handle, args, changes);
		shard_unlock(subject.handle->node->shard);
	}
	return subject_end(call, &subject, st, NULL);
}
