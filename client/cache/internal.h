/*
 * Locks: an entry's `io`, then the session's `lock`. `io` puts a program's operations on one file
 * in order, and is held while they wait for the server; so a break never takes it. The session's
 * lock guards all else, and is never held across such a wait. Functions here are called with it
 * held, unless they say otherwise.
 */
#ifndef CLIENT_CACHE_INTERNAL_H
#define CLIENT_CACHE_INTERNAL_H

#include "client/link/credentials.h"
#include "client/tenure.h"
#include "util/hash.h"
#include "util/pool.h"
#include "util/ranges.h"

#define BLOCK_SIZE (64 * KIB)

enum {
	CACHE_KEY = 1, /* of every open, so that a session's opens do not break each other */
	MOST_LINGERING = 256,
	MOST_LINGERING_PER_ENTRY = 4,
};

/* One that the program has yet to hear of. */
struct failure {
	enum status status;
	char *text;
};

struct tenure {
	struct settings settings;
	struct credentials credentials;
	struct link *link;
	struct pool *pool;

	pthread_mutex_t lock;
	pthread_cond_t flush_ended;
	struct hash entries, lingering_by_path;
	/* Each of these has its oldest first. */
	struct list files, lingering, dirty_entries, idle_entries, openings, clean_blocks;
	size_t memory, dirty_memory;
	uint64_t clock;		   /* puts opens and changes in order */
	uint64_t distrusted_until; /* opens that began before it may have missed a notice */

	struct task housekeeping, leaving;
	bool is_housekeeping, is_leaving;
	struct failure failure;
	uint64_t breaks, hits, misses, reopens, conflicts;
};

/* What is known of one file of the server, whichever names it was opened by. */
struct entry {
	struct tenure *session;
	tn_id id;
	struct hash_link by_id;
	unsigned references;
	struct list idle;
	uint64_t idle_since, changed_at; /* by the session's clock */
	pthread_mutex_t io;
	struct list files;

	unsigned rights;
	uint32_t term;
	uint64_t sequence;	 /* the highest that the server has told of */
	uint64_t write_sequence; /* one at which W was held */
	uint64_t epoch; /* rises whenever a reply that is on its way might be out of date */

	tn_attr attr; /* the server's, without the held writes */
	bool has_attr;
	struct hash by_index;
	struct list blocks;

	/* While `is_flushing`, nobody changes the blocks, `dirty` or `attr` but the flusher. */
	struct ranges dirty;
	struct timespec modified;
	uint64_t dirty_since_ms;
	struct list in_dirty;
	bool is_flushing;
	struct failure failure;

	bool owes_answer, is_answering;
	struct task answer;
};

/* A handle on the server. It lingers if the program has closed it and the server has not heard. */
struct tenure_file {
	struct entry *entry;
	uint64_t handle;
	unsigned access, share;
	char *path;
	bool is_anchor; /* it is known to keep the grant alive */
	bool name_is_covered;
	struct list in_entry, in_session;

	bool is_lingering;
	uint64_t closed_ms;
	struct hash_link by_path;
};

/* An open that is on its way. Its file is not known yet, so no entry is forgotten meanwhile. */
struct opening {
	struct list link;
	uint64_t began;
};

/* session.c; without the lock */

/* Sets tenure_error(), and returns the negative errno; or 0 for ST_OK. */
int report(enum status st, const char *subject);
int report_text(enum status st, const char *text);

/* As report(), and forgets the failure. With the lock. */
int failure_report(struct failure *failure);
void failure_keep(struct failure *failure, enum status st, const char *text);

/* The path within the share. */
enum status session_path(const struct tenure *session, const char *path, char whole[PATH_MAX]);

void stat_from_wire(const tn_attr *attr, struct tenure_stat *attributes);

/* entries.c */

struct entry *entry_find(struct tenure *session, const tn_id *id);

/* Finds or makes it, and takes a reference. */
struct entry *entry_get(struct tenure *session, const tn_id *id);
void entry_put(struct entry *entry);
void opening_begin(struct tenure *session, struct opening *opening);
void opening_end(struct tenure *session, struct opening *opening);

/* With the held writes. */
uint64_t entry_size(const struct entry *entry);

/* grants.c */

bool entry_may(const struct entry *entry, unsigned rights);

/* Takes what an open's reply grants, unless something newer is known. */
void grant_adopt(struct tenure_file *file, const tn_opened *opened, const struct opening *opening);

/* Drops what the entry's rights no longer cover. It must have no held writes. */
void grant_settle(struct entry *entry);
void grants_take_notice(void *context, const tn_notice *notice);

/* handles.c */

/* Forgets the file, whose handle the caller then closes. The entry must have no held writes. */
void file_forget(struct tenure_file *file);
bool file_linger(struct tenure_file *file);
struct tenure_file *file_revive(struct tenure *session, const char *path, unsigned access,
				unsigned share);

/* Forgets the entry's lingering files, and adds their closes. It must have no held writes. */
void lingering_add_closes(struct entry *entry, struct exchange *exchange);

/* Closes those that the program closed at or before this time. Releases the lock meanwhile. */
void lingering_close_until(struct tenure *session, uint64_t closed_ms);

/* blocks.c */

struct block {
	struct entry *entry;
	uint64_t index;
	char *data; /* zeros follow its `length` bytes */
	size_t length, room;
	bool is_filled; /* otherwise only its dirty ranges mean anything */
	bool is_dirty;
	struct hash_link by_index;
	struct list in_entry, in_clean;
};

/* How many bytes from `offset` on, up to `size`, are cached; and copying them. */
size_t blocks_cached(struct entry *entry, uint64_t offset, size_t size);
void blocks_read(const struct entry *entry, uint64_t offset, void *data, size_t size);

/* The whole blocks to fetch for a read whose first byte is not cached. */
tn_extent blocks_missing(const struct entry *entry, uint64_t offset, size_t size);

/* `size` bytes are all that the server has of `fetched`. Held writes stay on top. */
bool blocks_fill(struct entry *entry, tn_extent fetched, const char *data, size_t size);

/* Holds all of it, or nothing. */
bool blocks_write(struct entry *entry, uint64_t offset, const void *data, size_t size);

void blocks_mark_clean(struct entry *entry);

/* These two, only without held writes. */
void blocks_drop(struct entry *entry, uint64_t start, uint64_t end);
void blocks_invalidate(struct entry *entry);

/* Drops the least recently used until the cache fits its size. */
void blocks_trim(struct tenure *session);

/* write_back.c */

enum if_it_fails {
	KEEP_HOLDING,
	RESCUE
};

/*
 * Sends the held writes, releasing the lock meanwhile. None is left afterwards, unless it fails
 * with KEEP_HOLDING. A rescue is no failure here: the program hears of it through `failure`.
 */
enum status entry_flush(struct entry *entry, enum if_it_fails if_it_fails);

/* Flushes each entry that has held writes since this time or before. Returns the first failure. */
enum status entries_flush_until(struct tenure *session, uint64_t since_ms,
				enum if_it_fails if_it_fails);

/* rescue.c; without the lock, for the flusher. Each says in `outcome` where the data is. */

bool rescue_on_server(struct entry *entry, const char *path, struct problem *outcome);
void rescue_locally(struct entry *entry, const char *path, enum status why,
		    struct problem *outcome);

#endif
