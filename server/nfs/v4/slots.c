/* SEQUENCE: a request takes a slot, runs once, and leaves its reply there (RFC 8881 2.10.6). */
#include <stdlib.h>

#include "server/nfs/v4/compound.h"
#include "util/clock.h"

enum {
	MARK_SIZE = 4,	   /* of a record, which no limit counts */
	FAILURE_SIZE = 12, /* the most that one more operation needs in order to fail */
	SEQUENCED_SIZE = 36,
	MOST_COMPARED = 256 /* bytes of a retry */
};

static size_t limit_of(const nfs4_channel *fore, bool caches)
{
	return (size_t)(caches ? MIN(fore->largest_cached_reply, fore->largest_reply)
			       : fore->largest_reply) +
	       MARK_SIZE;
}

static size_t kept_for_next(const struct compound *compound)
{
	return is_last_operation(compound) ? 0 : FAILURE_SIZE;
}

static uint32_t excess_in(const struct compound *compound, const nfs4_channel *fore, size_t more)
{
	const struct rpc_writer *reply = &compound->base.reply;
	size_t size = reply->size + RNDUP(reply->pages.size) + more + kept_for_next(compound);

	if (size > limit_of(fore, false))
		return NFS4ERR_REP_TOO_BIG;
	return size > limit_of(fore, compound->caches) ? NFS4ERR_REP_TOO_BIG_TO_CACHE : NFS_OK;
}

uint32_t reply_excess(const struct compound *compound, size_t more)
{
	return compound->session ? excess_in(compound, &compound->session->fore, more) : NFS_OK;
}

size_t reply_limit(const struct compound *compound)
{
	return limit_of(&compound->session->fore, compound->caches) - kept_for_next(compound);
}

/* It tells a retry from another request that uses the same numbers by mistake. */
static uint64_t request_code(struct compound *compound)
{
	struct nfs_request *request = &compound->base;
	size_t at = xdr_getpos(&request->message.rest), left = request->record->size - at;
	uint64_t code = hash_bytes(request->record->bytes + at, MIN(left, MOST_COMPARED));

	return hash_more(hash_more(code, left), request->caller.uid);
}

static uint32_t status_flags(const struct session4 *session)
{
	const struct client4 *client = session->client;
	bool needs_one = session->back.was_wanted || client->delegation_count > 0;

	return (needs_one && !callbacks_work(client) ? NFS4_CB_PATH_DOWN : 0) |
	       (session->back.was_wanted && !session->back.route.lane ? NFS4_CB_PATH_DOWN_SESSION
								      : 0) |
	       (session->back.is_faulty ? NFS4_BACKCHANNEL_FAULT : 0) |
	       (client->revoked_delegations ? NFS4_RECALLABLE_STATE_REVOKED : 0) |
	       (client->revoked_others ? NFS4_ADMIN_STATE_REVOKED : 0);
}

static void put_sequenced(struct compound *compound, const struct session4 *session)
{
	nfs4_sequenced result = { compound->args.sequence.use, session->fore.slots - 1,
				  status_flags(session) };

	result.use.highest_slot = result.target_highest_slot;
	writer_put(&compound->base.reply, nfs4_sequenced, &result);
}

static enum status answer_retry(struct compound *compound, const struct session4 *session,
				const struct slot4 *slot)
{
	struct rpc_writer *reply = &compound->base.reply;

	if (slot->is_busy)
		return ST_BUSY;
	if (!slot->reply) {
		compound->is_uncached_retry = true;
		put_sequenced(compound, session);
		return ST_OK;
	}
	if (slot->request_code != request_code(compound))
		return refuse4(compound, NFS4ERR_SEQ_FALSE_RETRY);
	compound->is_replayed = true;
	reply->size = MIN(reply->size, compound->status_at);
	writer_bytes(reply, slot->reply, slot->reply_size);
	return ST_OK;
}

static void take_slot(struct compound *compound, struct session4 *session, struct slot4 *slot)
{
	struct client4 *client = session->client;

	free(slot->reply);
	*slot = (struct slot4){ .sequence = slot->sequence + 1,
				.is_used = true,
				.is_busy = true,
				.request_code = compound->caches ? request_code(compound) : 0 };
	if (client4_has_revoked(client) && !client->told_ms)
		client->told_ms = client->renewed_ms;
	session->request_count++;
	client->request_count++;
	if (!is_last_operation(compound))
		client->worked_ms = client->renewed_ms;
	compound->session = session;
	compound->slot = compound->args.sequence.use;
	compound->base.client = client->files;
	compound->base.has_key = true;
}

static uint32_t check_size(const struct compound *compound, const nfs4_channel *fore)
{
	if (compound->head.count > fore->most_operations)
		return NFS4ERR_TOO_MANY_OPS;
	if (compound->base.record->size > fore->largest_request)
		return NFS4ERR_REQ_TOO_BIG;
	return excess_in(compound, fore, SEQUENCED_SIZE);
}

enum status do4_sequence(struct compound *compound)
{
	const nfs4_slot_use *use = &compound->args.sequence.use;
	struct session4 *session = session4_find(compound->v4, &use->session);
	struct slot4 *slot;
	uint32_t error;

	if (!session)
		return refuse4(compound, NFS4ERR_BADSESSION);
	if (use->slot >= session->fore.slots)
		return refuse4(compound, NFS4ERR_BADSLOT);
	compound->caches = compound->args.sequence.caches;
	error = check_size(compound, &session->fore);
	if (error != NFS_OK)
		return refuse4(compound, error);
	slot = &session->slots[use->slot];
	session4_bind(session, compound->base.connection->route);
	session->client->renewed_ms = clock_ms();
	if (slot->is_used && use->sequence == slot->sequence)
		return answer_retry(compound, session, slot);
	if (use->sequence != slot->sequence + 1)
		return refuse4(compound, NFS4ERR_SEQ_MISORDERED);
	if (slot->is_busy) /* with a request that its client has given up */
		return ST_BUSY;
	take_slot(compound, session, slot);
	put_sequenced(compound, session);
	return ST_OK;
}

/* Without memory for the reply, a retry hears that it was not kept. It still does not run. */
void slot_release(struct compound *compound)
{
	const struct rpc_writer *reply = &compound->base.reply;
	struct session4 *session = compound->session;
	struct slot4 *slot = &session->slots[compound->slot.slot];
	size_t size = reply->size - compound->status_at;
	char *copy = compound->caches && !reply->has_failed ? malloc(size) : NULL;

	if (copy)
		memcpy(copy, reply->bytes + compound->status_at, size);
	pthread_mutex_lock(&compound->v4->lock);
	slot->reply = copy;
	slot->reply_size = size;
	slot->is_busy = false;
	session->client->renewed_ms = clock_ms();
	session->client->request_count--;
	session4_put(session);
	pthread_mutex_unlock(&compound->v4->lock);
}
