/* Each step: from the wire's types to one call of files/, and back. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "server/native/internal.h"

/* These pass between the wire and files/ as they are. */
#define SAME(a, b) _Static_assert((int)(a) == (int)(b), #a " is " #b)
SAME(TN_LEVEL1, CACHE_LEVEL1);
SAME(TN_CACHE_HANDLE, CACHE_H);
SAME(TN_CACHE_READ, CACHE_R);
SAME(TN_ACCESS_READ, ACCESS_READ);
SAME(TN_ACCESS_WRITE, ACCESS_WRITE);
SAME(TN_ACCESS_DELETE, ACCESS_DELETE);
SAME(TN_SUPERSEDE, DISPOSITION_SUPERSEDE);
SAME(TN_DIRECTORY, KIND_DIRECTORY);
SAME(TN_SUPERSEDED, ACTION_SUPERSEDED);
SAME(TN_PUNCH, SPACE_PUNCH);
SAME(TN_XATTR_EXISTING, XATTR_MUST_EXIST);
SAME(TN_MAX_SHARES, MOST_SHARES);

/* A target, with room for the id that its name points to. */
struct target {
	struct files_target is;
	struct file_id base;
};

struct step {
	struct request *request;
	struct files_call *call;
	const struct files_target *target;
	const tn_args *args;
	tn_result *result;
	struct file_attr attr; /* for the steps whose result has one */
};

#define ARGS(step, member) (&(step)->args->tn_args_u.member)
#define RESULT(step, member) (&(step)->result->tn_result_u.member)

static struct file_id id_from_wire(const tn_id *id)
{
	return (struct file_id){ id->filesystem, id->inode, id->generation };
}

static tn_attr attr_to_wire(const struct file_attr *attr)
{
	return (tn_attr){
		.id = id_to_wire(&attr->id),
		.mode = attr->mode,
		.links = attr->links,
		.uid = attr->uid,
		.gid = attr->gid,
		.size = attr->size,
		.allocated = attr->allocated,
		.file_version = attr->version,
		.accessed = time_to_wire(attr->accessed),
		.modified = time_to_wire(attr->modified),
		.changed = time_to_wire(attr->changed),
		.born = time_to_wire(attr->born),
	};
}

static void name_from_wire(const tn_name *name, struct target *target)
{
	if (name->base)
		target->base = id_from_wire(name->base);
	target->is = (struct files_target){
		.name = { .base = name->base ? &target->base : NULL,
			  .path = name->path,
			  .follow = name->follow },
	};
}

static enum status target_from_wire(const struct request *request, const tn_target *wire,
				    struct target *target)
{
	if (wire->kind == TN_NOTHING)
		return ST_INVALID;
	if (wire->kind == TN_BY_NAME) {
		name_from_wire(&wire->tn_target_u.name, target);
		return ST_OK;
	}
	target->is = (struct files_target){
		.handle = wire->kind == TN_BY_HANDLE ? wire->tn_target_u.handle
						     : request->just_opened,
	};
	return target->is.handle ? ST_OK : ST_BAD_HANDLE;
}

static enum status do_open(struct step *step)
{
	const unsigned known_flags =
		TN_COMPLETE_IF_OPLOCKED | TN_DELETE_ON_CLOSE | TN_TEMPORARY | TN_PLAIN_OPLOCK;
	const tn_open *open = ARGS(step, open);
	const struct open_args args = {
		.name = step->target->name,
		.access = open->access,
		.share = open->share,
		.disposition = (enum disposition)open->disposition,
		.kind = (enum file_kind)open->kind,
		.mode = open->mode,
		.rights = open->rights,
		.holder = open->flags & TN_PLAIN_OPLOCK ? HOLDER_OPLOCK : HOLDER_NATIVE,
		.complete_if_oplocked = open->flags & TN_COMPLETE_IF_OPLOCKED,
		.delete_on_close = open->flags & TN_DELETE_ON_CLOSE,
		.temporary = open->flags & TN_TEMPORARY,
	};
	struct open_result got;
	enum status st;

