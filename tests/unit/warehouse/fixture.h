/* A warehouse in the scratch directory, and files whose every block is different. */
#ifndef TESTS_UNIT_WAREHOUSE_FIXTURE_H
#define TESTS_UNIT_WAREHOUSE_FIXTURE_H

#include "client/cache/warehouse/segment.h"
#include "tests/unit/harness.h"
#include "tests/unit/scratch.h"

#define ORIGIN "tester@host/share"
#define AMPLE (1024 * MIB)
#define PAGE (4 * KIB)
#define SEGMENT (SEGMENT_BLOCKS * BLOCK_SIZE)
#define HEADER_SIZE 16
#define WRONG_DATA SIZE_MAX

extern struct warehouse *warehouse;
extern CU_TestInfo block_tests[], damage_tests[], quota_tests[], restart_tests[];

void fixture_leave(void);

/* Closes the warehouse first, if it is open. */
void start(uint64_t quota);
void stop(void);

struct edition edition_of(uint64_t inode, uint64_t version);

/* These two check nothing themselves, so any thread may call them. */
bool put(struct edition edition, uint64_t first, size_t size);
size_t get(struct edition edition, uint64_t first, size_t room); /* or WRONG_DATA */

struct path {
	char text[256];
};

struct path in_store(const char *name);
struct path segment_path(struct edition edition, uint64_t block);
unsigned count_segments(void);

void flip_byte(const char *path, size_t offset);

#endif
