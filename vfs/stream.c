/* The names of streams: resolving, making, moving, removing and listing them. */
#include "vfs/stream.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "util/text.h"
#include "vfs/fold.h"
#include "vfs/folder.h"
#include "vfs/internal.h"

static pthread_mutex_t *lock_base(const struct vfs_place *place)
{
	return records_lock(place->parent.export->vfs, place->parent_id.inode);
}

static enum status check_name(const char *name)
{
	if (!*name)
		return ST_INVALID;
	return strlen(name) > LONGEST_STREAM_NAME ? ST_NAME_TOO_LONG : ST_OK;
}

static enum status enter(struct vfs_place *place, const char *name)
{
	struct vfs_stream *stream = calloc(1, sizeof(*stream));
	struct vfs_object base = place->file;

	if (!stream)
		return ST_NO_MEMORY;
	stream->base = place->attr.id;
	stream->base_mode = place->attr.mode;
	text_copy(stream->name, sizeof(stream->name), name);
	text_copy(place->name, sizeof(place->name), name);
	place->file.fd = -1;
	vfs_release(place);
	place->parent = place->file = base;
	place->parent_id = stream->base;
	place->file.stream = stream;
	place->is_stream = true;
	return ST_OK;
}

enum status stream_resolve(struct vfs_place *place, const char *name, bool may_block)
{
	enum status st = place->exists ? check_name(name) : ST_NOT_FOUND;
	char stored[NAME_MAX + 1];

	text_copy(stored, sizeof(stored), name);
	if (st == ST_OK && !may_block && !place->file.stays_in_memory)
		st = ST_WOULD_BLOCK;
	if (st == ST_OK) {
		st = find_stream(&place->file, stored);
		place->exists = st == ST_OK;
		if (st == ST_OK || st == ST_NOT_FOUND)
			st = enter(place, stored);
	}
	if (st == ST_OK && place->exists) {
		st = stream_stat(&place->file, may_block, &place->attr);
		place->exists = place->attr.links > 0;
	} else if (st == ST_OK) {
		describe_empty_stream(&place->attr, stored);
	}
	if (st != ST_OK)
		vfs_release(place);
	return st;
}

static enum status check_exists(const struct vfs_place *place)
{
	char name[NAME_MAX + 1];

	text_copy(name, sizeof(name), place->name);
	return find_stream(&place->parent, name);
}

enum status stream_recheck(const struct vfs_place *place)
{
	enum status st = check_exists(place);
	struct stat base;

	if (st != ST_OK && st != ST_NOT_FOUND)
		return st;
	if (fstat(place->parent.fd, &base) != 0)
		return status_from_errno(errno);
	return base.st_nlink > 0 && place->exists == (st == ST_OK) ? ST_OK : ST_RACED;
}

/* With the lock. A file's streams are changed by those who may write to it. */
static enum status check_may_change(const struct vfs_place *place)
{
	uint32_t mode = place->file.stream->base_mode;

	if (!S_ISREG(mode) && !S_ISDIR(mode))
		return ST_UNSUPPORTED;
	return vfs_check_access(&place->parent, VFS_WRITE);
}

static enum status check_is_free(const struct vfs_place *place)
{
	enum status st = check_exists(place);

	if (st == ST_OK)
		return ST_EXISTS;
	return st == ST_NOT_FOUND ? ST_OK : st;
}

enum status stream_create(struct vfs_place *place)
{
	pthread_mutex_t *lock = lock_base(place);
	enum status st = check_may_change(place);
	struct stream_record record;

	text_copy(record.name, sizeof(record.name), place->name);
	make_inline(&record);
	if (st == ST_OK)
		st = check_is_free(place);
	if (st == ST_OK)
		st = store_stream(&place->parent, &record);
	pthread_mutex_unlock(lock);
	if (st != ST_OK)
		return st;
	place->exists = true;
	return stream_stat(&place->file, true, &place->attr);
}

/* The streams of one file. */
struct streams {
	const struct vfs_object *file;
	struct file_id id;
	void (*take)(void *context, const char *name, uint64_t size);
	void *context;
};

static enum status load_named(const struct vfs_object *file, const char *name,
			      struct stream_record *record)
{
	text_copy(record->name, sizeof(record->name), name);
	return load_stream(file, true, record);
}

static enum status remove_one(void *context, const char *name)
{
	const struct streams *streams = context;
	struct stream_record record;
	enum status st = load_named(streams->file, name, &record);

	if (st == ST_OK)
		st = erase_stream(streams->file, &record);
	if (st == ST_OK)
		discard_spill(streams->file->export, &record, &streams->id);
	return st;
}

enum status stream_remove(const struct vfs_place *place)
{
	struct streams streams = { .file = &place->parent, .id = place->parent_id };
	pthread_mutex_t *lock = lock_base(place);
	enum status st = check_may_change(place);

	if (st == ST_OK)
		st = remove_one(&streams, place->name);
	pthread_mutex_unlock(lock);
	return st;
}

static enum status remove_if_allowed(void *context, const char *name)
{
	const struct streams *streams = context;
	enum status st = vfs_check_access(streams->file, VFS_WRITE);

	return st == ST_OK ? remove_one(context, name) : st;
}

static enum status found_one(void *context, const char *name)
{
	return ST_EXISTS;
}

enum status vfs_remove_streams(const struct vfs_object *file)
{
	enum status st = each_stream(file, found_one, NULL);
	struct streams streams = { .file = file };
	pthread_mutex_t *lock;
	struct file_attr attr;

	if (st != ST_EXISTS)
		return st;
	st = stat_at(file->export, file->fd, "", &attr);
	if (st != ST_OK)
		return st;
	streams.id = attr.id;
	lock = records_lock(file->export->vfs, attr.id.inode);
	st = each_stream(file, remove_if_allowed, &streams);
	pthread_mutex_unlock(lock);
	return st;
}

