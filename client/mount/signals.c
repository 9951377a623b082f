/*
 * Interrupting a call that waits for the server. The kernel would report any signal, but programs
 * do not expect EINTR from a file: so only those count that tell a program to stop.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/mount/internal.h"

#define BIT(signal) (UINT64_C(1) << ((signal)-1))

/* One that kills shows as SIGKILL, whichever it was. */
#define STOPPING (BIT(SIGKILL) | BIT(SIGINT) | BIT(SIGTERM) | BIT(SIGHUP) | BIT(SIGQUIT))

struct caller {
	struct mount *mount;
	uint32_t thread; /* 0 for the kernel's own requests */
};

bool mount_is_ending(struct mount *mount)
{
	return atomic_load(&mount->is_ending) || fuse_session_exited(mount->fuse);
}

static uint64_t mask_in(const char *status, const char *label)
{
	const char *line = strstr(status, label);

	return line ? strtoull(line + strlen(label), NULL, 16) : 0;
}

static bool is_told_to_stop(uint32_t thread)
{
	char path[32], status[16 * KIB];
	ssize_t size;
	int fd;

	snprintf(path, sizeof(path), "/proc/%u/status", thread);
	fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return false;
	size = read(fd, status, sizeof(status) - 1);
	close(fd);
	status[MAX(size, 0)] = '\0';
	return (mask_in(status, "\nSigPnd:") | mask_in(status, "\nShdPnd:")) &
	       ~mask_in(status, "\nSigBlk:") & STOPPING;
}

static bool gives_up(void *context)
{
	const struct caller *caller = context;

	return mount_is_ending(caller->mount) ||
	       (caller->thread && is_told_to_stop(caller->thread));
}

void heed_signals_of(struct mount *mount, uint32_t thread)
{
	static _Thread_local struct caller caller;

	caller = (struct caller){ mount, thread };
	cache_begin_call(gives_up, &caller);
}
