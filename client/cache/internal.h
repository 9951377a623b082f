/*
 * Functions here are called with the session's lock held, unless they say otherwise. Those that
 * wait, for the server or for another thread, release it meanwhile: their callers must have a
 * reference to what they go on to use. The link's thread and the keeper never wait.
 */
#ifndef CLIENT_CACHE_INTERNAL_H
#define CLIENT_CACHE_INTERNAL_H

#include <sys/stat.h>

#include "client/cache/types.h"
#include "util/clock.h"

enum {
	CACHE_KEY = 1, /* of every call, so that a session does not break its own grants */
	TN_READ_HANDLE = TN_CACHE_READ | TN_CACHE_HANDLE,
};

#define WHOLE_FILE ((struct range){ 0, UINT64_MAX })

static inline void session_lock(struct tenure *session)
{
	pthread_mutex_lock(&session->lock);
}

static inline void session_unlock(struct tenure *session)
{
	pthread_mutex_unlock(&session->lock);
}

/* So that a function can unlock as it returns. */
static inline enum status session_leave(struct tenure *session, enum status st)
{
	session_unlock(session);
	return st;
}

static inline void session_wait(struct tenure *session)
{
	pthread_cond_wait(&session->progress, &session->lock);
}

static inline void session_announce(struct tenure *session)
{
	pthread_cond_broadcast(&session->progress);
}

/* Whether anything is kept of files that are not open. */
static inline bool session_remembers(const struct tenure *session)
{
	return session->settings.cache_level >= CACHE_LONG_LIVED;
}

/* jobs.c */

void condition_init(pthread_cond_t *condition);
void session_wait_ms(struct tenure *session, pthread_cond_t *condition, uint64_t ms);

/* Runs it on one of the crew's threads, with the lock, and with a reference to `entry` if any. */
bool job_start(struct tenure *session, enum crew crew,
	       void (*run)(struct tenure *session, struct entry *entry), struct entry *entry);

/* For a task of one's own: it calls job_end() last of all, which releases the lock. */
void job_submit(struct tenure *session, enum crew crew, struct task *task);
void job_end(struct tenure *session);

/* patience.c: for how long the calling thread waits for a server */

/* At the start of each call of tenure.h; with or without the lock. */
void patience_begin(struct tenure *session);

/* For a job in the background, which waits for as long as the session lasts. */
void patience_make_endless(void);

/* For a wait with a time limit, which a server that is there keeps itself. 0 is none. */
void patience_set_deadline(uint64_t until_ms);

/* ST_OK if it should go on waiting; else ST_DISCONNECTED, ST_INTERRUPTED or ST_TIMED_OUT. */
enum status patience_check(struct tenure *session);

/* As session_wait(), for what may be waiting for the server. It may return sooner. */
enum status session_await(struct tenure *session);
enum status session_await_on(struct tenure *session, pthread_cond_t *condition);

/* failures.c */

/* These set tenure_error(), and return the negative errno; or 0 for ST_OK. With or without lock. */
int report(enum status st, const char *subject);
int report_text(enum status st, const char *text);
struct problem *report_problem(void);

/* As report(), for a call on an open file. Without the lock. */
int report_for_file(enum status st, struct tenure_file *file);

/* Held writes of the file had to be rescued, and `text` says where they are. */
void failure_note(struct entry *entry, enum status st, const char *text);
void failure_clear(struct failure *failure);

/* For the log and the status. */
void failure_publish(struct tenure *session, const struct problem *what);

/* If nobody has heard of it, only failures_unheard() will now. */
void failure_leave_to_session(struct entry *entry);

/*
 * These return a status, and put its text in tenure_error() for report_for_file() to leave there.
 * Each open hears of a failure once. One that nobody has heard of waits for whoever comes next.
 */
enum status failure_for_file(struct tenure_file *file);
enum status failure_if_unheard(struct entry *entry);
enum status failures_unheard(struct tenure *session);

/* As failure_for_file(), but it does not count as heard. */
enum status failure_pending(const struct tenure_file *file);

/* events.c; `entry` may be NULL */

void event_post(struct tenure *session, enum tenure_event event, const struct entry *entry);

/* calls.c */

void call_start(struct call *call, struct tenure *session);
enum status call_wait(struct call *call);

/*
 * Starts it and waits. If the server has forgotten a subject's id, it reminds it and tries again.
 * It runs only while the locks on its first subject stand, or else gives ST_LOCK_LOST.
 */
