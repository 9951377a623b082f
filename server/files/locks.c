/* A call for locks: whether its caller may have them, and the caches that they break first. */
#include <stdlib.h>

#include "server/files/internal.h"
#include "util/clock.h"

static bool suits(enum lock_rules rules, enum handle_kind kind)
{
	if (kind == HANDLE_NAME)
		return rules == RULES_WHOLE_FILE;
	return (rules == RULES_UNIT) == (kind == HANDLE_SEMAPHORE);
}

/* A lock that is only tested, or was kept by the client, is not held to the access of its kind. */
static enum status check_handle(const struct handle *handle, const struct lock *lock, bool is_new)
{
	bool needs_write = is_new && lock->rules == RULES_POSIX && lock->kind == LOCK_EXCLUSIVE;
	unsigned any_of = needs_write ? ACCESS_WRITE : ACCESS_READ | ACCESS_WRITE;

	if (!suits(lock->rules, handle->kind))
		return ST_INVALID;
	if (handle->kind != HANDLE_FILE || (lock_releases(lock) && lock->rules != RULES_WINDOWS))
		return ST_OK;
	if (lock->rules == RULES_WINDOWS && handle->node->core.is_directory)
		return ST_IS_DIRECTORY;
	return handle->open.mode.access & any_of ? ST_OK : ST_DENIED;
}

static struct lock with_owner(struct lock lock, const struct handle *handle)
{
	lock.owner = lock.owner.id
			     ? (struct lock_owner){ handle->client->info.id, lock.owner.id, false }
			     : handle_as_owner(handle);
	return lock;
}

static enum status add_member(struct locking *locking, const struct lock_item *item)
{
	struct files_call *call = locking->call;
	size_t index = locking->request.count;
	struct handle *handle = call_get_handle(call, item->handle);

	if (!handle)
		return ST_BAD_HANDLE;
	locking->request.count++;
	locking->handles[index] = handle;
	locking->members[index] = (struct lock_member){ .file = &handle->node->core.locks,
							.lock = with_owner(item->lock, handle),
							.handle = handle->id };
	locking->shards |= shard_bit(handle->node);
	return check_handle(handle, &item->lock, !locking->was_kept);
}

static void wake(struct lock_request *request)
{
	job_wake(container_of(request, struct locking, request)->call->job);
}

/* Whatever it returns, locking_end() follows. */
static enum status locking_begin(struct files_call *call, const struct lock_args *args)
{
	size_t member_size = sizeof(struct lock_member) + sizeof(struct handle *);
	struct locking *locking = calloc(1, sizeof(*locking) + args->count * member_size);
	enum status st = ST_OK;

	if (!locking)
		return ST_NO_MEMORY;
	call->locking = locking;
	locking->call = call;
	locking->was_kept = args->were_kept;
	locking->handles = (struct handle **)(locking->members + args->count);
	locking->request.members = locking->members;
	locking->request.waits = args->wait_ms > 0;
	locking->request.deadline_ms =
		args->wait_ms == WAIT_FOREVER ? NO_DEADLINE : clock_ms() + args->wait_ms;
	locking->request.passes_queue = args->were_kept;
	locking->request.is_never_told = call_is_for_windows(call);
	locking->request.wake = wake;
	locking->request.is_let_in = locking_ask_kernel;
	for (size_t i = 0; i < args->count && st == ST_OK; i++)
		st = add_member(locking, &args->items[i]);
	return st == ST_OK ? locking_prepare(&locking->request) : st;
}

static bool is_mandatory(const struct lock_member *member)
{
	return member->lock.rules == RULES_WINDOWS && !lock_releases(&member->lock);
}

/* An operation spares the grant under its own key, so a file needs one for each. */
static bool must_break_caches(const struct locking *locking, size_t index)
{
	const struct handle *handle = locking->handles[index];

	if (!is_mandatory(&locking->members[index]))
		return false;
	for (size_t i = 0; i < index; i++)
		if (is_mandatory(&locking->members[i]) &&
		    locking->handles[i]->node == handle->node &&
		    oplock_keys_equal(&locking->handles[i]->key, &handle->key))
			return false;
	return true;
}

static void count_promise(struct node *node, int change)
{
	shard_lock(node->shard);
	node->core.locks.promised += (unsigned)change;
	shard_unlock(node->shard);
}

