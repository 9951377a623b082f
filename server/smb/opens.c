/* The table of opens, and CLOSE: [MS-SMB2] 3.3.5.10. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/smb/pipe.h"
#include "server/smb/request.h"
#include "util/clock.h"

enum {
	CLOSE_WITH_ATTRIBUTES = 1
};

struct open *open_find(struct tree *tree, uint64_t id)
{
	struct hash_link *found = hash_find(&tree->session->opens, hash_number(id));
	struct open *open = found ? container_of(found, struct open, by_id) : NULL;

	return open && open->tree == tree ? open : NULL;
}

struct open *open_new(struct tree *tree)
{
	struct open *open = calloc(1, sizeof(*open));

	if (!open)
		return NULL;
	open->id = ++tree->session->connection->lane->last_id;
	open->tree = tree;
	open->references = 1;
	open->ended = true;
	list_init(&open->listers);
	tree->references++;
	return open;
}

void open_publish(struct open *open)
{
	open->ended = false;
	open->references++;
	hash_insert(&open->tree->session->opens, &open->by_id, hash_number(open->id));
	list_append(&open->tree->opens, &open->in_tree);
}

static void close_handles(const struct open *open)
{
	struct files_client *client = open->tree->session->client;

	files_client_close(client, open->handle);
	files_client_close(client, open->file_handle);
}

void open_end(struct open *open, bool at_once)
{
	if (open->ended)
		return;
	open->ended = true;
	hash_remove(&open->tree->session->opens, &open->by_id);
	list_remove(&open->in_tree);
	if (at_once)
		close_handles(open);
	/* Until a lease's handle is really closed, another open may join it, and must hear of
	 * breaks. */
	if (at_once || !open->holder || !open->holder->lease_version)
		holder_leave(open);
	open_put(open);
}

void open_put(struct open *open)
{
	if (--open->references > 0)
		return;
	close_handles(open);
	pipe_close(open);
	free(open->listing);
	tree_put(open->tree);
	free(open);
}

struct closing {
	enum {
		STATTING,
		TOUCHING,
		CLOSING,
		CLOSING_FILE
	} stage;
	bool wants_attributes, has_attr;
	struct write_time write_time;
	struct file_attr attr;
	enum status outcome;
};

static nt_status prepare_close(struct request *request)
{
	struct closing *closing = request->state;

	closing->wants_attributes = take_u16(&request->body) & CLOSE_WITH_ATTRIBUTES;
	closing->write_time = request->open->write_time;
	if (request->open->pipe ||
	    !(closing->wants_attributes || closing->write_time.phase == WRITE_TIME_FROZEN))
		closing->stage = CLOSING;
	open_end(request->open, false);
	return NT_OK;
}

static enum status close_step(struct request *request, struct closing *closing)
{
	struct attr_change touch = { .accessed.tv_nsec = UTIME_OMIT };
	struct files_target target = request_target(request);
	enum status st;

	switch (closing->stage) {
	case STATTING:
		st = files_stat(request->call, &target, &closing->attr);
		closing->has_attr = st == ST_OK;
		return st;
	case TOUCHING:
		if (!closing->has_attr ||
		    !write_time_is_due_at_close(&closing->write_time, &closing->attr))
			return ST_OK;
		touch.modified = clock_wall();
		return files_change(request->call, &target, &touch, &closing->attr);
	case CLOSING:
		closing->outcome =
			target.handle ? files_close(request->call, target.handle) : ST_OK;
		return closing->outcome;
	default:
		return request->open->file_handle
			       ? files_close(request->call, request->open->file_handle)
			       : ST_OK;
	}
}

/* No failure stops it. A directory that was not empty after all just stays, as on Windows. */
static enum status run_close(struct request *request)
{
	struct closing *closing = request->state;
	struct writer *out = &request->reply;

	for (; closing->stage <= CLOSING_FILE; closing->stage++) {
		enum status st = close_step(request, closing);

		if (status_is_unfinished(st))
			return st;
	}
	closing->has_attr &= closing->wants_attributes;
	put_u16(out, 60);
	put_u16(out, closing->has_attr ? CLOSE_WITH_ATTRIBUTES : 0);
	put_u32(out, 0);
	if (closing->has_attr)
		put_open_facts(out, &closing->attr, request->open->is_hidden);
	else
		put_zeros(out, 52);
	return closing->outcome == ST_NOT_EMPTY ? ST_OK : closing->outcome;
}

static void finish_close(struct request *request)
{
	holder_leave(request->open);
}

const struct command close_command = {
	.size = 24,
	.needs = NEEDS_OPEN,
	.open_id_at = 8,
	.state_size = sizeof(struct closing),
	.prepare = prepare_close,
	.run = run_close,
	.finish = finish_close,
};
