#include "client/cache/warehouse/index.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "client/cache/warehouse/database.h"

#define COLUMNS "file, version, number, length, bytes, used"
#define HAS_KEY "file = ?1 AND version = ?2 AND number = ?3"

/* The version covers the segments' format too. */
static const struct schema schema = {
	.version = 1,
	.definition = "CREATE TABLE segments ("
		      "  file INTEGER NOT NULL, version INTEGER NOT NULL, number INTEGER NOT NULL,"
		      "  length INTEGER NOT NULL, bytes INTEGER NOT NULL, used INTEGER NOT NULL,"
		      "  PRIMARY KEY (file, version, number)) WITHOUT ROWID;"
		      "CREATE INDEX by_use ON segments (used);",
	.probe = "SELECT " COLUMNS " FROM segments INDEXED BY by_use WHERE used < 0",
};

enum statement {
	BEGIN,
	COMMIT,
	ROLLBACK,
	TOTALS,
	COUNT,
	FIND,
	FIND_OF_FILE,
	FIND_USED_AFTER,
	RECORD,
	TOUCH,
	REMOVE,
	STATEMENTS
};

static const char *const texts[STATEMENTS] = {
	[BEGIN] = "BEGIN",
	[COMMIT] = "COMMIT",
	[ROLLBACK] = "ROLLBACK",
	[TOTALS] = "SELECT total(bytes), max(used) FROM segments",
	[COUNT] = "SELECT count(*) FROM segments",
	[FIND] = ("SELECT " COLUMNS " FROM segments WHERE " HAS_KEY),
	[FIND_OF_FILE] = ("SELECT " COLUMNS " FROM segments WHERE file = ?1 LIMIT 1"),
	[FIND_USED_AFTER] =
		("SELECT " COLUMNS " FROM segments WHERE used > ?1 ORDER BY used LIMIT 1"),
	[RECORD] = ("REPLACE INTO segments (" COLUMNS ") VALUES (?1, ?2, ?3, ?4, ?5, ?6)"),
	[TOUCH] = ("UPDATE segments SET used = ?4 WHERE " HAS_KEY),
	[REMOVE] = ("DELETE FROM segments WHERE " HAS_KEY),
};

struct index {
	sqlite3 *database;
	sqlite3_stmt *statements[STATEMENTS];
	uint64_t bytes, committed_bytes;
	uint64_t clock;
	bool has_failed;
};

/* A statement's parameters, or a row of its result. */
struct numbers {
	uint64_t at[6];
};

#define NUMBERS(...) (&(struct numbers){ { __VA_ARGS__ } })

/* Returns whether there was a row, which then replaces the parameters. */
static bool run(struct index *index, enum statement which, struct numbers *numbers)
{
	sqlite3_stmt *statement = index->statements[which];
	int result;

	if (index->has_failed)
		return false;
	for (int i = 0; i < sqlite3_bind_parameter_count(statement); i++)
		sqlite3_bind_int64(statement, i + 1, (sqlite3_int64)numbers->at[i]);
	result = sqlite3_step(statement);
	for (int i = 0; i < sqlite3_data_count(statement); i++)
		numbers->at[i] = (uint64_t)sqlite3_column_int64(statement, i);
	sqlite3_reset(statement);
	index->has_failed = result != SQLITE_ROW && result != SQLITE_DONE;
	return result == SQLITE_ROW;
}

static bool prepare(struct index *index)
{
	struct numbers totals = { 0 };

	for (int i = 0; i < STATEMENTS; i++)
		if (sqlite3_prepare_v2(index->database, texts[i], -1, &index->statements[i],
				       NULL) != SQLITE_OK)
			return false;
	if (!run(index, TOTALS, &totals))
		return false;
	index->bytes = index->committed_bytes = totals.at[0];
	index->clock = totals.at[1];
	return true;
}

struct index *index_open(const char *path, struct problem *problem)
{
	struct index *index = calloc(1, sizeof(*index));

	if (!index) {
		problem_format(problem, "%s: %s", path, strerror(ENOMEM));
		return NULL;
	}
	index->database = database_open(path, &schema, problem);
	if (index->database && prepare(index))
		return index;
	if (index->database)
		problem_format(problem, "%s: %s", path, sqlite3_errmsg(index->database));
	index_close(index);
	return NULL;
}

void index_close(struct index *index)
{
	if (!index)
		return;
	for (int i = 0; i < STATEMENTS; i++)
		sqlite3_finalize(index->statements[i]);
	sqlite3_close(index->database);
	free(index);
}

void index_begin(struct index *index)
{
	run(index, BEGIN, NUMBERS(0));
}

bool index_end(struct index *index)
{
	run(index, COMMIT, NUMBERS(0));
	if (!index->has_failed) {
		index->committed_bytes = index->bytes;
		return true;
	}
	/* It fails, harmlessly, where SQLite has rolled back by itself. */
	sqlite3_step(index->statements[ROLLBACK]);
	sqlite3_reset(index->statements[ROLLBACK]);
	index->bytes = index->committed_bytes;
	index->has_failed = false;
	return false;
}

bool index_has_failed(const struct index *index)
{
	return index->has_failed;
}

uint64_t index_bytes(const struct index *index)
{
	return index->bytes;
}

uint64_t index_clock(const struct index *index)
{
	return index->clock;
}

uint64_t index_count(struct index *index)
{
	struct numbers count = { 0 };

	run(index, COUNT, &count);
	return count.at[0];
}

static bool find(struct index *index, enum statement which, struct numbers *numbers,
		 struct index_entry *entry)
{
	const uint64_t *row = numbers->at;

	if (!run(index, which, numbers))
		return false;
	*entry = (struct index_entry){ { row[0], row[1], row[2] }, { row[3], row[4] }, row[5] };
	return true;
}

bool index_find(struct index *index, const struct segment_key *key, struct index_entry *entry)
{
	return find(index, FIND, NUMBERS(key->file, key->version, key->number), entry);
}

bool index_find_of_file(struct index *index, uint64_t file, struct index_entry *entry)
{
	return find(index, FIND_OF_FILE, NUMBERS(file), entry);
}

bool index_find_used_after(struct index *index, uint64_t time, struct index_entry *entry)
{
	return find(index, FIND_USED_AFTER, NUMBERS(time), entry);
}

void index_record(struct index *index, const struct index_entry *entry, struct footprint grown)
{
	const struct segment_key *key = &entry->key;

	run(index, RECORD,
	    NUMBERS(key->file, key->version, key->number, grown.length, grown.bytes,
		    ++index->clock));
	index->bytes += grown.bytes - entry->footprint.bytes;
}

void index_touch(struct index *index, const struct segment_key *key)
{
	run(index, TOUCH, NUMBERS(key->file, key->version, key->number, ++index->clock));
}

void index_remove(struct index *index, const struct index_entry *entry)
{
	run(index, REMOVE, NUMBERS(entry->key.file, entry->key.version, entry->key.number));
	/* An entry that is found but cannot be removed would keep its caller looping. */
	index->has_failed |= sqlite3_changes(index->database) != 1;
	index->bytes -= entry->footprint.bytes;
}
