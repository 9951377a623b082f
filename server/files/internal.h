/*
 * Locks, in the order taken: a creation gate; the waiters for locks; shards, by index; the list of
 * clients; the grace period; one client. Only a gate, and a node's `writing`, are ever held across
 * I/O. The locks of vfs/outside.h come after a shard's, and a descriptor's before it.
 */
#ifndef SERVER_FILES_INTERNAL_H
#define SERVER_FILES_INTERNAL_H

#include <sys/stat.h>

#include "oplock/oplock.h"
#include "server/files/grace.h"
#include "server/files/outside.h"
#include "server/files/stateless.h"

enum {
	SHARD_BITS = 5, /* all are held at times, and ThreadSanitizer follows at most 64 mutexes */
	SHARD_COUNT = 1 << SHARD_BITS,
	FLUSH_TURNS = 1024,
	GATE_COUNT = 128,
	MOST_CLAIMS = 4, /* a rename: two files and two directories */
	SWEEP_PERIOD_MS = 50,
	MOST_LOCKS_PER_CLIENT = 256 * 1024,
	MOST_LOCKS_PER_CALL = 1024,
};

#define ALL_SHARDS (UINT64_MAX >> (64 - SHARD_COUNT))

struct shard {
	pthread_mutex_t lock;
	struct oplock_env env;
	struct hash by_id, dormant; /* nodes; grants */
	struct list nodes, resting; /* the latter are kept only by lasting grants */
	struct list timed;	    /* nodes that may await an answer */
	struct list lingering;	    /* nodes, the next to go first */
	unsigned lingering_count;
	uint64_t last_write_back; /* the value of `write_backs` after it */
	uint64_t last_change;	  /* the same of `changes` */
};

/* Makes creating a file and recording its first open one step, for whoever finds the new name. */
struct gate {
	pthread_mutex_t lock;
	atomic_uint creating;
};

/* The calls that wait for locks, on all files. */
struct lock_waiting {
	pthread_mutex_t lock; /* for these two */
	struct lock_waiters waiters;
	uint64_t timer_due_ms;

	struct event *timer;
	struct task timer_setter;
	atomic_bool setter_is_posted;
};

struct share {
	const struct share_config *config;
	struct vfs_export *export;
	struct vfs_identity *identity; /* NULL for the daemon's own */
	bool contains_state;
	struct file_id state_id;
	atomic_bool is_gone;   /* and its grants have been recalled */
	atomic_uint listeners; /* for local programs' changes */
	atomic_uint warned_of; /* a bit for each enum backing */
};

struct files {
	const struct config *config;
	struct loop *loop;
	struct pool *workers;
	struct events *events;
	struct vfs *vfs;
	struct share *shares;

	struct shard shards[SHARD_COUNT];
	struct gate gates[GATE_COUNT];
	pthread_mutex_t flush_turns[FLUSH_TURNS]; /* by file; held across the flush */
	struct lock_waiting lock_waiting;
	struct grace grace;
	struct outside outside;

	pthread_mutex_t clients_lock;
	struct list clients;

	struct event *sweep_timer;
	struct task sweep_starter;
	atomic_bool sweep_is_due;

	struct event *linger_timer;
	struct task linger_starter;
	atomic_bool any_linger;

	atomic_bool stopping;
	atomic_uint busy; /* clients, and background work */
	atomic_uint watches;
	atomic_uint directory_renames; /* under way */
	atomic_uint_fast64_t directory_renames_done, name_changes, write_backs, changes;
	atomic_uint_fast64_t last_client_id, last_handle_id;
	atomic_uint_fast64_t calls, breaks_sent, grants_revoked, flush_failures;
	atomic_uint_fast64_t refusals[BACKINGS], overflows;
};

/*
 * A file that is open, granted or being operated on. Its shard's lock guards all but `file` and
 * `writing`. Grants that cannot be dormant keep it without a reference, and then it has a
 * descriptor only for a lease.
 */
struct node {
	struct files *files;
	struct shard *shard;
	struct file_id id;
	unsigned references;
	bool name_is_kept;
	struct oplock_file core;
	struct vfs_file file;
	pthread_mutex_t writing; /* held across a write, and with no other lock */
	struct list handles, links, watches;
	struct list waiters;   /* calls that wait for a change */
	struct held_size held; /* the writer's last answer */
	unsigned open_lock_claims;
	unsigned flush_failures;
	enum status flush_failure;
	struct hash_link by_id;
	struct list in_shard, timed;
	struct list lingering; /* with a reference */
	uint64_t lingers_until_ms;
	const struct share *lingers_in; /* where a path led to it */
	bool lingers_to_write;

