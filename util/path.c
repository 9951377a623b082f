#include "util/path.h"

#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

char *path_join(const char *directory, const char *name)
{
	size_t length = strlen(directory);
	bool needs_slash = length > 0 && *name && directory[length - 1] != '/';
	char *path;

	return asprintf(&path, "%s%s%s", directory, needs_slash ? "/" : "", name) < 0 ? NULL : path;
}

const char *path_leaf(const char *path)
{
	const char *slash = strrchr(path, '/');

	return slash ? slash + 1 : path;
}

char *path_beside(const char *path, const char *name)
{
	char *beside;

	if (asprintf(&beside, "%.*s%s", (int)(path_leaf(path) - path), path, name) < 0)
		return NULL;
	return beside;
}

void path_trim(char *path)
{
	for (size_t length = strlen(path); length > 1 && path[length - 1] == '/'; length--)
		path[length - 1] = '\0';
}

static const char *setting(const char *name)
{
	const char *value = getenv(name);

	return value && *value ? value : NULL;
}

char *path_of_state(const char *chosen, struct problem *problem)
{
	const char *exact = chosen ? chosen : setting("TENURE_STATE");
	const char *xdg = setting("XDG_STATE_HOME"), *home = setting("HOME");
	struct passwd entry, *user = NULL;
	char strings[4096], *path = NULL;

	if (exact)
		path = strdup(exact);
	else if (xdg)
		path = path_join(xdg, "tenure");
	else if (home ||
		 (getpwuid_r(geteuid(), &entry, strings, sizeof(strings), &user) == 0 && user))
		path = path_join(home ? home : user->pw_dir, ".local/state/tenure");
	if (!path)
		problem_format(problem,
			       "there is no home for the state directory; give --state DIR");
	return path;
}

bool path_make_private(const char *directory, struct problem *problem)
{
	char *path = strdup(directory);
	int error = path ? 0 : ENOMEM;
	struct stat made;

	for (char *end = path; !error && *end;) {
		char cut;

		end += strspn(end, "/");
		end += strcspn(end, "/");
		cut = *end;
		*end = '\0';
		if (mkdir(path, 0700) != 0 && errno != EEXIST)
			error = errno;
		*end = cut;
	}
	free(path);
	if (!error && stat(directory, &made) != 0)
		error = errno;
	else if (!error && !S_ISDIR(made.st_mode))
		error = ENOTDIR;
	return !error || problem_set(problem, "cannot make %s: %s", directory, strerror(error));
}

bool write_all(int fd, const void *data, size_t size)
{
	for (size_t done = 0; done < size;) {
		ssize_t wrote = write(fd, (const char *)data + done, size - done);

		if (wrote < 0 && errno != EINTR)
			return false;
		done += wrote < 0 ? 0 : (size_t)wrote;
	}
	return true;
}

bool path_sync_parent(const char *path)
{
	char *parent = path_beside(path, ".");
	int fd = parent ? open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
	bool synced = fd >= 0 && fsync(fd) == 0;

	if (fd >= 0)
		close(fd);
	free(parent);
	return synced;
}

bool path_replace_file(const char *path, const void *content, size_t size, struct problem *problem)
{
	char *draft = path_beside(path, ".draft-XXXXXX");
	int fd = draft ? mkostemp(draft, O_CLOEXEC) : -1;
	bool done = fd >= 0 && write_all(fd, content, size) && fsync(fd) == 0 &&
		    rename(draft, path) == 0 && path_sync_parent(path);

	if (!done)
		problem_format(problem, "cannot write %s: %s", path, strerror(errno));
	if (fd >= 0 && !done)
		unlink(draft);
	if (fd >= 0)
		close(fd);
	free(draft);
	return done;
}

/* A socket's address holds 107 bytes, so a longer directory is named by its descriptor. */
static int unix_socket(const char *directory, const char *name, bool listening)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int dir = open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC), fd, error = 0;
	const size_t room = sizeof(address.sun_path);

	if (dir < 0)
		return -1;
	if ((size_t)snprintf(address.sun_path, room, "%s/%s", directory, name) >= room)
		snprintf(address.sun_path, room, "/proc/self/fd/%d/%s", dir, name);
	if (listening)
		unlinkat(dir, name, 0);
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | (listening ? SOCK_NONBLOCK : 0), 0);
	if (fd < 0 || (listening ? bind(fd, (struct sockaddr *)&address, sizeof(address)) ||
					   fchmodat(dir, name, 0600, 0) || listen(fd, SOMAXCONN)
				 : connect(fd, (struct sockaddr *)&address, sizeof(address))))
		error = errno;
	close(dir);
	if (!error)
		return fd;
	if (fd >= 0)
		close(fd);
	errno = error;
	return -1;
}

int unix_socket_listen(const char *directory, const char *name)
{
	return unix_socket(directory, name, true);
}

int unix_socket_connect(const char *directory, const char *name)
{
	return unix_socket(directory, name, false);
}
