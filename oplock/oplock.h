/*
 * Decides who may cache what of one file, and who must wait. It does no I/O, reads no clock,
 * takes no lock and owns none of the structures below: the caller allocates them zeroed, and
 * serialises the calls that concern one file. Callers may read the fields; only those marked
 * "in" are theirs to set.
 */
#ifndef OPLOCK_OPLOCK_H
#define OPLOCK_OPLOCK_H

#include "oplock/locking.h"
#include "oplock/rules.h"
#include "oplock/sharemode.h"
#include "util/hash.h"
#include "util/list.h"
#include "util/status.h"

struct oplock_file;
struct oplock_grant;
struct oplock_ticket;

/* Where the time comes in and decisions go out. The callbacks must not call the core. */
struct oplock_env {
	uint64_t now_ms;	   /* in */
	uint64_t break_timeout_ms; /* in */
	void (*notify)(struct oplock_grant *grant, const struct oplock_notice *notice,
		       const char *cause); /* in */
	/* The ticket's operation must soon run again, or end: others queue behind it. */
	void (*wake)(struct oplock_ticket *ticket); /* in */
	uint64_t last_sequence;
};

enum grant_state {
	GRANT_STEADY,
	GRANT_BREAKING, /* a notice awaits its acknowledgement */
	GRANT_CLOSING,	/* acknowledged with "close pending": the break ends at the close */
};

/* The rights of one key on one file, which may be none. */
struct oplock_grant {
	struct oplock_key key; /* in */
	enum holder_kind kind; /* in */

	struct oplock_file *file;
	enum grant_state state;
	unsigned held;	      /* during a break, still all that it had */
	unsigned offered;     /* what the unanswered notice lets it keep */
	unsigned target;      /* what it must come down to; below `offered` after a deeper break */
	unsigned broken_from; /* what it had before the first of a run of breaks */
	uint64_t sequence;    /* rises with every change, across all the file's grants */
	uint64_t writing_since;	   /* the sequence at which it gained W */
	uint64_t reported;	   /* the sequence at the last oplock_report() */
	uint64_t deadline_ms;	   /* for the answer to a break */
	uint64_t last_deadline_ms; /* beyond which no write puts that off */
	unsigned opens, data_opens, write_opens, opens_denying_reading;
	const struct oplock_open *stand_in; /* see oplock_open_again() */
	struct hash_link by_key;
	struct list link;
};

/* One of a file's names, as far as deleting goes. */
struct oplock_name {
	unsigned opens;
	bool delete_pending; /* in */
};

struct oplock_open {
	struct share_mode mode;	    /* in */
	struct oplock_grant *grant; /* in; NULL for an open under no key */
	struct oplock_name *name;   /* in */
	bool delete_on_close;	    /* in */
	bool is_for_data;
};

enum ticket_state {
	TICKET_OUT, /* not in the queue */
	TICKET_BLOCKED,
	TICKET_HOLDING_PLACE, /* its operation waits on another file */
	TICKET_SERVED,	      /* woken; no other is until it ends or parks again */
};

/* One operation's business with one file, from its first attempt to its end. */
struct oplock_ticket {
	struct oplock_file *file; /* in */
	enum oplock_op op;	  /* in */
	struct oplock_key key;	  /* in */
	struct share_mode mode;	  /* in: what an operation without an open needs of share modes */
	uint64_t write_back_sequence; /* in: a sequence at which the writer held W */
	bool alone;		      /* in: no open and no other change overlaps it */
	bool in_turn;		      /* in: it passes nobody in the queue */
	bool seeks_write; /* in: an open that takes all from lasting grants with no data open */

	enum ticket_state state;
	enum oplock_op acts_as;
	bool begun;
	uint64_t answer_needed;
	struct list link;
};

struct oplock_file {
	struct oplock_env *env;
	bool is_directory;
	struct share_table shares;
	unsigned data_opens;
	struct lock_file locks;

	struct hash grants;
	struct list steady, breaking; /* the grants that hold any right */
	struct oplock_grant *writer;
	unsigned holders[HOLDER_KINDS], handle_holders, lasting_handle_holders;

	struct list queue;
	struct oplock_ticket *served, *alone;
	unsigned alone_queued, changes, changes_by_op[OP_COUNT];
	uint64_t changes_begun;

	uint64_t sizes_asked, sizes_answered, size_deadline_ms;
};

void oplock_file_init(struct oplock_file *file, struct oplock_env *env, bool is_directory);

/*
 * Begins an operation on all of its files or on none, and starts the breaks that it needs. The
 * tickets are for different files. ST_PARKED leaves them queued: when one is woken, begin again
 * with the same tickets. Whatever the result, oplock_end() must follow in the end.
 * Also returns ST_SHARING_VIOLATION, and ST_REVOKED for a write-back without its grant.
 */