	atomic_bool may_be_covered;
	atomic_uint backers;   /* who are about to grant under its lease */
	uint64_t yields_by_ms; /* when a broken lease must be gone; else 0 */
	enum backing refusal;  /* of the last request for a grant */
	struct task trimming;
	bool awaits_trimming; /* with a reference */
};

/* A name through which a node is open. It lasts until its last close, or its deletion after. */
struct link {
	struct oplock_name core;
	struct node *node;
	struct file_id parent;
	char name[NAME_MAX + 1];
	bool gone;		       /* unlinked or replaced */
	bool is_stream;		       /* `parent` is then its file */
	uint64_t moves, moves_flushed; /* its making counts as one */
	struct share *doomed_in;       /* the share, and so the account, that deletes it */
	struct list in_node;
};

struct grant {
	struct oplock_grant core;
	struct files_client *client;
	struct share *share;
	struct list in_client; /* if it is lasting */
	bool was_opened;
	bool is_counted; /* in `grants_without_opens` */

	/* While it is dormant. */
	bool is_on_directory;
	struct file_id id;
	struct hash_link by_id;
};

enum handle_kind {
	HANDLE_FILE,
	HANDLE_NAME, /* for these two, the node has no file and the link no directory */
	HANDLE_SEMAPHORE,
};

/* Whether locks that the server has dropped, or never had, may be taken again through a handle. */
enum lock_claim {
	CLAIM_NONE,
	CLAIM_OPEN,
	CLAIM_FORFEIT /* another client has locked or written the file since */
};

struct handle {
	uint64_t id;
	uint64_t number; /* by which its client knows it */
	enum handle_kind kind;
	struct files_client *client;
	struct share *share;
	struct node *node;
	struct oplock_key key, parent_key;
	bool is_stream, is_through_link; /* the latter may not delete or rename what it reached */
	bool is_regular, is_writer;	 /* the latter counts in its descriptor's writers */
	struct file_id stream_of;

	/* Under the client's lock. */
	unsigned references;
	bool listed;
	struct hash_link by_id;
	struct list in_client;

	/* Under the shard's lock; but the open's mode never changes. */
	struct oplock_open open;
	struct link *link; /* NULL once closed */
	bool name_is_covered, renamed, temporary, overwrite_is_pending;
	bool has_written, holds_write_time;
	bool is_delegation; /* its grant ends with it */
	struct timespec write_time;
	unsigned flush_failures_seen;
	enum lock_claim lock_claim;
	struct watch *watch;
	struct list in_node;
};

struct files_client {
	struct files *files;
	struct client_info info;
	struct timespec since;
	struct list in_files;
	atomic_uint_fast64_t calls;
	atomic_size_t locks, watched_bytes, grants_without_opens;
	atomic_uint lock_waits;
	struct enrollment enrollment;
	struct list lasting[SHARD_COUNT]; /* its lasting grants, under each shard's lock */

	pthread_mutex_t lock;
	unsigned references;
	struct hash by_id;   /* the handles that it can use */
	struct list handles; /* also closed ones, until their last reference */
	unsigned handle_count;
	uint32_t term;
	bool lapsed;
	bool is_lapsing; /* it has all that it had until it is off the roster */
	uint64_t overdue_until_ms;
};

/* What an operation is about to do to one file. */
struct intent {
	const struct file_id *id;
	bool is_directory;
	enum oplock_op op;
	const struct handle *handle; /* through which; else `mode` is checked against share modes */
	struct share_mode mode;
	bool alone;
	struct byte_range range; /* that is read or written, which locks may bar */
	uint64_t write_back_sequence;
};

struct claim {
	struct oplock_ticket ticket;
	struct node *node; /* NULL if the claim is unused */
	struct job *job;
	bool is_in_pulse, is_writer;
	struct backer backer;
};

