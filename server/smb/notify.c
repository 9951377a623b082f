/* CHANGE_NOTIFY: [MS-SMB2] 3.3.5.19. */
#include <stdlib.h>
#include <sys/stat.h>

#include "server/smb/request.h"

#define MOST_KEPT (256 * KIB)

enum {
	WATCH_TREE = 1
};

struct notifying {
	struct watch_args args;
	uint32_t room;
};

static nt_status prepare(struct request *request)
{
	struct notifying *notifying = request->state;
	struct reader *body = &request->body;

	notifying->args.recursive = take_u16(body) & WATCH_TREE;
	notifying->room = take_u32(body);
	take_unused(body, 16);
	notifying->args.filter = take_u32(body);
	notifying->args.most_bytes = MIN(notifying->room, MOST_KEPT);
	if (!request_pays_for(request, notifying->room) || !S_ISDIR(request->open->type))
		return NT_INVALID_PARAMETER;
	if (!(request->open->access & FILE_READ_DATA))
		return NT_ACCESS_DENIED;
	/* [MS-SMB2] 3.3.5.2.7: it could hold the rest of its compound up for ever. */
	return request->rest.left > 0 ? NT_INTERNAL_ERROR : NT_OK;
}

static void put_changes(struct writer *out, const struct changes *changes)
{
	size_t previous = 0;

	for (size_t at = 0; at < changes->size; at += 1 + strlen(changes->list + at + 1) + 1) {
		size_t start = out->size;

		if (previous)
			patch_u32(out, previous, start - previous);
		previous = start;
		put_u32(out, 0);
		put_u32(out, (uint8_t)changes->list[at]);
		put_u32(out, 0);
		patch_u32(out, start + 8, put_file_path(out, changes->list + at + 1));
		put_padding(out, start, 4);
	}
}

static enum status run(struct request *request)
{
	const struct notifying *notifying = request->state;
	struct changes changes;
	enum status st =
		files_watch(request->call, request->open->handle, &notifying->args, &changes);

	if (st != ST_OK)
		return st;
	reply_begin_output(request);
	put_changes(&request->reply, &changes);
	free(changes.list);
	if (changes.overflowed || reply_output_size(request) > notifying->room) {
		request->status = NT_NOTIFY_ENUM_DIR;
		reply_begin_output(request);
	}
	reply_end_output(request);
	return ST_OK;
}

static void finish(struct request *request)
{
	if (request->status != NT_FILE_CLOSED)
		return;
	request->status = NT_NOTIFY_CLEANUP;
	reply_begin_output(request);
}

const struct command change_notify_command = {
	.size = 32,
	.needs = NEEDS_OPEN,
	.open_id_at = 8,
	.state_size = sizeof(struct notifying),
	.prepare = prepare,
	.run = run,
	.finish = finish,
};
