/* Oplocks and leases as the client knows them: announcing, breaking and acknowledging. */
#include <stdlib.h>

#include "server/smb/request.h"

enum {
	BREAK_NEEDS_ACK = 1
};

struct held_notice {
	struct list link;
	struct oplock_notice what;
};

uint64_t lease_space(const struct connection *connection)
{
	const uint64_t *guid = connection->client_guid;

	/* A client without a GUID is on no particular lane, and shares with no other connection. */
	return (guid[0] || guid[1] ? hash_more(guid[0], guid[1])
				   : hash_number((uintptr_t)connection)) |
	       SHARED_KEY_SPACE;
}

static uint64_t code_of(uint64_t space, const uint64_t key[2])
{
	return hash_more(hash_more(space, key[0]), key[1]);
}

struct holder *holder_find(struct lane *lane, uint64_t space, const uint64_t key[2])
{
	hash_each_match(at, &lane->holders, code_of(space, key)) {
		struct holder *holder = container_of(at, struct holder, by_key);

		if (holder->space == space && holder->key[0] == key[0] && holder->key[1] == key[1])
			return holder;
	}
	return NULL;
}

struct holder *holder_begin_create(struct lane *lane, uint64_t space, const uint64_t key[2],
				   int lease_version)
{
	struct holder *holder = holder_find(lane, space, key);

	if (!holder) {
		holder = malloc(sizeof(*holder));
		if (!holder)
			return NULL;
		*holder = (struct holder){ .space = space,
					   .key = { key[0], key[1] },
					   .lease_version = lease_version,
					   .lane = lane };
		list_init(&holder->opens);
		list_init(&holder->held_notices);
		hash_insert(&lane->holders, &holder->by_key, code_of(space, key));
	}
	holder->creates++;
	return holder;
}

static void free_if_unused(struct holder *holder)
{
	if (holder->creates > 0 || !list_empty(&holder->opens))
		return;
	hash_remove(&holder->lane->holders, &holder->by_key);
	free(holder);
}

void holder_take_grant(struct holder *holder, struct open *open, const struct open_result *result)
{
	if (!holder->has_file)
		holder->first_sequence = result->sequence;
	holder->has_file = true;
	holder->file = result->attr.id;
	holder->epoch += (result->rights & ~holder->announced) != 0;
	holder->announced |= result->rights;
	open->holder = holder;
	list_append(&holder->opens, &open->in_holder);
}

void holder_leave(struct open *open)
{
	struct holder *holder = open->holder;

	if (!holder)
		return;
	open->holder = NULL;
	list_remove(&open->in_holder);
	if (list_empty(&holder->opens)) {
		holder->has_file = false;
		holder->announced = CACHE_NONE;
	}
	free_if_unused(holder);
}

static void put_oplock(struct writer *out, const struct open *open, unsigned rights)
{
	put_u16(out, 24);
	put_u16(out, rights ? OPLOCK_LEVEL2 : OPLOCK_NONE);
	put_u32(out, 0);
	put_u64(out, open->id);
	put_u64(out, open->id);
}

static void put_lease_break(struct writer *out, const struct holder *holder,
			    const struct oplock_notice *notice)
{
	put_u16(out, 44);
	put_u16(out, holder->lease_version == 2 ? holder->epoch : 0);
	put_u32(out, notice->needs_answer ? BREAK_NEEDS_ACK : 0);
	put_u64(out, holder->key[0]);
	put_u64(out, holder->key[1]);
	put_u32(out, notice->from);
	put_u32(out, notice->to);
	put_zeros(out, 12);
}

static bool has_user(const struct connection *connection, const char *user)
{
	list_each(at, &connection->sessions) {
		const struct session *session = container_of(at, struct session, in_connection);

		if (session->client && strcmp(session->info.caller.user, user) == 0)
			return true;
	}
	return false;
}

/*
 * [MS-SMB2] 3.3.4.7: a lease's break goes to its client's oldest connection. A GUID is no secret,
 * so only those of the same user count.
 */
static struct connection *connection_for(const struct holder *holder, const struct open *open)
{
	if (!holder->lease_version)
		return open->tree->session->connection;
	list_each(at, &holder->lane->connections) {
		struct connection *connection = container_of(at, struct connection, in_lane);

		if (lease_space(connection) == holder->space &&
		    has_user(connection, open->tree->session->info.caller.user))
			return connection;
	}
	return open->tree->session->connection;
}

