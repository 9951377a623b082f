/* What the parts of `tenure lock` and `tenure sem` share. */
#ifndef CLIENT_CLI_LOCK_LOCK_H
#define CLIENT_CLI_LOCK_LOCK_H

#include <signal.h>
#include <sys/signalfd.h>

#include "client/cli/cli.h"
#include "client/tenure.h"

/* target.c: what is locked */

struct target {
	struct url url;
	const char *name; /* of a logical lock or a semaphore; NULL for the address's path */
	unsigned count;	  /* of a semaphore, else 0 */
	bool is_shared;
	int timeout_ms;
	unsigned mode; /* for a new file */

	struct tenure *session; /* with the share's top */
	struct tenure_file *file;
};

/* These return as the calls of tenure.h do. */
int target_take(struct target *target);
int target_release(struct target *target);

/* One line on standard error, which begins with its name. */
void target_complain(const struct target *target, const char *format, ...) PRINTF_LIKE(2);

/* child.c: the command */

/*
 * From the main thread: the command gets `last_signal` if that ends first. Returns 0; or says why
 * it cannot run, and returns the status that a shell would give.
 */
int child_start(char **words, int last_signal, pid_t *child);

/* Returns false while it runs. `*status` is as a shell's. */
bool child_reap(pid_t child, int *status);

/* Sends it a signal that this process has got, unless it has got that too. */
void child_pass_on(pid_t child, const struct signalfd_siginfo *got);

/* hold.c: the one for as long as the other runs */

/* Takes over the settings. Returns the program's exit status. */
int hold_and_run(struct target *target, struct settings *settings, char **words, int loss_signal);

#endif
