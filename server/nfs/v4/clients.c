/* A client's record: made by EXCHANGE_ID (RFC 8881 18.35), confirmed by a session, and ended. */
#include <stdlib.h>

#include "server/nfs/v4/compound.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/text.h"

enum {
	MOST_UNCONFIRMED = 1024
};

struct client4 *client4_find(struct nfs4 *v4, uint64_t id)
{
	struct hash_link *found = hash_find(&v4->by_id, hash_number(id));

	return found ? container_of(found, struct client4, by_id) : NULL;
}

static struct client4 *find_owner(struct nfs4 *v4, const struct client_key *owner,
				  bool is_confirmed)
{
	hash_each_match(at, &v4->by_owner, client_key_code(owner)) {
		struct client4 *client = container_of(at, struct client4, by_owner);

		if (client_key_equal(&client->owner, owner) &&
		    (client->files != NULL) == is_confirmed)
			return client;
	}
	return NULL;
}

static void make_unknown(struct client4 *client)
{
	struct nfs4 *v4 = client->v4;

	client->has_ended = true;
	hash_remove(&v4->by_id, &client->by_id);
	hash_remove(&v4->by_owner, &client->by_owner);
	list_move_to_end(&v4->ended, &client->link);
	*(client->files ? &v4->confirmed_count : &v4->unconfirmed_count) -= 1;
	list_each_safe(at, &client->sessions)
		session4_end(container_of(at, struct session4, link));
	state4_free_all(client);
}

void client4_free(struct client4 *client)
{
	if (!client->has_ended)
		make_unknown(client);
	if (client->files)
		files_client_end(client->files);
	list_remove(&client->link);
	free(client);
}

void client4_end(struct client4 *client, const char *why)
{
	if (why)
		log_info("NFS client %jx has ended: %s", (uintmax_t)client->id, why);
	make_unknown(client);
	files_client_lapse(client->files);
}

void client4_review(struct client4 *client)
{
	if (client->recalled_count == 0 && !client4_has_revoked(client) &&
	    atomic_load(&client->v4->notices_on_the_way) == 0)
		files_client_pardon(client->files);
}

bool client4_confirm(struct client4 *client, const struct nfs_connection *connection)
{
	struct nfs4 *v4 = client->v4;
	struct server *server = v4->nfs->server;
	struct client4 *earlier = find_owner(v4, &client->owner, true);
	struct client_info info = {
		.caller = NFS_CALLER,
		.door = "nfs4",
		.nfs_rules = true,
		.lease_ms = nfs4_lease_ms(v4),
		.loop = server->loops[0],
		.context = v4,
		.door_id = client->id,
		.notify = nfs4_notify,
		.dismiss = nfs4_dismiss,
	};

	if (!earlier && v4->confirmed_count >= server->config->connections)
		return false;
	text_copy(info.address, sizeof(info.address), address_format(&connection->peer).text);
	client->files = files_client_new(server->files, &info);
	if (!client->files)
		return false;
	if (earlier) { /* nobody is left to reclaim what it had, so that need not wait for the
			  roster */
		client4_end(earlier, "it has restarted");
		files_client_close_all(earlier->files);
	}
	client->is_awaited = files_awaits(server->files, &client->owner);
	files_client_enroll(client->files, &client->owner, 1, client->is_awaited);
	list_move_to_end(&v4->confirmed, &client->link);
	v4->unconfirmed_count--;
	v4->confirmed_count++;
	return true;
}

/* Its id is never another's, in this run or in any other. */
static struct client4 *client4_new(struct compound *compound, const struct client_key *owner)
{
	struct nfs4 *v4 = compound->v4;
	struct client4 *replaced = find_owner(v4, owner, false);
	struct client4 *client = v4->last_client < UINT32_MAX ? calloc(1, sizeof(*client)) : NULL;

