/* A DCE/RPC server for one interface on a named pipe: C706 chapter 12, and [MS-RPCE]. */
#ifndef PROTO_SMB_DCERPC_H
#define PROTO_SMB_DCERPC_H

#include "proto/smb/wire.h"

enum dcerpc_fault {
	FAULT_NONE = 0,
	FAULT_BAD_ARGUMENTS = 0x6f7,
	FAULT_UNKNOWN_OPERATION = 0x1c010002,
	FAULT_UNKNOWN_INTERFACE = 0x1c010003
};

enum {
	DCERPC_SYNTAX_SIZE = 20,
	DCERPC_MOST_CONTEXTS = 8
};

struct dcerpc;

struct dcerpc_interface {
	uint8_t syntax[DCERPC_SYNTAX_SIZE]; /* its UUID and version, as on the wire */
	const char *pipe_name;

	/* Both are in NDR32. `results` starts empty, and is dropped after a fault. */
	enum dcerpc_fault (*call)(struct dcerpc *rpc, uint16_t operation, struct reader arguments,
				  struct writer *results);
};

/* Starts zeroed, but for the interface. */
struct dcerpc {
	const struct dcerpc_interface *interface;
	bool is_broken;

	uint16_t fragment_size; /* the largest to send; 0 until it is bound */
	uint32_t group;
	uint16_t contexts[DCERPC_MOST_CONTEXTS];
	size_t context_count;

	struct writer fragment; /* what has come of the next one */
	struct {
		bool is_open; /* its last fragment is still to come */
		uint32_t id;
		uint16_t context, operation;
		struct writer arguments;
	} call;

	/* Whole fragments, each a message of the pipe. The one being read ends at `message_end`. */
	struct writer replies;
	size_t read, message_end;
};

void dcerpc_clear(struct dcerpc *rpc);

/* These three are as their namesakes in srvsvc.h. */
bool dcerpc_write(struct dcerpc *rpc, struct reader bytes);
size_t dcerpc_unread(const struct dcerpc *rpc);
void dcerpc_read(struct dcerpc *rpc, size_t size, struct writer *out);

#endif
