/* The srvsvc pipe: DCE/RPC, with enough of [MS-SRVS] to list shares. It does no I/O. */
#ifndef PROTO_SMB_SRVSVC_H
#define PROTO_SMB_SRVSVC_H

#include "proto/smb/wire.h"

struct srvsvc;

/* The names are those that the caller may see, without IPC$. Both they and `server_name` outlive
 * it. */
struct srvsvc *srvsvc_new(const char *server_name, const char *const *shares, size_t share_count);
void srvsvc_free(struct srvsvc *pipe);

/* Takes bytes, in any pieces. Returns false if the pipe is broken, or holds too much. */
bool srvsvc_write(struct srvsvc *pipe, struct reader bytes);

/* How much is left of the next message; 0 if there is none. */
size_t srvsvc_unread(const struct srvsvc *pipe);

/* Moves `size` bytes of that message, at most srvsvc_unread(), to `out`. */
void srvsvc_read(struct srvsvc *pipe, size_t size, struct writer *out);

#endif
