/* Finding a file by its id after a rename that this daemon did not make. */
#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/text.h"
#include "vfs/folder.h"
#include "vfs/internal.h"

enum {
	DEEPEST = 128,
	/* Searches get one part in this many of the time, and may save up for a burst. */
	TIME_SHARE = 4,
	BURST_MS = 2000,
	MOST_SEARCHERS = 4,
	MISS_LASTS_MS = 30000, /* at most; the file may have been on the move, or come back */
};

struct level {
	DIR *entries;
	struct file_id id;
	char name[NAME_MAX + 1];
};

struct search {
	struct vfs_export *export;
	const struct file_id *wanted;
	struct level levels[DEEPEST];
	int depth;
	bool incomplete;
	struct timespec began;
	uint64_t moment;
	bool was_disturbed; /* a directory has changed, so the file may have moved behind the search
			     */
};

static void descend(struct search *search, int parent, const char *name)
{
	struct level *level = &search->levels[search->depth];
	int fd = open_beneath(parent, name, O_RDONLY | O_DIRECTORY, 0, true);
	struct file_attr attr;

	if (fd < 0) {
		search->incomplete |= errno == EMFILE || errno == ENFILE || errno == ENOMEM;
		return;
	}
	level->entries = stat_at(search->export, fd, "", &attr) == ST_OK ? fdopendir(fd) : NULL;
	if (!level->entries) {
		search->incomplete = true;
		close(fd);
		return;
	}
	level->id = attr.id;
	text_copy(level->name, sizeof(level->name), name);
	search->depth++;
}

void search_note_unseen(struct vfs_export *export, const struct file_id *id)
{
	struct vfs *vfs = export->vfs;

	pthread_mutex_lock(&vfs->unseen_lock);
	vfs->unseen[id->inode % UNSEEN_SLOTS] = (struct unseen){ *id, export, vfs->searches };
	pthread_mutex_unlock(&vfs->unseen_lock);
}

/* Whether a file of that number was unseen. It is not any more. */
static bool take_unseen(const struct vfs_export *export, uint64_t inode)
{
	struct unseen *slot = &export->vfs->unseen[inode % UNSEEN_SLOTS];
	bool was;

	pthread_mutex_lock(&export->vfs->unseen_lock);
	was = slot->export == export && slot->id.inode == inode;
	if (was)
		slot->export = NULL;
	pthread_mutex_unlock(&export->vfs->unseen_lock);
	return was;
}

static void remember_way(const struct search *search, const struct file_id *id, const char *name)
{
	struct names *names = search->export->vfs->names;
	const struct level *levels = search->levels;

	for (int i = 1; i < search->depth; i++)
		names_remember(names, &levels[i].id, &levels[i - 1].id, levels[i].name,
			       search->moment);
	names_remember(names, id, &levels[search->depth - 1].id, name, search->moment);
}

/* Returns true if the entry is the file; otherwise goes down into it, if it is a directory. */
static bool visit(struct search *search, int directory, const struct dirent *entry, int deepest)
{
	const char *name = entry->d_name;
	bool may_be_directory = entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN;
	bool was_unseen = take_unseen(search->export, entry->d_ino);
	struct file_attr attr;

	if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0 ||
	    name_is_reserved(name, strlen(name)))
		return false;
	/* A mount point is listed with the number of the inode that it covers. */
	if (!may_be_directory && !was_unseen && entry->d_ino != search->wanted->inode)
		return false;
	if (stat_at(search->export, directory, name, &attr) != ST_OK ||
	    is_reserved_folder(search->export, &attr.id))
		return false;
	if (was_unseen || file_id_equal(&attr.id, search->wanted))
		remember_way(search, &attr.id, name);
	if (file_id_equal(&attr.id, search->wanted))
		return true;
	if (S_ISDIR(attr.mode) && search->depth < deepest)
		descend(search, directory, name);
	return false;
}

static void ascend(struct search *search)
{
	DIR *entries = search->levels[--search->depth].entries;
	struct stat now;

	search->was_disturbed |=
		fstat(dirfd(entries), &now) != 0 || !timespec_before(now.st_ctim, search->began);
	closedir(entries);
}

static bool walk(struct search *search, const char *start, int deepest)
{
	bool found = false;

	descend(search, search->export->root, *start ? start : ".");
	while (search->depth > 0) {
		DIR *entries = search->levels[search->depth - 1].entries;
		const struct dirent *entry = found ? NULL : readdir(entries);

		if (entry)
			found = visit(search, dirfd(entries), entry, deepest);
		else
			ascend(search);
	}
	return found;
}

