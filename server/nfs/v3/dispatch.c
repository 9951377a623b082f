/* Version 3's procedures: what each takes, and running one. */
#include <stdlib.h>

#include "server/nfs/v3/internal.h"
#include "util/text.h"

enum {
	PATIENCE_MS = 5000 /* as long as Linux waits after JUKEBOX */
};

struct procedure3 {
	procedure3_run *run;
	xdrproc_t decode;	/* what follows the handle; may be NULL */
	unsigned failure_words; /* after an error: one for each set of attributes that is absent */
	bool runs_once;
};

/* clang-format off */
static const struct procedure3 procedures[] = {
	[NFS3_GETATTR]     = { do3_getattr,     NULL,                    0, false },
	[NFS3_SETATTR]     = { do3_setattr,     TAKES(nfs3_setattr),     2, true },
	[NFS3_LOOKUP]      = { do3_lookup,      TAKES(span),             1, false },
	[NFS3_ACCESS]      = { do3_access,      TAKES(u_int),            1, false },
	[NFS3_READLINK]    = { do3_readlink,    NULL,                    1, false },
	[NFS3_READ]        = { do3_read,        TAKES(nfs3_range),       1, false },
	[NFS3_WRITE]       = { do3_write,       TAKES(nfs3_write),       2, true },
	[NFS3_CREATE]      = { do3_create,      TAKES(nfs3_create),      2, true },
	[NFS3_MKDIR]       = { do3_mkdir,       TAKES(nfs3_mkdir),       2, true },
	[NFS3_SYMLINK]     = { do3_symlink,     TAKES(nfs3_symlink),     2, true },
	[NFS3_MKNOD]       = { do3_mknod,       TAKES(nfs3_mknod),       2, true },
	[NFS3_REMOVE]      = { do3_remove,      TAKES(span),             2, true },
	[NFS3_RMDIR]       = { do3_rmdir,       TAKES(span),             2, true },
	[NFS3_RENAME]      = { do3_rename,      TAKES(nfs3_rename),      4, true },
	[NFS3_LINK]        = { do3_link,        TAKES(nfs3_place),       3, true },
	[NFS3_READDIR]     = { do3_readdir,     TAKES(nfs3_readdir),     1, false },
	[NFS3_READDIRPLUS] = { do3_readdirplus, TAKES(nfs3_readdirplus), 1, false },
	[NFS3_FSSTAT]      = { do3_fsstat,      NULL,                    1, false },
	[NFS3_FSINFO]      = { do3_fsinfo,      NULL,                    1, false },
	[NFS3_PATHCONF]    = { do3_pathconf,    NULL,                    1, false },
	[NFS3_COMMIT]      = { do3_commit,      TAKES(nfs3_range),       2, false },
};
/* clang-format on */

static struct call3 *call_of(struct nfs_request *request)
{
	return container_of(request, struct call3, base);
}

static enum status begin(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	enum status st = call->procedure->runs_once ? replay_begin(call) : ST_OK;

	if (st != ST_OK || call->is_replayed)
		return st;
	st = nfs_take_handle(request, call->handle, &call->file);
	if (st == ST_OK)
		st = call->file.export ? nfs_enter(request, call->file.export) : ST_STALE;
	call->has_begun = st == ST_OK;
	return st;
}

static enum status run(struct nfs_request *request)
{
	struct call3 *call = call_of(request);
	enum status st = call->has_begun ? ST_OK : begin(call);

	return st == ST_OK && call->has_begun ? call->procedure->run(call) : st;
}

/* A repetition that was told to try again might do so under another xid, and so run twice. */
static uint32_t patience_ms(struct nfs_request *request)
{
	return call_of(request)->has_begun ? PATIENCE_MS : WAIT_FOREVER;
}

static void free_args(struct call3 *call)
{
	if (call->procedure->decode)
		xdr_free(call->procedure->decode, &call->args);
}

static void finish(struct nfs_request *request, enum status st)
{
	struct call3 *call = call_of(request);
	uint32_t error = nfs_error(request, st);

	if (error != NFS_OK) {
		request->reply.size = call->status_at;
		writer_u32(&request->reply, error);
		for (unsigned i = 0; i < call->procedure->failure_words; i++)
			writer_u32(&request->reply, false);
	}
	if (call->procedure->runs_once)
		replay_end(call, error != NFSERR_DELAY);
	free_args(call);
}

/* It has no grant to be told of. */
static void ignore_notice(const struct client_info *client, const struct files_notice *notice)
{
}

static void dismiss(const struct client_info *client)
{
	nfs_route_send((struct nfs_route){ client->context, client->door_id }, NULL);
}

bool nfs3_find_client(struct nfs_request *request)
{
	struct nfs_connection *connection = request->connection;

	if (!connection->stateless) {
		struct client_info info = {
			.caller = NFS_CALLER,
			.door = "nfs3",
			.nfs_rules = true,
			.loop = connection->route.lane->loop,
			.context = connection->route.lane,
			.door_id = connection->route.id,
			.notify = ignore_notice,
			.dismiss = dismiss,
		};

		text_copy(info.address, sizeof(info.address),
			  address_format(&connection->peer).text);
		connection->stateless = files_client_new(request->nfs->server->files, &info);
	}
	request->client = connection->stateless;
	return request->client != NULL;
}

void nfs3_start(struct nfs_connection *connection, struct record **record,
		const struct rpc_message *message, const struct nfs_caller *caller)
{
	static const struct nfs_handlers handlers = { run, patience_ms, finish };
	struct call3 *call = nfs_request_new(connection, record, message, caller, sizeof(*call));
	struct nfs_request *request = (struct nfs_request *)call;
	bool is_decoded;

	if (!call)
		return;
	if (message->procedure.number >= ARRAY_SIZE(procedures)) {
		nfs_request_refuse(request, PROC_UNAVAIL);
		return;
	}
	call->procedure = &procedures[message->procedure.number];
	is_decoded = rpc_take(&request->message, TAKES(span), &call->handle) &&
		     (!call->procedure->decode ||
		      rpc_take(&request->message, call->procedure->decode, &call->args));
	if (!is_decoded || !nfs3_find_client(request)) {
		free_args(call);
		nfs_request_refuse(request, is_decoded ? SYSTEM_ERR : GARBAGE_ARGS);
		return;
	}
	call->status_at = writer_gap(&request->reply);
	nfs_request_start(request, &handlers);
}

struct nfs3 *nfs3_new(void)
{
	struct nfs3 *v3 = calloc(1, sizeof(*v3));

	if (v3) {
		pthread_mutex_init(&v3->lock, NULL);
		list_init(&v3->writes.all);
		list_init(&v3->others.all);
		list_init(&v3->mounts);
	}
	return v3;
}

void nfs3_free(struct nfs3 *v3)
{
	if (!v3)
		return;
	replays_clear(v3);
	mounts_clear(v3);
	free(v3);
}
