/* The checks that come before every command: [MS-SMB2] 3.3.5.2. */
#include "server/smb/request.h"

#define MOST_UNSENT_IN_COMPOUND (64 * MIB)
#define INHERITED_ID UINT64_MAX

static const struct command *const commands[SMB_COMMANDS] = {
	[SMB_NEGOTIATE] = &negotiate_command,
	[SMB_SESSION_SETUP] = &session_setup_command,
	[SMB_LOGOFF] = &logoff_command,
	[SMB_TREE_CONNECT] = &tree_connect_command,
	[SMB_TREE_DISCONNECT] = &tree_disconnect_command,
	[SMB_CREATE] = &create_command,
	[SMB_CLOSE] = &close_command,
	[SMB_FLUSH] = &flush_command,
	[SMB_READ] = &read_command,
	[SMB_WRITE] = &write_command,
	[SMB_LOCK] = &lock_command,
	[SMB_IOCTL] = &ioctl_command,
	[SMB_ECHO] = &echo_command,
	[SMB_QUERY_DIRECTORY] = &query_directory_command,
	[SMB_CHANGE_NOTIFY] = &change_notify_command,
	[SMB_QUERY_INFO] = &query_info_command,
	[SMB_SET_INFO] = &set_info_command,
	[SMB_OPLOCK_BREAK] = &oplock_ack_command,
};

const struct command echo_command = { .size = 4, .prepare = reply_empty };

static bool is_related(const struct request *request)
{
	return request->header.flags & HEADER_RELATED;
}

static nt_status forbid(struct request *request)
{
	request->ends_connection = true;
	return NT_ACCESS_DENIED;
}

static nt_status check_signature(struct request *request, struct session *session)
{
	bool is_signed = request->header.flags & HEADER_SIGNED;

	if (request->sealed_by)
		return session == request->sealed_by ? NT_OK : NT_ACCESS_DENIED;
	if (!session->protection)
		return NT_OK;
	if (is_signed ? !protection_verify(session->protection, request->message.at,
					   request->message.left)
		      : session->must_sign && request->header.command != SMB_CANCEL)
		return NT_ACCESS_DENIED;
	request->must_sign = is_signed;
	return NT_OK;
}

/* Whatever names a session is checked against it, even if the command needs none. */
static nt_status find_session(struct request *request)
{
	struct smb_header *header = &request->header;

	if (is_related(request) && request->members > 1) {
		header->session_id = request->last_session_id;
		header->tree_id = request->last_tree_id;
	} else {
		request->last_open_id = 0;
		request->last_failure = is_related(request) ? NT_INVALID_PARAMETER : NT_OK;
	}
	request->session = smb_session_find(request->connection, header->session_id);
	if (!request->session)
		return is_related(request) ? NT_INVALID_PARAMETER : NT_OK;
	request->session->references++;
	return check_signature(request, request->session);
}

static nt_status check_protection(const struct request *request)
{
	const struct share_config *share = request->tree ? request->tree->access.config : NULL;

	if (request->sealed_by)
		return NT_OK;
	if (request->session->must_encrypt ||
	    (share &&
	     (share->require_encryption || (share->require_signing && !request->must_sign))))
		return NT_ACCESS_DENIED;
	return NT_OK;
}

static nt_status find_tree(struct request *request)
{
	request->tree = tree_find(request->session, request->header.tree_id);
	if (!request->tree)
		return NT_NETWORK_NAME_DELETED;
	request->tree->references++;
	return NT_OK;
}

nt_status request_find_open(struct request *request, struct reader *id)
{
	uint64_t persistent = take_u64(id), open_id = take_u64(id);

	if (is_related(request) && request->last_failure != NT_OK)
		return request->last_failure;
	if (is_related(request) && (request->last_open_id || open_id == INHERITED_ID))
		persistent = open_id = request->last_open_id;
	request->open = persistent == open_id ? open_find(request->tree, open_id) : NULL;
	if (!request->open)
		return NT_FILE_CLOSED;
	request->open->references++;
	request->last_open_id = open_id;
	return NT_OK;
}

static nt_status find_command(struct request *request)
{
	struct reader body = request->body;
	uint16_t size = take_u16(&request->body);
	const struct command *command =
		request->header.command < SMB_COMMANDS ? commands[request->header.command] : NULL;

	if (command == &oplock_ack_command && size == lease_ack_command.size)
		command = &lease_ack_command;
	/* An odd size counts the first byte of a buffer that may be empty. */
	if (!command || size != command->size || body.left < (size & ~1u))
		return NT_INVALID_PARAMETER;
	request->command = command;
	return NT_OK;
}

nt_status request_admit(struct request *request)
{
	struct connection *connection = request->connection;
	bool negotiates = request->header.command == SMB_NEGOTIATE;
	struct reader id;
	nt_status status;

	if (negotiates != (connection->suite.dialect == 0) ||
	    (negotiates && (request->members > 1 || request->header.next)))
		return forbid(request);
	status = find_session(request);
	if (status == NT_OK && is_related(request) && request->members == 1)
		status = NT_INVALID_PARAMETER;
	if (status == NT_OK)
		status = find_command(request);
	if (status != NT_OK || request->command->needs == NEEDS_CONNECTION)
		return status;
	if (!request->session || !request->session->client)
		return request->session ? NT_ACCESS_DENIED : NT_USER_SESSION_DELETED;
	if (request->members > 1 &&
	    evbuffer_get_length(stream_output(connection->stream)) > MOST_UNSENT_IN_COMPOUND)
		return NT_INSUFFICIENT_RESOURCES;
	status = request->command->needs >= NEEDS_TREE ? find_tree(request) : NT_OK;
	if (status == NT_OK)
		status = check_protection(request);
	id = reader_part(request->message, HEADER_SIZE + request->command->open_id_at, 16);
	return status == NT_OK && request->command->needs == NEEDS_OPEN
		       ? request_find_open(request, &id)
		       : status;
}

/* It has no reply. One that names no session can do no more than the loss of the connection would.
 */
void request_take_cancel(struct request *request)
{
	const struct smb_header *header = &request->header;

	if (find_session(request) != NT_OK)
		return;
	list_each(at, &request->connection->requests) {
		struct request *other = container_of(at, struct request, in_connection);

		if (header->flags & HEADER_ASYNC
			    ? other->header.async_id == header->async_id && header->async_id
			    : other->header.message_id == header->message_id)
			request_cancel(other);
	}
}

bool request_pays_for(const struct request *request, uint64_t size)
{
	return size <= connection_largest_transfer(request->connection) &&
	       size <= MAX(request->header.charge, 1) * CREDIT_SIZE;
}

struct reader request_buffer(const struct request *request, uint64_t offset, uint64_t size)
{
	struct reader buffer = reader_part(request->message, offset, size);

	buffer.bad |= size > 0 && offset < HEADER_SIZE + (request->command->size & ~1u);
	return buffer;
}
