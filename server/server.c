#include "server/server.h"

#include <errno.h>
#include <openssl/rand.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/mounts.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/log.h"
#include "util/text.h"

static bool make_threads(struct server *server)
{
	const struct config *config = server->config;

	server->loops = calloc(config->loops, sizeof(struct loop *));
	if (!server->loops)
		return false;
	for (size_t i = 0; i < config->loops; i++) {
		server->loops[i] = loop_new();
		if (!server->loops[i])
			return false;
	}
	server->workers = pool_new("worker", (unsigned)config->workers);
	server->account_worker = pool_new("accounts", 1);
	return server->workers && server->account_worker;
}

bool server_open(struct server *server, const struct config *config, struct problem *problem)
{
	const struct passwd *user = getpwuid(geteuid());

	*server = (struct server){ .config = config,
				   .started = clock_wall(),
				   .port = config->port,
				   .smb_port = config->smb_port,
				   .nfs_port = config->nfs_port };
	server->umask = umask(0); /* clients choose their files' modes */
	text_copy(server->own_user, sizeof(server->own_user), user ? user->pw_name : "owner");
	if (RAND_bytes((unsigned char *)&server->boot_verifier, sizeof(server->boot_verifier)) != 1)
		return problem_set(problem, "cannot get random bytes");
	server->boot_verifier |= 1;
	if (!state_open(&server->state, config->state, problem) ||
	    !mounts_check(&server->state, config, problem))
		return false;
	if (!make_threads(server))
		return problem_set(problem, "cannot start threads: %s", strerror(errno));
	server->events.loop = server->loops[0];
	server->accounts = accounts_load(server->state.database, problem);
	if (!server->accounts)
		return false;
	server->files =
		files_new(config, server->loops[0], server->workers, &server->events, problem);
	return server->files != NULL;
}

bool server_start_loops(struct server *server, struct problem *problem)
{
	for (size_t i = 1; i < server->config->loops; i++)
		if (!loop_start(server->loops[i], "loop"))
			return problem_set(problem, "cannot start a thread for each of %ju loops",
					   (uintmax_t)server->config->loops);
	return files_start_thread(server->files) || problem_set(problem, "cannot start a thread");
}

void server_report_refusal(struct server *server, const char *address, const char *user,
			   enum status why)
{
	log_info("%s: login of \"%s\" refused: %s", address, user, status_text(why));
	if (events_wanted(&server->events))
		events_publish(&server->events, "login-refused",
			       json_pack("{so ss ss}", "user", json_text(user), "address", address,
					 "cause", status_name(why)));
}

void server_stop_threads(struct server *server)
{
	files_stop_thread(server->files);
	pool_free(server->account_worker);
	pool_free(server->workers);
	server->account_worker = server->workers = NULL;
	for (size_t i = 1; server->loops && i < server->config->loops && server->loops[i]; i++)
		loop_stop(server->loops[i]);
	if (server->loops && server->loops[0])
		loop_run_mail(server->loops[0]);
}

void server_close(struct server *server)
{
	files_free(server->files);
	for (size_t i = 0; server->loops && i < server->config->loops; i++)
		loop_free(server->loops[i]);
	free(server->loops);
	accounts_free(server->accounts);
	state_close(&server->state);
}
