/*
 * inotify keeps an index current: the kernel queues an event before the change returns, and every
 * lookup drains the queue first. An index without a watch holds for one version of its directory.
 */
#include "vfs/index.h"

#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/random.h>
#include <unistd.h>

#include "util/clock.h"
#include "vfs/internal.h"

enum {
	MOST_INDEXES = 4096, /* each takes one of the account's inotify watches */
	EVENTS = IN_CREATE | IN_DELETE | IN_MOVED_FROM | IN_MOVED_TO,
};

struct index {
	struct hash_link by_id, by_watch;
	struct list by_use; /* in `building` at first */
	struct file_id id;
	int watch;
	uint64_t version;
	bool building; /* its builder alone may free it */
	bool lost;     /* it has missed a change, and must go */
	bool too_big;  /* even for hashes: it holds nothing, until the directory has halved */
	size_t entries, entries_at_most; /* roughly; counted only for that */
	struct nameset set;
};

struct indexes {
	pthread_mutex_t lock; /* never held while waiting for a disk */
	pthread_cond_t built;
	int inotify;
	struct hash by_id, by_watch;
	struct list by_use, building;
	size_t budget, bytes;
	uint64_t seed, builds;
};

struct indexes *indexes_new(size_t budget, bool watch)
{
	struct indexes *all = calloc(1, sizeof(*all));

	if (!all)
		return NULL;
	pthread_mutex_init(&all->lock, NULL);
	pthread_cond_init(&all->built, NULL);
	list_init(&all->by_use);
	list_init(&all->building);
	all->budget = budget;
	all->inotify = watch ? inotify_init1(IN_NONBLOCK | IN_CLOEXEC) : -1;
	if (getrandom(&all->seed, sizeof(all->seed), GRND_NONBLOCK) < 0)
		all->seed = (uint64_t)clock_wall().tv_nsec;
	return all;
}

static void drop(struct indexes *all, struct index *index)
{
	if (index->watch >= 0) {
		inotify_rm_watch(all->inotify, index->watch);
		hash_remove(&all->by_watch, &index->by_watch);
	}
	hash_remove(&all->by_id, &index->by_id);
	list_remove(&index->by_use);
	all->bytes -= sizeof(*index) + nameset_bytes(&index->set);
	nameset_clear(&index->set);
	free(index);
}

static bool drop_oldest(struct indexes *all, const struct index *spared)
{
	struct list *oldest = list_pop(&all->by_use);

	if (oldest && container_of(oldest, struct index, by_use) == spared) {
		struct list *next = list_pop(&all->by_use);

		list_append(&all->by_use, oldest);
		oldest = next;
	}
	if (oldest)
		drop(all, container_of(oldest, struct index, by_use));
	return oldest != NULL;
}

static void drop_all(struct indexes *all)
{
	list_each_safe(at, &all->by_use)
		drop(all, container_of(at, struct index, by_use));
	list_each(at, &all->building)
		container_of(at, struct index, by_use)->lost = true;
}

void indexes_free(struct indexes *all)
{
	if (!all)
		return;
	drop_all(all);
	if (all->inotify >= 0)
		close(all->inotify);
	free(all);
}

struct index_usage indexes_usage(struct indexes *all)
{
	struct index_usage usage;

	pthread_mutex_lock(&all->lock);
	usage = (struct index_usage){ all->bytes, all->by_id.count, all->builds };
	pthread_mutex_unlock(&all->lock);
	return usage;
}

static bool make_room(struct indexes *all, size_t more, const struct index *spared)
{
	while (all->bytes + more > all->budget)
		if (!drop_oldest(all, spared))
			return false;
	return true;
}

static void add(struct indexes *all, struct index *index, const char *name, bool moved)
{
	struct nameset *set = &index->set;

	index->entries++;
	index->entries_at_most = MAX(index->entries, index->entries_at_most);
	if (index->too_big || index->lost)
		return;
	all->bytes -= nameset_bytes(set);
	if (nameset_bytes_with(set, name) > all->budget / 2)
		nameset_keep_hashes_only(set);
	if (nameset_bytes_with(set, name) > all->budget / 2)
		index->too_big = true;
	else if (!make_room(all, nameset_bytes_with(set, name), index) ||
		 !nameset_add(set, name, moved))
		index->lost = true;
	if (index->too_big || index->lost)
		nameset_clear(set);
	all->bytes += nameset_bytes(set);
}

static void subtract(struct indexes *all, struct index *index, const char *name, bool moved)
{
	index->entries -= index->entries > 0;
	if (index->too_big && index->entries < index->entries_at_most / 2)
		index->lost = true;
	all->bytes -= nameset_bytes(&index->set);
	nameset_remove(&index->set, name, moved);
	all->bytes += nameset_bytes(&index->set);
}

static void apply(struct indexes *all, const struct inotify_event *event, const char *name)
{
	struct hash_link *link = hash_find(&all->by_watch, hash_number((uint64_t)event->wd));
	struct index *index;

	if (event->mask & IN_Q_OVERFLOW) {
		drop_all(all);
		return;
	}
	if (!link)
		return;
	index = container_of(link, struct index, by_watch);
	if (!(event->mask & EVENTS))
		index->lost = true; /* deleted or unmounted */
	else if (event->mask & (IN_CREATE | IN_MOVED_TO))
		add(all, index, name, event->mask & IN_MOVED_TO);
	else if (!index->building) /* a removal cannot be put in order with the builder's reading */
		subtract(all, index, name, event->mask & IN_MOVED_FROM);
	if (index->lost && !index->building)
		drop(all, index);
}

