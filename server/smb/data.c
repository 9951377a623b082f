/* READ, WRITE and FLUSH: [MS-SMB2] 3.3.5.11 to 3.3.5.13. */
#include <sys/stat.h>

#include "server/smb/pipe.h"
#include "server/smb/request.h"

#define WRITING_RIGHTS (FILE_WRITE_DATA | FILE_APPEND_DATA)
#define AT_THE_END UINT64_MAX
#define SMALLEST_UNCOPIED_READ (256 * KIB)

enum {
	READ_REPLY_SIZE = 16,
	WRITE_THROUGH = 1
};

struct reading {
	uint64_t offset;
	uint32_t size, least;
	bool may_skip_copy;
};

static void begin_read_reply(struct request *request)
{
	put_u16(&request->reply, READ_REPLY_SIZE + 1);
	put_u16(&request->reply, HEADER_SIZE + READ_REPLY_SIZE);
	put_zeros(&request->reply, 12);
}

static void end_read_reply(struct request *request, size_t size)
{
	patch_u32(&request->reply, BODY_START + 4, size);
}

static nt_status read_pipe(struct request *request, size_t room)
{
	nt_status status;

	begin_read_reply(request);
	status = pipe_read(request->open, room, &request->reply);
	if (status == NT_PIPE_EMPTY || request->reply.bad)
		reply_begin(&request->reply);
	else
		end_read_reply(request, request->reply.size - BODY_START - READ_REPLY_SIZE);
	return status;
}

static nt_status prepare_read(struct request *request)
{
	struct reading *reading = request->state;
	const struct open *open = request->open;
	struct reader *body = &request->body;

	take_unused(body, 2);
	reading->size = take_u32(body);
	reading->offset = take_u64(body);
	take_unused(body, 16);
	reading->least = take_u32(body);
	if (take_u32(body) != 0 &&
	    request->connection->suite.dialect >= SMB_3_0) /* a channel, for RDMA */
		return NT_INVALID_PARAMETER;
	if (!request_pays_for(request, reading->size))
		return NT_INVALID_PARAMETER;
	if (open->pipe)
		return read_pipe(request, reading->size);
	if (S_ISDIR(open->type))
		return NT_INVALID_DEVICE_REQUEST;
	if (!(open->access & (FILE_READ_DATA | FILE_EXECUTE)))
		return NT_ACCESS_DENIED;
	if (reading->offset > (uint64_t)INT64_MAX - reading->size)
		return NT_INVALID_PARAMETER;
	reading->may_skip_copy = reading->size >= SMALLEST_UNCOPIED_READ && !request->must_sign &&
				 !request->sealed_by && request->members == 1 &&
				 request->rest.left == 0;
	return S_ISREG(open->type) ? NT_OK : NT_END_OF_FILE;
}

static enum status read_into_reply(struct request *request, struct reading *reading, size_t *size)
{
	struct files_target target = request_target(request);
	enum status st = reading->may_skip_copy
				 ? files_read_pages(request->call, &target, reading->offset, *size,
						    &request->pages)
				 : ST_UNSUPPORTED;
	uint8_t *room;

	if (st != ST_UNSUPPORTED) {
		*size = request->pages.size;
		return st;
	}
	reading->may_skip_copy = false;
	room = put_room(&request->reply, *size);
	st = room ? files_read(request->call, &target, reading->offset, room, size) : ST_NO_MEMORY;
	if (st == ST_OK)
		request->reply.size -= reading->size - *size;
	return st;
}

static enum status run_read(struct request *request)
{
	struct reading *reading = request->state;
	size_t size = reading->size;
	enum status st;

	reply_begin(&request->reply);
	begin_read_reply(request);
	st = read_into_reply(request, reading, &size);
	if (st != ST_OK)
		return st;
	end_read_reply(request, size);
	if (size < reading->least || (size == 0 && reading->size > 0)) {
		pages_clear(&request->pages);
		reply_begin(&request->reply);
		request->status = NT_END_OF_FILE;
	}
	reading->size = (uint32_t)size;
	return ST_OK;
}

static void finish_read(struct request *request)
{
	const struct reading *reading = request->state;

	if (request->status == NT_OK)
		request->open->position = reading->offset + reading->size;
}

