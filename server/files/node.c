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

struct node *node_find(struct shard *shard, const struct file_id *id)
{
	hash_each_match(at, &shard->by_id, inode_code(id)) {
		struct node *node = container_of(at, struct node, by_id);

		if (file_id_equal(&node->id, id))
			return node;
	}
	return NULL;
}

struct node *node_find_writer(struct shard *shard, const struct file_id *id)
{
	hash_each_match(at, &shard->by_id, inode_code(id)) {
		struct node *node = container_of(at, struct node, by_id);

		if (node->id.inode == id->inode &&
		    node_size_may_lag(node, &(struct oplock_key){ 0 }))
			return node;
	}
	return NULL;
}

void node_wake_waiters(struct node *node)
{
	list_each(at, &node->waiters)
		job_wake(container_of(at, struct files_call, waiting)->job);
}

struct node *node_get(struct files *files, const struct file_id *id, bool is_directory,
		      struct node **spare)
{
	struct shard *shard = shard_of(files, id);
	struct node *node;

	shard_lock(shard);
	node = node_find(shard, id);
	if (node) {
		node->references++;
		goto out;
	}
	node = *spare ? *spare : malloc(sizeof(*node));
	*spare = NULL;
	if (!node)
		goto out;
	*node = (struct node){ .files = files, .shard = shard, .id = *id, .references = 1 };
	oplock_file_init(&node->core, &shard->env, is_directory);
	vfs_file_init(&node->file, files->vfs, id);
	pthread_mutex_init(&node->writing, NULL);
	list_init(&node->handles);
	list_init(&node->links);
	list_init(&node->watches);
	list_init(&node->waiters);
	hash_insert(&shard->by_id, &node->by_id, inode_code(id));
	list_append(&shard->nodes, &node->in_shard);
out:
	shard_unlock(shard);
	return node;
}

static void dispose(struct node *node)
{
	vfs_file_destroy(&node->file);
	pthread_mutex_destroy(&node->writing);
	free(node);
}

static void dispose_on_worker(struct task *task)
{
	struct node *node = container_of(task, struct node, disposal);
	struct files *files = node->files;

	dispose(node);
	atomic_fetch_sub(&files->busy, 1);
}

void node_put(struct node *node, bool may_block)
{
	struct shard *shard = node->shard;
	bool unused;

	shard_lock(shard);
	unused = --node->references == 0;
	if (unused) {
		hash_remove(&shard->by_id, &node->by_id);
		list_remove(&node->in_shard);
		list_remove(&node->timed);
	}
	shard_unlock(shard);
	if (!unused)
		return;
	if (may_block || !vfs_file_destroy_may_block(&node->file)) {
		dispose(node);
		return;
	}
	atomic_fetch_add(&node->files->busy, 1);
	node->disposal.run = dispose_on_worker;
	pool_submit(node->files->workers, &node->disposal);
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

bool node_size_may_lag(const struct node *node, const struct oplock_key *asker)
{
	const struct oplock_grant *writer = node->core.writer;

	return writer && holder_rules[writer->kind].reports_size &&
	       writer != oplock_find(&node->core, asker);
}

void nodes_each(struct files *files, void (*visit)(struct node *node, void *context), void *context)
{
	for (int i = 0; i < SHARD_COUNT; i++) {
		struct shard *shard = &files->shards[i];

		shard_lock(shard);
		list_each(at, &shard->nodes)
			visit(container_of(at, struct node, in_shard), context);
		shard_unlock(shard);
	}
}
