/* The process of the command that runs under a lock. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client/cli/lock/lock.h"

enum {
	EXIT_CANNOT_RUN = 126,
	EXIT_NOT_FOUND = 127,
	EXIT_BY_SIGNAL = 128
};

static void reset_signals(void)
{
	sigset_t none;

	for (int number = 1; number < NSIG; number++)
		signal(number, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
}

/* The library's threads may hold any lock, so it is for the parent to say what went wrong. */
static _Noreturn void become(char **words, int last_signal, pid_t parent, int error_fd)
{
	int error;

	reset_signals();
	if (prctl(PR_SET_PDEATHSIG, last_signal) == 0 && getppid() == parent)
		execvp(words[0], words);
	error = errno;
	while (write(error_fd, &error, sizeof(error)) < 0 && errno == EINTR)
		continue;
	_exit(EXIT_CANNOT_RUN);
}

/* Returns 0 or an errno. The pipe closes empty if the exec succeeds. */
static int spawn(char **words, int last_signal, pid_t *child)
{
	pid_t parent = getpid();
	int ends[2], error = 0;

	if (pipe2(ends, O_CLOEXEC) != 0)
		return errno;
	*child = fork();
	if (*child == 0)
		become(words, last_signal, parent, ends[1]);
	if (*child < 0)
		error = errno;
	close(ends[1]);
	if (read(ends[0], &error, sizeof(error)) > 0)
		waitpid(*child, NULL, 0);
	close(ends[0]);
	return error;
}

int child_start(char **words, int last_signal, pid_t *child)
{
	int error = spawn(words, last_signal, child);

	if (!error)
		return 0;
	log_error("cannot run %s: %s", words[0], strerror(error));
	return error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
}

bool child_reap(pid_t child, int *status)
{
	int found;

	if (waitpid(child, &found, WNOHANG) != child)
		return false;
	*status = WIFEXITED(found) ? WEXITSTATUS(found) : EXIT_BY_SIGNAL + WTERMSIG(found);
	return true;
}

/* A terminal signals the whole process group, except that its hangup is for the session's leader.
 */
void child_pass_on(pid_t child, const struct signalfd_siginfo *got)
{
	bool is_for_leader = got->ssi_signo == SIGHUP && getsid(0) == getpid();

	if (got->ssi_code != SI_KERNEL || is_for_leader || getpgid(child) != getpgrp())
		kill(child, (int)got->ssi_signo);
}
