/* Running a COMPOUND: one operation at a time is decoded, checked, run and answered. */
#include "server/nfs/v4/compound.h"

#include "util/text.h"

enum {
	PATIENCE_MS = 1000,	      /* a request that waits keeps one of its client's slots */
	PATIENCE_FOR_SIZE_MS = 10000, /* a retry would have to ask the holder anew */
	LARGEST_CHANGES_RESULT = 160  /* OPEN's */
};

static enum status check_position(struct compound *compound)
{
	bool is_sequence = compound->number == NFS4_SEQUENCE;

	if (compound->done > 0 && is_sequence)
		return refuse4(compound, NFS4ERR_SEQUENCE_POS);
	if (compound->done > 0 || is_sequence)
		return compound->is_uncached_retry ? refuse4(compound, NFS4ERR_RETRY_UNCACHED_REP)
						   : ST_OK;
	if (!(compound->operation->needs & ALONE))
		return refuse4(compound, NFS4ERR_OP_NOT_IN_SESSION);
	return is_last_operation(compound) ? ST_OK : refuse4(compound, NFS4ERR_NOT_ONLY_OP);
}

static enum status check_files(struct compound *compound, unsigned needs)
{
	const struct nfs_file *file = &compound->current.file;

	if ((needs & WITH_SAVED) && !compound->saved.is_set)
		return refuse4(compound, NFS4ERR_NOFILEHANDLE);
	if (!(needs & (ON_FILE | IN_EXPORT | ON_DATA)))
		return ST_OK;
	if (!compound->current.is_set)
		return refuse4(compound, NFS4ERR_NOFILEHANDLE);
	if ((needs & ON_DATA) && !S_ISREG(file->type))
		return check_regular(compound, file);
	if (!file->export)
		return needs & IN_EXPORT ? ST_READ_ONLY : ST_OK;
	return nfs_enter(&compound->base, file->export);
}

static enum status begin_operation(struct compound *compound)
{
	struct nfs_request *request = &compound->base;
	bool has_number = rpc_take(&request->message, TAKES(u_int), &compound->number);
	const struct operation4 *operation =
		has_number ? operation4_numbered(compound->number, compound->head.minor) : NULL;
	enum status st;

	compound->has_begun = true;
	compound->operation = operation;
	compound->number = operation ? compound->number : NFS4_ILLEGAL;
	memset(&compound->args, 0, sizeof(compound->args));
	memset(&compound->progress, 0, sizeof(compound->progress));
	writer_u32(&request->reply, compound->number);
	compound->result_at = writer_gap(&request->reply);
	if (!operation)
		return refuse4(compound, has_number ? NFS4ERR_OP_ILLEGAL : NFS4ERR_BADXDR);
	st = check_position(compound);
	if (st != ST_OK || !operation->run)
		return st == ST_OK ? ST_UNSUPPORTED : st;
	if (operation->decode && !rpc_take(&request->message, operation->decode, &compound->args))
		return refuse4(compound, NFS4ERR_BADXDR);
	if ((operation->needs & CHANGES) && reply_excess(compound, LARGEST_CHANGES_RESULT))
		return refuse4(compound, reply_excess(compound, LARGEST_CHANGES_RESULT));
	return check_files(compound, operation->needs);
}

static enum status try_operation(struct compound *compound)
{
	struct nfs_request *request = &compound->base;
	unsigned needs = compound->operation->needs;
	enum status st;

	nfs_request_look(request,
			 (needs & LOOKS) || (!(needs & ENROLLS) &&
					     !files_in_grace(request->nfs->server->files)));
	if (!(needs & LOCKED))
		return compound->operation->run(compound);
	pthread_mutex_lock(&compound->v4->lock);
	st = compound->session && compound->session->client->has_ended
		     ? refuse4(compound, NFS4ERR_EXPIRED)
		     : compound->operation->run(compound);
	pthread_mutex_unlock(&compound->v4->lock);
	return st;
}

