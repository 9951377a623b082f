/* What all versions share: the door, its connections, exports, handles and requests. */
#ifndef SERVER_NFS_DOOR_H
#define SERVER_NFS_DOOR_H

#include <openssl/evp.h>
#include <sys/stat.h>

#include "proto/nfs3_rpc.h"
#include "proto/writer.h"
#include "server/files/recovery.h"
#include "server/files/stateless.h"
#include "server/listener.h"
#include "server/nfs/archive.h"
#include "server/nfs/nfs.h"

#define NFS_LARGEST_DATA MIB
#define NFS_LARGEST_RECORD (NFS_LARGEST_DATA + 16 * KIB)

#define NFS_CALLER ((struct caller){ .user = "(nfs)", .has_all_shares = true })
#define TAKES(type) ((xdrproc_t)xdr_##type)

enum {
	NFS_HANDLE_SIZE = 48,
	NFS_MOST_LINKS = 65000, /* ext4's, which is the least of the usual file systems' */
	NFS_MOST_TO_SYNC = 2,
};

struct nfs_export {
	struct share_access access;
	uint64_t tag; /* of its name, by which handles know it */
	struct network *networks;
	size_t network_count;
};

/* One loop's part of the door. Only that loop's thread touches it, and its connections. */
struct nfs_lane {
	struct nfs *nfs;
	struct loop *loop;
	struct list connections;
	struct hash by_id;
	unsigned stranger_count;
	struct task closing;
};

struct nfs {
	struct server *server;
	struct listeners listeners;
	struct nfs_lane *lanes;
	size_t next_lane;
	atomic_uint connections;
	atomic_uint_fast64_t last_connection_id;
	atomic_bool is_closing;
	bool is_root;
	uint8_t registered; /* with the portmapper */

	struct nfs_export *exports; /* one for each share */
	struct nfs_archive *archive;
	EVP_MAC_CTX *signer; /* keyed; each use takes a copy */

	struct nfs3 *v3;
	struct nfs4 *v4;
};

/* How other threads know a connection, which may have ended. */
struct nfs_route {
	struct nfs_lane *lane;
	uint64_t id;
};

struct nfs_connection {
	struct nfs *nfs;
	struct nfs_route route;
	struct stream *stream; /* NULL once it has ended */
	struct address peer;
	struct event *timer;
	bool is_stranger; /* no export is for its address */
	bool has_sent_v4;
	struct files_client *stateless; /* for version 3, from its first call */
	struct list requests;
	unsigned request_count;
	uint64_t idle_since_us; /* 0 while it has a request */
	bool is_brisk;		/* its last request came soon after the reply before */
	struct list in_lane;
	struct hash_link by_id;
};

/* What a handle stands for. Without an export, it is version 4's root above them all. */
struct nfs_file {
	const struct nfs_export *export;
	struct file_id id;
	uint32_t type; /* as S_IFMT */
};

struct nfs_caller {
	bool is_known; /* by AUTH_SYS */
	uint32_t uid, gid, group_count, groups[UNIX_MOST_GROUPS];
};

static inline bool nfs_callers_equal(const struct nfs_caller *a, const struct nfs_caller *b)
{
	return a->is_known == b->is_known && a->uid == b->uid;
}

struct nfs_request;

/* `run` is a job's: see files.h. The others are called on the loop. */
struct nfs_handlers {
	enum status (*run)(struct nfs_request *request);

	/* How long it may now stay parked; WAIT_FOREVER, or 0 for not at all. */
	uint32_t (*patience_ms)(struct nfs_request *request);

	/* Completes the reply, and lets go of what is the protocol's own. */
	void (*finish)(struct nfs_request *request, enum status st);
};

/* The first member of each protocol's own request. */
struct nfs_request {
	struct job job;
	const struct nfs_handlers *handlers;
	struct nfs *nfs;
	struct nfs_connection *connection;
	struct list in_connection;
	struct event *patience;

	struct record *record;
	struct rpc_message message;
	struct nfs_caller caller;
	struct rpc_writer reply;

	struct files_client *client;
	bool has_key; /* it then spares its client's delegations in the same export */
	const struct nfs_export *export;
	struct files_call *call;
	struct vfs_identity identity;
	gid_t groups[UNIX_MOST_GROUPS];
	bool had_changed; /* in an earlier operation */
	bool only_looks;

