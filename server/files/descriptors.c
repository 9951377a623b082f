/* For whom a file's descriptor is opened against its mode, and keeping it between calls. */
#include <sys/stat.h>

#include "server/files/internal.h"
#include "util/clock.h"

enum {
	LINGER_MS = 500,
	MOST_LINGERING = 16 /* in each shard */
};

/* A program may write through the open that made a read-only file. Its owner could chmod anyway. */
static bool is_let_in(const struct files_call *call, const struct vfs_place *place, unsigned mode,
		      bool spares_owner)
{
	if (!S_ISREG(place->attr.mode) || place->is_stream)
		return false;
	if ((spares_owner || call->restores) && call->access.may_write &&
	    vfs_thread_owns(&place->attr))
		return true;
	return call_is_for_nfs(call) && mode == VFS_READ &&
	       vfs_check_access(&place->file, VFS_EXECUTE) == ST_OK;
}

static enum status open_descriptor(struct files_call *call, struct node *node,
				   const struct vfs_place *place, unsigned mode, bool spares_owner)
{
	enum status st = vfs_file_open(&node->file, place, mode, call->job->may_block);

	if (st != ST_DENIED || !is_let_in(call, place, mode, spares_owner))
		return st;
	if (!call->job->may_block)
		return vfs_file_force_open(&node->file, place, mode, false);
	pulse_begin_change(call->files->grace.pulse, &node->id);
	st = vfs_file_force_open(&node->file, place, mode, true);
	pulse_end_change(call->files->grace.pulse, &node->id);
	return st;
}

enum status call_open_descriptor(struct files_call *call, struct node *node,
				 const struct vfs_place *place, unsigned mode, bool spares_owner)
{
	enum status st = open_descriptor(call, node, place, mode, spares_owner);

	if (vfs_file_lease_state(&node->file) == LEASE_BROKEN) {
		shard_lock(node->shard);
		node_check_lease(node);
		shard_unlock(node->shard);
	}
	return st;
}

/* With a reference; NULL unless the call's key has H on it, under a lease. */
static struct node *get_held_node(struct files_call *call, const struct file_id *id)
{
	struct shard *shard = shard_of(call->files, id);
	const struct oplock_grant *grant;
	struct node *node;
	bool is_held;

	shard_lock(shard);
	node = node_find(shard, id);
	grant = node ? oplock_find(&node->core, &call->key) : NULL;
	is_held =
		grant && (grant->held & CACHE_H) && vfs_file_lease_state(&node->file) != LEASE_NONE;
	shard_unlock(shard);
	return is_held ? node_get(call->files, id, false, &call->spare_node) : NULL;
}

/* One that is known to be deleted must not cost a search. */
static enum status resolve_pinned(struct files_call *call, const struct file_name *name,
				  const struct vfs_object *file, struct vfs_place *place)
{
	struct file_attr attr;
	enum status st = vfs_stat(file, call->job->may_block, &attr);

	if (st == ST_OK)
		st = attr.links ? call_resolve(call, name, place) : ST_STALE;
	return st == ST_STALE ? vfs_place_of(file, place) : st;
}

enum status call_resolve_held(struct files_call *call, const struct file_name *name,
			      struct vfs_place *place)
{
	struct node *node = name->base && !*name->path ? get_held_node(call, name->base) : NULL;
	struct vfs_object file;
	enum status st;

	if (!node)
		return call_resolve(call, name, place);
	st = vfs_file_pin(&node->file, call->access.share->export, call->job->may_block, &file);
	if (st == ST_OK) {
		st = resolve_pinned(call, name, &file, place);
		vfs_file_unpin(&node->file);
	}
	node_put(node, call->job->may_block);
	return st;
}

static void linger_to_write(struct node *node, bool to_write)
{
	vfs_file_count_writer(&node->file, to_write - node->lingers_to_write);
	node->lingers_to_write = to_write;
}

void node_linger(struct node *node, const struct share *share, bool to_write)
{
	struct shard *shard = node->shard;
	struct files *files = node->files;

	shard_lock(shard);
	if (!list_linked(&node->lingering) && shard->lingering_count < MOST_LINGERING) {
		list_append(&shard->lingering, &node->lingering);
		shard->lingering_count++;
		node->references++;
	}
	if (list_linked(&node->lingering))
		list_move_to_end(&shard->lingering, &node->lingering);
	if (list_linked(&node->lingering) && to_write)
		linger_to_write(node, true);
	node->lingers_in = share;
	node->lingers_until_ms = shard->env.now_ms + LINGER_MS;
	shard_unlock(shard);
	if (!atomic_load(&files->any_linger) && !atomic_exchange(&files->any_linger, true))
		loop_post(files->loop, &files->linger_starter);
}

/* Returns whether any stay. */
static bool let_go(struct shard *shard, uint64_t due_ms, bool may_block)
{
	for (;;) {
		struct node *node = NULL;
		bool is_due;

		shard_lock(shard);
		if (!list_empty(&shard->lingering))
			node = container_of(shard->lingering.next, struct node, lingering);
		is_due = node && node->lingers_until_ms <= due_ms;
		if (is_due) {
			list_remove(&node->lingering);
			shard->lingering_count--;
			linger_to_write(node, false);
		}
		shard_unlock(shard);
		if (!is_due)
			return node != NULL;
		node_put(node, may_block);
	}
}

static void on_timer(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;
	bool any = false;

	atomic_store(&files->any_linger, false);
	for (int i = 0; i < SHARD_COUNT; i++)
		any |= let_go(&files->shards[i], clock_ms(), false);
	if (any && !atomic_exchange(&files->any_linger, true))
		timer_set_ms(files->linger_timer, LINGER_MS / 4);
}

static void start_timer(struct task *task)
{
	timer_set_ms(container_of(task, struct files, linger_starter)->linger_timer, LINGER_MS);
}

bool lingering_start(struct files *files)
{
	files->linger_starter.run = start_timer;
	files->linger_timer = evtimer_new(loop_base(files->loop), on_timer, files);
	return files->linger_timer != NULL;
}

void lingering_stop(struct files *files)
{
	for (int i = 0; i < SHARD_COUNT; i++)
		let_go(&files->shards[i], UINT64_MAX, true);
	if (files->linger_timer)
		event_free(files->linger_timer);
}