static uint32_t error_of(const struct compound *compound, enum status st)
{
	const struct nfs_request *request = &compound->base;
	bool takes_name = compound->number == NFS4_REMOVE || compound->number == NFS4_RENAME;

	if (st == ST_OK || request->refusal)
		return nfs_error(request, st);
	switch (st) {
	case ST_SHARING_VIOLATION:
		if (compound->number == NFS4_OPEN)
			return NFS4ERR_SHARE_DENIED;
		return takes_name ? NFS4ERR_FILE_OPEN : NFS4ERR_LOCKED;
	case ST_LOCKED:
		return NFS4ERR_LOCKED;
	case ST_BAD_HANDLE:
		return NFS4ERR_BAD_STATEID;
	case ST_LAPSED:
		return NFS4ERR_EXPIRED;
	case ST_DEADLOCK:
		return NFS4ERR_DEADLOCK;
	case ST_NO_XATTR:
		return NFS4ERR_NOXATTR;
	case ST_CANCELLED:
		if ((compound->operation->needs & SAYS_GRACE) &&
		    files_in_grace(request->nfs->server->files))
			return NFS4ERR_GRACE;
		return nfs_error(request, st);
	default:
		return nfs_error(request, st);
	}
}

static void take_result_back(struct compound *compound)
{
	struct rpc_writer *reply = &compound->base.reply;

	reply->size = MIN(reply->size, compound->result_at + BYTES_PER_XDR_UNIT);
	pages_clear(&reply->pages);
	if (compound->number == NFS4_SETATTR) /* whose result always says what was set */
		writer_u32(reply, 0);
}

static void end_operation(struct compound *compound, enum status st)
{
	struct nfs_request *request = &compound->base;
	uint32_t error = error_of(compound, st);

	if (error != NFS_OK && !compound->progress.keeps_result)
		take_result_back(compound);
	if (error == NFS_OK && !compound->is_replayed) {
		error = reply_excess(compound, 0);
		if (error != NFS_OK)
			take_result_back(compound);
	}
	if (!compound->is_replayed)
		writer_patch(&request->reply, compound->result_at, error);
	if (compound->progress.handle)
		files_client_close(request->client, compound->progress.handle);
	if (compound->operation && compound->operation->decode)
		xdr_free(compound->operation->decode, &compound->args);
	nfs_request_move_on(request);
	compound->error = error;
	compound->has_begun = false;
	compound->done++;
}

static enum status run(struct nfs_request *request)
{
	struct compound *compound = compound_of(request);

	while (compound->done < compound->head.count && compound->error == NFS_OK &&
	       !compound->is_replayed) {
		enum status st = compound->has_begun ? ST_OK : begin_operation(compound);

		if (st == ST_OK)
			st = try_operation(compound);
		if (status_is_unfinished(st) || st == ST_CANCELLED)
			return st;
		end_operation(compound, st);
	}
	return ST_OK;
}

static uint32_t patience_ms(struct nfs_request *request)
{
	bool looks = compound_of(request)->operation->needs & LOOKS;

	return looks && !files_in_grace(request->nfs->server->files) ? PATIENCE_FOR_SIZE_MS
								     : PATIENCE_MS;
}

static void finish(struct nfs_request *request, enum status st)
{
	struct compound *compound = compound_of(request);

	if (compound->has_begun)
		end_operation(compound, st);
	if (!compound->is_replayed) {
		writer_patch(&request->reply, compound->status_at, compound->error);
		writer_patch(&request->reply, compound->count_at, compound->done);
	}
	if (compound->session)
		slot_release(compound);
}

void nfs4_start(struct nfs_connection *connection, struct record **record,
		const struct rpc_message *message, const struct nfs_caller *caller)
{
	static const struct nfs_handlers handlers = { run, patience_ms, finish };
	struct compound *compound =
		nfs_request_new(connection, record, message, caller, sizeof(*compound));
	struct nfs_request *request = (struct nfs_request *)compound;

	if (!compound)
		return;
	if (message->procedure.number != NFS4_COMPOUND) {
		nfs_request_refuse(request, PROC_UNAVAIL);
		return;
	}
	if (!rpc_take(&request->message, TAKES(nfs4_head), &compound->head)) {
		nfs_request_refuse(request, GARBAGE_ARGS);
		return;
	}
	connection->has_sent_v4 = true;
	compound->v4 = connection->nfs->v4;
	compound->status_at = writer_gap(&request->reply);
	writer_opaque(&request->reply, compound->head.tag.bytes, compound->head.tag.size);
	compound->count_at = writer_gap(&request->reply);
	if (compound->head.minor != 1 && compound->head.minor != 2)
		compound->error = NFS4ERR_MINOR_VERS_MISMATCH;
	else if (!text_is_utf8(compound->head.tag.bytes, compound->head.tag.size))
		compound->error = NFSERR_INVAL;
	nfs_request_start(request, &handlers);
}
