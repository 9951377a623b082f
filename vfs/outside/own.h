/*
 * inotify does not say who has made a change, so each of this daemon's is between a pair of these.
 * They leave errno alone.
 */
#ifndef VFS_OUTSIDE_OWN_H
#define VFS_OUTSIDE_OWN_H

#include "vfs/vfs.h"

enum own_kind {
	OWN_CONTENTS,  /* data, times, extended attributes or entries */
	OWN_OWNERSHIP, /* mode, owner or group */
	OWN_NAMES      /* of the file itself */
};

struct own_change {
	struct watched *watched; /* NULL if nobody could take it for another's */
	struct vfs_object file;
	enum own_kind kind;
};

struct own_change own_begin(const struct vfs_object *file, enum own_kind kind);
void own_end(const struct own_change *change);

/* Ends it, and passes the status on. */
static inline enum status own_finish(const struct own_change *change, enum status st)
{
	own_end(change);
	return st;
}

/* A change of a directory's entry, which gives exactly one of inotify's events. */
struct own_entry {
	struct expectation *expectation;
	struct own_change directory;
};

struct own_entry own_entry_begin(const struct vfs_place *place, uint32_t event);
void own_entry_end(const struct own_entry *entry, bool is_done);

/* Once the place describes the file that has been made there. */
void own_note_made(const struct vfs_place *place);

#endif
