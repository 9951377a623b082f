#ifndef SERVER_NFS_V3_INTERNAL_H
#define SERVER_NFS_V3_INTERNAL_H

#include "server/nfs/operations.h"
#include "server/nfs/v3/v3.h"

struct kept_replies {
	struct list all; /* oldest first */
	size_t count;
};

struct nfs3 {
	pthread_mutex_t lock;
	struct hash replays;		    /* by the digest of their calls */
	struct kept_replies writes, others; /* apart, since writes come by the thousand */
	struct list mounts;
	size_t mount_count;
};

/* A procedure puts its results last, once nothing can fail or make it run again. */
struct call3 {
	struct nfs_request base;
	const struct procedure3 *procedure;
	size_t status_at;
	span handle;
	bool has_begun; /* `file` is set */
	struct nfs_file file;

	struct replay *replay; /* its own entry */
	struct list awaiting;  /* another's */
	bool is_replayed;

	union {
		nfs3_setattr setattr;
		span name;
		u_int access;
		nfs3_range range;
		nfs3_write write;
		nfs3_create create;
		nfs3_mkdir mkdir;
		nfs3_symlink symlink;
		nfs3_mknod mknod;
		nfs3_rename rename;
		nfs3_place place;
		nfs3_readdirplus readdir;
	} args;

	/* What a procedure keeps from one try to the next. */
	bool is_prepared;
	union {
		struct nfs_setting setting;
		struct nfs_making making;
		struct nfs_listing listing;
		struct nfs_reading reading;
		nfs3_written written;
		struct file_attr attr;
	};
};

typedef enum status procedure3_run(struct call3 *call);

/* dispatch.c */

/* Gives the request its connection's client. False if there is no memory. */
bool nfs3_find_client(struct nfs_request *request);

/* attributes.c */

void put_attr3(struct nfs_request *request, const struct file_attr *attr); /* may be NULL */
void put_bracket3(struct nfs_request *request, const struct bracket *bracket);
enum status take_setting3(const nfs3_new_attr *sent, struct nfs_setting *setting);

procedure3_run do3_getattr, do3_setattr, do3_access, do3_fsstat, do3_fsinfo, do3_pathconf;

/* contents.c */

procedure3_run do3_readlink, do3_read, do3_write, do3_commit, do3_readdir, do3_readdirplus;

/* entries.c */

procedure3_run do3_lookup, do3_create, do3_mkdir, do3_symlink, do3_mknod, do3_remove, do3_rmdir,
	do3_rename, do3_link;

/* replay.c */

/* ST_OK if the call is to run, or if it `is_replayed`; ST_PARKED while its first sending runs. */
enum status replay_begin(struct call3 *call);

/* After any call, with its whole reply. It is kept unless the client is told to try again. */
void replay_end(struct call3 *call, bool is_final);
void replays_clear(struct nfs3 *v3);

/* mount.c */

void mounts_clear(struct nfs3 *v3);

#endif