enum status call_run(struct call *call, struct tenure *session);

static inline enum status call_end(struct call *call, enum status st)
{
	exchange_clear(&call->exchange);
	return st;
}

#define CALL_STEP(call, op, target, member) STEP(&(call)->exchange, op, target, member)
#define CALL_RESULT(call, index, member) RESULT(&(call)->exchange, index, member)

/* Whether it ended for want of a server, or of patience, and not by the server's word. */
static inline bool status_is_unanswered(enum status st)
{
	return st == ST_DISCONNECTED || st == ST_INTERRUPTED || st == ST_UNCERTAIN;
}

static inline bool call_did(const struct call *call, unsigned step)
{
	return step < exchange_steps_done(&call->exchange);
}

/* errands.c: steps that nobody waits for. Each runs even if one before it fails. */

void errand_add(struct tenure *session, tn_step step);
void errands_send(struct tenure *session);

/* entries.c */

struct entry *entry_find(struct tenure *session, const tn_id *id);

/* Finds or makes it, and takes a reference. */
struct entry *entry_get(struct tenure *session, const tn_id *id);
struct entry *entry_use(struct entry *entry);
void entry_put(struct entry *entry);

/* `visit` must not wait. */
void entries_each(struct tenure *session, void (*visit)(struct entry *entry));

/* It must have no reference. Its grant is given back by an errand. */
void entry_free(struct entry *entry);

void entry_place(struct entry *entry, struct entry *parent, const char *leaf);
void entry_path(const struct entry *entry, char path[PATH_MAX]);

/* With the held writes. */
uint64_t entry_size(const struct entry *entry);
tn_attr entry_attr(const struct entry *entry);

/* By one of its handles, if it has any: it may have no name left. */
tn_target entry_target(struct entry *entry);

/* grants.c */

bool entry_may(const struct entry *entry, unsigned rights);

/* Whether new things may be cached of it, and promised to the view. */
bool entry_is_known(const struct entry *entry);

/* Whether what is cached of it is true. */
bool entry_is_true(const struct entry *entry);

static inline bool entry_has_true_attr(const struct entry *entry)
{
	return entry->has_attr && entry_is_true(entry);
}

/* Whether what the call read of the entry is true still. */
bool call_is_current(const struct call *call, const struct entry *entry);

/* R, or nothing while it is contended or not to be kept. */
unsigned entry_rights_to_ask(const struct entry *entry);

struct grant_report {
	unsigned rights, flags;
	uint64_t sequence;
	uint32_t term;
	const tn_attr *attr;
};

static inline struct grant_report report_of_open(const tn_opened *opened)
{
	return (struct grant_report){ opened->rights, opened->flags, opened->sequence, opened->term,
				      &opened->attr };
}

/* Takes what a reply grants. Returns whether what the call read from then on may be cached. */
bool grant_adopt(struct entry *entry, const struct call *call, struct grant_report report);

/* As that, for a TN_ACQUIRE, and with any contents; which are at `data`. */
bool grant_adopt_step(struct entry *entry, const struct call *call, unsigned step,
		      const char *data);

/* Asks, and waits for the reply. `attr` may be NULL. */
enum status grant_ask(struct entry *entry, tn_target target, tn_acquire asked, tn_attr *attr);

/* Stops relying on R, or on trust, at once. */
void grant_lose(struct entry *entry);
void grants_lose_all(struct tenure *session);

/* Notes what the server now takes it to have. */
void grant_claim(struct entry *entry, unsigned rights);

/* After a change of this session's. `after` is NULL if it is not known. */
void entry_follow_change(struct entry *entry, const struct call *call, const tn_attr *after);

/* breaks.c */

void breaks_take_notice(void *context, const tn_notice *notice); /* without the lock */

static inline bool entry_is_answering(const struct entry *entry)
{
	return list_linked(&entry->in_answering);
}

/* Gives the grant back unasked. */
void grant_surrender(struct entry *entry);

/* Does the next thing that an answer needs, if one is owed. Whatever it waits for calls it again.
 */
void answer_advance(struct entry *entry);

/* Answers early those that the view holds up. Returns whether it should soon look again. */
bool answers_unstick(struct tenure *session);

/* ttl.c */

bool entry_is_trusted(const struct entry *entry);
void trust_begin(struct entry *entry);

/* Returns when it should next be called. */
uint64_t trust_keep_house(struct tenure *session);

