/* QUERY_DIRECTORY: [MS-SMB2] 3.3.5.18 and [MS-FSA] 2.1.5.6. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/smb/request.h"
#include "util/text.h"

#define LARGEST_PAGE (256 * KIB) /* the client works on one while the next is read */

enum {
	RESTART = 0x1,
	SINGLE_ENTRY = 0x2,
	REOPEN = 0x10
};

/* `size` is that of all the fields before the name. */
static const struct entry_class {
	uint8_t number, size;
	bool has_facts, has_ea_size;
	uint8_t id_at, id_size;
} classes[] = {
	{ FILE_DIRECTORY_INFORMATION, 64, true, false, 0, 0 },
	{ FILE_FULL_DIRECTORY_INFORMATION, 68, true, true, 0, 0 },
	{ FILE_BOTH_DIRECTORY_INFORMATION, 94, true, true, 0, 0 },
	{ FILE_NAMES_INFORMATION, 12, false, false, 0, 0 },
	{ FILE_ID_BOTH_DIRECTORY_INFORMATION, 104, true, true, 96, 8 },
	{ FILE_ID_FULL_DIRECTORY_INFORMATION, 80, true, true, 72, 8 },
	{ FILE_ID_EXTD_DIRECTORY_INFORMATION, 88, true, true, 72, 16 },
};

struct query {
	const struct entry_class *class;
	uint8_t flags;
	size_t room;
	struct reader pattern;

	struct request *request;
	struct listing *listing; /* the open's, which is this request's while it is first in line */
	size_t count, previous;
	bool has_begun, is_full;

	/* Entries whose size only its writer knows: where each is in the reply, and its name. */
	struct writer lagging;
	size_t lagging_done;
};

static void put_sizes(struct writer *out, const struct file_attr *attr)
{
	put_times(out, attr);
	put_u64(out, size_of(attr));
	put_u64(out, allocation_of(attr));
}

static void put_entry(struct writer *out, const struct entry_class *class, const char *name,
		      const struct file_attr *attr)
{
	size_t start = out->size, name_size_at;

	put_u64(out, 0);
	if (class->has_facts) {
		put_sizes(out, attr);
		put_u32(out, attributes_of(attr, name_is_hidden(name)));
	}
	name_size_at = out->size;
	put_zeros(out, class->size - (out->size - start));
	if (class->has_ea_size && S_ISLNK(attr->mode))
		patch_u32(out, start + (class->id_size == 16 ? 68 : 64), REPARSE_TAG_SYMLINK);
	if (class->id_at)
		patch_u64(out, start + class->id_at, attr->id.inode);
	patch_u32(out, name_size_at, put_file_name(out, name));
}

static bool take_entry(void *context, const struct dir_entry *entry, bool size_may_lag)
{
	struct query *query = context;
	struct writer *out = &query->request->reply;
	size_t before = out->size, start;

	if (query->is_full)
		return false;
	put_padding(out, FRAME_START, 8);
	start = out->size;
	put_entry(out, query->class, entry->name, &entry->attr);
	if (out->bad || reply_output_size(query->request) > query->room) {
		out->size = before;
		query->is_full = true;
		return false;
	}
	if (query->count++ > 0)
		patch_u32(out, query->previous, start - query->previous);
	query->previous = start;
	query->is_full = query->flags & SINGLE_ENTRY;
	if (size_may_lag && query->class->has_facts) {
		put_u32(&query->lagging, start);
		put_bytes(&query->lagging, entry->name, strlen(entry->name) + 1);
	}
	return true;
}

static bool is_wanted(void *context, const char *name)
{
	return smb_pattern_matches(&((struct query *)context)->listing->pattern, name);
}

/* Above the share's root there is nothing, so there ".." is the root too. */
static enum status list_dots(struct query *query)
{
	struct request *request = query->request;
	struct listing *listing = query->listing;
	struct dir_entry entry = { .name = listing->phase == LISTING_DOT ? "." : ".." };
	struct files_target own = request_target(request),
			    parent = { .name = { .base = &request->open->file, .path = ".." } };
	enum status st = ST_OUTSIDE;

	if (is_wanted(query, entry.name)) {
		if (listing->phase == LISTING_DOT_DOT)
			st = files_stat(request->call, &parent, &entry.attr);
		if (st != ST_OK && !status_is_unfinished(st))
			st = files_stat(request->call, &own, &entry.attr);
		if (st != ST_OK || !take_entry(query, &entry, false))
			return st;
	}
	listing->phase++;
	return ST_OK;
}

static enum status list_entries(struct query *query)
{
	struct files_target target = request_target(query->request);
	struct listing *listing = query->listing;
	struct files_listing page = {
		.cookie = listing->cookie,
		.take = take_entry,
		.context = query,
		.only = *listing->only ? listing->only : NULL,
		.wants = is_wanted,
	};
	enum status st = files_list(query->request->call, &target, &page);