	if ((unsigned)open->disposition > TN_SUPERSEDE || (unsigned)open->kind > TN_DIRECTORY ||
	    (open->flags & ~known_flags) || open->rights > TN_BATCH)
		return ST_INVALID;
	st = files_open(step->call, &args, &got);
	if (st != ST_OK)
		return st;
	step->request->just_opened = got.handle;
	*RESULT(step, opened) = (tn_opened){
		.handle = got.handle,
		.action = (tn_action)got.action,
		.flags = (got.break_in_progress ? TN_BREAK_IN_PROGRESS : 0) |
			 (got.grant_is_breaking ? TN_GRANT_IS_BREAKING : 0) |
			 (got.name_is_covered ? TN_NAME_IS_COVERED : 0) |
			 (got.size_may_lag ? TN_SIZE_MAY_LAG : 0),
		.rights = got.rights,
		.sequence = got.sequence,
		.term = got.term,
		.attr = attr_to_wire(&got.attr),
	};
	return ST_OK;
}

static enum status do_close(struct step *step)
{
	return files_close(step->call, step->target->handle);
}

static char *room_for_data(const struct step *step)
{
	return step->request->data_out + step->request->data_out_size;
}

static enum status add_data(struct step *step, enum status st, size_t size)
{
	if (st == ST_OK) {
		*RESULT(step, length) = (u_int)size;
		step->request->data_out_size += size;
	}
	return st;
}

static enum status do_read(struct step *step)
{
	const tn_extent *read = ARGS(step, read);
	size_t size = (size_t)read->length;
	enum status st =
		files_read(step->call, step->target, read->offset, room_for_data(step), &size);

	return add_data(step, st, size);
}

static enum status do_write(struct step *step)
{
	const tn_write *write = ARGS(step, write);
	struct write_args args = {
		.offset = write->offset,
		.data = step->request->data_in,
		.size = write->length,
		.append = write->append,
		.write_back_sequence = write->write_back_sequence,
		.if_version = write->if_version,
	};
	enum status st = files_write(step->call, step->target, &args, &step->attr);

	*RESULT(step, written) = (tn_written){ args.offset, attr_to_wire(&step->attr) };
	return st;
}

static enum status do_flush(struct step *step)
{
	return files_flush(step->call, step->target);
}

static enum status with_attr(struct step *step, enum status st)
{
	*RESULT(step, attr) = attr_to_wire(&step->attr);
	return st;
}

static enum status do_change_space(struct step *step)
{
	const tn_change_space *args = ARGS(step, change_space);
	struct extent extent = { args->extent.offset, args->extent.length };

	if ((unsigned)args->change > TN_PUNCH)
		return ST_INVALID;
	return with_attr(step,
			 files_change_space(step->call, step->target,
					    (enum space_change)args->change, extent, &step->attr));
}

static enum status do_extents(struct step *step)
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

static enum status do_copy(struct step *step)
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

static enum status do_stat(struct step *step)
{
	return with_attr(step, files_stat(step->call, step->target, &step->attr));
}

static struct timespec time_to_set(unsigned flags, unsigned given, unsigned now, tn_time time)
{
	if (flags & given)
		return time_from_wire(time);
	return (struct timespec){ .tv_nsec = flags & now ? UTIME_NOW : UTIME_OMIT };
}

static enum status do_set_attr(struct step *step)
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

struct filling {
	tn_page *page;
	size_t room;
	bool refused;
};

static bool add_entry(void *context, const struct dir_entry *entry, bool size_may_lag)
{
	struct filling *filling = context;
	size_t size = TN_ENTRY_SIZE + RNDUP(strlen(entry->name));
	tn_page *page = filling->page;
	char *name = size <= filling->room ? strdup(entry->name) : NULL;

	filling->refused = !name;
	if (!name)
		return false;
	filling->room -= size;
	page->entries.entries_val[page->entries.entries_len++] =
		(tn_entry){ name, size_may_lag, attr_to_wire(&entry->attr) };
	return true;
}

