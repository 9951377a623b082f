/* The calls of tenure.h that take a path. */
#include <string.h>

#include "client/cache/internal.h"
#include "util/text.h"

static struct tenure_time public_time(tn_time time)
{
	return (struct tenure_time){ time.seconds, time.nanoseconds };
}

void stat_from_wire(const tn_attr *attr, struct tenure_stat *attributes)
{
	*attributes = (struct tenure_stat){
		.id = { attr->id.filesystem, attr->id.inode, attr->id.generation },
		.version = attr->file_version,
		.size = attr->size,
		.allocated = attr->allocated,
		.mode = attr->mode,
		.links = attr->links,
		.uid = attr->uid,
		.gid = attr->gid,
		.accessed = public_time(attr->accessed),
		.modified = public_time(attr->modified),
		.changed = public_time(attr->changed),
		.born = public_time(attr->born),
	};
}

/* A call on the file that a path leads to. */
struct found {
	const char *path;
	struct sight sight;
	struct entry *entry; /* NULL if there is none */
	enum status status;
};

static bool find(struct found *found, struct tenure *session, const char *path, bool follow)
{
	found->path = path;
	found->status = cache_find(session, path, follow, &found->sight);
	found->entry = found->status == ST_OK ? found->sight.entry : NULL;
	return found->entry != NULL;
}

static int end(const struct found *found)
{
	if (found->entry)
		cache_forget(found->entry, 1);
	return report(found->status, found->path);
}

static int stat_path(struct tenure *session, const char *path, bool follow,
		     struct tenure_stat *attributes)
{
	struct found found;

	if (find(&found, session, path, follow))
		stat_from_wire(&found.sight.attr, attributes);
	return end(&found);
}

int tenure_stat(struct tenure *session, const char *path, struct tenure_stat *attributes)
{
	return stat_path(session, path, true, attributes);
}

int tenure_lstat(struct tenure *session, const char *path, struct tenure_stat *attributes)
{
	return stat_path(session, path, false, attributes);
}

static int set_attr(struct tenure *session, const char *path, const tn_set_attr *change)
{
	struct found found;

	if (find(&found, session, path, true))
		found.status = cache_set_attr(found.entry, change, &found.sight);
	return end(&found);
}

int tenure_chmod(struct tenure *session, const char *path, unsigned mode)
{
	return set_attr(session, path, &(tn_set_attr){ .flags = TN_SET_MODE, .mode = mode });
}

static bool take_time(const struct tenure_time *time, tn_time *wire)
{
	if (time)
		*wire = (tn_time){ time->seconds, (u_int)time->nanoseconds };
	return !time || (time->nanoseconds >= 0 && time->nanoseconds < 1000000000);
}

int tenure_set_times(struct tenure *session, const char *path, const struct tenure_time *accessed,
		     const struct tenure_time *modified)
{
	tn_set_attr change = { .flags = (accessed ? TN_SET_ACCESSED : 0) |
					(modified ? TN_SET_MODIFIED : 0) };

	if (!take_time(accessed, &change.accessed) || !take_time(modified, &change.modified))
		return report(ST_INVALID, path);
	return set_attr(session, path, &change);
}

ssize_t tenure_get_xattr(struct tenure *session, const char *path, const char *name, void *value,
			 size_t size)
{
	struct found found;

	if (find(&found, session, path, true))
		found.status = cache_get_xattr(found.entry, name, value, &size);
	return end(&found) + (found.status == ST_OK ? (ssize_t)size : 0);
}

ssize_t tenure_list_xattrs(struct tenure *session, const char *path, char *names, size_t size)
{
	return tenure_get_xattr(session, path, NULL, names, size);
}

int tenure_set_xattr(struct tenure *session, const char *path, const char *name, const void *value,
		     size_t size)
{
	struct found found;

	if (find(&found, session, path, true))
		found.status = cache_set_xattr(found.entry, name, value, size, TN_XATTR_ANY);
	return end(&found);
}

int tenure_remove_xattr(struct tenure *session, const char *path, const char *name)
{
	struct found found;

	if (find(&found, session, path, true))
		found.status = cache_remove_xattr(found.entry, name);
	return end(&found);
}

int tenure_space(struct tenure *session, const char *path, uint64_t *total_bytes,
		 uint64_t *available_bytes)
{
	struct found found;
	tn_space space;

	if (find(&found, session, path, true) &&
	    (found.status = cache_space(found.entry, &space)) == ST_OK) {
		*total_bytes = space.total_bytes;
		*available_bytes = space.available_bytes;
	}
	return end(&found);
}

