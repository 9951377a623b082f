/* jemalloc's settings and figures. Sanitizer builds have neither. */
#ifndef SERVER_ALLOCATOR_H
#define SERVER_ALLOCATOR_H

#include <stdbool.h>
#include <stddef.h>

void allocator_start(void);
bool allocator_bytes_in_use(size_t *bytes);

#endif
