/* A frame's members, one after another: each is admitted, prepared, run and answered. */
#include <stdlib.h>

#include "server/smb/request.h"

#define MOST_PARKED_BYTES (64 * MIB)

/* Most breaks are answered sooner than this, and the interim reply would only cost time. */
enum {
	INTERIM_DELAY_MS = 2
};
enum {
	MOST_PARKED = 4096
};

static void step(struct request *request);

static void request_free(struct request *request)
{
	struct connection *connection = request->connection;

	while (request->announcing_count > 0)
		holder_answered(request->announcing[--request->announcing_count]);
	if (request->sealed_by)
		smb_session_put(request->sealed_by);
	connection->running_bytes -= request->record->size;
	list_remove(&request->in_connection);
	writer_free(&request->frame);
	writer_free(&request->reply);
	pages_clear(&request->pages);
	free(request->record);
	free(request);
	connection_review(connection);
}

static void set_parked(struct request *request, bool parked)
{
	struct connection *connection = request->connection;
	size_t bytes = request->record->size + request->weight;

	if (request->is_parked == parked)
		return;
	request->is_parked = parked;
	connection->parked_count += parked ? 1 : -1u;
	*(parked ? &connection->parked_bytes : &connection->running_bytes) += bytes;
	*(parked ? &connection->running_bytes : &connection->parked_bytes) -= bytes;
}

static void release_member(struct request *request)
{
	set_parked(request, false);
	request->connection->running_bytes -= request->weight;
	files_call_free(request->call);
	if (request->interim_timer)
		event_free(request->interim_timer);
	if (request->open)
		open_put(request->open);
	if (request->tree)
		tree_put(request->tree);
	if (request->session)
		smb_session_put(request->session);
	free(request->state);
	request->call = request->state = NULL;
	request->interim_timer = NULL;
	request->command = NULL;
	request->open = NULL;
	request->tree = NULL;
	request->session = NULL;
	request->job = (struct job){ 0 };
	request->weight = 0;
	request->is_too_many = request->must_sign = false;
}

/* [MS-SMB2] 3.3.5.2.7.2: related members fail as the create that they follow did. */
static void end_member(struct request *request)
{
	if (request->state && request->command->finish)
		request->command->finish(request);
	if (request->header.command == SMB_CREATE)
		request->last_failure = request->status;
	request->last_session_id = request->session ? request->header.session_id : 0;
	request->last_tree_id = request->header.tree_id;
	if (request->ends_connection)
		connection_end(request->connection, "a request that the protocol forbids");
	reply_send(request);
	release_member(request);
	step(request);
}

static enum status run_job(struct job *job)
{
	struct request *request = container_of(job, struct request, job);

	return request->command->run(request);
}

static void on_done(struct job *job, enum status st)
{
	struct request *request = container_of(job, struct request, job);

	if (st != ST_OK) {
		request->status = st == ST_CANCELLED && request->is_too_many
					  ? NT_INSUFFICIENT_RESOURCES
					  : nt_status_of(st);
		reply_begin(&request->reply);
	}
	end_member(request);
}

static void on_interim_due(evutil_socket_t fd, short what, void *request)
{
	reply_send_interim(request);
}

/* What is parked does not count against reading, so an acknowledgement can always come in. */
static void on_parked(struct job *job)
{
	struct request *request = container_of(job, struct request, job);
	struct connection *connection = request->connection;
	bool waits_for_break =
		request->header.command != SMB_LOCK && request->header.command != SMB_CHANGE_NOTIFY;

	if (request->is_parked)
		return;
	set_parked(request, true);
	request->is_too_many = connection->parked_count > MOST_PARKED ||
			       connection->parked_bytes > MOST_PARKED_BYTES;
	if (request->is_too_many) {
		job_cancel(job);
		return;
	}
	if (waits_for_break && request->frame.size == 0)
		request->interim_timer = evtimer_new(loop_base(job->loop), on_interim_due, request);
	if (request->interim_timer)
		timer_set_ms(request->interim_timer, INTERIM_DELAY_MS);
	else
		reply_send_interim(request);
	connection_review(connection);
}

void request_cancel(struct request *request)
{
	if (request->job.run)
		job_cancel(&request->job);
}

static struct job *job_for(struct request *request)
{
	struct server *server = request->connection->server;

	request->status = NT_OK;
	request->job.loop = request->connection->lane->loop;
	request->job.workers = request->header.command == SMB_SESSION_SETUP ? server->account_worker
									    : server->workers;
	request->job.run = run_job;
	request->job.parked = on_parked;
	request->job.done = on_done;
	return &request->job;
}

