/* The pipes of IPC$, of which there is one: srvsvc. All of this is for the loop. */
#ifndef SERVER_SMB_PIPE_H
#define SERVER_SMB_PIPE_H

#include "server/smb/state.h"

nt_status pipe_open(struct open *open, const char *name);
void pipe_close(struct open *open);
nt_status pipe_write(struct open *open, struct reader data);

/* NT_BUFFER_OVERFLOW keeps the rest of the message for the next read. */
nt_status pipe_read(struct open *open, size_t room, struct writer *out);

#endif
