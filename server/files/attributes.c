/* Attributes, link targets, extended attributes and free space. */
#include <sys/stat.h>
#include <unistd.h>

#include "server/files/internal.h"

/* Copied before the file is asked: if the holder writes back meanwhile, either has the size. */
struct held_size writers_answer(const struct claim *claim)
{
	if (node_size_may_lag(claim->node, &claim->ticket.key) && claim->ticket.answer_needed)
		return claim->node->held;
	return (struct held_size){ 0 };
}

void show_unwritten(struct file_attr *attr, const struct held_size *held)
{
	if (!held->has_unwritten && held->size <= attr->size)
		return;
	attr->size = MAX(attr->size, held->size);
	attr->modified = held->modified;
	attr->version = 0;
}

static enum status stat_as(struct files_call *call, enum oplock_op op,
			   const struct files_target *target, struct file_attr *attr)
{
	struct subject subject = { .intent.op = op };
	enum status st = subject_begin(call, NEEDS_NOTHING, target, &subject);
	struct held_size held = { 0 };

	if (st == ST_OK) {
		const struct claim *claim = call_find_claim(call, subject.intent.id);

		shard_lock(claim->node->shard);
		held = writers_answer(claim);
		shard_unlock(claim->node->shard);
	}
	st = subject_end(call, &subject, st, attr);
	if (st == ST_OK)
		show_unwritten(attr, &held);
	return st;
}

enum status files_stat(struct files_call *call, const struct files_target *target,
		       struct file_attr *attr)
{
	return stat_as(call, OP_STAT, target, attr);
}

enum status files_stat_to_read(struct files_call *call, const struct files_target *target,
			       struct file_attr *attr)
{
	return stat_as(call, OP_STAT_TO_READ, target, attr);
}

static unsigned watched_parts(const struct attr_change *change)
{
	return (change->set_mode || change->set_uid || change->set_gid
			? WATCH_SECURITY | WATCH_ATTRIBUTES
			: 0) |
	       (change->set_dos_attributes ? WATCH_ATTRIBUTES : 0) |
	       (change->accessed.tv_nsec != UTIME_OMIT ? WATCH_ACCESSED : 0) |
	       (change->modified.tv_nsec != UTIME_OMIT ? WATCH_MODIFIED : 0) |
	       (change->set_born ? WATCH_BORN : 0);
}

enum status files_change(struct files_call *call, const struct files_target *target,
			 const struct attr_change *change, struct file_attr *after)
{
	const uint32_t owner_uses = S_IRUSR | S_IWUSR;
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES,
				   .changes = watched_parts(change) };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);
	struct attr_change whole = *change;

	if (st == ST_OK)
		st = windows_complete_change(&subject.file, &whole);
	if (st == ST_OK && whole.set_mode && (whole.mode & owner_uses) != owner_uses)
		st = keep_descriptor_if_open(call, subject.intent.id);
	if (st == ST_OK)
		st = vfs_change(&subject.file, &whole);
	return subject_end(call, &subject, st, after);
}

enum status files_hold_write_time(struct files_call *call, uint64_t handle_id,
				  const struct timespec *time)
{
	struct subject subject = { 0 };
	enum status st = subject_find_handle(call, handle_id, &subject);

	if (st == ST_OK) {
		shard_lock(subject.handle->node->shard);
		subject.handle->holds_write_time = time != NULL;
		subject.handle->write_time = time ? *time : (struct timespec){ 0 };
		shard_unlock(subject.handle->node->shard);
	}
	return subject_end(call, &subject, st, NULL);
}

static bool parent_is_writable(struct files_call *call, struct subject *subject)
{
	struct handle *handle = subject->handle;

	if (handle)
		subject->has_place =
			link_resolve(call, handle->node, &handle->link, &subject->place) == ST_OK;
	return subject->has_place && subject->place.name[0] &&
	       vfs_check_access(&subject->place.parent, VFS_WRITE) == ST_OK;
}

