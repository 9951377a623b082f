#ifndef SERVER_NATIVE_INTERNAL_H
#define SERVER_NATIVE_INTERNAL_H

#include "proto/native.h"
#include "proto/stream.h"
#include "server/listener.h"
#include "server/native/native.h"
#include "util/hash.h"

/* One loop's part of the door. Only that loop's thread touches it, and its sessions. */
struct lane {
	struct native *native;
	struct loop *loop;
	struct hash by_id;
	struct list sessions, strangers; /* after and before login */
	unsigned stranger_count;
	struct task closing;
};

struct native {
	struct server *server;
	SSL_CTX *tls;
	struct listeners listeners;
	struct lane *lanes;
	unsigned next_lane;
	atomic_uint sessions;
};

struct session {
	struct lane *lane;
	struct server *server;
	struct stream *stream; /* NULL once the connection is over */
	bool is_local;
	struct event *timer;
	struct list in_lane;

	struct job *login; /* under way */
	struct client_info info;
	struct files_client *client; /* NULL before login */
	struct hash_link by_id;
	struct share_access access;

	struct request *slots[TN_ALL_SLOTS];
	unsigned request_count;

	uint64_t lease_ends_ms;
	bool lapsed, dismissed;
	bool ending; /* nothing need be kept for the client; it is freed after its last request */
};

struct request {
	struct job job;
	struct session *session;
	struct files_call *call;
	uint32_t xid;
	bool said_parked;

	struct record *record;
	tn_request args;
	const char *data_in; /* the part that no step has taken yet */

	tn_reply reply; /* has a result for each step done */
	char *data_out;
	size_t data_out_size;
	uint64_t just_opened;
};

/* session.c */

/* Takes the socket, and one of the door's count of sessions. */
void session_start(struct lane *lane, int fd, const struct address *peer);
void session_begin_lease(struct session *session);

/* Closes the connection, saying `why` in the log. What the client may still trust is kept. */
void session_drop(struct session *session, const char *why);

/* Closes the connection, and keeps nothing. */
void session_end(struct session *session);

/* After a request or a login is over: the session may have been waiting for that to be freed. */
void session_resume_ending(struct session *session);

void session_reply(struct session *session, uint32_t xid, struct rpc_body body);
void session_call_back(struct session *session, uint32_t procedure, struct rpc_body body);

/* login.c, request.c: these return false if the message is malformed. */

bool login_start(struct session *session, struct rpc_message *message, struct record *record);

/* Sets `*record` to NULL if it keeps it. */
bool request_start(struct session *session, struct rpc_message *message, struct record **record);

/* notices.c */

void notices_post(const struct client_info *client, const struct files_notice *notice);
void notices_post_dismissal(const struct client_info *client);

/* steps.c */

/* How many bytes the step takes of the request's data, and may add to the reply. */
struct step_cost {
	uint64_t data_in, data_out, other_out;
};

struct step_cost step_cost(const tn_step *step);
enum status step_run(struct request *request, const tn_step *wire, tn_result *result);

static inline tn_id id_to_wire(const struct file_id *id)
{
	return (tn_id){ id->filesystem, id->inode, id->generation };
}

#endif
