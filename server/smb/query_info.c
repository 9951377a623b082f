/* QUERY_INFO: [MS-SMB2] 3.3.5.20. */
#include "server/smb/info.h"

static nt_status find_class(struct inquiry *inquiry, uint8_t type, uint8_t number)
{
	static const struct info_class *const lists[] = { [INFO_FILE] = file_classes,
							  [INFO_VOLUME] = volume_classes,
							  [INFO_SECURITY] = security_classes };
	const struct open *open = inquiry->request->open;

	if (type < INFO_FILE || type > INFO_SECURITY)
		return type == INFO_SECURITY + 1 ? NT_NOT_SUPPORTED
						 : NT_INVALID_PARAMETER; /* quotas */
	for (inquiry->class = lists[type]; inquiry->class->put; inquiry->class ++) {
		if (inquiry->class->number != number && type != INFO_SECURITY)
			continue;
		if (open->pipe && !(type == INFO_FILE && number == FILE_STANDARD_INFORMATION))
			return NT_NOT_SUPPORTED;
		if (inquiry->room < inquiry->class->least_room)
			return NT_INFO_LENGTH_MISMATCH;
		return inquiry->class->rights & ~open->access ? NT_ACCESS_DENIED : NT_OK;
	}
	return NT_INVALID_INFO_CLASS;
}

static nt_status prepare(struct request *request)
{
	struct inquiry *inquiry = request->state;
	struct reader *body = &request->body;
	uint8_t type = take_u8(body), number = take_u8(body);
	struct open *open = request->open;
	uint16_t input_at;

	inquiry->request = request;
	inquiry->out = &request->reply;
	inquiry->room = take_u32(body);
	input_at = take_u16(body);
	take_unused(body, 2);
	inquiry->input = request_buffer(request, input_at, take_u32(body));
	inquiry->parts = take_u32(body);
	inquiry->position = open->position;
	inquiry->write_time = open->write_time;
	inquiry->has_attr = open->pipe != NULL;
	inquiry->attr.links = 1;
	if (inquiry->input.bad || inquiry->input.left > CREDIT_SIZE ||
	    !request_pays_for(request, MAX(inquiry->room, inquiry->input.left)))
		return NT_INVALID_PARAMETER;
	return find_class(inquiry, type, number);
}

/* A descriptor is of no use in part, so the client is told how much room it needs. */
static void cut_to_room(struct request *request, const struct inquiry *inquiry)
{
	size_t size = reply_output_size(request);

	if (size <= inquiry->room)
		return;
	if (inquiry->class == security_classes) {
		request->status = NT_BUFFER_TOO_SMALL;
		reply_begin(&request->reply);
		put_u32(&request->reply, 9);
		put_u32(&request->reply, 4);
		put_u32(&request->reply, size);
		return;
	}
	request->status = NT_BUFFER_OVERFLOW;
	request->reply.size -= size - inquiry->room;
	reply_end_output(request);
}

static enum status run(struct request *request)
{
	struct files_target target = request_target(request);
	struct inquiry *inquiry = request->state;
	enum status st;

	if (inquiry->class->needs_attr && !inquiry->has_attr) {
		st = files_stat(request->call, &target, &inquiry->attr);
		if (st != ST_OK)
			return st;
		inquiry->has_attr = true;
		write_time_show(&inquiry->write_time, &inquiry->attr);
	}
	reply_begin_output(request);
	st = inquiry->class->put(inquiry);
	if (st != ST_OK || request->status != NT_OK || request->reply.bad) {
		reply_begin(&request->reply);
		return st;
	}
	reply_end_output(request);
	cut_to_room(request, inquiry);
	return ST_OK;
}

const struct command query_info_command = {
	.size = 41,
	.needs = NEEDS_OPEN,
	.open_id_at = 24,
	.state_size = sizeof(struct inquiry),
	.prepare = prepare,
	.run = run,
};
