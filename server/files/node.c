/* The sharded table of files in use. */
#include <stdlib.h>
#include <string.h>

#include "server/files/internal.h"
#include "util/clock.h"

static uint64_t inode_code(const struct file_id *id)
{
	return hash_more(id->filesystem, id->inode);
}

struct shard *shard_of(struct files *files, const struct file_id *id)
{
	return &files->shards[inode_code(id) >> (64 - SHARD_BITS)];
}

void shard_lock(struct shard *shard)
{
	pthread_mutex_lock(&shard->lock);
	shard->env.now_ms = clock_ms();
}

void shard_unlock(struct shard *shard)
{
	pthread_mutex_unlock(&shard->lock);
}

uint64_t shard_bit(const struct node *node)
{
	_Static_assert(SHARD_COUNT <= 64, "a set has a bit for each shard");

	return UINT64_C(1) << (node->shard - node->files->shards);
}

void shards_lock(struct files *files, uint64_t set)
{
	for (; set; set &= set - 1)
		shard_lock(&files->shards[__builtin_ctzll(set)]);
}

void shards_unlock(struct files *files, uint64_t set)
{
	for (; set; set &= set - 1)
		shard_unlock(&files->shards[__builtin_ctzll(set)]);
}

void shard_note_change(struct files *files, struct shard *shard)
{
	shard->last_change = atomic_fetch_add(&files->changes, 1) + 1;
}

struct node *node_find(struct shard *shard, const struct file_id *id)
{
	hash_each_match(at, &shard->by_id, inode_code(id)) {
		struct node *node = container_of(at, struct node, by_id);

		if (file_id_equal(&node->id, id))
			return node;
	}
	return NULL;
}

struct node *node_find_writer(struct shard *shard, const struct file_id *id,
			      const struct oplock_key *asker)
{
	hash_each_match(at, &shard->by_id, inode_code(id)) {
		struct node *node = container_of(at, struct node, by_id);

		if (node->id.inode == id->inode && node_size_may_lag(node, asker))
			return node;
	}
	return NULL;
}

void node_wake_waiters(struct node *node)
{
	list_each(at, &node->waiters)
		job_wake(container_of(at, struct files_call, waiting)->job);
}

/* Makes `node` that of the file, without a reference. */
static void add(struct node *node, struct files *files, const struct file_id *id, bool is_directory)
{
	struct shard *shard = shard_of(files, id);

	*node = (struct node){ .files = files, .shard = shard, .id = *id };
	oplock_file_init(&node->core, &shard->env, is_directory);
	vfs_file_init(&node->file, files->vfs, id);
	pthread_mutex_init(&node->writing, NULL);
	list_init(&node->handles);
	list_init(&node->links);
	list_init(&node->watches);
	list_init(&node->waiters);
	hash_insert(&shard->by_id, &node->by_id, inode_code(id));
	list_append(&shard->resting, &node->in_shard);
	dormant_give_grants(node);
}

struct node *node_revive(struct files *files, const struct file_id *id)
{
	struct shard *shard = shard_of(files, id);
	const struct grant *dormant = dormant_find(shard, id);
	struct node *node = dormant ? malloc(sizeof(*node)) : node_find(shard, id);

	if (dormant && node)
		add(node, files, id, dormant->is_on_directory);
	return node;
}

struct node *node_get(struct files *files, const struct file_id *id, bool is_directory,
		      struct node **spare)
{
	struct shard *shard = shard_of(files, id);
	struct node *node;

	shard_lock(shard);
	node = node_find(shard, id);
	if (!node) {
		node = *spare ? *spare : malloc(sizeof(*node));
		*spare = NULL;
		if (node)
			add(node, files, id, is_directory);
	}
	if (node && node->references++ == 0)
		list_move_to_end(&shard->nodes, &node->in_shard);
	shard_unlock(shard);
	return node;
}

void node_free_if_unused(struct node *node)
{
	if (node->references || vfs_file_is_open(&node->file))
		return;
	dormant_take_grants(node);
	if (node->core.grants.count)
		return;
	hash_remove(&node->shard->by_id, &node->by_id);
	list_remove(&node->in_shard);
	list_remove(&node->timed);
	if (node->name_is_kept)
		vfs_keep_name(node->files->vfs, &node->id, false);
	if (atomic_load(&node->may_be_covered))
		vfs_uncover(node->files->vfs, &node->id);
	vfs_file_destroy(&node->file); /* which has no descriptor */
	pthread_mutex_destroy(&node->writing);
	free(node);
}

