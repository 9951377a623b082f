/* Reading this machine's files. "-" is standard input. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/cli/transfer/transfer.h"
#include "util/clock.h"

static tn_attr attr_of(const struct stat *file)
{
	return (tn_attr){
		.id = { file->st_dev, file->st_ino, 0 },
		.mode = file->st_mode,
		.size = S_ISREG(file->st_mode) ? (uint64_t)file->st_size : 0,
		.allocated = (uint64_t)file->st_blocks * 512,
		.accessed = time_to_wire(file->st_atim),
		.modified = time_to_wire(file->st_mtim),
	};
}

static bool is_standard_input(const char *path)
{
	return strcmp(path, "-") == 0;
}

static enum status describe(const struct side *side, const char *path, bool follow, tn_attr *attr)
{
	struct stat file = { .st_mode = S_IFIFO };

	if (!is_standard_input(path) &&
	    fstatat(AT_FDCWD, path, &file, follow ? 0 : AT_SYMLINK_NOFOLLOW) != 0)
		return status_from_errno(errno);
	*attr = attr_of(&file);
	return ST_OK;
}

static enum status list(const struct item *item, struct directory *directory)
{
	DIR *stream = opendir(item->from);
	const struct dirent *found;
	struct stat file;
	int error;

	if (!stream)
		return status_from_errno(errno);
	for (errno = 0; (found = readdir(stream)); errno = 0) {
		if (strcmp(found->d_name, ".") == 0 || strcmp(found->d_name, "..") == 0)
			continue;
		if (fstatat(dirfd(stream), found->d_name, &file, AT_SYMLINK_NOFOLLOW) == 0)
			directory_add(directory, &(tn_entry){ .name = (char *)found->d_name,
							      .attr = attr_of(&file) });
		else if (errno != ENOENT)
			break;
	}
	error = errno;
	closedir(stream);
	directory_sort(directory);
	return error ? status_from_errno(error) : ST_OK;
}

static enum status read_link(const struct item *item, char text[PATH_MAX])
{
	ssize_t length = readlink(item->from, text, PATH_MAX - 1);

	if (length < 0)
		return status_from_errno(errno);
	text[length] = '\0';
	return ST_OK;
}

/* What comes from a pipe or a device becomes an ordinary new file. */
static enum status open_file(struct item *item)
{
	bool is_input = is_standard_input(item->from);
	int fd = is_input
			 ? dup(STDIN_FILENO)
			 : open(item->from, O_RDONLY | O_CLOEXEC | (item->follow ? 0 : O_NOFOLLOW));
	struct stat file;

	if (fd < 0)
		return status_from_errno(errno);
	if (is_input || fstat(fd, &file) != 0 || !S_ISREG(file.st_mode))
		file = (struct stat){ .st_mode = S_IFIFO | (0666 & ~item->transfer->umask),
				      .st_atim = clock_wall(),
				      .st_mtim = clock_wall() };
	item->attr = attr_of(&file);
	item->reading = (uint64_t)fd;
	return ST_OK;
}

static void close_file(struct item *item)
{
	close((int)item->reading);
}

static bool fill_piece(struct item *item, tn_extent extent, struct piece *piece)
{
	char *data = must(malloc(extent.length));
	int fd = (int)item->reading;

	*piece = (struct piece){ data, data, 0, extent.offset };
	for (ssize_t got = 1; got != 0 && piece->size < extent.length;) {
		size_t left = extent.length - piece->size;

		got = S_ISREG(item->attr.mode) ? pread(fd, data + piece->size, left,
						       (off_t)(extent.offset + piece->size))
					       : read(fd, data + piece->size, left);
		if (got < 0 && errno != EINTR) {
			item_check(item, &item->transfer->from, status_from_errno(errno));
			free(data);
			return false;
		}
		piece->size += got > 0 ? (size_t)got : 0;
	}
	return true;
}

static void read_whole(struct item *item)
{
	uint64_t size = item->attr.size;
	struct piece piece;

	if (!item_check(item, &item->transfer->from, open_file(item)))
		return;
	if (fill_piece(item, (tn_extent){ 0, size + 1 }, &piece))
		item_take_whole(item, piece, size);
	close_file(item);
}

static enum status find_data(const struct item *item, uint64_t offset, tn_extent *found)
{
	off_t start = lseek((int)item->reading, (off_t)offset, SEEK_DATA);
	off_t end = start < 0 ? -1 : lseek((int)item->reading, start, SEEK_HOLE);

	*found = (tn_extent){ (uint64_t)start, (uint64_t)(end - start) };
	return end >= 0 || (start < 0 && errno == ENXIO) ? ST_OK : status_from_errno(errno);
}

static void read_piece(struct item *item, tn_extent extent)
{
	struct piece piece;

	if (fill_piece(item, extent, &piece))
		item_take_piece(item, piece, extent.length);
}

const struct source_ops local_source = { describe,  list,      read_link,  read_whole,
					 open_file, find_data, read_piece, close_file };