static enum status do_list(struct step *step)
{
	const tn_list *list = ARGS(step, list);
	tn_page *page = RESULT(step, page);
	struct filling filling = { page, list->room, false };
	struct files_listing listing = { .pattern = *list->pattern ? list->pattern : NULL,
					 .cookie = list->cookie,
					 .take = add_entry,
					 .context = &filling };
	enum status st;

	page->entries.entries_val = malloc((list->room / TN_ENTRY_SIZE + 1) * sizeof(tn_entry));
	if (!page->entries.entries_val)
		return ST_NO_MEMORY;
	st = files_list(step->call, step->target, &listing);
	page->cookie = listing.cookie;
	page->finished = listing.finished;
	return st == ST_OK && filling.refused && page->entries.entries_len == 0 ? ST_RANGE : st;
}

static enum status do_mkdir(struct step *step)
{
	return with_attr(
		step, files_mkdir(step->call, &step->target->name, *ARGS(step, mode), &step->attr));
}

static enum status do_symlink(struct step *step)
{
	return with_attr(step, files_symlink(step->call, &step->target->name,
					     *ARGS(step, link_text), &step->attr));
}

static enum status do_readlink(struct step *step)
{
	char text[PATH_MAX];
	enum status st = files_readlink(step->call, step->target, text);

	if (st != ST_OK)
		return st;
	*RESULT(step, link_text) = strdup(text);
	return *RESULT(step, link_text) ? ST_OK : ST_NO_MEMORY;
}

static enum status do_link(struct step *step)
{
	struct target name;

	name_from_wire(ARGS(step, new_name), &name);
	return files_link(step->call, step->target, &name.is.name);
}

static enum status do_remove(struct step *step)
{
	tn_kind kind = *ARGS(step, kind);

	if ((unsigned)kind > TN_DIRECTORY)
		return ST_INVALID;
	return files_remove(step->call, &step->target->name, (enum file_kind)kind);
}

static enum status do_rename(struct step *step)
{
	const tn_rename *rename = ARGS(step, rename);
	struct target to;

	name_from_wire(&rename->to, &to);
	return files_rename(step->call, step->target, &to.is.name, rename->replace);
}

static enum status do_set_delete_pending(struct step *step)
{
	return files_set_delete_pending(step->call, step->target->handle, *ARGS(step, pending));
}

static enum status do_get_xattr(struct step *step)
{
	const tn_xattr *xattr = ARGS(step, xattr);
	size_t size = xattr->length;
	enum status st =
		files_get_xattr(step->call, step->target, xattr->name, room_for_data(step), &size);

	return add_data(step, st, size);
}

static enum status do_list_xattrs(struct step *step)
{
	size_t size = ARGS(step, xattr)->length;
	enum status st = files_list_xattrs(step->call, step->target, room_for_data(step), &size);

	return add_data(step, st, size);
}

static enum status do_set_xattr(struct step *step)
{
	const tn_xattr *xattr = ARGS(step, xattr);

	if ((unsigned)xattr->disposition > TN_XATTR_EXISTING)
		return ST_INVALID;
	return files_set_xattr(step->call, step->target, xattr->name, step->request->data_in,
			       xattr->length, (enum xattr_disposition)xattr->disposition);
}

static enum status do_remove_xattr(struct step *step)
{
	return files_remove_xattr(step->call, step->target, ARGS(step, xattr)->name);
}

static enum status do_space(struct step *step)
{
	struct volume_space space = { 0 };
	enum status st = files_space(step->call, step->target, &space);

	*RESULT(step, space) =
		(tn_space){ space.total_bytes, space.free_bytes, space.available_bytes,
			    space.total_files, space.free_files };
	return st;
}

static enum status do_ack(struct step *step)
{
	const tn_ack *ack = ARGS(step, ack);
	struct file_id file = id_from_wire(&ack->file);

