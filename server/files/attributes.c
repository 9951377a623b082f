/* Attributes, link targets, extended attributes and free space. */
#include <sys/stat.h>

#include "server/files/internal.h"

/* Copied before the file is asked: if the holder writes back meanwhile, either has the size. */
static struct held_size writers_answer(const struct claim *claim)
{
	struct held_size held = { 0 };

	shard_lock(claim->node->shard);
	if (node_size_may_lag(claim->node, &claim->ticket.key) && claim->ticket.answer_needed)
		held = claim->node->held;
	shard_unlock(claim->node->shard);
	return held;
}

enum status files_stat(struct files_call *call, const struct files_target *target,
		       struct file_attr *attr)
{
	struct subject subject = { .intent.op = OP_STAT };
	enum status st = subject_begin(call, NEEDS_NOTHING, target, &subject);
	struct held_size held = { 0 };

	if (st == ST_OK)
		held = writers_answer(call_find_claim(call, subject.intent.id));
	st = subject_end(call, &subject, st, attr);
	if (st == ST_OK && held.has_unwritten) {
		attr->size = MAX(attr->size, held.size);
		attr->modified = held.modified;
		attr->version = 0;
	}
	return st;
}

enum status files_change(struct files_call *call, const struct files_target *target,
			 const struct attr_change *change, struct file_attr *after)
{
	const uint32_t owner_uses = S_IRUSR | S_IWUSR;
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK && change->set_mode && (change->mode & owner_uses) != owner_uses)
		st = keep_descriptor_if_open(call, subject.intent.id);
	if (st == ST_OK)
		st = vfs_change(&subject.file, change);
	return subject_end(call, &subject, st, after);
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
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK)
		st = vfs_set_xattr(&subject.file, name, value, size, disposition);
	return subject_end(call, &subject, st, NULL);
}

enum status files_remove_xattr(struct files_call *call, const struct files_target *target,
			       const char *name)
{
	struct subject subject = { .intent.op = OP_SET_ATTRIBUTES };
	enum status st = subject_begin(call, NEEDS_BOTH, target, &subject);

	if (st == ST_OK)
		st = vfs_remove_xattr(&subject.file, name);
	return subject_end(call, &subject, st, NULL);
}

struct page {
	struct files *files;
	struct files_listing *listing;
	uint64_t write_backs; /* before any entry was read */
};

/* A listing waits for nobody. It marks the sizes that only files_stat() can vouch for. */
static bool take_entry(void *context, const struct dir_entry *entry)
{
	const struct page *page = context;
	struct shard *shard = shard_of(page->files, &entry->attr.id);
	const struct node *node;
	bool may_lag;

	shard_lock(shard);
	node = node_find(shard, &entry->attr.id);
	may_lag = shard->last_write_back > page->write_backs ||
		  (node && node_size_may_lag(node, &(struct oplock_key){ 0 }));
	shard_unlock(shard);
	return page->listing->take(page->listing->context, entry,
				   may_lag && S_ISREG(entry->attr.mode));
}

enum status files_list(struct files_call *call, const struct files_target *directory,
		       struct files_listing *listing)
{
	struct page page = { call->files, listing, atomic_load(&call->files->write_backs) };
	struct vfs_listing entries = { listing->pattern, listing->cookie, take_entry, &page,
				       false };
	struct subject subject = { 0 };
	enum status st = look_at(call, directory, &subject);

	if (st == ST_OK && !subject.intent.is_directory)
		st = ST_NOT_DIRECTORY;
	if (st == ST_OK && subject.handle && !(subject.handle->open.mode.access & ACCESS_READ))
		st = ST_DENIED;
	if (st == ST_OK)
		st = vfs_list(&subject.file, &entries);
	listing->cookie = entries.cookie;
	listing->finished = entries.finished;
	return subject_end(call, &subject, st, NULL);
}
