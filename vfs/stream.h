/*
 * Named streams. Each is a record of its file, user.tenure.stream.NAME:
 *
 *    0  version, 1
 *    1  0: the data follows
 *       1: it has spilled. A random token (16 bytes) and its owner's id (3 x 8) follow, and these
 *          40 bytes in hexadecimal name its file in the reserved folder.
 *
 * A local copy of the file has the record but is not the owner: it may read the data, and no more.
 * Editing the owner in a record does not help, since the record then names another file.
 *
 * An object that is a stream has its file's descriptor. Changes hold the file's records_lock().
 */
#ifndef VFS_STREAM_H
#define VFS_STREAM_H

#include "vfs/record.h"

#define STREAM_PREFIX RECORD_PREFIX "stream."

enum {
	LONGEST_STREAM_NAME = XATTR_NAME_MAX - (sizeof(STREAM_PREFIX) - 1),
	STREAM_HEADER = 2,
	/* ext4 has 4 KiB for all of a file's attributes. */
	MOST_INLINE = 512,
};

/* Owned by a place or by a vfs_file. */
struct vfs_stream {
	struct list link; /* a vfs_file's, so that it follows a rename */
	struct file_id base;
	uint32_t base_mode;
	char name[NAME_MAX + 1]; /* under the streams_lock, while it is linked */
};

struct stream_record {
	char name[NAME_MAX + 1];
	size_t size;
	uint8_t bytes[STREAM_HEADER + MOST_INLINE];
};

struct spill_name {
	char text[96];
};

/* stream_record.c. `file` may be the stream or its file. */

/* Stops at the first status that is not ST_OK, and returns it. */
enum status each_stream(const struct vfs_object *file,
			enum status (*visit)(void *context, const char *name), void *context);

/* Makes `name` the stored one, or gives ST_NOT_FOUND. */
enum status find_stream(const struct vfs_object *file, char name[NAME_MAX + 1]);

/* By `record->name`, in any case. It needs the lock if `locked`, and else tries less hard. */
enum status load_stream(const struct vfs_object *file, bool locked, struct stream_record *record);
enum status store_stream(const struct vfs_object *file, const struct stream_record *record);
enum status erase_stream(const struct vfs_object *file, const struct stream_record *record);

void make_inline(struct stream_record *record);
enum status make_spilled(struct stream_record *record, const struct file_id *owner);
bool has_spilled(const struct stream_record *record);
bool owns_spill(const struct stream_record *record, const struct file_id *base);
struct spill_name spill_name(const struct stream_record *record);

/* Once the record is gone: deletes its spilled data, unless that is another file's. */
void discard_spill(struct vfs_export *export, const struct stream_record *record,
		   const struct file_id *base);

/* stream.c: the vfs_ functions of like names, for streams. */

/* Turns the place of a file into that of its stream. Releases it on failure. */
enum status stream_resolve(struct vfs_place *place, const char *name, bool may_block);
enum status stream_recheck(const struct vfs_place *place);
enum status stream_create(struct vfs_place *place);
enum status stream_remove(const struct vfs_place *place);
enum status stream_rename(const struct vfs_place *from, const struct vfs_place *to);

/* Makes `*held` stand for the place's stream, until stream_let_go(). */
enum status stream_hold(struct vfs_stream **held, const struct vfs_place *place);
void stream_let_go(struct vfs *vfs, struct vfs_stream **held);
void stream_name(const struct vfs_object *stream, char name[NAME_MAX + 1]);

/* Call it after a name of the place's file has gone. */
void discard_spills_if_unlinked(const struct vfs_place *place);

/* stream_data.c: likewise. */

/* Sets the size and allocation in `attr`, and mixes the data into its version. */
enum status stream_measure(struct vfs_export *export, const struct stream_record *record,
			   struct file_attr *attr);
enum status stream_stat(const struct vfs_object *stream, bool may_block, struct file_attr *attr);
enum status stream_read(const struct vfs_object *stream, uint64_t offset, void *data, size_t *size,
			bool may_block);
enum status stream_write(const struct vfs_object *stream, uint64_t offset, const void *data,
			 size_t size);
enum status stream_append(const struct vfs_object *stream, const void *data, size_t size,
			  uint64_t *offset);
enum status stream_resize(const struct vfs_object *stream, uint64_t size);

/* Spilled data only: the record is flushed with its file. */
enum status stream_flush(const struct vfs_object *stream);

/* Turns a file's attributes into those of an empty stream of it. */
void describe_empty_stream(struct file_attr *attr, const char *name);

#endif
