/*
 * From a name or an id to a place. The kernel opens every path, beneath the export's root and
 * following no link. Links and ".." are first rewritten away (canonical.c), so a mistake or a race
 * there can give a wrong error but cannot lead outside.
 */
#include <fcntl.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "util/text.h"
#include "vfs/folder.h"
#include "vfs/internal.h"
#include "vfs/stream.h"

bool name_is_reserved(const char *name, size_t length)
{
	/* In any case, since the file system may fold it. */
	return length == strlen(RESERVED_NAME) && strncasecmp(name, RESERVED_NAME, length) == 0;
}

int open_beneath(int directory, const char *path, int flags, uint32_t mode, bool may_block)
{
	struct open_how how = {
		.flags = (uint64_t)(flags | O_CLOEXEC),
		.mode = mode,
		.resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS |
			   (may_block ? 0 : RESOLVE_CACHED | RESOLVE_NO_XDEV),
	};

	return (int)syscall(SYS_openat2, directory, path, &how, sizeof(how));
}

enum status status_of_open(bool may_block)
{
	if (!may_block && (errno == EAGAIN || errno == EXDEV))
		return ST_WOULD_BLOCK;
	if (errno == EXDEV)
		return ST_OUTSIDE;
	return status_from_errno(errno);
}

void vfs_release(struct vfs_place *place)
{
	if (place->is_stream) {
		free(place->file.stream);
		place->file.stream = NULL;
		place->file.fd = -1; /* the parent's */
	}
	if (place->file.fd >= 0 && place->file.fd != place->file.export->root)
		close(place->file.fd);
	if (place->parent.fd >= 0 && place->parent.fd != place->parent.export->root)
		close(place->parent.fd);
	place->file.fd = place->parent.fd = -1;
}

bool stays_in_memory(const struct vfs_export *export, const struct file_id *id)
{
	return export->filesystem.local && id->filesystem == export->filesystem.id;
}

void remember_seen(struct vfs_export *export, const struct file_attr *attr,
		   const struct file_id *parent, const char *name, uint64_t moment)
{
	if (has_other_names(attr))
		names_remember_link(export->vfs->names, &attr->id, parent, name, moment);
	else
		names_remember(export->vfs->names, &attr->id, parent, name, moment);
}

enum status look_up(struct vfs_place *place, bool may_block)
{
	struct vfs_export *export = place->file.export;
	uint64_t moment = names_moment(export->vfs->names);
	enum status st = ST_OK;

	if (place->file.fd < 0)
		st = open_matching(&place->parent, &place->parent_id, place->name, place->matching,
				   may_block, &place->file.fd);
	if (st != ST_OK)
		return st == ST_NOT_FOUND ? ST_OK : st;
	st = stat_at(export, place->file.fd, "", &place->attr);
	if (st != ST_OK)
		return st;
	if (is_reserved_folder(export, &place->attr.id))
		return ST_DENIED;
	place->exists = true;
	place->file.generation = place->attr.id.generation;
	place->file.stays_in_memory = stays_in_memory(export, &place->attr.id);
	if (place->name[0])
		remember_seen(export, &place->attr, &place->parent_id, place->name, moment);
	return ST_OK;
}

/* Drops empty and "." components, in place. ST_SYMLINK if ".." calls for make_canonical(). */
static enum status tidy(char *path)
{
	enum status st = ST_OK;
	char *out = path;

	for (const char *in = path; *in;) {
		size_t length = strcspn(in, "/");

		if (length > NAME_MAX)
			return ST_NAME_TOO_LONG;
		if (name_is_reserved(in, length))
			return ST_DENIED;
		if (length == 2 && in[0] == '.' && in[1] == '.')
			st = ST_SYMLINK;
		if (length > 1 || (length == 1 && in[0] != '.')) {
			if (out != path)
				*out++ = '/';
			memmove(out, in, length);
			out += length;
		}
		in += length + (in[length] == '/');
	}
	*out = '\0';
	return st;
}

