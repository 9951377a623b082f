/*
 * Operations by name. They carry no key, so the server treats this session's own oplocks like
 * anyone's, and the cache hears of these changes in the one way that it hears of all.
 */
#include <string.h>

#include "client/cache/internal.h"
#include "client/link/listing.h"
#include "util/text.h"

/* One step on one path, or on two. */
struct by_name {
	struct tenure *session;
	const char *path;
	char whole[PATH_MAX], second[PATH_MAX];
	struct exchange exchange;
	enum status status;
};

static tn_args *begin(struct by_name *call, struct tenure *session, tn_op op, const char *path,
		      bool follow)
{
	call->session = session;
	call->path = path;
	call->exchange = (struct exchange){ 0 };
	call->status = session_path(session, path, call->whole);
	return exchange_add(&call->exchange, op, by_path(call->whole, follow));
}

static tn_name second_name(struct by_name *call, const char *path)
{
	if (call->status == ST_OK)
		call->status = session_path(call->session, path, call->second);
	return path_name(call->second, false);
}

static bool run(struct by_name *call)
{
	if (call->status == ST_OK)
		call->status = link_run(&call->exchange, call->session->link);
	return call->status == ST_OK;
}

static int end(struct by_name *call)
{
	exchange_clear(&call->exchange);
	return report(call->status, call->path);
}

static int run_and_end(struct by_name *call)
{
	run(call);
	return end(call);
}

static struct tenure_time public_time(tn_time time)
{
	return (struct tenure_time){ time.seconds, time.nanoseconds };
}

void stat_from_wire(const tn_attr *attr, struct tenure_stat *attributes)
{
	*attributes = (struct tenure_stat){
		.id = { attr->id.filesystem, attr->id.inode, attr->id.generation },
		.version = attr->file_version,
		.size = attr->size,
		.allocated = attr->allocated,
		.mode = attr->mode,
		.links = attr->links,
		.uid = attr->uid,
		.gid = attr->gid,
		.accessed = public_time(attr->accessed),
		.modified = public_time(attr->modified),
		.changed = public_time(attr->changed),
		.born = public_time(attr->born),
	};
}

static int stat_path(struct tenure *session, const char *path, bool follow,
		     struct tenure_stat *attributes)
{
	struct by_name call;

	begin(&call, session, TN_STAT, path, follow);
	if (run(&call))
		stat_from_wire(&RESULT(&call.exchange, 0, attr), attributes);
	return end(&call);
}

int tenure_stat(struct tenure *session, const char *path, struct tenure_stat *attributes)
{
	return stat_path(session, path, true, attributes);
}

int tenure_lstat(struct tenure *session, const char *path, struct tenure_stat *attributes)
{
	return stat_path(session, path, false, attributes);
}

int tenure_chmod(struct tenure *session, const char *path, unsigned mode)
{
	struct by_name call;

	begin(&call, session, TN_SET_ATTR, path, true)->tn_args_u.set_attr =
		(tn_set_attr){ .flags = TN_SET_MODE, .mode = mode };
	return run_and_end(&call);
}

static unsigned take_time(struct by_name *call, const struct tenure_time *time, tn_time *wire,
			  unsigned flag)
{
	if (!time)
		return 0;
	if (time->nanoseconds < 0 || time->nanoseconds >= 1000000000)
		call->status = ST_INVALID;
	*wire = (tn_time){ time->seconds, (u_int)time->nanoseconds };
	return flag;
}

int tenure_set_times(struct tenure *session, const char *path, const struct tenure_time *accessed,
		     const struct tenure_time *modified)
{
	struct by_name call;
	tn_set_attr *set = &begin(&call, session, TN_SET_ATTR, path, true)->tn_args_u.set_attr;

	*set = (tn_set_attr){ 0 };
	set->flags = take_time(&call, accessed, &set->accessed, TN_SET_ACCESSED) |
		     take_time(&call, modified, &set->modified, TN_SET_MODIFIED);
	return run_and_end(&call);
}

/* With `size` 0 it gives only the length, as getxattr(2) does. */
static ssize_t fetch_xattr_data(struct tenure *session, tn_op op, const char *path,
				const char *name, void *data, size_t size)
{
	struct by_name call;
	size_t length = 0;
	int result;

	begin(&call, session, op, path, true)->tn_args_u.xattr =
		(tn_xattr){ (char *)name, TN_MAX_XATTR, TN_XATTR_ANY };
	if (run(&call))
		length = call.exchange.reply_size;
	if (size > 0 && length > size)
		call.status = ST_RANGE;
	else if (size > 0 && length > 0)
		memcpy(data, call.exchange.reply_data, length);
	result = end(&call);
	return result ? result : (ssize_t)length;
}

