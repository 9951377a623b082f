/* Reading, writing, sizing, copying and flushing. */
#include <sys/stat.h>

#include "server/files/internal.h"

#define LARGEST_COPY (64 * MIB)
#define DATA_CHANGES (WATCH_SIZE | WATCH_MODIFIED)

enum status files_read(struct files_call *call, const struct files_target *target, uint64_t offset,
		       void *data, size_t *size)
{
	struct subject subject = { .access = ACCESS_READ,
				   .intent = { .op = OP_READ, .range = { offset, *size } } };
	enum status st = subject_begin(call, NEEDS_NOTHING, target, &subject);

	if (st == ST_OK)
		st = vfs_read(&subject.file, offset, data, size, call->job->may_block);
	return subject_end(call, &subject, st, NULL);
}

enum status files_read_pages(struct files_call *call, const struct files_target *target,
			     uint64_t offset, size_t size, struct pages *pages)
{
	struct subject subject = { .access = ACCESS_READ,
				   .intent = { .op = OP_READ, .range = { offset, size } } };
	enum status st = subject_begin(call, NEEDS_NOTHING, target, &subject);

	if (st == ST_OK)
		st = vfs_read_pages(&subject.file, offset, size, call->job->may_block, pages);
	return subject_end(call, &subject, st, NULL);
}

/* The kernel lets one write at a time into a file too, but has the others spin meanwhile. */
static enum status write_in_turn(struct files_call *call, const struct subject *subject,
				 const struct write_args *args)
{
	struct node *node = call_find_claim(call, subject->intent.id)->node;
	enum status st;

	pthread_mutex_lock(&node->writing);
	st = vfs_write(&subject->file, args->offset, args->data, args->size);
	pthread_mutex_unlock(&node->writing);
	return st;
}

static enum status check_version(const struct vfs_object *file, uint64_t version)
{
	struct file_attr now;
	enum status st = vfs_stat(file, true, &now);

	return st == ST_OK && now.version != version ? ST_CHANGED : st;
}

static enum status end_change(struct files_call *call, struct subject *subject, enum status st,
			      struct file_attr *after)
{
	struct attr_change restore = { .accessed.tv_nsec = UTIME_OMIT,
				       .modified.tv_nsec = UTIME_OMIT };
	const struct handle *handle = subject->handle;

	if (st == ST_OK && handle && call_is_for_windows(call)) {
		shard_lock(handle->node->shard);
		if (handle->holds_write_time)
			restore.modified = handle->write_time;
		shard_unlock(handle->node->shard);
		vfs_change(&subject->file,
			   &restore); /* the data is written whatever becomes of this */
	}
	return subject_end(call, subject, st, after);
}

/* Where an append lands is not known until it has begun. */
static enum status append(struct files_call *call, struct subject *subject, struct write_args *args)
{
	struct node *node = call_find_claim(call, subject->intent.id)->node;
	struct file_attr now;
	enum status st = vfs_stat(&subject->file, true, &now);

	shard_lock(node->shard);
	if (st == ST_OK && locks_bar(&node->core.locks, subject->handle ? subject->handle->id : 0,
				     (struct byte_range){ now.size, args->size }, true))
		st = ST_LOCKED;
	shard_unlock(node->shard);
	return st == ST_OK ? vfs_append(&subject->file, args->data, args->size, &args->offset) : st;
}

enum status files_write(struct files_call *call, const struct files_target *target,
			struct write_args *args, struct file_attr *after)
{
	struct subject subject = {
		.access = ACCESS_WRITE,
		.intent.op = args->write_back_sequence ? OP_WRITE_BACK : OP_WRITE,
		.changes = DATA_CHANGES,
		.intent.range = { args->offset, args->append ? 0 : args->size },
		.intent.alone = args->append || args->if_version,
		.intent.write_back_sequence = args->write_back_sequence,
	};
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK && args->if_version)
		st = check_version(&subject.file, args->if_version);
	if (st == ST_OK && args->append)
		st = append(call, &subject, args);
	else if (st == ST_OK)
		st = write_in_turn(call, &subject, args);
	if (st == ST_OK && args->modified) /* only the file's owner may, so it can be refused */
		vfs_change(&subject.file, &(struct attr_change){ .accessed.tv_nsec = UTIME_OMIT,
								 .modified = *args->modified });
	return end_change(call, &subject, st, after);
}

