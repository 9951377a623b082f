/* The linker puts this in place of blocks_invalidate(). */
#include "client/cache/internal.h"

void keep_stale_blocks(struct entry *entry) __asm__("__wrap_blocks_invalidate");

void keep_stale_blocks(struct entry *entry)
{
}
