#include "util/textfile.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/text.h"

#define LARGEST_FILE (16 * MIB)

struct bytes {
	char *data; /* has room for a NUL after `size` */
	size_t size;
};

/* Returns 0 or an errno. */
static int read_all(int fd, struct bytes *file)
{
	size_t room = 0;

	for (;;) {
		ssize_t got;

		if (file->size == room) {
			char *larger;

			if (room >= LARGEST_FILE)
				return EFBIG;
			room = room ? room * 2 : 4 * KIB;
			larger = realloc(file->data, room + 1);
			if (!larger)
				return ENOMEM;
			file->data = larger;
		}
		got = read(fd, file->data + file->size, room - file->size);
		if (got == 0)
			return 0;
		if (got > 0)
			file->size += (size_t)got;
		else if (errno != EINTR)
			return errno;
	}
}

/* Without a mark, UTF-16 shows by the zero half of its first, ASCII, character. */
static const char *wide_encoding(const struct bytes *file)
{
	const unsigned char *start = (const unsigned char *)file->data;

	if (file->size < 2)
		return NULL;
	if (file->size >= 4 && memcmp(start, "\xff\xfe\0\0", 4) == 0)
		return "UTF-32LE";
	if (file->size >= 4 && memcmp(start, "\0\0\xfe\xff", 4) == 0)
		return "UTF-32BE";
	if ((start[0] == 0xff && start[1] == 0xfe) || (start[0] && !start[1]))
		return "UTF-16LE";
	if ((start[0] == 0xfe && start[1] == 0xff) || (!start[0] && start[1]))
		return "UTF-16BE";
	return NULL;
}

static bool convert(struct bytes *file, const char *encoding)
{
	size_t in_left = file->size, room = file->size * 2, out_left = room;
	iconv_t converter = iconv_open("UTF-8", encoding);
	char *in = file->data, *utf8, *out;
	bool done;

	if ((intptr_t)converter == -1)
		return false;
	out = utf8 = malloc(room + 1);
	done = utf8 && iconv(converter, &in, &in_left, &out, &out_left) != (size_t)-1;
	iconv_close(converter);
	free(file->data);
	*file = (struct bytes){ utf8, room - out_left };
	return done;
}

static void drop_mark_and_returns(struct bytes *file)
{
	size_t kept = 0;

	file->data[file->size] = '\0';
	for (size_t at = strncmp(file->data, "\xef\xbb\xbf", 3) ? 0 : 3; at < file->size; at++) {
		if (file->data[at] != '\r')
			file->data[kept++] = file->data[at];
		else if (file->data[at + 1] != '\n')
			file->data[kept++] = '\n';
	}
	file->data[kept] = '\0';
	file->size = kept;
}

static bool check_lines(const struct bytes *file, const char *path, struct problem *problem)
{
	for (size_t at = 0, line = 1; at < file->size; line++) {
		size_t length = strcspn(file->data + at, "\n");

		if (at + length < file->size && file->data[at + length] == '\0')
			return problem_set(problem, "%s:%zu: not text: it has a zero byte", path,
					   line);
		if (!text_is_utf8(file->data + at, length))
			return problem_set(problem,
					   "%s:%zu: unknown encoding; save the file as UTF-8", path,
					   line);
		at += length + 1;
	}
	return true;
}

static bool load(const char *path, struct bytes *file, struct problem *problem)
{
	bool is_stdin = strcmp(path, "-") == 0;
	int fd = is_stdin ? STDIN_FILENO : open(path, O_RDONLY | O_CLOEXEC);
	const char *encoding;
	int error;

	if (fd < 0)
		return problem_set(problem, "%s: %s", path, strerror(errno));
	error = read_all(fd, file);
	if (!is_stdin)
		close(fd);
	if (error)
		return problem_set(problem, "%s: %s", path, strerror(error));
	encoding = wide_encoding(file);
	if (encoding && !convert(file, encoding))
		return problem_set(problem, "%s: not valid %s; save it as UTF-8", path, encoding);
	drop_mark_and_returns(file);
	return check_lines(file, path, problem);
}

char *textfile_read(const char *path, struct problem *problem)
{
	struct bytes file = { 0 };

	if (load(path, &file, problem))
		return file.data;
	free(file.data);
	return NULL;
}

char *textfile_read_secret(const char *path, struct problem *problem)
{
	char *text = textfile_read(path, problem), *line, *rest;

	if (!text)
		return NULL;
	line = text + strspn(text, "\n");
	rest = line + strcspn(line, "\n");
	if (rest == line) {
		problem_format(problem, "%s: the password file is empty", path);
	} else if (rest[strspn(rest, "\n \t")] != '\0') {
		problem_format(problem, "%s: a password file has one line, and this has more",
			       path);
	} else {
		*rest = '\0';
		memmove(text, line, (size_t)(rest - line) + 1);
		return text;
	}
	secret_free(text);
	return NULL;
}

void secret_free(char *secret)
{
	if (secret)
		explicit_bzero(secret, strlen(secret));
	free(secret);
}
