/*
 * What version 4 keeps between requests: clients, their sessions, and what their stateids name.
 * One mutex guards it all, and every function here needs it. It is taken before those of files/,
 * and is never held over the disk.
 */
#ifndef SERVER_NFS_V4_STATE_H
#define SERVER_NFS_V4_STATE_H

#include <pthread.h>

#include "proto/nfs4_rpc.h"
#include "server/nfs/v4/v4.h"

enum {
	MOST_BOUND = 16, /* connections that a session remembers, and that Linux makes */
	OPEN_MODES = 16, /* see open_mode() */
	PAUSE_COUNT = 1024,
};

/* A file that is not delegated for a while, since it was fought over. */
struct pause4 {
	uint64_t file_code, until_ms;
};

struct nfs4 {
	struct nfs *nfs;
	struct nfs_digest identity;
	atomic_uint notices_on_the_way;
	atomic_bool has_lost_notice;
	atomic_uint_fast64_t last_made_up_change;

	pthread_mutex_t lock;
	struct list unconfirmed, confirmed, ended; /* clients, the oldest first */
	unsigned unconfirmed_count, confirmed_count;
	struct hash by_id, by_owner;
	uint32_t last_client, last_xid;
	struct event *sweep; /* on the first loop */
	uint64_t swept_ms;
	struct pause4 pauses[PAUSE_COUNT];
};

struct question {
	nfs4_callback op;
	uint32_t delegation; /* its number */
};

struct client4 {
	struct nfs4 *v4;
	uint64_t id;
	struct client_key owner;
	nfs_verifier verifier;
	struct nfs_caller principal;
	uint32_t minor;
	struct list link;
	struct hash_link by_id, by_owner;

	struct files_client *files; /* once it is confirmed */
	uint64_t renewed_ms, worked_ms;
	unsigned request_count;
	bool has_ended; /* it is only waiting to be freed */
	bool is_awaited, has_reclaimed;

	uint32_t session_sequence; /* of the last CREATE_SESSION, which `made` answered */
	nfs4_session_made made;
	struct list sessions;
	unsigned session_count;

	struct hash states_by_number, states_by_file;
	struct list states;
	uint32_t last_state;
	unsigned delegation_count, recalled_count, revoked_delegations, revoked_others;
	uint64_t told_ms; /* when a reply first showed the latest revocation; or 0 */

	/* One callback is under way at a time. */
	struct list to_ask, to_ask_again; /* delegations */
	struct session4 *asked_on;
	struct question asked;
	uint32_t asked_xid;
	uint64_t asked_ms;
};

struct slot4 {
	uint32_t sequence;
	bool is_used, is_busy;
	uint64_t request_code;
	char *reply; /* NULL if it was not to be kept */
	size_t reply_size;
};

struct back_channel {
	struct nfs_route route; /* without a lane, it is down */
	bool was_wanted, is_too_small, is_faulty;
	uint32_t program, sequence;
	struct question in_doubt; /* the client may have used `sequence` for it */
	bool has_credential;
	uint32_t flavor, credential_size;
	char credential[MAX_AUTH_BYTES];
};

struct session4 {
	struct client4 *client;
	uint64_t number;
	struct list link; /* in none once it has ended */
	unsigned request_count;
	uint64_t bound[MOST_BOUND]; /* connections' ids */
	unsigned next_bound;
	struct back_channel back;
	nfs4_channel fore;
	struct slot4 slots[];
};

enum state_kind {
	STATE_OPEN = 1,
	STATE_LOCKS = 2,
	STATE_DELEGATION = 4,
	STATE_ANY = 7
};

struct state4 {
	struct client4 *client;
	enum state_kind kind;
	uint32_t number, sequence;
	bool is_revoked;
	struct nfs_file file;
	struct client_key owner; /* of an open, or of locks */
	struct hash_link by_number, by_file;
	struct list in_client;