/* Makes sure that the table leads from the directory `id` up to the root, along `path`. */
static void remember_ancestors(struct vfs_export *export, char *path, const struct file_id *id)
{
	struct file_id parent = export->root_id;
	char known[PATH_MAX], *rest = path, *name;
	uint64_t moment = names_moment(export->vfs->names);
	int at = export->root;

	if (names_path(export->vfs->names, &export->root_id, id, known) && strcmp(known, path) == 0)
		return;
	while (at >= 0 && (name = strsep(&rest, "/"))) {
		int next = open_beneath(at, name, O_PATH | O_DIRECTORY, 0, false);
		struct file_attr attr;

		if (next < 0) /* a mount point: all of the path is in memory by now */
			next = open_beneath(at, name, O_PATH | O_DIRECTORY, 0, true);
		if (next >= 0 && stat_at(export, next, "", &attr) == ST_OK) {
			names_remember(export->vfs->names, &attr.id, &parent, name, moment);
			parent = attr.id;
		}
		if (rest)
			rest[-1] = '/';
		if (at != export->root)
			close(at);
		at = next;
	}
	if (at >= 0 && at != export->root)
		close(at);
}

static enum status open_parent(struct vfs_place *place, char *path, bool may_block)
{
	struct vfs_export *export = place->parent.export;
	struct file_attr attr;
	enum status st;

	place->parent.fd = open_beneath(export->root, path, O_PATH | O_DIRECTORY, 0, may_block);
	if (place->parent.fd < 0)
		return errno == ENOENT ? ST_PATH_NOT_FOUND : status_of_open(may_block);
	st = stat_at(export, place->parent.fd, "", &attr);
	if (st != ST_OK)
		return st;
	if (is_reserved_folder(export, &attr.id))
		return ST_DENIED;
	place->parent_id = attr.id;
	remember_ancestors(export, path, &attr.id);
	return ST_OK;
}

static enum status open_matching_parent(struct vfs_place *place, char *path, bool may_block)
{
	enum status st = open_parent(place, path, may_block);
	char real[PATH_MAX];

	if (place->matching == MATCH_EXACT || (st != ST_PATH_NOT_FOUND && st != ST_WOULD_BLOCK))
		return st;
	st = match_directories(place->parent.export, path, may_block, real);
	return st == ST_OK ? open_parent(place, real, may_block) : st;
}

/* `path` is tidy. ST_SYMLINK if there is a link to follow. */
static enum status resolve_plain(struct vfs_export *export, char *path, bool follow,
				 enum name_matching matching, bool may_block,
				 struct vfs_place *place)
{
	char *slash = strrchr(path, '/');
	enum status st = ST_OK;

	*place = (struct vfs_place){
		.parent = { export, slash || !*path ? -1 : export->root },
		.file = { export, *path ? -1 : export->root },
		.parent_id = export->root_id,
		.matching = matching,
	};
	text_copy(place->name, sizeof(place->name), slash ? slash + 1 : path);
	if (slash) {
		*slash = '\0';
		st = open_matching_parent(place, path, may_block);
		*slash = '/';
	}
	place->parent.stays_in_memory = stays_in_memory(export, &place->parent_id);
	if (st == ST_OK)
		st = look_up(place, may_block);
	if (st == ST_OK && follow && place->exists && S_ISLNK(place->attr.mode))
		st = ST_SYMLINK;
	if (st != ST_OK)
		vfs_release(place);
	return st;
}

static enum status resolve_path(struct vfs_export *export, char path[PATH_MAX],
				const struct file_name *name, bool may_block,
				struct vfs_place *place)
{
	enum status st = tidy(path);

	if (st == ST_OK)
		st = resolve_plain(export, path, name->follow, name->matching, may_block, place);
	if (st != ST_SYMLINK)
		return st;
	if (!may_block)
		return ST_WOULD_BLOCK;
	st = make_canonical(export, path, name->follow, name->matching);
	if (st == ST_OK)
		st = tidy(path);
	if (st == ST_OK)
		st = resolve_plain(export, path, name->follow, MATCH_EXACT, true, place);
	place->matching = name->matching;
	place->via_symlink = true;
	return st;
}

/* ST_STALE if the table does not know the way, or is out of date. */
static enum status resolve_remembered(struct vfs_export *export, const struct file_id *id,
				      bool may_block, char path[PATH_MAX], struct vfs_place *place)
{
	enum status st = ST_STALE;

	if (names_path(export->vfs->names, &export->root_id, id, path))
		st = resolve_plain(export, path, false, MATCH_EXACT, may_block, place);
	if (st == ST_PATH_NOT_FOUND || st == ST_NOT_DIRECTORY || st == ST_SYMLINK)
		return ST_STALE;
	if (st != ST_OK || (place->exists && file_id_equal(&place->attr.id, id)))
		return st;
	if (place->exists && place->attr.id.inode == id->inode &&
	    place->attr.id.filesystem == id->filesystem)
		search_note_deleted(export->vfs, id); /* since a later file has its inode */
	vfs_release(place);
	return ST_STALE;
}

