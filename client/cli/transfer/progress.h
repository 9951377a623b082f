/* One line on standard error, if that is a terminal, redrawn as a transfer goes on. */
#ifndef CLIENT_CLI_TRANSFER_PROGRESS_H
#define CLIENT_CLI_TRANSFER_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

struct progress {
	uint64_t files, bytes;
	uint64_t started_ms, drawn_ms;
	bool is_wanted, is_shown;
};

void progress_start(struct progress *progress);

/* `total` is 0 if it is not known. */
void progress_add(struct progress *progress, uint64_t bytes, uint64_t total);
void progress_clear(struct progress *progress);

/* Leaves the totals standing. */
void progress_finish(struct progress *progress);

#endif
