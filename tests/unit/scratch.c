#include "tests/unit/scratch.h"

#include <dirent.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/unit/harness.h"
#include "util/path.h"

static char scratch[PATH_MAX];
static int came_from;

/* No test is running yet, or any more, that could fail instead. */
static void insist(bool done)
{
	if (!done) {
		perror(scratch);
		abort();
	}
}

void scratch_enter(void)
{
	const char *parent = getenv("TMPDIR");

	snprintf(scratch, sizeof(scratch), "%s/tenure-unit-XXXXXX", parent ? parent : "/tmp");
	umask(022);
	came_from = open(".", O_PATH | O_CLOEXEC);
	insist(came_from >= 0 && mkdtemp(scratch) && chdir(scratch) == 0);
}

static int remove_entry(const char *path, const struct stat *file, int kind, struct FTW *walk)
{
	return remove(path);
}

void scratch_leave(void)
{
	insist(fchdir(came_from) == 0 && close(came_from) == 0);
	insist(nftw(scratch, remove_entry, 16, FTW_DEPTH | FTW_PHYS) == 0);
}

void put_bytes(const char *path, const void *bytes, size_t size)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);

	REQUIRE(fd >= 0);
	CHECK(write_all(fd, bytes, size));
	close(fd);
}

void put_file(const char *path, const char *text)
{
	put_bytes(path, text, strlen(text));
}

const char *file_text(const char *path)
{
	static char text[4096];
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length;

	if (fd < 0)
		return NULL;
	length = read(fd, text, sizeof(text) - 1);
	close(fd);
	if (length < 0)
		return NULL;
	text[length] = '\0';
	return text;
}

unsigned count_entries(const char *directory)
{
	DIR *entries = opendir(directory);
	unsigned count = 0;

	insist(entries != NULL);
	for (const struct dirent *entry; (entry = readdir(entries));)
		count += strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
	closedir(entries);
	return count;
}