/* The same, at a moment when the table has followed all of this daemon's renames. */
static enum status resolve_settled(struct vfs_export *export, const struct file_id *id,
				   char path[PATH_MAX], struct vfs_place *place)
{
	enum status st;

	pthread_rwlock_wrlock(&export->vfs->renaming);
	st = resolve_remembered(export, id, true, path, place);
	pthread_rwlock_unlock(&export->vfs->renaming);
	return st;
}

enum origin {
	ID_FROM_ANYONE,
	ID_ISSUED,
	ID_FROM_HANDLE
};

static enum origin origin_of(const struct file_name *name)
{
	if (name->is_handle)
		return ID_FROM_HANDLE;
	return name->was_issued ? ID_ISSUED : ID_FROM_ANYONE;
}

/* Clients come with the handles of deleted files all the time, so those must cost little. */
static enum status resolve_id(struct vfs_export *export, const struct file_id *id,
			      enum origin origin, bool may_block, char path[PATH_MAX],
			      struct vfs_place *place)
{
	struct names *names = export->vfs->names;
	char name[NAME_MAX + 1];
	struct file_id parent;
	enum status st;

	/* A made-up id must not cost a search. */
	if (origin == ID_FROM_ANYONE && !file_id_equal(id, &export->root_id) &&
	    !names_recall(names, id, &parent, name))
		return ST_STALE;
	st = resolve_remembered(export, id, may_block, path, place);
	if (st == ST_OK)
		search_note_found(export, id);
	if (st != ST_STALE || (origin == ID_FROM_HANDLE && search_is_hopeless(export, id)))
		return st;
	if (!may_block)
		return ST_WOULD_BLOCK;
	names_load(names, &export->root_id, id);
	st = resolve_settled(export, id, path, place);
	if (st != ST_STALE || (origin == ID_FROM_HANDLE && search_is_hopeless(export, id)))
		return st;
	st = search_export(export, id);
	if (st == ST_BUSY && origin == ID_FROM_HANDLE && search_is_hopeless(export, id))
		return ST_STALE; /* as the search that kept this one waiting has found */
	if (st != ST_OK)
		return st;
	if (origin == ID_FROM_HANDLE)
		names_archive(names, id, true);
	st = resolve_settled(export, id, path, place);
	if (st != ST_STALE || origin != ID_FROM_HANDLE)
		return st;
	return names_path(names, &export->root_id, id, path) ? ST_RACED : ST_NAME_TOO_LONG;
}

enum status resolve_issued(struct vfs_export *export, const struct file_id *id,
			   struct vfs_place *place)
{
	char path[PATH_MAX];

	return resolve_id(export, id, ID_ISSUED, true, path, place);
}

/* The base is found again on the way down, so a rename between the two walks is noticed. */
static enum status resolve_below(struct vfs_export *export, const struct file_name *name,
				 bool may_block, struct vfs_place *place)
{
	char base_path[PATH_MAX], path[PATH_MAX];
	enum status st =
		resolve_id(export, name->base, origin_of(name), may_block, base_path, place);
	struct vfs_place again;

	if (st != ST_OK || (!*name->path && !(name->follow && S_ISLNK(place->attr.mode))))
		return st;
	vfs_release(place);
	if (*name->path && !S_ISDIR(place->attr.mode))
		return ST_NOT_DIRECTORY;
	if ((size_t)snprintf(path, sizeof(path), "%s/%s", base_path, name->path) >= sizeof(path))
		return ST_NAME_TOO_LONG;
	st = resolve_path(export, path, name, may_block, place);
	if (st == ST_OK && !place->via_symlink && !strchr(name->path, '/') &&
	    file_id_equal(&place->parent_id, name->base))
		return ST_OK;
	if (st == ST_WOULD_BLOCK)
		return st;
	if (resolve_remembered(export, name->base, may_block, path, &again) == ST_OK) {
		vfs_release(&again);
		if (strcmp(path, base_path) == 0)
			return st;
	}
	if (st == ST_OK)
		vfs_release(place);
	return may_block ? ST_RACED : ST_WOULD_BLOCK;
}