/* Under the shard's lock. `own` is the number of references that the asker is about to drop. */
static bool needs_trimming(const struct node *node, unsigned own)
{
	enum lease_state lease = vfs_file_lease_state(&node->file);

	if (lease == LEASE_NONE)
		return node->references == own && vfs_file_is_open(&node->file);
	return !node_needs_lease(node) ||
	       (lease == LEASE_HELD && vfs_file_is_too_wide(&node->file));
}

static enum vfs_need need_of(struct vfs_file *file)
{
	struct node *node = container_of(file, struct node, file);
	enum vfs_need need = VFS_NEEDS_LEASE;

	shard_lock(node->shard);
	if (vfs_file_lease_state(file) == LEASE_NONE || !node_needs_lease(node)) {
		need = node->references > 1 ? VFS_NEEDS_DESCRIPTOR : VFS_NEEDS_NOTHING;
		node->yields_by_ms = 0;
		vfs_file_give_up_lease(file);
	}
	shard_unlock(node->shard);
	return need;
}

static void trim(struct task *task, bool may_block)
{
	struct node *node = container_of(task, struct node, trimming);
	struct files *files = node->files;

	shard_lock(node->shard);
	node->awaits_trimming = false;
	shard_unlock(node->shard);
	node_put(node, may_block);
	atomic_fetch_sub(&files->busy, 1);
}

static void trim_on_loop(struct task *task)
{
	trim(task, false);
}

static void trim_on_worker(struct task *task)
{
	trim(task, true);
}

/* Under the shard's lock. False if that is arranged already. */
static bool arrange_trimming(struct node *node, void (*run)(struct task *task))
{
	if (node->awaits_trimming)
		return false;
	if (node->references++ == 0)
		list_move_to_end(&node->shard->nodes, &node->in_shard);
	node->awaits_trimming = true;
	node->trimming.run = run;
	atomic_fetch_add(&node->files->busy, 1);
	return true;
}

void node_review(struct node *node)
{
	if (needs_trimming(node, 0) && arrange_trimming(node, trim_on_loop))
		loop_post(node->files->loop, &node->trimming);
}

/* The node outlasts its descriptor: a second one would break the lease that a new node took. */
void node_put(struct node *node, bool may_block)
{
	struct shard *shard = node->shard;
	enum status st = ST_OK;

	shard_lock(shard);
	while (st == ST_OK && needs_trimming(node, 1)) {
		shard_unlock(shard);
		st = vfs_file_trim(&node->file, may_block, need_of);
		shard_lock(shard);
		node_check_lease(node);
	}
	if (st != ST_OK && arrange_trimming(node, trim_on_worker))
		pool_submit(node->files->workers, &node->trimming);
	if (--node->references == 0) {
		list_move_to_end(&shard->resting, &node->in_shard);
		node_free_if_unused(node);
	}
	shard_unlock(shard);
}

struct link *node_find_link(struct node *node, const struct file_id *parent, const char *name)
{
	list_each(at, &node->links) {
		struct link *link = container_of(at, struct link, in_node);

		if (!link->gone && file_id_equal(&link->parent, parent) &&
		    strcmp(link->name, name) == 0)
			return link;
	}
	return NULL;
}

struct handle *node_find_handle_of(const struct node *node, uint64_t client)
{
	list_each(at, &node->handles)
		if (container_of(at, struct handle, in_node)->client->info.id == client)
			return container_of(at, struct handle, in_node);
	return NULL;
}

bool node_size_may_lag(const struct node *node, const struct oplock_key *asker)
{
	const struct oplock_grant *writer = node->core.writer;

	return writer && holder_rules[writer->kind].reports_size &&
	       writer != oplock_find(&node->core, asker);
}

static void visit_nodes(struct list *nodes, void (*visit)(struct node *node, void *context),
			void *context)
{
	list_each_safe(at, nodes)
		visit(container_of(at, struct node, in_shard), context);
}

void nodes_each(struct files *files, enum which_nodes which,
		void (*visit)(struct node *node, void *context), void *context)
{
	for (int i = 0; i < SHARD_COUNT; i++) {
		struct shard *shard = &files->shards[i];

		shard_lock(shard);
		if (which == NODES_REVIVED)
			dormant_revive_all(files, shard);
		visit_nodes(&shard->nodes, visit, context);
		if (which != NODES_IN_USE)
			visit_nodes(&shard->resting, visit, context);
		shard_unlock(shard);
	}
}
