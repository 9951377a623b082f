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

static void remember_way(const struct search *search, const char *name)
{
	struct names *names = search->export->vfs->names;
	const struct level *levels = search->levels;

	for (int i = 1; i < search->depth; i++)
		names_remember(names, &levels[i].id, &levels[i - 1].id, levels[i].name);
	names_remember(names, search->wanted, &levels[search->depth - 1].id, name);
}

/* Returns true if the entry is the file; otherwise goes down into it, if it is a directory. */
static bool visit(struct search *search, int directory, const struct dirent *entry, int deepest)
{
	const char *name = entry->d_name;
	bool may_be_directory = entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN;
	struct file_attr attr;

	if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0 ||
	    name_is_reserved(name, strlen(name)))
		return false;
	/* A mount point is listed with the number of the inode that it covers. */
	if (!may_be_directory && entry->d_ino != search->wanted->inode)
		return false;
	if (stat_at(search->export, directory, name, &attr) != ST_OK ||
	    is_reserved_folder(search->export, &attr.id))
		return false;
	if (file_id_equal(&attr.id, search->wanted)) {
		remember_way(search, name);
		return true;
	}
	if (S_ISDIR(attr.mode) && search->depth < deepest)
		descend(search, directory, name);
	return false;
}

static bool walk(struct search *search, const char *start, int deepest)
{
	bool found = false;

	descend(search, search->export->root, *start ? start : ".");
	while (search->depth > 0) {
		DIR *entries = search->levels[search->depth - 1].entries;
		const struct dirent *entry = found ? NULL : readdir(entries);

		if (entry) {
			found = visit(search, dirfd(entries), entry, deepest);
		} else {
			closedir(entries);
			search->depth--;
		}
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

enum status search_export(struct vfs_export *export, const struct file_id *id)
{
	struct search search = { .export = export, .wanted = id };
	struct vfs *vfs = export->vfs;
	struct timespec patience = clock_wall();
	enum status st = ST_BUSY;
	uint64_t began_ms;

	/* One at a time; and a long one must not collect all the workers behind it. */
	patience.tv_sec++;
	if (pthread_mutex_timedlock(&vfs->search_lock, &patience) != 0)
		return ST_BUSY;
	began_ms = clock_ms();
	if (has_credit(vfs, began_ms)) {
		if (look_near_last_name(&search) || walk(&search, "", DEEPEST))
			st = ST_OK;
		else if (!search.incomplete)
			st = ST_STALE;
		vfs->search_credit_ms -= (int64_t)(clock_ms() - began_ms);
	}
	pthread_mutex_unlock(&vfs->search_lock);
	return st;
}
