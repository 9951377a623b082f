/* Directories: making, moving, removing and listing their entries. */
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/text.h"
#include "vfs/folder.h"
#include "vfs/internal.h"
#include "vfs/outside/own.h"
#include "vfs/stream.h"

enum {
	MOST_ENTRIES_READ = 16 * 1024
};

static enum status describe_made(struct vfs_place *place, const struct own_entry *own, int result)
{
	enum status st = result < 0 ? status_from_errno(errno) : look_up(place, true);

	if (st == ST_OK && place->exists)
		own_note_made(place);
	own_entry_end(own, result >= 0);
	return st == ST_OK && !place->exists ? ST_NOT_FOUND : st;
}

enum status vfs_create(struct vfs_place *place, uint32_t mode)
{
	enum status st =
		place->exists ? ST_EXISTS : make_descriptor_room(place->parent.export->vfs, true);
	struct own_entry own;

	if (st != ST_OK)
		return st;
	if (place->is_stream)
		return stream_create(place);
	own = own_entry_begin(place, IN_CREATE);
	place->file.fd = open_beneath(place->parent.fd, place->name, O_RDWR | O_CREAT | O_EXCL,
				      mode & (ACCESSPERMS | S_ISVTX), true);
	place->file.is_open = place->file.fd >= 0;
	return describe_made(place, &own, place->file.fd);
}

enum status vfs_mkdir(struct vfs_place *place, uint32_t mode)
{
	struct own_entry own;

	if (place->is_stream)
		return ST_UNSUPPORTED;
	if (place->exists)
		return ST_EXISTS;
	own = own_entry_begin(place, IN_CREATE);
	return describe_made(place, &own, mkdirat(place->parent.fd, place->name, mode & ALLPERMS));
}

enum status vfs_symlink(struct vfs_place *place, const char *target)
{
	struct own_entry own;

	if (place->is_stream)
		return ST_UNSUPPORTED;
	if (!*target)
		return ST_INVALID;
	if (place->exists)
		return ST_EXISTS;
	own = own_entry_begin(place, IN_CREATE);
	return describe_made(place, &own, symlinkat(target, place->parent.fd, place->name));
}

enum status vfs_mknod(struct vfs_place *place, uint32_t mode)
{
	struct own_entry own;

	if (place->is_stream || !(S_ISFIFO(mode) || S_ISSOCK(mode) || S_ISREG(mode)))
		return ST_UNSUPPORTED;
	if (place->exists)
		return ST_EXISTS;
	own = own_entry_begin(place, IN_CREATE);
	return describe_made(
		place, &own,
		mknodat(place->parent.fd, place->name, mode & (S_IFMT | ACCESSPERMS | S_ISVTX), 0));
}

enum status vfs_link(const struct vfs_object *file, const struct vfs_place *to)
{
	uint64_t moment = names_moment(file->export->vfs->names);
	struct own_entry entry;
	struct own_change own;
	struct file_attr attr;
	enum status st;

	if (file->stream || to->is_stream)
		return ST_UNSUPPORTED;
	if (to->exists)
		return ST_EXISTS;
	own = own_begin(file, OWN_NAMES);
	entry = own_entry_begin(to, IN_CREATE);
	st = status_of_call(linkat(AT_FDCWD, path_of_descriptor(file->fd).text, to->parent.fd,
				   to->name, AT_SYMLINK_FOLLOW));
	if (st == ST_OK && vfs_stat(file, true, &attr) == ST_OK)
		remember_seen(file->export, &attr, &to->parent_id, to->name, moment);
	own_end(&own);
	own_entry_end(&entry, st == ST_OK);
	return st;
}

static void forget_name(const struct vfs_place *place)
{
	struct names *names = place->file.export->vfs->names;
	struct stat now;

	discard_spills_if_unlinked(place);
	if (place->exists && has_other_names(&place->attr))
		names_forget_link(names, &place->attr.id, &place->parent_id, place->name);
	else if (place->exists)
		names_forget(names, &place->attr.id);
	if (place->exists && fstat(place->file.fd, &now) == 0 && now.st_nlink == 0)
		search_note_deleted(place->file.export->vfs, &place->attr.id);
}