const struct command read_command = {
	.size = 49,
	.needs = NEEDS_OPEN,
	.open_id_at = 16,
	.state_size = sizeof(struct reading),
	.prepare = prepare_read,
	.run = run_read,
	.finish = finish_read,
};

struct writing {
	struct write_args args;
	bool is_written, must_mark, must_flush;
	struct file_attr after;
};

static void put_write_reply(struct request *request, size_t size)
{
	put_u32(&request->reply, 17);
	put_u32(&request->reply, size);
	put_zeros(&request->reply, 8);
}

static nt_status prepare_write(struct request *request)
{
	struct writing *writing = request->state;
	struct reader *body = &request->body;
	uint16_t data_at = take_u16(body);
	struct reader data = request_buffer(request, data_at, take_u32(body));
	uint64_t offset = take_u64(body);
	struct open *open = request->open;
	nt_status status;

	take_unused(body, 28);
	writing->must_flush =
		(take_u32(body) & WRITE_THROUGH) || (open->options & OPTION_WRITE_THROUGH);
	writing->args = (struct write_args){
		.offset = offset, .data = data.at, .size = data.left, .append = offset == AT_THE_END
	};
	if (data.bad || !request_pays_for(request, data.left))
		return NT_INVALID_PARAMETER;
	if (S_ISDIR(open->type))
		return NT_INVALID_DEVICE_REQUEST;
	if (!(open->access & WRITING_RIGHTS))
		return NT_ACCESS_DENIED;
	if (!open->pipe && !writing->args.append && offset > (uint64_t)INT64_MAX - data.left)
		return NT_INVALID_PARAMETER;
	status = open->pipe ? pipe_write(open, data) : NT_OK;
	if (status == NT_OK && (open->pipe || data.left == 0))
		put_write_reply(request, data.left);
	writing->must_mark = !(open->dos_attributes & DOS_ARCHIVE);
	return status;
}

/* Backup programs look for the attribute. The data is written whether or not it can be set. */
static enum status mark_for_archive(struct request *request, struct writing *writing)
{
	struct files_target target = request_target(request);
	const struct attr_change change = {
		.accessed.tv_nsec = UTIME_OMIT,
		.modified.tv_nsec = UTIME_OMIT,
		.set_dos_attributes = true,
		.dos_attributes = writing->after.dos_attributes | DOS_ARCHIVE,
	};
	enum status st = files_change(request->call, &target, &change, &writing->after);

	writing->must_mark = status_is_unfinished(st);
	return writing->must_mark ? st : ST_OK;
}

static enum status run_write(struct request *request)
{
	struct files_target target = request_target(request);
	struct writing *writing = request->state;
	enum status st = writing->is_written ? ST_OK
					     : files_write(request->call, &target, &writing->args,
							   &writing->after);

	writing->is_written = st == ST_OK;
	if (st == ST_OK && writing->must_mark)
		st = mark_for_archive(request, writing);
	if (st == ST_OK && writing->must_flush)
		st = files_flush(request->call, &target);
	if (st == ST_OK)
		put_write_reply(request, writing->args.size);
	return st;
}

static void finish_write(struct request *request)
{
	const struct writing *writing = request->state;
	struct open *open = request->open;

	if (!writing->is_written)
		return;
	open->position = writing->args.offset + writing->args.size;
	open->dos_attributes |= DOS_ARCHIVE;
	write_time_note_write(&open->write_time, writing->after.modified);
}

const struct command write_command = {
	.size = 49,
	.needs = NEEDS_OPEN,
	.open_id_at = 16,
	.state_size = sizeof(struct writing),
	.prepare = prepare_write,
	.run = run_write,
	.finish = finish_write,
};

static nt_status prepare_flush(struct request *request)
{
	if (!(request->open->access & WRITING_RIGHTS))
		return NT_ACCESS_DENIED;
	write_time_settle(&request->open->write_time, NULL);
	return request->open->pipe ? reply_empty(request) : NT_OK;
}

static enum status run_flush(struct request *request)
{
	struct files_target target = request_target(request);
	enum status st = files_flush(request->call, &target);

	if (st == ST_OK)
		reply_empty(request);
	return st;
}

const struct command flush_command = {
	.size = 24, .needs = NEEDS_OPEN, .open_id_at = 8, .prepare = prepare_flush, .run = run_flush
};
