#ifndef SERVER_BANNER_H
#define SERVER_BANNER_H

#include "server/server.h"

/* Prints the commands to connect with, then "ready". Either of the last two may be NULL. */
void banner_print(const struct server *server, const char *user, const char *new_password);

#endif