static void drain(struct indexes *all)
{
	struct inotify_event event;
	char buffer[8 * KIB];
	ssize_t size;

	/* A read that left room for another event has emptied the queue. */
	do {
		size = all->by_watch.count ? read(all->inotify, buffer, sizeof(buffer)) : 0;
		if (size < 0 && errno != EAGAIN)
			drop_all(all);
		for (ssize_t at = 0; at < size; at += (ssize_t)(sizeof(event) + event.len)) {
			memcpy(&event, buffer + at, sizeof(event));
			apply(all, &event, buffer + at + sizeof(event));
		}
	} while (size > (ssize_t)(sizeof(buffer) - 2 * (sizeof(event) + NAME_MAX + 1)));
}

static struct index *index_of(struct indexes *all, const struct file_id *id)
{
	hash_each_match(at, &all->by_id, file_id_code(id)) {
		struct index *index = container_of(at, struct index, by_id);

		if (file_id_equal(&index->id, id))
			return index;
	}
	return NULL;
}

static void watch(struct indexes *all, struct index *index, int fd)
{
	const struct descriptor_path path = path_of_descriptor(fd);

	index->watch = inotify_add_watch(all->inotify, path.text, EVENTS | IN_MASK_CREATE);
	if (index->watch < 0 && errno == ENOSPC && drop_oldest(all, NULL))
		index->watch = inotify_add_watch(all->inotify, path.text, EVENTS | IN_MASK_CREATE);
	if (index->watch >= 0)
		hash_insert(&all->by_watch, &index->by_watch, hash_number((uint64_t)index->watch));
}

static struct index *begin_index(struct indexes *all, const struct file_id *id, uint64_t version)
{
	struct index *index;

	if (all->by_id.count >= MOST_INDEXES)
		drop_oldest(all, NULL);
	index = make_room(all, sizeof(*index), NULL) ? malloc(sizeof(*index)) : NULL;
	if (!index)
		return NULL;
	*index = (struct index){
		.id = *id, .watch = -1, .version = version, .building = true, .set.seed = all->seed
	};
	hash_insert(&all->by_id, &index->by_id, file_id_code(id));
	list_append(&all->building, &index->by_use);
	all->bytes += sizeof(*index);
	all->builds++;
	return index;
}

/* Called with the lock, which it gives up while it reads. */
static enum status fill(struct indexes *all, struct index *index, DIR *entries)
{
	for (;;) {
		const struct dirent *entry;
		int error;

		pthread_mutex_unlock(&all->lock);
		entry = next_entry(entries);
		error = errno;
		pthread_mutex_lock(&all->lock);
		if (!entry)
			return error ? status_from_errno(error) : ST_OK;
		add(all, index, entry->d_name, false);
	}
}

static void consult(struct indexes *all, struct index *index, const char *name,
		    struct candidates *found)
{
	list_move_to_end(&all->by_use, &index->by_use);
	nameset_find(&index->set, name, found);
	found->incomplete |= index->too_big || index->lost;
}

/* ST_RACED if another thread has begun to. */
static enum status build(struct indexes *all, const struct vfs_object *directory,
			 const struct file_attr *attr, const char *name, struct candidates *found)
{
	bool watchable = all->inotify >= 0 &&
			 is_changed_only_here(directory->export, &attr->id, directory->fd);
	DIR *entries = open_entries(directory, 0);
	struct index *index = NULL;
	enum status st = ST_OK;

	if (!entries)
		return status_from_errno(errno);
	pthread_mutex_lock(&all->lock);
	if (index_of(all, &attr->id))
		st = ST_RACED;
	else
		index = begin_index(all, &attr->id, attr->version);
	if (index) {
		if (watchable)
			watch(all, index, dirfd(entries));
		st = fill(all, index, entries);
		index->building = false;
		consult(all, index, name, found);
		if (st != ST_OK || index->lost || (index->watch < 0 && !index->version))
			drop(all, index);
		pthread_cond_broadcast(&all->built);
	}
	pthread_mutex_unlock(&all->lock);
	closedir(entries);
	return st;
}

/* False if there is no index that is known to be current. `version` is 0 if not yet known. */
static bool find_in_current(struct indexes *all, const struct file_id *id, uint64_t version,
			    const char *name, bool may_block, struct candidates *found)
{
	struct index *index;
	bool current;

	pthread_mutex_lock(&all->lock);
	for (;;) {
		drain(all);
		index = index_of(all, id);
		if (!index || !index->building || !may_block)
			break;
		pthread_cond_wait(&all->built, &all->lock);
	}
	current = index && !index->building && (index->watch >= 0 || index->version == version);
	if (current)
		consult(all, index, name, found);
	else if (index && !index->building && version)
		drop(all, index);
	pthread_mutex_unlock(&all->lock);
	return current;
}

enum status index_find(const struct vfs_object *directory, const struct file_id *id,
		       const char *name, bool may_block, struct candidates *found)
{
	struct indexes *all = directory->export->vfs->indexes;
	struct file_attr attr;
	enum status st;

	if (find_in_current(all, id, 0, name, may_block, found))
		return ST_OK;
	found->count = 0;
	found->incomplete = true;
	st = vfs_stat(directory, may_block, &attr);
	if (st != ST_OK)
		return st;
	if (find_in_current(all, id, attr.version, name, may_block, found))
		return ST_OK;
	if (!may_block)
		return ST_WOULD_BLOCK;
	st = build(all, directory, &attr, name, found);
	if (st != ST_RACED)
		return st;
	find_in_current(all, id, attr.version, name, true, found);
	return ST_OK;
}
