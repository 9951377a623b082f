#ifndef SERVER_NATIVE_INTERNAL_H
#define SERVER_NATIVE_INTERNAL_H

#include "proto/native.h"
#include "proto/stream.h"
#include "server/files/recovery.h"
#include "server/listener.h"
#include "server/native/journal.h"
#include "server/native/native.h"
#include "util/hash.h"

enum {
	LEASES_OF_SILENCE = 30 /* after which nothing is kept of a session that has lapsed */
};

/* One loop's part of the door. Only that loop's thread touches it, and its sessions. */
struct lane {
	struct native *native;
	struct loop *loop;
	struct hash by_id, by_key;
	struct list sessions, strangers; /* after and before login */
	unsigned stranger_count;
	struct task closing;
	bool is_closing;
};

struct native {
	struct server *server;
	SSL_CTX *tls;
	struct listeners listeners;
	struct lane *lanes;
	unsigned next_lane;
	atomic_uint sessions, admitted; /* all; those that have logged in */
	atomic_bool is_stopping;
	struct journals *journals;
};

struct slot {
	struct request *request; /* under way */
	uint64_t serial;	 /* of that, or of the last */
	struct kept_reply *kept; /* the last one's, while it may be asked for again */
};

/* The notices that the client may not have heard. The first has the number `first`. */
struct notice_log {
	tn_notice *at;
	size_t count, room;
	uint64_t first;
	uint64_t before_renewal; /* so many were sent before the last renewal was answered */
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

	uint64_t features;
	tn_ticket ticket;
	struct client_key key; /* made of the ticket, the user and the share */
	struct hash_link by_key;
	bool is_resumable;
	unsigned flags; /* of tn_session */
	struct journal *journal;
	struct notice_log notices;

	struct slot slots[TN_ALL_SLOTS];
	unsigned request_count;
	atomic_uint unsettled; /* requests whose step of an earlier run is being looked into */
	uint64_t renewals;

	uint64_t lease_ends_ms, timer_due_ms;
	bool lapsed, dismissed;
	bool ending; /* nothing need be kept for the client; it is freed after its last request */
};

struct request {
	struct job job;
	struct session *session;
	struct files_call *call;
	uint32_t xid;
	bool said_parked;
	bool is_muted; /* its connection is gone, and it has not been sent again */
	bool has_acted;

	struct record *record;
	tn_request args;
	const char *data_in; /* the part that no step has taken yet */

	tn_reply reply; /* has a result for each step done */
	char *data_out;
	size_t data_out_size;
	uint64_t just_opened;

	struct past_step past; /* what an earlier run of the server did of it */
	bool counts_as_unsettled;
};

/* session.c */

/* Takes the socket, and one of the door's count of sessions. */
void session_start(struct lane *lane, int fd, const struct address *peer);
void session_begin(struct session *session);

/* Gives the session the connection of `newcomer`, and ends that. */
void session_take_connection(struct session *session, struct session *newcomer);

/* It then ends as one without TN_RESUMES would. */
void session_forbid_resuming(struct session *session);

/* For one that is logging in: on its lane's thread, and then on that of the other. */
void session_leave_lane(struct session *session);
void session_join_lane(struct session *session, struct lane *lane);

/* Closes the connection, saying `why` in the log. What the client may still trust is kept. */
void session_drop(struct session *session, const char *why);

/* Closes the connection, and keeps nothing. */
void session_end(struct session *session);

/* After a request or a login is over: the session may have been waiting for that to be freed. */
void session_resume_ending(struct session *session);

void session_reply(struct session *session, uint32_t xid, struct rpc_body body);
void session_call_back(struct session *session, uint32_t procedure, struct rpc_body body);

/* lease.c */

void lease_begin(struct session *session);
void lease_on_timer(struct session *session);

/* Returns false if the lease may not be extended. */
bool lease_extend(struct session *session);
void lease_renew(struct session *session, uint32_t xid);

/* replies.c */

/* Sends the request's reply, or keeps it, or both. Takes its results and its data. */
void reply_to(struct request *request, enum status st);

/* Returns false if none is kept. */
bool reply_again(struct session *session, struct slot *slot, uint32_t xid);
void reply_forget(struct slot *slot);

void replies_note_new_connection(struct session *session);
void replies_note_renewal(struct session *session);

/* login.c, request.c: these return false if the message is malformed. */

bool login_start(struct session *session, struct rpc_message *message, struct record *record);

/* Sets `*record` to NULL if it keeps it. */
bool request_start(struct session *session, struct rpc_message *message, struct record **record);

/* notices.c */

void notices_post(const struct client_info *client, const struct files_notice *notice);
void notices_post_dismissal(const struct client_info *client);

/* Whether the log has all after the first `heard`; and sending those on a new connection. */
bool notices_can_resume(const struct session *session, uint64_t heard);
void notices_resume(struct session *session, uint64_t heard);
void notices_note_renewal(struct session *session);

/* redo.c */

/* Finds what the journal has of the request. */
void redo_prepare(struct request *request);

/* Finds out whether a change that was begun has been made. Before any step runs. */
enum status redo_settle(struct request *request);

/* As step_run(), but a change is made at most once, across restarts too. */
enum status redo_run_step(struct request *request, unsigned index, tn_result *result);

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
