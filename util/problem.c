#include "util/problem.h"

#include <stdarg.h>
#include <stdio.h>

void problem_format(struct problem *problem, const char *format, ...)
{
	struct problem fresh;
	va_list args;

	va_start(args, format);
	vsnprintf(fresh.text, sizeof(fresh.text), format, args);
	va_end(args);
	*problem = fresh;
}
