/* Opening: find or create the file, record the open in the core, overwrite, grant. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/files/internal.h"
#include "util/log.h"
#include "util/text.h"

static const struct {
	bool creates, opens_existing, overwrites;
	enum open_action if_it_exists;
} dispositions[] = {
	[DISPOSITION_OPEN] = { false, true, false, ACTION_OPENED },
	[DISPOSITION_CREATE] = { true, false, false, ACTION_OPENED },
	[DISPOSITION_OPEN_IF] = { true, true, false, ACTION_OPENED },
	[DISPOSITION_OVERWRITE] = { false, true, true, ACTION_OVERWRITTEN },
	[DISPOSITION_OVERWRITE_IF] = { true, true, true, ACTION_OVERWRITTEN },
	[DISPOSITION_SUPERSEDE] = { true, true, true, ACTION_SUPERSEDED },
};

struct opening {
	struct files_call *call;
	struct open_args *args;
	struct open_result *result;
	uint64_t name_changes, directory_renames_done; /* before the name was looked up */
	struct vfs_place place;
	bool created, overwrites, is_through_link;
	struct claim *claim;

	/* Allocated first, so that nothing fails between creating a file and recording its open. */
	struct handle *handle;
	struct link *spare_link;
	struct grant *spare_grant;
};

static enum status check_args(const struct files_call *call, const struct open_args *args)
{
	if (args->share > ACCESS_ALL ||
	    (args->access > ACCESS_ALL &&
	     !(call_is_for_windows(call) && args->access == ACCESS_HOLDS)))
		return ST_INVALID;
	if ((args->rights || args->under_grant) && !call->key.client)
		return ST_INVALID;
	if (args->under_grant &&
	    (args->access != ACCESS_READ || args->share != ACCESS_ALL ||
	     args->disposition != DISPOSITION_OPEN || args->holder == HOLDER_OPLOCK))
		return ST_INVALID;
	if (args->kind == KIND_DIRECTORY && dispositions[args->disposition].overwrites)
		return ST_INVALID;
	if ((args->delete_on_close || args->temporary) && !(args->access & ACCESS_DELETE))
		return ST_INVALID;
	return ST_OK;
}

static enum call_needs needs_of(const struct open_args *args)
{
	if (dispositions[args->disposition].overwrites || args->disposition == DISPOSITION_CREATE)
		return NEEDS_BOTH;
	return args->access & (ACCESS_WRITE | ACCESS_DELETE) ? NEEDS_WRITE : NEEDS_NOTHING;
}

static enum status allocate(struct opening *opening)
{
	struct files_call *call = opening->call;
	enum status st;

	opening->handle = handle_new(call->client, &st);
	if (!opening->handle)
		return st;
	opening->spare_link = calloc(1, sizeof(*opening->spare_link));
	opening->spare_grant = calloc(1, sizeof(*opening->spare_grant));
	return opening->spare_link && opening->spare_grant ? ST_OK : ST_NO_MEMORY;
}

static enum status check_existing(struct opening *opening)
{
	const struct open_args *args = opening->args;
	const struct vfs_place *place = &opening->place;
	bool is_directory = S_ISDIR(place->attr.mode);
	bool for_data = opening->overwrites || (args->access & (ACCESS_READ | ACCESS_WRITE));

	if (!dispositions[args->disposition].opens_existing)
		return name_is_delete_pending(opening->call->files, place) ? ST_DELETE_PENDING
									   : ST_EXISTS;
	if (args->must_be && !file_id_equal(args->must_be, &place->attr.id))
		return ST_INVALID;
	if (is_directory && (args->kind == KIND_FILE || opening->overwrites))
		return ST_IS_DIRECTORY;
	if (!is_directory && args->kind == KIND_DIRECTORY)
		return ST_NOT_DIRECTORY;
	if (for_data && !is_directory && !S_ISREG(place->attr.mode))
		return S_ISLNK(place->attr.mode) ? ST_SYMLINK : ST_UNSUPPORTED;
	if (opening->is_through_link && args->delete_on_close)
		return ST_DENIED;
	if (!(args->access & ACCESS_DELETE) ||
	    (!place->name[0] && call_is_for_windows(opening->call) && !args->delete_on_close))
		return ST_OK;
	return place->name[0] ? vfs_check_access(&place->parent, VFS_WRITE) : ST_DENIED;
}

