#include "client/cache/warehouse/store.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/checksum.h"
#include "util/path.h"

#define INDEX_NAME "index.db"
#define SEGMENTS_NAME "blocks"
#define DIRECTORY_FLAGS (O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)

static bool refuse(const char *path, const char *why, struct problem *problem)
{
	return problem_set(problem, "cache directory %s: %s; choose another with --cache-dir", path,
			   why);
}

static bool take_directory(struct store *store, const char *path, struct problem *problem)
{
	struct stat found;

	if (!path_make_private(path, problem))
		return false;
	store->lock = open(path, DIRECTORY_FLAGS);
	if (store->lock < 0 || fstat(store->lock, &found) != 0)
		return refuse(path, strerror(errno), problem);
	if (found.st_uid != geteuid())
		return refuse(path, "it belongs to another user", problem);
	if (flock(store->lock, LOCK_EX | LOCK_NB) != 0)
		return refuse(path,
			      errno == EWOULDBLOCK ? "another client is using it" : strerror(errno),
			      problem);
	return (found.st_mode & ACCESSPERMS) == S_IRWXU || fchmod(store->lock, S_IRWXU) == 0 ||
	       refuse(path, strerror(errno), problem);
}

static bool open_index(struct store *store, const char *path, struct problem *problem)
{
	char index_path[PATH_MAX + sizeof(INDEX_NAME)];

	snprintf(index_path, sizeof(index_path), "%s/" INDEX_NAME, path);
	store->index = index_open(index_path, problem);
	return store->index;
}

static bool open_segments(struct store *store, const char *path, struct problem *problem)
{
	if (mkdirat(store->lock, SEGMENTS_NAME, S_IRWXU) == 0 || errno == EEXIST)
		store->segments = openat(store->lock, SEGMENTS_NAME, DIRECTORY_FLAGS);
	return store->segments >= 0 || refuse(path, strerror(errno), problem);
}

/* Returns how many files are left. */
static uint64_t remove_orphans(struct store *store, DIR *files)
{
	uint64_t kept = 0;

	for (const struct dirent *file; (file = readdir(files));) {
		struct index_entry entry;
		struct segment_key key;

		if (segment_key_of(file->d_name, &key) && index_find(store->index, &key, &entry))
			kept++;
		else if (!index_has_failed(store->index))
			unlinkat(store->segments, file->d_name, 0);
	}
	return kept;
}

static void forget_missing(struct store *store)
{
	struct index_entry entry = { 0 };

	while (index_find_used_after(store->index, entry.used, &entry))
		if (!segment_exists(store->segments, &entry.key))
			index_remove(store->index, &entry);
}

/*
 * Done at every start, since nothing is synced: power may be lost after a clean close too. An
 * entry that cannot be removed, on a full disk, only overstates the usage.
 */
static bool reconcile(struct store *store, const char *path, struct problem *problem)
{
	int fd = openat(store->segments, ".", DIRECTORY_FLAGS);
	DIR *files = fd < 0 ? NULL : fdopendir(fd);

	if (!files) {
		refuse(path, strerror(errno), problem);
		if (fd >= 0)
			close(fd);
		return false;
	}
	index_begin(store->index);
	if (remove_orphans(store, files) != index_count(store->index))
		forget_missing(store);
	index_end(store->index);
	closedir(files);
	return true;
}

bool store_open(struct store *store, const char *directory, const char *origin,
		struct problem *problem)
{
	char path[PATH_MAX];
	int length = snprintf(path, sizeof(path), "%s/%016" PRIx64, directory,
			      checksum(origin, strlen(origin), 0));

	*store = (struct store){ .lock = -1, .segments = -1 };
	if (!*directory)
		return problem_set(problem, "the cache directory's name is empty");
	if ((size_t)length >= sizeof(path))
		return refuse(directory, strerror(ENAMETOOLONG), problem);
	return take_directory(store, path, problem) && open_index(store, path, problem) &&
	       open_segments(store, path, problem) && reconcile(store, path, problem);
}

void store_close(struct store *store)
{
	index_close(store->index);
	if (store->segments >= 0)
		close(store->segments);
	if (store->lock >= 0)
		close(store->lock);
}