/* One file at a time. Each promise keeps new caches off its file once the operation has ended. */
static enum status break_caches(struct locking *locking)
{
	for (; locking->prepared < locking->request.count; locking->prepared++) {
		const struct handle *handle = locking->handles[locking->prepared];
		struct intent intent = { .id = &handle->node->id, .op = OP_LOCK, .handle = handle };
		enum status st;

		if (!must_break_caches(locking, locking->prepared))
			continue;
		st = call_begin(locking->call, &intent, 1);
		if (st != ST_OK)
			return st;
		count_promise(handle->node, 1);
		call_claim(locking->call, NULL, 0);
	}
	return ST_OK;
}

void locking_end(struct files_call *call)
{
	struct locking *locking = call->locking;

	if (!locking)
		return;
	lock_turn_give_up(locking);
	for (size_t i = 0; i < locking->prepared; i++)
		if (must_break_caches(locking, i))
			count_promise(locking->handles[i]->node, -1);
	for (size_t i = 0; i < locking->request.count; i++)
		handle_put(locking->handles[i], call->job->may_block);
	free(locking);
	call->locking = NULL;
}

/* Its holder has the only cache, so there is none to break, and no operation to wait behind. */
static enum status apply_kept(struct files_call *call, const struct lock_item *item)
{
	enum status st = locking_begin(
		call, &(struct lock_args){ .items = item, .count = 1, .were_kept = true });

	if (st == ST_OK)
		st = lock_turn_take(call->locking);
	locking_end(call);
	return st == ST_NOT_LOCKED ? ST_OK : st;
}

static enum status apply_all_kept(struct files_call *call, const struct lock_args *args)
{
	enum status st = ST_OK;

	while (st == ST_OK && call->kept_applied < args->count) {
		st = apply_kept(call, &args->items[call->kept_applied]);
		call->kept_applied += st == ST_OK;
	}
	st = call_leave(call, st);
	if (!status_is_unfinished(st))
		call->kept_applied = 0;
	return st;
}

static enum status take_locks(struct locking *locking)
{
	enum status st = locking->is_granted ? ST_OK : break_caches(locking);

	if (st == ST_OK && !locking->is_granted)
		st = lock_turn_take(locking);
	locking->is_granted = st == ST_OK;
	return st == ST_OK ? locking_catch_up(locking) : st;
}

enum status files_lock(struct files_call *call, const struct lock_args *args)
{
	enum status st;

	if (args->count == 0 || args->count > MOST_LOCKS_PER_CALL)
		return args->count ? ST_NO_MEMORY : ST_OK;
	if (args->were_kept)
		return apply_all_kept(call, args);
	st = files_client_has_lapsed(call->client) ? ST_LAPSED : grace_admit(call);
	if (st == ST_OK && !call->locking)
		st = locking_begin(call, args);
	if (st == ST_OK)
		st = take_locks(call->locking);
	st = call_leave(call, st);
	if (status_is_unfinished(st))
		return st;
	if (st != ST_LAPSED && call->locking && call->locking->is_granted)
		st = ST_OK; /* whatever became of the wait after that */
	locking_end(call);
	return st;
}

static struct lock as_shown_to(struct lock found, const struct lock *wanted)
{
	if (found.owner.client != wanted->owner.client)
		found.pid = 0;
	/* Under the asker's rules, an empty range would have no end. */
	if (found.rules == RULES_WINDOWS && wanted->rules == RULES_POSIX)
		found.range.length = MAX(found.range.length, 1);
	found.owner = (struct lock_owner){ 0 };
	found.party = 0;
	return found;
}

static void find_in_the_way(struct node *node, const struct lock *wanted, struct lock *in_the_way)
{
	shard_lock(node->shard);
	lock_table_refuses(&node->core.locks.table, wanted, in_the_way);
	shard_unlock(node->shard);
	*in_the_way = as_shown_to(*in_the_way, wanted);
}

static void note_dropped(struct node *node, struct files_client *client, size_t before)
{
	const struct lock_table *table = &node->core.locks.table;

	if (before == lock_table_count(table))
		return;
	atomic_fetch_sub(&client->locks, before - lock_table_count(table));
	vfs_file_trim_locks(&node->file, table, NULL);
	node_review(node);
}

static void drop_owner(struct node *node, struct files_client *client,
		       const struct lock_owner *owner)
{
	struct lock_file *file = &node->core.locks;
	size_t before = lock_table_count(&file->table);

	locking_close(file, owner);
	note_dropped(node, client, before);
}

