/* Delegations, which are the core's grants: giving one, and taking it back (RFC 8881 10.4). */
#include "server/nfs/v4/compound.h"
#include "util/clock.h"

enum {
	PAUSE_MS = 30000,
	RECALLED_FOR_ROOM = 64
};

static struct pause4 *pause_for(struct nfs4 *v4, const struct file_id *file)
{
	return &v4->pauses[file_id_code(file) % PAUSE_COUNT];
}

static bool is_paused(struct nfs4 *v4, const struct file_id *file)
{
	const struct pause4 *pause = pause_for(v4, file);

	return pause->file_code == file_id_code(file) && clock_ms() < pause->until_ms;
}

/* Whoever caused it may be told to try again, and must not then find a new one in its way. */
void delegation_recall(struct state4 *delegation)
{
	const struct file_id *file = &delegation->file.id;

	*pause_for(delegation->client->v4, file) =
		(struct pause4){ file_id_code(file), clock_ms() + PAUSE_MS };
	if (delegation->delegation.is_recalled || delegation->is_revoked)
		return;
	delegation->delegation.is_recalled = delegation->delegation.needs_recall = true;
	delegation->client->recalled_count++;
	callbacks_queue(delegation);
}

/* RFC 8881 10.4.3: a holder that has changed nothing answers with what it was told. */
void delegation_report(struct state4 *delegation, uint64_t change, uint64_t size)
{
	const struct nfs_export *export = delegation->file.export;
	const struct client4 *client = delegation->client;
	const struct held_size held = { change != delegation->delegation.change,
					MIN(size, INT64_MAX), clock_wall() };
	const uint64_t key[2] = { export->tag };
	struct job job = { 0 };
	struct files_call *call = files_call_new(client->v4->nfs->server->files, &job,
						 client->files, export->access, key);

	if (call)
		files_report_size(call, &delegation->file.id, &held);
	else
		delegation_recall(delegation);
	files_call_free(call);
}

void note_change_shown(struct compound *compound, const struct file_attr *attr, uint64_t change)
{
	struct state4 *delegation =
		state4_numbered(compound->session->client, compound->new_delegation);

	if (!delegation || !file_id_equal(&delegation->file.id, &attr->id))
		return;
	delegation->delegation.change = change;
	compound->new_delegation = 0;
}

static struct state4 *delegate(struct compound *compound, const struct file_attr *attr,
			       bool for_writing)
{
	struct client4 *client = compound->session->client;
	struct state4 *state = state4_new(client, STATE_DELEGATION, &compound->current.file);
	uint32_t access = compound->args.open.access & NFS4_SHARE_BOTH;
	struct delegated given;

	if (!state)
		return NULL;
	if (!files_client_delegate(client->files, compound->progress.handle, for_writing, &given)) {
		state4_free(state);
		return NULL;
	}
	state->sequence = 1;
	state->handles[open_mode(for_writing ? access : access & NFS4_SHARE_READ, 0)] =
		given.handle;
	state->delegation.is_for_writing = for_writing;
	state->delegation.first_notice = given.sequence;
	state->delegation.change = change_of(client->v4, attr);
	state->delegation.given_in = compound->slot;
	compound->new_delegation = state->number;
	return state;
}

/* The ACE allows nothing, so the holder asks before it lets another of its users open the file. */
static void put_delegation(struct rpc_writer *reply, const struct state4 *state)
{
	const nfs4_ace ace = { .who = { "", 0 } };

	writer_u32(reply,
		   state->delegation.is_for_writing ? NFS4_WRITE_DELEGATION : NFS4_READ_DELEGATION);
	if (state->delegation
		    .is_for_writing) /* with no room promised, it writes back at each close */
		writer_put(reply, nfs4_write_delegation,
			   &(nfs4_write_delegation){ state4_id(state), false, NFS4_LIMIT_SIZE, 0,
						     ace });
	else
		writer_put(reply, nfs4_read_delegation,
			   &(nfs4_read_delegation){ state4_id(state), false, ace });
}

