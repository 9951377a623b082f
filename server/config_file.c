/* Reading the INI file. inih splits the settings; section names and comments are handled here. */
#include <ctype.h>
#include <ini.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "server/config.h"
#include "util/text.h"
#include "util/textfile.h"

#define NO_BREAK_SPACE "\xc2\xa0"

enum {
	LONGEST_LINE = 8192
};

struct reading {
	struct config *config;
	struct problem *problem;
	char *unread;
	int line, failed_line;
	bool in_section;
	struct config_place place;
	uint64_t server_keys_seen;
};

static bool fail(struct reading *reading)
{
	reading->failed_line = reading->line;
	return false;
}

/*
 * Outside quotes, cuts a comment, which begins with # or ; at the start of a line or after a space,
 * and makes plain the no-break spaces that come with text copied from a web page.
 */
static void tidy_line(char *line)
{
	char quote = '\0';

	for (char *at = line; *at; at++) {
		bool starts_word = at == line || isspace((unsigned char)at[-1]);

		if (quote) {
			if (*at == quote)
				quote = '\0';
		} else if ((*at == '"' || *at == '\'') && (starts_word || at[-1] == '=') &&
			   strchr(at + 1, *at)) {
			quote = *at;
		} else if ((*at == '#' || *at == ';') && starts_word) {
			*at = '\0';
			return;
		} else if (strncmp(at, NO_BREAK_SPACE, strlen(NO_BREAK_SPACE)) == 0) {
			memmove(at, at + 1, strlen(at));
			*at = ' ';
		}
	}
}

static char *unquote(char *text)
{
	char *last;

	if (*text != '"' && *text != '\'')
		return text;
	last = strchr(text + 1, *text);
	if (!last || last[1] != '\0')
		return text;
	*last = '\0';
	return text + 1;
}

/* Not left to inih, which cuts names at 49 bytes and does not report an empty section. */
static bool begin_section(struct reading *reading, char *line)
{
	size_t length = strlen(line);
	char *title;

	if (line[length - 1] != ']')
		return problem_set(reading->problem, "a section's line must end with ]");
	line[length - 1] = '\0';
	title = text_trim(line + 1);
	if (reading->in_section && reading->place.kind == IN_SERVER)
		reading->server_keys_seen = reading->place.keys_seen;
	reading->in_section = true;
	if (strcasecmp(title, "server") == 0) {
		reading->place.kind = IN_SERVER;
		reading->place.keys_seen = reading->server_keys_seen;
		return true;
	}
	if (strncasecmp(title, "share", 5) != 0 || !isspace((unsigned char)title[5]))
		return problem_set(reading->problem,
				   "unknown section [%s]; there are [server] and [share NAME]",
				   title);
	reading->place.kind = IN_SHARE;
	reading->place.keys_seen = 0;
	reading->place.share =
		config_add_share(reading->config, unquote(text_trim(title + 5)), reading->problem);
	return reading->place.share != NULL;
}

static char *next_line(char *buffer, int size, void *context)
{
	struct reading *reading = context;
	char *line = reading->failed_line ? NULL : strsep(&reading->unread, "\n");
	bool usable;

	if (!line)
		return NULL;
	reading->line++;
	tidy_line(line);
	line = text_trim(line);
	buffer[0] = '\0';
	if (*line == '[')
		usable = begin_section(reading, line);
	else
		usable =
			text_copy(buffer, (size_t)size, line) ||
			problem_set(reading->problem, "the line is longer than %d bytes", size - 1);
	return usable || fail(reading) ? buffer : NULL;
}

static int take_setting(void *context, const char *section, const char *key, const char *value)
{
	struct reading *reading = context;
	char copy[LONGEST_LINE];

	if (!reading->in_section) {
		problem_format(reading->problem,
			       "%s comes before any section; put [server] or [share NAME] above it",
			       key);
		return fail(reading);
	}
	text_copy(copy, sizeof(copy), value);
	if (copy[0] == '"' && !strchr(copy + 1, '"')) {
		problem_format(reading->problem, "%s: the closing quote is missing", key);
		return fail(reading);
	}
	return config_set(reading->config, &reading->place, key, unquote(copy), reading->problem) ||
	       fail(reading);
}

bool config_read_file(struct config *config, const char *path, struct problem *problem)
{
	char *text = textfile_read(path, problem);
	struct reading reading = { config, problem, text, .place.file = path };
	int bad_line;

	if (!text)
		return false;
	ini_allow_multiline = false;
	ini_allow_inline_comments = false;
	ini_stop_on_first_error = true;
	ini_max_line = LONGEST_LINE;
	bad_line = ini_parse_stream(next_line, &reading, take_setting, &reading);
	free(text);
	if (reading.failed_line)
		return problem_set(problem, "%s:%d: %s", path, reading.failed_line, problem->text);
	return !bad_line || problem_set(problem, "%s:%d: expected KEY = VALUE", path, bad_line);
}
