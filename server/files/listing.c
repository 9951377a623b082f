/* Listing a directory. It waits for nobody, and marks the sizes that only files_stat() can vouch
 * for. */
#include <sys/stat.h>

#include "server/files/internal.h"

struct page {
	const struct files_call *call;
	struct files_listing *listing;
	uint64_t write_backs; /* before any entry was read */
};

static bool wants_entry(void *context, const char *name)
{
	const struct files_listing *listing = ((const struct page *)context)->listing;

	return !listing->wants || listing->wants(listing->context, name);
}

static bool take_entry(void *context, const struct dir_entry *found)
{
	const struct page *page = context;
	struct shard *shard = shard_of(page->call->files, &found->attr.id);
	struct dir_entry entry = *found;
	bool may_lag;

	pthread_mutex_lock(&shard->lock); /* this needs no clock */
	may_lag = shard->last_write_back > page->write_backs ||
		  node_find_writer(shard, &entry.attr.id);
	pthread_mutex_unlock(&shard->lock);
	windows_show_mode(&entry.attr);
	return page->listing->take(page->listing->context, &entry,
				   may_lag && S_ISREG(entry.attr.mode));
}

static enum status list_one(struct files_call *call, const struct file_id *directory,
			    struct page *page)
{
	struct file_name name = { .base = directory,
				  .path = page->listing->only,
				  .matching = MATCH_ANY_FORM };
	struct vfs_place place, target;
	struct dir_entry entry = { .name = place.name };
	enum status st = call_resolve(call, &name, &place);

	page->listing->finished = true;
	if (st != ST_OK)
		return st == ST_DENIED || st == ST_NAME_TOO_LONG ? ST_OK : st;
	st = place.exists ? call_stat(call, &place.file, &entry.attr) : ST_NOT_FOUND;
	name.follow = true;
	if (st == ST_OK && S_ISLNK(entry.attr.mode) &&
	    call_resolve(call, &name, &target) == ST_OK) {
		if (target.exists)
			st = call_stat(call, &target.file, &entry.attr);
		vfs_release(&target);
	}
	if (st == ST_OK)
		page->listing->finished = take_entry(page, &entry);
	vfs_release(&place);
	return st == ST_NOT_FOUND ? ST_OK : st;
}

enum status files_list(struct files_call *call, const struct files_target *directory,
		       struct files_listing *listing)
{
	struct page page = { call, listing, atomic_load(&call->files->write_backs) };
	struct vfs_listing entries = {
		.pattern = listing->pattern,
		.cookie = listing->cookie,
		.take = take_entry,
		.context = &page,
		.wants = wants_entry,
		.for_windows = call_is_for_windows(call),
	};
	struct subject subject = { 0 };
	enum status st = call_enter(call, NEEDS_WORKER);

	if (st == ST_OK)
		st = subject_find(call, directory, &subject);
	if (st == ST_OK && !subject.intent.is_directory)
		st = ST_NOT_DIRECTORY;
	if (st == ST_OK && subject.handle && !(subject.handle->open.mode.access & ACCESS_READ))
		st = ST_DENIED;
	if (st == ST_OK && listing->only)
		return subject_end(call, &subject, list_one(call, subject.intent.id, &page), NULL);
	if (st == ST_OK)
		st = vfs_list(&subject.file, &entries);
	listing->cookie = entries.cookie;
	listing->finished = entries.finished;
	return subject_end(call, &subject, st, NULL);
}
