/* Questions for the person at the controlling terminal. */
#ifndef UTIL_PROMPT_H
#define UTIL_PROMPT_H

#include <stdbool.h>

/* Returns the line typed, for secret_free(), or NULL if standard input is no terminal. */
char *prompt_line(const char *question, bool hidden);

#endif
