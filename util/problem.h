/* One line for a person: the thing, the cause and, where there is one, the remedy. */
#ifndef UTIL_PROBLEM_H
#define UTIL_PROBLEM_H

#include <stdbool.h>

#include "util/macros.h"

struct problem {
	char text[1024]; /* may hold users' bytes: escape it before it reaches a terminal */
};

/* The arguments may include the problem's own text. */
void problem_format(struct problem *problem, const char *format, ...) PRINTF_LIKE(2);

/* As above, and false, so that a failing function can return it. */
#define problem_set(...) (problem_format(__VA_ARGS__), false)

#endif
