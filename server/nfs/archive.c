#include "server/nfs/archive.h"

#include <endian.h>
#include <errno.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <string.h>

#include "server/state.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/task.h"
#include "util/text.h"

#define MOST_PLACES "4194304"

enum {
	MOST_WAITING = 64 * 1024,
	WORTH_A_BATCH = 4096,
	PATIENCE_SECONDS = 1
};

/* Entry `n` takes the schema from version n to n + 1. A released entry never changes. */
static const char *const migrations[] = {
	"CREATE TABLE server (secret BLOB NOT NULL, run INTEGER NOT NULL);"
	"CREATE TABLE places (file BLOB NOT NULL UNIQUE, parent BLOB NOT NULL, name BLOB NOT NULL);",
};

static const struct schema schema = { "handles.db", migrations, ARRAY_SIZE(migrations) };

enum {
	RECALL = ARCHIVE_DROP + 1,
	STATEMENTS
};

static const char *const sql[STATEMENTS] = {
	[ARCHIVE_ADD] = "INSERT OR REPLACE INTO places VALUES (?1, ?2, ?3)",
	[ARCHIVE_MOVE] = "UPDATE places SET parent = ?2, name = ?3 WHERE file = ?1",
	[ARCHIVE_DROP] = "DELETE FROM places WHERE file = ?1",
	[RECALL] = "SELECT parent, name FROM places WHERE file = ?1",
};

struct note {
	struct list link;
	enum archiving what;
	struct file_id file, parent;
	char name[];
};

struct nfs_archive {
	struct name_archive names;
	unsigned char secret[NFS_SECRET_SIZE];
	uint32_t run;

	pthread_mutex_t database_lock; /* held across I/O */
	sqlite3 *database;
	sqlite3_stmt *statements[STATEMENTS];
	bool has_warned;

	pthread_t writer;
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct list waiting;
	size_t waiting_count;
	bool has_writer, is_closing;
};

static void bind_id(sqlite3_stmt *statement, int at, const struct file_id *id)
{
	const uint64_t stored[] = { htobe64(id->filesystem), htobe64(id->inode),
				    htobe64(id->generation) };

	sqlite3_bind_blob(statement, at, stored, sizeof(stored), SQLITE_TRANSIENT);
}

static bool write_note(struct nfs_archive *archive, const struct note *note)
{
	sqlite3_stmt *statement = archive->statements[note->what];

	bind_id(statement, 1, &note->file);
	if (note->what != ARCHIVE_DROP) {
		bind_id(statement, 2, &note->parent);
		sqlite3_bind_blob(statement, 3, note->name, (int)strlen(note->name),
				  SQLITE_TRANSIENT);
	}
	sqlite3_step(statement);
	return sqlite3_reset(statement) == SQLITE_OK;
}

static bool execute(struct nfs_archive *archive, const char *script)
{
	return sqlite3_exec(archive->database, script, NULL, NULL, NULL) == SQLITE_OK;
}

/* Files that local programs delete stay in it, so the oldest places make room. */
static void write_batch(struct nfs_archive *archive, struct list *notes)
{
	bool is_done;

	pthread_mutex_lock(&archive->database_lock);
	is_done = execute(archive, "BEGIN");
	list_each_safe(at, notes) {
		is_done = is_done && write_note(archive, container_of(at, struct note, link));
		free(container_of(at, struct note, link));
	}
	is_done =
		is_done &&
		execute(archive,
			"DELETE FROM places WHERE rowid <= (SELECT max(rowid) FROM places) - " MOST_PLACES
			"; COMMIT");
	if (!is_done && !archive->has_warned)
		log_warning("%s: %s; NFS handles will be slow to find after a restart",
			    sqlite3_db_filename(archive->database, "main"),
			    sqlite3_errmsg(archive->database));
	if (!is_done)
		execute(archive, "ROLLBACK");
	archive->has_warned = !is_done;
	pthread_mutex_unlock(&archive->database_lock);
}

/* Under the lock. Returns false when there will be no more. */
static bool await_batch(struct nfs_archive *archive)
{
	struct timespec due;

	while (!archive->waiting_count && !archive->is_closing)
		pthread_cond_wait(&archive->changed, &archive->lock);
	due = clock_wall();
	due.tv_sec += PATIENCE_SECONDS;
	while (archive->waiting_count < WORTH_A_BATCH && !archive->is_closing)
		if (pthread_cond_timedwait(&archive->changed, &archive->lock, &due) != 0)
			break;
	return archive->waiting_count > 0;
}

static void *write_batches(void *argument)
{
	struct nfs_archive *archive = argument;

	pthread_mutex_lock(&archive->lock);
	while (await_batch(archive)) {
		struct list notes;

		list_take_all(&notes, &archive->waiting);
		archive->waiting_count = 0;
		pthread_mutex_unlock(&archive->lock);
		write_batch(archive, &notes);
		pthread_mutex_lock(&archive->lock);
	}
	pthread_mutex_unlock(&archive->lock);
	return NULL;
}

static bool take_note(struct name_archive *names, enum archiving what, const struct file_id *id,
		      const struct file_id *parent, const char *name)
{
	struct nfs_archive *archive = container_of(names, struct nfs_archive, names);
	size_t size = strlen(name) + 1;
	struct note *note;

	pthread_mutex_lock(&archive->lock);
	note = archive->waiting_count < MOST_WAITING ? malloc(sizeof(*note) + size) : NULL;
	if (note) {
		*note = (struct note){ .what = what, .file = *id, .parent = *parent };
		memcpy(note->name, name, size);
		list_append(&archive->waiting, &note->link);
		if (++archive->waiting_count == 1 || archive->waiting_count == WORTH_A_BATCH)
			pthread_cond_signal(&archive->changed);
	}
	pthread_mutex_unlock(&archive->lock);
	return note != NULL;
}

