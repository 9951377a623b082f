#include <build_config.h>

#include "server/allocator.h"

#include <stdint.h>

#ifdef HAVE_JEMALLOC
#include <jemalloc/jemalloc.h>

/*
 * By default a buffer of 8 MiB, which is one SMB read or write, goes back to the kernel when it is
 * freed, and the next one is faulted in page by page. The thread returns them once they are idle.
 */
const char *malloc_conf = "oversize_threshold:0,background_thread:true,max_background_threads:1";

/* The main thread's arena is made before that setting is read. */
void allocator_start(void)
{
	size_t never = SIZE_MAX;

	mallctl("arena.0.oversize_threshold", NULL, NULL, &never, sizeof(never));
}

bool allocator_bytes_in_use(size_t *bytes)
{
	size_t size = sizeof(*bytes);
	uint64_t epoch = 1;

	return mallctl("epoch", NULL, NULL, &epoch, sizeof(epoch)) == 0 &&
	       mallctl("stats.allocated", bytes, &size, NULL, 0) == 0;
}
#else
void allocator_start(void)
{
}

bool allocator_bytes_in_use(size_t *bytes)
{
	return false;
}
#endif
