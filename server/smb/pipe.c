#include "server/smb/pipe.h"

#include <stdlib.h>
#include <strings.h>

#include "proto/smb/srvsvc.h"

enum {
	MOST_PIPES = 16
}; /* for each session */

struct pipe {
	struct srvsvc *service;
	const char *shares[];
};

nt_status pipe_open(struct open *open, const char *name)
{
	struct session *session = open->tree->session;
	const struct server *server = session->connection->server;
	struct share_access access;
	const char *share;
	size_t count = 0;

	if (strcasecmp(name, "srvsvc") != 0)
		return NT_OBJECT_NAME_NOT_FOUND;
	if (session->pipe_count < MOST_PIPES)
		open->pipe = malloc(sizeof(*open->pipe) +
				    server->config->share_count * sizeof(const char *));
	if (!open->pipe)
		return NT_INSUFFICIENT_RESOURCES;
	session->pipe_count++;
	for (size_t i = 0; (share = files_share_name(server->files, i)); i++)
		if (files_attach(server->files, &session->info.caller, share, &access) == ST_OK)
			open->pipe->shares[count++] = share;
	open->pipe->service =
		srvsvc_new(session->connection->lane->smb->name, open->pipe->shares, count);
	return open->pipe->service ? NT_OK : NT_INSUFFICIENT_RESOURCES;
}

void pipe_close(struct open *open)
{
	if (!open->pipe)
		return;
	open->tree->session->pipe_count--;
	srvsvc_free(open->pipe->service);
	free(open->pipe);
}

nt_status pipe_write(struct open *open, struct reader data)
{
	return srvsvc_write(open->pipe->service, data) ? NT_OK : NT_PIPE_DISCONNECTED;
}

/* Every call is answered as it is written, so an empty pipe would stay empty. */
nt_status pipe_read(struct open *open, size_t room, struct writer *out)
{
	size_t unread = srvsvc_unread(open->pipe->service);

	if (unread == 0)
		return NT_PIPE_EMPTY;
	srvsvc_read(open->pipe->service, MIN(unread, room), out);
	return unread > room ? NT_BUFFER_OVERFLOW : NT_OK;
}