static enum oplock_op op_of(const struct opening *opening)
{
	if (opening->overwrites)
		return OP_OVERWRITE;
	if (opening->args->access & ACCESS_WRITE)
		return OP_OPEN_TO_WRITE;
	if ((opening->args->access & ACCESS_ALL) || opening->args->reach == REACH_FURTHER)
		return OP_OPEN_DATA;
	return opening->args->reach == REACH_SECURITY ? OP_OPEN_SECURITY : OP_OPEN_ATTRIBUTES;
}

static enum status claim_and_open_descriptor(struct opening *opening)
{
	struct vfs_place *place = &opening->place;
	unsigned access = opening->args->access | (opening->overwrites ? ACCESS_WRITE : 0);
	struct intent intent = {
		.id = &place->attr.id,
		.is_directory = S_ISDIR(place->attr.mode),
		.op = op_of(opening),
	};
	unsigned mode = (access & ACCESS_READ ? VFS_READ : 0) |
			((access & ACCESS_WRITE) && !intent.is_directory ? VFS_WRITE : 0);
	enum status st = call_claim(opening->call, &intent, 1);

	if (st != ST_OK)
		return st;
	opening->claim = call_find_claim(opening->call, intent.id);
	if ((mode & VFS_WRITE) && !opening->claim->is_writer) {
		opening->claim->is_writer = true;
		vfs_file_count_writer(&opening->claim->node->file, 1);
	}
	if (opening->created && !access && call_is_for_nfs(opening->call))
		node_linger(opening->claim->node, opening->call->access.share, true);
	if (opening->created && !intent.is_directory)
		return vfs_file_adopt(&opening->claim->node->file, place);
	return call_open_descriptor(opening->call, opening->claim->node, place, mode,
				    opening->args->spares_owner);
}

static struct link *choose_link(struct opening *opening, struct node *node)
{
	const struct vfs_place *place = &opening->place;
	struct link *link = node_find_link(node, &place->parent_id, place->name);
	bool is_late = link && link->core.delete_pending && opening->args->under_grant;

	if (link && !is_late)
		return link;
	link = opening->spare_link;
	/* It was opened before the mark, but the name may be on its way out. */
	link->gone = is_late || (opening->args->under_grant && !place->name[0]);
	link->node = node;
	link->parent = place->parent_id;
	link->moves = opening->created;
	link->is_stream = place->is_stream;
	text_copy(link->name, sizeof(link->name), place->name);
	return link;
}

static struct oplock_grant *choose_grant(struct opening *opening, struct node *node)
{
	const struct files_call *call = opening->call;
	struct oplock_grant *found = oplock_find(&node->core, &call->key);

	if (found || !call->key.client)
		return found;
	*opening->spare_grant = (struct grant){
		.core = { .key = call->key, .kind = opening->args->holder },
		.client = call->client,
		.share = call->access.share,
	};
	return &opening->spare_grant->core;
}

static enum status check_grant(const struct opening *opening, const struct oplock_grant *grant)
{
	const struct open_args *args = opening->args;
	const struct oplock_file *file = &opening->claim->node->core;

	if (grant && grant->kind != args->holder &&
	    !(holder_rules[grant->kind].has_lease && holder_rules[args->holder].has_lease))
		return ST_INVALID;
	/* Of two reclaims that cannot both be true, the later one fails, and waits for nobody. */
	if (args->reclaims && opening->call->passes_gate) {
		if (file->writer && file->writer != grant)
			return ST_REVOKED;
		if (oplock_modes_refuse(file, &opening->call->key,
					(struct share_mode){ args->access, args->share }))
			return ST_SHARING_VIOLATION;
	}
	if (!args->under_grant)
		return ST_OK;
	/* For either, an ordinary open might wait. No other key can cause them while H is held. */
	if (file->writer && file->writer != grant)
		return ST_REVOKED;
	return share_count_denying_reading(&file->shares) ? ST_SHARING_VIOLATION : ST_OK;
}

/* An open that has made its file cannot run again, so it must not wait. */
static bool seeks_write(const struct opening *opening)
{
	const struct open_args *args = opening->args;
	bool excludes_others =
		(args->access & ACCESS_READ) && !(args->share & (ACCESS_READ | ACCESS_WRITE));

	return ((args->access & ACCESS_WRITE) || excludes_others) && (args->rights & CACHE_W) &&
	       !opening->created && !args->reclaims && S_ISREG(opening->place.attr.mode);
}

