/* Going into the background. The fork comes first, as threads would not survive it. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "client/mount/internal.h"
#include "util/path.h"
#include "util/text.h"

static enum exit_code wait_for_daemon(pid_t daemon, int fd)
{
	ssize_t got;
	int status;
	char byte;

	while ((got = read(fd, &byte, 1)) < 0 && errno == EINTR)
		continue;
	close(fd);
	if (got == 1)
		return EXIT_DONE;
	return waitpid(daemon, &status, 0) == daemon && WIFEXITED(status) && WEXITSTATUS(status)
		       ? (enum exit_code)WEXITSTATUS(status)
		       : EXIT_FAILED;
}

bool daemon_fork(int *ready_fd, enum exit_code *code)
{
	pid_t daemon = -1;
	int ends[2];

	if (pipe2(ends, O_CLOEXEC) == 0)
		daemon = fork();
	if (daemon < 0) {
		log_error("cannot start the mount's process: %s", strerror(errno));
		*code = EXIT_FAILED;
		return false;
	}
	close(ends[daemon == 0 ? 0 : 1]);
	if (daemon == 0)
		*ready_fd = ends[1];
	else
		*code = wait_for_daemon(daemon, ends[0]);
	return daemon == 0;
}

void daemon_detach(int ready_fd)
{
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);

	setsid();
	if (chdir("/") != 0)
		log_warning("the mount keeps the current directory busy: %s", strerror(errno));
	openlog("tenure", LOG_PID, LOG_DAEMON);
	for (int fd = STDIN_FILENO; null > STDERR_FILENO && fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	if (null > STDERR_FILENO)
		close(null);
	write_all(ready_fd, "", 1);
	close(ready_fd);
}

void mount_complain(void *context, const char *text)
{
	struct mount *mount = context;
	char *line = NULL;
	size_t size;
	FILE *out = atomic_load(&mount->is_daemon) ? open_memstream(&line, &size) : NULL;

	if (!out) {
		log_error("%s", text);
		return;
	}
	text_print(out, mount->options->directory);
	fputs(": ", out);
	text_print(out, text);
	if (fclose(out) == 0)
		syslog(LOG_ERR, "%s", line);
	free(line);
}
