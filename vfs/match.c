/* Finding the entry that a name stands for, in another case or normal form. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/text.h"
#include "vfs/fold.h"
#include "vfs/index.h"
#include "vfs/internal.h"

enum likeness {
	UNLIKE,
	BUT_FOR_FORM,
	BUT_FOR_CASE
};

struct match {
	const struct vfs_object *directory;
	const char *asked;
	enum name_matching matching;
	bool may_block;

	/* The best so far. */
	enum likeness likeness;
	char name[NAME_MAX + 1];
	int fd;
};

static int open_entry(const struct vfs_object *directory, const char *name, bool may_block)
{
	return open_beneath(directory->fd, name, O_PATH | O_NOFOLLOW, 0, may_block);
}

static enum likeness likeness_of(const struct match *match, const char *name)
{
	if (name_is_reserved(name, strlen(name)))
		return UNLIKE;
	if (same_but_for_case(match->asked, name))
		return BUT_FOR_CASE;
	if (match->matching == MATCH_ANY_FORM && same_but_for_form(match->asked, name))
		return BUT_FOR_FORM;
	return UNLIKE;
}

/* Among equals the first in byte order wins, so that the answer does not depend on history. */
static enum status offer(struct match *match, const char *name)
{
	enum likeness likeness = likeness_of(match, name);
	int fd;

	if (likeness == UNLIKE || likeness < match->likeness ||
	    (likeness == match->likeness && strcmp(name, match->name) >= 0))
		return ST_OK;
	fd = open_entry(match->directory, name, match->may_block);
	if (fd < 0)
		return errno == ENOENT ? ST_OK : status_of_open(match->may_block);
	if (match->fd >= 0)
		close(match->fd);
	match->fd = fd;
	match->likeness = likeness;
	text_copy(match->name, sizeof(match->name), name);
	return ST_OK;
}

static enum status offer_all_entries(struct match *match)
{
	DIR *entries = open_entries(match->directory, 0);
	const struct dirent *entry;
	enum status st = ST_OK;

	if (!entries)
		return status_from_errno(errno);
	while (st == ST_OK && (entry = next_entry(entries)))
		st = offer(match, entry->d_name);
	if (st == ST_OK && errno)
		st = status_from_errno(errno);
	closedir(entries);
	return st;
}

/* `uncached`: the kernel could not say without the disk whether the exact name is there. */
static enum status find_variant(struct match *match, const struct file_id *id, bool uncached)
{
	struct candidates found;
	enum status st = index_find(match->directory, id, match->asked, match->may_block, &found);

	if (st != ST_OK)
		return st;
	if (found.incomplete)
		return match->may_block ? offer_all_entries(match) : ST_WOULD_BLOCK;
	for (unsigned i = 0; uncached && i < found.count; i++)
		if (strcmp(found.names[i], match->asked) == 0)
			return ST_WOULD_BLOCK;
	/* Nor has it said whether this thread may search the directory. */
	if (uncached && faccessat(match->directory->fd, "", X_OK, AT_EACCESS | AT_EMPTY_PATH) != 0)
		return ST_WOULD_BLOCK;
	for (unsigned i = 0; st == ST_OK && i < found.count; i++)
		st = offer(match, found.names[i]);
	return st;
}

enum status open_matching(const struct vfs_object *directory, const struct file_id *id,
			  char name[NAME_MAX + 1], enum name_matching matching, bool may_block,
			  int *fd)
{
	struct match match = { .directory = directory,
			       .asked = name,
			       .matching = matching,
			       .may_block = may_block,
			       .fd = -1 };
	enum status st;

	*fd = open_entry(directory, name, may_block);
	if (*fd >= 0)
		return ST_OK;
	st = status_of_open(may_block);
	if (matching == MATCH_EXACT || (st != ST_NOT_FOUND && st != ST_WOULD_BLOCK))
		return st;
	st = find_variant(&match, id, st == ST_WOULD_BLOCK);
	if (match.fd < 0) /* in a directory that cannot be read, only exact names work */
		return st == ST_OK || st == ST_DENIED ? ST_NOT_FOUND : st;
	if (st != ST_OK) {
		close(match.fd);
		return st;
	}
	text_copy(name, NAME_MAX + 1, match.name);
	*fd = match.fd;
	return ST_OK;
}

/* Moves `at` and `id` down to the directory that `name` stands for. */
static enum status step_into(struct vfs_object *at, struct file_id *id, char name[NAME_MAX + 1],
			     bool may_block)
{
	struct file_attr attr;
	int fd;
	enum status st = open_matching(at, id, name, MATCH_ANY_FORM, may_block, &fd);

	if (st != ST_OK)
		return st == ST_NOT_FOUND ? ST_PATH_NOT_FOUND : st;
	if (at->fd != at->export->root)
		close(at->fd);
	at->fd = fd;
	st = stat_at(at->export, fd, "", &attr);
	if (st != ST_OK)
		return st;
	*id = attr.id;
	at->stays_in_memory = stays_in_memory(at->export, id);
	if (S_ISLNK(attr.mode))
		return ST_SYMLINK;
	return S_ISDIR(attr.mode) ? ST_OK : ST_NOT_DIRECTORY;
}

enum status match_directories(struct vfs_export *export, const char *path, bool may_block,
			      char real[PATH_MAX])
{
	struct vfs_object at = { .export = export,
				 .fd = export->root,
				 .stays_in_memory = export->filesystem.local };
	struct file_id id = export->root_id;
	enum status st = ST_OK;
	size_t used = 0;

	while (st == ST_OK && *path) {
		size_t length = strcspn(path, "/");
		char name[NAME_MAX + 1];

		snprintf(name, sizeof(name), "%.*s", (int)length, path);
		path += length + (path[length] == '/');
		st = step_into(&at, &id, name, may_block);
		used += (size_t)snprintf(real + used, PATH_MAX - used, "%s%s", used ? "/" : "",
					 name);
		if (st == ST_OK && used >= PATH_MAX)
			st = ST_NAME_TOO_LONG;
	}
	if (at.fd != export->root)
		close(at.fd);
	return st;
}

enum status match_entry(struct vfs_export *export, const char *directory, char name[NAME_MAX + 1],
			enum name_matching matching)
{
	struct vfs_object at = { .export = export };
	struct file_attr attr;
	enum status st;
	int fd;

	at.fd = open_beneath(export->root, *directory ? directory : ".", O_PATH | O_DIRECTORY, 0,
			     true);
	if (at.fd < 0)
		return errno == ENOENT ? ST_PATH_NOT_FOUND : status_of_open(true);
	st = stat_at(export, at.fd, "", &attr);
	if (st == ST_OK)
		st = open_matching(&at, &attr.id, name, matching, true, &fd);
	if (st == ST_OK)
		close(fd);
	close(at.fd);
	return st == ST_NOT_FOUND ? ST_OK : st;
}