static enum status record_locked(struct opening *opening)
{
	const struct open_args *args = opening->args;
	struct node *node = opening->claim->node;
	struct link *link = choose_link(opening, node);
	struct oplock_grant *grant = choose_grant(opening, node);
	struct handle *handle = opening->handle;
	enum status st = check_grant(opening, grant);

	if (st != ST_OK)
		return st;
	opening->claim->ticket.seeks_write = seeks_write(opening);
	handle->open = (struct oplock_open){ .mode = { args->access, args->share },
					     .grant = grant,
					     .name = &link->core };
	st = oplock_open(&opening->claim->ticket, &handle->open,
			 args->complete_if_oplocked ? &opening->result->break_in_progress : NULL);
	if (st != ST_OK)
		return st;
	if (link == opening->spare_link) {
		list_append(&node->links, &link->in_node);
		opening->spare_link = NULL;
	}
	if (grant && !grant->file) {
		oplock_attach(&node->core, grant);
		opening->spare_grant = NULL;
	}
	if (grant && args->holder == HOLDER_LASTING)
		oplock_make_lasting(grant);
	if (grant)
		grant_settle(grant);
	node->references++;
	handle->share = opening->call->access.share;
	handle->node = node;
	handle->key = opening->call->key;
	handle->parent_key = opening->call->parent_key;
	handle->is_stream = link->is_stream;
	handle->stream_of = link->parent;
	handle->is_through_link = opening->is_through_link;
	handle->is_regular = S_ISREG(opening->place.attr.mode);
	handle->is_writer = opening->claim->is_writer;
	vfs_file_count_writer(&node->file, handle->is_writer);
	handle->link = link;
	handle->flush_failures_seen = node->flush_failures;
	list_append(&node->handles, &handle->in_node);
	handle_publish(handle, args->reclaims);
	return ST_OK;
}

static bool key_has_rights(const struct opening *opening)
{
	struct node *node = opening->claim->node;
	const struct oplock_grant *grant;
	bool has;

	shard_lock(node->shard);
	grant = oplock_find(&node->core, &opening->call->key);
	has = grant && grant->held;
	shard_unlock(node->shard);
	return has;
}

/* Before the open is recorded, since this may need a worker. A delegation is given on a loop. */
static enum status back_grant(struct opening *opening)
{
	const struct open_args *args = opening->args;
	const struct vfs_place *place = &opening->place;
	struct files_call *call = opening->call;
	struct claim *claim = opening->claim;
	bool asks = args->rights && !(args->not_on_directory && S_ISDIR(place->attr.mode));
	enum status st = ST_OK;

	backer_end(&claim->backer);
	claim->backer = backer_for(call->access.share, S_ISREG(place->attr.mode), place->is_stream);
	if (!claim->backer.needs_watch || !call->key.client)
		return ST_OK;
	asks = asks || key_has_rights(opening);
	if (asks || args->holder == HOLDER_DELEGATION)
		st = backer_watch(&claim->backer, claim->node,
				  place->file.fd < 0 ? NULL : &place->file, NULL,
				  call->job->may_block);
	return st == ST_OK && asks ? backer_lease(&claim->backer, claim->node, call->job->may_block)
				   : st;
}

static enum status record(struct opening *opening)
{
	enum status st = claim_and_open_descriptor(opening);

	if (st == ST_OK)
		st = back_grant(opening);
	if (st != ST_OK)
		return st;
	shard_lock(opening->claim->node->shard);
	st = record_locked(opening);
	shard_unlock(opening->claim->node->shard);
	call_note_begun(opening->call);
	return st;
}

static enum status truncate_handle(struct handle *handle)
{
	struct vfs_object file;
	enum status st = vfs_file_pin(&handle->node->file, handle->share->export, true, &file);

	if (st != ST_OK)
		return st;
	st = vfs_resize(&file, 0);
	vfs_file_note_emptied(&handle->node->file);
	vfs_file_unpin(&handle->node->file);
	return st;
}

static void set_overwrite_pending(struct handle *handle, bool pending)
{
	shard_lock(handle->node->shard);
	handle->overwrite_is_pending = pending;
	shard_unlock(handle->node->shard);
}

