/* The NFS door: versions 3, 4.1 and 4.2, and MOUNT, on one TCP port. */
#ifndef SERVER_NFS_NFS_H
#define SERVER_NFS_NFS_H

#include "server/server.h"

struct nfs;

/* Listens, unless the port is off, and sets the server's. */
struct nfs *nfs_open(struct server *server, struct problem *problem);

/* These two, on the first loop. Once closed, it becomes idle by being asked. */
void nfs_close(struct nfs *nfs);
bool nfs_is_idle(struct nfs *nfs);

/* Once the loops and the workers have stopped. */
void nfs_free(struct nfs *nfs);

#endif