	return files_acknowledge(step->call, &file, ack->sequence, ack->keep, ack->close_pending);
}

static enum status do_report_size(struct step *step)
{
	const tn_report_size *report = ARGS(step, report_size);
	struct held_size held = { report->has_unwritten, report->size,
				  time_from_wire(report->modified) };
	struct file_id file = id_from_wire(&report->file);

	return held.size > INT64_MAX ? ST_INVALID : files_report_size(step->call, &file, &held);
}

static enum status do_await_breaks(struct step *step)
{
	return files_await_breaks(step->call, step->target->handle);
}

enum takes {
	NO_TARGET,
	A_NAME,
	A_HANDLE,
	EITHER
};

static const struct {
	enum status (*run)(struct step *step);
	enum takes takes;
} operations[] = {
	[TN_OPEN] = { do_open, A_NAME },
	[TN_CLOSE] = { do_close, A_HANDLE },
	[TN_READ] = { do_read, EITHER },
	[TN_WRITE] = { do_write, EITHER },
	[TN_FLUSH] = { do_flush, EITHER },
	[TN_CHANGE_SPACE] = { do_change_space, EITHER },
	[TN_EXTENTS] = { do_extents, EITHER },
	[TN_COPY] = { do_copy, EITHER },
	[TN_STAT] = { do_stat, EITHER },
	[TN_SET_ATTR] = { do_set_attr, EITHER },
	[TN_LIST] = { do_list, EITHER },
	[TN_MKDIR] = { do_mkdir, A_NAME },
	[TN_SYMLINK] = { do_symlink, A_NAME },
	[TN_READLINK] = { do_readlink, EITHER },
	[TN_LINK] = { do_link, EITHER },
	[TN_REMOVE] = { do_remove, A_NAME },
	[TN_RENAME] = { do_rename, EITHER },
	[TN_SET_DELETE_PENDING] = { do_set_delete_pending, A_HANDLE },
	[TN_GET_XATTR] = { do_get_xattr, EITHER },
	[TN_SET_XATTR] = { do_set_xattr, EITHER },
	[TN_LIST_XATTRS] = { do_list_xattrs, EITHER },
	[TN_REMOVE_XATTR] = { do_remove_xattr, EITHER },
	[TN_SPACE] = { do_space, EITHER },
	[TN_ACK] = { do_ack, NO_TARGET },
	[TN_REPORT_SIZE] = { do_report_size, NO_TARGET },
	[TN_AWAIT_BREAKS] = { do_await_breaks, A_HANDLE },
};

/* Decoding has refused any operation that is not in the table. */
enum status step_run(struct request *request, const tn_step *wire, tn_result *result)
{
	enum takes takes = operations[wire->args.op].takes;
	struct target target = { 0 };
	struct step step = {
		request, request->call, &target.is, &wire->args, result, { .mode = 0 }
	};
	enum status st =
		takes == NO_TARGET ? ST_OK : target_from_wire(request, &wire->target, &target);

	if (st == ST_OK && takes == (target.is.handle ? A_NAME : A_HANDLE))
		st = ST_INVALID;
	return st == ST_OK ? operations[wire->args.op].run(&step) : st;
}

struct step_cost step_cost(const tn_step *step)
{
	const tn_args *args = &step->args;

	switch (args->op) {
	case TN_READ:
		return (struct step_cost){ .data_out = args->tn_args_u.read.length };
	case TN_WRITE:
		return (struct step_cost){ .data_in = args->tn_args_u.write.length };
	case TN_GET_XATTR:
	case TN_LIST_XATTRS:
		return (struct step_cost){ .data_out = args->tn_args_u.xattr.length };
	case TN_SET_XATTR:
		return (struct step_cost){ .data_in = args->tn_args_u.xattr.length };
	case TN_LIST:
		return (struct step_cost){ .other_out = args->tn_args_u.list.room };
	default:
		return (struct step_cost){ 0 };
	}
}