/* Sending may end the connection, and with it the holder, unless the caller counts as a create. */
static void send_notice(struct holder *holder, const struct oplock_notice *notice)
{
	const struct open *open = container_of(holder->opens.next, struct open, in_holder);
	struct writer reply = { 0 };

	if (list_empty(&holder->opens) || notice->sequence < holder->first_sequence)
		return;
	if (!notice->needs_answer)
		holder->announced = notice->to;
	if (notice->kind != NOTICE_BREAK)
		return;
	holder->epoch += !notice->continues;
	reply_begin(&reply);
	if (holder->lease_version)
		put_lease_break(&reply, holder, notice);
	else
		put_oplock(&reply, open, notice->to);
	reply_send_break(connection_for(holder, open), &reply, holder->lease_version ? NULL : open);
}

/* A break must not overtake the reply that grants what it takes. */
static bool must_hold_back(const struct holder *holder, const struct oplock_notice *notice,
			   unsigned creates)
{
	return creates > 0 && (holder->unsent_grants > 0 || (notice->from & ~holder->announced));
}

void holder_answered(struct holder *holder)
{
	holder->unsent_grants -= holder->unsent_grants > 0;
	list_each_safe(at, &holder->held_notices) {
		struct held_notice *held = container_of(at, struct held_notice, link);

		if (must_hold_back(holder, &held->what, holder->creates - 1))
			break;
		list_remove(at);
		send_notice(holder, &held->what);
		free(held);
	}
	holder->creates--;
	free_if_unused(holder);
}

void holder_take_notice(struct lane *lane, uint64_t space, const struct files_notice *notice)
{
	struct holder *holder = holder_find(lane, space, notice->key);
	struct held_notice *held;

	if (!holder)
		return;
	if (list_empty(&holder->held_notices) &&
	    !must_hold_back(holder, &notice->what, holder->creates)) {
		send_notice(holder, &notice->what);
		return;
	}
	held = malloc(sizeof(*held));
	if (!held)
		return;
	held->what = notice->what;
	list_append(&holder->held_notices, &held->link);
}

/* These two never wait, and so run in place: [MS-SMB2] 3.3.5.22. */
static enum status acknowledge(struct request *request, struct holder *holder, unsigned keep)
{
	enum status st;

	if (!holder || !holder->has_file)
		return ST_NO_BREAK;
	files_call_use_keys(request->call, holder->lease_version ? holder->space : 0, holder->key,
			    NULL);
	st = files_acknowledge(request->call, &holder->file, 0, keep, false);
	if (st == ST_OK)
		holder->announced = keep;
	return st;
}

static nt_status acknowledge_oplock(struct request *request)
{
	struct holder *holder = request->open->holder;
	uint8_t level = take_u8(&request->body);
	unsigned keep = level == OPLOCK_LEVEL2 ? CACHE_LEVEL2 : CACHE_NONE;
	enum status st;

	if (level == OPLOCK_LEASE)
		return NT_INVALID_PARAMETER;
	if (holder && holder->lease_version)
		return NT_INVALID_OPLOCK_PROTOCOL;
	st = acknowledge(request, holder, keep);
	if (st == ST_INVALID)
		acknowledge(request, holder, CACHE_NONE);
	if (st != ST_OK || level > OPLOCK_LEVEL2)
		return NT_INVALID_OPLOCK_PROTOCOL;
	put_oplock(&request->reply, request->open, keep);
	return NT_OK;
}

const struct command oplock_ack_command = {
	.size = 24, .needs = NEEDS_OPEN, .open_id_at = 8, .prepare = acknowledge_oplock
};

static nt_status acknowledge_lease(struct request *request)
{
	struct holder *holder;
	uint64_t key[2];
	uint32_t keep;
	enum status st;

	take_unused(&request->body, 6);
	key[0] = take_u64(&request->body);
	key[1] = take_u64(&request->body);
	keep = take_u32(&request->body);
	holder = holder_find(request->connection->lane, lease_space(request->connection), key);
	if (!holder)
		return NT_OBJECT_NAME_NOT_FOUND;
	st = acknowledge(request, holder, keep);
	if (st != ST_OK)
		return st == ST_NO_BREAK ? NT_UNSUCCESSFUL : NT_REQUEST_NOT_ACCEPTED;
	put_u16(&request->reply, 36);
	put_zeros(&request->reply, 6);
	put_u64(&request->reply, key[0]);
	put_u64(&request->reply, key[1]);
	put_u32(&request->reply, holder->announced);
	put_u64(&request->reply, 0);
	return NT_OK;
}

const struct command lease_ack_command = { .size = 36,
					   .needs = NEEDS_SESSION,
					   .prepare = acknowledge_lease };
