/* What the cache keeps. The session's lock guards all of it. */
#ifndef CLIENT_CACHE_TYPES_H
#define CLIENT_CACHE_TYPES_H

#include <stdatomic.h>

#include "client/cache/cache.h"
#include "client/cache/warehouse.h"
#include "util/hash.h"
#include "util/locktable.h"
#include "util/pool.h"

/* One that the program has yet to hear of. */
struct failure {
	enum status status;
	char *text;
};

/* Clean blocks, by how soon they are evicted. */
enum shelf {
	SHELF_SPENT, /* used once, of a file that streams through */
	SHELF_ON_DISK,
	SHELF_MEMORY_ONLY,
	SHELF_BOUND_FOR_DISK,
	SHELVES,
	SHELF_NONE = SHELVES /* it has held writes */
};

/* Each has threads of its own, so that none that blocks can hold up another. */
enum crew {
	CREW_FLUSH,
	CREW_VIEW,
	CREW_AHEAD,
	CREW_CHORES, /* leaving, committing, evicting, storing on disk */
	CREW_RECOVERY,
	CREW_EVENTS,
	CREWS
};

struct volume {
	uint64_t filesystem, available, total, asked_ms;
};

/* What must be restored, since the server has lost it or let it lapse. */
struct recovery {
	bool is_due, is_under_way;
	bool needs_opens, needs_data; /* until one has run to its end */
	bool may_have_lost_data;
	unsigned files_under_way;
	uint64_t next_ms;
	uint64_t epoch; /* with `term`, what the one under way is for */
	uint32_t term;
};

struct tenure {
	struct settings settings;
	struct credentials credentials;
	struct link *link;
	struct warehouse *warehouse;
	struct pool *crews[CREWS];
	const struct view *view;
	tenure_listener *listener;
	void *listener_context;
	bool may_write;

	pthread_mutex_t lock;
	pthread_cond_t progress; /* of anything that a call may be waiting for, but its own reply */
	bool is_leaving, is_ending;
	unsigned jobs, view_users, events_queued, closes_under_way, locks_parked, names_going;
	unsigned opens_under_way, errands_under_way, replies_untaken, callers_waiting, withdrawals,
		files_with_locks;

	uint64_t clock;		  /* puts calls, notices and changes in order */
	uint64_t blind_until;	  /* replies to calls that began before it may not be cached */
	uint64_t forgotten_until; /* the latest news of any entry that has been freed */
	uint32_t term;		  /* of all grants */
	bool has_grants;

	struct link_arrival arrival; /* the latest, with the latest term */
	uint32_t lock_term;	     /* in which the server has the locks that this has */
	struct recovery recovery;
	bool is_connected, is_over, is_refused, has_lapsed, owes_reconnect_event;
	uint64_t away_since_ms, patience_ms;
	uint64_t data_era; /* rises whenever the server may have lost what was not on its disk */
	atomic_uint interrupts;

	struct hash entries;
	struct entry *root; /* of the share */
	/* Each of these has its oldest first. */
	struct list recent, worthless, trusted, answering, holding, failed, unsynced, unbacked;
	struct list files, lingering, virtual_handles, parked_calls;
	struct list shelves[SHELVES];
	size_t lingering_count, failed_count;
	struct errands *errand; /* being filled */

	size_t budget; /* the cache's size, or less while the system is short of memory */
	size_t shelf_memory[SHELVES + 1], name_memory, bytes_fetching, unsynced_memory;
	bool is_evicting, is_storing, is_committing, is_short_of_memory;
	uint64_t cold_open_ms, evict_again_ms, trust_check_ms, unbacked_check_ms;
	struct volume volumes[4];

	pthread_t keeper;
	pthread_cond_t keeper_wanted;
	uint64_t keeper_wakes_ms, pressure_check_ms, watch_ms;
	bool has_keeper, keeper_must_stop, is_watching;
	uint64_t watch_handle;