static enum status test(struct files_call *call, const struct handle *handle, struct lock wanted,
			struct lock *in_the_way)
{
	enum status st = check_handle(handle, &wanted, false);

	if (st == ST_OK)
		st = lock_check(&wanted);
	if (st == ST_OK)
		find_in_the_way(handle->node, &wanted, in_the_way);
	if (st == ST_OK && handle->kind == HANDLE_FILE)
		st = locks_test_kernel(call, handle->node, &wanted, in_the_way);
	return st;
}

enum status files_test_lock(struct files_call *call, const struct lock_item *item,
			    struct lock *in_the_way)
{
	enum status st = grace_admit(call);
	struct handle *handle = st == ST_OK ? call_get_handle(call, item->handle) : NULL;

	if (!handle)
		return call_leave(call, st == ST_OK ? ST_BAD_HANDLE : st);
	st = test(call, handle, with_owner(item->lock, handle), in_the_way);
	handle_put(handle, call->job->may_block);
	return call_leave(call, st);
}

/* One who may not read the file is told only of clients' locks. */
static enum status test_subject(struct files_call *call, const struct subject *subject,
				const struct lock *wanted, struct lock *in_the_way)
{
	struct node *node = call_find_claim(call, subject->intent.id)->node;
	enum status st;

	find_in_the_way(node, wanted, in_the_way);
	if (!subject_is_regular(subject) || subject_is_stream(subject))
		return ST_OK;
	st = call_open_descriptor(call, node, &(struct vfs_place){ .file = subject->file },
				  VFS_READ, false);
	if (st == ST_OK)
		st = locks_test_kernel(call, node, wanted, in_the_way);
	return st == ST_DENIED ? ST_OK : st;
}

/* As a read, since a holder of W may keep locks of which it has not told. */
enum status files_test_file(struct files_call *call, const struct files_target *target,
			    struct lock wanted, struct lock *in_the_way)
{
	struct subject subject = { .intent.op = OP_READ };
	enum status st = lock_check(&wanted);

	wanted.owner = (struct lock_owner){ call->client->info.id, wanted.owner.id, false };
	if (st == ST_OK)
		st = subject_begin(call, NEEDS_NOTHING, target, &subject);
	if (st == ST_OK)
		st = test_subject(call, &subject, &wanted, in_the_way);
	return subject_end(call, &subject, st, NULL);
}

bool files_client_owns_locks(struct files_client *client, const struct file_id *file,
			     uint64_t owner_id)
{
	const struct lock_owner owner = { client->info.id, owner_id, false };
	struct shard *shard = shard_of(client->files, file);
	const struct node *node;
	bool owns;

	shard_lock(shard);
	node = node_find(shard, file);
	owns = node && lock_table_owned(&node->core.locks.table, &owner, RULES_POSIX, NULL) > 0;
	shard_unlock(shard);
	return owns;
}

void files_client_drop_locks(struct files_client *client, const struct file_id *file,
			     uint64_t owner_id)
{
	const struct lock_owner owner = { client->info.id, owner_id, false };
	struct shard *shard = shard_of(client->files, file);
	struct node *node;

	shard_lock(shard);
	node = node_find(shard, file);
	if (node)
		drop_owner(node, client, &owner);
	shard_unlock(shard);
}

bool locks_bar(const struct files_call *call, const struct node *node, const struct handle *handle,
	       struct byte_range range, bool writes)
{
	const struct lock_owner by_name = { call->client ? call->client->info.id : 0, 0, true };
	const struct lock_owner by = handle ? handle_as_owner(handle) : by_name;

	return lock_table_bars(&node->core.locks.table, &by, range, writes);
}

void locks_drop_client(struct node *node, struct files_client *client)
{
	struct lock_file *file = &node->core.locks;
	size_t before = lock_table_count(&file->table);

	locking_drop_client(file, client->info.id);
	note_dropped(node, client, before);
}

void locks_note_close(struct handle *handle)
{
	const struct lock_owner owner = handle_as_owner(handle);

	drop_owner(handle->node, handle->client, &owner);
	if (lock_table_count(&handle->node->core.locks.table) &&
	    !node_find_handle_of(handle->node, owner.client))
		locks_drop_client(handle->node, handle->client);
}
