#include "proto/writer.h"

#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "util/macros.h"

enum {
	UNIT = BYTES_PER_XDR_UNIT,
	FIRST_ROOM = 512,
	LARGEST_COPIED = 8 * 1024
};

static const char zeros[UNIT];

void writer_clear(struct rpc_writer *writer)
{
	free(writer->bytes);
	pages_clear(&writer->pages);
	*writer = (struct rpc_writer){ 0 };
}

static bool make_room(struct rpc_writer *writer, size_t more)
{
	size_t room = MAX(writer->size + more, MAX(2 * writer->room, FIRST_ROOM));
	char *larger;

	if (writer->has_failed || more <= writer->room - writer->size)
		return !writer->has_failed;
	larger = realloc(writer->bytes, room);
	writer->has_failed = !larger;
	if (larger) {
		writer->bytes = larger;
		writer->room = room;
	}
	return larger != NULL;
}

void writer_bytes(struct rpc_writer *writer, const void *bytes, size_t size)
{
	if (size == 0 || !make_room(writer, RNDUP(size)))
		return;
	if (bytes != writer->bytes + writer->size)
		memmove(writer->bytes + writer->size, bytes, size);
	memcpy(writer->bytes + writer->size + size, zeros, RNDUP(size) - size);
	writer->size += RNDUP(size);
}

size_t writer_gap(struct rpc_writer *writer)
{
	size_t at = writer->size;

	writer_u32(writer, 0);
	return at;
}

void writer_patch(struct rpc_writer *writer, size_t at, uint32_t value)
{
	if (!writer->has_failed)
		memcpy(writer->bytes + at, &(uint32_t){ htonl(value) }, UNIT);
}

void writer_u32(struct rpc_writer *writer, uint32_t value)
{
	if (!make_room(writer, UNIT))
		return;
	writer_patch(writer, writer->size, value);
	writer->size += UNIT;
}

void writer_u64(struct rpc_writer *writer, uint64_t value)
{
	writer_u32(writer, (uint32_t)(value >> 32));
	writer_u32(writer, (uint32_t)value);
}

void writer_opaque(struct rpc_writer *writer, const void *bytes, size_t size)
{
	writer_u32(writer, (uint32_t)size);
	writer_bytes(writer, bytes, size);
}

static bool try_to_encode(struct rpc_writer *writer, xdrproc_t encode, const void *value)
{
	XDR xdr;

	xdrmem_create(&xdr, writer->bytes + writer->size, (u_int)(writer->room - writer->size),
		      XDR_ENCODE);
	if (!encode(&xdr, value))
		return false;
	writer->size += xdr_getpos(&xdr);
	return true;
}

/* Measuring costs as much as encoding, so it is done only if that finds no room. */
void writer_encode(struct rpc_writer *writer, xdrproc_t encode, const void *value)
{
	if (!make_room(writer, UNIT) || try_to_encode(writer, encode, value))
		return;
	writer->has_failed = !make_room(writer, xdr_sizeof(encode, (void *)value)) ||
			     !try_to_encode(writer, encode, value);
}

char *writer_room_ahead(struct rpc_writer *writer, size_t ahead, size_t size, size_t *at)
{
	*at = writer->size + ahead + UNIT;
	return make_room(writer, ahead + UNIT + RNDUP(size)) ? writer->bytes + *at : NULL;
}

void writer_take_ahead(struct rpc_writer *writer, size_t at, size_t size)
{
	writer_opaque(writer, writer->bytes + at, size);
}

static void begin(struct rpc_writer *writer, uint32_t xid, enum msg_type direction)
{
	writer->size = 0;
	writer_gap(writer); /* for the record's mark */
	writer_u32(writer, xid);
	writer_u32(writer, direction);
}

static void put_credential(struct rpc_writer *writer, struct rpc_credential credential)
{
	writer_u32(writer, credential.flavor);
	writer_opaque(writer, credential.body.bytes, credential.body.size);
}

void writer_begin_reply(struct rpc_writer *writer, uint32_t xid, enum accept_stat outcome)
{
	begin(writer, xid, REPLY);
	writer_u32(writer, MSG_ACCEPTED);
	put_credential(writer, (struct rpc_credential){ .flavor = AUTH_NONE });
	writer_u32(writer, outcome);
}

void writer_begin_call(struct rpc_writer *writer, uint32_t xid, struct rpc_procedure procedure,
		       struct rpc_credential credential)
{
	begin(writer, xid, CALL);
	writer_u32(writer, RPC_MSG_VERSION);
	writer_u32(writer, procedure.program);
	writer_u32(writer, procedure.version);
	writer_u32(writer, procedure.number);
	put_credential(writer, credential);
	put_credential(writer, (struct rpc_credential){ .flavor = AUTH_NONE });
}

void writer_deny(struct rpc_writer *writer, uint32_t xid, enum reject_stat why,
		 enum auth_stat detail)
{
	begin(writer, xid, REPLY);
	writer_u32(writer, MSG_DENIED);
	writer_u32(writer, why);
	if (why == RPC_MISMATCH) {
		writer_u32(writer, RPC_MSG_VERSION);
		writer_u32(writer, RPC_MSG_VERSION);
	} else {
		writer_u32(writer, detail);
	}
}

static void release(const void *bytes, size_t size, void *context)
{
	free((void *)bytes);
}

/* Only a buffer that is mostly full is lent, since only its size counts against the peer. */
static bool send_bytes(struct rpc_writer *writer, struct evbuffer *output)
{
	if (writer->size <= LARGEST_COPIED || writer->size < writer->room / 2)
		return evbuffer_add(output, writer->bytes, writer->size) == 0;
	if (evbuffer_add_reference(output, writer->bytes, writer->size, release, NULL) != 0)
		return false;
	writer->bytes = NULL;
	return true;
}

bool writer_send(struct rpc_writer *writer, struct stream *stream)
{
	struct evbuffer *output = stream_output(stream);
	size_t paged = writer->pages.size;
	bool is_sent;

	writer_patch(writer, 0, RPC_LAST_FRAGMENT | (uint32_t)(writer->size - UNIT + RNDUP(paged)));
	is_sent = !writer->has_failed && send_bytes(writer, output) &&
		  (paged == 0 || (stream_add_pages(stream, &writer->pages) &&
				  evbuffer_add(output, zeros, RNDUP(paged) - paged) == 0));
	writer_clear(writer);
	return is_sent;
}