	struct failure failure; /* unheard, of files that have left `failed` */
	struct problem last_failure;
	bool has_unwritten;
	uint64_t counters[COUNTERS];
};

/* Writes that the server has yet to confirm. An entry that has them has its attributes too. */
struct held {
	struct entry *entry;
	struct ranges ranges;
	struct ranges fresh; /* those made since the flush began */
	struct list blocks;
	struct timespec modified;
	const struct tenure_file *writer; /* NULL if there were several */
	uint64_t due_ms;
	uint64_t tried_at; /* when it began, or when a flush of all last came to it */
	struct list link;
	enum status failure; /* of the last flush */
	bool is_queued, is_flushing, has_fresh, is_dropped;
	bool lost_its_lock; /* so without W they may go only to a conflict copy */
};

/* The writes of one request. */
struct piece {
	struct list link;
	char *data;
	size_t memory;
	uint64_t answered_at;
	uint64_t cover;	 /* the entry's `claimed_at`, if they were made under that grant */
	uint64_t end;	 /* this session has since cut the file short here */
	int64_t true_at; /* as in tn_resend */
	unsigned count;
	tn_extent extents[];
};

/* Writes that the server has acknowledged, and may not have on its disk. */
struct unsynced {
	struct entry *entry;
	struct list pieces; /* oldest first */
	uint64_t due_ms;
	struct list link;
	bool is_being_resent; /* none is dropped meanwhile */
};

/* This session's locks on a file. It exists while there are any, or requests that concern them. */
struct locks {
	struct entry *entry;
	struct lock_table table;
	struct list owners;
	uint64_t made_at;
	bool are_kept; /* under W; the server knows of none */
	unsigned users;
	unsigned detached; /* requests that were given up, and may yet be granted and undone */

	/* Changes of the table that the server has yet to hear of, from number `sent` on. */
	struct lock *outbox;
	size_t sent, count, room;
	bool is_sending;
};

/* What a name that is no file's needs to be opened again. */
struct token {
	unsigned count; /* of a semaphore's units; else 0 */
	char name[];
};

/* A name in a directory. It lives on in listings, and until the view has dropped it. */
struct name {
	struct hash_link by_text;
	struct list link;
	tn_id id;
	uint64_t shown_ms; /* 0 if it was not */
	uint32_t type;	   /* 0: nothing has this name */
	unsigned references;
	char text[];
};

struct directory {
	struct hash by_text;
	struct list names;
	struct list stale; /* to be taken back from the view */
	bool is_complete, is_listing;
	unsigned missing, misses;
	uint64_t listed_ms, walked_ms;
	uint64_t made_ms; /* when this session added a name, if that was its last change */
};

/* What the view has of a file, apart from names. */
struct showing {
	struct range data;
	bool attributes;
};

struct entry {
	struct tenure *session;
	tn_id id;
	struct hash_link by_id;
	unsigned references;
	uint64_t holds; /* together, one reference */
	struct list in_recent;
	bool is_evicted;       /* it goes as soon as the view has forgotten it */
	uint64_t worthless_ms; /* when it went to that list */
	struct entry *parent;  /* with `leaf`, where it was last seen; a reference */
	char *leaf;

	/* The grant */
	unsigned rights;
	unsigned claimed; /* what the server takes it to have, which outlasts an unrenewed lease */
	uint64_t claimed_at;
	bool has_locks;		  /* mandatory ones, so that only the server may answer a read */
	bool may_not_open;	  /* H is held, but the mode may have changed under it */
	uint64_t sequence;	  /* the highest that the server has told of */
	uint64_t broken_sequence; /* no report up to this one is still true */
	uint64_t write_sequence;  /* one at which W was held */
	uint64_t blind_until, heard_at, granted_at, changed_at; /* by the session's clock */
	uint64_t granted_ms, calm_ms, write_calm_ms;
	unsigned quarrels; /* grants in a row that were broken at once */

