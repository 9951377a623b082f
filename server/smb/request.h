/* A frame of requests as it is worked through, and what each command provides. */
#ifndef SERVER_SMB_REQUEST_H
#define SERVER_SMB_REQUEST_H

#include "server/smb/state.h"

/* Before a reply's header there is room for the frame's length and a transform header. */
enum {
	FRAME_START = 4 + TRANSFORM_HEADER_SIZE,
	BODY_START = FRAME_START + HEADER_SIZE
};

enum {
	MOST_MEMBERS = 64
};

struct request {
	struct connection *connection;
	struct list in_connection;
	struct record *record;
	struct reader rest; /* the members after this one */
	unsigned members;
	struct session *sealed_by;
	size_t weight;
	bool is_stepping, has_next_step;

	/* What a related member takes from those before it. */
	uint64_t last_session_id, last_open_id;
	uint32_t last_tree_id;
	nt_status last_failure;

	/* Replies that are yet to be sent, and the oplocks that they announce. */
	struct writer frame;
	size_t last_reply_at;
	struct holder *announcing[MOST_MEMBERS];
	unsigned announcing_count;

	/* The member at hand. */
	struct smb_header header;
	struct reader message, body; /* from its header on; and what is yet to be read */
	const struct command *command;
	struct session *session;
	struct tree *tree;
	struct open *open;
	void *state; /* the command's, zeroed at first */
	struct job job;
	struct files_call *call;
	struct list in_listers;
	struct event *interim_timer;
	bool is_parked, is_too_many, must_sign, ends_connection;

	struct writer reply; /* a command puts its body here; without one, it is an error's */
	struct pages pages;  /* follow the body of a reply that is alone, unsigned and unsealed */
	nt_status status;
};

enum command_needs {
	NEEDS_CONNECTION,
	NEEDS_SESSION,
	NEEDS_TREE,
	NEEDS_OPEN
};

struct command {
	uint16_t size; /* its StructureSize */
	enum command_needs needs;
	size_t open_id_at; /* in the body */
	size_t state_size;

	/*
	 * On the loop. Decodes and checks; if it succeeds without putting a body, `run` follows.
	 * NT_PENDING means that request_go_on() will be called.
	 */
	nt_status (*prepare)(struct request *request);

	/* A job's. It may set `status`; any result but ST_OK overrides that. */
	enum status (*run)(struct request *request);

	/* On the loop, after `prepare` whatever became of it. May be NULL. */
	void (*finish)(struct request *request);

	/* Sees the reply as it will be sent. May be NULL. */
	void (*replied)(struct request *request, const uint8_t *message, size_t size);
};

extern const struct command negotiate_command, session_setup_command, logoff_command,
	tree_connect_command, tree_disconnect_command, create_command, close_command, flush_command,
	read_command, write_command, lock_command, ioctl_command, echo_command,
	query_directory_command, change_notify_command, query_info_command, set_info_command,
	oplock_ack_command, lease_ack_command;

/* request.c */

/* Takes the record. */
void smb_request_start(struct connection *connection, struct record *record);
void request_go_on(struct request *request);
void request_cancel(struct request *request);

/* admit.c */

/* Finds the member's command, session, tree and open, and checks that it may use them. */
nt_status request_admit(struct request *request);
void request_take_cancel(struct request *request);
nt_status request_find_open(struct request *request, struct reader *id);

/* Whether the credits that were charged pay for a transfer of this size. */
bool request_pays_for(const struct request *request, uint64_t size);

/* A buffer, by its offset from the header. It may not overlap the fixed part. */
struct reader request_buffer(const struct request *request, uint64_t offset, uint64_t size);

static inline struct files_target request_target(const struct request *request)
{
	return (struct files_target){ .handle = request->open->handle };
}

/* reply.c */

/* Starts a reply: what is put next is its body. */
void reply_begin(struct writer *reply);

static inline bool reply_has_body(const struct request *request)
{
	return request->reply.size > BODY_START;
}

/* Where the next byte will be, from the header. */
static inline size_t reply_offset(const struct request *request)
{
	return request->reply.size - FRAME_START;
}

/* The body that listings, notifications and queries share: a length, and that much output. */
void reply_begin_output(struct request *request);
size_t reply_output_size(const struct request *request);
void reply_end_output(struct request *request);

/* For the commands whose reply says nothing. */
nt_status reply_empty(struct request *request);
void reply_send(struct request *request);
void reply_send_interim(struct request *request);

/* Takes the reply, which is to no request. `open` is an oplock's, and NULL for a lease. */
void reply_send_break(struct connection *connection, struct writer *reply, const struct open *open);

/* negotiate.c */

/* Answers an SMB1 NEGOTIATE. Returns false if it offers no SMB2. */
bool negotiate_from_smb1(struct request *request);
bool negotiate_peek_guid(struct reader frame, uint64_t guid[2]);
nt_status negotiate_validate(struct request *request, struct reader input, struct writer *out);

/* facts.c: from the file layer's terms to Windows'. */

nt_status nt_status_of(enum status st);
uint32_t attributes_of(const struct file_attr *attr, bool is_hidden);
uint64_t size_of(const struct file_attr *attr);
uint64_t allocation_of(const struct file_attr *attr);
bool name_is_hidden(const char *name);

/* Creation, access, write and change. */
void put_times(struct writer *out, const struct file_attr *attr);

/* Those, the allocation, the size and the attributes. */
void put_open_facts(struct writer *out, const struct file_attr *attr, bool is_hidden);

/* From ACCESS_ bits. */
uint32_t rights_of(unsigned access, bool may_write);
nt_status parse_path(struct reader name, struct smb_path *path);

#endif