static enum status move(const struct vfs_place *from, const struct vfs_place *to)
{
	int result = renameat2(from->parent.fd, from->name, to->parent.fd, to->name,
			       to->exists ? 0 : RENAME_NOREPLACE);

	/* EINVAL is also the answer of a file system that lacks the flag. */
	if (result != 0 && errno == EINVAL && !to->exists) {
		struct vfs_place exactly = *to;
		enum status st;

		exactly.matching = MATCH_EXACT;
		st = vfs_recheck(&exactly);
		if (st != ST_OK)
			return st == ST_RACED ? ST_EXISTS : st;
		result = renameat(from->parent.fd, from->name, to->parent.fd, to->name);
	}
	if (result != 0)
		return errno == EEXIST && to->exists ? ST_NOT_EMPTY : status_from_errno(errno);
	forget_name(to);
	names_move(from->file.export->vfs->names, &from->attr.id, &to->parent_id, to->name);
	return ST_OK;
}

enum status vfs_rename(const struct vfs_place *from, const struct vfs_place *to)
{
	struct vfs *vfs = from->file.export->vfs;
	struct own_change moved, replaced;
	struct own_entry old, new;
	enum status st;

	if (from->is_stream || to->is_stream)
		return stream_rename(from, to);
	moved = own_begin(&from->file, OWN_NAMES);
	replaced = own_begin(&to->file, OWN_NAMES);
	old = own_entry_begin(from, IN_MOVED_FROM);
	new = own_entry_begin(to, IN_MOVED_TO);
	pthread_rwlock_rdlock(&vfs->renaming);
	st = move(from, to);
	pthread_rwlock_unlock(&vfs->renaming);
	own_end(&moved);
	own_end(&replaced);
	own_entry_end(&old, st == ST_OK);
	own_entry_end(&new, st == ST_OK);
	return st;
}

enum status vfs_remove(const struct vfs_place *place)
{
	struct own_entry entry;
	struct own_change own;
	enum status st = ST_OK;

	if (place->is_stream)
		return stream_remove(place);
	own = own_begin(&place->file, OWN_NAMES);
	entry = own_entry_begin(place, IN_DELETE);
	if (unlinkat(place->parent.fd, place->name, S_ISDIR(place->attr.mode) ? AT_REMOVEDIR : 0) ==
	    0)
		forget_name(place);
	else
		st = errno == EEXIST ? ST_NOT_EMPTY : status_from_errno(errno);
	own_end(&own);
	own_entry_end(&entry, st == ST_OK);
	return st;
}

DIR *open_entries(const struct vfs_object *directory, uint64_t cookie)
{
	int fd, error;
	DIR *entries;

	if (directory->stream) {
		errno = EOPNOTSUPP;
		return NULL;
	}
	fd = open_beneath(directory->fd, ".", O_RDONLY | O_DIRECTORY, 0, true);
	if (fd < 0)
		return NULL;
	entries = lseek(fd, (off_t)cookie, SEEK_SET) < 0 ? NULL : fdopendir(fd);
	error = errno;
	if (!entries)
		close(fd);
	errno = error;
	return entries;
}

const struct dirent *next_entry(DIR *entries)
{
	const struct dirent *entry;

	do {
		errno = 0;
		entry = readdir(entries);
	} while (entry && (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0));
	return entry;
}

static bool is_listed(const struct vfs_listing *listing, const char *name)
{
	return !name_is_reserved(name, strlen(name)) &&
	       (!listing->pattern || text_matches(listing->pattern, name)) &&
	       (!listing->wants || listing->wants(listing->context, name));
}

