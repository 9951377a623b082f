/* Clients, their tables of handles, and their leases. */
#include <stdlib.h>

#include "server/files/internal.h"
#include "util/clock.h"

struct files_client *files_client_new(struct files *files, struct client_info *info)
{
	struct files_client *client = calloc(1, sizeof(*client));

	if (!client)
		return NULL;
	info->id = atomic_fetch_add(&files->last_client_id, 1) + 1;
	client->files = files;
	client->info = *info;
	client->since = clock_wall();
	client->references = 1;
	client->term = 1;
	pthread_mutex_init(&client->lock, NULL);
	list_init(&client->handles);
	for (int i = 0; i < SHARD_COUNT; i++)
		list_init(&client->lasting[i]);
	atomic_fetch_add(&files->busy, 1);

	pthread_mutex_lock(&files->clients_lock);
	list_append(&files->clients, &client->in_files);
	pthread_mutex_unlock(&files->clients_lock);
	if (events_wanted(files->events))
		events_publish(files->events, "login", describe_client(client));
	return client;
}

/* With the client's lock held, which it releases. */
static void client_put_and_unlock(struct files_client *client)
{
	struct files *files = client->files;
	bool unused = --client->references == 0;

	pthread_mutex_unlock(&client->lock);
	if (!unused)
		return;
	pthread_mutex_destroy(&client->lock);
	free(client);
	atomic_fetch_sub(&files->busy, 1);
}

void client_use(struct files_client *client)
{
	pthread_mutex_lock(&client->lock);
	client->references++;
	pthread_mutex_unlock(&client->lock);
}

void client_put(struct files_client *client)
{
	pthread_mutex_lock(&client->lock);
	client_put_and_unlock(client);
}

struct handle *handle_new(struct files_client *client, enum status *why_not)
{
	struct handle *handle = NULL;

	pthread_mutex_lock(&client->lock);
	*why_not = ST_TOO_MANY_OPEN;
	if (client->handle_count < client->files->config->opens_per_client) {
		*why_not = ST_NO_MEMORY;
		handle = calloc(1, sizeof(*handle));
	}
	if (handle) {
		handle->client = client;
		handle->references = 1;
		client->references++;
		client->handle_count++;
	}
	pthread_mutex_unlock(&client->lock);
	return handle;
}

void handle_publish(struct handle *handle, const struct reclaimed *reclaimed)
{
	struct files_client *client = handle->client;

	handle->id = atomic_fetch_add(&client->files->last_handle_id, 1) + 1;
	handle->number = reclaimed && reclaimed->handle
				 ? reclaimed->handle
				 : client->enrollment.first_number + handle->id;
	if (reclaimed)
		lock_claim_set(handle, reclaimed->is_whole ? CLAIM_OPEN : CLAIM_FORFEIT);
	pthread_mutex_lock(&client->lock);
	handle->references++;
	handle->listed = true;
	hash_insert(&client->by_id, &handle->by_id, hash_number(handle->number));
	list_append(&client->handles, &handle->in_client);
	pthread_mutex_unlock(&client->lock);
}

struct handle *handle_get(struct files_client *client, uint64_t number)
{
	struct handle *handle = NULL;
	struct hash_link *found;

	pthread_mutex_lock(&client->lock);
	found = hash_find(&client->by_id, hash_number(number));
	if (found) {
		handle = container_of(found, struct handle, by_id);
		handle->references++;
	}
	pthread_mutex_unlock(&client->lock);
	return handle;
}

void handle_ref(struct handle *handle)
{
	pthread_mutex_lock(&handle->client->lock);
	handle->references++;
	pthread_mutex_unlock(&handle->client->lock);
}

void handle_put(struct handle *handle, bool may_block)
{
	struct files_client *client = handle->client;
	bool unused;

	pthread_mutex_lock(&client->lock);
	unused = --handle->references == 0;
	if (unused) {
		list_remove(&handle->in_client);
		client->handle_count--;
	}
	pthread_mutex_unlock(&client->lock);
	if (!unused)
		return;
	if (handle->is_writer)
		vfs_file_count_writer(&handle->node->file, -1);
	if (handle->node)
		node_put(handle->node, may_block);
	free(handle);
	client_put(client);
}

void handle_withdraw(struct handle *handle)
{
	struct files_client *client = handle->client;

	pthread_mutex_lock(&client->lock);
	if (handle->listed) {
		hash_remove(&client->by_id, &handle->by_id);
		handle->references--; /* the caller has another */
	}
	handle->listed = false;
	pthread_mutex_unlock(&client->lock);
}

/* Steps through the handles without keeping the lock, trading one reference for the next. */
static struct handle *next_handle(struct files_client *client, struct handle *previous)
{
	struct handle *handle = NULL;
	struct list *next;

	pthread_mutex_lock(&client->lock);
	next = previous ? previous->in_client.next : client->handles.next;
	if (next != &client->handles) {
		handle = container_of(next, struct handle, in_client);
		handle->references++;
	}
	pthread_mutex_unlock(&client->lock);
	if (previous)
		handle_put(previous, false);
	return handle;
}

void files_client_close(struct files_client *client, uint64_t handle_id)
{
	struct handle *handle = handle_get(client, handle_id);

	if (!handle)
		return;
	handle_abandon(handle);
	handle_put(handle, false);
}

void files_client_close_all(struct files_client *client)
{
	for (struct handle *handle = NULL; (handle = next_handle(client, handle));)
		handle_abandon(handle);
	files_client_release_all(client);
}