	/* For the procedure, or the operation, that is under way. */
	uint32_t refusal;
	bool has_changed; /* it must then go on to its end, however long that takes */
	struct bracket brackets[MOST_BRACKETS];
	struct file_id to_sync[NFS_MOST_TO_SYNC];
	unsigned to_sync_count;
};

/* For a failure that files/ has no status for. */
static inline enum status nfs_refuse(struct nfs_request *request, uint32_t error)
{
	request->refusal = error;
	return ST_INVALID;
}

/* connection.c */

/* Takes the socket, and one of the door's count of connections. */
void nfs_connection_start(struct nfs_lane *lane, int fd, const struct address *peer);
void nfs_connection_end(struct nfs_connection *connection, const char *why);

/* After a request has come or gone. */
void nfs_connection_review(struct nfs_connection *connection);

/* Leaves the writer empty. */
void nfs_connection_send(struct nfs_connection *connection, struct rpc_writer *writer);

/* The same from any thread, if the connection is still there. NULL ends the connection. */
void nfs_route_send(struct nfs_route route, struct rpc_writer *writer);

/* request.c */

/* Takes a call's record. */
void nfs_request_arrive(struct nfs_connection *connection, struct record *record,
			const struct rpc_message *message);

/*
 * Returns a zeroed request of `size` bytes that has taken the record, and has a reply begun; or
 * NULL. nfs_request_start() or nfs_request_refuse() follows.
 */
void *nfs_request_new(struct nfs_connection *connection, struct record **record,
		      const struct rpc_message *message, const struct nfs_caller *caller,
		      size_t size);
void nfs_request_start(struct nfs_request *request, const struct nfs_handlers *handlers);
void nfs_request_refuse(struct nfs_request *request, enum accept_stat why);

/* Between two operations of one request. */
void nfs_request_move_on(struct nfs_request *request);

/* As files_call_look(), for whichever exports it enters. */
void nfs_request_look(struct nfs_request *request, bool only_looks);

/* The error of either version, which is the refusal if there is one. */
uint32_t nfs_error(const struct nfs_request *request, enum status st);

/* exports.c */

bool nfs_exports_open(struct nfs *nfs, struct problem *problem);
void nfs_exports_close(struct nfs *nfs);

const struct nfs_export *nfs_export_named(const struct nfs *nfs, span name);
struct nfs_file nfs_export_root(const struct nfs_export *export);
bool nfs_export_admits(const struct nfs_export *export, const struct address *peer);
bool nfs_any_export_admits(const struct nfs *nfs, const struct address *peer);

/* Gives the request a call in that export, under the ids that its caller has there. */
enum status nfs_enter(struct nfs_request *request, const struct nfs_export *export);
bool nfs_acts_as_root(const struct nfs_request *request);

/* handles.c */

struct nfs_digest {
	unsigned char bytes[16];
};

bool nfs_signer_open(struct nfs *nfs, struct problem *problem);

/* The same in every run with one state directory, and beyond a peer's guessing. */
bool nfs_digest(const struct nfs *nfs, const char *purpose, span text, struct nfs_digest *digest);

/* As an opaque. The file must have just been seen, or have come as a handle. */
void nfs_put_handle(const struct nfs *nfs, struct rpc_writer *writer, const struct nfs_file *file);
enum status nfs_take_handle(struct nfs_request *request, span sent, struct nfs_file *file);

static inline struct nfs_file nfs_file_of(const struct nfs_export *export,
					  const struct file_attr *attr)
{
	return (struct nfs_file){ export, attr->id, attr->mode & S_IFMT };
}

static inline bool nfs_file_equal(const struct nfs_file *a, const struct nfs_file *b)
{
	return a->export == b->export && file_id_equal(&a->id, &b->id);
}

static inline bool nfs_is_export_root(const struct nfs_file *file)
{
	return file->export &&
	       file_id_equal(&file->id, files_share_root(file->export->access.share));
}

/* A name in that directory; or with "", the file itself. It borrows both. */
static inline struct files_target nfs_target(const struct nfs_file *file, const char *name)
{
	return (struct files_target){
		.name = { .base = &file->id, .path = name, .is_handle = true }
	};
}

/* portmap.c */

bool nfs_register(struct nfs *nfs, struct problem *problem);
void nfs_unregister(struct nfs *nfs);

#endif
