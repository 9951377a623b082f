/* An empty working directory for each test, under $TMPDIR. */
#ifndef TESTS_UNIT_SCRATCH_H
#define TESTS_UNIT_SCRATCH_H

#include <stddef.h>

void scratch_enter(void);
void scratch_leave(void);

void put_bytes(const char *path, const void *bytes, size_t size);
void put_file(const char *path, const char *text);

/* The start of a file, valid until the next call; NULL if it cannot be read. */
const char *file_text(const char *path);

/* Not counting "." and "..". */
unsigned count_entries(const char *directory);

#endif