enum status files_change_space(struct files_call *call, const struct files_target *target,
			       enum space_change change, struct extent extent,
			       struct file_attr *after)
{
	struct subject subject = {
		.access = ACCESS_WRITE,
		.changes = DATA_CHANGES,
		.intent = { .op = OP_WRITE,
			    .range = { extent.offset, change == SPACE_PUNCH ? extent.length : 0 } },
	};
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK && change == SPACE_RESIZE && extent.offset == 0)
		vfs_file_note_emptied(&subject.pinned->file);
	if (st == ST_OK && change == SPACE_RESIZE)
		st = vfs_resize(&subject.file, extent.offset);
	else if (st == ST_OK && change == SPACE_PUNCH)
		st = vfs_punch(&subject.file, extent);
	else if (st == ST_OK)
		st = vfs_allocate(&subject.file, extent, change == SPACE_RESERVE);
	return end_change(call, &subject, st, after);
}

/* The kernel reports a failed write-out once for the shared descriptor; every handle must hear. */
static enum status share_flush_result(struct handle *handle, enum status st)
{
	struct node *node = handle->node;

	shard_lock(node->shard);
	if (st != ST_OK) {
		node->flush_failures++;
		node->flush_failure = st;
	}
	if (handle->flush_failures_seen != node->flush_failures)
		st = node->flush_failure;
	handle->flush_failures_seen = node->flush_failures;
	shard_unlock(node->shard);
	return st;
}

/* Flushed data is lost all the same if its new name is. */
static enum status flush_new_name(struct files_call *call, struct handle *handle)
{
	struct shard *shard = handle->node->shard;
	struct file_id parent;
	struct file_name name = { .base = &parent, .path = "" };
	struct vfs_place place;
	uint64_t moves = 0;
	enum status st;

	shard_lock(shard);
	if (handle->link && handle->link->moves != handle->link->moves_flushed &&
	    !handle->link->gone) {
		moves = handle->link->moves;
		parent = handle->link->parent;
	}
	shard_unlock(shard);
	if (!moves)
		return ST_OK;
	st = call_resolve(call, &name, &place);
	if (st != ST_OK)
		return st == ST_STALE ? ST_OK : st;
	st = vfs_flush(&place.file);
	vfs_release(&place);

	shard_lock(shard);
	if (st == ST_OK && handle->link)
		handle->link->moves_flushed = moves;
	shard_unlock(shard);
	return st == ST_DENIED ? ST_OK : st; /* a directory that cannot be read cannot be flushed */
}

enum status files_flush(struct files_call *call, const struct files_target *target)
{
	struct subject subject = { .intent.op = OP_READ };
	enum status st = subject_begin(call, NEEDS_WORKER, target, &subject);

	if (st != ST_OK)
		return subject_end(call, &subject, st, NULL);
	st = vfs_flush(&subject.file);
	if (subject.handle)
		st = share_flush_result(subject.handle, st);
	if (st == ST_OK && subject.handle)
		st = flush_new_name(call, subject.handle);
	return subject_end(call, &subject, st, NULL);
}

enum status files_extents(struct files_call *call, const struct files_target *target,
			  uint64_t offset, struct extent *extents, size_t *count)
{
	struct subject subject = { .access = ACCESS_READ, .intent.op = OP_READ };
	enum status st = subject_begin(call, NEEDS_WORKER, target, &subject);

	if (st == ST_OK)
		st = vfs_extents(&subject.file, offset, extents, count);
	return subject_end(call, &subject, st, NULL);
}

enum status files_copy(struct files_call *call, const struct files_target *from,
		       struct extent *source, const struct files_target *to, uint64_t to_offset,
		       struct file_attr *after)
{
	uint64_t length = MIN(source->length, LARGEST_COPY);
	struct subject reading = { .access = ACCESS_READ,
				   .intent = { .op = OP_READ,
					       .range = { source->offset, length } } };
	struct subject writing = { .access = ACCESS_WRITE,
				   .changes = DATA_CHANGES,
				   .intent = { .op = OP_WRITE, .range = { to_offset, length } } };
	enum status st = call_enter(call, NEEDS_BOTH);

	if (st == ST_OK)
		st = subject_find(call, from, &reading);
	if (st == ST_OK)
		st = subject_find(call, to, &writing);
	if (st == ST_OK)
		st = call_begin(call, (struct intent[]){ writing.intent, reading.intent }, 2);
	if (st == ST_OK) {
		source->length = length;
		st = vfs_copy(&reading.file, source, &writing.file, to_offset);
	}
	st = end_change(call, &writing, st, after);
	subject_release(call, &reading);
	return st;
}