/* A damaged row must not become a path that leads elsewhere than down. */
static bool read_place(sqlite3_stmt *row, struct file_id *parent, char name[NAME_MAX + 1])
{
	const void *parents = sqlite3_column_blob(row, 0);
	const char *text = (const char *)sqlite3_column_text(row, 1);
	uint64_t stored[3];

	if (!parents || sqlite3_column_bytes(row, 0) != sizeof(stored) || !text ||
	    !text_copy(name, NAME_MAX + 1, text))
		return false;
	memcpy(stored, parents, sizeof(stored));
	*parent = (struct file_id){ be64toh(stored[0]), be64toh(stored[1]), be64toh(stored[2]) };
	return *name && !strchr(name, '/') && strcmp(name, "..") != 0;
}

static bool recall(struct name_archive *names, const struct file_id *id, struct file_id *parent,
		   char name[NAME_MAX + 1])
{
	struct nfs_archive *archive = container_of(names, struct nfs_archive, names);
	sqlite3_stmt *query = archive->statements[RECALL];
	bool is_found;

	pthread_mutex_lock(&archive->database_lock);
	bind_id(query, 1, id);
	is_found = sqlite3_step(query) == SQLITE_ROW && read_place(query, parent, name);
	sqlite3_reset(query);
	pthread_mutex_unlock(&archive->database_lock);
	return is_found;
}

/* The clock keeps runs apart even if the database is lost, or put back from a backup. */
static bool begin_run(struct nfs_archive *archive)
{
	sqlite3_stmt *statement = NULL;
	bool is_done =
		RAND_bytes(archive->secret, NFS_SECRET_SIZE) == 1 &&
		sqlite3_prepare_v2(
			archive->database,
			"INSERT INTO server (rowid, secret, run) VALUES (1, ?1, ?2) "
			"ON CONFLICT DO UPDATE SET run = max(run + 1, ?2) RETURNING secret, run",
			-1, &statement, NULL) == SQLITE_OK;

	if (is_done) {
		sqlite3_bind_blob(statement, 1, archive->secret, NFS_SECRET_SIZE, SQLITE_TRANSIENT);
		sqlite3_bind_int64(statement, 2, clock_wall().tv_sec);
		is_done = sqlite3_step(statement) == SQLITE_ROW &&
			  sqlite3_column_bytes(statement, 0) == NFS_SECRET_SIZE;
	}
	if (is_done) {
		memcpy(archive->secret, sqlite3_column_blob(statement, 0), NFS_SECRET_SIZE);
		archive->run = (uint32_t)sqlite3_column_int64(statement, 1);
		is_done = sqlite3_step(statement) == SQLITE_DONE;
	}
	sqlite3_finalize(statement);
	return is_done;
}

/* In exclusive mode it needs no further file, which a thread under a caller's ids could not open.
 */
static bool set_up(struct nfs_archive *archive, const char *state, struct problem *problem)
{
	bool is_done;
	int error;

	if (!state_open_database(state, &schema, &archive->database, problem))
		return false;
	is_done =
		execute(archive,
			"PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL") &&
		begin_run(archive) && execute(archive, "PRAGMA synchronous = NORMAL");
	for (int i = 0; is_done && i < STATEMENTS; i++)
		is_done = sqlite3_prepare_v2(archive->database, sql[i], -1, &archive->statements[i],
					     NULL) == SQLITE_OK;
	if (!is_done)
		return problem_set(problem, "%s: %s",
				   sqlite3_db_filename(archive->database, "main"),
				   sqlite3_errmsg(archive->database));
	error = thread_start(&archive->writer, "handles", write_batches, archive);
	archive->has_writer = error == 0;
	return archive->has_writer ||
	       problem_set(problem, "cannot start a thread: %s", strerror(error));
}

struct nfs_archive *nfs_archive_open(const char *state, struct problem *problem)
{
	struct nfs_archive *archive = calloc(1, sizeof(*archive));

	if (!archive) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	archive->names = (struct name_archive){ take_note, recall };
	pthread_mutex_init(&archive->database_lock, NULL);
	pthread_mutex_init(&archive->lock, NULL);
	pthread_cond_init(&archive->changed, NULL);
	list_init(&archive->waiting);
	if (set_up(archive, state, problem))
		return archive;
	nfs_archive_close(archive);
	return NULL;
}

void nfs_archive_close(struct nfs_archive *archive)
{
	if (!archive)
		return;
	pthread_mutex_lock(&archive->lock);
	archive->is_closing = true;
	pthread_cond_signal(&archive->changed);
	pthread_mutex_unlock(&archive->lock);
	if (archive->has_writer)
		pthread_join(archive->writer, NULL);
	for (int i = 0; i < STATEMENTS; i++)
		sqlite3_finalize(archive->statements[i]);
	sqlite3_close(archive->database);
	free(archive);
}

const unsigned char *nfs_archive_secret(const struct nfs_archive *archive)
{
	return archive->secret;
}

uint32_t nfs_archive_run(const struct nfs_archive *archive)
{
	return archive->run;
}

struct name_archive *nfs_archive_names(struct nfs_archive *archive)
{
	return &archive->names;
}