	/* A break that is being answered */
	struct list in_answering;
	uint64_t broken_ms;
	bool is_fading; /* R is going, but what it covers is true until the answer */
	bool owes_ack, owes_release, answers_early, is_losing_handle;
	bool may_be_closing; /* the view has prepared a close, and released nothing since */

	/* For the sake of programs on the server */
	struct list in_unbacked; /* while the view has pages of it that no grant covers */
	bool is_unbacked, is_being_checked;
	bool is_unleased; /* local programs can open it, and lock it, without breaking its grant */

	/* Under consistency=ttl, in place of a grant */
	struct list in_trusted;
	uint64_t trusted_until_ms;

	/* The server's, without held writes. Blocks are of its version, even without `has_attr`. */
	tn_attr attr;
	bool has_attr;
	bool is_removed;  /* by this session */
	bool is_changing; /* somebody has the turn to change it */
	bool is_prefetching, marks_prefetch;
	struct hash by_index;
	struct list blocks, fetches;
	uint64_t stored_version;
	struct held *held;
	struct unsynced *unsynced;
	uint64_t unkept_era; /* of the oldest change that is neither synced nor kept, or 0 */
	struct token *token;
	char *link_text;
	struct directory *directory;
	uint64_t pins_until_ms;
	unsigned pin_access;

	/* Writes that had to be rescued */
	unsigned failures;
	struct failure failure;
	struct list in_failed; /* until somebody has heard of it; a reference */

	struct list handles;
	struct locks *locks;
	unsigned open_files, lock_losses;

	struct showing shown, stale;
	struct range withdrawing; /* by the round under way */
	struct range refilled;	  /* read since pages were dropped, and since the last write */
	uint64_t round_began_at;
	struct list waiting_fills;
	bool is_withdrawing, is_being_stored, has_dropped_pages;
};

enum handle_state {
	HANDLE_OPEN,
	HANDLE_VIRTUAL, /* made under H; the server has not heard of it */
	HANDLE_TELLING,
	HANDLE_DROPPED, /* the server has none; it is opened again when needed */
	HANDLE_REOPENING,
	HANDLE_LOST
};

/* An open on the server, which the program's opens share. With no user, it lingers. */
struct handle {
	struct entry *entry;
	enum handle_state state;
	uint64_t id;
	unsigned access, share, rights;
	unsigned users;
	bool is_pin; /* it keeps a file that others replace often, for the open that is coming */
	bool waits_for_flush, needs_reclaim;
	uint64_t due_ms;
	struct list in_entry, in_session;
};

struct tenure_file {
	struct entry *entry;
	struct handle *handle;
	unsigned access, rights; /* a name has no access; the rights are those that it would like */
	unsigned how;		 /* added to that of each read and write */
	bool has_held;		 /* any of its writes */
	unsigned failures_heard;
	uint64_t owner;	    /* of the locks that tenure.h takes through it */
	uint64_t locked_at; /* when it last took one */
	bool lost_lock, is_semaphore;
	struct list link;

	uint64_t next_offset, ahead_end, window, misses;
};

struct block {
	struct entry *entry;
	uint64_t index;
	char *data; /* zeros follow its `length` bytes */
	uint32_t length, room;
	bool is_filled; /* otherwise only its held ranges mean anything */
	enum shelf shelf;
	uint64_t used_at, checksum;
	struct hash_link by_index;
	struct list in_entry, on_shelf; /* or among the held blocks */
};

/* An exchange under the cache's key. It starts zeroed. */
struct call {
	struct exchange exchange;
	struct tenure *session;
	struct entry *subjects[2]; /* that it names by id */
	/* Runs on the link's thread, with the lock, before any later notice is taken. */
	void (*take)(struct call *call);

	uint64_t began, epoch; /* the latter is that of its reply */
	pthread_cond_t *waiter;
	struct list in_parked;
	bool is_finished;
	bool is_keyless;     /* so that it breaks this session's grants too */
	bool blocks_nothing; /* the view holds no lock while it waits for this */
};

#endif
