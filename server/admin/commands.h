#ifndef SERVER_ADMIN_COMMANDS_H
#define SERVER_ADMIN_COMMANDS_H

#include "server/server.h"

/* One command, run as a job. A command that fails leaves `result` NULL, and sets `problem`. */
struct command {
	struct job job;
	struct server *server;
	json_t *request;

	enum status (*run)(struct command *command);
	struct files_call *call;
	json_t *result;
	struct problem problem;
	bool starts_watching;
};

/* Sets up the job but for `done`. Returns false, with the problem, if there is no such command. */
bool command_prepare(struct command *command);

#endif
