/* The native door. These are for the main loop's thread. */
#ifndef SERVER_NATIVE_NATIVE_H
#define SERVER_NATIVE_NATIVE_H

#include "server/server.h"

struct native;

/* Listens on the configured port, unless it is off, and on the Unix socket. */
struct native *native_open(struct server *server, struct problem *problem);

/*
 * In this order. After the first, only sessions that exist are let in, to write back. The door is
 * freed once it is idle and the loops have stopped.
 */
void native_stop_admitting(struct native *native);
void native_close(struct native *native);
bool native_is_idle(struct native *native);
void native_free(struct native *native);

#endif