	listing->cookie = page.cookie;
	if (st == ST_OK && page.finished)
		listing->phase = LISTING_FINISHED;
	return st;
}

static enum status ask_writers(struct query *query)
{
	struct request *request = query->request;

	while (query->lagging_done < query->lagging.size) {
		struct reader next = reader_of(query->lagging.bytes + query->lagging_done,
					       query->lagging.size - query->lagging_done);
		size_t start = take_u32(&next), end = request->reply.size;
		struct files_target target = { .name = { .base = &request->open->file,
							 .path = (const char *)next.at,
							 .follow = true } };
		struct file_attr attr;
		enum status st = files_stat(request->call, &target, &attr);

		if (status_is_unfinished(st))
			return st;
		if (st == ST_OK) {
			request->reply.size = start + 8;
			put_sizes(&request->reply, &attr);
			request->reply.size = end;
		}
		query->lagging_done += 4 + strlen(target.name.path) + 1;
	}
	return ST_OK;
}

static void restart(struct query *query)
{
	struct listing *listing = query->listing;
	struct smb_path path;

	if (query->pattern.left > 0 || listing->pattern.length == 0 || (query->flags & REOPEN)) {
		smb_pattern_parse(query->pattern, &listing->pattern);
		listing->only[0] = '\0';
		if (!listing->pattern.has_wildcards &&
		    smb_path_parse(query->pattern, &path) == PATH_VALID && !path.names_data)
			text_copy(listing->only, sizeof(listing->only), path.path);
	}
	listing->phase = LISTING_DOT;
	listing->cookie = 0;
	listing->is_fresh = true;
}

static enum status run(struct request *request)
{
	struct query *query = request->state;
	struct listing *listing = query->listing;
	enum status st = ST_OK;

	if (!query->has_begun) {
		query->has_begun = true;
		if (listing->pattern.length == 0 || (query->flags & (RESTART | REOPEN)))
			restart(query);
		reply_begin_output(request);
	}
	while (st == ST_OK && !query->is_full && listing->phase != LISTING_FINISHED)
		st = listing->phase == LISTING_ENTRIES ? list_entries(query) : list_dots(query);
	/* What has been taken from the directory must be sent; the next query meets the error. */
	if (st != ST_OK && (status_is_unfinished(st) || query->count == 0))
		return st;
	query->is_full |= st != ST_OK;
	st = query->lagging.bad ? ST_NO_MEMORY : ask_writers(query);
	if (st != ST_OK)
		return st;
	reply_end_output(request);
	if (query->count == 0) {
		request->status = query->is_full      ? NT_INFO_LENGTH_MISMATCH
				  : listing->is_fresh ? NT_NO_SUCH_FILE
						      : NT_NO_MORE_FILES;
		reply_begin(&request->reply);
	}
	listing->is_fresh = false;
	return ST_OK;
}

static nt_status prepare(struct request *request)
{
	struct query *query = request->state;
	struct reader *body = &request->body;
	struct open *open = request->open;
	uint8_t class = take_u8(body);
	struct smb_pattern pattern;
	uint16_t pattern_at;
	uint32_t room;

	query->flags = take_u8(body);
	take_unused(body, 20);
	pattern_at = take_u16(body);
	query->pattern = request_buffer(request, pattern_at, take_u16(body));
	room = take_u32(body);
	for (size_t i = 0; i < ARRAY_SIZE(classes); i++)
		query->class = classes[i].number == class ? &classes[i] : query->class;
	if (query->pattern.bad || !request_pays_for(request, room) || !S_ISDIR(open->type))
		return NT_INVALID_PARAMETER;
	if (!query->class || !(open->access & FILE_READ_DATA))
		return query->class ? NT_ACCESS_DENIED : NT_INVALID_INFO_CLASS;
	if (room < query->class->size)
		return NT_INFO_LENGTH_MISMATCH;
	if (!smb_pattern_parse(query->pattern, &pattern))
		return NT_OBJECT_NAME_INVALID;
	if (!open->listing)
		open->listing = calloc(1, sizeof(*open->listing));
	if (!open->listing)
		return NT_INSUFFICIENT_RESOURCES;
	query->request = request;
	query->listing = open->listing;
	query->room = MIN(room, LARGEST_PAGE);
	list_append(&open->listers, &request->in_listers);
	return open->listers.next == &request->in_listers ? NT_OK : NT_PENDING;
}

static void finish(struct request *request)
{
	struct list *listers = &request->open->listers;
	bool had_turn = list_linked(&request->in_listers);

	writer_free(&((struct query *)request->state)->lagging);
	list_remove(&request->in_listers);
	if (had_turn && !list_empty(listers))
		request_go_on(container_of(listers->next, struct request, in_listers));
}

const struct command query_directory_command = {
	.size = 33,
	.needs = NEEDS_OPEN,
	.open_id_at = 8,
	.state_size = sizeof(struct query),
	.prepare = prepare,
	.run = run,
	.finish = finish,
};