/* unbacked.c */

/* Whether the view may keep pages of it without a grant, for a while. */
bool unbacked_keep_pages(struct entry *entry);
void unbacked_drop_pages(struct entry *entry);
void unbacked_clear_view(struct entry *entry); /* the same, and it waits */

/* Returns when it should next be called. */
uint64_t unbacked_keep_house(struct tenure *session);

/* view.c */

/* Fills in the sight, and notes what it promises. `name` is that of `entry`, or NULL. */
void view_show(struct entry *entry, const tn_attr *attr, struct sight *sight);
uint64_t view_show_name(struct entry *directory, struct name *name);

/* As view_show(), with a hold; and with the name, if the directory has it cached. */
void view_show_found(struct entry *directory, const char *text, struct entry *entry,
		     const tn_attr *attr, struct sight *sight);

/* Has all that was shown of it taken back. */
void view_doubt(struct entry *entry);
void view_withdraw(struct entry *entry);

/* Before an open returns: whatever else is still to be taken back, its old size must not be. */
void view_hurry_attributes(struct entry *entry);

static inline bool view_is_clear(const struct entry *entry)
{
	return !entry->is_withdrawing && !entry->is_being_stored;
}

/* view_data.c: file data in the view */

/* Makes sure that the range is taken back from the view before anybody else changes it. */
enum status view_cover(struct tenure_file *file, struct range range, bool is_read);

/* After a write that went past the view. */
void view_refresh(struct entry *entry, struct range range);

/* After a write that came through it. */
void view_follow_write(struct entry *entry, struct range range);

/* At an open: gives the view a small file whole. */
void view_store(struct entry *entry);

/* The parts of `range` that no waiting read has locked. */
void view_unlocked_parts(const struct entry *entry, struct range range, struct ranges *parts);
void range_widen(struct range *range, struct range by);

/* names.c */

struct name *name_new(struct tenure *session, const char *text, const tn_attr *attr);
void name_put(struct tenure *session, struct name *name);

/* Makes the entry's table of names if it has none. NULL if there is no memory. */
struct directory *names_of(struct entry *entry);
void names_free(struct entry *entry);

/* NULL unless the directory is known. */
struct name *names_find(struct entry *directory, const char *text);
bool names_lack(struct entry *directory, const char *text);
bool names_are_complete(const struct entry *directory);

/* `attr` is NULL for a name that nothing has. */
void names_set(struct entry *directory, const char *text, const tn_attr *attr);
void names_add(struct entry *directory, struct name *name);
void names_forget(struct entry *directory, const char *text);
void names_drop(struct entry *directory);

/* The view has this name, though no grant covers it. */
void names_doubt(struct entry *directory, const char *text, const tn_attr *attr);

/* lookup.c */

/* These give a reference. */
enum status look_up(struct entry *directory, const char *name, struct entry **found, tn_attr *attr);
struct entry *look_up_cached(struct entry *directory, const char *name);

/* Adds a step that asks for the directory's grant, if that is wanted. Returns the next step's
 * number. */
unsigned directory_ask(struct entry *directory, struct call *call);

/* Whether what the call found in the directory may be cached. `step` is directory_ask()'s. */
bool directory_adopt(struct entry *directory, const struct call *call, unsigned step);

/* namespace.c */

/* After the call has made the name lead to `attr`, or to nothing. */
void directory_follow_change(struct entry *directory, const struct call *call, bool covered,
			     const char *name, const tn_attr *attr);

/* After a change of the name has failed. */
void directory_follow_failure(struct entry *directory, const char *name, enum status st);

/* attributes.c */

enum status entry_stat(struct entry *entry, tn_attr *attr);

/* After ST_STALE, in a call that needed this access: its name now leads elsewhere. */
void entry_note_status(struct entry *entry, enum status st, unsigned access);

/* Sets `link_text`. */
enum status entry_read_link(struct entry *entry);

/* Runs a call whose steps all go to the entry. */
enum status entry_run(struct entry *entry, struct call *call);

/* One thread at a time changes a file. Only ST_OK gives the turn. */
enum status entry_take_turn(struct entry *entry);
void entry_end_turn(struct entry *entry);

/* sync.c */

/* After the server has acknowledged a change of its data that could not be made again. */
void entry_note_unkept(struct entry *entry);

/* After a call that has synced the file. */
void entry_note_synced(struct entry *entry, const struct call *call);

