/* A call's life: whose it is, which protocol runs it, how long it may wait, and its error. */
#include <stdlib.h>

#include "server/nfs/v3/v3.h"
#include "server/nfs/v4/v4.h"

static void request_end(struct nfs_request *request)
{
	struct nfs_connection *connection = request->connection;

	list_remove(&request->in_connection);
	connection->request_count--;
	nfs_connection_send(connection, &request->reply);
	if (request->patience)
		event_free(request->patience);
	free(request->record);
	free(request);
	nfs_connection_review(connection);
}

/* To be told to try again after half of a change would be to make that half twice. */
static bool must_finish(const struct nfs_request *request)
{
	return request->has_changed || request->had_changed;
}

static enum status run(struct job *job)
{
	struct nfs_request *request = container_of(job, struct nfs_request, job);
	enum status st = request->handlers->run(request);

	if (st != ST_CANCELLED || !must_finish(request))
		return st;
	atomic_store(&job->cancelled, false);
	return atomic_load(&request->nfs->is_closing) ? st : ST_RACED;
}

static void lose_patience(evutil_socket_t fd, short what, void *job)
{
	job_cancel(job);
}

static void on_parked(struct job *job)
{
	struct nfs_request *request = container_of(job, struct nfs_request, job);
	uint32_t ms;

	if (request->patience && evtimer_pending(request->patience, NULL))
		return;
	ms = request->handlers->patience_ms(request);
	if (ms == WAIT_FOREVER || must_finish(request))
		return;
	if (!request->patience)
		request->patience = evtimer_new(loop_base(job->loop), lose_patience, job);
	if (request->patience)
		timer_set_ms(request->patience, ms);
	else
		job_cancel(job);
}

static void on_done(struct job *job, enum status st)
{
	struct nfs_request *request = container_of(job, struct nfs_request, job);

	files_call_free(request->call);
	request->call = NULL;
	request->handlers->finish(request, st);
	request_end(request);
}

void *nfs_request_new(struct nfs_connection *connection, struct record **record,
		      const struct rpc_message *message, const struct nfs_caller *caller,
		      size_t size)
{
	struct nfs_request *request = calloc(1, size);

	if (!request) {
		nfs_connection_end(connection, status_text(ST_NO_MEMORY));
		return NULL;
	}
	request->nfs = connection->nfs;
	request->connection = connection;
	request->record = *record;
	*record = NULL;
	request->message = *message;
	request->caller = *caller;
	writer_begin_reply(&request->reply, message->xid, SUCCESS);
	list_append(&connection->requests, &request->in_connection);
	connection->request_count++;
	nfs_connection_review(connection);
	return request;
}

void nfs_request_start(struct nfs_request *request, const struct nfs_handlers *handlers)
{
	request->handlers = handlers;
	request->job.loop = request->connection->route.lane->loop;
	request->job.workers = request->nfs->server->workers;
	request->job.run = run;
	request->job.parked = on_parked;
	request->job.done = on_done;
	job_start(&request->job);
}

void nfs_request_refuse(struct nfs_request *request, enum accept_stat why)
{
	writer_begin_reply(&request->reply, request->message.xid, why);
	request_end(request);
}

void nfs_request_move_on(struct nfs_request *request)
{
	if (request->call)
		files_call_move_on(request->call);
	request->refusal = 0;
	request->had_changed |= request->has_changed;
	request->has_changed = false;
	request->to_sync_count = 0;
	for (int i = 0; i < MOST_BRACKETS; i++)
		request->brackets[i].has_after = request->brackets[i].is_exact = false;
}

void nfs_request_look(struct nfs_request *request, bool only_looks)
{
	request->only_looks = only_looks;
	if (request->call)
		files_call_look(request->call, only_looks);
}

static bool read_caller(const struct rpc_credential *credential, struct nfs_caller *caller)
{
	unix_credential sent = { .groups.groups_val = caller->groups };
	XDR xdr;

	*caller = (struct nfs_caller){ .is_known = credential->flavor == AUTH_SYS };
	if (!caller->is_known)
		return credential->flavor == AUTH_NONE;
	xdrmem_create(&xdr, (char *)credential->body.bytes, credential->body.size, XDR_DECODE);
	if (!xdr_unix_credential(&xdr, &sent) || sent.machine.size > MAX_MACHINE_NAME)
		return false;
	caller->uid = sent.uid;
	caller->gid = sent.gid;
	caller->group_count = sent.groups.groups_len;
	return true;
}

