/* Delegations: grants that come with an open of their own, and end with it. */
#include "server/files/internal.h"

static bool grant_whole(const struct handle *first, const struct backer *backer, bool for_writing)
{
	const unsigned wanted = for_writing ? CACHE_BATCH : CACHE_R | CACHE_H;
	struct oplock_grant *grant = first->open.grant;
	uint32_t term;

	if (!first->link || !grant || grant->held || !first->open.is_for_data ||
	    first->lock_claim == CLAIM_FORFEIT || first->link->core.delete_pending ||
	    atomic_load(&first->client->files->stopping) || !client_may_cache(first->client, &term))
		return false;
	oplock_request(grant, NULL, wanted & backer_allows(backer, grant, wanted));
	if (grant->held != wanted)
		oplock_abandon(grant);
	return grant->held != CACHE_NONE;
}

static void open_again(struct handle *handle, const struct handle *first)
{
	struct node *node = first->node;

	handle->open = (struct oplock_open){ .mode = { first->open.mode.access, ACCESS_ALL },
					     .grant = first->open.grant,
					     .name = first->open.name };
	oplock_open_again(&node->core, &handle->open);
	node->references++;
	handle->share = first->share;
	handle->node = node;
	handle->key = first->key;
	handle->parent_key = first->parent_key;
	handle->link = first->link;
	handle->is_delegation = true;
	handle->is_regular = first->is_regular;
	handle->is_writer = first->is_writer;
	vfs_file_count_writer(&node->file, handle->is_writer);
	handle->flush_failures_seen = node->flush_failures;
	list_append(&node->handles, &handle->in_node);
	handle_publish(handle, NULL);
	if (events_wanted(node->files->events))
		events_publish(node->files->events, "open", describe_handle(handle));
}

static bool delegate(struct handle *handle, const struct handle *first, bool for_writing,
		     struct delegated *delegated)
{
	struct backer backer = backer_for(first->share, first->is_regular, first->is_stream);
	struct node *node = first->node;
	bool is_given = backer_watch(&backer, node, NULL, NULL, false) == ST_OK &&
			backer_lease(&backer, node, false) == ST_OK;

	shard_lock(node->shard);
	is_given = is_given && grant_whole(first, &backer, for_writing);
	if (is_given) {
		open_again(handle, first);
		*delegated = (struct delegated){ handle->number, handle->open.grant->sequence };
	}
	backer_end(&backer);
	node_review(node);
	shard_unlock(node->shard);
	return is_given;
}

bool files_client_delegate(struct files_client *client, uint64_t handle_id, bool for_writing,
			   struct delegated *delegated)
{
	struct handle *first = handle_get(client, handle_id);
	enum status why_not;
	struct handle *handle = first ? handle_new(client, &why_not) : NULL;
	bool is_given = false;

	if (handle) {
		is_given = delegate(handle, first, for_writing, delegated);
		handle_put(handle, false);
	}
	if (first)
		handle_put(first, false);
	return is_given;
}
