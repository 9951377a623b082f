/* A request: a chain of steps, run in order until one fails. */
#include <stdlib.h>

#include "server/native/internal.h"

static void request_free(struct request *request)
{
	files_call_free(request->call);
	xdr_free((xdrproc_t)xdr_tn_request, &request->args);
	xdr_free((xdrproc_t)xdr_tn_reply, &request->reply);
	free(request->data_out);
	free(request->record);
	free(request);
}

/* Goes on from the step that it had reached. */
static enum status run(struct job *job)
{
	struct request *request = container_of(job, struct request, job);
	u_int *done = &request->reply.results.results_len;

	for (; *done < request->args.steps.steps_len; ++*done) {
		const tn_step *step = &request->args.steps.steps_val[*done];
		tn_result *result = &request->reply.results.results_val[*done];
		enum status st;

		*result = (tn_result){ .op = step->args.op };
		st = step_run(request, step, result);
		if (st != ST_OK) {
			xdr_free((xdrproc_t)xdr_tn_result, result);
			return st;
		}
		request->data_in += step_cost(step).data_in;
		files_call_move_on(request->call);
	}
	return ST_OK;
}

static void say_parked(struct job *job)
{
	struct request *request = container_of(job, struct request, job);

	if (!request->said_parked)
		session_call_back(request->session, TN_PARKED, RPC_BODY(u_int, &request->xid));
	request->said_parked = true;
}

static void free_data(const void *data, size_t size, void *context)
{
	free((void *)data);
}

static void send_reply(struct request *request, enum status st)
{
	struct rpc_body body = RPC_BODY(tn_reply, &request->reply);

	request->reply.status = st;
	body.has_data = true;
	body.data = request->data_out;
	body.data_size = request->data_out_size;
	body.release = free_data;
	request->data_out = NULL;
	session_reply(request->session, request->xid, body);
}

static void finish(struct job *job, enum status st)
{
	struct request *request = container_of(job, struct request, job);
	struct session *session = request->session;

	session->slots[request->args.slot] = NULL;
	session->request_count--;
	send_reply(request, st);
	request_free(request);
	session_resume_ending(session);
}

/* Returns false if no client that follows the protocol would have sent it. */
static bool check(const struct request *request, size_t data_size, size_t *room_out)
{
	const tn_request *args = &request->args;
	uint64_t data_in = 0, all_out = 0;

	if (args->slot >= TN_ALL_SLOTS || request->session->slots[args->slot])
		return false;
	for (u_int i = 0; i < args->steps.steps_len; i++) {
		const tn_step *step = &args->steps.steps_val[i];
		struct step_cost cost = step_cost(step);

		if (cost.data_out > TN_MAX_DATA ||
		    (args->slot >= TN_SLOTS && !step_is_urgent(step)))
			return false;
		data_in += cost.data_in;
		all_out += cost.data_out + cost.other_out;
		*room_out += cost.data_out;
	}
	return data_in == data_size && data_size <= TN_MAX_DATA && all_out <= TN_MAX_DATA;
}

/* A client that has been dismissed stays only to write back. */
static bool is_refused(const struct request *request)
{
	for (u_int i = 0; request->session->dismissed && i < request->args.steps.steps_len; i++)
		if (!step_is_urgent(&request->args.steps.steps_val[i]))
			return true;
	return false;
}

static bool allocate(struct request *request, size_t room_out)
{
	struct session *session = request->session;
	const uint64_t key[2] = { request->args.key };

	request->call = files_call_new(session->server->files, &request->job, session->client,
				       session->access, key[0] ? key : NULL);
	request->reply.results.results_val =
		calloc(request->args.steps.steps_len + 1, sizeof(tn_result));
	request->data_out = malloc(MAX(room_out, 1));
	return request->call && request->reply.results.results_val && request->data_out;
}

bool request_start(struct session *session, struct rpc_message *message, struct record **record)
{
	struct request *request = calloc(1, sizeof(*request));
	size_t data_size, room_out = 0;

	if (!request)
		return false;
	request->session = session;
	request->xid = message->xid;
	request->record = *record;
	*record = NULL;
	if (!rpc_take(message, (xdrproc_t)xdr_tn_request, &request->args) ||
	    !rpc_take_data(message, request->record, &request->data_in, &data_size) ||
	    !rpc_is_used_up(message, request->record) || !check(request, data_size, &room_out)) {
		request_free(request);
		return false;
	}
	if (is_refused(request) || !allocate(request, room_out)) {
		send_reply(request, is_refused(request) ? ST_DENIED : ST_NO_MEMORY);
		request_free(request);
		return true;
	}
	request->job.loop = session->lane->loop;
	request->job.workers = session->server->workers;
	request->job.run = run;
	request->job.parked = say_parked;
	request->job.done = finish;
	session->slots[request->args.slot] = request;
	session->request_count++;
	job_start(&request->job);
	return true;
}
