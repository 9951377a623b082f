/*
 * What the door keeps: connections, their sessions, those sessions' trees and opens, and oplocks.
 * All of one client's connections are on one lane, whose thread alone changes any of this. A
 * request keeps what it uses alive by a reference, and may find it `ended`.
 */
#ifndef SERVER_SMB_STATE_H
#define SERVER_SMB_STATE_H

#include "proto/smb/login.h"
#include "proto/smb/message.h"
#include "proto/smb/names.h"
#include "proto/stream.h"
#include "server/listener.h"
#include "server/smb/smb.h"
#include "util/hash.h"

#define LARGEST_TRANSFER (8 * MIB)
#define CREDIT_SIZE (64 * KIB)

enum {
	MOST_CREDITS = 8192,
	LANE_BITS = 8, /* the lowest of a session's id */
};
enum {
	SIGNING_ENABLED = 1,
	SIGNING_REQUIRED = 2
};

struct lane {
	struct smb *smb;
	struct loop *loop;
	struct list connections, strangers; /* with and without a session that has logged in */
	unsigned stranger_count;
	struct hash sessions, holders;
	uint64_t last_id;
	struct task closing;
	bool is_closed;

	pthread_mutex_t letters_lock; /* for these three, which any thread may use */
	struct list letters;
	struct task bell;
	bool is_ringing;
};

struct smb {
	struct server *server;
	struct listeners listeners;
	struct lane *lanes;
	unsigned next_lane;
	atomic_uint connections;
	uint64_t guid[2];
	char name[16]; /* as NetBIOS has it */
};

/* The message ids that the client may use: those from `lowest` to before `end` that are not used.
 */
struct credits {
	uint64_t lowest, end;
	uint8_t used[MOST_CREDITS / 8];
};

struct connection {
	struct lane *lane;
	struct server *server;
	struct stream *stream; /* NULL once it has ended */
	struct address peer;
	struct event *timer;
	struct list in_lane;
	bool is_stranger;
	struct task move;
	struct record *first_record; /* waits while the connection moves */

	struct smb_suite suite; /* its dialect is 0 before negotiating */
	uint64_t client_guid[2];
	uint32_t client_capabilities, capabilities;
	uint16_t client_security, security;
	struct preauth_hash preauth;
	struct credits credits;

	struct list sessions, requests;
	unsigned session_count, parked_count;
	size_t running_bytes, parked_bytes;
};

struct session {
	uint64_t id;
	struct connection *connection;
	struct hash_link by_id;
	struct list in_connection;
	unsigned references;
	bool ended;

	struct smb_login *login; /* under way */
	struct preauth_hash preauth;
	bool is_checking_login;

	struct files_client *client; /* NULL before the first login */
	struct client_info info;
	bool is_anonymous; /* by a later login, which leaves only what is open already */
	struct protection *protection; /* NULL for a guest */
	bool must_sign, must_encrypt;

	struct list trees;
	unsigned tree_count, pipe_count;
	uint32_t last_tree_id;
	struct hash opens;
};

struct tree {
	uint32_t id;
	struct session *session;
	struct share_access access; /* has no share for IPC$ */
	struct list in_session, opens;
	unsigned references;
	bool ended;
};

/* An oplock, which one open has; or a lease, which a client's opens of one file may share. */
struct holder {
	uint64_t space, key[2]; /* an oplock's space is its client's id */
	int lease_version;	/* 0 for an oplock */
	struct lane *lane;
	struct hash_link by_key;
	struct list opens, held_notices;
	unsigned creates;	/* whose replies have not been sent */
	unsigned unsent_grants; /* those of them that have finished */

	bool has_file;
	struct file_id file;
	uint64_t first_sequence;
	unsigned announced; /* the rights that the client has been told of */
	uint16_t epoch;
	bool has_parent_key;
	uint64_t parent_key[2];
};

/* How a handle's own writes show in its time of modification: see write_time.c. */
struct write_time {
	enum {
		WRITE_TIME_CURRENT,
		WRITE_TIME_DELAYED,
		WRITE_TIME_FROZEN
	} phase;
	uint64_t first_write_ms;
	struct timespec shown, real;
};

