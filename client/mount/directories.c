/*
 * Reading directories. The kernel is not asked to keep listings: one from the cache costs little,
 * and renews its hold on all the names and attributes in it.
 */
#include <stdlib.h>

#include "client/mount/internal.h"

enum {
	AFTER_DOT = 1,
	AFTER_DOT_DOT = 2
};

/* The kernel makes one call at a time on it. */
struct reader {
	struct listing *listing;
	struct list link;
};

struct page {
	fuse_req_t request;
	struct entry *directory;
	bool has_attributes;
	char *data;
	size_t size, room;
};

static void reader_free(struct mount *mount, struct reader *reader)
{
	pthread_mutex_lock(&mount->readers_lock);
	list_remove(&reader->link);
	pthread_mutex_unlock(&mount->readers_lock);
	cache_release_listing(reader->listing);
	free(reader);
}

void release_all_directories(struct mount *mount)
{
	list_each_safe(at, &mount->readers)
		reader_free(mount, container_of(at, struct reader, link));
}

static void on_opendir(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	struct reader *reader = calloc(1, sizeof(*reader));
	struct mount *mount = mount_of(request);

	if (!reader) {
		reply_status(request, ST_NO_MEMORY);
		return;
	}
	pthread_mutex_lock(&mount->readers_lock);
	list_append(&mount->readers, &reader->link);
	pthread_mutex_unlock(&mount->readers_lock);
	info->fh = (uintptr_t)reader;
	if (fuse_reply_open(request, info) != 0)
		reader_free(mount, reader);
}

static void on_releasedir(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	reader_free(mount_of(request), pointer_from(info->fh));
	reply_status(request, ST_OK);
}

/* A name that comes with a node counts as a lookup, so it must first be known to fit. */
static bool add(struct page *page, const struct listed *listed)
{
	const struct mount *mount = mount_of(page->request);
	struct fuse_entry_param parameters = { .attr = { .st_ino = inode_number(mount, &listed->id),
							 .st_mode = listed->type } };
	size_t left = page->room - page->size;
	char *at = page->data + page->size;
	struct sight sight;
	size_t size;

	if (!page->has_attributes) {
		size = fuse_add_direntry(page->request, at, left, listed->name, &parameters.attr,
					 (off_t)listed->position);
	} else {
		size = fuse_add_direntry_plus(page->request, NULL, 0, listed->name, NULL, 0);
		if (size <= left && listed->position > AFTER_DOT_DOT &&
		    cache_glance(page->directory, listed->name, &sight))
			parameters = entry_parameters(mount, &sight);
		fuse_add_direntry_plus(page->request, at, left, listed->name, &parameters,
				       (off_t)listed->position);
	}
	page->size += size <= left ? size : 0;
	return size <= left;
}

static void fill(struct page *page, const struct listing *listing, uint64_t position)
{
	struct entry *directory = page->directory;
	struct listed listed = { .position = position };
	tn_id above = directory == mount_of(page->request)->root ? cache_id(directory)
								 : cache_parent_id(directory);

	if (position < AFTER_DOT &&
	    !add(page, &(struct listed){ ".", AFTER_DOT, cache_id(directory), S_IFDIR }))
		return;
	if (position < AFTER_DOT_DOT &&
	    !add(page, &(struct listed){ "..", AFTER_DOT_DOT, above, S_IFDIR }))
		return;
	while (cache_next_listed(listing, listed.position, &listed) && add(page, &listed))
		continue;
}

static void read_directory(struct page page, off_t position, const struct fuse_file_info *info)
{
	struct reader *reader = pointer_from(info->fh);
	enum status st = ST_OK;

	if (position == 0 || !reader->listing) {
		cache_release_listing(reader->listing);
		reader->listing = NULL;
		st = cache_list(page.directory, &reader->listing);
	}
	page.data = st == ST_OK ? malloc(page.room) : NULL;
	if (!page.data) {
		reply_status(page.request, st == ST_OK ? ST_NO_MEMORY : st);
		return;
	}
	fill(&page, reader->listing, (uint64_t)position);
	fuse_reply_buf(page.request, page.data, page.size);
	free(page.data);
}

static void on_readdir(fuse_req_t request, fuse_ino_t node, size_t room, off_t position,
		       struct fuse_file_info *info)
{
	read_directory((struct page){ request, entry_of(request, node), false, .room = room },
		       position, info);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t node, size_t room, off_t position,
			   struct fuse_file_info *info)
{
	read_directory((struct page){ request, entry_of(request, node), true, .room = room },
		       position, info);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t node, int only_data,
			struct fuse_file_info *info)
{
	reply_status(request, cache_sync(entry_of(request, node), NULL));
}

void add_directory_operations(struct fuse_lowlevel_ops *operations)
{
	operations->opendir = on_opendir;
	operations->readdir = on_readdir;
	operations->readdirplus = on_readdirplus;
	operations->releasedir = on_releasedir;
	operations->fsyncdir = on_fsyncdir;
}