/* It happens even if the handle is closed first, so it does not go through the handle. */
static enum status run_late_overwrite(struct job *job)
{
	struct chore *chore = container_of(job, struct chore, job);
	struct handle *handle = chore->context;
	struct intent intent = { .id = &handle->node->id, .op = OP_OVERWRITE };
	enum status st = call_enter(chore->call, NEEDS_WORKER);

	if (st == ST_OK)
		st = call_begin(chore->call, &intent, 1);
	if (st == ST_OK)
		st = truncate_handle(handle);
	st = call_leave(chore->call, st);
	if (st == ST_PARKED || st == ST_WOULD_BLOCK)
		return st;
	set_overwrite_pending(handle, false);
	if (st != ST_OK) {
		log_error("closing handle %ju, whose overwrite failed: %s", (uintmax_t)handle->id,
			  status_text(st));
		handle_abandon(handle);
	}
	handle_put(handle, job->may_block);
	return st;
}

/* An open that will not wait must still not truncate before the holder has written back. */
static enum status overwrite_after_break(struct opening *opening)
{
	struct handle *handle = opening->handle;
	struct chore *chore =
		chore_new(opening->call->files, handle->share, run_late_overwrite, handle);
	struct intent intent = { .id = &handle->node->id, .op = OP_OVERWRITE };
	enum status st;

	if (!chore)
		return ST_NO_MEMORY;
	chore->call->key = handle->key;
	st = call_begin(chore->call, &intent, 1);
	if (st != ST_PARKED) {
		st = st == ST_OK ? truncate_handle(handle) : st;
		chore_free(chore);
		return st;
	}
	handle_ref(handle);
	set_overwrite_pending(handle, true);
	job_post(&chore->job);
	return ST_OK;
}

/* Whether the caller could open the file for reading, as a lasting grant's H allows. */
static bool may_open_under_grant(const struct opening *opening)
{
	const struct open_args *args = opening->args;
	struct vfs_file *shared = &opening->handle->node->file;
	struct vfs_object file;
	enum status st;

	if (!holder_rules[args->holder].has_lease || !S_ISREG(opening->place.attr.mode))
		return false;
	if (!opening->created)
		return (args->access & ACCESS_READ) ||
		       vfs_check_access(&opening->place.file, VFS_READ) == ST_OK;
	if (args->holder != HOLDER_LASTING ||
	    vfs_file_pin(shared, opening->handle->share->export, true, &file) != ST_OK)
		return false;
	st = vfs_check_access(&file, VFS_READ);
	vfs_file_unpin(shared);
	return st == ST_OK;
}

static void grant_locked(struct opening *opening, bool may_open)
{
	const struct open_args *args = opening->args;
	struct files *files = opening->call->files;
	struct open_result *result = opening->result;
	struct handle *handle = opening->handle;
	struct oplock_grant *grant = handle->open.grant;
	struct grant_report report;
	unsigned allowed;
	bool asks;

	if (!grant)
		return;
	allowed = grant->kind == HOLDER_LASTING && !may_open ? CACHE_LEVEL1 : CACHE_BATCH;
	asks = !result->break_in_progress && !args->under_grant &&
	       !(args->not_on_directory && grant->file->is_directory);
	report = grant_raise(opening->call, grant, &opening->claim->backer, &opening->claim->ticket,
			     asks ? args->rights & allowed : CACHE_NONE);
	if (args->reclaims && args->reclaims->is_whole)
		oplock_note_reclaimed(grant);
	result->rights = report.rights & allowed;
	result->sequence = report.sequence;
	result->term = report.term;
	result->grant_is_breaking = report.is_breaking;
	result->has_locks = report.has_locks;
	result->is_unbacked = report.is_unbacked;
	result->is_unleased = report.is_unleased;
	/* A directory's rename looks only for handles that were covered when it began. */
	result->name_is_covered = handle->name_is_covered =
		(result->rights & CACHE_H) && grant->kind != HOLDER_LASTING &&
		!opening->place.via_symlink && !handle->renamed && !handle->link->gone &&
		atomic_load(&files->directory_renames) == 0 &&
		atomic_load(&files->directory_renames_done) == opening->directory_renames_done;
}

static enum status describe_for_windows(struct opening *opening)
{
	struct vfs_file *shared = &opening->handle->node->file;
	struct file_attr *attr = &opening->result->attr;
	struct vfs_object file;
	enum status st;

