/* A lasting grant on a file that nobody is using does without a node, which is four times its size.
 */
#include <stdlib.h>

#include "server/files/internal.h"

/* Each use of the file moves them all, and more than these share a node cheaply enough. */
enum {
	MOST_DORMANT_PER_FILE = 8
};

struct grant *dormant_find(struct shard *shard, const struct file_id *id)
{
	hash_each_match(at, &shard->dormant, file_id_code(id)) {
		struct grant *grant = container_of(at, struct grant, by_id);

		if (file_id_equal(&grant->id, id))
			return grant;
	}
	return NULL;
}

void dormant_take_grants(struct node *node)
{
	if (node->core.grants.count > MOST_DORMANT_PER_FILE || oplock_awaits_answers(&node->core))
		return;
	list_each_safe(at, &node->core.steady) {
		struct grant *grant = container_of(at, struct grant, core.link);

		oplock_suspend(&grant->core);
		grant->is_on_directory = node->core.is_directory;
		grant->id = node->id;
		hash_insert(&node->shard->dormant, &grant->by_id, file_id_code(&node->id));
		node->name_is_kept = false; /* these two pass to the grants */
		node->may_be_covered = false;
	}
}

void dormant_give_grants(struct node *node)
{
	struct grant *grant;

	while ((grant = dormant_find(node->shard, &node->id))) {
		hash_remove(&node->shard->dormant, &grant->by_id);
		oplock_resume(&node->core, &grant->core);
		node->name_is_kept = true;
		node->may_be_covered = true;
	}
}

void dormant_free(struct grant *grant)
{
	struct files *files = grant->client->files;
	struct shard *shard = shard_of(files, &grant->id);

	hash_remove(&shard->dormant, &grant->by_id);
	list_remove(&grant->in_client);
	atomic_fetch_sub(&grant->client->grants_without_opens, 1);
	if (!dormant_find(shard, &grant->id)) {
		vfs_keep_name(files->vfs, &grant->id, false);
		vfs_uncover(files->vfs, &grant->id);
	}
	free(grant);
}

static void revive_each(struct files *files, struct list *grants)
{
	list_each(at, grants) {
		const struct grant *grant = container_of(at, struct grant, in_client);

		if (grant_is_dormant(grant))
			node_revive(files, &grant->id);
	}
}

void dormant_revive_all(struct files *files, struct shard *shard)
{
	pthread_mutex_lock(&files->clients_lock);
	list_each(at, &files->clients)
		revive_each(files, &container_of(at, struct files_client, in_files)
					    ->lasting[shard - files->shards]);
	pthread_mutex_unlock(&files->clients_lock);
}