/* Leaves `attr` alone if the link leads nowhere, or out of the export. */
static void show_target(struct vfs_export *export, const struct file_id *directory,
			const char *name, struct file_attr *attr)
{
	const struct file_name link = { .base = directory, .path = name, .follow = true };
	struct vfs_place place;
	enum status st = vfs_resolve(export, &link, true, &place);

	/* The table of names can forget a directory that is open. */
	if (st == ST_STALE && resolve_issued(export, directory, &place) == ST_OK) {
		vfs_release(&place);
		st = vfs_resolve(export, &link, true, &place);
	}
	if (st != ST_OK)
		return;
	if (place.exists && vfs_add_windows(&place.file, &place.attr) == ST_OK) {
		*attr = place.attr;
		attr->id.generation = attr->version = 0;
	}
	vfs_release(&place);
}

static bool is_folder_renamed(const struct vfs_object *directory, const struct dir_entry *entry)
{
	struct file_attr attr;

	return may_be_reserved_folder(directory->export, &entry->attr.id) &&
	       stat_at(directory->export, directory->fd, entry->name, &attr) == ST_OK &&
	       is_reserved_folder(directory->export, &attr.id);
}

/* ST_NOT_FOUND for an entry that is not to be shown. */
static enum status describe_entry(const struct vfs_object *directory, const struct file_id *id,
				  const struct vfs_listing *listing, struct dir_entry *entry)
{
	struct vfs_export *export = directory->export;
	enum status st;

	if (!is_listed(listing, entry->name))
		return ST_NOT_FOUND;
	st = (listing->for_windows ? stat_briefly_at : stat_at)(export, directory->fd, entry->name,
								&entry->attr);
	if (st == ST_OK && is_folder_renamed(directory, entry))
		return ST_NOT_FOUND;
	if (st == ST_OK && listing->shows_birth) {
		struct file_attr as_set = entry->attr;

		add_windows_at(export->vfs, directory->fd, entry->name, &as_set);
		entry->attr.born = as_set.born;
	}
	if (st != ST_OK || !listing->for_windows)
		return st;
	add_windows_at(export->vfs, directory->fd, entry->name, &entry->attr);
	if (S_ISLNK(entry->attr.mode))
		show_target(export, id, entry->name, &entry->attr);
	return ST_OK;
}

enum status vfs_list(const struct vfs_object *directory, struct vfs_listing *listing)
{
	uint64_t moment = names_moment(directory->export->vfs->names);
	DIR *entries = open_entries(directory, listing->cookie);
	struct file_attr own;
	enum status st;

	if (!entries)
		return status_from_errno(errno);
	st = stat_at(directory->export, directory->fd, "", &own);
	for (int read = 0; st == ST_OK && read < MOST_ENTRIES_READ; read++) {
		const struct dirent *found = next_entry(entries);
		struct dir_entry entry;

		if (!found) {
			listing->finished = errno == 0;
			st = listing->finished ? ST_OK : status_from_errno(errno);
			break;
		}
		entry.name = found->d_name;
		entry.cookie = (uint64_t)found->d_off;
		st = describe_entry(directory, &own.id, listing, &entry);
		if (st == ST_OK && !listing->for_windows)
			remember_seen(directory->export, &entry.attr, &own.id, entry.name, moment);
		if (st == ST_OK && !listing->take(listing->context, &entry))
			break;
		if (st == ST_NOT_FOUND) /* not wanted, or removed since it was read */
			st = ST_OK;
		listing->cookie = entry.cookie;
	}
	closedir(entries);
	return st;
}

static bool is_root(const struct vfs_object *directory)
{
	struct file_attr attr;

	return stat_at(directory->export, directory->fd, "", &attr) == ST_OK &&
	       file_id_equal(&attr.id, &directory->export->root_id);
}

/* Below the root, a reserved folder is another export's, and keeps its directory from going. */
enum status vfs_check_empty(const struct vfs_object *directory)
{
	DIR *entries = open_entries(directory, 0);
	const struct dirent *entry;
	enum status st = ST_OK;

	if (!entries)
		return status_from_errno(errno);
	entry = next_entry(entries);
	if (entry && strcmp(entry->d_name, RESERVED_NAME) == 0 && is_root(directory))
		entry = next_entry(entries);
	if (entry)
		st = ST_NOT_EMPTY;
	else if (errno)
		st = status_from_errno(errno);
	closedir(entries);
	return st;
}
