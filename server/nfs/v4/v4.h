/* Versions 4.1 and 4.2, as the rest of the door sees them. */
#ifndef SERVER_NFS_V4_V4_H
#define SERVER_NFS_V4_V4_H

#include "server/nfs/door.h"

struct nfs4 *nfs4_new(struct nfs *nfs);
void nfs4_free(struct nfs4 *v4);

/* On the first loop, once no connection is left. Returns whether no client is. */
bool nfs4_end_clients(struct nfs4 *v4);

void nfs4_start(struct nfs_connection *connection, struct record **record,
		const struct rpc_message *message, const struct nfs_caller *caller);

/* A connection has ended, or has brought the answer to a callback. */
void nfs4_forget_route(struct nfs4 *v4, struct nfs_route route);
void nfs4_take_reply(struct nfs4 *v4, struct nfs_route route, struct rpc_message *message);

#endif