/* A call's request for locks, from its first attempt to its end. */
struct locking {
	struct files_call *call;
	struct lock_request request;
	bool was_kept, is_kept_out_locally, is_granted, has_caught_up;
	uint64_t shards;
	size_t prepared;	 /* the members that need no more caches broken */
	struct handle **handles; /* of each member, with a reference */
	struct lock_member members[];
};

struct files_call {
	struct files *files;
	struct job *job;
	struct files_client *client;
	struct share_access access;
	struct oplock_key key, parent_key;

	struct node *waits_on;
	struct list waiting;
	struct locking *locking;
	size_t kept_applied; /* of its kept locks, which must not be applied twice */
	struct claim claims[MOST_CLAIMS];
	struct node *spare_node;
	struct link *doomed; /* a close has yet to delete it, and cannot be cancelled */
	struct list at_gate;
	bool has_been_at_gate, passes_gate;
	const struct file_id *restores;
	change_marker *mark;
	void *mark_context;
	bool renames_directory;
	struct bracket *brackets;
	uint64_t changes_begun[MOST_BRACKETS]; /* on their files, when they were opened */
	bool shows_birth;
	struct list polling;
	bool has_polled;
};

/* node.c */

struct shard *shard_of(struct files *files, const struct file_id *id);
void shard_lock(struct shard *shard);
void shard_unlock(struct shard *shard);

/* Bit `i` of a set stands for shard `i`, which makes their order the order of locking. */
uint64_t shard_bit(const struct node *node);
void shards_lock(struct files *files, uint64_t set);
void shards_unlock(struct files *files, uint64_t set);

/* Under the shard's lock. A listing then knows that attributes it has read may be out of date. */
void shard_note_change(struct files *files, struct shard *shard);

/* Under the shard's lock. Takes no reference, and does not see dormant grants. */
struct node *node_find(struct shard *shard, const struct file_id *id);

/* The same, but it makes the node if there are any. node_free_if_unused() must follow. */
struct node *node_revive(struct files *files, const struct file_id *id);

/* Finds or makes it, and takes a reference. Uses up `*spare`, if set, rather than fail. */
struct node *node_get(struct files *files, const struct file_id *id, bool is_directory,
		      struct node **spare);
void node_put(struct node *node, bool may_block);

/* These, under the shard's lock. A listing may not know a file's generation. */
struct node *node_find_writer(struct shard *shard, const struct file_id *id,
			      const struct oplock_key *asker);
void node_free_if_unused(struct node *node);
void node_review(struct node *node); /* after a grant has lost rights, unless node_put() follows */
void node_wake_waiters(struct node *node);
struct link *node_find_link(struct node *node, const struct file_id *parent, const char *name);
struct handle *node_find_handle_of(const struct node *node, uint64_t client);
bool node_size_may_lag(const struct node *node, const struct oplock_key *asker);

enum which_nodes {
	NODES_IN_USE,
	NODES_ALL,
	NODES_REVIVED, /* all, after making one for each file that has dormant grants */
};

/* Calls `visit` for each, under its shard's lock. */
void nodes_each(struct files *files, enum which_nodes which,
		void (*visit)(struct node *node, void *context), void *context);

/* call.c */

enum call_needs {
	NEEDS_NOTHING = 0,
	NEEDS_WORKER = 1,
	NEEDS_WRITE = 2, /* the right to change the share */
	NEEDS_BOTH = NEEDS_WORKER | NEEDS_WRITE,
};

struct share *call_share(const struct files_call *call);

static inline bool call_is_for_windows(const struct files_call *call)
{
	return call->client && call->client->info.windows_rules;
}

static inline bool call_is_for_nfs(const struct files_call *call)
{
	return call->client && call->client->info.nfs_rules;
}

/* Under the shard's lock. The call is woken with the node's other waiters, until it ends. */
void call_wait_on(struct files_call *call, struct node *node);

/* The client's handle of any kind in the call's share, with a reference; or NULL. */
struct handle *call_get_handle(struct files_call *call, uint64_t id);

enum status call_check(const struct files_call *call, enum call_needs needs);

/* Every operation is between these two. Leaving ends its claims, unless it is to run again. */
enum status call_enter(struct files_call *call, enum call_needs needs);
enum status call_leave(struct files_call *call, enum status st);

enum status call_resolve(struct files_call *call, const struct file_name *name,
			 struct vfs_place *place);

/* Makes the call's claims those of `intents`, which keep their places in any queue. */
enum status call_claim(struct files_call *call, const struct intent *intents, size_t count);

