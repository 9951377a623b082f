#include "vfs/names.h"

#include <stdlib.h>
#include <string.h>

#include "util/text.h"
#include "vfs/vfs.h"

enum {
	SHARD_BITS = 4,
	SHARDS = 1 << SHARD_BITS
};

struct entry {
	struct hash_link by_id;
	struct list by_use;
	struct file_id id, parent;
	char name[];
};

struct shard {
	pthread_mutex_t lock;
	struct hash by_id;
	struct list by_use;
};

struct names {
	size_t most_per_shard;
	struct shard shards[SHARDS];
};

struct names *names_new(size_t most)
{
	struct names *names = calloc(1, sizeof(*names));

	if (!names)
		return NULL;
	names->most_per_shard = most / SHARDS + 1;
	for (int i = 0; i < SHARDS; i++) {
		pthread_mutex_init(&names->shards[i].lock, NULL);
		list_init(&names->shards[i].by_use);
	}
	return names;
}

static void drop(struct shard *shard, struct entry *entry)
{
	if (!entry)
		return;
	hash_remove(&shard->by_id, &entry->by_id);
	list_remove(&entry->by_use);
	free(entry);
}

static void drop_oldest(struct shard *shard)
{
	drop(shard, container_of(list_pop(&shard->by_use), struct entry, by_use));
}

void names_free(struct names *names)
{
	for (int i = 0; names && i < SHARDS; i++)
		while (names->shards[i].by_id.count)
			drop_oldest(&names->shards[i]);
	free(names);
}

static struct shard *lock_shard(struct names *names, const struct file_id *id)
{
	struct shard *shard = &names->shards[file_id_code(id) >> (64 - SHARD_BITS)];

	pthread_mutex_lock(&shard->lock);
	return shard;
}

static struct entry *use(struct shard *shard, const struct file_id *id)
{
	hash_each_match(at, &shard->by_id, file_id_code(id)) {
		struct entry *entry = container_of(at, struct entry, by_id);

		if (file_id_equal(&entry->id, id)) {
			list_move_to_end(&shard->by_use, &entry->by_use);
			return entry;
		}
	}
	return NULL;
}

void names_remember(struct names *names, const struct file_id *id, const struct file_id *parent,
		    const char *name)
{
	struct shard *shard = lock_shard(names, id);
	struct entry *entry = use(shard, id);
	size_t size = strlen(name) + 1;

	if (entry && file_id_equal(&entry->parent, parent) && strcmp(entry->name, name) == 0)
		goto out;
	drop(shard, entry);
	if (shard->by_id.count >= names->most_per_shard)
		drop_oldest(shard);
	entry = malloc(sizeof(*entry) + size);
	if (!entry)
		goto out;
	entry->id = *id;
	entry->parent = *parent;
	memcpy(entry->name, name, size);
	hash_insert(&shard->by_id, &entry->by_id, file_id_code(id));
	list_append(&shard->by_use, &entry->by_use);
out:
	pthread_mutex_unlock(&shard->lock);
}

void names_forget(struct names *names, const struct file_id *id)
{
	struct shard *shard = lock_shard(names, id);

	drop(shard, use(shard, id));
	pthread_mutex_unlock(&shard->lock);
}

bool names_recall(struct names *names, const struct file_id *id, struct file_id *parent,
		  char name[NAME_MAX + 1])
{
	struct shard *shard = lock_shard(names, id);
	const struct entry *entry = use(shard, id);

	if (entry) {
		*parent = entry->parent;
		text_copy(name, NAME_MAX + 1, entry->name);
	}
	pthread_mutex_unlock(&shard->lock);
	return entry != NULL;
}

/* Outdated entries can form a cycle, which the limit on the path's length ends. */
bool names_path(struct names *names, const struct file_id *root, const struct file_id *id,
		char path[PATH_MAX])
{
	char *const end = path + PATH_MAX - 1;
	char name[NAME_MAX + 1], *start = end;
	struct file_id at = *id;

	*end = '\0';
	while (!file_id_equal(&at, root)) {
		size_t length;

		if (!names_recall(names, &at, &at, name))
			return false;
		length = strlen(name);
		if (length + 1 > (size_t)(start - path))
			return false;
		if (start != end)
			*--start = '/';
		start -= length;
		memcpy(start, name, length);
	}
	memmove(path, start, (size_t)(end - start) + 1);
	return true;
}
