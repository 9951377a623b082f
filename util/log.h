/* Lines for standard error, from any thread. Their text is escaped as by text_print(). */
#ifndef UTIL_LOG_H
#define UTIL_LOG_H

#include "util/macros.h"

enum log_level {
	LOG_LEVEL_ERROR,
	LOG_LEVEL_WARNING,
	LOG_LEVEL_INFO
};

enum exit_code {
	EXIT_DONE = 0,
	EXIT_FAILED = 1,
	EXIT_USAGE = 2,
	EXIT_CONFLICTS = 3
};

/* Call these before any thread starts. Warnings are shown at first. */
void log_start(const char *program);
void log_show(enum log_level most_detail);

void log_at(enum log_level level, const char *format, ...) PRINTF_LIKE(2);

#define log_error(...) log_at(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_at(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_at(LOG_LEVEL_INFO, __VA_ARGS__)

/* Reports what getopt_long() refused, when its option string begins with a colon. */
enum exit_code log_bad_option(int found, char **argv);

/* Flushes standard output and turns a failure to write it into EXIT_FAILED. */
enum exit_code log_finish(enum exit_code code);

#endif