static struct state4 *held_on(const struct client4 *client, const struct nfs_file *file)
{
	struct state4 *held = NULL;

	while ((held = state4_on_file(client, &file->id, STATE_DELEGATION, held)))
		if (held->file.export == file->export)
			break;
	return held;
}

/* Linux takes write locks without asking under either kind, if it has the file open for writing. */
static bool may_write(const struct compound *compound)
{
	const struct nfs_file *file = &compound->current.file;
	const struct state4 *open = NULL;

	while ((open = state4_on_file(compound->session->client, &file->id, STATE_OPEN, open)))
		if (state4_handle(open, NFS4_SHARE_WRITE))
			return true;
	return compound->args.open.access & NFS4_SHARE_WRITE;
}

/* Each takes one of the client's handles, so they must leave it enough for its opens. */
static bool has_room(const struct client4 *client)
{
	return callbacks_work(client) &&
	       client->delegation_count < client->v4->nfs->server->config->opens_per_client / 2;
}

static bool is_restoring(const nfs4_claim *claim)
{
	return claim->kind == NFS4_RECLAIM && (claim->nfs4_claim_u.had == NFS4_READ_DELEGATION ||
					       claim->nfs4_claim_u.had == NFS4_WRITE_DELEGATION);
}

/* An open that came back without its delegation would lose, untold, the locks kept under that. */
enum status offer_delegation(struct compound *compound, const struct file_attr *attr,
			     struct offer *offer)
{
	const nfs4_open *args = &compound->args.open;
	const struct client4 *client = compound->session->client;
	const struct nfs_file *file = &compound->current.file;
	struct state4 *held = held_on(client, file);
	uint32_t wish = args->access & NFS4_WANT_MASK;

	*offer = (struct offer){ .is_explained = wish != 0, .why_none = NFS4_CONTENTION };
	if (is_restoring(&args->claim)) {
		held = offer->given =
			held ? held
			     : delegate(compound, attr,
					args->claim.nfs4_claim_u.had == NFS4_WRITE_DELEGATION);
		if (!held || held->is_revoked)
			return refuse4(compound, NFS4ERR_RECLAIM_BAD);
	} else if (wish == NFS4_WANT_NONE || wish == NFS4_WANT_CANCEL) {
		offer->why_none = wish == NFS4_WANT_NONE ? NFS4_NOT_WANTED : NFS4_CANCELLED;
	} else if (args->claim.kind == NFS4_RECLAIM || !has_room(client)) {
		offer->why_none = NFS4_RESOURCE;
	} else if (!held && !is_paused(compound->v4, &file->id)) {
		offer->given = delegate(compound, attr, may_write(compound));
	}
	if (held && !held->delegation.is_for_writing && may_write(compound))
		delegation_recall(held);
	return ST_OK;
}

void put_offer(struct rpc_writer *reply, const struct offer *offer)
{
	if (offer->given) {
		put_delegation(reply, offer->given);
		return;
	}
	writer_u32(reply, offer->is_explained ? NFS4_NO_DELEGATION_BECAUSE : NFS4_NO_DELEGATION);
	if (offer->is_explained)
		writer_put(reply, nfs4_no_delegation,
			   &(nfs4_no_delegation){ .why = offer->why_none });
}

bool delegations_make_room(struct client4 *client)
{
	unsigned count = 0;

	for (struct list *at = client->states.next;
	     at != &client->states && count < RECALLED_FOR_ROOM; at = at->next) {
		struct state4 *state = container_of(at, struct state4, in_client);

		if (state->kind != STATE_DELEGATION || state->delegation.is_recalled ||
		    state->is_revoked)
			continue;
		delegation_recall(state);
		count++;
	}
	return count > 0;
}

enum status do4_delegreturn(struct compound *compound)
{
	struct state4 *delegation;
	enum status st = take_state(compound, &compound->current, compound->args.state,
				    STATE_DELEGATION, &delegation);

	if (st == ST_OK)
		state4_free(delegation);
	return st;
}
