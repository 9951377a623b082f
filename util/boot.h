/* This boot of the machine. What was written and not synced is safe for as long as it lasts. */
#ifndef UTIL_BOOT_H
#define UTIL_BOOT_H

#include <stdbool.h>
#include <time.h>

struct boot_id {
	char text[40];
};

struct boot_id boot_id(void);
bool boot_is_this(const struct boot_id *id);

/* By the wall clock. */
struct timespec boot_time(void);

#endif
