/* Writing again what an earlier run acknowledged, where it was lost and nothing newer is. */
#include <stdlib.h>

#include "server/files/internal.h"
#include "util/ranges.h"

enum {
	MOST_RESENT = 256 * 1024 /* ranges of one file */
};

/* Sets `size` to how much the file has at that offset, and `agrees` if that begins the data. */
static enum status compare(const struct vfs_object *file, const struct resend_args *args,
			   size_t *size, bool *agrees)
{
	char *there = malloc(MAX(args->size, 1));
	enum status st;

	*size = args->size;
	st = there ? vfs_read(file, args->offset, there, size, true) : ST_NO_MEMORY;
	*agrees = st == ST_OK && memcmp(there, args->data, *size) == 0;
	free(there);
	return st;
}

static bool note_resent(struct found_file *found, const struct resend_args *args)
{
	if (found->resent_count == found->resent_room) {
		size_t room = MAX(2 * found->resent_room, 4);
		struct resent *larger = room <= MOST_RESENT
						? reallocarray(found->resent, room, sizeof(*larger))
						: NULL;

		if (!larger)
			return false;
		found->resent = larger;
		found->resent_room = room;
	}
	found->resent[found->resent_count++] =
		(struct resent){ args->offset, args->offset + args->size, args->true_at };
	return true;
}

/* Clients come back in any order, so each byte goes to the one that had it last. */
static enum status write_around_newer(const struct vfs_object *file, const struct found_file *found,
				      const struct resend_args *args)
{
	uint64_t at = args->offset, end = at + args->size;
	struct ranges newer = { 0 };
	enum status st = ST_OK;

	for (size_t i = 0; st == ST_OK && i < found->resent_count; i++) {
		const struct resent *other = &found->resent[i];

		if (other->true_at > args->true_at && other->start < end && other->end > at &&
		    !ranges_add(&newer, other->start, other->end))
			st = ST_NO_MEMORY;
	}
	for (size_t i = 0; st == ST_OK && at < end; i++) {
		uint64_t gap_end = i < newer.count ? newer.at[i].start : end;

		if (at < gap_end)
			st = vfs_write(file, at, (const char *)args->data + (at - args->offset),
				       gap_end - at);
		at = i < newer.count ? newer.at[i].end : end;
	}
	ranges_clear(&newer);
	return st;
}

/* The holders are told, and not waited for: they may be busy with their own recovery. */
static enum status repair(struct files_call *call, struct subject *subject,
			  const struct found_file *found, const struct resend_args *args)
{
	struct node *node = subject->pinned;
	enum status st;

	pulse_begin_change(call->files->grace.pulse, &node->id);
	st = write_around_newer(&subject->file, found, args);
	pulse_end_change(call->files->grace.pulse, &node->id);
	shard_lock(node->shard);
	oplock_break_ahead(&node->core, OP_WRITE, &call->key);
	shard_unlock(node->shard);
	return st;
}

static enum status resend(struct files_call *call, struct subject *subject,
			  struct found_file *found, uint64_t file_size,
			  const struct resend_args *args)
{
	bool is_noted = found && note_resent(found, args), agrees;
	size_t size;
	enum status st = compare(&subject->file, args, &size, &agrees);

	if (st != ST_OK || (agrees && size == args->size))
		return st;
	if (args->only_extends && (!agrees || file_size < args->offset))
		return ST_CHANGED;
	if (!is_noted || found->was_changed || found->changed_ns > args->true_at)
		return ST_CHANGED;
	return repair(call, subject, found, args);
}

enum status files_resend(struct files_call *call, const struct files_target *target,
			 const struct resend_args *args)
{
	struct subject subject = { .access = ACCESS_WRITE };
	struct grace *grace = &call->files->grace;
	struct found_file *found = NULL;
	struct file_attr attr;
	enum status st = args->offset > INT64_MAX - args->size ? ST_TOO_BIG : ST_OK;

	call->passes_gate = call_is_in_grace(call);
	call->restores = call->passes_gate ? target->name.base : NULL;
	if (st == ST_OK)
		st = call_enter(call, NEEDS_BOTH);
	if (st == ST_OK)
		st = subject_find(call, target, &subject);
	if (st == ST_OK)
		st = vfs_stat(&subject.file, true, &attr);
	if (st == ST_OK) {
		found = call->passes_gate ? grace_get_file(grace, &attr) : NULL;
		pthread_mutex_lock(&subject.pinned->writing);
		st = resend(call, &subject, found, attr.size, args);
		pthread_mutex_unlock(&subject.pinned->writing);
	}
	if (found)
		grace_put_file(grace);
	call->passes_gate = false;
	call->restores = NULL;
	return subject_end(call, &subject, st, NULL);
}
