/* IOCTL: [MS-SMB2] 3.3.5.15 and [MS-FSCC] 2.3. */
#include <sys/stat.h>

#include "server/smb/pipe.h"
#include "server/smb/request.h"

enum {
	IS_FSCTL = 1,
	REPLY_SIZE = 48,
	SYMLINK_IS_RELATIVE = 1
};

struct control {
	const struct function *function;
	struct reader input;
	uint32_t room;
	bool has_unlinked;
	struct handle_facts facts;
};

struct function {
	uint32_t code;
	bool needs_open;
	/* One or the other: on the loop, or as a job. */
	nt_status (*answer)(struct request *request, struct control *control);
	enum status (*run)(struct request *request, struct control *control);
};

static nt_status refuse_referral(struct request *request, struct control *control)
{
	return NT_FS_DRIVER_REQUIRED;
}

static nt_status refuse(struct request *request, struct control *control)
{
	return NT_NOT_SUPPORTED;
}

static nt_status validate(struct request *request, struct control *control)
{
	return negotiate_validate(request, control->input, &request->reply);
}

static nt_status transceive(struct request *request, struct control *control)
{
	nt_status status = request->open->pipe ? pipe_write(request->open, control->input)
					       : NT_INVALID_DEVICE_REQUEST;

	return status == NT_OK ? pipe_read(request->open, control->room, &request->reply) : status;
}

static nt_status put_object_id(struct request *request, struct control *control)
{
	const struct file_id *id = &request->open->file;

	put_u64(&request->reply, id->inode);
	put_u64(&request->reply, id->generation);
	put_u64(&request->reply, id->filesystem);
	put_u64(&request->reply, 0);
	put_u64(&request->reply, id->inode);
	put_u64(&request->reply, id->generation);
	put_zeros(&request->reply, 16);
	return NT_OK;
}

/* [MS-FSCC] 2.1.2.4: the name to follow, and the same again to show. */
static enum status get_link(struct request *request, struct control *control)
{
	struct files_target target = request_target(request);
	struct writer *out = &request->reply;
	size_t start = out->size, size;
	char text[PATH_MAX];
	enum status st;

	if (!S_ISLNK(request->open->type)) {
		request->status = NT_NOT_A_REPARSE_POINT;
		return ST_OK;
	}
	st = files_readlink(request->call, &target, text);
	if (st != ST_OK)
		return st;
	put_u32(out, REPARSE_TAG_SYMLINK);
	put_zeros(out, 12);
	put_u32(out, text[0] == '/' ? 0 : SYMLINK_IS_RELATIVE);
	size = put_file_path(out, text);
	put_file_path(out, text);
	patch_u16(out, start + 4, 12 + 2 * size);
	for (size_t at = 10; at <= 14; at += 2)
		patch_u16(out, start + at, size);
	return ST_OK;
}

static nt_status take_link_text(struct reader input, char text[PATH_MAX])
{
	uint16_t name_at, name_size;

	if (take_u32(&input) != REPARSE_TAG_SYMLINK)
		return NT_NOT_SUPPORTED;
	take_unused(&input, 4);
	name_at = take_u16(&input);
	name_size = take_u16(&input);
	take_unused(&input, 8);
	input = reader_part(input, name_at, name_size);
	if (input.bad || !utf16_decode(input, text, PATH_MAX) || !*text)
		return NT_IO_REPARSE_DATA_INVALID;
	for (char *at = text; (at = strchr(at, '\\'));)
		*at = '/';
	return NT_OK;
}

/* Clients make an empty file or directory first, which the link then replaces. */
static enum status make_link(struct request *request, struct control *control)
{
	struct files_target target = request_target(request);
	struct file_attr attr;
	char text[PATH_MAX];
	enum status st = ST_OK;

	request->status = take_link_text(control->input, text);
	if (request->status != NT_OK)
		return ST_OK;
	if (!control->has_unlinked) {
		st = files_stat(request->call, &target, &attr);
		if (st == ST_OK &&
		    (size_of(&attr) > 0 || request->open->file_handle ||
		     !(request->open->access & (FILE_WRITE_DATA | FILE_WRITE_ATTRIBUTES))))
			st = ST_DENIED;
		if (st == ST_OK)
			st = files_describe_handle(request->call, target.handle, &control->facts);
		if (st == ST_OK)
			st = files_unlink_handle(request->call, target.handle);
		control->has_unlinked = st == ST_OK;
	}
	return st == ST_OK ? files_symlink(request->call,
					   &(struct file_name){ .path = control->facts.path }, text,
					   &attr)
			   : st;
}

