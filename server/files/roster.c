#include "server/files/roster.h"

#include "server/state.h"
#include "util/log.h"

/* Entry `n` takes the schema from version n to n + 1. A released entry never changes. */
static const char *const migrations[] = {
	"CREATE TABLE clients (key BLOB NOT NULL PRIMARY KEY, lease_ms INTEGER NOT NULL) WITHOUT ROWID;",
};

static const struct schema schema = { "roster.db", migrations, ARRAY_SIZE(migrations) };

static bool failed(sqlite3 *roster, struct problem *problem)
{
	return problem_set(problem, "%s: %s", sqlite3_db_filename(roster, "main"),
			   sqlite3_errmsg(roster));
}

/* With a write-ahead log, a commit takes one sync. */
bool roster_open(const char *state, sqlite3 **roster, struct problem *problem)
{
	return state_open_database(state, &schema, roster, problem) &&
	       (sqlite3_exec(
			*roster,
			"PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL",
			NULL, NULL, NULL) == SQLITE_OK ||
		failed(*roster, problem));
}

bool roster_read(sqlite3 *roster,
		 bool (*take)(void *context, const struct client_key *key, uint64_t lease_ms),
		 void *context, struct problem *problem)
{
	sqlite3_stmt *rows = NULL;
	int result =
		sqlite3_prepare_v2(roster, "SELECT key, lease_ms FROM clients", -1, &rows, NULL);

	while ((result == SQLITE_OK || result == SQLITE_ROW) &&
	       (result = sqlite3_step(rows)) == SQLITE_ROW) {
		const void *blob = sqlite3_column_blob(rows, 0);
		struct client_key key = { { 0 } };

		if (blob)
			memcpy(key.bytes, blob,
			       MIN((size_t)sqlite3_column_bytes(rows, 0), sizeof(key.bytes)));
		if (!take(context, &key, (uint64_t)MAX(sqlite3_column_int(rows, 1), 0)))
			result = SQLITE_NOMEM;
	}
	sqlite3_finalize(rows);
	return result == SQLITE_DONE ||
	       problem_set(problem, "%s: %s", sqlite3_db_filename(roster, "main"),
			   sqlite3_errstr(result));
}

static bool run(sqlite3 *roster, const char *sql, const struct client_key *key, uint64_t lease_ms)
{
	sqlite3_stmt *statement = NULL;
	struct problem problem;
	bool is_done;

	if (sqlite3_prepare_v2(roster, sql, -1, &statement, NULL) == SQLITE_OK) {
		if (key)
			sqlite3_bind_blob(statement, 1, key->bytes, sizeof(key->bytes),
					  SQLITE_STATIC);
		if (lease_ms)
			sqlite3_bind_int64(statement, 2, (sqlite3_int64)lease_ms);
	}
	is_done = statement && sqlite3_step(statement) == SQLITE_DONE;
	if (!is_done) {
		failed(roster, &problem);
		log_error("%s; clients would lose their locks in a restart", problem.text);
	}
	sqlite3_finalize(statement);
	return is_done;
}

bool roster_begin(sqlite3 *roster)
{
	return run(roster, "BEGIN", NULL, 0);
}

bool roster_clear(sqlite3 *roster)
{
	return run(roster, "DELETE FROM clients", NULL, 0);
}

bool roster_add(sqlite3 *roster, const struct client_key *key, uint64_t lease_ms)
{
	return run(roster, "INSERT OR REPLACE INTO clients VALUES (?, ?)", key, lease_ms);
}

bool roster_remove(sqlite3 *roster, const struct client_key *key)
{
	return run(roster, "DELETE FROM clients WHERE key = ?", key, 0);
}

bool roster_commit(sqlite3 *roster)
{
	bool is_done = run(roster, "COMMIT", NULL, 0);

	if (!sqlite3_get_autocommit(roster))
		run(roster, "ROLLBACK", NULL, 0);
	return is_done;
}
