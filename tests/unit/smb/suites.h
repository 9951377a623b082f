#ifndef TESTS_UNIT_SMB_SUITES_H
#define TESTS_UNIT_SMB_SUITES_H

#include "proto/smb/wire.h"
#include "tests/unit/harness.h"

extern CU_TestInfo name_tests[], protection_tests[], login_tests[], descriptor_tests[],
	srvsvc_tests[];

/*
 * A copy with no byte to spare, so that the sanitizer sees a read past the end. It lasts until
 * 64 more have been made, by any of these functions.
 */
uint8_t *exact_copy(const void *bytes, size_t size);

/* Of the first `size` bytes. */
struct reader cut(struct reader whole, size_t size);

/* With some bits of one byte inverted. */
struct reader damaged(struct reader whole, size_t at, uint8_t bits);

/* Spaces are ignored. */
struct reader from_hex(const char *hex);

/* Leaves the writer empty. */
struct reader drain(struct writer *writer);

bool same_bytes(struct reader a, struct reader b);

#define CHECK_HEX(got, hex) CHECK(same_bytes(got, from_hex(hex)))

#endif
