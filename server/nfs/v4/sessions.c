/* Making and ending sessions, and binding connections to them (RFC 8881 18.33 to 18.37). */
#include <stdlib.h>

#include "server/nfs/v4/compound.h"
#include "util/clock.h"

enum {
	MOST_SESSIONS = 8, /* of one client */
	MOST_SLOTS = 64,
	MOST_OPERATIONS = 64,
	LARGEST_CACHED_REPLY = 4096,
	SMALLEST_MESSAGE = 256,
	CALLBACK_OPERATIONS = 2
};

struct session4 *session4_find(struct nfs4 *v4, const nfs4_session_id *id)
{
	struct client4 *client = client4_find(v4, id->client);

	if (!client)
		return NULL;
	list_each(at, &client->sessions)
		if (container_of(at, struct session4, link)->number == id->number)
			return container_of(at, struct session4, link);
	return NULL;
}

static bool is_bound(const struct session4 *session, struct nfs_route route)
{
	for (int i = 0; i < MOST_BOUND; i++)
		if (session->bound[i] == route.id)
			return true;
	return false;
}

void session4_bind(struct session4 *session, struct nfs_route route)
{
	if (!is_bound(session, route))
		session->bound[session->next_bound++ % MOST_BOUND] = route.id;
}

static void free_if_unused(struct session4 *session)
{
	if (session->request_count > 0 || list_linked(&session->link))
		return;
	for (unsigned i = 0; i < session->fore.slots; i++)
		free(session->slots[i].reply);
	free(session);
}

void session4_put(struct session4 *session)
{
	session->request_count--;
	free_if_unused(session);
}

void session4_end(struct session4 *session)
{
	list_remove(&session->link);
	session->client->session_count--;
	callbacks_lose_channel(session);
	free_if_unused(session);
}

/* Linux refuses a recall without AUTH_SYS, whatever it has offered. */
static void choose_credential(struct back_channel *back, const nfs4_callback_route *route)
{
	back->program = route->program_number;
	back->has_credential = false;
	for (u_int i = 0; i < route->choices.choices_len; i++) {
		nfs4_callback_security *choice = &route->choices.choices_val[i];
		XDR xdr;

		xdrmem_create(&xdr, back->credential, sizeof(back->credential), XDR_ENCODE);
		if (choice->flavor != AUTH_NONE &&
		    !(choice->flavor == AUTH_SYS &&
		      xdr_unix_credential(&xdr, &choice->nfs4_callback_security_u.sys)))
			continue;
		back->has_credential = true;
		back->flavor = choice->flavor;
		back->credential_size = xdr_getpos(&xdr);
		if (choice->flavor == AUTH_SYS)
			return;
	}
}

static void bind_back(struct session4 *session, struct nfs_route route)
{
	if (session->back.route.id != route.id)
		callbacks_lose_channel(session);
	session->back.route = route;
	session->back.was_wanted = true;
	callbacks_go_on(session->client);
}

static nfs4_channel fore_for(const nfs4_channel *asked)
{
	return (nfs4_channel){
		.largest_request = MIN(asked->largest_request, NFS_LARGEST_RECORD),
		.largest_reply = MIN(asked->largest_reply, NFS_LARGEST_RECORD),
		.largest_cached_reply = MIN(asked->largest_cached_reply, LARGEST_CACHED_REPLY),
		.most_operations = MIN(asked->most_operations, MOST_OPERATIONS),
		.slots = MIN(asked->slots, MOST_SLOTS),
	};
}

/* These are the client's limits, of which the numbers of operations and slots may not be changed.
 */
static nfs4_channel back_for(const nfs4_channel *asked)
{
	nfs4_channel back = *asked;

	back.padding = 0;
	back.rdma.rdma_len = 0;
	back.rdma.rdma_val = NULL;
	return back;
}

static bool is_too_small(const nfs4_channel *channel)
{
	return channel->largest_request < SMALLEST_MESSAGE ||
	       channel->largest_reply < SMALLEST_MESSAGE;
}

static enum status check_new_session(struct compound *compound, const struct client4 *client)
{
	const nfs4_create_session *args = &compound->args.create_session;