/* Only the base's own mode may keep the caller from a name in it. */
static enum status resolve_past_modes(struct vfs_export *export, const struct file_name *name,
				      bool may_block, struct vfs_place *place)
{
	const struct file_name base = { .base = name->base, .path = "", .is_handle = true };
	const struct vfs_identity *identity = act_as_daemon_briefly();
	enum status st = identity ? resolve_below(export, &base, may_block, place) : ST_DENIED;

	act_as_again(identity);
	if (st != ST_OK || !*name->path)
		return st;
	st = strchr(name->path, '/') || name->follow ? ST_DENIED
						     : vfs_check_access(&place->file, VFS_EXECUTE);
	vfs_release(place);
	if (st != ST_OK)
		return st;
	act_as_daemon_briefly();
	st = resolve_below(export, name, may_block, place);
	act_as_again(identity);
	return st;
}

static enum status resolve_file(struct vfs_export *export, const struct file_name *name,
				bool may_block, struct vfs_place *place)
{
	char path[PATH_MAX];

	if (!may_block && !export->filesystem.local)
		return ST_WOULD_BLOCK;
	if (name->base) {
		enum status st = resolve_below(export, name, may_block, place);

		return st == ST_DENIED && name->is_handle
			       ? resolve_past_modes(export, name, may_block, place)
			       : st;
	}
	if (!text_copy(path, sizeof(path), name->path))
		return ST_NAME_TOO_LONG;
	return resolve_path(export, path, name, may_block, place);
}

enum status vfs_resolve(struct vfs_export *export, const struct file_name *name, bool may_block,
			struct vfs_place *place)
{
	enum status st = resolve_file(export, name, may_block, place);

	return st == ST_OK && name->stream ? stream_resolve(place, name->stream, may_block) : st;
}

enum status vfs_place_of(const struct vfs_object *file, struct vfs_place *place)
{
	enum status st;

	*place = (struct vfs_place){
		.parent = { file->export, -1 },
		.file = { file->export, reopen(file->export->vfs, file->fd, O_PATH) },
	};
	st = place->file.fd < 0 ? status_from_errno(errno) : look_up(place, true);
	if (st != ST_OK)
		vfs_release(place);
	return st;
}

static enum status recheck_missing(const struct vfs_place *place)
{
	char name[NAME_MAX + 1];
	enum status st;
	int fd;

	text_copy(name, sizeof(name), place->name);
	st = open_matching(&place->parent, &place->parent_id, name, place->matching, true, &fd);
	if (st != ST_OK)
		return st == ST_NOT_FOUND ? ST_OK : st;
	close(fd);
	return ST_RACED;
}

enum status vfs_recheck(const struct vfs_place *place)
{
	struct file_attr attr;
	enum status st;

	if (place->is_stream)
		return stream_recheck(place);
	if (!place->name[0])
		return ST_OK;
	if (!place->exists)
		return recheck_missing(place);
	st = stat_at(place->parent.export, place->parent.fd, place->name, &attr);
	if (st != ST_OK && st != ST_NOT_FOUND)
		return st;
	return st == ST_OK && file_id_equal(&attr.id, &place->attr.id) ? ST_OK : ST_RACED;
}

bool vfs_may_be_beneath(struct vfs_export *export, const struct file_id *id,
			const struct file_id *directory)
{
	char name[NAME_MAX + 1];
	struct file_id at = *id;

	for (int depth = 0; depth < PATH_MAX / 2; depth++) {
		if (file_id_equal(&at, &export->root_id))
			return false;
		if (file_id_equal(&at, directory) ||
		    !names_recall(export->vfs->names, &at, &at, name))
			break;
	}
	return true;
}

bool vfs_last_parent(struct vfs_export *export, const struct file_id *id, struct file_id *parent,
		     char name[NAME_MAX + 1])
{
	return !file_id_equal(id, &export->root_id) &&
	       names_recall(export->vfs->names, id, parent, name);
}

void vfs_keep_name(struct vfs *vfs, const struct file_id *id, bool keep)
{
	names_keep(vfs->names, id, keep);
}

void vfs_use_archive(struct vfs *vfs, struct name_archive *archive)
{
	names_use_archive(vfs->names, archive);
}

void vfs_archive_name(struct vfs *vfs, const struct file_id *id)
{
	names_archive(vfs->names, id, false);
}

bool vfs_last_path(struct vfs_export *export, const struct file_id *id, char path[PATH_MAX])
{
	return names_path(export->vfs->names, &export->root_id, id, path);
}
