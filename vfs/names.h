/*
 * Where each file was last seen: its parent and its name. This is a hint, checked at every use.
 * It is bounded, and forgets what was used longest ago. Any thread may call it. It does no I/O,
 * but for names_load().
 */
#ifndef VFS_NAMES_H
#define VFS_NAMES_H

#include <limits.h>
#include <stddef.h>

#include "vfs/types.h"

struct names;

struct names *names_new(size_t most);
void names_free(struct names *names);

/* Taken before looking: what was seen then does not undo a names_move() that has come since. */
uint64_t names_moment(struct names *names);

void names_remember(struct names *names, const struct file_id *id, const struct file_id *parent,
		    const char *name, uint64_t moment);
void names_forget(struct names *names, const struct file_id *id);

/* For a file with hard links: the name seen before takes over when the latest one goes. */
void names_remember_link(struct names *names, const struct file_id *id,
			 const struct file_id *parent, const char *name, uint64_t moment);
void names_forget_link(struct names *names, const struct file_id *id, const struct file_id *parent,
		       const char *name);

/* While a file that is remembered is kept, it never makes room for another. */
void names_keep(struct names *names, const struct file_id *id, bool keep);

void names_use_archive(struct names *names, struct name_archive *archive);

/* Archives the file's name, and those above it: up to the first that is there, or all the way. */
void names_archive(struct names *names, const struct file_id *id, bool all_the_way);

/* After a rename: the archive may have it, though this run has not put it there. */
void names_move(struct names *names, const struct file_id *id, const struct file_id *parent,
		const char *name);

/* After a local program's rename or link, as seen since `moment`. */
void names_follow(struct names *names, const struct file_id *id, const struct file_id *parent,
		  const char *name, bool old_name_stays, uint64_t moment);

/* Fills the gaps on the way from `id` up to `root`, and returns whether it filled any. It blocks.
 */
bool names_load(struct names *names, const struct file_id *root, const struct file_id *id);

/* `parent` may be `id` itself, to step upwards. */
bool names_recall(struct names *names, const struct file_id *id, struct file_id *parent,
		  char name[NAME_MAX + 1]);

/* Fails if the known parents of `id` do not lead to `root`. */
bool names_path(struct names *names, const struct file_id *root, const struct file_id *id,
		char path[PATH_MAX]);

#endif
