/* What the commands of `tenure` share. */
#ifndef CLIENT_CLI_CLI_H
#define CLIENT_CLI_CLI_H

#include "client/link/credentials.h"
#include "util/log.h"

/* The options that only some commands take. */
enum {
	OPT_RECURSIVE = 1,
	OPT_LONG = 2,
	OPT_PARENTS = 4,
	OPT_SYNC = 8,
	OPT_FOREGROUND = 16,
	OPT_MOUNT_OPTIONS = 32,
	OPT_SHARED = 64,
	OPT_NAME = 128,
	OPT_COUNT = 256,
	OPT_NONBLOCK = 512,
	OPT_TIMEOUT = 1024,
	OPT_SIGNAL = 2048,
	OPT_COMMAND = 4096 /* one to run follows --, and is not counted among the operands */
};

struct invocation {
	struct settings settings;
	unsigned options;
	bool json;
	unsigned umask;
	const char *mount_options;
	struct {
		const char *name, *count, *timeout, *signal;
	} locking;
	char **operands;
	int operand_count;
	char **command; /* to be run: the words after --, and NULL */

	struct list connections;
};

/* An operand that is an address, and a session with its share. */
struct remote {
	struct url url;
	struct link *link; /* the invocation's */
};

/* Each of these says what went wrong, if it does not return EXIT_DONE. */
enum exit_code cli_parse(const char *address, bool needs_share, struct url *url);
enum exit_code cli_connect(struct invocation *invocation, struct remote *remote);
enum exit_code cli_reach(struct invocation *invocation, const char *address, struct remote *remote);
void cli_disconnect(struct invocation *invocation);

/*
 * Replaces the sessions that have been lost, waiting up to server-timeout. Returns whether there
 * were any, and all are back. Every remote must then be connected again.
 */
bool cli_reconnect(struct invocation *invocation);

/* Reports a failure at a path of the share, and returns EXIT_FAILED; or EXIT_DONE for ST_OK. */
enum exit_code cli_result(const struct url *url, const char *path, enum status st);

/* For every operand, even after one has failed. Returns the worst result. */
enum exit_code cli_each(struct invocation *invocation,
			enum exit_code (*run)(struct invocation *invocation, const char *operand));

/* Runs it, and keeps only the status. */
enum status cli_run(struct exchange *exchange, struct link *link);

/* A command has nothing to lose when memory runs out, so it ends. */
void *must(void *allocated) __attribute__((returns_nonnull));

enum exit_code command_ls(struct invocation *invocation);
enum exit_code command_stat(struct invocation *invocation);
enum exit_code command_df(struct invocation *invocation);
enum exit_code command_mkdir(struct invocation *invocation);
enum exit_code command_rm(struct invocation *invocation);
enum exit_code command_cat(struct invocation *invocation);
enum exit_code command_get(struct invocation *invocation);
enum exit_code command_put(struct invocation *invocation);
enum exit_code command_cp(struct invocation *invocation);
enum exit_code command_mv(struct invocation *invocation);
enum exit_code command_login(struct invocation *invocation);
enum exit_code command_script(struct invocation *invocation);
enum exit_code command_shell(struct invocation *invocation);
enum exit_code command_watch(struct invocation *invocation);
enum exit_code command_status(struct invocation *invocation);
enum exit_code command_mount(struct invocation *invocation);

/* These two may return any status that their command can. */
enum exit_code command_lock(struct invocation *invocation);
enum exit_code command_sem(struct invocation *invocation);

enum exit_code run_as_mount_helper(struct invocation *invocation, int argc, char **argv);

/* The whole tree at the remote's path. It follows no symbolic link. */
enum exit_code remove_tree(const struct remote *remote);

#endif