static void finish_ending(struct files_client *client)
{
	struct files *files = client->files;

	files_client_close_all(client);
	pthread_mutex_lock(&files->clients_lock);
	list_remove(&client->in_files);
	pthread_mutex_unlock(&files->clients_lock);
	if (events_wanted(files->events))
		events_publish(files->events, "logout", describe_client(client));
	pthread_mutex_lock(&client->lock);
	client->lapsed = false;
	client_put_and_unlock(client);
}

void files_client_end(struct files_client *client)
{
	enrollment_end(client, finish_ending);
}

bool client_has_handles(struct files_client *client)
{
	bool has;

	pthread_mutex_lock(&client->lock);
	has = client->handle_count > 0;
	pthread_mutex_unlock(&client->lock);
	return has;
}

bool files_client_has_locks(struct files_client *client)
{
	return atomic_load(&client->locks) > 0;
}

bool client_may_cache(struct files_client *client, uint32_t *term)
{
	bool lapsed;

	pthread_mutex_lock(&client->lock);
	lapsed = client->lapsed;
	*term = client->term;
	pthread_mutex_unlock(&client->lock);
	return !lapsed && (!atomic_load(&client->enrollment.is_restoring) ||
			   atomic_load(&client->enrollment.is_in_grace));
}

bool files_client_has_lapsed(struct files_client *client)
{
	bool has;

	pthread_mutex_lock(&client->lock);
	has = client->lapsed && !client->is_lapsing;
	pthread_mutex_unlock(&client->lock);
	return has;
}

uint32_t files_client_term(struct files_client *client)
{
	uint32_t term;

	client_may_cache(client, &term);
	return term;
}

bool files_client_is_in_term(struct files_client *client, uint32_t term)
{
	bool is;

	pthread_mutex_lock(&client->lock);
	is = !client->lapsed && client->term == term;
	pthread_mutex_unlock(&client->lock);
	return is;
}

void client_mark_overdue(struct files_client *client, uint64_t until_ms)
{
	pthread_mutex_lock(&client->lock);
	client->overdue_until_ms = until_ms;
	pthread_mutex_unlock(&client->lock);
}

bool files_client_is_overdue(struct files_client *client)
{
	uint64_t until_ms;

	pthread_mutex_lock(&client->lock);
	until_ms = client->is_lapsing ? UINT64_MAX : client->overdue_until_ms;
	pthread_mutex_unlock(&client->lock);
	return (until_ms && clock_ms() < until_ms) || atomic_load(&client->enrollment.is_late);
}

static void take_all_back(struct files_client *client)
{
	for (struct handle *handle = NULL; (handle = next_handle(client, handle));) {
		shard_lock(handle->node->shard);
		if (handle->link && handle->lock_claim == CLAIM_NONE &&
		    client->enrollment.is_enrolled)
			lock_claim_set(handle, CLAIM_OPEN);
		shard_unlock(handle->node->shard);
	}
	/* Only now, so that whoever this lets in finds all the claims there to forfeit. */
	for (struct handle *handle = NULL; (handle = next_handle(client, handle));) {
		shard_lock(handle->node->shard);
		if (handle->link && handle->open.grant)
			oplock_revoke(handle->open.grant, "lease-ended");
		node_review(handle->node);
		locks_drop_client(handle->node, client);
		shard_unlock(handle->node->shard);
	}
	lasting_revoke_all(client);
	pthread_mutex_lock(&client->lock);
	client->overdue_until_ms = 0;
	client->is_lapsing = false;
	pthread_mutex_unlock(&client->lock);
}

void files_client_lapse(struct files_client *client)
{
	pthread_mutex_lock(&client->lock);
	client->lapsed = true;
	client->is_lapsing = true;
	client->term++;
	pthread_mutex_unlock(&client->lock);
	enrollment_lapse(client, take_all_back);
}

void files_client_yield(struct files_client *client)
{
	for (struct handle *handle = NULL; (handle = next_handle(client, handle));) {
		bool is_in_the_way;

		shard_lock(handle->node->shard);
		is_in_the_way = handle->link && handle->link->core.delete_pending;
		shard_unlock(handle->node->shard);
		if (is_in_the_way && files_client_has_lapsed(client))
			handle_take_away(handle);
	}
}

void client_end_lock_claims(struct files_client *client)
{
	for (struct handle *handle = NULL; (handle = next_handle(client, handle));) {
		shard_lock(handle->node->shard);
		lock_claim_set(handle, CLAIM_NONE);
		shard_unlock(handle->node->shard);
	}
}

struct handle *client_find_by_id(struct files_client *client, uint64_t id)
{
	struct handle *handle = NULL;

	pthread_mutex_lock(&client->lock);
	list_each(at, &client->handles)
		if (container_of(at, struct handle, in_client)->id == id &&
		    container_of(at, struct handle, in_client)->listed)
			handle = container_of(at, struct handle, in_client);
	if (handle)
		handle->references++;
	pthread_mutex_unlock(&client->lock);
	return handle;
}

uint32_t files_client_renew(struct files_client *client)
{
	uint32_t term;

	pthread_mutex_lock(&client->lock);
	client->lapsed = false;
	term = client->term;
	pthread_mutex_unlock(&client->lock);
	return term;
}

bool files_client_trusts_cache(struct files_client *client)
{
	bool trusts = false;

	for (struct handle *handle = NULL; (handle = next_handle(client, handle));) {
		const struct oplock_grant *grant;

		shard_lock(handle->node->shard);
		grant = handle->link ? handle->open.grant : NULL;
		trusts |= grant && grant->held && holder_rules[grant->kind].has_lease;
		shard_unlock(handle->node->shard);
	}
	return trusts || lasting_any_held(client);
}
