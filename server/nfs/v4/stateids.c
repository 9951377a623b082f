/* Stateids: the table of a client's opens, locks and delegations (RFC 8881 8.2). */
#include <stdlib.h>

#include "server/nfs/v4/compound.h"

enum {
	STATES_PER_OPEN = 4,
	CURRENT_STATEID = 1 /* its sequence */
};

struct state4 *state4_numbered(const struct client4 *client, uint32_t number)
{
	struct hash_link *found = hash_find(&client->states_by_number, hash_number(number));

	return found ? container_of(found, struct state4, by_number) : NULL;
}

struct state4 *state4_on_file(const struct client4 *client, const struct file_id *file,
			      unsigned kinds, const struct state4 *after)
{
	struct hash_link *at = after ? hash_find_next(&after->by_file)
				     : hash_find(&client->states_by_file, file_id_code(file));

	for (; at; at = hash_find_next(at)) {
		struct state4 *state = container_of(at, struct state4, by_file);

		if ((state->kind & kinds) && file_id_equal(&state->file.id, file))
			return state;
	}
	return NULL;
}

struct state4 *state4_new(struct client4 *client, enum state_kind kind, const struct nfs_file *file)
{
	uint64_t most = STATES_PER_OPEN * client->v4->nfs->server->config->opens_per_client;
	struct state4 *state =
		client->states_by_number.count < most ? calloc(1, sizeof(*state)) : NULL;

	if (!state)
		return NULL;
	do
		state->number = ++client->last_state;
	while (state->number == 0 || state4_numbered(client, state->number));
	state->client = client;
	state->kind = kind;
	state->file = *file;
	if (kind == STATE_OPEN)
		list_init(&state->open.lockers);
	client->delegation_count += kind == STATE_DELEGATION;
	list_append(&client->states, &state->in_client);
	hash_insert(&client->states_by_number, &state->by_number, hash_number(state->number));
	if (kind != STATE_LOCKS)
		hash_insert(&client->states_by_file, &state->by_file, file_id_code(&file->id));
	return state;
}

uint64_t state4_handle(const struct state4 *state, uint32_t access)
{
	if (state->kind == STATE_LOCKS)
		state = state->locks.open;
	for (unsigned mode = 0; mode < OPEN_MODES; mode++)
		if (state->handles[mode] && (mode & access) == access)
			return state->handles[mode];
	return 0;
}

static unsigned *revoked_count(const struct state4 *state)
{
	return state->kind == STATE_DELEGATION ? &state->client->revoked_delegations
					       : &state->client->revoked_others;
}

static void mark_revoked(struct state4 *state)
{
	*revoked_count(state) += !state->is_revoked;
	state->is_revoked = true;
}

#define locker_at(at) container_of(at, struct state4, locks.in_open)

void state4_revoke(struct state4 *state)
{
	struct files_client *files = state->client->files;

	mark_revoked(state);
	if (state->kind == STATE_DELEGATION)
		list_remove(&state->delegation.in_queue);
	if (state->kind == STATE_OPEN)
		list_each(at, &state->open.lockers) {
			files_client_drop_locks(files, &state->file.id,
						locker_id(&locker_at(at)->owner));
			mark_revoked(locker_at(at));
		}
	for (unsigned mode = 0; mode < OPEN_MODES; mode++) {
		if (state->handles[mode])
			files_client_close(files, state->handles[mode]);
		state->handles[mode] = 0;
	}
}

static void forget(struct state4 *state)
{
	struct client4 *client = state->client;

	*revoked_count(state) -= state->is_revoked;
	if (state->kind == STATE_DELEGATION) {
		client->delegation_count--;
		client->recalled_count -= state->delegation.is_recalled;
		list_remove(&state->delegation.in_queue);
	}
	list_remove(&state->in_client);
	hash_remove(&client->states_by_number, &state->by_number);
	if (state->kind != STATE_LOCKS)
		hash_remove(&client->states_by_file, &state->by_file);
	free(state);
}

void state4_free(struct state4 *state)
{
	state4_revoke(state);
	if (state->kind == STATE_LOCKS)
		list_remove(&state->locks.in_open);
	if (state->kind == STATE_OPEN)
		list_each_safe(at, &state->open.lockers)
			forget(locker_at(at));
	forget(state);
}

/* The newest first, since those are first among the states of their file. */
void state4_free_all(struct client4 *client)
{
	for (struct list *at = client->states.prev, *older; at != &client->states; at = older) {
		older = at->prev;
		forget(container_of(at, struct state4, in_client));
	}
}

/* Likewise, so that an open has no locks left to take with it. */
void state4_free_revoked(struct client4 *client)
{
	for (struct list *at = client->states.prev, *older; at != &client->states; at = older) {
		older = at->prev;
		if (container_of(at, struct state4, in_client)->is_revoked)
			state4_free(container_of(at, struct state4, in_client));
	}
}

