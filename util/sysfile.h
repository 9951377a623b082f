/* The kernel's small reports and settings, in /proc and /sys. */
#ifndef UTIL_SYSFILE_H
#define UTIL_SYSFILE_H

#include <stdint.h>

/* For the caller to free; or NULL, which the next two take as well. */
char *sysfile_read(const char *directory, const char *name);

/* What follows `label` at the start of a line, or NULL; and the number that is there. */
char *sysfile_after(char *text, const char *label);
uint64_t sysfile_number_after(char *text, const char *label, uint64_t otherwise);

uint64_t sysfile_number(const char *directory, const char *name, const char *label,
			uint64_t otherwise);

#endif