/* Returns false if it is a protocol's to answer. */
static bool answer_at_once(const struct nfs_connection *connection,
			   const struct rpc_message *message, struct nfs_caller *caller,
			   struct rpc_writer *reply)
{
	const struct rpc_procedure *called = &message->procedure;
	uint32_t latest = called->program == NFS_PROGRAM ? 4 : MOUNT_VERSION;

	if (!read_caller(&message->credential, caller)) {
		writer_deny(reply, message->xid, AUTH_ERROR, AUTH_BADCRED);
	} else if (called->program != NFS_PROGRAM && called->program != MOUNT_PROGRAM) {
		writer_begin_reply(reply, message->xid, PROG_UNAVAIL);
	} else if (called->version < 3 || called->version > latest) {
		writer_begin_reply(reply, message->xid, PROG_MISMATCH);
		writer_u32(reply, 3);
		writer_u32(reply, latest);
	} else if (called->number == NULLPROC) {
		writer_begin_reply(reply, message->xid, SUCCESS);
	} else if (connection->is_stranger) {
		writer_deny(reply, message->xid, AUTH_ERROR, AUTH_TOOWEAK);
	} else {
		return false;
	}
	return true;
}

void nfs_request_arrive(struct nfs_connection *connection, struct record *record,
			const struct rpc_message *message)
{
	struct rpc_writer reply = { 0 };
	struct nfs_caller caller;

	if (answer_at_once(connection, message, &caller, &reply))
		nfs_connection_send(connection, &reply);
	else if (message->procedure.program == MOUNT_PROGRAM)
		mount_start(connection, &record, message, &caller);
	else if (message->procedure.version == 3)
		nfs3_start(connection, &record, message, &caller);
	else
		nfs4_start(connection, &record, message, &caller);
	free(record);
}

uint32_t nfs_error(const struct nfs_request *request, enum status st)
{
	static const uint32_t errors[ST_RACED + 1] = {
		[ST_NOT_FOUND] = NFSERR_NOENT,
		[ST_PATH_NOT_FOUND] = NFSERR_NOENT,
		[ST_EXISTS] = NFSERR_EXIST,
		[ST_DENIED] = NFSERR_ACCESS,
		[ST_READ_ONLY] = NFSERR_ROFS,
		[ST_NOT_DIRECTORY] = NFSERR_NOTDIR,
		[ST_IS_DIRECTORY] = NFSERR_ISDIR,
		[ST_NOT_EMPTY] = NFSERR_NOTEMPTY,
		[ST_NAME_TOO_LONG] = NFSERR_NAMETOOLONG,
		[ST_SYMLINK] = NFSERR_INVAL,
		[ST_OUTSIDE] = NFSERR_ACCESS,
		[ST_CROSS_DEVICE] = NFSERR_XDEV,
		[ST_NO_SPACE] = NFSERR_NOSPC,
		[ST_QUOTA] = NFSERR_DQUOT,
		[ST_TOO_BIG] = NFSERR_FBIG,
		[ST_INVALID] = NFSERR_INVAL,
		[ST_UNSUPPORTED] = NFSERR_NOTSUPP,
		[ST_NO_MEMORY] = NFSERR_DELAY,
		[ST_TOO_MANY_OPEN] = NFSERR_DELAY,
		[ST_TOO_MANY_LINKS] = NFSERR_MLINK,
		[ST_RANGE] = NFSERR_INVAL,
		[ST_STALE] = NFSERR_STALE,
		[ST_SHARING_VIOLATION] = NFSERR_ACCESS,
		[ST_DELETE_PENDING] = NFSERR_ACCESS,
		[ST_CANCELLED] = NFSERR_DELAY,
		[ST_BUSY] = NFSERR_DELAY,
		[ST_IN_USE] = NFSERR_ACCESS,
		[ST_LOCKED] = NFSERR_ACCESS,
	};

	if (st == ST_OK)
		return NFS_OK;
	if (request->refusal)
		return request->refusal;
	if (!errors[st] || (errors[st] == NFSERR_DELAY && request->has_changed))
		return NFSERR_IO;
	return errors[st];
}