/* One from before a restart is simply bad: Linux hangs on STALE_STATEID in a session. */
static uint32_t look_up(const struct client4 *client, nfs4_stateid sent, struct state4 **state)
{
	*state = sent.client == client->id ? state4_numbered(client, sent.number) : NULL;
	if (!*state)
		return client->has_ended ? NFS4ERR_EXPIRED : NFS4ERR_BAD_STATEID;
	if ((*state)->is_revoked)
		return (*state)->kind == STATE_DELEGATION ? NFS4ERR_DELEG_REVOKED
							  : NFS4ERR_ADMIN_REVOKED;
	if (sent.sequence == 0 || sent.sequence == (*state)->sequence)
		return NFS_OK;
	return (int32_t)(sent.sequence - (*state)->sequence) < 0 ? NFS4ERR_OLD_STATEID
								 : NFS4ERR_BAD_STATEID;
}

static nfs4_stateid meant(const struct place4 *place, nfs4_stateid sent)
{
	bool is_current = sent.sequence == CURRENT_STATEID && sent.client == 0 && sent.number == 0;

	if (!is_current)
		return sent;
	return place->is_set ? place->state : NO_STATEID;
}

enum status take_state(struct compound *compound, const struct place4 *place, nfs4_stateid sent,
		       unsigned kinds, struct state4 **state)
{
	uint32_t error = look_up(compound->session->client, meant(place, sent), state);

	if (*state && (!((*state)->kind & kinds) || !nfs_file_equal(&(*state)->file, &place->file)))
		error = NFS4ERR_BAD_STATEID;
	return error == NFS_OK ? ST_OK : refuse4(compound, error);
}

nfs4_stateid advance_state(struct compound *compound, struct state4 *state)
{
	state->sequence = state->sequence == UINT32_MAX ? 1 : state->sequence + 1;
	compound->current.state = state4_id(state);
	return compound->current.state;
}

/* That of all ones may pass by locks, which the core does not let anything do. */
static bool is_anonymous(nfs4_stateid sent)
{
	return (sent.sequence == 0 && sent.client == 0 && sent.number == 0) ||
	       (sent.sequence == UINT32_MAX && sent.client == UINT64_MAX &&
		sent.number == UINT32_MAX);
}

/*
 * What a state allows and has no handle for is done as if anonymous: an open for writing may have
 * to read whole pages, and a write delegation may have come with an open for reading.
 */
enum status target_for(struct compound *compound, const struct place4 *place, nfs4_stateid sent,
		       uint32_t access, struct files_target *target)
{
	struct state4 *state;
	enum status st;

	*target = nfs_target(&place->file, "");
	if (is_anonymous(sent))
		return ST_OK;
	pthread_mutex_lock(&compound->v4->lock);
	st = take_state(compound, place, sent, STATE_ANY, &state);
	if (st == ST_OK)
		target->handle = state4_handle(state, access);
	if (st == ST_OK && !target->handle && access == NFS4_SHARE_WRITE &&
	    !(state->kind == STATE_DELEGATION && state->delegation.is_for_writing))
		st = refuse4(compound, NFS4ERR_OPENMODE);
	pthread_mutex_unlock(&compound->v4->lock);
	return st;
}

bool take_owner(const struct compound *compound, span name, struct client_key *owner)
{
	struct nfs_digest digest;

	if (!nfs_digest(compound->base.nfs, "owner", name, &digest))
		return false;
	memcpy(owner->bytes, digest.bytes, sizeof(owner->bytes));
	return true;
}

enum status do4_test_stateid(struct compound *compound)
{
	const nfs4_stateids *args = &compound->args.states;
	struct state4 *state;

	writer_u32(&compound->base.reply, args->all.all_len);
	for (u_int i = 0; i < args->all.all_len; i++)
		writer_u32(&compound->base.reply,
			   look_up(compound->session->client, args->all.all_val[i], &state));
	return ST_OK;
}

static bool holds_anything(const struct state4 *state)
{
	return state->kind != STATE_LOCKS ||
	       files_client_owns_locks(state->client->files, &state->file.id,
				       locker_id(&state->owner));
}

enum status do4_free_stateid(struct compound *compound)
{
	struct state4 *state;
	uint32_t error = look_up(compound->session->client,
				 meant(&compound->current, compound->args.state), &state);

	if (!state || (error != NFS_OK && !state->is_revoked))
		return refuse4(compound, error);
	if (!state->is_revoked && holds_anything(state))
		return refuse4(compound, NFS4ERR_LOCKS_HELD);
	state4_free(state);
	client4_review(compound->session->client);
	return ST_OK;
}
