/*
 * Indexes of the directories in which names were looked for in any case. Together they keep within
 * a budget of memory, by dropping the one used longest ago. Any thread may call this.
 */
#ifndef VFS_INDEX_H
#define VFS_INDEX_H

#include "vfs/nameset.h"
#include "vfs/vfs.h"

struct indexes;

/* One directory gets up to half of the budget. Without `watch`, any change voids its index. */
struct indexes *indexes_new(size_t budget, bool watch);
void indexes_free(struct indexes *all);

struct index_usage {
	size_t bytes, directories;
	uint64_t builds;
};

struct index_usage indexes_usage(struct indexes *all);

/* Reflects every change that was complete before the call, whoever made it. */
enum status index_find(const struct vfs_object *directory, const struct file_id *id,
		       const char *name, bool may_block, struct candidates *found);

#endif