static enum status discard_if_unlinked(void *context, const char *name)
{
	const struct streams *streams = context;
	struct stream_record record;
	struct stat now;

	if (fstat(streams->file->fd, &now) == 0 && now.st_nlink == 0 &&
	    load_named(streams->file, name, &record) == ST_OK)
		discard_spill(streams->file->export, &record, &streams->id);
	return ST_OK;
}

/* Whoever could remove the file may have no right to read its records. */
void discard_spills_if_unlinked(const struct vfs_place *place)
{
	struct streams streams = { .file = &place->file, .id = place->attr.id };
	struct vfs *vfs = place->parent.export->vfs;
	pthread_mutex_t *lock;
	uid_t acting;

	if (!place->exists || place->file.fd < 0 || !atomic_load(&vfs->has_folder) ||
	    each_stream(&place->file, found_one, NULL) != ST_EXISTS)
		return;
	lock = records_lock(vfs, streams.id.inode);
	acting = use_daemons_rights();
	each_stream(&place->file, discard_if_unlinked, &streams);
	setfsuid(acting);
	pthread_mutex_unlock(lock);
}

static enum status list_one(void *context, const char *name)
{
	const struct streams *streams = context;
	struct file_attr attr = { 0 };
	struct stream_record record;
	enum status st;

	text_copy(record.name, sizeof(record.name), name);
	st = load_stream(streams->file, false, &record);
	if (st == ST_NOT_FOUND)
		return ST_OK;
	if (st == ST_OK)
		st = stream_measure(streams->file->export, &record, &attr);
	if (st != ST_OK && st != ST_UNSUPPORTED && st != ST_DENIED)
		return st;
	streams->take(streams->context, name, attr.size);
	return ST_OK;
}

enum status vfs_list_streams(const struct vfs_object *file,
			     void (*take)(void *context, const char *name, uint64_t size),
			     void *context)
{
	return each_stream(file, list_one,
			   &(struct streams){ .file = file, .take = take, .context = context });
}

static void follow_rename(const struct vfs_place *from, const char *to)
{
	struct vfs *vfs = from->parent.export->vfs;

	pthread_mutex_lock(&vfs->streams_lock);
	list_each(at, &vfs->held_streams) {
		struct vfs_stream *stream = container_of(at, struct vfs_stream, link);

		if (file_id_equal(&stream->base, &from->parent_id) &&
		    same_but_for_case(stream->name, from->name))
			text_copy(stream->name, sizeof(stream->name), to);
	}
	pthread_mutex_unlock(&vfs->streams_lock);
}

/* The new record comes before the old one goes, so a crash between the two loses nothing. */
static enum status move_record(const struct vfs_place *from, const struct vfs_place *to)
{
	const struct vfs_object *file = &from->parent;
	struct stream_record old, moved, replaced;
	enum status st = load_named(file, from->name, &old);
	bool replaces = false;

	if (st != ST_OK || strcmp(old.name, to->name) == 0)
		return st;
	if (!same_but_for_case(old.name, to->name)) {
		st = load_named(file, to->name, &replaced);
		replaces = st == ST_OK;
		if (!replaces && st != ST_NOT_FOUND)
			return st;
		if (replaces && !to->exists)
			return ST_EXISTS;
	}
	moved = old;
	text_copy(moved.name, sizeof(moved.name), to->name);
	st = store_stream(file, &moved);
	if (st == ST_OK && replaces && strcmp(replaced.name, moved.name) != 0)
		st = erase_stream(file, &replaced);
	if (st == ST_OK)
		st = erase_stream(file, &old);
	if (st == ST_OK && replaces &&
	    (replaced.size != old.size || memcmp(replaced.bytes, old.bytes, old.size) != 0))
		discard_spill(file->export, &replaced, &from->parent_id);
	return st;
}

enum status stream_rename(const struct vfs_place *from, const struct vfs_place *to)
{
	pthread_mutex_t *lock;
	enum status st;

	if (!from->is_stream || !to->is_stream || !file_id_equal(&from->parent_id, &to->parent_id))
		return ST_UNSUPPORTED;
	lock = lock_base(from);
	st = check_may_change(from);
	if (st == ST_OK)
		st = move_record(from, to);
	if (st == ST_OK)
		follow_rename(from, to->name);
	pthread_mutex_unlock(lock);
	return st;
}

enum status stream_hold(struct vfs_stream **held, const struct vfs_place *place)
{
	struct vfs *vfs = place->parent.export->vfs;
	struct vfs_stream *stream = *held ? *held : malloc(sizeof(*stream));

	if (!stream)
		return ST_NO_MEMORY;
	pthread_mutex_lock(&vfs->streams_lock);
	if (!*held) {
		*stream = *place->file.stream;
		list_append(&vfs->held_streams, &stream->link);
		*held = stream;
	}
	text_copy(stream->name, sizeof(stream->name), place->name);
	pthread_mutex_unlock(&vfs->streams_lock);
	return ST_OK;
}

void stream_let_go(struct vfs *vfs, struct vfs_stream **held)
{
	if (!*held)
		return;
	pthread_mutex_lock(&vfs->streams_lock);
	list_remove(&(*held)->link);
	pthread_mutex_unlock(&vfs->streams_lock);
	free(*held);
	*held = NULL;
}

void stream_name(const struct vfs_object *stream, char name[NAME_MAX + 1])
{
	struct vfs *vfs = stream->export->vfs;

	pthread_mutex_lock(&vfs->streams_lock);
	text_copy(name, NAME_MAX + 1, stream->stream->name);
	pthread_mutex_unlock(&vfs->streams_lock);
}
