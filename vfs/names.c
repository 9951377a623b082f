#include "vfs/names.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "util/text.h"
#include "vfs/vfs.h"

#define BY_A_MOVE UINT64_MAX

enum {
	SHARD_BITS = 4,
	SHARDS = 1 << SHARD_BITS,
	DEEPEST = PATH_MAX / 2 /* outdated entries can form a cycle */
};

struct entry {
	struct hash_link by_id;
	struct list by_use;
	struct file_id id, parent;
	struct entry *other; /* another hard link; it is in no table, and has no other */
	uint64_t moved_at;   /* the count of moves after the one that put it here; or 0 */
	bool is_kept, is_archived;
	char name[];
};

struct shard {
	pthread_mutex_t lock;
	struct hash by_id;
	struct list by_use, kept;
	size_t most, kept_count; /* the kept do not count towards the most */
};

struct names {
	struct shard shards[SHARDS];
	struct name_archive *archive;
	atomic_uint_fast64_t moves;
};

struct names *names_new(size_t most)
{
	struct names *names = calloc(1, sizeof(*names));

	if (!names)
		return NULL;
	for (int i = 0; i < SHARDS; i++) {
		pthread_mutex_init(&names->shards[i].lock, NULL);
		list_init(&names->shards[i].by_use);
		list_init(&names->shards[i].kept);
		names->shards[i].most = most / SHARDS + 1;
	}
	return names;
}

static void take_out(struct shard *shard, struct entry *entry)
{
	hash_remove(&shard->by_id, &entry->by_id);
	list_remove(&entry->by_use);
	shard->kept_count -= entry->is_kept;
}

static void drop(struct shard *shard, struct entry *entry)
{
	if (!entry)
		return;
	take_out(shard, entry);
	free(entry->other);
	free(entry);
}

static void drop_first(struct shard *shard, struct list *entries)
{
	drop(shard, container_of(list_pop(entries), struct entry, by_use));
}

static void put_in(struct shard *shard, struct entry *entry, bool is_kept)
{
	if (!is_kept && shard->by_id.count - shard->kept_count >= shard->most)
		drop_first(shard, &shard->by_use);
	entry->is_kept = is_kept;
	shard->kept_count += is_kept;
	hash_insert(&shard->by_id, &entry->by_id, file_id_code(&entry->id));
	list_append(is_kept ? &shard->kept : &shard->by_use, &entry->by_use);
}

void names_free(struct names *names)
{
	for (int i = 0; names && i < SHARDS; i++) {
		struct shard *shard = &names->shards[i];

		while (shard->by_id.count)
			drop_first(shard, shard->kept_count ? &shard->kept : &shard->by_use);
	}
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
			if (!entry->is_kept)
				list_move_to_end(&shard->by_use, &entry->by_use);
			return entry;
		}
	}
	return NULL;
}

static bool is_at(const struct entry *entry, const struct file_id *parent, const char *name)
{
	return entry && file_id_equal(&entry->parent, parent) && strcmp(entry->name, name) == 0;
}

static struct entry *entry_new(const struct file_id *id, const struct file_id *parent,
			       const char *name)
{
	size_t size = strlen(name) + 1;
	struct entry *entry = malloc(MAX(sizeof(*entry), offsetof(struct entry, name) + size));

	if (!entry)
		return NULL;
	*entry = (struct entry){ .id = *id, .parent = *parent };
	memcpy(entry->name, name, size);
	return entry;
}

static void remember(struct names *names, const struct file_id *id, const struct file_id *parent,
		     const char *name, bool old_name_stays, uint64_t moment)
{
	struct shard *shard = lock_shard(names, id);
	struct entry *old = use(shard, id);
	bool is_news = !is_at(old, parent, name) && !(old && old->moved_at > moment);
	struct entry *entry = is_news ? entry_new(id, parent, name) : NULL;
	bool is_kept = old && old->is_kept;

	if (entry && old) {
		struct entry *older = old->other;

		take_out(shard, old);
		old->other = NULL;
		entry->other = old_name_stays ? old : older;
		free(old_name_stays ? older : old);
	}
	if (entry)
		put_in(shard, entry, is_kept);
	if (moment == BY_A_MOVE && (entry || old))
		(entry ? entry : old)->moved_at = atomic_fetch_add(&names->moves, 1) + 1;
	pthread_mutex_unlock(&shard->lock);
}

