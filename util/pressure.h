/* Whether caches should give memory back. */
#ifndef UTIL_PRESSURE_H
#define UTIL_PRESSURE_H

#include <stdbool.h>

/*
 * True if less than 5% is left of the system's memory, or of the limit of this process's cgroup
 * (version 2) or one above it; or if tasks have waited for memory for 10% of the last 10 seconds.
 * What the kernel does not report counts as plenty. It reads a few small files of /proc and /sys.
 */
bool memory_is_short(void);

/* The same, with proc/ and sys/ below `root`. */
bool memory_is_short_under(const char *root);

#endif