	/* The shared descriptor is the cheaper to ask, unless a worker is busy with it. */
	st = vfs_file_pin(shared, opening->handle->share->export, opening->call->job->may_block,
			  &file);
	if (st != ST_OK)
		return st == ST_WOULD_BLOCK ? call_stat(opening->call, &opening->place.file, attr)
					    : st;
	if ((opening->created || opening->overwrites) && !opening->place.is_stream)
		st = windows_start_afresh(&file, opening->args->dos_attributes, S_ISDIR(attr->mode),
					  opening->created);
	if (st == ST_OK)
		st = call_stat(opening->call, &file, attr);
	vfs_file_unpin(shared);
	return st;
}

static enum status finish(struct opening *opening)
{
	const struct open_args *args = opening->args;
	struct open_result *result = opening->result;
	struct handle *handle = opening->handle;
	struct node *node = handle->node;
	bool may_open = may_open_under_grant(opening);
	enum status st = ST_BAD_HANDLE;

	shard_lock(node->shard);
	if (handle->link) { /* unless an administrator has closed it already */
		st = ST_OK;
		grant_locked(opening, may_open);
		handle->open.delete_on_close = args->delete_on_close || args->temporary;
		handle->temporary = args->temporary && !args->delete_on_close;
		result->size_may_lag = node_size_may_lag(node, &handle->key);
		if (events_wanted(node->files->events))
			events_publish(node->files->events, "open", describe_handle(handle));
	}
	shard_unlock(node->shard);
	result->handle = handle->number;
	result->action =
		opening->created ? ACTION_CREATED : dispositions[args->disposition].if_it_exists;
	result->attr = opening->place.attr;
	/* Only attributes read after the grant may be cached under it. */
	if (st == ST_OK && call_is_for_windows(opening->call))
		st = describe_for_windows(opening);
	else if (st == ST_OK && !opening->created)
		st = vfs_stat(&opening->place.file, true, &result->attr);
	return st;
}

/* An NFS client that reclaims cannot say which version it knew, so the pulse must vouch for it. */
static enum status keep_pulse_ahead(struct files_call *call, const struct file_attr *attr)
{
	if (!pulse_is_behind(call->files->grace.pulse, attr))
		return ST_OK;
	if (!call->job->may_block)
		return ST_WOULD_BLOCK;
	pulse_beat(call->files->grace.pulse);
	return ST_OK;
}

static enum status open_existing(struct opening *opening)
{
	struct files_call *call = opening->call;
	enum status st;

	opening->overwrites = dispositions[opening->args->disposition].overwrites;
	st = check_existing(opening);
	if (st == ST_OK && call_is_for_windows(call))
		st = windows_check_open(&opening->place, opening->args, opening->overwrites);
	if (st == ST_OK && call_is_for_nfs(call))
		st = keep_pulse_ahead(call, &opening->place.attr);
	if (st == ST_OK && opening->args->delete_on_close && S_ISDIR(opening->place.attr.mode))
		st = call->job->may_block ? vfs_check_empty(&opening->place.file) : ST_WOULD_BLOCK;
	if (st == ST_OK)
		st = record(opening);
	if (st == ST_SHARING_VIOLATION && close_lapsed_handles(call, opening->claim))
		return ST_RACED;
	if (st == ST_OK && atomic_load(&call->files->name_changes) != opening->name_changes)
		st = vfs_recheck(&opening->place);
	if (st == ST_OK && opening->overwrites)
		st = opening->result->break_in_progress ? overwrite_after_break(opening)
							: truncate_handle(opening->handle);
	if (st == ST_OK && opening->overwrites)
		note_modified(call, &(struct subject){ .handle = opening->handle },
			      WATCH_SIZE | WATCH_MODIFIED | WATCH_ATTRIBUTES);
	return st == ST_OK ? finish(opening) : st;
}

static enum status create_behind_gate(struct opening *opening)
{
	const struct open_args *args = opening->args;
	/* The kernel refuses only the same name, and another case of it may have come meanwhile. */
	enum status st = args->name.matching == MATCH_EXACT ? ST_OK : vfs_recheck(&opening->place);

	/* Of two that race for the name, only the one that will make it may be marked. */
	if (st == ST_OK && opening->call->mark && args->disposition == DISPOSITION_CREATE)
		st = vfs_recheck(&opening->place);
	if (st == ST_OK)
		call_mark_change(opening->call, &opening->place.attr, 0);
	if (st == ST_OK)
		st = (args->kind == KIND_DIRECTORY ? vfs_mkdir : vfs_create)(&opening->place,
									     args->mode);
	if (st != ST_OK)
		return st == ST_EXISTS ? ST_RACED : st;
	opening->created = true;
	note_new_entry(opening->call, &opening->place);
	st = record(opening);
	return st == ST_OK ? finish(opening) : st;
}

