/* Reading and writing a share's files. A small file takes one request. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "client/cli/transfer/transfer.h"
#include "client/link/listing.h"
#include "util/path.h"
#include "util/text.h"

static const tn_open for_reading = {
	TN_ACCESS_READ, TN_ACCESS_ALL, TN_OPEN_EXISTING, TN_FILE, 0, 0, 0
};

static void close_handle(struct item *item, const struct side *side, uint64_t handle)
{
	struct piped *request = piped_new(NULL, NULL);

	exchange_add(&request->exchange, TN_CLOSE, by_handle(handle));
	pipeline_send(&item->transfer->pipeline, request, side->link);
}

/* A chain that fails stops short of its close. */
static bool check_chain(struct piped *request, const struct side *side)
{
	const struct exchange *exchange = &request->exchange;

	if (item_check(request->context, side, exchange->status))
		return true;
	if (exchange->steps[0].args.op == TN_OPEN && exchange_steps_done(exchange) > 0)
		close_handle(request->context, side, RESULT(exchange, 0, opened).handle);
	else if (exchange->steps[0].target.kind == TN_BY_HANDLE && exchange->step_count > 1)
		close_handle(request->context, side, exchange->steps[0].target.tn_target_u.handle);
	return false;
}

static enum status open_now(struct link *link, tn_target target, tn_open args, uint64_t *handle,
			    tn_attr *attr)
{
	struct exchange exchange = { 0 };
	enum status st;

	STEP(&exchange, TN_OPEN, target, open) = args;
	st = link_run(&exchange, link);
	if (st == ST_OK)
		*handle = RESULT(&exchange, 0, opened).handle;
	if (st == ST_OK && attr)
		*attr = RESULT(&exchange, 0, opened).attr;
	exchange_clear(&exchange);
	return st;
}

static enum status describe(const struct side *side, const char *path, bool follow, tn_attr *attr)
{
	return link_stat(side->link, path, follow, attr);
}

static enum status list(const struct item *item, struct directory *directory)
{
	return directory_read(directory, item->transfer->from.link, item->from, NULL);
}

static enum status read_link(const struct item *item, char text[PATH_MAX])
{
	struct exchange exchange = { 0 };
	enum status st;

	exchange_add(&exchange, TN_READLINK, by_path(item->from, false));
	st = link_run(&exchange, item->transfer->from.link);
	if (st == ST_OK)
		text_copy(text, PATH_MAX, RESULT(&exchange, 0, link_text));
	exchange_clear(&exchange);
	return st;
}

static struct piece take_data(struct exchange *exchange, uint64_t offset)
{
	struct piece piece = { exchange->record, exchange->reply_data, exchange->reply_size,
			       offset };

	exchange->record = NULL;
	return piece;
}

static void after_reading_whole(struct piped *request)
{
	struct item *item = request->context;

	if (check_chain(request, &item->transfer->from)) {
		item->attr = RESULT(&request->exchange, 0, opened).attr;
		item_take_whole(item, take_data(&request->exchange, 0), request->bytes - 1);
	}
	item_put(item);
}

static void read_whole(struct item *item)
{
	struct piped *request = piped_new(after_reading_whole, item_get(item));

	request->bytes = item->attr.size + 1;
	STEP(&request->exchange, TN_OPEN, by_path(item->from, item->follow), open) = for_reading;
	STEP(&request->exchange, TN_READ, JUST_OPENED, read) = (tn_extent){ 0, request->bytes };
	exchange_add(&request->exchange, TN_CLOSE, JUST_OPENED);
	pipeline_send(&item->transfer->pipeline, request, item->transfer->from.link);
}

static enum status open_file(struct item *item)
{
	return open_now(item->transfer->from.link, by_path(item->from, item->follow), for_reading,
			&item->reading, &item->attr);
}

static enum status find_data(const struct item *item, uint64_t offset, tn_extent *found)
{
	struct exchange exchange = { 0 };
	enum status st;

