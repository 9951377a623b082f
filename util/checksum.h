/* Detects accidental damage to data. It is no defence against a forger. */
#ifndef UTIL_CHECKSUM_H
#define UTIL_CHECKSUM_H

#include <stddef.h>
#include <stdint.h>

/* XXH3. The same in every run and release, so it may be stored. */
uint64_t checksum(const void *data, size_t size, uint64_t seed);

#endif