	/*
	 * An open has one of files/ for each mode that its owner has asked for, so that the core
	 * judges each OPEN, and a downgrade only closes some. A delegation has one. Locks have
	 * none.
	 */
	uint64_t handles[OPEN_MODES];

	union {
		struct {
			struct list lockers;
		} open;
		struct {
			struct state4 *open;
			struct list in_open;
		} locks;
		struct {
			bool is_for_writing, is_recalled, needs_recall, needs_size;
			uint64_t first_notice;
			uint64_t change; /* as its holder was told at first */
			nfs4_slot_use given_in;
			struct list in_queue;
		} delegation;
	};
};

static inline unsigned open_mode(uint32_t access, uint32_t deny)
{
	return access | deny << 2;
}

static inline bool client4_has_revoked(const struct client4 *client)
{
	return client->revoked_delegations > 0 || client->revoked_others > 0;
}

static inline uint64_t nfs4_lease_ms(const struct nfs4 *v4)
{
	return v4->nfs->server->config->nfs_lease_ms;
}

/* clients.c */

struct client4 *client4_find(struct nfs4 *v4, uint64_t id);

/* At its first session. Its earlier self, from before it restarted, then ends. */
bool client4_confirm(struct client4 *client, const struct nfs_connection *connection);

/* A confirmed one loses all, and the sweep frees it. `why` is for the log, or NULL. */
void client4_end(struct client4 *client, const char *why);
void client4_free(struct client4 *client);

/* One from which something was taken may reclaim again, once it knows of all that it has lost. */
void client4_review(struct client4 *client);

/* sessions.c */

struct session4 *session4_find(struct nfs4 *v4, const nfs4_session_id *id);
void session4_bind(struct session4 *session, struct nfs_route route);
void session4_end(struct session4 *session);
void session4_put(struct session4 *session); /* after a request */

/* stateids.c */

/* Returns NULL if the client has too many. It has the sequence 0 until it is first shown. */
struct state4 *state4_new(struct client4 *client, enum state_kind kind,
			  const struct nfs_file *file);

/* Both close its handles and drop its locks. One that is revoked stays until its client frees it.
 */
void state4_revoke(struct state4 *state);
void state4_free(struct state4 *state);

void state4_free_revoked(struct client4 *client);

/* Closes nothing: that is left to the end of the client. */
void state4_free_all(struct client4 *client);

struct state4 *state4_numbered(const struct client4 *client, uint32_t number);

/* The first open or delegation on the file; or with `after`, the next. */
struct state4 *state4_on_file(const struct client4 *client, const struct file_id *file,
			      unsigned kinds, const struct state4 *after);

/* One that allows all of `access`, which is of NFS4_SHARE_ bits; or 0. */
uint64_t state4_handle(const struct state4 *state, uint32_t access);

static inline nfs4_stateid state4_id(const struct state4 *state)
{
	return (nfs4_stateid){ state->sequence, state->client->id, state->number };
}

static inline uint64_t locker_id(const struct client_key *owner)
{
	return client_key_code(owner) | 1;
}

/* notices.c: these two are a client_info's, and so are called without the mutex. */

void nfs4_notify(const struct client_info *info, const struct files_notice *notice);
void nfs4_dismiss(const struct client_info *info);

/* delegations.c */

void delegation_recall(struct state4 *delegation);

/* Recalls some of the oldest, for their handles. Returns whether there were any. */
bool delegations_make_room(struct client4 *client);

void delegation_report(struct state4 *delegation, uint64_t change, uint64_t size);

/* callbacks.c */

bool callbacks_work(const struct client4 *client);

/* Sends what a delegation needs, in its turn. */
void callbacks_queue(struct state4 *delegation);
void callbacks_go_on(struct client4 *client);
void callbacks_sweep(struct client4 *client, uint64_t now_ms);

/* What was asked on it and not answered is asked again. */
void callbacks_lose_channel(struct session4 *session);

#endif