/* A listing may have read its attributes before they were complete. */
static void note_made(struct files *files, const struct file_id *id)
{
	struct shard *shard = shard_of(files, id);

	shard_lock(shard);
	shard_note_change(files, shard);
	shard_unlock(shard);
}

static enum status open_new(struct opening *opening)
{
	struct files_call *call = opening->call;
	struct gate *gate = gate_of(call->files, &opening->place.parent_id, opening->place.name);
	enum status st;

	if (!dispositions[opening->args->disposition].creates)
		return ST_NOT_FOUND;
	if (opening->args->must_be)
		return ST_INVALID;
	st = call_check(call, NEEDS_BOTH);
	if (st == ST_OK)
		st = begin_new_entry(call, &opening->place, NULL);
	if (st != ST_OK)
		return st;
	if (!call->spare_node)
		call->spare_node = malloc(sizeof(*call->spare_node));
	if (!call->spare_node)
		return ST_NO_MEMORY;
	atomic_fetch_add(&gate->creating, 1);
	pthread_mutex_lock(&gate->lock);
	st = create_behind_gate(opening);
	if (opening->created)
		note_made(call->files, &opening->place.attr.id);
	pthread_mutex_unlock(&gate->lock);
	atomic_fetch_sub(&gate->creating, 1);
	return st;
}

/* Windows has no use for a link or a device, but it must be able to open whatever is listed. */
static enum status resolve_for_windows(struct opening *opening)
{
	struct open_args *args = opening->args;
	struct vfs_place *place = &opening->place, target;
	struct file_name name = args->name;
	enum status st;

	name.follow = name.stream != NULL;
	st = call_resolve(opening->call, &name, place);
	if (st != ST_OK || !place->exists || S_ISREG(place->attr.mode) || S_ISDIR(place->attr.mode))
		return st;
	name.follow = true;
	st = S_ISLNK(place->attr.mode) && args->access != ACCESS_DELETE
		     ? call_resolve(opening->call, &name, &target)
		     : ST_SYMLINK;
	if (st == ST_OK || st == ST_WOULD_BLOCK) {
		vfs_release(st == ST_OK && !target.exists ? &target : place);
		if (st == ST_WOULD_BLOCK)
			return st;
		opening->is_through_link = target.exists;
		if (target.exists)
			*place = target;
	}
	if (!S_ISREG(place->attr.mode) && !S_ISDIR(place->attr.mode)) {
		args->access &= ~(unsigned)(ACCESS_READ | ACCESS_WRITE);
		args->kind = KIND_ANY;
	}
	return ST_OK;
}

static enum status resolve(struct opening *opening)
{
	if (call_is_for_windows(opening->call))
		return resolve_for_windows(opening);
	return (opening->args->under_grant ? call_resolve_held : call_resolve)(
		opening->call, &opening->args->name, &opening->place);
}

enum status files_open(struct files_call *call, const struct open_args *args,
		       struct open_result *result)
{
	struct open_args adjusted = *args;
	struct opening opening = {
		.call = call,
		.args = &adjusted,
		.result = result,
		.name_changes = atomic_load(&call->files->name_changes),
		.directory_renames_done = atomic_load(&call->files->directory_renames_done),
	};
	enum status st = check_args(call, args);

	*result = (struct open_result){ 0 };
	if (st == ST_OK)
		st = call_enter(call, needs_of(args));
	if (st == ST_OK)
		st = allocate(&opening);
	if (st == ST_OK)
		st = resolve(&opening);
	if (st != ST_OK)
		goto out;
	if (!call->job->may_block && opening.place.exists && !opening.place.file.stays_in_memory)
		st = ST_WOULD_BLOCK;
	else
		st = opening.place.exists ? open_existing(&opening) : open_new(&opening);
	if (st != ST_OK && opening.handle->node)
		handle_abandon(opening.handle);
	vfs_release(&opening.place);
out:
	if (opening.handle)
		handle_put(opening.handle, call->job->may_block);
	free(opening.spare_link);
	free(opening.spare_grant);
	return call_leave(call, st);
}