int tenure_readlink(struct tenure *session, const char *path, char *text, size_t size)
{
	struct found found;

	if (find(&found, session, path, false))
		found.status = cache_read_link(found.entry, text, size);
	return end(&found);
}

/* A name that has gone since it was listed is left out. */
static int visit(struct found *found, const char *name, tenure_visitor *visitor, void *context)
{
	struct tenure_stat attributes;
	struct sight sight;
	enum status st = cache_look_up(found->entry, name, &sight);

	if (st != ST_OK) {
		found->status = st == ST_NOT_FOUND ? ST_OK : st;
		return 0;
	}
	stat_from_wire(&sight.attr, &attributes);
	cache_forget(sight.entry, 1);
	return visitor(context, name, &attributes);
}

int tenure_list(struct tenure *session, const char *path, const char *pattern,
		tenure_visitor *visitor, void *context)
{
	struct listing *listing = NULL;
	struct listed listed = { 0 };
	struct found found;
	int result = 0;

	if (find(&found, session, path, true))
		found.status = S_ISDIR(found.sight.attr.mode) ? cache_list(found.entry, &listing)
							      : ST_NOT_DIRECTORY;
	while (found.status == ST_OK && result == 0 &&
	       cache_next_listed(listing, listed.position, &listed))
		if (!pattern || !*pattern || text_matches(pattern, listed.name))
			result = visit(&found, listed.name, visitor, context);
	cache_release_listing(listing);
	return end(&found) + result;
}

/* `if_no_name` is the status for a path that ends in no name of its own, such as the top. */
static enum status find_name(struct tenure *session, const char *path, struct place *place,
			     enum status if_no_name)
{
	enum status st = place_find(session, path, place);

	return st == ST_OK && !*place->leaf ? if_no_name : st;
}

static int leave(struct place *place, enum status st, const char *path)
{
	place_leave(place);
	return report(st, path);
}

int tenure_open(struct tenure *session, const char *path, unsigned flags, unsigned mode,
		struct tenure_file **file)
{
	struct opened opened = { 0 };
	struct place place;
	enum status st = place_find(session, path, &place);

	while (st == ST_OK) {
		st = *place.leaf ? cache_open_in(place.directory, place.leaf, flags, mode, &opened,
						 NULL)
				 : ST_IS_DIRECTORY;
		if (st != ST_SYMLINK)
			break;
		st = place_follow(&place);
	}
	*file = opened.file;
	return leave(&place, st, path);
}

static int make(struct tenure *session, const char *path, uint32_t mode, const char *text)
{
	struct place place;
	struct sight sight;
	enum status st = find_name(session, path, &place, ST_EXISTS);

	if (st == ST_OK &&
	    (st = cache_make(place.directory, place.leaf, mode, text, &sight)) == ST_OK)
		cache_forget(sight.entry, 1);
	return leave(&place, st, path);
}

int tenure_mkdir(struct tenure *session, const char *path, unsigned mode)
{
	return make(session, path, S_IFDIR | (mode & ~(unsigned)S_IFMT), NULL);
}

int tenure_symlink(struct tenure *session, const char *text, const char *path)
{
	return make(session, path, S_IFLNK, text);
}

static int remove_name(struct tenure *session, const char *path, tn_kind kind)
{
	struct place place;
	enum status st = find_name(session, path, &place, ST_INVALID);

	return leave(&place, st == ST_OK ? cache_remove(place.directory, place.leaf, kind) : st,
		     path);
}

int tenure_rmdir(struct tenure *session, const char *path)
{
	return remove_name(session, path, TN_DIRECTORY);
}

int tenure_unlink(struct tenure *session, const char *path)
{
	return remove_name(session, path, TN_FILE);
}

int tenure_rename(struct tenure *session, const char *from, const char *to)
{
	struct place old, new = { 0 };
	enum status st = find_name(session, from, &old, ST_INVALID);

	if (st == ST_OK)
		st = find_name(session, to, &new, ST_INVALID);
	if (st == ST_OK)
		st = cache_rename(old.directory, old.leaf, new.directory, new.leaf, true);
	place_leave(&new);
	return leave(&old, st, from);
}

int tenure_link(struct tenure *session, const char *existing, const char *path)
{
	struct place place = { 0 };
	struct found found;

	if (find(&found, session, existing, false))
		found.status = find_name(session, path, &place, ST_EXISTS);
	if (found.status == ST_OK && (found.status = cache_link(found.entry, place.directory,
								place.leaf, &found.sight)) == ST_OK)
		cache_forget(found.entry, 1);
	place_leave(&place);
	return end(&found);
}
