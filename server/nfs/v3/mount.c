/* MOUNT: the handle for a path, and lists of exports and mounts. The latter is only for showing. */
#include <stdlib.h>

#include "server/nfs/v3/internal.h"

enum {
	MOST_MOUNTS = 1024
};

struct mount {
	struct list link;
	struct address_text host;
	char path[];
};

struct mount_call {
	struct nfs_request base;
	char path[MOUNT_LONGEST_PATH + 1];
};

static void forget(struct nfs3 *v3, struct mount *mount)
{
	list_remove(&mount->link);
	v3->mount_count--;
	free(mount);
}

void mounts_clear(struct nfs3 *v3)
{
	list_each_safe(at, &v3->mounts)
		forget(v3, container_of(at, struct mount, link));
}

/* With `path` NULL, of all that the host has. */
static void note(struct nfs_request *request, const char *path, bool is_mounted)
{
	struct nfs3 *v3 = request->nfs->v3;
	const struct address_text host = address_format_host(&request->connection->peer);
	struct mount *added = is_mounted ? calloc(1, sizeof(*added) + strlen(path) + 1) : NULL;

	pthread_mutex_lock(&v3->lock);
	list_each_safe(at, &v3->mounts) {
		struct mount *mount = container_of(at, struct mount, link);

		if ((added && v3->mount_count >= MOST_MOUNTS) ||
		    (strcmp(mount->host.text, host.text) == 0 &&
		     (!path || strcmp(mount->path, path) == 0)))
			forget(v3, mount);
	}
	if (added) {
		added->host = host;
		memcpy(added->path, path, strlen(path) + 1);
		list_append(&v3->mounts, &added->link);
		v3->mount_count++;
	}
	pthread_mutex_unlock(&v3->lock);
}

static enum status mount_path(struct nfs_request *request, const char *path)
{
	const char *name = path + strspn(path, "/"), *below = name + strcspn(name, "/");
	const struct nfs_export *export =
		nfs_export_named(request->nfs, (span){ name, (u_int)(below - name) });
	const struct files_target target = { .name = { .path = below, .follow = true } };
	struct file_attr attr;
	struct nfs_file found;
	enum status st = export ? nfs_enter(request, export) : ST_NOT_FOUND;

	if (st == ST_OK)
		st = files_stat(request->call, &target, &attr);
	if (st != ST_OK || !S_ISDIR(attr.mode))
		return st == ST_OK ? ST_NOT_DIRECTORY : st;
	found = nfs_file_of(export, &attr);
	writer_u32(&request->reply, NFS_OK);
	nfs_put_handle(request->nfs, &request->reply, &found);
	writer_u32(&request->reply, 1);
	writer_u32(&request->reply, AUTH_SYS);
	note(request, path, true);
	return ST_OK;
}

static void put_item(struct rpc_writer *reply, const char *text)
{
	writer_u32(reply, true);
	writer_opaque(reply, text, strlen(text));
}

static void list_mounts(struct nfs_request *request)
{
	struct nfs3 *v3 = request->nfs->v3;

	pthread_mutex_lock(&v3->lock);
	list_each(at, &v3->mounts) {
		const struct mount *mount = container_of(at, struct mount, link);

		put_item(&request->reply, mount->host.text);
		writer_opaque(&request->reply, mount->path, strlen(mount->path));
	}
	pthread_mutex_unlock(&v3->lock);
	writer_u32(&request->reply, false);
}

static void list_exports(struct nfs_request *request)
{
	for (size_t i = 0; i < request->nfs->server->config->share_count; i++) {
		const struct nfs_export *export = &request->nfs->exports[i];
		char text[NAME_MAX + 2];

		if (!nfs_export_admits(export, &request->connection->peer))
			continue;
		snprintf(text, sizeof(text), "/%s", export->access.config->name);
		put_item(&request->reply, text);
		for (size_t j = 0; j < export->network_count; j++) {
			snprintf(text, sizeof(text), "%s/%u",
				 address_format_host(&export->networks[j].first).text,
				 export->networks[j].bits);
			put_item(&request->reply, text);
		}
		writer_u32(&request->reply, false);
	}
	writer_u32(&request->reply, false);
}

static enum status run(struct nfs_request *request)
{
	const char *path = container_of(request, struct mount_call, base)->path;
	uint32_t procedure = request->message.procedure.number;

	if (procedure == MOUNT_MNT)
		return mount_path(request, path);
	if (procedure == MOUNT_DUMP)
		list_mounts(request);
	else if (procedure == MOUNT_EXPORT)
		list_exports(request);
	else
		note(request, procedure == MOUNT_UMNT ? path : NULL, false);
	return ST_OK;
}

/* It has no way to say "later". */
static uint32_t patience_ms(struct nfs_request *request)
{
	return WAIT_FOREVER;
}

static void finish(struct nfs_request *request, enum status st)
{
	uint32_t error = nfs_error(request, st);

	if (error != NFS_OK)
		writer_u32(&request->reply, error == NFSERR_DELAY ? NFSERR_IO : error);
}

static bool take_path(struct mount_call *call)
{
	span path;

	if (!rpc_take(&call->base.message, TAKES(span), &path) || path.size > MOUNT_LONGEST_PATH ||
	    memchr(path.bytes, '\0', path.size))
		return false;
	memcpy(call->path, path.bytes, path.size);
	return true;
}

void mount_start(struct nfs_connection *connection, struct record **record,
		 const struct rpc_message *message, const struct nfs_caller *caller)
{
	static const struct nfs_handlers handlers = { run, patience_ms, finish };
	struct mount_call *call =
		nfs_request_new(connection, record, message, caller, sizeof(*call));
	uint32_t procedure = message->procedure.number;

	if (!call)
		return;
	if (procedure > MOUNT_EXPORT)
		nfs_request_refuse(&call->base, PROC_UNAVAIL);
	else if ((procedure == MOUNT_MNT || procedure == MOUNT_UMNT) && !take_path(call))
		nfs_request_refuse(&call->base, GARBAGE_ARGS);
	else if (procedure == MOUNT_MNT && !nfs3_find_client(&call->base))
		nfs_request_refuse(&call->base, SYSTEM_ERR);
	else
		nfs_request_start(&call->base, &handlers);
}
