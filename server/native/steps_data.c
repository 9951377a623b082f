/* Steps on a file's data and attributes. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/native/steps.h"

static enum status add_data(struct step *step, enum status st, size_t size)
{
	if (st == ST_OK) {
		*RESULT(step, length) = (u_int)size;
		step->request->data_out_size += size;
	}
	return st;
}

enum status do_read(struct step *step)
{
	const tn_extent *read = ARGS(step, read);
	size_t size = (size_t)read->length;
	enum status st =
		files_read(step->call, step->target, read->offset, room_for_data(step), &size);

	return add_data(step, st, size);
}

enum status do_write(struct step *step)
{
	const tn_write *write = ARGS(step, write);
	const struct timespec modified = time_from_wire(write->modified);
	struct write_args args = {
		.offset = write->offset,
		.data = step->request->data_in,
		.size = write->length,
		.append = write->append,
		.write_back_sequence = write->write_back_sequence,
		.if_version = write->if_version,
		.modified = write->sets_time ? &modified : NULL,
	};
	enum status st = files_write(step->call, step->target, &args, &step->attr);

	*RESULT(step, written) = (tn_written){ args.offset, attr_to_wire(&step->attr) };
	return st;
}

enum status do_flush(struct step *step)
{
	return files_flush(step->call, step->target);
}

enum status do_change_space(struct step *step)
{
	const tn_change_space *args = ARGS(step, change_space);
	struct extent extent = { args->extent.offset, args->extent.length };

	if ((unsigned)args->change > TN_PUNCH)
		return ST_INVALID;
	return with_attr(step,
			 files_change_space(step->call, step->target,
					    (enum space_change)args->change, extent, &step->attr));
}

enum status do_extents(struct step *step)
{
	struct extent found[TN_MAX_EXTENTS];
	size_t count = ARRAY_SIZE(found);
	enum status st =
		files_extents(step->call, step->target, *ARGS(step, extents_from), found, &count);
	tn_extent *extents;

	if (st != ST_OK || count == 0)
		return st;
	extents = calloc(count, sizeof(*extents));
	if (!extents)
		return ST_NO_MEMORY;
	for (size_t i = 0; i < count; i++)
		extents[i] = (tn_extent){ found[i].offset, found[i].length };
	RESULT(step, extents)->extents_val = extents;
	RESULT(step, extents)->extents_len = (u_int)count;
	return ST_OK;
}

enum status do_copy(struct step *step)
{
	const tn_copy *copy = ARGS(step, copy);
	struct extent source = { copy->source.offset, copy->source.length };
	struct target from;
	enum status st = target_from_wire(step->request, &copy->from, &from);

	if (st == ST_OK)
		st = files_copy(step->call, &from.is, &source, step->target, copy->offset,
				&step->attr);
	*RESULT(step, copied) = (tn_copied){ source.length, attr_to_wire(&step->attr) };
	return st;
}

enum status do_stat(struct step *step)
{
	return with_attr(step, files_stat(step->call, step->target, &step->attr));
}

static struct timespec time_to_set(unsigned flags, unsigned given, unsigned now, tn_time time)
{
	if (flags & given)
		return time_from_wire(time);
	return (struct timespec){ .tv_nsec = flags & now ? UTIME_NOW : UTIME_OMIT };
}

enum status do_set_attr(struct step *step)
{
	const tn_set_attr *set = ARGS(step, set_attr);
	const struct attr_change change = {
		.set_mode = set->flags & TN_SET_MODE,
		.mode = set->mode,
		.accessed =
			time_to_set(set->flags, TN_SET_ACCESSED, TN_ACCESSED_NOW, set->accessed),
		.modified =
			time_to_set(set->flags, TN_SET_MODIFIED, TN_MODIFIED_NOW, set->modified),
	};

	if (set->flags >= 2 * TN_MODIFIED_NOW)
		return ST_INVALID;
	return with_attr(step, files_change(step->call, step->target, &change, &step->attr));
}

enum status do_get_xattr(struct step *step)
{
	const tn_xattr *xattr = ARGS(step, xattr);
	size_t size = xattr->length;
	enum status st =
		files_get_xattr(step->call, step->target, xattr->name, room_for_data(step), &size);

	return add_data(step, st, size);
}

enum status do_list_xattrs(struct step *step)
{
	size_t size = ARGS(step, xattr)->length;
	enum status st = files_list_xattrs(step->call, step->target, room_for_data(step), &size);

	return add_data(step, st, size);
}

enum status do_set_xattr(struct step *step)
{
	const tn_xattr *xattr = ARGS(step, xattr);

	if ((unsigned)xattr->disposition > TN_XATTR_EXISTING)
		return ST_INVALID;
	return files_set_xattr(step->call, step->target, xattr->name, step->request->data_in,
			       xattr->length, (enum xattr_disposition)xattr->disposition);
}

enum status do_remove_xattr(struct step *step)
{
	return files_remove_xattr(step->call, step->target, ARGS(step, xattr)->name);
}

enum status do_space(struct step *step)
{
	struct volume_space space = { 0 };
	enum status st = files_space(step->call, step->target, &space);

	*RESULT(step, space) =
		(tn_space){ space.total_bytes, space.free_bytes, space.available_bytes,
			    space.total_files, space.free_files };
	return st;
}
