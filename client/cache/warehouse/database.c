#include "client/cache/warehouse/database.h"

#include <limits.h>
#include <stdio.h>
#include <unistd.h>

/* With an exclusive lock, a log needs no shared memory, which a full disk could not provide. */
static const char connection_settings[] = "PRAGMA locking_mode = EXCLUSIVE;";
static const char writing_settings[] = "PRAGMA synchronous = OFF;"
				       "PRAGMA journal_mode = WAL;"
				       "PRAGMA wal_autocheckpoint = 256;"
				       "PRAGMA journal_size_limit = 2097152;";

struct companion {
	char path[PATH_MAX];
};

static struct companion companion_of(const char *path, const char *suffix)
{
	struct companion companion;

	snprintf(companion.path, sizeof(companion.path), "%s%s", path, suffix);
	return companion;
}

static int execute(sqlite3 *database, const char *script)
{
	return script ? sqlite3_exec(database, script, NULL, NULL, NULL) : SQLITE_NOMEM;
}

static int query_number(sqlite3 *database, const char *text, int *number)
{
	sqlite3_stmt *query = NULL;
	int result = sqlite3_prepare_v2(database, text, -1, &query, NULL);

	if (result == SQLITE_OK)
		result = sqlite3_step(query);
	if (result == SQLITE_ROW)
		*number = sqlite3_column_int(query, 0);
	sqlite3_finalize(query);
	return result == SQLITE_ROW ? SQLITE_OK : result;
}

static int attach(const char *path, sqlite3 **database)
{
	int result = sqlite3_open_v2(
		path, database, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX,
		NULL);

	return result == SQLITE_OK ? execute(*database, connection_settings) : result;
}

static int verify(sqlite3 *database, const struct schema *schema)
{
	int is_sound = false;
	int result = query_number(database,
				  "SELECT integrity_check = 'ok' FROM pragma_integrity_check(1)",
				  &is_sound);

	if (result != SQLITE_OK)
		return result;
	return is_sound && !sqlite3_db_readonly(database, "main") ? execute(database, schema->probe)
								  : SQLITE_CORRUPT;
}

/* As opposed to trouble that may pass, such as a lack of memory or of descriptors. */
static bool is_damage(int result)
{
	return result == SQLITE_CORRUPT || result == SQLITE_NOTADB || result == SQLITE_ERROR;
}

static int define(sqlite3 *database, const struct schema *schema)
{
	char *script = sqlite3_mprintf("%s BEGIN; %s PRAGMA user_version = %d; COMMIT;",
				       writing_settings, schema->definition, schema->version);
	int result = execute(database, script);

	sqlite3_free(script);
	return result;
}

static int start_afresh(const char *path, const struct schema *schema, sqlite3 **database)
{
	int result;

	sqlite3_close(*database);
	unlink(companion_of(path, "-wal").path);
	unlink(companion_of(path, "-journal").path);
	unlink(path);
	result = attach(path, database);
	return result == SQLITE_OK ? define(*database, schema) : result;
}

static int make_usable(const char *path, const struct schema *schema, sqlite3 **database,
		       int *version)
{
	int result = attach(path, database);

	if (result == SQLITE_OK)
		result = query_number(*database, "PRAGMA user_version", version);
	if (*version > schema->version)
		return SQLITE_MISMATCH;
	if (result == SQLITE_OK)
		result = *version == schema->version ? verify(*database, schema) : SQLITE_CORRUPT;
	if (is_damage(result))
		return start_afresh(path, schema, database);
	return result == SQLITE_OK ? execute(*database, writing_settings) : result;
}

sqlite3 *database_open(const char *path, const struct schema *schema, struct problem *problem)
{
	int had_log = access(companion_of(path, "-wal").path, F_OK) == 0, version = 0;
	sqlite3 *database = NULL;
	int result = make_usable(path, schema, &database, &version);

	if (result == SQLITE_OK)
		return database;
	if (version > schema->version) {
		problem_format(problem,
			       "%s has format %d, and this release knows formats up to %d; "
			       "use a later release, or another --cache-dir",
			       path, version, schema->version);
		/* Closing would otherwise fold the log into the file. */
		sqlite3_db_config(database, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, had_log, NULL);
	} else {
		problem_format(problem, "%s: %s", path, sqlite3_errstr(result));
	}
	sqlite3_close(database);
	return NULL;
}