	STEP(&exchange, TN_EXTENTS, by_handle(item->reading), extents_from) = offset;
	st = link_run(&exchange, item->transfer->from.link);
	*found = (tn_extent){ 0 };
	if (st == ST_OK && RESULT(&exchange, 0, extents).extents_len > 0)
		*found = RESULT(&exchange, 0, extents).extents_val[0];
	exchange_clear(&exchange);
	return st;
}

static void after_reading(struct piped *request)
{
	struct item *item = request->context;
	tn_extent asked = request->exchange.steps[0].args.tn_args_u.read;

	item->reads--;
	if (check_chain(request, &item->transfer->from))
		item_take_piece(item, take_data(&request->exchange, asked.offset), asked.length);
}

static void read_piece(struct item *item, tn_extent extent)
{
	struct piped *request = piped_new(after_reading, item);

	request->bytes = extent.length;
	STEP(&request->exchange, TN_READ, by_handle(item->reading), read) = extent;
	item->reads++;
	pipeline_send(&item->transfer->pipeline, request, item->transfer->from.link);
}

static void close_file(struct item *item)
{
	close_handle(item, &item->transfer->from, item->reading);
}

const struct source_ops remote_source = { describe,  list,	read_link,  read_whole,
					  open_file, find_data, read_piece, close_file };

static enum status make_directory(const struct item *item, tn_id *made)
{
	struct link *link = item->transfer->to.link;
	struct exchange exchange = { 0 };
	enum status st;
	tn_attr attr = { 0 };

	STEP(&exchange, TN_MKDIR, by_path(item->to, false), mode) = 0700;
	st = link_run(&exchange, link);
	if (st == ST_OK)
		attr = RESULT(&exchange, 0, attr);
	else if (st == ST_EXISTS)
		st = link_stat(link, item->to, !item->parent, &attr);
	exchange_clear(&exchange);
	*made = attr.id;
	return st == ST_OK && !S_ISDIR(attr.mode) ? ST_NOT_DIRECTORY : st;
}

static void after_change(struct piped *request)
{
	struct item *item = request->context;

	check_chain(request, &item->transfer->to);
	item_put(item);
}

static void add_attributes(struct exchange *exchange, const struct item *item, tn_target target,
			   unsigned mode_flag)
{
	STEP(exchange, TN_SET_ATTR, target, set_attr) =
		(tn_set_attr){ mode_flag | TN_SET_ACCESSED | TN_SET_MODIFIED,
			       item->attr.mode & 07777, item->attr.accessed, item->attr.modified };
}

/* A directory that cannot be read cannot be flushed. */
static void after_flushing_name(struct piped *request)
{
	if (request->exchange.status != ST_DENIED)
		check_chain(request, &((struct item *)request->context)->transfer->to);
	item_put(request->context);
}

/* For a directory or a link, which has no handle to do that through. */
static void flush_name(struct item *item)
{
	struct piped *request = piped_new(after_flushing_name, item_get(item));

	request->owned = must(path_beside(item->to, ""));
	exchange_add(&request->exchange, TN_FLUSH, by_path(request->owned, true));
	pipeline_send(&item->transfer->pipeline, request, item->transfer->to.link);
}

static void finish_directory(struct item *item)
{
	struct piped *request = piped_new(after_change, item_get(item));

	if (item->transfer->sync)
		flush_name(item);
	add_attributes(&request->exchange, item, by_path(item->to, true), TN_SET_MODE);
	pipeline_send(&item->transfer->pipeline, request, item->transfer->to.link);
}

static void after_linking(struct piped *request)
{
	struct item *item = request->context;

	if (!check_chain(request, &item->transfer->to) &&
	    exchange_steps_done(&request->exchange) > 0) {
		struct piped *removal = piped_new(after_change, item_get(item));

		STEP(&removal->exchange, TN_REMOVE, by_path(item->temporary, false), kind) =
			TN_FILE;
		pipeline_send(&item->transfer->pipeline, removal, item->transfer->to.link);
	} else if (!item->failed && item->transfer->sync) {
		flush_name(item);
	}
	item_put(item);
}