/* What became of its earlier writes no longer matters. */
void entry_note_emptied(struct entry *entry);

/* unsynced.c */

/* Keeps the writes that the call has made. Takes `data`, which is theirs, or NULL if it could not
 * be had. */
void unsynced_keep(struct entry *entry, const struct call *call, char *data);
bool session_keeps_unsynced(const struct tenure *session);

/* After this session has resized the file. */
void unsynced_cut(struct entry *entry, uint64_t size);

/* Lets go of those that were acknowledged before this moment. */
void unsynced_drop(struct entry *entry, uint64_t before);

/* They cannot be made durable: saves them on this machine, and tells the program. */
void unsynced_rescue(struct entry *entry, enum status why);

/* commit.c */

/* Has the server put the file's acknowledged writes on its disk, and disturbs nobody. */
enum status commit_file(struct entry *entry);
enum status commit_all(struct tenure *session);

/* Holds a writer back while too much is unsynced. */
enum status commit_make_room(struct tenure *session);

/* Starts a commit if one is due. Returns when the next is. */
uint64_t commit_keep_house(struct tenure *session);

/* resend.c */

/* `is_covered`: nobody else can have changed the file since its grant was claimed. */
enum status unsynced_resend(struct entry *entry, bool is_covered);

/* listings.c */

/* `result` may be NULL. The caller has set `is_listing`, which this clears. */
enum status listing_fetch(struct entry *directory, struct listing **result);

/* prefetch.c */

void prefetch_after_miss(struct entry *directory);
void prefetch_after_listing(struct entry *directory);
void prefetch_after_open(struct entry *entry, bool was_cold);

static inline bool entry_is_small(const struct entry *entry)
{
	const struct settings *settings = &entry->session->settings;

	return S_ISREG(entry->attr.mode) && settings->cache_level != CACHE_OFF &&
	       entry->attr.size <= MIN(settings->small_file, settings->cache_size / 8);
}

/* handles.c */

/* With one user. A virtual one has id 0. */
struct handle *handle_new(struct entry *entry, const tn_open *args, uint64_t id);

/* One that a new open may use without asking the server, with a user added; or NULL. */
struct handle *handle_share(struct entry *entry, const tn_open *args);

/* Adds a user. */
void handle_use(struct handle *handle);

/* Whether it would linger if its last user left now. */
bool handle_may_linger(const struct handle *handle);

/* Takes a user away. The last one lets it linger for so long, or closes it by an errand. */
void handle_put(struct handle *handle, uint64_t linger_ms);

/* The same, for a user that is no open file: it lingers if it may. */
void handle_let_go(struct handle *handle);

/* Makes it one that the server has. */
enum status handle_realise(struct handle *handle);

/* Starts telling the server of the entry's virtual handles. Returns whether any is under way. */
bool handles_tell(struct entry *entry);

/* The same for all, and waits. */
enum status handles_tell_all(struct tenure *session);

/* By errands; but not those that held writes need. */
void handles_close_lingering(struct entry *entry);
void handles_close_after_flush(struct entry *entry);

/* Notes that its virtual handles have lost their grant. */
void handles_drop_virtual(struct entry *entry);

/* The server does not have it, and will not again. One that has no user is freed. */
void handle_lose(struct handle *handle, enum status why);

/* One that can write, for held writes; or NULL. */
struct handle *handle_for_writing(const struct entry *entry);

/* After a call through it, which had this result. */
void handle_note_status(struct handle *handle, enum status st);

/* Closes those that are due, or too many. Returns when the next is due. */
uint64_t lingering_keep_house(struct tenure *session);

/* Closes all, and waits. Returns false if there was none. */
bool lingering_close_all(struct tenure *session);

/* Holds the caller back while far too many linger. */
void lingering_wait_for_room(struct tenure *session);

/* open.c */

/* Takes over one user of the handle, even if it fails. */
struct tenure_file *file_new(struct handle *handle);

/* ST_OK, unless its handle or a lock of its is lost. The second waits while that is found out. */
enum status file_failure(const struct tenure_file *file);
enum status file_check(struct tenure_file *file);

/* close.c */

/* Once the link has gone. */
void files_free_all(struct tenure *session);

/* own_locks.c: the table of the locks that this session has on a file */

/* Finds or makes it. */
struct locks *locks_get(struct entry *entry);
void locks_put(struct locks *locks);

static inline bool entry_has_own_locks(const struct entry *entry)
{
	return entry->locks && lock_table_count(&entry->locks->table) > 0;
}

