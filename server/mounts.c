#include "server/mounts.h"

#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "util/text.h"

/* Cuts a canonical path down to where its file system begins. */
static void find_mount(char path[PATH_MAX])
{
	char above[PATH_MAX];
	struct stat here, there;

	while (strcmp(path, "/") != 0 && stat(path, &here) == 0) {
		char *slash;

		text_copy(above, sizeof(above), path);
		slash = strrchr(above, '/');
		slash[slash == above] = '\0';
		if (stat(above, &there) != 0 || there.st_dev != here.st_dev)
			return;
		text_copy(path, PATH_MAX, above);
	}
}

static bool is_empty(const char *path)
{
	DIR *entries = opendir(path);
	const struct dirent *entry;
	bool is = entries != NULL;

	while (is && (entry = readdir(entries)))
		is = strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0;
	if (entries)
		closedir(entries);
	return is;
}

static void recall(sqlite3 *database, const char *path, char mount[PATH_MAX])
{
	sqlite3_stmt *query = NULL;

	*mount = '\0';
	if (sqlite3_prepare_v2(database, "SELECT mount FROM mounts WHERE path = ?", -1, &query,
			       NULL) == SQLITE_OK &&
	    sqlite3_bind_text(query, 1, path, -1, SQLITE_STATIC) == SQLITE_OK &&
	    sqlite3_step(query) == SQLITE_ROW && sqlite3_column_text(query, 0))
		text_copy(mount, PATH_MAX, (const char *)sqlite3_column_text(query, 0));
	sqlite3_finalize(query);
}

static bool remember(sqlite3 *database, const char *path, const char *mount)
{
	sqlite3_stmt *change = NULL;
	bool is_done = sqlite3_prepare_v2(database, "REPLACE INTO mounts VALUES (?, ?)", -1,
					  &change, NULL) == SQLITE_OK &&
		       sqlite3_bind_text(change, 1, path, -1, SQLITE_STATIC) == SQLITE_OK &&
		       sqlite3_bind_text(change, 2, mount, -1, SQLITE_STATIC) == SQLITE_OK &&
		       sqlite3_step(change) == SQLITE_DONE;

	sqlite3_finalize(change);
	return is_done;
}

/* Both mounts are above the share, so the shorter path is the one that was covered. */
static bool check(sqlite3 *database, const struct share_config *share, struct problem *problem)
{
	char path[PATH_MAX], mount[PATH_MAX], before[PATH_MAX];

	if (!realpath(share->path, path))
		return problem_set(problem, "%s: %s", share->path, strerror(errno));
	text_copy(mount, sizeof(mount), path);
	find_mount(mount);
	recall(database, path, before);
	if (strlen(mount) < strlen(before) && is_empty(path))
		return problem_set(
			problem,
			"%s is empty, and %s is no longer mounted; mount it, or put a file there to serve it as it is",
			path, before);
	if (strcmp(mount, *before ? before : "/") == 0 || remember(database, path, mount))
		return true;
	return problem_set(problem, "state.db: %s", sqlite3_errmsg(database));
}

bool mounts_check(struct state *state, const struct config *config, struct problem *problem)
{
	for (size_t i = 0; i < config->share_count; i++)
		if (!check(state->database, &config->shares[i], problem))
			return problem_set(problem, "share %s: %s", config->shares[i].name,
					   problem->text);
	return true;
}
