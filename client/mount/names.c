/* Looking up, making, removing and renaming. */
#include <errno.h>
#include <stdio.h>

#include "client/mount/internal.h"

/* A reply with no node and a time limit lets the kernel remember a miss. */
static void on_lookup(fuse_req_t request, fuse_ino_t directory, const char *name)
{
	struct sight sight;
	enum status st = cache_look_up(entry_of(request, directory), name, &sight);

	reply_entry(request, st == ST_NOT_FOUND && sight.name_ms ? ST_OK : st, &sight);
}

static void on_forget(fuse_req_t request, fuse_ino_t node, uint64_t count)
{
	if (node != FUSE_ROOT_ID)
		cache_forget(entry_of(request, node), count);
	fuse_reply_none(request);
}

static void on_forget_many(fuse_req_t request, size_t count, struct fuse_forget_data *forgotten)
{
	for (size_t i = 0; i < count; i++)
		if (forgotten[i].ino != FUSE_ROOT_ID)
			cache_forget(entry_of(request, forgotten[i].ino), forgotten[i].nlookup);
	fuse_reply_none(request);
}

static void make(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
		 const char *text)
{
	struct sight sight;

	reply_entry(request, cache_make(entry_of(request, directory), name, mode, text, &sight),
		    &sight);
}

static void on_mknod(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
		     dev_t device)
{
	if (S_ISCHR(mode) || S_ISBLK(mode))
		fuse_reply_err(request, EPERM);
	else
		make(request, directory, name, mode, NULL);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode)
{
	make(request, directory, name, S_IFDIR | (mode & ~(mode_t)S_IFMT), NULL);
}

static void on_symlink(fuse_req_t request, const char *text, fuse_ino_t directory, const char *name)
{
	make(request, directory, name, S_IFLNK, text);
}

static void on_link(fuse_req_t request, fuse_ino_t node, fuse_ino_t directory, const char *name)
{
	struct sight sight;
	enum status st =
		cache_link(entry_of(request, node), entry_of(request, directory), name, &sight);

	withhold_attributes(&sight);
	reply_entry(request, st, &sight);
}

static void on_unlink(fuse_req_t request, fuse_ino_t directory, const char *name)
{
	reply_status(request, cache_remove(entry_of(request, directory), name, TN_FILE));
}

static void on_rmdir(fuse_req_t request, fuse_ino_t directory, const char *name)
{
	reply_status(request, cache_remove(entry_of(request, directory), name, TN_DIRECTORY));
}

static void on_rename(fuse_req_t request, fuse_ino_t from, const char *old_name, fuse_ino_t to,
		      const char *new_name, unsigned flags)
{
	reply_status(request, flags & ~(unsigned)RENAME_NOREPLACE
				      ? ST_INVALID
				      : cache_rename(entry_of(request, from), old_name,
						     entry_of(request, to), new_name, !flags));
}

void add_name_operations(struct fuse_lowlevel_ops *operations)
{
	operations->lookup = on_lookup;
	operations->forget = on_forget;
	operations->forget_multi = on_forget_many;
	operations->mknod = on_mknod;
	operations->mkdir = on_mkdir;
	operations->symlink = on_symlink;
	operations->link = on_link;
	operations->unlink = on_unlink;
	operations->rmdir = on_rmdir;
	operations->rename = on_rename;
}
