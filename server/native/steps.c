/* The table of steps, and what they share. */
#include "server/native/steps.h"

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
SAME(TN_RENAMED_TO, CHANGE_RENAMED_TO);
SAME(TN_EXCLUSIVE, LOCK_EXCLUSIVE);
SAME(TN_UNLOCK_ALL, LOCK_RELEASE_ALL);
SAME(TN_WINDOWS, RULES_WINDOWS);
SAME(TN_UNIT, RULES_UNIT);
SAME(TN_MAX_SHARES, MOST_SHARES);

struct file_id id_from_wire(const tn_id *id)
{
	return (struct file_id){ id->filesystem, id->inode, id->generation };
}

tn_attr attr_to_wire(const struct file_attr *attr)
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

void name_from_wire(const tn_name *name, struct target *target)
{
	if (name->base)
		target->base = id_from_wire(name->base);
	target->is = (struct files_target){
		.name = { .base = name->base ? &target->base : NULL,
			  .path = name->path,
			  .follow = name->follow },
	};
}

enum status target_from_wire(const struct request *request, const tn_target *wire,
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

char *room_for_data(const struct step *step)
{
	return step->request->data_out + step->request->data_out_size;
}

enum status with_attr(struct step *step, enum status st)
{
	*RESULT(step, attr) = attr_to_wire(&step->attr);
	return st;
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
	[TN_ACQUIRE] = { do_acquire, EITHER },
	[TN_RELEASE] = { do_release, NO_TARGET },
	[TN_MKNOD] = { do_mknod, A_NAME },
	[TN_LOCK] = { do_lock, A_HANDLE },
	[TN_TEST_LOCK] = { do_test_lock, A_HANDLE },
	[TN_WATCH] = { do_watch, A_HANDLE },
	[TN_LOCK_SET] = { do_lock_set, NO_TARGET },
	[TN_OPEN_NAME] = { do_open_name, NO_TARGET },
	[TN_EXAMINE] = { do_examine, A_HANDLE },
	[TN_COMMIT] = { do_commit, EITHER },
	[TN_RECLAIM] = { do_reclaim, A_NAME },
	[TN_RESEND] = { do_resend, EITHER },
	[TN_RECLAIMED] = { do_reclaimed, NO_TARGET },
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
	case TN_RESEND:
		return (struct step_cost){ .data_in = args->tn_args_u.resend.length };
	case TN_GET_XATTR:
	case TN_LIST_XATTRS:
		return (struct step_cost){ .data_out = args->tn_args_u.xattr.length };
	case TN_SET_XATTR:
		return (struct step_cost){ .data_in = args->tn_args_u.xattr.length };
	case TN_LIST:
		return (struct step_cost){ .other_out = args->tn_args_u.list.room };
	case TN_ACQUIRE:
		return (struct step_cost){ .data_out = args->tn_args_u.acquire.room };
	case TN_WATCH:
		return (struct step_cost){ .data_out = args->tn_args_u.watch.room };
	default:
		return (struct step_cost){ 0 };
	}
}
