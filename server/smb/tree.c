/* Connecting to a share, and leaving it: [MS-SMB2] 3.3.5.7 and 3.3.5.8. */
#include <stdlib.h>
#include <strings.h>

#include "server/smb/request.h"

enum {
	MOST_TREES = 1024
}; /* for each session */
enum {
	SHARE_IS_DISK = 1,
	SHARE_IS_PIPE = 2
};
enum {
	SHARE_NEVER_CACHED_OFFLINE = 0x30,
	SHARE_ENCRYPTS = 0x8000
};

struct tree *tree_find(struct session *session, uint32_t id)
{
	list_each(at, &session->trees)
		if (container_of(at, struct tree, in_session)->id == id)
			return container_of(at, struct tree, in_session);
	return NULL;
}

void tree_put(struct tree *tree)
{
	if (--tree->references > 0)
		return;
	smb_session_put(tree->session);
	free(tree);
}

/* What waits on an open ends when that is closed; a create has none yet. */
void tree_end(struct tree *tree)
{
	if (tree->ended)
		return;
	tree->ended = true;
	list_each_safe(at, &tree->opens)
		open_end(container_of(at, struct open, in_tree), true);
	list_each(at, &tree->session->connection->requests) {
		struct request *request = container_of(at, struct request, in_connection);

		if (request->tree == tree && request->header.command == SMB_CREATE)
			request_cancel(request);
	}
	list_remove(&tree->in_session);
	tree->session->tree_count--;
	tree_put(tree);
}

static nt_status attach(const struct request *request, const char *name,
			struct share_access *access)
{
	const struct session *session = request->session;
	enum status st;

	if (session->is_anonymous)
		return NT_ACCESS_DENIED;
	if (strcasecmp(name, "IPC$") == 0)
		return NT_OK;
	st = files_attach(request->connection->server->files, &session->info.caller, name, access);
	if (st != ST_OK)
		return nt_status_of(st);
	if (!session->protection &&
	    (access->config->require_signing || access->config->require_encryption))
		return NT_ACCESS_DENIED;
	return access->config->require_encryption &&
			       request->connection->suite.cipher == CIPHER_NONE
		       ? NT_ACCESS_DENIED
		       : NT_OK;
}

static struct tree *tree_new(struct session *session, struct share_access access)
{
	struct tree *tree = session->tree_count < MOST_TREES ? calloc(1, sizeof(*tree)) : NULL;

	if (!tree)
		return NULL;
	do
		tree->id = ++session->last_tree_id;
	while (tree->id == 0 || tree->id == UINT32_MAX || tree_find(session, tree->id));
	tree->session = session;
	tree->access = access;
	tree->references = 1;
	list_init(&tree->opens);
	list_append(&session->trees, &tree->in_session);
	session->tree_count++;
	session->references++;
	return tree;
}

static nt_status connect_tree(struct request *request)
{
	struct reader *body = &request->body, written;
	struct share_access access = { 0 };
	char path[PATH_MAX], *name;
	struct tree *tree;
	nt_status status;
	uint16_t path_at;

	take_unused(body, 2);
	path_at = take_u16(body);
	written = request_buffer(request, path_at, take_u16(body));
	/* On 3.1.1 this signature is what proves that nobody tampered with the negotiation. */
	request->ends_connection = request->connection->suite.dialect == SMB_3_1_1 &&
				   request->session->protection && !request->must_sign &&
				   !request->sealed_by;
	if (written.bad || request->ends_connection || !utf16_decode(written, path, sizeof(path)))
		return NT_INVALID_PARAMETER;
	name = strrchr(path, '\\');
	status = attach(request, name ? name + 1 : path, &access);
	tree = status == NT_OK ? tree_new(request->session, access) : NULL;
	if (!tree)
		return status == NT_OK ? NT_INSUFFICIENT_RESOURCES : status;
	request->header.tree_id = tree->id;
	put_u16(&request->reply, 16);
	put_u16(&request->reply, access.share ? SHARE_IS_DISK : SHARE_IS_PIPE);
	put_u32(&request->reply, !access.share			     ? SHARE_NEVER_CACHED_OFFLINE
				 : access.config->require_encryption ? SHARE_ENCRYPTS
								     : 0);
	put_u32(&request->reply, 0);
	put_u32(&request->reply,
		access.may_write || !access.share ? FILE_ALL_RIGHTS : FILE_READING_RIGHTS);
	return NT_OK;
}

const struct command tree_connect_command = { .size = 9,
					      .needs = NEEDS_SESSION,
					      .prepare = connect_tree };

static nt_status disconnect_tree(struct request *request)
{
	tree_end(request->tree);
	return reply_empty(request);
}

const struct command tree_disconnect_command = { .size = 4,
						 .needs = NEEDS_TREE,
						 .prepare = disconnect_tree };
