/* Acquiring: a stat, a lasting grant, and a small file's contents, for one lookup. */
#include <sys/stat.h>

#include "server/files/internal.h"

struct acquiring {
	struct files_call *call;
	const struct acquire_args *args;
	struct acquire_result *result;
	struct subject subject;
	struct claim *claim;
	bool may_open;
	uint64_t readable_version; /* of the file when that was found true, or 0 */
	struct held_size held;
};

static enum status check_may_open(struct acquiring *acquiring)
{
	const struct subject *subject = &acquiring->subject;
	struct file_attr attr = subject->place.attr;
	enum status st = subject->handle ? vfs_stat(&subject->file, true, &attr) : ST_OK;

	acquiring->may_open = st == ST_OK && S_ISREG(attr.mode) &&
			      vfs_check_access(&subject->file, VFS_READ) == ST_OK;
	acquiring->readable_version = acquiring->may_open ? attr.version : 0;
	return st;
}

static void grant_locked(struct acquiring *acquiring)
{
	struct oplock_ticket *ticket = &acquiring->claim->ticket;
	struct grant_report *report = &acquiring->result->grant;
	unsigned wanted =
		acquiring->args->rights & (acquiring->may_open ? CACHE_BATCH : CACHE_LEVEL1);
	struct oplock_grant *grant =
		wanted ? grant_find_lasting(acquiring->call, acquiring->claim->node, &ticket->key)
		       : oplock_find(ticket->file, &ticket->key);

	if (!grant || grant->kind != HOLDER_LASTING) {
		client_may_cache(acquiring->call->client, &report->term);
		return;
	}
	*report = grant_raise(acquiring->call, grant, &acquiring->claim->backer, ticket, wanted);
	grant_settle(grant);
}

/* Under one hold of the lock, so that no change comes between its turn and its grant. */
static enum status take_turn_locked(struct acquiring *acquiring)
{
	const struct handle *handle = acquiring->subject.handle;
	struct oplock_ticket *ticket = &acquiring->claim->ticket;
	enum status st;

	if (handle && !handle->link)
		return ST_BAD_HANDLE;
	ticket->in_turn = ticket->op == OP_ACQUIRE;
	st = oplock_begin(&ticket, 1);
	if (st != ST_OK)
		return st;
	acquiring->held = writers_answer(acquiring->claim);
	grant_locked(acquiring);
	oplock_end(ticket);
	return ST_OK;
}

static bool key_has_data_open(const struct claim *claim)
{
	const struct oplock_grant *grant;
	bool has;

	shard_lock(claim->node->shard);
	grant = oplock_find(&claim->node->core, &claim->ticket.key);
	has = grant && grant->data_opens;
	shard_unlock(claim->node->shard);
	return has;
}

/* A grant that is only for attributes takes no lease, and so no descriptor. */
static enum status back_grant(struct acquiring *acquiring)
{
	const struct subject *subject = &acquiring->subject;
	const struct vfs_place place = { .file = subject->file };
	bool may_block = acquiring->call->job->may_block;
	struct claim *claim = acquiring->claim;
	enum status st;

	backer_end(&claim->backer);
	if (!acquiring->args->rights)
		return ST_OK;
	claim->backer = backer_for(acquiring->call->access.share, subject_is_regular(subject),
				   subject_is_stream(subject));
	st = backer_watch(&claim->backer, claim->node, &subject->file, NULL, may_block);
	if (st != ST_OK || !claim->backer.needs_lease ||
	    !(acquiring->may_open || key_has_data_open(claim)))
		return st;
	if (!subject->pinned &&
	    vfs_file_open(&claim->node->file, &place, acquiring->may_open ? VFS_READ : 0,
			  may_block) == ST_WOULD_BLOCK)
		return ST_WOULD_BLOCK;
	return backer_lease(&claim->backer, claim->node, may_block);
}

static enum status take_turn(struct acquiring *acquiring)
{
	const struct intent *intent = &acquiring->subject.intent;
	enum status st = call_claim(acquiring->call, intent, 1);

	if (st != ST_OK)
		return st;
	acquiring->claim = call_find_claim(acquiring->call, intent->id);
	if (!acquiring->claim->ticket.key.client)
		return ST_INVALID;
	st = back_grant(acquiring);
	if (st != ST_OK)
		return st;
	shard_lock(acquiring->claim->node->shard);
	st = take_turn_locked(acquiring);
	shard_unlock(acquiring->claim->node->shard);
	return st;
}

/* The descriptor goes with the claim, unless the file is open or leased. */
static enum status read_all(struct acquiring *acquiring, size_t *size)
{
	struct vfs_file *shared = &acquiring->claim->node->file;
	const struct vfs_place place = { .file = acquiring->subject.file };
	bool may_block = acquiring->call->job->may_block;
	enum status st = vfs_file_open(shared, &place, VFS_READ, may_block);
	struct vfs_object file;

	if (st == ST_OK)
		st = vfs_file_pin(shared, place.file.export, may_block, &file);
	if (st != ST_OK)
		return st;
	st = vfs_read(&file, 0, acquiring->args->contents, size, may_block);
	vfs_file_unpin(shared);
	return st;
}

static enum status add_contents(struct acquiring *acquiring)
{
	struct acquire_result *result = acquiring->result;
	size_t size = (size_t)result->attr.size;
	enum status st;

	if (!(result->grant.rights & CACHE_H) || result->grant.has_locks ||
	    result->attr.size > acquiring->args->room)
		return ST_OK;
	st = size ? read_all(acquiring, &size) : ST_OK;
	result->has_contents = st == ST_OK && size == result->attr.size;
	return st == ST_WOULD_BLOCK ? st : ST_OK;
}

/* Only what is read after the grant may be cached under it. */
static enum status describe(struct acquiring *acquiring)
{
	const struct vfs_object *file = &acquiring->subject.file;
	struct acquire_result *result = acquiring->result;
	enum status st = vfs_stat(file, true, &result->attr);

	if (st != ST_OK)
		return st;
	if ((result->grant.rights & CACHE_H) &&
	    (!result->attr.version || acquiring->readable_version != result->attr.version) &&
	    vfs_check_access(file, VFS_READ) != ST_OK)
		result->grant.rights &= ~CACHE_H;
	show_unwritten(&result->attr, &acquiring->held);
	return add_contents(acquiring);
}

enum status files_acquire(struct files_call *call, const struct files_target *target,
			  const struct acquire_args *args, struct acquire_result *result)
{
	bool waits = args->waits && (args->rights & CACHE_R);
	struct acquiring acquiring = {
		.call = call,
		.args = args,
		.result = result,
		.subject.intent = { .op = waits ? OP_ACQUIRE : OP_STAT, .alone = waits },
	};
	enum status st = call_enter(call, NEEDS_NOTHING);

	*result = (struct acquire_result){ 0 };
	if (st == ST_OK)
		st = subject_find(call, target, &acquiring.subject);
	if (st == ST_OK && !acquiring.subject.file.stays_in_memory)
		st = call_check(call, NEEDS_WORKER);
	if (st == ST_OK && (args->rights & CACHE_H))
		st = check_may_open(&acquiring);
	if (st == ST_OK)
		st = take_turn(&acquiring);
	if (st == ST_OK)
		st = describe(&acquiring);
	return subject_end(call, &acquiring.subject, st, NULL);
}
