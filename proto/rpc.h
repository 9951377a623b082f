/* ONC RPC messages (RFC 5531), in records that libtirpc encodes and decodes in memory. */
#ifndef PROTO_RPC_H
#define PROTO_RPC_H

#include <event2/buffer.h>
#include <rpc/rpc.h>
#include <stdbool.h>
#include <stdint.h>

#include "proto/span.h"

#define RPC_LAST_FRAGMENT 0x80000000u

/* One whole message, as received. It is released with free(). */
struct record {
	size_t size;
	char bytes[];
};

struct rpc_procedure {
	uint32_t program, version, number;
};

struct rpc_credential {
	uint32_t flavor;
	span body;
};

/* A received message whose header has been read. It borrows the record. */
struct rpc_message {
	XDR rest;
	uint32_t xid;
	bool is_call;
	struct rpc_procedure procedure;	  /* of a call */
	struct rpc_credential credential; /* of a call */
	enum accept_stat outcome;	  /* of a reply; SYSTEM_ERR if it was denied */
};

/* Returns false if the record is no RPC message. */
bool rpc_open(struct record *record, struct rpc_message *message);

/* After that: whether it is a call of another version of RPC. Then `xid` is set. */
bool rpc_has_other_version(const struct record *record, uint32_t *xid);

/* Decodes into a zeroed value, which then needs xdr_free() whatever the result. */
bool rpc_take(struct rpc_message *message, xdrproc_t decode, void *value);

/* A variable-length opaque, left where it is in the record. */
bool rpc_take_data(struct rpc_message *message, struct record *record, const char **data,
		   size_t *size);

bool rpc_is_used_up(struct rpc_message *message, const struct record *record);

struct rpc_body {
	xdrproc_t encode; /* NULL for void */
	const void *value;

	/* An opaque that follows, and is not copied. `release` is always called, once. */
	bool has_data;
	const void *data;
	size_t data_size;
	evbuffer_ref_cleanup_cb release;
	void *release_context;
};

#define RPC_BODY(type, pointer) \
	((struct rpc_body){ .encode = (xdrproc_t)xdr_##type, .value = (const type *){ pointer } })
#define RPC_VOID ((struct rpc_body){ 0 })

/* Each appends one record. After a failure the buffer is not fit to be sent. */
bool rpc_put_call(struct evbuffer *out, uint32_t xid, struct rpc_procedure procedure,
		  struct rpc_body body);
bool rpc_put_reply(struct evbuffer *out, uint32_t xid, struct rpc_body body);

/* `version` is the one that is served, for PROG_MISMATCH. */
bool rpc_put_refusal(struct evbuffer *out, uint32_t xid, enum accept_stat why, uint32_t version);

#endif