/* Claims, and begins in the core. Of two intents for one file, the first counts. */
enum status call_begin(struct files_call *call, const struct intent *intents, size_t count);

/* After claims have begun in the core, other than through call_begin(). */
void call_note_begun(struct files_call *call);

static inline void call_mark_change(const struct files_call *call, const struct file_attr *before,
				    uint64_t offset)
{
	if (call->mark)
		call->mark(call->mark_context, before, offset);
}

/* The claim on a file, or NULL. */
struct claim *call_find_claim(struct files_call *call, const struct file_id *id);

void call_wake(struct oplock_ticket *ticket);
struct gate *gate_of(struct files *files, const struct file_id *directory, const char *name);

/* Work that no request waits for. `run` is a job's; `context` is the caller's to free. */
struct chore {
	struct job job;
	struct files_call *call;
	void *context;
};

struct chore *chore_new(struct files *files, struct share *share, enum status (*run)(struct job *),
			void *context);
void chore_free(struct chore *chore);

/* subject.c: the one file that most operations work on. */

struct subject {
	/* Set by the caller. */
	unsigned access;      /* that a handle must have, or that a name is opened with */
	struct intent intent; /* its `op`, `alone`, `range` and `write_back_sequence` */
	unsigned changes;     /* WATCH_ bits, for those who watch its directory */
	bool needs_path;      /* an NFS handle must lead to it within the share, at this moment */

	struct vfs_object file;
	struct handle *handle;
	struct vfs_place place;
	struct node *pinned;
	bool has_place, is_writer;
};

static inline bool subject_is_regular(const struct subject *subject)
{
	return subject->handle ? subject->handle->is_regular : S_ISREG(subject->place.attr.mode);
}

static inline bool subject_is_stream(const struct subject *subject)
{
	return subject->handle ? subject->handle->is_stream : subject->place.is_stream;
}

/* Whatever they return, subject_release() or subject_end() follows. */
enum status subject_find(struct files_call *call, const struct files_target *target,
			 struct subject *subject);

/* For what needs neither the disk nor entering. */
enum status subject_find_handle(struct files_call *call, uint64_t id, struct subject *subject);
void subject_release(struct files_call *call, struct subject *subject);

/* The same, with entering, beginning and leaving. `after` may be NULL. */
enum status subject_begin(struct files_call *call, enum call_needs needs,
			  const struct files_target *target, struct subject *subject);
enum status subject_end(struct files_call *call, struct subject *subject, enum status st,
			struct file_attr *after);

/* client.c */

void client_use(struct files_client *client);
void client_put(struct files_client *client);

struct handle *handle_new(struct files_client *client, enum status *why_not);

/* Under the shard's lock. Gives it its id, and unless it is `reclaimed` with one, its number. */
void handle_publish(struct handle *handle, const struct reclaimed *reclaimed);
struct handle *handle_get(struct files_client *client, uint64_t number);
struct handle *client_find_by_id(struct files_client *client, uint64_t id);
void handle_ref(struct handle *handle);
void handle_put(struct handle *handle, bool may_block);

/* The client can use it no more. Drops the reference that handle_publish() took. */
void handle_withdraw(struct handle *handle);

/* Whether it may be given grants, and in which term. */
bool client_may_cache(struct files_client *client, uint32_t *term);
bool client_has_handles(struct files_client *client);
void client_end_lock_claims(struct files_client *client);
void client_mark_overdue(struct files_client *client, uint64_t until_ms);

/* reclaim.c */

static inline bool call_is_in_grace(const struct files_call *call)
{
	return files_client_is_in_grace(call->client);
}

/* ST_INVALID if the client may not have this number for a handle of that file. */
enum status reclaim_check_number(struct files_call *call, uint64_t number,
				 const struct file_id *file, bool *is_repeated);

/* These two, under the shard's lock. */
void lock_claim_set(struct handle *handle, enum lock_claim claim);
void lock_claims_forfeit(struct node *node, const struct files_client *user);

/* descriptors.c */

/* As vfs_file_open(), for the node's descriptor. */
enum status call_open_descriptor(struct files_call *call, struct node *node,
				 const struct vfs_place *place, unsigned mode, bool spares_owner);

