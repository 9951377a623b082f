/* The life of grants, above all of those that outlive their opens and so count against a limit. */
#include <stdlib.h>

#include "server/files/internal.h"

static bool is_at_limit(struct files_client *client)
{
	return atomic_load(&client->grants_without_opens) >=
	       client->files->config->grants_per_client;
}

struct oplock_grant *grant_find_lasting(struct files_call *call, struct node *node,
					const struct oplock_key *key)
{
	struct oplock_grant *found = oplock_find(&node->core, key);
	struct grant *grant;

	if (found && found->kind == HOLDER_NATIVE)
		oplock_make_lasting(found);
	if (found)
		return found->kind == HOLDER_LASTING ? found : NULL;
	grant = is_at_limit(call->client) ? NULL : malloc(sizeof(*grant));
	if (!grant)
		return NULL;
	*grant = (struct grant){
		.core = { .key = *key, .kind = HOLDER_LASTING },
		.client = call->client,
		.share = call->access.share,
	};
	oplock_attach(&node->core, &grant->core);
	return &grant->core;
}

static bool has_delete_pending(const struct node *node)
{
	list_each(at, &node->links) {
		const struct link *link = container_of(at, struct link, in_node);

		if (link->core.delete_pending && !link->gone)
			return true;
	}
	return false;
}

struct grant_report grant_raise(struct files_call *call, struct oplock_grant *grant,
				const struct backer *backer, const struct oplock_ticket *ticket,
				unsigned wanted)
{
	struct node *node = node_of(grant->file);
	struct grant_report report = { 0 };
	unsigned backed = backer_allows(backer, grant, wanted), allowed = CACHE_BATCH;

	report.is_unbacked = !backed;
	if (grant->kind == HOLDER_LASTING && has_delete_pending(node))
		allowed &= ~CACHE_H;
	if (client_may_cache(call->client, &report.term)) {
		if (!atomic_load(&node->files->stopping))
			oplock_request(grant, ticket, wanted & allowed & backed);
		report.rights = grant->held & allowed;
	}
	report.is_unleased = (report.rights & CACHE_W) &&
			     grant_of(grant)->share->config->local_access == LOCAL_NOTIFY;
	report.sequence = oplock_report(grant);
	report.is_breaking = grant->state != GRANT_STEADY;
	report.has_locks = (report.rights & CACHE_LEVEL1) == CACHE_R &&
			   lock_file_has_mandatory(&node->core.locks);
	return report;
}

/* A last close can take a client beyond its limit. The grant is then asked back. */
static void count(struct grant *grant, bool counts)
{
	if (counts == grant->is_counted)
		return;
	if (counts && grant->was_opened && is_at_limit(grant->client))
		oplock_recall(&grant->core, CACHE_NONE, "limit");
	grant->is_counted = counts;
	atomic_fetch_add(&grant->client->grants_without_opens, counts ? 1 : SIZE_MAX);
}

/* Its holder will name the file by its id alone. */
static void enlist(struct grant *grant, struct node *node)
{
	list_append(&grant->client->lasting[node->shard - node->files->shards], &grant->in_client);
	vfs_keep_name(node->files->vfs, &node->id, true);
	node->name_is_kept = true;
}

bool grant_settle(struct oplock_grant *core)
{
	struct grant *grant = grant_of(core);
	struct node *node = node_of(core->file);
	bool is_idle;

	if (core->kind == HOLDER_LASTING) {
		if (!list_linked(&grant->in_client) && (core->held || core->opens))
			enlist(grant, node);
		grant->was_opened |= core->opens > 0;
		count(grant, core->held && !core->opens);
	}
	is_idle = oplock_detach_if_idle(core);
	if (is_idle) {
		list_remove(&grant->in_client);
		free(grant);
	}
	node_free_if_unused(node);
	return !is_idle;
}

/* Those without an open may be far too many for a notice each. */
static void end(struct grant *grant, bool even_if_open)
{
	if (grant_is_dormant(grant)) {
		dormant_free(grant);
		return;
	}
	if (!grant->core.opens)
		oplock_abandon(&grant->core);
	else if (even_if_open)
		oplock_revoke(&grant->core, "lease-ended");
	node_review(node_of(grant->core.file));
	grant_settle(&grant->core);
}

static void end_all(struct files_client *client, bool even_if_open)
{
	for (int i = 0; i < SHARD_COUNT; i++) {
		shard_lock(&client->files->shards[i]);
		list_each_safe(at, &client->lasting[i])
			end(container_of(at, struct grant, in_client), even_if_open);
		shard_unlock(&client->files->shards[i]);
	}
}

void files_client_release_all(struct files_client *client)
{
	end_all(client, false);
}

void lasting_revoke_all(struct files_client *client)
{
	end_all(client, true);
}

bool lasting_any_held(struct files_client *client)
{
	bool any = false;

	for (int i = 0; i < SHARD_COUNT && !any; i++) {
		const struct list *grants = &client->lasting[i];

		shard_lock(&client->files->shards[i]);
		for (struct list *at = grants->next; !any && at != grants; at = at->next)
			any = container_of(at, struct grant, in_client)->core.held;
		shard_unlock(&client->files->shards[i]);
	}
	return any;
}
