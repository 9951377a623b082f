/* Replies: their headers, credits, signatures and frames. [MS-SMB2] 3.3.4. */
#include <stdlib.h>

#include "server/smb/request.h"

#define LARGEST_COPIED_FRAME (8 * KIB)
#define FULL_FRAME (4 * MIB) /* with the largest reply after it, its length still has 24 bits */

enum {
	NEXT_COMMAND_AT = 20 /* in a header */
};

void reply_begin(struct writer *reply)
{
	reply->size = 0;
	put_room(reply, BODY_START);
}

nt_status reply_empty(struct request *request)
{
	put_u32(&request->reply, 4);
	return NT_OK;
}

void reply_begin_output(struct request *request)
{
	reply_begin(&request->reply);
	put_u16(&request->reply, 9);
	put_u16(&request->reply, HEADER_SIZE + 8);
	put_u32(&request->reply, 0);
}

size_t reply_output_size(const struct request *request)
{
	return request->reply.bad ? 0 : request->reply.size - BODY_START - 8;
}

void reply_end_output(struct request *request)
{
	patch_u32(&request->reply, BODY_START + 4, reply_output_size(request));
}

static void free_frame(const void *data, size_t size, void *bytes)
{
	free(bytes);
}

/* Leaves the frame empty. */
static void send_frame(struct connection *connection, struct writer *frame,
		       struct session *sealed_by, struct pages *pages)
{
	size_t start = sealed_by ? 4 : FRAME_START, size = frame->size - start;
	bool done = connection->stream && !frame->bad;

	if (done && sealed_by)
		done = protection_seal(sealed_by->protection, sealed_by->id, frame->bytes + start,
				       size);
	if (done) {
		struct evbuffer *output = stream_output(connection->stream);
		uint8_t *mark = frame->bytes + start - 4;

		patch_u32(frame, start - 4, __builtin_bswap32((uint32_t)(size + pages->size)));
		if (size <= LARGEST_COPIED_FRAME)
			done = evbuffer_add(output, mark, 4 + size) == 0;
		else if (evbuffer_add_reference(output, mark, 4 + size, free_frame, frame->bytes) ==
			 0)
			frame->bytes = NULL;
		else
			done = false;
	}
	if (done && pages->size > 0)
		done = stream_add_pages(connection->stream, pages);
	writer_free(frame);
	if (!done)
		connection_end(connection, status_text(ST_NO_MEMORY));
}

static void send_replies(struct request *request, struct pages *pages)
{
	send_frame(request->connection, &request->frame, request->sealed_by, pages);
	while (request->announcing_count > 0)
		holder_answered(request->announcing[--request->announcing_count]);
}

static void put_error_body(struct writer *reply)
{
	put_u16(reply, 9);
	put_zeros(reply, 7);
}

/* A stranger gets one credit at a time. Others get at least what they spent. */
static uint16_t grant_credits(struct request *request)
{
	const struct smb_header *header = &request->header;
	unsigned wanted = MAX(MAX(header->credits, header->charge), 1);

	return credits_grant(&request->connection->credits,
			     request->connection->is_stranger ? 1 : wanted);
}

static struct smb_header reply_header(struct request *request, nt_status status)
{
	struct smb_header header = request->header;

	header.status = status;
	header.credits = header.flags & HEADER_ASYNC ? 0 : grant_credits(request);
	header.flags =
		HEADER_REPLY | (header.flags & (HEADER_ASYNC | HEADER_RELATED | HEADER_PRIORITY));
	header.next = 0;
	if (request->frame.size == 0)
		header.flags &= ~(uint32_t)HEADER_RELATED;
	return header;
}

/* The first reply's buffer becomes the frame, so a lone one is never copied. */
static void add_to_frame(struct request *request, struct writer *reply)
{
	request->last_reply_at = request->frame.size ? request->frame.size : FRAME_START;
	if (request->frame.size == 0) {
		request->frame = *reply;
		*reply = (struct writer){ 0 };
		return;
	}
	request->frame.bad |= reply->bad;
	if (!reply->bad)
		put_bytes(&request->frame, reply->bytes + FRAME_START, reply->size - FRAME_START);
}

void reply_send(struct request *request)
{
	struct writer *reply = &request->reply;
	struct smb_header header = reply_header(request, request->status);
	bool ends_frame = request->rest.left == 0 || request->frame.size + reply->size > FULL_FRAME;

	if (!reply_has_body(request))
		put_error_body(reply);
	if (!ends_frame || request->frame.size > 0)
		put_padding(reply, FRAME_START, 8);
	header.next = ends_frame ? 0 : (uint32_t)reply_offset(request);
	patch_header(reply, FRAME_START, &header);
	if (!reply->bad && request->must_sign && !request->sealed_by)
		reply->bad = !protection_sign(request->session->protection,
					      reply->bytes + FRAME_START, reply_offset(request));
	if (!reply->bad && request->state && request->command->replied)
		request->command->replied(request, reply->bytes + FRAME_START,
					  reply_offset(request));
	add_to_frame(request, reply);
	if (ends_frame || request->frame.bad)
		send_replies(request, &request->pages);
}

/* The replies before it go too: one of them may grant the oplock whose break it waits for. */
void reply_send_interim(struct request *request)
{
	struct writer interim = { 0 };
	struct smb_header header;

	/* Linux drops the whole of an encrypted frame that has an interim reply in it. */
	if (request->sealed_by && request->frame.size > 0) {
		patch_u32(&request->frame, request->last_reply_at + NEXT_COMMAND_AT, 0);
		send_replies(request, &(struct pages){ 0 });
	}
	header = reply_header(request, NT_PENDING);
	request->header.flags |= HEADER_ASYNC;
	header.flags |= HEADER_ASYNC;
	header.async_id = request->header.async_id = ++request->connection->lane->last_id;
	reply_begin(&interim);
	put_error_body(&interim);
	patch_header(&interim, FRAME_START, &header);
	add_to_frame(request, &interim);
	writer_free(&interim);
	send_replies(request, &(struct pages){ 0 });
}

void reply_send_break(struct connection *connection, struct writer *reply, const struct open *open)
{
	struct session *session = open ? open->tree->session : NULL;
	const struct smb_header header = { .command = SMB_OPLOCK_BREAK,
					   .flags = HEADER_REPLY,
					   .message_id = UINT64_MAX,
					   .session_id = session ? session->id : 0 };

	patch_header(reply, FRAME_START, &header);
	send_frame(connection, reply, open && open->is_sealed ? session : NULL,
		   &(struct pages){ 0 });
}
