#include "server/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/path.h"

/* Entry `n` takes the schema from version n to n + 1. A released entry never changes. */
static const char *const migrations[] = {
	"CREATE TABLE accounts ("
	"  name TEXT NOT NULL PRIMARY KEY,"
	"  salt BLOB NOT NULL,"
	"  scrypt_n INTEGER NOT NULL, scrypt_r INTEGER NOT NULL, scrypt_p INTEGER NOT NULL,"
	"  scrypt_hash BLOB NOT NULL,"
	"  nt_hash BLOB);",
	"CREATE TABLE mounts (path TEXT NOT NULL PRIMARY KEY, mount TEXT NOT NULL);",
};

static const struct schema state_schema = { "state.db", migrations, ARRAY_SIZE(migrations) };

static bool take_directory(struct state *state, const char *directory, struct problem *problem)
{
	struct stat found;

	if (!path_make_private(directory, problem))
		return false;
	state->lock = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (state->lock < 0 || fstat(state->lock, &found) != 0)
		return problem_set(problem, "state directory %s: %s", directory, strerror(errno));
	if (found.st_uid != geteuid() || (found.st_mode & S_ISVTX))
		return problem_set(
			problem,
			"state directory %s is not this user's alone; choose another with --state",
			directory);
	if (flock(state->lock, LOCK_EX | LOCK_NB) != 0)
		return problem_set(
			problem, "state directory %s: %s; choose another with --state", directory,
			errno == EWOULDBLOCK ? "another tenured is using it" : strerror(errno));
	return (found.st_mode & ACCESSPERMS) == S_IRWXU || fchmod(state->lock, S_IRWXU) == 0 ||
	       problem_set(problem, "state directory %s: %s", directory, strerror(errno));
}

static bool read_version(sqlite3 *database, int *version)
{
	sqlite3_stmt *query = NULL;
	bool found = sqlite3_prepare_v2(database, "PRAGMA user_version", -1, &query, NULL) ==
			     SQLITE_OK &&
		     sqlite3_step(query) == SQLITE_ROW;

	*version = found ? sqlite3_column_int(query, 0) : 0;
	sqlite3_finalize(query);
	return found;
}

static bool migrate(sqlite3 *database, const struct schema *schema, int from)
{
	char *script = sqlite3_mprintf("BEGIN; %s PRAGMA user_version = %d; COMMIT;",
				       schema->migrations[from], from + 1);
	bool done = script && sqlite3_exec(database, script, NULL, NULL, NULL) == SQLITE_OK;

	sqlite3_free(script);
	return done;
}

static bool open_database(const char *path, const struct schema *schema, sqlite3 **database,
			  struct problem *problem)
{
	const int latest = schema->version;
	int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600), version = 0;
	bool done;

	if (fd < 0)
		return problem_set(problem, "%s: %s", path, strerror(errno));
	close(fd);
	done = sqlite3_open_v2(path, database, SQLITE_OPEN_READWRITE, NULL) == SQLITE_OK &&
	       read_version(*database, &version);
	if (done && (version < 0 || version > latest))
		return problem_set(
			problem,
			"%s has format %d, and this tenured knows formats up to %d; use a later release",
			path, version, latest);
	for (; done && version < latest; version++)
		done = migrate(*database, schema, version);
	return done || problem_set(problem, "%s: %s", path, sqlite3_errmsg(*database));
}

bool state_open_database(const char *directory, const struct schema *schema, sqlite3 **database,
			 struct problem *problem)
{
	char *path = path_join(directory, schema->file_name);
	bool done = path ? open_database(path, schema, database, problem)
			 : problem_set(problem, "%s", strerror(ENOMEM));

	free(path);
	return done;
}

bool state_open(struct state *state, const char *directory, struct problem *problem)
{
	*state = (struct state){ .lock = -1 };
	return take_directory(state, directory, problem) &&
	       state_open_database(directory, &state_schema, &state->database, problem);
}

void state_close(struct state *state)
{
	sqlite3_close(state->database);
	if (state->lock >= 0)
		close(state->lock);
}