	if (!client)
		return NULL;
	if (replaced || v4->unconfirmed_count >= MOST_UNCONFIRMED)
		client4_free(replaced ? replaced
				      : container_of(v4->unconfirmed.next, struct client4, link));
	client->v4 = v4;
	client->id = (uint64_t)nfs_archive_run(v4->nfs->archive) << 32 | ++v4->last_client;
	client->owner = *owner;
	memcpy(client->verifier, compound->args.exchange_id.verifier, NFS_VERIFIER_SIZE);
	client->principal = compound->base.caller;
	client->renewed_ms = clock_ms();
	list_init(&client->sessions);
	list_init(&client->states);
	list_init(&client->to_ask);
	list_init(&client->to_ask_again);
	list_append(&v4->unconfirmed, &client->link);
	hash_insert(&v4->by_id, &client->by_id, hash_number(client->id));
	hash_insert(&v4->by_owner, &client->by_owner, client_key_code(owner));
	v4->unconfirmed_count++;
	return client;
}

static bool is_in_use(const struct client4 *client)
{
	return client->session_count > 0 || !list_empty(&client->states);
}

static enum status put_exchanged(struct compound *compound, const struct client4 *client)
{
	const span identity = { (const char *)compound->v4->identity.bytes,
				sizeof(compound->v4->identity) };

	if (!client)
		return ST_NO_MEMORY;
	writer_put(&compound->base.reply, nfs4_exchanged,
		   &(nfs4_exchanged){ .client = client->id,
				      .sequence = client->session_sequence + 1,
				      .flags = NFS4_USE_NON_PNFS |
					       (client->files ? NFS4_IS_CONFIRMED : 0),
				      .owner = identity,
				      .scope = identity });
	return ST_OK;
}

enum status do4_exchange_id(struct compound *compound)
{
	const nfs4_exchange_id *args = &compound->args.exchange_id;
	bool is_same_user, is_same_run;
	struct client_key owner;
	struct client4 *known;

	if (args->owner.size > NFS4_LONGEST_OWNER)
		return refuse4(compound, NFS4ERR_BADXDR);
	if (args->protection.kind == NFS4_SSV)
		return refuse4(compound, NFS4ERR_ENCR_ALG_UNSUPP);
	if ((args->flags & ~NFS4_EXCHANGE_FLAGS) || args->protection.kind != NFS4_UNPROTECTED)
		return ST_INVALID;
	if (!take_owner(compound, args->owner, &owner))
		return ST_NO_MEMORY;
	known = find_owner(compound->v4, &owner, true);
	is_same_user = known && nfs_callers_equal(&known->principal, &compound->base.caller);
	is_same_run = known && memcmp(known->verifier, args->verifier, NFS_VERIFIER_SIZE) == 0;
	if (is_same_user && is_same_run)
		return put_exchanged(compound, known);
	if (args->flags & NFS4_UPDATE_CONFIRMED) {
		if (!known)
			return ST_NOT_FOUND;
		return refuse4(compound, is_same_run ? NFSERR_PERM : NFS4ERR_NOT_SAME);
	}
	if (known && !is_same_user && is_in_use(known))
		return refuse4(compound, NFS4ERR_CLID_INUSE);
	if (known && !is_same_user)
		client4_end(known, "another has taken its name");
	return put_exchanged(compound, client4_new(compound, &owner));
}

enum status do4_destroy_clientid(struct compound *compound)
{
	struct client4 *client = client4_find(compound->v4, compound->args.client);

	if (!client)
		return refuse4(compound, NFS4ERR_STALE_CLIENTID);
	if (is_in_use(client))
		return refuse4(compound, NFS4ERR_CLIENTID_BUSY);
	if (client->files)
		client4_end(client, NULL);
	else
		client4_free(client);
	return ST_OK;
}

/* The form for one file system is for migration, of which there is none. */
enum status do4_reclaim_complete(struct compound *compound)
{
	struct nfs_request *request = &compound->base;
	struct client4 *client = compound->session->client;
	enum status st = ST_OK;

	if (compound->args.flag)
		return compound->current.is_set ? ST_OK : refuse4(compound, NFS4ERR_NOFILEHANDLE);
	if (client->has_reclaimed)
		return refuse4(compound, NFS4ERR_COMPLETE_ALREADY);
	if (client->is_awaited && !request->call)
		request->call = files_call_new(request->nfs->server->files, &request->job,
					       client->files, (struct share_access){ 0 }, NULL);
	if (client->is_awaited)
		st = request->call ? files_reclaimed(request->call) : ST_NO_MEMORY;
	client->has_reclaimed = st == ST_OK;
	return st;
}
