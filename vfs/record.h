/* Records: the extended attributes in which Tenure keeps what a Unix file has no room for. */
#ifndef VFS_RECORD_H
#define VFS_RECORD_H

#include "vfs/outside/own.h"

#define RECORD_PREFIX "user.tenure."

bool kernel_has_getxattrat(void);

/* As getxattr(2) and listxattr(2), by the cheapest way that the descriptor allows. */
ssize_t record_peek(const struct vfs_object *file, const char *name, void *value, size_t size);
ssize_t record_names(const struct vfs_object *file, char *names, size_t size);

/* As lgetxattr(2), of an entry in a directory. */
ssize_t record_peek_at(struct vfs *vfs, int directory, const char *entry, const char *name,
		       void *value, size_t size);

/* Held across I/O, while a file's records or mode are read and changed. Not for loops. */
pthread_mutex_t *records_lock(struct vfs *vfs, uint64_t inode);

struct loan {
	mode_t before, during;
	struct own_change own;
};

/*
 * Under that lock: lends the owner rights that the mode lacks, for one more try after a refusal. It
 * is nothing that the owner could not take, and nobody else gains any. Both leave errno a
 * refusal's.
 */
bool record_lend(const struct vfs_object *file, mode_t rights, struct loan *loan);
void record_take_back(const struct vfs_object *file, const struct loan *loan);

/*
 * These need that lock. They work for the file's owner whatever its mode, as I/O through an open
 * descriptor does. A missing record is ST_NO_XATTR. `size` is the room, then the length.
 */
enum status record_get(const struct vfs_object *file, const char *name, void *value, size_t *size);
enum status record_set(const struct vfs_object *file, const char *name, const void *value,
		       size_t size);
enum status record_remove(const struct vfs_object *file, const char *name);

/* Numbers are stored little-endian. */
static inline void record_put_number(uint8_t *at, size_t size, uint64_t number)
{
	for (size_t i = 0; i < size; i++)
		at[i] = (uint8_t)(number >> (8 * i));
}

static inline uint64_t record_number(const uint8_t *at, size_t size)
{
	uint64_t number = 0;

	for (size_t i = 0; i < size; i++)
		number |= (uint64_t)at[i] << (8 * i);
	return number;
}

#endif