static void make_link(struct item *item, const char *text)
{
	struct piped *request = piped_new(after_linking, item_get(item));
	tn_target temporary = by_path(item_name_temporary(item), false);

	request->owned = must(strdup(text));
	STEP(&request->exchange, TN_SYMLINK, temporary, link_text) = request->owned;
	add_attributes(&request->exchange, item, temporary, 0);
	STEP(&request->exchange, TN_RENAME, temporary, rename) =
		(tn_rename){ path_name(item->to, false), true };
	pipeline_send(&item->transfer->pipeline, request, item->transfer->to.link);
}

/* The server removes it if the handle is closed, or the client is lost, before its rename. */
static tn_open for_temporary(unsigned mode)
{
	return (tn_open){ TN_ACCESS_WRITE | TN_ACCESS_DELETE,
			  TN_ACCESS_ALL,
			  TN_CREATE,
			  TN_FILE,
			  mode,
			  0,
			  TN_TEMPORARY };
}

/* The first flush is for the data, and the second for the name. */
static void send_with_rename(struct item *item, struct piped *request, tn_target file)
{
	if (item->transfer->sync)
		exchange_add(&request->exchange, TN_FLUSH, file);
	STEP(&request->exchange, TN_RENAME, file, rename) =
		(tn_rename){ path_name(item->to, false), true };
	if (item->transfer->sync)
		exchange_add(&request->exchange, TN_FLUSH, file);
	exchange_add(&request->exchange, TN_CLOSE, file);
	pipeline_send(&item->transfer->pipeline, request, item->transfer->to.link);
}

static void add_write(struct piped *request, tn_target file, struct piece piece)
{
	request->owned = piece.owner;
	request->exchange.data = piece.data;
	request->exchange.data_size = request->bytes = piece.size;
	STEP(&request->exchange, TN_WRITE, file, write) =
		(tn_write){ .offset = piece.offset, .length = (u_int)piece.size };
}

static void write_whole(struct item *item, struct piece piece)
{
	struct piped *request = piped_new(after_change, item_get(item));

	STEP(&request->exchange, TN_OPEN, by_path(item_name_temporary(item), false), open) =
		for_temporary(0600);
	add_write(request, JUST_OPENED, piece);
	add_attributes(&request->exchange, item, JUST_OPENED, TN_SET_MODE);
	send_with_rename(item, request, JUST_OPENED);
}

static enum status create_file(struct item *item)
{
	return open_now(item->transfer->to.link, by_path(item_name_temporary(item), false),
			for_temporary(0600), &item->writing, NULL);
}

static void after_writing(struct piped *request)
{
	struct item *item = request->context;

	item->writes--;
	check_chain(request, &item->transfer->to);
}

static void write_piece(struct item *item, struct piece piece)
{
	struct piped *request = piped_new(after_writing, item);

	add_write(request, by_handle(item->writing), piece);
	item->writes++;
	pipeline_send(&item->transfer->pipeline, request, item->transfer->to.link);
}

static void commit(struct item *item, uint64_t size)
{
	tn_target file = by_handle(item->writing);
	struct piped *request;

	if (item->failed) {
		close_handle(item, &item->transfer->to, item->writing);
		return;
	}
	request = piped_new(after_change, item_get(item));
	STEP(&request->exchange, TN_CHANGE_SPACE, file, change_space) =
		(tn_change_space){ TN_RESIZE, { size, 0 } };
	add_attributes(&request->exchange, item, file, TN_SET_MODE);
	send_with_rename(item, request, file);
}

const struct sink_ops remote_sink = { make_directory, finish_directory, make_link, write_whole,
				      create_file,    write_piece,	commit };

uint64_t remote_copy_within(struct item *item, tn_extent extent)
{
	struct exchange exchange = { 0 };
	uint64_t copied = 0;

	STEP(&exchange, TN_COPY, by_handle(item->writing), copy) =
		(tn_copy){ by_handle(item->reading), extent, extent.offset };
	if (item_check(item, &item->transfer->to, link_run(&exchange, item->transfer->to.link)))
		copied = RESULT(&exchange, 0, copied).length;
	exchange_clear(&exchange);
	return copied;
}