static inline bool entry_has_mandatory_locks(const struct entry *entry)
{
	return entry->locks && lock_table_count_of(&entry->locks->table, RULES_WINDOWS) > 0;
}

/* Whether a mandatory lock, anybody's, leaves reads to the server. */
bool entry_is_locked_against_caching(const struct entry *entry);

/* ST_LOCKED if a mandatory lock of this session's bars it. */
enum status locks_check_io(const struct tenure_file *file, struct range range, bool writes);

/* Before a lock is added through the file. */
bool locks_note_owner(struct tenure_file *file, const struct lock *lock);

/* Changes the table, and unless the locks are kept here has the server told. */
enum status locks_release(struct locks *locks, const struct lock *release);

/* These release without waiting: an owner's POSIX locks, and those last taken through a file. */
void locks_end_owner(struct entry *entry, uint64_t owner);
void locks_end_with(struct tenure_file *file);

/* The handle of a file that has a lock; or NULL. */
struct handle *locks_handle(const struct locks *locks);

/* Forgets them all, and makes the files that had them useless. */
void locks_lose(struct entry *entry, enum status why);
void locks_lose_with(const struct handle *handle, enum status why);

/* outbox.c: telling the server of changes to that table */

tn_lock lock_to_wire(const struct lock *lock);
bool outbox_add(struct locks *locks, const struct lock *lock);
void outbox_send(struct locks *locks);

/* Starts sending the locks that are kept here. Returns whether anything is still on its way. */
bool locks_hand_over(struct entry *entry);

/* Waits until nothing is. */
enum status locks_await_outbox(struct entry *entry);

/* For a recovery: sends the whole table, and waits. */
enum status locks_reclaim(struct entry *entry);

/* lock_request.c */

struct lock_member {
	struct tenure_file *file;
	struct lock lock;
};

/*
 * Asks the server once, and adds what it grants to the tables, which the caller is using.
 * `until_ms` is 0 for a try. ST_LOCKED may also mean that too many others are waiting there.
 */
enum status lock_request_run(const struct lock_member *members, size_t count, uint64_t until_ms);

/* locks.c */

/* All or none. A negative timeout is none. */
enum status locks_take(const struct lock_member *members, size_t count, int timeout_ms);
enum status locks_give_up(const struct lock_member *members, size_t count);

/* blocks.c */

struct block *block_find(const struct entry *entry, uint64_t offset);
void block_shelve(struct block *block, enum shelf shelf);
void block_drop(struct block *block);

/* How many bytes from `offset` on, up to `size`, are cached; and copying them. */
size_t blocks_cached(struct entry *entry, uint64_t offset, size_t size);
void blocks_read(const struct entry *entry, uint64_t offset, void *data, size_t size);

/* `size` bytes are all that the server has of `fetched`. Held writes stay on top. */
bool blocks_fill(struct entry *entry, tn_extent fetched, const char *data, size_t size,
		 enum shelf shelf);

/* The entry must have its `held`. After a failure, part of it may be held. */
bool blocks_write(struct entry *entry, uint64_t offset, const char *data, size_t size);

/* After the held ranges have shrunk. */
void blocks_settle(struct entry *entry);

/* These two leave blocks with held writes. */
void blocks_drop(struct entry *entry, struct range range);
void blocks_invalidate(struct entry *entry);

/* eviction.c */

size_t memory_of_blocks(const struct tenure *session);

/* After a read: lets go of what will not be read again. */
void blocks_spend(struct entry *entry, struct range range);

/* Drops blocks until the cache fits its budget, and has the keeper drop entries. */
void memory_trim(struct tenure *session);
void memory_keep_house(struct tenure *session);

/* fetch.c */

/* Starts fetching what is neither cached nor on its way. Unless `is_needed`, it may stop short. */
uint64_t fetch_range(struct tenure_file *file, struct range range, bool is_needed);
bool fetch_is_coming(const struct entry *entry, uint64_t offset);

/* Notes a read, and fetches what is likely to follow it. */
void read_ahead(struct tenure_file *file, struct range read);

/* disk.c */

/* Without the lock, before connecting is over. */
bool disk_open(struct tenure *session, struct problem *problem);

/* The shelf for blocks that have come from the server. */
enum shelf disk_shelf_for(const struct entry *entry);
bool disk_may_have(const struct entry *entry);

