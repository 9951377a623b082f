/* What a grant needs so that local programs cannot go behind it: a watch, and for data a lease. */
#include "server/files/internal.h"
#include "util/log.h"

/* clang-format off */
static const struct {
	const char *name, *remedy;
} causes[BACKINGS] = {
	[UNBACKED_OPEN_LOCALLY]  = { "open-locally", NULL },
	[UNBACKED_NOT_OWNER]     = { "not-owner", "files of other users are not cached; give tenured CAP_LEASE, or set local-access to notify" },
	[UNBACKED_FILESYSTEM]    = { "file-system", "nothing is cached on a file system whose changes this kernel cannot see; set local-access to none if only Tenure uses it" },
	[UNBACKED_NO_DESCRIPTOR] = { "no-descriptor", NULL },
	[UNBACKED_NO_WATCH]      = { "no-watch", "what cannot be watched is not cached; raise watches and fs.inotify.max_user_watches, or let tenured read the directory" },
	[UNBACKED_CHANGING]      = { "changing", NULL },
	[UNBACKED_SHARE_GONE]    = { "share-gone", NULL },
};
/* clang-format on */

const char *backing_name(enum backing backing)
{
	return causes[backing].name;
}

void share_warn_once(struct share *share, enum backing cause)
{
	if (causes[cause].remedy &&
	    !(atomic_fetch_or(&share->warned_of, 1u << cause) & (1u << cause)))
		log_warning("share %s: %s", share->config->name, causes[cause].remedy);
}

struct backer backer_for(struct share *share, bool is_regular, bool is_stream)
{
	enum local_access access = is_stream ? LOCAL_NONE : share->config->local_access;

	return (struct backer){ .share = share,
				.needs_watch = access != LOCAL_NONE,
				.needs_lease = access == LOCAL_STRICT && is_regular };
}

enum status backer_watch(struct backer *backer, struct node *node, const struct vfs_object *file,
			 const struct file_attr *as_seen, bool may_block)
{
	const struct vfs_covering covering = { backer->share->export, &node->id, file, as_seen };

	if (!backer->needs_watch)
		return ST_OK;
	atomic_store(&node->may_be_covered, true);
	return vfs_cover(&covering, may_block, &backer->refusal);
}

enum status backer_lease(struct backer *backer, struct node *node, bool may_block)
{
	struct files *files = node->files;
	struct file_id oldest;
	enum status st;

	if (!backer->needs_lease || backer->refusal != BACKED)
		return ST_OK;
	if (!backer->node)
		atomic_fetch_add(&node->backers, 1);
	backer->node = node;
	st = vfs_file_lease(&node->file, may_block, &backer->refusal);
	while (vfs_break_surplus_lease(files->vfs, &oldest))
		lease_yield(files, &oldest, "descriptors");
	return st;
}

void backer_end(struct backer *backer)
{
	if (backer->node)
		atomic_fetch_sub(&backer->node->backers, 1);
	*backer = (struct backer){ 0 };
}

/* With neither H nor an open, a lasting holder must open the file before it uses cached data. */
static bool could_cover_data(const struct oplock_grant *grant)
{
	return !holder_rules[grant->kind].outlives_opens || grant->data_opens > 0;
}

static void note_refusal(const struct backer *backer, struct grant *grant, enum backing cause)
{
	struct node *node = node_of(grant->core.file);
	json_t *details;

	node->refusal = cause;
	atomic_fetch_add(&node->files->refusals[cause], 1);
	share_warn_once(backer->share, cause);
	if (!events_wanted(node->files->events))
		return;
	details = describe_grant(grant);
	json_object_set_new(details, "cause", json_string(backing_name(cause)));
	events_publish(node->files->events, "refuse", details);
}

/* A change or a break marks the file first and takes the shard's lock after, so none slips by. */
static unsigned backed_rights(const struct backer *backer, const struct oplock_grant *grant)
{
	struct node *node = node_of(grant->file);

	if (atomic_load(&backer->share->is_gone))
		return CACHE_NONE;
	if (backer->needs_watch && !vfs_is_covered(node->files->vfs, &node->id))
		return CACHE_NONE;
	if (!backer->needs_lease || vfs_file_lease_state(&node->file) == LEASE_HELD)
		return CACHE_BATCH;
	return could_cover_data(grant) ? CACHE_NONE : CACHE_R;
}

unsigned backer_allows(const struct backer *backer, struct oplock_grant *grant, unsigned wanted)
{
	enum backing cause = backer->refusal == BACKED ? UNBACKED_CHANGING : backer->refusal;
	unsigned backed;

	if (!backer->share || !(wanted | grant->held))
		return CACHE_BATCH;
	backed = backed_rights(backer, grant);
	if (atomic_load(&backer->share->is_gone))
		cause = UNBACKED_SHARE_GONE;
	if (wanted & ~backed)
		note_refusal(backer, grant_of(grant), cause);
	else if (wanted)
		node_of(grant->file)->refusal = BACKED;
	if (grant->held & ~backed)
		oplock_recall(grant, CACHE_NONE, backing_name(cause));
	return backed;
}

static bool any_covers_data(const struct list *grants)
{
	list_each(at, grants)
		if (could_cover_data(container_of(at, struct oplock_grant, link)))
			return true;
	return false;
}

bool node_needs_lease(const struct node *node)
{
	const struct oplock_file *file = &node->core;

	if (vfs_file_lease_state(&node->file) == LEASE_HELD && atomic_load(&node->backers) > 0)
		return true;
	return file->handle_holders ||
	       (!list_empty(&node->handles) &&
		(any_covers_data(&file->breaking) || any_covers_data(&file->steady)));
}

/* The kernel counts from the local open, and then lets it go on whatever the holders have done. */
static void start_yielding(struct node *node, const char *cause)
{
	uint64_t allowed_ms = node->files->outside.lease_break_time_ms;

	if (vfs_file_lease_state(&node->file) != LEASE_BROKEN || node->yields_by_ms)
		return;
	node->yields_by_ms = node->shard->env.now_ms + allowed_ms - MIN(allowed_ms / 4, 2000);
	node_recall(node, CACHE_NONE, NULL, cause);
}

void node_check_lease(struct node *node)
{
	start_yielding(node, backing_name(UNBACKED_OPEN_LOCALLY));
}

void lease_yield(struct files *files, const struct file_id *id, const char *cause)
{
	struct shard *shard = shard_of(files, id);
	struct node *node;

	shard_lock(shard);
	node = node_find(shard, id);
	if (node) {
		start_yielding(node, cause);
		node_review(node);
	}
	shard_unlock(shard);
}
