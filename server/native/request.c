/* A request: a chain of steps, run in order until one fails. */
#include <stdlib.h>

#include "server/native/internal.h"

static void request_free(struct request *request)
{
	files_call_free(request->call);
	xdr_free((xdrproc_t)xdr_tn_request, &request->args);
	xdr_free((xdrproc_t)xdr_tn_reply, &request->reply);
	xdr_free((xdrproc_t)xdr_tn_result, &request->past.result);
	free(request->data_out);
	free(request->record);
	free(request);
}

/* Once it has had an effect, it goes on to its end. */
static bool is_out_of_term(const struct request *request)
{
	return request->args.term && !request->has_acted && request->past.state == PAST_NOTHING &&
	       !files_client_is_in_term(request->session->client, request->args.term);
}

/* Goes on from the step that it had reached. */
static enum status run(struct job *job)
{
	struct request *request = container_of(job, struct request, job);
	u_int *done = &request->reply.results.results_len;
	enum status st = redo_settle(request);

	for (; st == ST_OK && *done < request->args.steps.steps_len; ++*done) {
		const tn_step *step = &request->args.steps.steps_val[*done];
		tn_result *result = &request->reply.results.results_val[*done];

		*result = (tn_result){ .op = step->args.op };
		st = is_out_of_term(request) ? ST_LAPSED : redo_run_step(request, *done, result);
		if (st != ST_OK) {
			xdr_free((xdrproc_t)xdr_tn_result, result);
			return st;
		}
		request->has_acted |= step_effect(step) > EFFECT_NONE;
		request->data_in += step_cost(step).data_in;
		files_call_move_on(request->call);
	}
	return st;
}

/* TN_RECLAIMED waits for the last of them. */
static void note_settled(struct request *request)
{
	struct session *session = request->session;

	if (!request->counts_as_unsettled)
		return;
	request->counts_as_unsettled = false;
	atomic_fetch_sub(&session->unsettled, 1);
	for (int i = 0; i < TN_ALL_SLOTS; i++)
		if (session->slots[i].request && session->slots[i].request != request)
			job_wake(&session->slots[i].request->job);
}

static void say_parked(struct job *job)
{
	struct request *request = container_of(job, struct request, job);

	if (request->past.state != PAST_BEGUN)
		note_settled(request);
	if (!request->said_parked && !request->is_muted)
		session_call_back(request->session, TN_PARKED, RPC_BODY(u_int, &request->xid));
	request->said_parked = true;
}

static void finish(struct job *job, enum status st)
{
	struct request *request = container_of(job, struct request, job);
	struct session *session = request->session;

	note_settled(request);
	session->slots[request->args.slot].request = NULL;
	session->request_count--;
	reply_to(request, st);
	request_free(request);
	session_resume_ending(session);
}

static bool suits_slot(const tn_step *step, unsigned slot)
{
	tn_op op = step->args.op;

	if (slot < TN_FIRST_RECOVERY_SLOT)
		return slot < TN_SLOTS || step_is_urgent(step);
	return op == TN_RECLAIM || op == TN_OPEN_NAME || op == TN_RESEND || op == TN_RECLAIMED ||
	       step_is_urgent(step);
}

/* Returns false if no client that follows the protocol would have sent it. */
static bool check(const struct request *request, size_t data_size, size_t *room_out)
{
	const tn_request *args = &request->args;
	uint64_t data_in = 0, all_out = 0;

	if (args->slot >= TN_ALL_SLOTS)
		return false;
	for (u_int i = 0; i < args->steps.steps_len; i++) {
		const tn_step *step = &args->steps.steps_val[i];
		struct step_cost cost = step_cost(step);

		if (cost.data_out > TN_MAX_DATA || !suits_slot(step, args->slot))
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

/* Returns false if it is no repetition, or of one that can run again. */
static bool answer_repetition(struct session *session, const struct request *repetition)
{
	struct slot *slot = &session->slots[repetition->args.slot];
	struct request *first = slot->request;

	if (!repetition->args.serial || repetition->args.serial != slot->serial)
		return false;
	if (!first)
		return reply_again(session, slot, repetition->xid);
	if (!first->is_muted)
		return false;
	first->is_muted = false;
	first->xid = repetition->xid;
	if (first->said_parked)
		session_call_back(session, TN_PARKED, RPC_BODY(u_int, &first->xid));
	return true;
}

/* Takes the request. */
static void begin(struct request *request, size_t room_out)
{
	struct session *session = request->session;
	struct slot *slot = &session->slots[request->args.slot];

	reply_forget(slot);
	slot->serial = request->args.serial;
	if (is_refused(request) || !allocate(request, room_out)) {
		reply_to(request, is_refused(request) ? ST_DENIED : ST_NO_MEMORY);
		request_free(request);
		return;
	}
	request->job.loop = session->lane->loop;
	request->job.workers = session->server->workers;
	request->job.run = run;
	request->job.parked = say_parked;
	request->job.done = finish;
	redo_prepare(request);
	request->counts_as_unsettled = request->past.state == PAST_BEGUN;
	atomic_fetch_add(&session->unsettled, request->counts_as_unsettled);
	slot->request = request;
	session->request_count++;
	job_start(&request->job);
}

bool request_start(struct session *session, struct rpc_message *message, struct record **record)
{
	struct request *request = calloc(1, sizeof(*request));
	size_t data_size, room_out = 0;
	bool is_valid;

	if (!request)
		return false;
	request->session = session;
	request->xid = message->xid;
	request->record = *record;
	*record = NULL;
	is_valid = rpc_take(message, (xdrproc_t)xdr_tn_request, &request->args) &&
		   rpc_take_data(message, request->record, &request->data_in, &data_size) &&
		   rpc_is_used_up(message, request->record) && check(request, data_size, &room_out);
	if (is_valid && !answer_repetition(session, request)) {
		is_valid = !session->slots[request->args.slot].request;
		if (is_valid) {
			begin(request, room_out);
			return true;
		}
	}
	request_free(request);
	return is_valid;
}