uint64_t names_moment(struct names *names)
{
	return atomic_load(&names->moves);
}

void names_remember(struct names *names, const struct file_id *id, const struct file_id *parent,
		    const char *name, uint64_t moment)
{
	remember(names, id, parent, name, false, moment);
}

void names_remember_link(struct names *names, const struct file_id *id,
			 const struct file_id *parent, const char *name, uint64_t moment)
{
	remember(names, id, parent, name, true, moment);
}

void names_forget_link(struct names *names, const struct file_id *id, const struct file_id *parent,
		       const char *name)
{
	struct shard *shard = lock_shard(names, id);
	struct entry *entry = use(shard, id);

	if (is_at(entry, parent, name) && entry->other) {
		take_out(shard, entry);
		put_in(shard, entry->other, entry->is_kept);
		free(entry);
	}
	pthread_mutex_unlock(&shard->lock);
}

void names_keep(struct names *names, const struct file_id *id, bool keep)
{
	struct shard *shard = lock_shard(names, id);
	struct entry *entry = use(shard, id);

	if (entry && entry->is_kept != keep) {
		take_out(shard, entry);
		put_in(shard, entry, keep);
	}
	pthread_mutex_unlock(&shard->lock);
}

void names_forget(struct names *names, const struct file_id *id)
{
	struct shard *shard = lock_shard(names, id);

	drop(shard, use(shard, id));
	if (names->archive)
		names->archive->note(names->archive, ARCHIVE_DROP, id, id, "");
	pthread_mutex_unlock(&shard->lock);
}

void names_use_archive(struct names *names, struct name_archive *archive)
{
	names->archive = archive;
}

void names_archive(struct names *names, const struct file_id *id, bool all_the_way)
{
	struct file_id at = *id;
	bool goes_on = names->archive != NULL;

	for (int depth = 0; goes_on && depth < DEEPEST; depth++) {
		struct shard *shard = lock_shard(names, &at);
		struct entry *entry = use(shard, &at);

		goes_on = entry && (all_the_way || !entry->is_archived);
		if (entry && !entry->is_archived)
			entry->is_archived = names->archive->note(names->archive, ARCHIVE_ADD, &at,
								  &entry->parent, entry->name);
		if (entry)
			at = entry->parent;
		pthread_mutex_unlock(&shard->lock);
	}
}

void names_move(struct names *names, const struct file_id *id, const struct file_id *parent,
		const char *name)
{
	names_follow(names, id, parent, name, false, BY_A_MOVE);
}

void names_follow(struct names *names, const struct file_id *id, const struct file_id *parent,
		  const char *name, bool old_name_stays, uint64_t moment)
{
	remember(names, id, parent, name, old_name_stays, moment);
	if (names->archive)
		names->archive->note(names->archive, ARCHIVE_MOVE, id, parent, name);
	names_archive(names, parent, false);
}

static void remember_archived(struct names *names, const struct file_id *id,
			      const struct file_id *parent, const char *name)
{
	struct shard *shard = lock_shard(names, id);
	struct entry *entry = use(shard, id) ? NULL : entry_new(id, parent, name);

	if (entry) {
		entry->is_archived = true;
		put_in(shard, entry, false);
	}
	pthread_mutex_unlock(&shard->lock);
}

bool names_load(struct names *names, const struct file_id *root, const struct file_id *id)
{
	struct file_id at = *id, parent;
	char name[NAME_MAX + 1];
	bool any = false;

	for (int depth = 0; names->archive && depth < DEEPEST && !file_id_equal(&at, root);
	     depth++) {
		if (!names_recall(names, &at, &parent, name)) {
			if (!names->archive->recall(names->archive, &at, &parent, name))
				break;
			remember_archived(names, &at, &parent, name);
			any = true;
		}
		at = parent;
	}
	return any;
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