enum status oplock_begin(struct oplock_ticket *const *tickets, size_t count);

/* Ends the operation, or cancels its wait. */
void oplock_end(struct oplock_ticket *ticket);

/* Starts the breaks that `op` would, for an operation that has no ticket here yet. */
void oplock_break_ahead(struct oplock_file *file, enum oplock_op op, const struct oplock_key *key);

/* The same for what has happened already, outside the core. */
void oplock_break_for_cause(struct oplock_file *file, enum oplock_op op,
			    const struct oplock_key *key, const char *cause);

/*
 * Begins an open, whose ticket has one of the five opening operations, and records it. With
 * `break_in_progress` it is complete-if-oplocked: it waits for no break, and says whether it
 * would have. An overwrite has then not begun, and needs a ticket of its own.
 * Also returns ST_DELETE_PENDING and ST_BATCH_BREAK_UNDERWAY.
 */
enum status oplock_open(struct oplock_ticket *ticket, struct oplock_open *open,
			bool *break_in_progress);

/*
 * Records one more open like another under its grant, but sharing all. It concerns nobody anew. It
 * stands in for those that the holder makes without telling, so it is never in the holder's own
 * way.
 */
void oplock_open_again(struct oplock_file *file, struct oplock_open *open);
bool oplock_modes_refuse(const struct oplock_file *file, const struct oplock_key *key,
			 struct share_mode mode);

/* Records an open that has no mode and no grant, and so concerns nobody else. */
void oplock_open_inert(struct oplock_open *open);

/* Returns true if the open's name must now be removed. It stays delete-pending meanwhile. */
bool oplock_close(struct oplock_file *file, struct oplock_open *open);

struct oplock_grant *oplock_find(const struct oplock_file *file, const struct oplock_key *key);
void oplock_attach(struct oplock_file *file, struct oplock_grant *grant);

/* Lets go of a grant that has neither opens nor rights, and returns whether it did. */
bool oplock_detach_if_idle(struct oplock_grant *grant);

/*
 * Takes a steady grant without opens out of a file that nothing else uses, and keeps its `held`, so
 * that the file can be freed. It must be resumed before anything else happens to a new one.
 */
void oplock_suspend(struct oplock_grant *grant);
void oplock_resume(struct oplock_file *file, struct oplock_grant *grant);

/*
 * Raises the grant as far towards `wanted` as is safe, and breaks nobody. Call it just before
 * ending `ticket`, whose change must be complete; or with NULL, for no operation. Right after an
 * OP_ACQUIRE has begun, a steady grant always gets R.
 */
void oplock_request(struct oplock_grant *grant, const struct oplock_ticket *ticket,
		    unsigned wanted);

/* Its W goes on from an earlier run of the server, and so covers write-backs of any sequence. */
void oplock_note_reclaimed(struct oplock_grant *grant);

/* Turns a native grant into a lasting one. */
void oplock_make_lasting(struct oplock_grant *grant);

/* The sequence to tell the holder with its rights. A steady lasting grant gets a new one. */
uint64_t oplock_report(struct oplock_grant *grant);

/* The holder gives the grant up, unless a report or an unanswered break has a later sequence. */
void oplock_release(struct oplock_grant *grant, uint64_t sequence);

/* Takes all its rights, and tells nobody: the holder is gone. */
void oplock_abandon(struct oplock_grant *grant);

/*
 * Acknowledges a break. `sequence` is the notice's, or 0 for whichever is outstanding.
 * ST_NO_BREAK if none is; ST_INVALID, and the break stands, if `keep` is more than was offered.
 */
enum status oplock_acknowledge(struct oplock_grant *grant, uint64_t sequence, unsigned keep);

/* What oplock_acknowledge() would return. */
enum status oplock_check_acknowledgement(const struct oplock_grant *grant, uint64_t sequence,
					 unsigned keep);

/* With H and an open, waiters stay until the close. Otherwise it acknowledges, keeping nothing. */
enum status oplock_acknowledge_closing(struct oplock_grant *grant, uint64_t sequence);

/* The holder has answered NOTICE_ASK_SIZE. Returns false if it had not been asked. */
bool oplock_size_answered(struct oplock_grant *grant);

/* Breaks the grant to at most `keep`, for no operation. */
void oplock_recall(struct oplock_grant *grant, unsigned keep, const char *cause);

/* Takes all its rights without waiting for an answer. */
void oplock_revoke(struct oplock_grant *grant, const char *cause);

bool oplock_awaits_answers(const struct oplock_file *file);

/* Calls `late` for each grant whose answer is overdue. This callback may revoke that grant. */
void oplock_each_overdue(struct oplock_file *file, void (*late)(struct oplock_grant *grant));

#endif