/*
 * As call_resolve(), for an open that was made under H. If a local program has since taken the
 * file's name away, the descriptor that has its lease still leads to it.
 */
enum status call_resolve_held(struct files_call *call, const struct file_name *name,
			      struct vfs_place *place);

/* Keeps the node, and so its descriptor, for a moment: more calls without an open may follow. */
void node_linger(struct node *node, const struct share *share, bool to_write);
bool lingering_start(struct files *files);
void lingering_stop(struct files *files);

/* bracket.c; between the beginning and the end of a change to a file that the call has claimed */

void bracket_open(struct files_call *call, int index, const struct file_id *id,
		  const struct vfs_object *file);
void bracket_close(struct files_call *call, int index, const struct file_id *id,
		   const struct vfs_object *file);
void bracket_nothing(struct files_call *call, int index, const struct vfs_object *file);

/* attributes.c */

/* Under the shard's lock: what the writer has answered to the claim's OP_STAT. */
struct held_size writers_answer(const struct claim *claim);
void show_unwritten(struct file_attr *attr, const struct held_size *held);

/* lasting.c; under the shard's lock, but for the last two */

/*
 * The key's grant, made lasting. One that is new needs grant_settle() before the lock is released.
 * NULL if the key has another kind, or the client may have no more.
 */
struct oplock_grant *grant_find_lasting(struct files_call *call, struct node *node,
					const struct oplock_key *key);

/*
 * Raises it towards `wanted`, if the client may cache. Lasting H must be neither wanted for nor
 * shown to a caller who may not read the file.
 */
struct grant_report grant_raise(struct files_call *call, struct oplock_grant *grant,
				const struct backer *backer, const struct oplock_ticket *ticket,
				unsigned wanted);

/* After its rights or opens have changed. False if it is freed. An unused node may be too. */
bool grant_settle(struct oplock_grant *core);

void lasting_revoke_all(struct files_client *client);
bool lasting_any_held(struct files_client *client);

/* intervene.c; under the shard's lock */

/* The grants through one share, or with NULL all. Returns how many had more than `keep`. */
unsigned node_recall(struct node *node, unsigned keep, const struct share *share,
		     const char *cause);

/* rename.c; under the shard's lock */

void link_move(struct link *link, const struct file_id *parent, const char *name);
bool node_has_covered_name_beneath(const struct node *node, const struct file_id *directory);

/* dormant.c; under the shard's lock */

static inline bool grant_is_dormant(const struct grant *grant)
{
	return !grant->core.file;
}

/* One of the file's dormant grants, or NULL. A file that has any has no node. */
struct grant *dormant_find(struct shard *shard, const struct file_id *id);

/* From a node without references, if that leaves it with none; and back into a new one. */
void dormant_take_grants(struct node *node);
void dormant_give_grants(struct node *node);

void dormant_free(struct grant *grant);
void dormant_revive_all(struct files *files, struct shard *shard);

/* close.c */

void link_delete_later(struct link *link);

/* Closes it, leaving any deletion to a chore. */
void handle_abandon(struct handle *handle);

/* The same, behind its client's back, which is told. */
void handle_take_away(struct handle *handle);

/* Closes it, and deletes within this call. Repeat it with NULL while `call->doomed` is set. */
enum status handle_close(struct files_call *call, struct handle *handle);

/* Closes it, as handle_close() does, unless its holder must first be made to drop its cache. */
bool handle_close_unless_trusted(struct files_call *call, struct handle *handle);

/* Handles outlast their client's lease, or their delegation, only while they are in nobody's way.
 */
bool close_lapsed_handles(const struct files_call *call, const struct claim *claim);

/* entries.c */

#define DELETING ((struct share_mode){ ACCESS_DELETE, ACCESS_ALL })

struct intent intent_for_parent(const struct vfs_place *place);
struct intent intent_for_name(const struct vfs_place *place, enum oplock_op op,
			      struct share_mode mode);

/* Begins a change of the place's directory that adds its name; and tells of it once it is made. */
enum status begin_new_entry(struct files_call *call, const struct vfs_place *place,
			    const struct intent *also);
void note_new_entry(struct files_call *call, const struct vfs_place *place);

enum status remove_place(struct files_call *call, const struct vfs_place *place,
			 struct share_mode mode);