static const struct function functions[] = {
	{ 0x00060194, false, refuse_referral, NULL }, /* DFS_GET_REFERRALS */
	{ 0x000601b0, false, refuse_referral, NULL }, /* DFS_GET_REFERRALS_EX */
	{ 0x0009009c, true, put_object_id, NULL },    /* GET_OBJECT_ID */
	{ 0x000900a4, true, NULL, make_link },	      /* SET_REPARSE_POINT */
	{ 0x000900a8, true, NULL, get_link },	      /* GET_REPARSE_POINT */
	{ 0x000900c0, true, put_object_id, NULL },    /* CREATE_OR_GET_OBJECT_ID */
	{ 0x00110018, false, refuse, NULL },	      /* PIPE_WAIT */
	{ 0x0011c017, true, transceive, NULL },	      /* PIPE_TRANSCEIVE */
	{ 0x00140078, true, refuse,
	  NULL }, /* SRV_REQUEST_RESUME_KEY: clients then copy by themselves */
	{ 0x00140204, false, validate, NULL }, /* VALIDATE_NEGOTIATE_INFO */
	{ 0x001401fc, false, refuse, NULL },   /* QUERY_NETWORK_INTERFACE_INFO */
};

static void begin_reply(struct request *request, const struct control *control)
{
	uint64_t id = request->open ? request->open->id : UINT64_MAX;
	struct writer *out = &request->reply;

	reply_begin(out);
	put_u32(out, REPLY_SIZE + 1);
	put_u32(out, control->function->code);
	put_u64(out, id);
	put_u64(out, id);
	put_u64(out, HEADER_SIZE + REPLY_SIZE);
	put_u64(out, HEADER_SIZE + REPLY_SIZE);
	put_u64(out, 0);
}

static nt_status end_reply(struct request *request, const struct control *control, nt_status status)
{
	size_t size = request->reply.size - BODY_START - REPLY_SIZE;

	if (status == NT_OK && size > control->room)
		status = NT_BUFFER_TOO_SMALL;
	if (status == NT_OK || status == NT_BUFFER_OVERFLOW)
		patch_u32(&request->reply, BODY_START + 36, size);
	else
		reply_begin(&request->reply);
	return status;
}

static nt_status prepare(struct request *request)
{
	struct control *control = request->state;
	struct reader *body = &request->body, id;
	uint32_t code, input_at;
	nt_status status;

	take_unused(body, 2);
	code = take_u32(body);
	id = take_part(body, 16);
	input_at = take_u32(body);
	control->input = request_buffer(request, input_at, take_u32(body));
	take_unused(body, 12);
	control->room = take_u32(body);
	if (take_u32(body) != IS_FSCTL)
		return NT_NOT_SUPPORTED;
	for (size_t i = 0; i < ARRAY_SIZE(functions); i++)
		control->function = functions[i].code == code ? &functions[i] : control->function;
	status = !control->function || control->function->needs_open
			 ? request_find_open(request, &id)
			 : NT_OK;
	if (status != NT_OK)
		return status;
	if (control->input.bad ||
	    !request_pays_for(request, MAX(control->room, control->input.left)))
		return NT_INVALID_PARAMETER;
	if (!control->function || (control->function->run && request->open->pipe))
		return NT_INVALID_DEVICE_REQUEST;
	if (control->function->run)
		return NT_OK;
	begin_reply(request, control);
	return end_reply(request, control, control->function->answer(request, control));
}

static enum status run(struct request *request)
{
	struct control *control = request->state;
	enum status st;

	begin_reply(request, control);
	st = control->function->run(request, control);
	if (st == ST_OK)
		request->status = end_reply(request, control, request->status);
	return st;
}

const struct command ioctl_command = { .size = 57,
				       .needs = NEEDS_TREE,
				       .state_size = sizeof(struct control),
				       .prepare = prepare,
				       .run = run };
