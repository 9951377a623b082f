/* The SMB door. These are for the main loop's thread. */
#ifndef SERVER_SMB_SMB_H
#define SERVER_SMB_SMB_H

#include "server/server.h"

struct smb;

/* Listens on the configured port, unless it is off. */
struct smb *smb_open(struct server *server, struct problem *problem);

/* In this order. The door is freed once it is idle and the loops have stopped. */
void smb_stop_listening(struct smb *smb);
void smb_close(struct smb *smb);
bool smb_is_idle(struct smb *smb);
void smb_free(struct smb *smb);

#endif
