#include "util/log.h"

#include <errno.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "util/text.h"

static const char *program_name = "tenure";
static enum log_level threshold = LOG_LEVEL_WARNING;

void log_show(enum log_level most_detail)
{
	threshold = most_detail;
}

void log_start(const char *program)
{
	static char line_buffer[BUFSIZ];

	program_name = program;
	setvbuf(stderr, line_buffer, _IOLBF, sizeof(line_buffer));
}

void log_at(enum log_level level, const char *format, ...)
{
	char line[8192];
	va_list args;

	if (level > threshold)
		return;
	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);

	flockfile(stderr);
	fprintf(stderr, "%s: %s", program_name, level == LOG_LEVEL_WARNING ? "warning: " : "");
	text_print(stderr, line);
	fputc('\n', stderr);
	funlockfile(stderr);
}

enum exit_code log_bad_option(int found, char **argv)
{
	const char letter[] = { '-', (char)optopt, '\0' };
	const char *option = optopt > ' ' && optopt < 127 ? letter : argv[optind - 1];

	if (found == ':')
		log_error("%s needs a value; see %s --help", argv[optind - 1], program_name);
	else
		log_error("unknown option %s; see %s --help", option, program_name);
	return EXIT_USAGE;
}

enum exit_code log_finish(enum exit_code code)
{
	if (fflush(stdout) == 0 && !ferror(stdout))
		return code;
	log_error("standard output: %s", strerror(errno));
	return EXIT_FAILED;
}