/* Fills blocks from the start of `wanted`, which shrinks by as many. It waits for the disk. */
void disk_load(struct entry *entry, tn_extent *wanted);
void disk_store_soon(struct tenure *session);
void disk_store_written(struct entry *entry);

/* volumes.c */

/* Adds a step that asks for the free space, unless that is known. */
void volume_ask(struct entry *entry, struct call *call, tn_target target);
void volume_adopt(struct entry *entry, const struct call *call);
void volume_use(const struct entry *entry, uint64_t bytes);

/* Asks in the background, unless the free space is known. */
void volume_refresh(struct entry *entry);
bool volume_is_nearly_full(const struct entry *entry, size_t more);

/* held.c */

/* Returns false if the write must go to the server instead. */
bool held_add(struct tenure_file *file, uint64_t offset, const void *data, size_t size);

/* Waits until more may be held, if that can be. */
enum status held_make_room(struct entry *entry, bool *has_room);

/* After a flush that sent or rescued all but the fresh ranges. */
void held_shrink(struct entry *entry);

/* Forgets them, as soon as no flush is using them. */
void held_drop(struct entry *entry);

/* Whether it has so much, or a break so little time, that they should go now. */
bool held_is_pressing(const struct entry *entry);

/* Starts the flushes that are due. Returns when the next is. */
uint64_t held_keep_house(struct tenure *session);

/* write_back.c */

enum if_it_fails {
	KEEP_HOLDING,
	RESCUE
};

/*
 * Sends the writes that are held now. None of them is left afterwards, unless it fails with
 * KEEP_HOLDING. A rescue is no failure here: the program hears of it through `failure`.
 */
enum status entry_flush(struct entry *entry, enum if_it_fails if_it_fails);
void entry_flush_soon(struct entry *entry);

/* Returns the first failure. */
enum status entries_flush_all(struct tenure *session, enum if_it_fails if_it_fails);

/* rescue.c; without the lock. Each says in `outcome` where the data is. */

bool rescue_on_server(struct entry *entry, const char *path, struct problem *outcome);
void rescue_locally(struct entry *entry, const char *path, enum status why,
		    struct problem *outcome);
void rescue_pieces(const struct tenure *session, const struct list *pieces, const char *path,
		   enum status why, struct problem *outcome);

/* keeper.c */

bool keeper_start(struct tenure *session);
void keeper_stop(struct tenure *session); /* without the lock */

/* Has it look round at this time, or sooner. */
void keeper_wake_at(struct tenure *session, uint64_t when_ms);

/* connection.c */

/* Whether the server has this session's locks, as far as can be known. */
bool session_is_settled(struct tenure *session);
enum status session_await_settled(struct tenure *session);

/* After ST_LAPSED: waits until the locks of that term have been restored or lost. */
enum status session_await_later_term(struct tenure *session, uint32_t term);

/* After anything that may have settled it. */
void connection_review(struct tenure *session);

/* Logs off for good, and waits. */
void connection_end(struct tenure *session);

/* Returns when it should next be called. */
uint64_t connection_keep_house(struct tenure *session);

/* recovery.c */

static inline bool session_is_recovering(const struct tenure *session)
{
	return session->recovery.is_due || session->recovery.is_under_way;
}

void recovery_after_login(struct tenure *session);
void recovery_after_lapse(struct tenure *session);
void recovery_keep_house(struct tenure *session);

/* As call_run(). ST_DISCONNECTED or ST_LAPSED if a later recovery must take over. */
enum status recovery_run(struct call *call, struct tenure *session);

static inline bool recovery_is_overtaken(enum status st)
{
	return st == ST_DISCONNECTED || st == ST_LAPSED;
}

/* reclaim.c */

/* Notes what the file needs, and returns whether that is anything. */
bool reclaim_prepare(struct entry *entry);

/* Fails only if it is overtaken. */
enum status reclaim_file(struct entry *entry);

/* by_path.c */

void stat_from_wire(const tn_attr *attr, struct tenure_stat *attributes);

/* walk.c */

struct place {
	struct entry *directory; /* a reference */
	char leaf[NAME_MAX + 1]; /* empty if the path leads to `directory` itself */
	unsigned links_followed;
};

/* Walks up to the last name. Without the lock, like the next two. */
enum status place_find(struct tenure *session, const char *path, struct place *place);

/* Goes on through the symbolic link that is there. */
enum status place_follow(struct place *place);
void place_leave(struct place *place);

#endif
