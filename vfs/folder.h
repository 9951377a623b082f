/*
 * The reserved folder at an export's root, for what does not fit in an extended attribute. It is
 * the daemon's alone, whoever the thread acts as: callers check access to the file that it serves.
 */
#ifndef VFS_FOLDER_H
#define VFS_FOLDER_H

#include <sys/fsuid.h>

#include "vfs/vfs.h"

#define RESERVED_NAME ".tenure"

/* For this thread only. Returns what to give setfsuid() afterwards. */
uid_t use_daemons_rights(void);

/* Between these two, the export's folder is guarded, and searched for other exports' files. */
void folder_attach(struct vfs_export *export);
void folder_detach(struct vfs_export *export);

/* Whether this is the folder, under whatever name. Never blocks. */
bool is_reserved_folder(struct vfs_export *export, const struct file_id *id);

/* False only if it is not; for ids that lack their generation. */
bool may_be_reserved_folder(const struct vfs_export *export, const struct file_id *id);

/* Makes the folder too, if need be. The file counts against `owner`'s quota. */
enum status folder_create(struct vfs_export *export, const char *name, uid_t owner, int *fd);

/* These look in other exports too, since one export may contain another. */
enum status folder_open(struct vfs_export *export, const char *name, int flags, int *fd);
enum status folder_remove(struct vfs_export *export, const char *name);

/* Makes the file and its name durable. */
enum status folder_flush(struct vfs_export *export, const char *name);

#endif
