#include "server/files/inspect.h"

#include <stdio.h>
#include <string.h>

#include "server/files/internal.h"
#include "util/json.h"

static void find_path(const struct share *share, const struct file_id *id, const char *leaf,
		      char separator, char path[PATH_MAX])
{
	size_t length;

	if (!vfs_last_path(share->export, id, path))
		snprintf(path, PATH_MAX, "?");
	length = strlen(path);
	snprintf(path + length, PATH_MAX - length, "%.*s%s", *leaf && (length || separator != '/'),
		 &separator, leaf);
}

static json_t *describe_path(const struct share *share, const struct file_id *id,
			     const struct link *link)
{
	char path[PATH_MAX];

	find_path(share, id, link ? link->name : "", link && link->is_stream ? ':' : '/', path);
	return json_text(path);
}

enum status files_describe_handle(struct files_call *call, uint64_t handle_id,
				  struct handle_facts *facts)
{
	struct subject subject = { 0 };
	enum status st = subject_find_handle(call, handle_id, &subject);
	const struct link *link;

	if (st != ST_OK)
		return subject_end(call, &subject, st, NULL);
	shard_lock(subject.handle->node->shard);
	link = subject.handle->link;
	if (link) {
		find_path(subject.handle->share, &link->parent, link->is_stream ? "" : link->name,
			  '/', facts->path);
		snprintf(facts->stream, sizeof(facts->stream), "%s",
			 link->is_stream ? link->name : "");
		facts->delete_pending = link->core.delete_pending || link->gone;
	}
	shard_unlock(subject.handle->node->shard);
	return subject_end(call, &subject, link ? ST_OK : ST_BAD_HANDLE, NULL);
}

static const char *letters(unsigned access, const char *if_none)
{
	static const char *const names[] = { NULL, "r", "w", "rw", "d", "rd", "wd", "rwd" };

	return access & ACCESS_ALL ? names[access & ACCESS_ALL] : if_none;
}

json_t *describe_whose(const struct handle *handle)
{
	const struct link *link = handle->link;
	enum handle_kind kind = handle->kind;

	/* clang-format off */
	return json_pack("{sI so so so? so? so?}",
		"client", (json_int_t)handle->client->info.id,
		"user", json_text(handle->client->info.caller.user),
		"share", json_text(handle->share->config->name),
		"path", kind == HANDLE_FILE ? describe_path(handle->share, &link->parent, link) : NULL,
		"name", kind == HANDLE_NAME ? json_text(link->name) : NULL,
		"semaphore", kind == HANDLE_SEMAPHORE ? json_text(link->name) : NULL);
	/* clang-format on */
}

json_t *describe_handle(const struct handle *handle)
{
	const struct oplock_grant *grant = handle->open.grant;
	bool breaking = grant && grant->state != GRANT_STEADY;
	bool is_file = handle->kind == HANDLE_FILE;
	json_t *row = json_pack("{sI}", "id", (json_int_t)handle->id);

	json_object_update_new(row, describe_whose(handle));
	/* clang-format off */
	json_object_update_new(row, json_pack("{ss? ss? ss ss? ss? sb sb}",
		"access", is_file ? letters(handle->open.mode.access, "attr") : NULL,
		"sharing", is_file ? letters(handle->open.mode.share, "none") : NULL,
		"oplock", rights_name(grant ? grant->held : CACHE_NONE),
		"breaking_to", breaking ? rights_name(grant->target) : NULL,
		"refused", grant && !grant->held ? backing_name(handle->node->refusal) : NULL,
		"delete_pending", handle->link->core.delete_pending,
		"unlinked", is_file && handle->link->gone));
	/* clang-format on */
	return row;
}

json_t *describe_grant(const struct grant *grant)
{
	/* clang-format off */
	return json_pack("{sI so so so}",
		"client", (json_int_t)grant->client->info.id,
		"user", json_text(grant->client->info.caller.user),
		"share", json_text(grant->share->config->name),
		"path", describe_path(grant->share, &node_of(grant->core.file)->id, NULL));
	/* clang-format on */
}

json_t *describe_client(const struct files_client *client)
{
	/* clang-format off */
	return json_pack("{sI so ss ss so}",
		"id", (json_int_t)client->info.id,
		"user", json_text(client->info.caller.user),
		"door", client->info.door,
		"address", client->info.address,
		"since", json_time(client->since));
	/* clang-format on */
}