/* Most renames stay within one directory. */
static bool look_near_last_name(struct search *search)
{
	char name[NAME_MAX + 1], path[PATH_MAX];
	struct file_id parent;

	if (!names_recall(search->export->vfs->names, search->wanted, &parent, name) ||
	    !vfs_last_path(search->export, &parent, path) || !walk(search, path, 1))
		return false;
	return file_id_equal(&search->levels[0].id, &parent);
}

static bool has_credit(struct vfs *vfs, uint64_t now_ms)
{
	int64_t earned = (int64_t)(now_ms - vfs->search_credited_at_ms) / TIME_SHARE;

	vfs->search_credited_at_ms += (uint64_t)earned * TIME_SHARE;
	vfs->search_credit_ms = MIN(vfs->search_credit_ms + earned, BURST_MS);
	return vfs->search_credit_ms > 0;
}

static _Atomic uint64_t *slot_for(struct vfs *vfs, const struct file_id *id)
{
	return &vfs->gone[file_id_code(id) % GONE_SLOTS];
}

static uint64_t mark_of_miss(const struct vfs_export *export, const struct file_id *id)
{
	return hash_more(hash_more(file_id_code(id), file_id_code(&export->root_id)),
			 clock_ms() / MISS_LASTS_MS);
}

void search_note_deleted(struct vfs *vfs, const struct file_id *id)
{
	*slot_for(vfs, id) = file_id_code(id);
}

static void note_missed(const struct vfs_export *export, const struct file_id *id)
{
	*slot_for(export->vfs, id) = mark_of_miss(export, id);
}

void search_note_found(struct vfs_export *export, const struct file_id *id)
{
	_Atomic uint64_t *slot = slot_for(export->vfs, id);

	if (*slot && *slot == mark_of_miss(export, id))
		*slot = 0;
}

bool search_is_hopeless(struct vfs_export *export, const struct file_id *id)
{
	uint64_t mark = *slot_for(export->vfs, id);

	return mark == file_id_code(id) || mark == mark_of_miss(export, id);
}

/* Those that were unseen before the search of this number began. */
static void give_up_on_unseen(const struct vfs_export *export, uint64_t number)
{
	struct vfs *vfs = export->vfs;

	pthread_mutex_lock(&vfs->unseen_lock);
	for (struct unseen *slot = vfs->unseen; slot < vfs->unseen + UNSEEN_SLOTS; slot++) {
		if (slot->export == export && slot->since_search < number) {
			note_missed(export, &slot->id);
			slot->export = NULL;
		}
	}
	pthread_mutex_unlock(&vfs->unseen_lock);
}

/* As the daemon, since all its callers share what it learns. */
static enum status look_everywhere(struct search *search)
{
	const struct vfs_identity *identity = act_as_daemon_briefly();
	struct vfs *vfs = search->export->vfs;
	uint64_t number;
	bool is_found;

	pthread_mutex_lock(&vfs->unseen_lock);
	number = ++vfs->searches;
	pthread_mutex_unlock(&vfs->unseen_lock);
	clock_gettime(CLOCK_REALTIME_COARSE, &search->began);
	search->moment = names_moment(search->export->vfs->names);
	is_found = look_near_last_name(search) || walk(search, "", DEEPEST) ||
		   (search->was_disturbed && walk(search, "", DEEPEST));
	act_as_again(identity);
	if (is_found || search->incomplete)
		return is_found ? ST_OK : ST_BUSY;
	note_missed(search->export, search->wanted);
	give_up_on_unseen(search->export, number);
	return ST_STALE;
}

enum status search_export(struct vfs_export *export, const struct file_id *id)
{
	struct search search = { .export = export, .wanted = id };
	struct vfs *vfs = export->vfs;
	struct timespec patience = clock_wall();
	enum status st = ST_BUSY;

	/* One at a time; and a long one must not collect all the workers behind it. */
	patience.tv_sec++;
	if (atomic_fetch_add(&vfs->searchers, 1) < MOST_SEARCHERS &&
	    pthread_mutex_timedlock(&vfs->search_lock, &patience) == 0) {
		uint64_t began_ms = clock_ms();

		if (has_credit(vfs, began_ms)) {
			st = look_everywhere(&search);
			vfs->search_credit_ms -= (int64_t)(clock_ms() - began_ms);
		}
		pthread_mutex_unlock(&vfs->search_lock);
	}
	atomic_fetch_sub(&vfs->searchers, 1);
	return st;
}
