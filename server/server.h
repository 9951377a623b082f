/* What the doors and the admin socket share. */
#ifndef SERVER_SERVER_H
#define SERVER_SERVER_H

#include "proto/tls.h"
#include "server/accounts.h"
#include "server/config.h"
#include "server/events.h"
#include "server/files/files.h"
#include "server/state.h"

struct server {
	const struct config *config;
	struct loop **loops; /* the first is the main thread's */
	struct pool *workers;
	struct pool *account_worker; /* one thread, which also bounds what scrypt takes */
	struct state state;
	struct accounts *accounts;
	atomic_uint accounts_removed; /* counted before their sessions are dismissed */
	struct events events;
	struct files *files;
	struct timespec started;
	uint64_t boot_verifier; /* tells clients that unsynced writes may have been lost */
	unsigned umask;		/* the one it was started with, for clients that choose no mode */
	char own_user[USER_NAME_SIZE];

	int port, smb_port, nfs_port; /* the doors', once they listen */
	struct fingerprint fingerprint;
};

/* Everything but the doors. Close it even on failure. */
bool server_open(struct server *server, const struct config *config, struct problem *problem);
bool server_start_loops(struct server *server, struct problem *problem);

/* Logs it, and tells those who watch. */
void server_report_refusal(struct server *server, const char *address, const char *user,
			   enum status why);

/* Afterwards the calling thread is the only one. */
void server_stop_threads(struct server *server);
void server_close(struct server *server);

#endif