json_t *files_describe_clients(struct files *files)
{
	json_t *clients = json_array();

	pthread_mutex_lock(&files->clients_lock);
	list_each(at, &files->clients) {
		struct files_client *client = container_of(at, struct files_client, in_files);
		json_t *row = describe_client(client);

		pthread_mutex_lock(&client->lock);
		json_object_set_new(row, "opens", json_integer((json_int_t)client->by_id.count));
		json_object_set_new(row, "lapsed", json_boolean(client->lapsed));
		pthread_mutex_unlock(&client->lock);
		json_object_set_new(
			row, "grants_without_opens",
			json_integer((json_int_t)atomic_load(&client->grants_without_opens)));
		json_object_set_new(row, "requests",
				    json_integer((json_int_t)atomic_load(&client->calls)));
		json_array_append_new(clients, row);
	}
	pthread_mutex_unlock(&files->clients_lock);
	return clients;
}

static void describe_handles(struct node *node, void *opens)
{
	list_each(at, &node->handles)
		json_array_append_new(opens,
				      describe_handle(container_of(at, struct handle, in_node)));
}

json_t *files_describe_opens(struct files *files)
{
	json_t *opens = json_array();

	nodes_each(files, NODES_IN_USE, describe_handles, opens);
	return opens;
}

struct totals {
	json_int_t clients, opens, grants, grants_without_opens, breaking, waiting;
};

static json_int_t length_of(const struct list *list)
{
	json_int_t length = 0;

	list_each(at, list)
		length++;
	return length;
}

static void add_to_totals(struct node *node, void *context)
{
	struct totals *totals = context;
	json_int_t breaking = length_of(&node->core.breaking);

	totals->opens += length_of(&node->handles);
	totals->grants += length_of(&node->core.steady) + breaking;
	totals->breaking += breaking;
	totals->waiting += length_of(&node->core.queue);
}

static json_int_t count_dormant(struct files *files)
{
	size_t count = 0;

	for (int i = 0; i < SHARD_COUNT; i++) {
		shard_lock(&files->shards[i]);
		count += files->shards[i].dormant.count;
		shard_unlock(&files->shards[i]);
	}
	return (json_int_t)count;
}

static json_t *describe_refusals(struct files *files)
{
	json_t *counts = json_object();

	for (enum backing cause = BACKED + 1; cause < BACKINGS; cause++)
		if (atomic_load(&files->refusals[cause]))
			json_object_set_new(
				counts, backing_name(cause),
				json_integer((json_int_t)atomic_load(&files->refusals[cause])));
	return counts;
}

static json_t *describe_gone_shares(struct files *files)
{
	json_t *names = json_array();

	for (size_t i = 0; i < files->config->share_count; i++)
		if (atomic_load(&files->shares[i].is_gone))
			json_array_append_new(names, json_text(files->config->shares[i].name));
	return names;
}

json_t *files_describe_totals(struct files *files)
{
	struct totals totals = { .grants = count_dormant(files) };

	nodes_each(files, NODES_ALL, add_to_totals, &totals);
	pthread_mutex_lock(&files->clients_lock);
	totals.clients = length_of(&files->clients);
	list_each(at, &files->clients)
		totals.grants_without_opens += (json_int_t)atomic_load(
			&container_of(at, struct files_client, in_files)->grants_without_opens);
	pthread_mutex_unlock(&files->clients_lock);
	/* clang-format off */
	return json_pack("{sI sI sI sI sI sI sI sI sI sI sI sI sI so so so}",
		"clients", totals.clients,
		"opens", totals.opens,
		"grants", totals.grants,
		"grants_without_opens", totals.grants_without_opens,
		"breaking", totals.breaking,
		"waiting", totals.waiting,
		"requests", (json_int_t)atomic_load(&files->calls),
		"breaks", (json_int_t)atomic_load(&files->breaks_sent),
		"revoked", (json_int_t)atomic_load(&files->grants_revoked),
		"descriptors", (json_int_t)vfs_descriptors_in_use(files->vfs),
		"leases", (json_int_t)vfs_leases_in_use(files->vfs),
		"watches", (json_int_t)vfs_watches_in_use(files->vfs),
		"overflows", (json_int_t)atomic_load(&files->overflows),
		"refused_grants", describe_refusals(files),
		"shares_gone", describe_gone_shares(files),
		"grace_awaits", describe_grace(files));
	/* clang-format on */
}
