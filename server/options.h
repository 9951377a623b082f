/* tenured's command line. */
#ifndef SERVER_OPTIONS_H
#define SERVER_OPTIONS_H

#include "server/config.h"
#include "util/log.h"

struct options {
	struct config config;
	const char *user;
	char *password;
	bool check_only;
};

/* Returns false, having said why, if the program should end with `*code`. Free it either way. */
bool options_read(struct options *options, int argc, char **argv, enum exit_code *code);
void options_free(struct options *options);

#endif
