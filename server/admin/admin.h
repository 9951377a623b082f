/* The admin socket: a JSON object a line, each way. It runs on the main loop. */
#ifndef SERVER_ADMIN_ADMIN_H
#define SERVER_ADMIN_ADMIN_H

#include "server/server.h"

struct admin;

struct admin *admin_open(struct server *server, struct problem *problem);

/* In this order. It is freed once it is idle. */
void admin_close(struct admin *admin);
bool admin_is_idle(const struct admin *admin);
void admin_free(struct admin *admin);

#endif
