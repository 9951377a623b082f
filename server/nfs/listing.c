/*
 * One page of a directory. A cookie is the file system's own position, so a listing goes on from it
 * whatever has changed, and across a restart. Cookies 1 and 2 are "." and "..".
 */
#include "server/nfs/operations.h"
#include "util/text.h"

#define STANDS_FOR_LOW (UINT64_C(1) << 62)

enum {
	AFTER_DOT = 1,
	AFTER_DOTS = 2,
	END_SIZE = 8 /* no further entry, and whether that is all */
};

static uint64_t cookie_of(uint64_t position)
{
	return position <= AFTER_DOTS ? position | STANDS_FOR_LOW : position;
}

static uint64_t position_of(uint64_t cookie)
{
	if (cookie <= AFTER_DOTS)
		return 0;
	return (cookie ^ STANDS_FOR_LOW) <= AFTER_DOTS ? cookie ^ STANDS_FOR_LOW : cookie;
}

static bool add(struct nfs_listing *listing, const struct nfs_entry *entry)
{
	struct rpc_writer *reply = &listing->request->reply;
	size_t before = reply->size;

	writer_u32(reply, true);
	listing->put(listing->request, entry);
	listing->is_full = reply->size + END_SIZE > listing->limit || reply->has_failed;
	if (listing->is_full) {
		reply->size = before;
		return false;
	}
	listing->count++;
	listing->cookie = entry->cookie;
	return true;
}

static enum status add_found(struct nfs_listing *listing, const struct files_target *target,
			     const char *name, uint64_t cookie)
{
	struct file_attr attr;
	enum status st = files_stat(listing->request->call, target, &attr);

	if (st == ST_OK)
		add(listing, &(struct nfs_entry){ name, cookie, listing->request->export, &attr });
	if (st != ST_NOT_FOUND)
		return st;
	listing->cookie = cookie;
	return ST_OK;
}

static bool take(void *context, const struct dir_entry *found, bool size_may_lag)
{
	struct nfs_listing *listing = context;
	const struct nfs_entry entry = { found->name, cookie_of(found->cookie),
					 listing->request->export, &found->attr };

	if (!size_may_lag || !listing->shows_sizes)
		return add(listing, &entry);
	text_copy(listing->lagging, sizeof(listing->lagging), entry.name);
	listing->lagging_cookie = entry.cookie;
	return false;
}

static enum status add_page(struct nfs_listing *listing, const struct files_target *directory)
{
	struct files_listing page = { .cookie = position_of(listing->cookie),
				      .take = take,
				      .context = listing };
	uint64_t first = page.cookie;
	enum status st = files_list(listing->request->call, directory, &page);

	if (st == ST_OK && page.cookie != first)
		listing->cookie = cookie_of(page.cookie);
	listing->is_finished = st == ST_OK && page.finished;
	return st == ST_INVALID ? nfs_refuse(listing->request, NFSERR_BAD_COOKIE) : st;
}

static enum status add_some(struct nfs_listing *listing, const struct nfs_file *directory)
{
	struct files_target target = nfs_target(directory, "");
	enum status st;

	if (listing->has_dots && listing->cookie == 0)
		return add_found(listing, &target, ".", AFTER_DOT);
	if (listing->has_dots && listing->cookie == AFTER_DOT) {
		target.name.path = nfs_is_export_root(directory) ? "" : "..";
		return add_found(listing, &target, "..", AFTER_DOTS);
	}
	if (!*listing->lagging)
		return add_page(listing, &target);
	target.name.path = listing->lagging;
	st = add_found(listing, &target, listing->lagging, listing->lagging_cookie);
	if (st == ST_OK)
		*listing->lagging = '\0';
	return st;
}

static enum status add_export(struct nfs_listing *listing)
{
	struct nfs_request *request = listing->request;
	uint64_t index = MAX(listing->cookie, AFTER_DOTS) - AFTER_DOTS;
	const struct nfs_export *export;
	struct files_target target;
	struct nfs_file root;
	enum status st;

	listing->is_finished = index >= request->nfs->server->config->share_count;
	if (listing->is_finished)
		return ST_OK;
	export = &request->nfs->exports[index];
	root = nfs_export_root(export);
	target = nfs_target(&root, "");
	st = nfs_enter(request, export);
	if (st == ST_OK)
		return add_found(listing, &target, export->access.config->name,
				 index + AFTER_DOTS + 1);
	listing->cookie = index + AFTER_DOTS + 1;
	return st == ST_DENIED ? ST_OK : st;
}

/* After a wait that was too long, the entries so far are a page too. */
enum status nfs_list(struct nfs_request *request, const struct nfs_file *directory,
		     struct nfs_listing *listing)
{
	enum status st = S_ISDIR(directory->type) ? ST_OK : ST_NOT_DIRECTORY;

	listing->request = request;
	while (st == ST_OK && !listing->is_full && !listing->is_finished)
		st = directory->export ? add_some(listing, directory) : add_export(listing);
	if (st != ST_OK && !(st == ST_CANCELLED && listing->count > 0))
		return st;
	if ((listing->count == 0 && !listing->is_finished) ||
	    request->reply.size + END_SIZE > listing->limit)
		return nfs_refuse(request, NFSERR_TOOSMALL);
	writer_u32(&request->reply, false);
	writer_u32(&request->reply, listing->is_finished);
	return ST_OK;
}
