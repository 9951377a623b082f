/* Listing a directory. It waits for nobody, and marks the sizes that only files_stat() can vouch
 * for. */
#include <sys/stat.h>

#include "server/files/internal.h"

struct page {
	struct files_call *call;
	struct files_listing *listing;
	const struct subject *directory;
	const struct oplock_key *key;
	uint64_t write_backs, changes; /* before the entry was read */
};

static void start_entry(struct page *page)
{
	page->write_backs = atomic_load(&page->call->files->write_backs);
	page->changes = atomic_load(&page->call->files->changes);
}

static bool wants_entry(void *context, const char *name)
{
	const struct files_listing *listing = ((const struct page *)context)->listing;

	start_entry(context);
	return !listing->wants || listing->wants(listing->context, name);
}

/* A grant under which the entry's attributes are valid, or one without rights. */
static struct grant_report grant_locked(const struct page *page, struct node *node,
					const struct backer *backer)
{
	const struct grant_report nothing = { 0 };
	struct oplock_grant *grant;
	struct grant_report report;

	/* An entry has no way to say that R is worth less under locks. */
	if (node->shard->last_change > page->changes || lock_file_has_mandatory(&node->core.locks))
		return nothing;
	grant = grant_find_lasting(page->call, node, page->key);
	if (!grant)
		return nothing;
	report = grant_raise(page->call, grant, backer, NULL, CACHE_R);
	grant_settle(grant);
	return !report.is_breaking && report.term == page->listing->term ? report : nothing;
}

static void grant_entry(const struct page *page, const struct dir_entry *entry)
{
	struct files_call *call = page->call;
	struct backer backer = backer_for(call->access.share, S_ISREG(entry->attr.mode), false);
	struct grant_report report = { 0 };
	struct node *node;

	if (atomic_load(&gate_of(call->files, page->directory->intent.id, entry->name)->creating))
		return;
	node = node_get(call->files, &entry->attr.id, S_ISDIR(entry->attr.mode), &call->spare_node);
	if (!node)
		return;
	backer_watch(&backer, node, NULL, &entry->attr, true);
	shard_lock(node->shard);
	if (backer.refusal != UNBACKED_CHANGING)
		report = grant_locked(page, node, &backer);
	shard_unlock(node->shard);
	node_put(node, true);
	if ((report.rights & CACHE_H) && !vfs_may_read_entry(&page->directory->file, entry->name))
		report.rights &= ~CACHE_H;
	if (report.rights)
		page->listing->granted(page->listing->context, &report);
}

static bool take_entry(void *context, const struct dir_entry *found)
{
	const struct page *page = context;
	struct shard *shard = shard_of(page->call->files, &found->attr.id);
	struct dir_entry entry = *found;
	bool may_lag;

	pthread_mutex_lock(&shard->lock); /* this needs no clock */
	may_lag = shard->last_write_back > page->write_backs ||
		  node_find_writer(shard, &entry.attr.id, page->key);
	pthread_mutex_unlock(&shard->lock);
	windows_show_mode(&entry.attr);
	if (!page->listing->take(page->listing->context, &entry,
				 may_lag && S_ISREG(entry.attr.mode)))
		return false;
	if (page->listing->granted)
		grant_entry(page, &entry);
	return true;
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
	struct page page = { .call = call, .listing = listing };
	struct vfs_listing entries = {
		.pattern = listing->pattern,
		.cookie = listing->cookie,
		.take = take_entry,
		.context = &page,
		.wants = wants_entry,
		.for_windows = call_is_for_windows(call),
		.shows_birth = call->shows_birth,
	};
	struct subject subject = { 0 };
	enum status st = call_enter(call, NEEDS_WORKER);

	if (st == ST_OK && !listing->cookie) /* a root that is gone must not pass for empty */
		st = share_check(call->access.share, true, true);
	if (st == ST_OK)
		st = subject_find(call, directory, &subject);
	if (st == ST_OK && !subject.intent.is_directory)
		st = ST_NOT_DIRECTORY;
	if (st == ST_OK && subject.handle && !(subject.handle->open.mode.access & ACCESS_READ))
		st = ST_DENIED;
	page.directory = &subject;
	page.key = subject.handle ? &subject.handle->key : &call->key;
	if (st == ST_OK && listing->granted && !page.key->client)
		st = ST_INVALID;
	client_may_cache(call->client, &listing->term);
	start_entry(&page);
	if (st == ST_OK && listing->only)
		return subject_end(call, &subject, list_one(call, subject.intent.id, &page), NULL);
	if (st == ST_OK)
		st = vfs_list(&subject.file, &entries);
	listing->cookie = entries.cookie;
	listing->finished = entries.finished;
	return subject_end(call, &subject, st, NULL);
}
