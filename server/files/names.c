/*
 * Names to lock, and semaphores. Each is a node without a file, so that its handles are counted,
 * closed and listed like any other.
 */
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "server/files/internal.h"
#include "util/text.h"

/* vfs gives no file system this number. */
#define NO_FILESYSTEM 0

/* No share's name has a slash. A peer cannot find two names that make one id. */
static enum status make_id(const struct share *share, enum handle_kind kind, const char *name,
			   struct file_id *id)
{
	uint64_t digest[EVP_MAX_MD_SIZE / sizeof(uint64_t)];
	char *whole;
	int length = asprintf(&whole, "%s/%s/%s", share->config->name,
			      kind == HANDLE_SEMAPHORE ? "semaphore" : "name", name);
	bool done;

	if (length < 0)
		return ST_NO_MEMORY;
	done = EVP_Digest(whole, (size_t)length, (unsigned char *)digest, NULL, EVP_sha256(), NULL);
	free(whole);
	if (done)
		*id = (struct file_id){ NO_FILESYSTEM, digest[0], digest[1] };
	return done ? ST_OK : ST_NO_MEMORY;
}

/* All the node's handles share one link, which holds the name and is in no directory. */
static struct link *choose_link(struct node *node, const char *name)
{
	struct link *link;

	if (!list_empty(&node->links))
		return container_of(node->links.next, struct link, in_node);
	link = calloc(1, sizeof(*link));
	if (!link)
		return NULL;
	link->node = node;
	link->gone = true;
	text_copy(link->name, sizeof(link->name), name);
	list_append(&node->links, &link->in_node);
	return link;
}

static enum status record_locked(struct handle *handle, const char *name, unsigned count,
				 const struct reclaimed *reclaimed, struct named *result)
{
	struct node *node = handle->node;

	handle->link = choose_link(node, name);
	if (!handle->link)
		return ST_NO_MEMORY;
	if (list_empty(&node->handles))
		node->core.locks.table.units = count;
	handle->open = (struct oplock_open){ .name = &handle->link->core };
	oplock_open_inert(&handle->open);
	list_append(&node->handles, &handle->in_node);
	handle_publish(handle, reclaimed);
	if (events_wanted(node->files->events))
		events_publish(node->files->events, "open", describe_handle(handle));
	*result = (struct named){ handle->number, node->id, node->core.locks.table.units };
	return ST_OK;
}

static enum status record(struct files_call *call, struct handle *handle, const char *name,
			  unsigned count, uint64_t reclaims, struct named *result)
{
	const struct reclaimed reclaimed = { reclaims, call->passes_gate };
	bool is_repeated = false;
	struct file_id id = { 0 };
	enum status st = make_id(handle->share, handle->kind, name, &id);

	if (st == ST_OK && reclaims)
		st = reclaim_check_number(call, reclaims, &id, &is_repeated);
	*result = (struct named){ reclaims, id, count };
	if (st != ST_OK || is_repeated)
		return st;
	handle->node = node_get(call->files, &id, false, &call->spare_node);
	if (!handle->node)
		return ST_NO_MEMORY;
	shard_lock(handle->node->shard);
	st = record_locked(handle, name, count, reclaims ? &reclaimed : NULL, result);
	shard_unlock(handle->node->shard);
	return st;
}

enum status files_open_name(struct files_call *call, const char *name, unsigned count,
			    uint64_t reclaims, struct named *result)
{
	enum status st = call_check(call, NEEDS_NOTHING);
	struct handle *handle = NULL;

	if (!*name || strlen(name) > NAME_MAX)
		return *name ? ST_NAME_TOO_LONG : ST_INVALID;
	call->passes_gate = reclaims && call_is_in_grace(call);
	if (st == ST_OK)
		st = grace_admit(call);
	if (st == ST_OK)
		handle = handle_new(call->client, &st);
	if (handle) {
		handle->kind = count ? HANDLE_SEMAPHORE : HANDLE_NAME;
		handle->share = call->access.share;
		st = record(call, handle, name, count, reclaims, result);
		handle_put(handle, call->job->may_block);
	}
	call->passes_gate = false;
	return call_leave(call, st);
}

struct semaphore_state semaphore_state(const struct node *node)
{
	const struct lock_file *file = &node->core.locks;
	struct semaphore_state state = {
		.count = file->table.units,
		.value = file->table.units - (unsigned)lock_table_count(&file->table),
	};

	list_each(at, &node->handles)
		state.opens++;
	list_each(at, &file->queue)
		state.waiting += container_of(at, struct lock_member, link)->is_first_on_file;
	return state;
}

enum status files_examine(struct files_call *call, uint64_t handle_id,
			  struct semaphore_state *state)
{
	enum status st = grace_admit(call);
	struct handle *handle = st == ST_OK ? call_get_handle(call, handle_id) : NULL;

	if (!handle)
		return call_leave(call, st == ST_OK ? ST_BAD_HANDLE : st);
	st = ST_INVALID;
	if (handle->kind == HANDLE_SEMAPHORE) {
		shard_lock(handle->node->shard);
		st = handle->link ? ST_OK : ST_BAD_HANDLE;
		*state = semaphore_state(handle->node);
		shard_unlock(handle->node->shard);
	}
	handle_put(handle, call->job->may_block);
	return st;
}