enum status files_permitted(struct files_call *call, const struct files_target *target,
			    unsigned *access)
{
	struct subject subject = { 0 };
	enum status st = call_enter(call, target->handle ? NEEDS_WORKER : NEEDS_NOTHING);
	struct file_attr attr;

	if (st == ST_OK)
		st = subject_find(call, target, &subject);
	if (st == ST_OK)
		st = call_stat(call, &subject.file, &attr);
	*access =
		st == ST_OK && vfs_check_access(&subject.file, VFS_READ) == ST_OK ? ACCESS_READ : 0;
	if (st == ST_OK && call->access.may_write) {
		if ((S_ISDIR(attr.mode) || !(attr.dos_attributes & DOS_READ_ONLY)) &&
		    vfs_check_access(&subject.file, VFS_WRITE) == ST_OK)
			*access |= ACCESS_WRITE;
		*access |= parent_is_writable(call, &subject) ? ACCESS_DELETE : 0;
	}
	return subject_end(call, &subject, st, NULL);
}

enum status files_access(struct files_call *call, const struct files_target *target,
			 unsigned wanted, unsigned *allowed)
{
	static const struct {
		unsigned bit, mode;
	} kinds[] = { { R_OK, VFS_READ }, { W_OK, VFS_WRITE }, { X_OK, VFS_EXECUTE } };
	struct subject subject = { 0 };
	enum status st = call_enter(call, NEEDS_NOTHING);

	if (st == ST_OK)
		st = subject_find(call, target, &subject);
	if (st == ST_OK && !subject.file.stays_in_memory)
		st = call_check(call, NEEDS_WORKER);
	*allowed = 0;
	wanted &= call->access.may_write ? ~0u : ~(unsigned)W_OK;
	for (size_t i = 0; st == ST_OK && i < ARRAY_SIZE(kinds); i++)
		if ((wanted & kinds[i].bit) &&
		    vfs_check_access(&subject.file, kinds[i].mode) == ST_OK)
			*allowed |= kinds[i].bit;
	return subject_end(call, &subject, st, NULL);
}

void files_call_show_birth(struct files_call *call, bool shows)
{
	call->shows_birth = shows;
}

/* For what no holder keeps back, and so needs nothing of the core. */
static enum status look_at(struct files_call *call, const struct files_target *target,
			   struct subject *subject)
{
	enum status st = call_enter(call, NEEDS_WORKER);

	return st == ST_OK ? subject_find(call, target, subject) : st;
}

enum status files_readlink(struct files_call *call, const struct files_target *target,
			   char text[PATH_MAX])
{
	struct subject subject = { 0 };
	enum status st = look_at(call, target, &subject);

	if (st == ST_OK)
		st = vfs_readlink(&subject.file, text);
	return subject_end(call, &subject, st, NULL);
}

enum status files_list_streams(struct files_call *call, const struct files_target *target,
			       void (*take)(void *context, const char *name, uint64_t size),
			       void *context)
{
	struct subject subject = { 0 };
	enum status st = look_at(call, target, &subject);

	if (st == ST_OK)
		st = vfs_list_streams(&subject.file, take, context);
	return subject_end(call, &subject, st, NULL);
}

enum status files_space(struct files_call *call, const struct files_target *target,
			struct volume_space *space)
{
	struct subject subject = { 0 };
	enum status st = look_at(call, target, &subject);

	if (st == ST_OK)
		st = vfs_space(&subject.file, space);
	return subject_end(call, &subject, st, NULL);
}

enum status files_get_xattr(struct files_call *call, const struct files_target *target,
			    const char *name, void *value, size_t *size)
{
	struct subject subject = { 0 };
	enum status st = look_at(call, target, &subject);

	if (st == ST_OK)
		st = vfs_get_xattr(&subject.file, name, value, size);
	return subject_end(call, &subject, st, NULL);
}

enum status files_list_xattrs(struct files_call *call, const struct files_target *target,
			      char *names, size_t *size)
{
	struct subject subject = { 0 };
	enum status st = look_at(call, target, &subject);

	if (st == ST_OK)
		st = vfs_list_xattrs(&subject.file, names, size);
	return subject_end(call, &subject, st, NULL);
}

enum status files_set_xattr(struct files_call *call, const struct files_target *target,
			    const char *name, const void *value, size_t size,
			    enum xattr_disposition disposition)
{
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES, .changes = WATCH_XATTRS };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK)
		st = vfs_set_xattr(&subject.file, name, value, size, disposition);
	return subject_end(call, &subject, st, NULL);
}

enum status files_remove_xattr(struct files_call *call, const struct files_target *target,
			       const char *name)
{
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES, .changes = WATCH_XATTRS };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK)
		st = vfs_remove_xattr(&subject.file, name);
	return subject_end(call, &subject, st, NULL);
}
