/*
 * One RPC record, built piece by piece in a buffer that grows. A failure sticks: write all, and
 * learn of it from writer_send().
 */
#ifndef PROTO_WRITER_H
#define PROTO_WRITER_H

#include "proto/stream.h"

/* Zeroed is empty. To take back what was written, lower `size`. */
struct rpc_writer {
	char *bytes;
	size_t size, room;
	bool has_failed;
	struct pages pages; /* the bytes of a last opaque, whose length has been written */
};

void writer_clear(struct rpc_writer *writer);

/* One of these comes first. A refusal is complete, but for PROG_MISMATCH's versions. */
void writer_begin_reply(struct rpc_writer *writer, uint32_t xid, enum accept_stat outcome);
void writer_begin_call(struct rpc_writer *writer, uint32_t xid, struct rpc_procedure procedure,
		       struct rpc_credential credential);
void writer_deny(struct rpc_writer *writer, uint32_t xid, enum reject_stat why,
		 enum auth_stat detail);

void writer_u32(struct rpc_writer *writer, uint32_t value);
void writer_u64(struct rpc_writer *writer, uint64_t value);
void writer_bytes(struct rpc_writer *writer, const void *bytes, size_t size); /* and padding */
void writer_opaque(struct rpc_writer *writer, const void *bytes, size_t size);
void writer_encode(struct rpc_writer *writer, xdrproc_t encode, const void *value);

#define writer_put(writer, type, ...) \
	writer_encode(writer, (xdrproc_t)xdr_##type, (const type *){ __VA_ARGS__ })

/* Leaves room for a number that is not known yet, and returns its place for writer_patch(). */
size_t writer_gap(struct rpc_writer *writer);
void writer_patch(struct rpc_writer *writer, size_t at, uint32_t value);

/*
 * For data that is read before what precedes it is known. The first returns room for it, `ahead`
 * bytes beyond the end and their length; or NULL. No more than `ahead` bytes may be written before
 * the second, which makes an opaque of the data at that place.
 */
char *writer_room_ahead(struct rpc_writer *writer, size_t ahead, size_t size, size_t *at);
void writer_take_ahead(struct rpc_writer *writer, size_t at, size_t size);

/* Leaves it empty. After a failure the stream is not fit for more. */
bool writer_send(struct rpc_writer *writer, struct stream *stream);

#endif
