/* Reading, writing, sizing and copying. */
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

static enum status check_version(struct files_call *call, const struct vfs_object *file,
				 const struct write_args *args)
{
	struct file_attr now;
	enum status st = vfs_stat(file, true, &now);

	if (st == ST_OK && now.version != args->if_version)
		return ST_CHANGED;
	if (st == ST_OK && !args->append)
		call_mark_change(call, &now, args->offset);
	return st;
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
	if (st == ST_OK && locks_bar(call, node, subject->handle,
				     (struct byte_range){ now.size, args->size }, true))
		st = ST_LOCKED;
	shard_unlock(node->shard);
	if (st != ST_OK)
		return st;
	call_mark_change(call, &now, now.size);
	return vfs_append(&subject->file, args->data, args->size, &args->offset);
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
		st = check_version(call, &subject.file, args);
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
