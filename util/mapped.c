#include "util/mapped.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* Returns 0 or an errno. */
static int fit(int fd, size_t size, bool creates)
{
	struct stat found;

	if (creates)
		return posix_fallocate(fd, 0, (off_t)size);
	if (fstat(fd, &found) != 0)
		return errno;
	return found.st_size == (off_t)size ? 0 : EINVAL;
}

void *mapped_open(int directory, const char *name, size_t size, bool creates)
{
	int fd = openat(directory, name, O_RDWR | O_CLOEXEC | O_NOFOLLOW | (creates ? O_CREAT : 0),
			0600);
	void *memory = MAP_FAILED;
	int error;

	if (fd < 0)
		return NULL;
	error = fit(fd, size, creates);
	if (!error)
		memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, 0);
	error = error ? error : errno;
	close(fd);
	errno = error;
	return memory == MAP_FAILED ? NULL : memory;
}
