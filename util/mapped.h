/* A small file as memory, whose stores outlast the process without a system call. */
#ifndef UTIL_MAPPED_H
#define UTIL_MAPPED_H

#include <stdbool.h>
#include <stddef.h>

/*
 * Maps `size` bytes, for munmap(). With `creates`, the file is made or grown, with zeros and with
 * its space reserved; otherwise it must have that size. Returns NULL and sets errno.
 */
void *mapped_open(int directory, const char *name, size_t size, bool creates);

#endif
