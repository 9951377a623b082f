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
	if (node->references)
		return;
	dormant_take_grants(node);
	if (node->core.grants.count)
		return;
	hash_remove(&node->shard->by_id, &node->by_id);
	list_remove(&node->in_shard);
	list_remove(&node->timed);
	if (node->name_is_kept)
		vfs_keep_name(node->files->vfs, &node->id, false);
	vfs_file_destroy(&node->file); /* which has no descriptor */
	pthread_mutex_destroy(&node->writing);
	free(node);
}

struct disposal {
	struct task task;
	struct files *files;
	struct vfs_file file;
};

static void dispose_on_worker(struct task *task)
{
	struct disposal *disposal = container_of(task, struct disposal, task);
	struct files *files = disposal->files;

	vfs_file_destroy(&disposal->file);
	free(disposal);
	atomic_fetch_sub(&files->busy, 1);
}

static void dispose(struct files *files, struct vfs_file *file, bool may_block)
{
	struct disposal *later =
		may_block || !vfs_file_destroy_may_block(file) ? NULL : malloc(sizeof(*later));

	if (later) {
		later->task = (struct task){ .run = dispose_on_worker };
		later->files = files;
		vfs_file_move(&later->file, file);
		atomic_fetch_add(&files->busy, 1);
		pool_submit(files->workers, &later->task);
	}
	vfs_file_destroy(file);
}

void node_put(struct node *node, bool may_block)
{
	struct files *files = node->files;
	struct shard *shard = node->shard;
	struct vfs_file file;
	bool unused;

	shard_lock(shard);
	unused = --node->references == 0;
	if (unused) {
		vfs_file_move(&file, &node->file);
		list_move_to_end(&shard->resting, &node->in_shard);
		node_free_if_unused(node);
	}
	shard_unlock(shard);
	if (unused)
		dispose(files, &file, may_block);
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
	list_each(at, nodes)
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
