/* NFS version 3, and MOUNT. */
#ifndef SERVER_NFS_V3_V3_H
#define SERVER_NFS_V3_V3_H

#include "server/nfs/door.h"

struct nfs3 *nfs3_new(void);
void nfs3_free(struct nfs3 *v3);

/* Each answers the call, now or later, and may take its record. */
void nfs3_start(struct nfs_connection *connection, struct record **record,
		const struct rpc_message *message, const struct nfs_caller *caller);
void mount_start(struct nfs_connection *connection, struct record **record,
		 const struct rpc_message *message, const struct nfs_caller *caller);

#endif