/* For a change that has been made, and so cannot fail. It may have taken the place's name. */
struct file_attr attr_after(const struct vfs_place *place, bool lost_name);

/* These three concern files that the call has claimed. */
enum status check_parent_stays(struct files_call *call, const struct vfs_place *place);
enum status keep_descriptor_if_open(struct files_call *call, const struct file_id *id);
void note_name_gone(struct files_call *call, const struct vfs_place *place);

/* ST_STALE if the name is gone. */
enum status link_resolve(struct files_call *call, struct node *node, struct link *const *link,
			 struct vfs_place *place);

bool name_is_delete_pending(struct files *files, const struct vfs_place *place);

/* locks.c; under the shard's lock, but for the last */

/* Whether mandatory locks bar this read or write. `handle` is NULL for one by name. */
bool locks_bar(const struct files_call *call, const struct node *node, const struct handle *handle,
	       struct byte_range range, bool writes);

/* Ends all its locks and units on the node, and wakes whoever that lets in. Its waits go on. */
void locks_drop_client(struct node *node, struct files_client *client);

/* After the handle has left its node. */
void locks_note_close(struct handle *handle);

/* Ends the call's request for locks, if it has one, even in the middle of a wait. */
void locking_end(struct files_call *call);

/* lock_turns.c; under no lock */

bool lock_turns_start(struct files *files);

/* After ST_PARKED the request is in its files' queues, until another result or it gives up. */
enum status lock_turn_take(struct locking *locking);
void lock_turn_give_up(struct locking *locking);

/* names.c; under the shard's lock */

struct semaphore_state semaphore_state(const struct node *node);

/* watch.c; under no lock, but for the last two, which are under the shard's */

struct change {
	const struct file_id *parent;
	const char *name, *new_name; /* the second, for a rename within the directory */
	enum change_action action;
	unsigned filter;
};

void watches_tell_of_outside(struct files *files, const struct change *change);
void note_entry(struct files_call *call, const struct vfs_place *place, enum change_action action);
void note_rename(struct files_call *call, const struct vfs_place *from, const struct vfs_place *to);
void note_modified(struct files_call *call, const struct subject *subject, unsigned filter);
void break_listing(struct files *files, const struct file_id *directory,
		   const struct oplock_key *key);
void watch_end(struct handle *handle);
void watches_disarm(struct node *node); /* they may have missed local programs' changes */

/* windows.c */

/* With Windows' attributes, for a caller under its rules. */
enum status call_stat(const struct files_call *call, const struct vfs_object *file,
		      struct file_attr *attr);
void windows_show_mode(struct file_attr *attr);
enum status windows_check_deletable(const struct vfs_object *file);
enum status windows_check_open(const struct vfs_place *place, const struct open_args *args,
			       bool overwrites);
enum status windows_start_afresh(const struct vfs_object *file, uint32_t dos_attributes,
				 bool is_directory, bool is_new);
enum status windows_complete_change(const struct vfs_object *file, struct attr_change *change);
enum status windows_check_rename(struct files_call *call, const struct vfs_place *from,
				 const struct vfs_place *to);

/* breaks.c */

void breaks_notify(struct oplock_grant *core, const struct oplock_notice *what, const char *cause);
bool breaks_start_timer(struct files *files);

/* share.c */

bool shares_open(struct files *files, struct problem *problem);
void shares_close(struct files *files);

/* Whether the place is the server's state directory, or inside it. Never blocks. */
bool share_hides(const struct share *share, const struct vfs_place *place);
bool share_hides_directory(const struct share *share, const struct file_id *directory);

/* inspect.c; under the shard's lock */

json_t *describe_whose(const struct handle *handle); /* and what it is a handle of */
json_t *describe_handle(const struct handle *handle);
json_t *describe_grant(const struct grant *grant);
json_t *describe_client(const struct files_client *client);

static inline bool handle_may_delete(const struct handle *handle)
{
	return (handle->open.mode.access & ACCESS_DELETE) && !handle->is_through_link;
}

static inline struct lock_owner handle_as_owner(const struct handle *handle)
{
	return (struct lock_owner){ handle->client->info.id, handle->id, true };
}

static inline struct grant *grant_of(struct oplock_grant *core)
{
	return container_of(core, struct grant, core);
}

static inline struct node *node_of(struct oplock_file *core)
{
	return container_of(core, struct node, core);
}

#endif