ssize_t tenure_get_xattr(struct tenure *session, const char *path, const char *name, void *value,
			 size_t size)
{
	return fetch_xattr_data(session, TN_GET_XATTR, path, name, value, size);
}

ssize_t tenure_list_xattrs(struct tenure *session, const char *path, char *names, size_t size)
{
	return fetch_xattr_data(session, TN_LIST_XATTRS, path, "", names, size);
}

int tenure_set_xattr(struct tenure *session, const char *path, const char *name, const void *value,
		     size_t size)
{
	struct by_name call;

	if (size > TN_MAX_XATTR)
		return report(ST_RANGE, path);
	begin(&call, session, TN_SET_XATTR, path, true)->tn_args_u.xattr =
		(tn_xattr){ (char *)name, (u_int)size, TN_XATTR_ANY };
	call.exchange.data = value;
	call.exchange.data_size = size;
	return run_and_end(&call);
}

int tenure_remove_xattr(struct tenure *session, const char *path, const char *name)
{
	struct by_name call;

	begin(&call, session, TN_REMOVE_XATTR, path, true)->tn_args_u.xattr =
		(tn_xattr){ (char *)name, 0, TN_XATTR_ANY };
	return run_and_end(&call);
}

int tenure_space(struct tenure *session, const char *path, uint64_t *total_bytes,
		 uint64_t *available_bytes)
{
	struct by_name call;

	begin(&call, session, TN_SPACE, path, true);
	if (run(&call)) {
		*total_bytes = RESULT(&call.exchange, 0, space).total_bytes;
		*available_bytes = RESULT(&call.exchange, 0, space).available_bytes;
	}
	return end(&call);
}

struct visit {
	tenure_visitor *visitor;
	void *context;
	int result;
};

static bool visit_entry(void *context, const tn_entry *entry)
{
	struct visit *visit = context;
	struct tenure_stat attributes;

	stat_from_wire(&entry->attr, &attributes);
	visit->result = visit->visitor(visit->context, entry->name, &attributes);
	return visit->result == 0;
}

int tenure_list(struct tenure *session, const char *path, const char *pattern,
		tenure_visitor *visitor, void *context)
{
	struct visit visit = { visitor, context, 0 };
	char whole[PATH_MAX];
	enum status st = session_path(session, path, whole);

	if (st == ST_OK)
		st = link_list(session->link, whole, pattern, visit_entry, &visit);
	return st == ST_OK ? visit.result : report(st, path);
}

int tenure_mkdir(struct tenure *session, const char *path, unsigned mode)
{
	struct by_name call;

	begin(&call, session, TN_MKDIR, path, false)->tn_args_u.mode = mode;
	return run_and_end(&call);
}

int tenure_rmdir(struct tenure *session, const char *path)
{
	struct by_name call;

	begin(&call, session, TN_REMOVE, path, false)->tn_args_u.kind = TN_DIRECTORY;
	return run_and_end(&call);
}

int tenure_unlink(struct tenure *session, const char *path)
{
	struct by_name call;

	begin(&call, session, TN_REMOVE, path, false)->tn_args_u.kind = TN_FILE;
	return run_and_end(&call);
}

int tenure_rename(struct tenure *session, const char *from, const char *to)
{
	struct by_name call;
	tn_args *args = begin(&call, session, TN_RENAME, from, false);

	args->tn_args_u.rename = (tn_rename){ second_name(&call, to), true };
	return run_and_end(&call);
}

int tenure_link(struct tenure *session, const char *existing, const char *path)
{
	struct by_name call;
	tn_args *args = begin(&call, session, TN_LINK, existing, false);

	args->tn_args_u.new_name = second_name(&call, path);
	return run_and_end(&call);
}

int tenure_symlink(struct tenure *session, const char *text, const char *path)
{
	struct by_name call;

	begin(&call, session, TN_SYMLINK, path, false)->tn_args_u.link_text = (char *)text;
	return run_and_end(&call);
}

int tenure_readlink(struct tenure *session, const char *path, char *text, size_t size)
{
	struct by_name call;

	begin(&call, session, TN_READLINK, path, false);
	if (run(&call) &&
	    (size == 0 || !text_copy(text, size, RESULT(&call.exchange, 0, link_text))))
		call.status = ST_RANGE;
	return end(&call);
}