/* Posted, or a long line of requests that each end at once would nest as deep as it is long. */
void request_go_on(struct request *request)
{
	job_post(job_for(request));
}

static nt_status prepare(struct request *request)
{
	struct share_access access =
		request->tree ? request->tree->access : (struct share_access){ 0 };
	const struct command *command = request->command;

	if (command->needs >= NEEDS_SESSION) {
		request->call = files_call_new(request->connection->server->files, &request->job,
					       request->session->client, access, NULL);
		if (!request->call)
			return NT_INSUFFICIENT_RESOURCES;
	}
	request->state = calloc(1, command->state_size + 1);
	return request->state ? command->prepare(request) : NT_INSUFFICIENT_RESOURCES;
}

static bool take_member(struct request *request)
{
	struct smb_header *header = &request->header;
	struct reader start = request->rest;

	if (!take_header(&start, header) || (header->flags & HEADER_REPLY) ||
	    ++request->members > MOST_MEMBERS)
		return false;
	if (header->next &&
	    (header->next % 8 || header->next < HEADER_SIZE || header->next > start.left))
		return false;
	request->message = request->body =
		take_part(&request->rest, header->next ? header->next : request->rest.left);
	take_unused(&request->body, HEADER_SIZE);
	if (header->command == SMB_CANCEL)
		return request->members == 1 && !header->next;
	header->flags &= ~(uint32_t)HEADER_ASYNC;
	header->async_id = 0;
	request->weight = header->command == SMB_WRITE
				  ? 0
				  : MIN(MAX(header->charge, 1) * CREDIT_SIZE, LARGEST_TRANSFER);
	request->weight += request->frame.size;
	request->connection->running_bytes += request->weight;
	return credits_use(&request->connection->credits, header->message_id,
			   request->connection->suite.dialect > SMB_2_0_2 ? MAX(header->charge, 1)
									  : 1);
}

static void begin_member(struct request *request)
{
	reply_begin(&request->reply);
	if (!take_member(request)) {
		connection_end(request->connection, "a malformed message, or one without credit");
	} else if (request->header.command == SMB_CANCEL) {
		request_take_cancel(request);
	} else {
		request->status = request_admit(request);
		if (request->status == NT_OK)
			request->status = prepare(request);
		if (request->status == NT_OK && !reply_has_body(request) && request->command->run)
			job_start(job_for(request));
		else if (request->status != NT_PENDING)
			end_member(request);
		return;
	}
	release_member(request);
	step(request);
}

/* A member that ends at once calls this from within it, and is then just another turn of its loop.
 */
static void step(struct request *request)
{
	request->has_next_step = true;
	if (request->is_stepping)
		return;
	request->is_stepping = true;
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): is_stepping keeps it from being freed */
	while (request->has_next_step && request->rest.left > 0 && request->connection->stream) {
		request->has_next_step = false;
		begin_member(request);
	}
	request->is_stepping = false;
	if (request->has_next_step)
		request_free(request);
	else
		connection_review(request->connection);
}

static bool unseal(struct request *request)
{
	struct session *session;
	uint64_t session_id;

	if (!transform_session_id(request->rest, &session_id))
		return false;
	session = smb_session_find(request->connection, session_id);
	if (!session || !session->protection || request->connection->suite.cipher == CIPHER_NONE ||
	    !protection_unseal(session->protection, (uint8_t *)request->record->bytes,
			       request->record->size))
		return false;
	session->references++;
	request->sealed_by = session;
	take_unused(&request->rest, TRANSFORM_HEADER_SIZE);
	return true;
}

void smb_request_start(struct connection *connection, struct record *record)
{
	struct request *request = calloc(1, sizeof(*request));
	struct reader start = reader_of(record->bytes, record->size);
	uint32_t magic = take_u32(&start);

	if (!request) {
		free(record);
		connection_end(connection, status_text(ST_NO_MEMORY));
		return;
	}
	request->connection = connection;
	request->record = record;
	request->rest = reader_of(record->bytes, record->size);
	connection->running_bytes += record->size;
	list_append(&connection->requests, &request->in_connection);
	letters_deliver(connection->lane);
	if (magic == SMB1_MAGIC && !negotiate_from_smb1(request))
		connection_end(connection, "it speaks only SMB1");
	else if (magic == TRANSFORM_MAGIC && !unseal(request))
		connection_end(connection, "a message that cannot be decrypted");
	step(request);
}
