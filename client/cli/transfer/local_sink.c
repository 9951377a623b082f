/* Writing this machine's files, and streams. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/cli/transfer/transfer.h"
#include "util/path.h"

/* A large file, and a small one whose reply is taken while that is being written. */
static _Atomic(const char *) unfinished[2];

static void remove_unfinished_and_die(int number)
{
	for (size_t i = 0; i < ARRAY_SIZE(unfinished); i++)
		if (unfinished[i])
			unlink(unfinished[i]);
	signal(number, SIG_DFL);
	raise(number);
}

static void note_unfinished(const char *old, const char *new)
{
	static const int fatal[] = { SIGHUP, SIGINT, SIGTERM };
	static bool is_catching;

	for (size_t i = 0; !is_catching && i < ARRAY_SIZE(fatal); i++)
		if (signal(fatal[i], remove_unfinished_and_die) == SIG_IGN)
			signal(fatal[i], SIG_IGN);
	is_catching = true;
	unfinished[unfinished[0] != old] = new;
}

static bool check(struct item *item, bool succeeded)
{
	return item_check(item, &item->transfer->to, succeeded ? ST_OK : status_from_errno(errno));
}

static bool set_times(const struct item *item, int fd, const char *path)
{
	const struct timespec times[] = { time_from_wire(item->attr.accessed),
					  time_from_wire(item->attr.modified) };

	return (path ? utimensat(AT_FDCWD, path, times, AT_SYMLINK_NOFOLLOW)
		     : futimens(fd, times)) == 0;
}

/* Below the top, a link is never taken for a directory: the server may just have sent it. */
static enum status make_directory(const struct item *item, tn_id *made)
{
	struct stat found;

	if ((mkdir(item->to, 0700) != 0 && errno != EEXIST) ||
	    fstatat(AT_FDCWD, item->to, &found, item->parent ? AT_SYMLINK_NOFOLLOW : 0) != 0)
		return status_from_errno(errno);
	*made = (tn_id){ found.st_dev, found.st_ino, 0 };
	return S_ISDIR(found.st_mode) ? ST_OK : ST_NOT_DIRECTORY;
}

static bool sync_directory_of(const char *path)
{
	char *directory = must(path_beside(path, "."));
	int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	bool done = fd >= 0 && fsync(fd) == 0;

	if (fd >= 0)
		close(fd);
	free(directory);
	return done;
}

static void finish_directory(struct item *item)
{
	int fd = open(item->to, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (!check(item, fd >= 0))
		return;
	if (item->transfer->sync)
		check(item, sync_directory_of(item->to) || errno == EACCES);
	check(item, fchmod(fd, item->attr.mode & 03777) == 0 && set_times(item, fd, NULL));
	close(fd);
}

static void rename_or_remove(struct item *item)
{
	if (item->failed || !check(item, rename(item->temporary, item->to) == 0))
		unlink(item->temporary);
	else if (item->transfer->sync)
		check(item, sync_directory_of(item->to));
}

static void make_link(struct item *item, const char *text)
{
	if (!check(item, symlink(text, item_name_temporary(item)) == 0))
		return;
	check(item, set_times(item, -1, item->temporary));
	rename_or_remove(item);
}

static enum status create_file(struct item *item)
{
	int fd;

	note_unfinished(NULL, item_name_temporary(item));
	fd = open(item->temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	item->writing = (uint64_t)fd;
	if (fd >= 0)
		return ST_OK;
	note_unfinished(item->temporary, NULL);
	return status_from_errno(errno);
}

static void write_piece(struct item *item, struct piece piece)
{
	for (size_t done = 0; done < piece.size;) {
		ssize_t wrote = pwrite((int)item->writing, piece.data + done, piece.size - done,
				       (off_t)(piece.offset + done));

		if (!check(item, wrote >= 0))
			break;
		done += (size_t)wrote;
	}
	free(piece.owner);
}

/* Set-id bits are not kept, as the file now has another owner. */
static void finish_file(struct item *item)
{
	int fd = (int)item->writing;

	if (!item->failed)
		check(item, fchmod(fd, item->attr.mode & 0777) == 0 && set_times(item, fd, NULL) &&
				    (!item->transfer->sync || fsync(fd) == 0));
	check(item, close(fd) == 0);
	rename_or_remove(item);
	note_unfinished(item->temporary, NULL);
}

static void commit(struct item *item, uint64_t size)
{
	if (!item->failed)
		check(item, ftruncate((int)item->writing, (off_t)size) == 0);
	finish_file(item);
}

static void write_whole(struct item *item, struct piece piece)
{
	if (!item_check(item, &item->transfer->to, create_file(item))) {
		free(piece.owner);
		return;
	}
	write_piece(item, piece);
	finish_file(item);
}

const struct sink_ops local_sink = { make_directory, finish_directory, make_link, write_whole,
				     create_file,    write_piece,      commit };

static enum status start_stream(struct item *item)
{
	return ST_OK;
}

static void write_stream(struct item *item, struct piece piece)
{
	check(item, write_all(item->transfer->to.fd, piece.data, piece.size));
	free(piece.owner);
}

static void end_stream(struct item *item, uint64_t size)
{
}

/* Only files are sent to it. */
const struct sink_ops stream_sink = { .create = start_stream,
				      .write = write_stream,
				      .commit = end_stream };
