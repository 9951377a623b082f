/* Remembers the mount that each share is on, so that a bare mount point is never served. */
#ifndef SERVER_MOUNTS_H
#define SERVER_MOUNTS_H

#include "server/state.h"

bool mounts_check(struct state *state, const struct config *config, struct problem *problem);

#endif