struct listing {
	struct smb_pattern pattern;
	char only[NAME_MAX + 1];
	enum {
		LISTING_DOT,
		LISTING_DOT_DOT,
		LISTING_ENTRIES,
		LISTING_FINISHED
	} phase;
	uint64_t cookie;
	bool is_fresh; /* no query has been answered since it began */
};

struct open {
	/* These never change, so a job may read them on any thread. */
	uint64_t id;
	struct tree *tree;
	uint64_t handle, file_handle; /* the second holds a stream's file */
	struct file_id file;
	uint32_t access, options, type; /* the last as in st_mode */
	bool is_hidden, is_sealed;

	struct hash_link by_id;
	struct list in_tree, in_holder;
	unsigned references;
	bool ended;
	struct holder *holder;
	struct pipe *pipe;
	uint64_t position;
	uint32_t dos_attributes;
	struct write_time write_time;
	struct listing *listing;
	struct list listers; /* requests for it, which take turns */
};

/* connection.c */

/* Takes the socket, and one of the door's count of connections. */
void connection_start(struct lane *lane, int fd, const struct address *peer);

/* Closes it and ends its sessions. It is freed later, after its last request. `why` may be NULL. */
void connection_end(struct connection *connection, const char *why);
void connection_note_login(struct connection *connection);

/* After a request has finished, parked or gone on: there may be room, or nothing left. */
void connection_review(struct connection *connection);

static inline size_t connection_largest_transfer(const struct connection *connection)
{
	return connection->suite.dialect == SMB_2_0_2 ? CREDIT_SIZE : LARGEST_TRANSFER;
}

/* credits.c */

/* Returns false if the client has no right to these ids. */
bool credits_use(struct credits *credits, uint64_t message_id, unsigned charge);
uint16_t credits_grant(struct credits *credits, unsigned wanted);

/* session.c */

struct session *smb_session_find(struct connection *connection, uint64_t id);
void smb_session_end(struct session *session);
void smb_session_put(struct session *session);

/* letters.c: from any thread to a session's lane, by ids. */

void letters_init(struct lane *lane);

/* On the lane. Before each request too, so that no reply overtakes a break that came before it. */
void letters_deliver(struct lane *lane);

void letters_post_notice(const struct client_info *client, const struct files_notice *notice);
void letters_post_dismissal(const struct client_info *client);

/* Ends the session with that id, on whichever connection, if it is the same user's. */
void letters_post_replacement(struct session *session, uint64_t previous_id);

/* tree.c */

struct tree *tree_find(struct session *session, uint32_t id);
void tree_end(struct tree *tree);
void tree_put(struct tree *tree);

/* opens.c */

struct open *open_find(struct tree *tree, uint64_t id);

/* It has one reference, and no client can use it before open_publish(), which takes another. */
struct open *open_new(struct tree *tree);
void open_publish(struct open *open);

/* The client can use it no more. Its handles are closed at once, or with its last reference. */
void open_end(struct open *open, bool at_once);
void open_put(struct open *open);

/* holders.c */

/* The key space of the connection's client. */
uint64_t lease_space(const struct connection *connection);
struct holder *holder_find(struct lane *lane, uint64_t space, const uint64_t key[2]);

/* Finds or makes it for a create, which must call holder_answered() once its reply is sent. */
struct holder *holder_begin_create(struct lane *lane, uint64_t space, const uint64_t key[2],
				   int lease_version);
void holder_take_grant(struct holder *holder, struct open *open, const struct open_result *result);
void holder_answered(struct holder *holder);
void holder_leave(struct open *open);
void holder_take_notice(struct lane *lane, uint64_t space, const struct files_notice *notice);

/* write_time.c */

void write_time_note_write(struct write_time *time, struct timespec modified);
void write_time_show(const struct write_time *time, struct file_attr *attr);

/* After a flush or a change of attributes, the real time is shown. */
void write_time_settle(struct write_time *time, const struct timespec *modified);
bool write_time_is_due_at_close(const struct write_time *time, const struct file_attr *attr);

#endif