	if (args->sequence != client->session_sequence + 1)
		return refuse4(compound, NFS4ERR_SEQ_MISORDERED);
	if (!client->files && !nfs_callers_equal(&client->principal, &compound->base.caller))
		return refuse4(compound, NFS4ERR_CLID_INUSE);
	if ((args->flags & ~NFS4_SESSION_FLAGS) || args->fore.slots == 0 ||
	    args->fore.most_operations == 0)
		return ST_INVALID;
	if (is_too_small(&args->fore) || is_too_small(&args->back))
		return refuse4(compound, NFSERR_TOOSMALL);
	return client->session_count < MOST_SESSIONS ? ST_OK : ST_NO_SPACE;
}

static enum status make_session(struct compound *compound, struct client4 *client)
{
	const nfs4_create_session *args = &compound->args.create_session;
	const struct nfs_connection *connection = compound->base.connection;
	const nfs4_channel fore = fore_for(&args->fore);
	struct session4 *session = calloc(1, sizeof(*session) + fore.slots * sizeof(struct slot4));

	if (!session || (!client->files && !client4_confirm(client, connection))) {
		free(session);
		return ST_NO_MEMORY;
	}
	client->session_sequence = args->sequence;
	client->renewed_ms = clock_ms();
	client->minor = compound->head.minor;
	client->made = (nfs4_session_made){ { client->id, client->made.session.number + 1 },
					    args->sequence,
					    args->flags & NFS4_WITH_BACK_CHANNEL,
					    fore,
					    back_for(&args->back) };
	session->client = client;
	session->number = client->made.session.number;
	session->fore = fore;
	session->back.is_too_small =
		args->back.slots == 0 || args->back.most_operations < CALLBACK_OPERATIONS;
	list_append(&client->sessions, &session->link);
	client->session_count++;
	choose_credential(&session->back, &args->route);
	session4_bind(session, connection->route);
	if (args->flags & NFS4_WITH_BACK_CHANNEL)
		bind_back(session, connection->route);
	return ST_OK;
}

enum status do4_create_session(struct compound *compound)
{
	const nfs4_create_session *args = &compound->args.create_session;
	struct client4 *client = client4_find(compound->v4, args->client);
	enum status st = ST_OK;

	if (!client)
		return refuse4(compound, NFS4ERR_STALE_CLIENTID);
	if (!client->files || args->sequence != client->session_sequence) {
		st = check_new_session(compound, client);
		if (st == ST_OK)
			st = make_session(compound, client);
	}
	if (st == ST_OK)
		writer_put(&compound->base.reply, nfs4_session_made, &client->made);
	return st;
}

enum status do4_destroy_session(struct compound *compound)
{
	struct session4 *session = session4_find(compound->v4, &compound->args.session);

	if (!session)
		return refuse4(compound, NFS4ERR_BADSESSION);
	if (session == compound->session && !is_last_operation(compound))
		return refuse4(compound, NFS4ERR_NOT_ONLY_OP);
	if (!is_bound(session, compound->base.connection->route))
		return refuse4(compound, NFS4ERR_CONN_NOT_BOUND_TO_SESSION);
	session4_end(session);
	return ST_OK;
}

enum status do4_bind_connection(struct compound *compound)
{
	nfs4_binding binding = compound->args.binding;
	struct session4 *session = session4_find(compound->v4, &binding.session);
	struct nfs_route route = compound->base.connection->route;

	if (compound->head.count > 1)
		return refuse4(compound, NFS4ERR_NOT_ONLY_OP);
	if (!session)
		return refuse4(compound, NFS4ERR_BADSESSION);
	if (binding.directions == NFS4_BACK_OR_BOTH)
		binding.directions = NFS4_FORE_OR_BOTH;
	if (binding.directions < NFS4_FORE || binding.directions > NFS4_FORE_OR_BOTH)
		return ST_INVALID;
	session4_bind(session, route);
	if (binding.directions & NFS4_BACK)
		bind_back(session, route);
	binding.uses_rdma = false;
	writer_put(&compound->base.reply, nfs4_binding, &binding);
	return ST_OK;
}

enum status do4_backchannel_ctl(struct compound *compound)
{
	choose_credential(&compound->session->back, &compound->args.route);
	callbacks_go_on(compound->session->client);
	return ST_OK;
}
