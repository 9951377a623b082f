/* The duplicate request cache: a call that is sent again, on any connection, gets its first reply.
 */
#include <stdlib.h>

#include "server/nfs/v3/internal.h"
#include "util/checksum.h"
#include "util/clock.h"

enum {
	MOST_KEPT = 32 * 1024,
	KEPT_MS = 10 * 60 * 1000,
	MOST_COMPARED = 1024 /* bytes of arguments: all of them, but for a write's data */
};

struct replay {
	struct hash_link by_digest;
	uint32_t xid;
	struct list awaiting; /* calls, while it runs */
	struct list kept;     /* once it is done */
	struct kept_replies *among;
	uint64_t done_ms;
	char *reply; /* from its status on */
	size_t size;
};

/* Not of the port, which changes with the connection, nor of the credential's stamp. */
static uint64_t digest_of(const struct call3 *call)
{
	const struct nfs_request *request = &call->base;
	const struct address_text host = address_format_host(&request->connection->peer);
	size_t size = (size_t)(request->record->bytes + request->record->size - call->handle.bytes);
	uint64_t code = checksum(host.text, strlen(host.text), request->nfs->server->boot_verifier);

	code = hash_more(hash_more(code, request->message.xid), request->message.procedure.number);
	code = hash_more(hash_more(code, request->caller.uid), size);
	return checksum(call->handle.bytes, MIN(size, MOST_COMPARED), code);
}

static void forget(struct nfs3 *v3, struct replay *replay)
{
	hash_remove(&v3->replays, &replay->by_digest);
	replay->among->count -= list_linked(&replay->kept);
	list_remove(&replay->kept);
	free(replay->reply);
	free(replay);
}

static void forget_old(struct nfs3 *v3, struct kept_replies *kept, size_t most)
{
	uint64_t now_ms = clock_ms();

	list_each_safe(at, &kept->all) {
		struct replay *oldest = container_of(at, struct replay, kept);

		if (kept->count <= most && now_ms - oldest->done_ms < KEPT_MS)
			break;
		forget(v3, oldest);
	}
}

static struct replay *find(const struct nfs3 *v3, uint64_t digest, uint32_t xid)
{
	hash_each_match(at, &v3->replays, digest)
		if (container_of(at, struct replay, by_digest)->xid == xid)
			return container_of(at, struct replay, by_digest);
	return NULL;
}

static enum status begin_locked(struct nfs3 *v3, struct call3 *call, uint64_t digest)
{
	struct nfs_request *request = &call->base;
	struct replay *first = find(v3, digest, request->message.xid);

	if (first && first->reply) {
		request->reply.size = call->status_at;
		writer_bytes(&request->reply, first->reply, first->size);
		call->is_replayed = true;
		return ST_OK;
	}
	if (first && atomic_load(&request->job.cancelled))
		return ST_CANCELLED;
	if (first) {
		list_move_to_end(&first->awaiting, &call->awaiting);
		return ST_PARKED;
	}
	call->replay = calloc(1, sizeof(*call->replay));
	if (!call->replay)
		return ST_NO_MEMORY;
	call->replay->xid = request->message.xid;
	call->replay->among =
		request->message.procedure.number == NFS3_WRITE ? &v3->writes : &v3->others;
	list_init(&call->replay->awaiting);
	hash_insert(&v3->replays, &call->replay->by_digest, digest);
	return ST_OK;
}

enum status replay_begin(struct call3 *call)
{
	struct nfs3 *v3 = call->base.nfs->v3;
	uint64_t digest = digest_of(call);
	enum status st;

	pthread_mutex_lock(&v3->lock);
	forget_old(v3, &v3->writes, MOST_KEPT);
	forget_old(v3, &v3->others, MOST_KEPT);
	st = begin_locked(v3, call, digest);
	pthread_mutex_unlock(&v3->lock);
	return st;
}

static void keep(struct replay *replay, const struct rpc_writer *reply, size_t from)
{
	replay->size = reply->size - from;
	replay->reply = reply->has_failed ? NULL : malloc(replay->size);
	if (!replay->reply)
		return;
	memcpy(replay->reply, reply->bytes + from, replay->size);
	replay->done_ms = clock_ms();
	list_append(&replay->among->all, &replay->kept);
	replay->among->count++;
}

void replay_end(struct call3 *call, bool is_final)
{
	struct nfs3 *v3 = call->base.nfs->v3;
	struct replay *replay = call->replay;
	struct list *at;

	pthread_mutex_lock(&v3->lock);
	list_remove(&call->awaiting);
	while (replay && (at = list_pop(&replay->awaiting)))
		job_wake(&container_of(at, struct call3, awaiting)->base.job);
	if (replay && is_final)
		keep(replay, &call->base.reply, call->status_at);
	if (replay && !replay->reply)
		forget(v3, replay);
	pthread_mutex_unlock(&v3->lock);
}

void replays_clear(struct nfs3 *v3)
{
	forget_old(v3, &v3->writes, 0);
	forget_old(v3, &v3->others, 0);
}
