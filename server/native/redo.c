/* Making a change at most once, though the server is killed and the request is sent again. */
#include <sys/stat.h>

#include "server/native/steps.h"
#include "util/clock.h"

static const tn_step *step_at(const struct request *request, unsigned index)
{
	return &request->args.steps.steps_val[index];
}

void redo_prepare(struct request *request)
{
	if (request->session->flags & TN_REMEMBERED)
		journal_read(request->session->journal, &request->args, &request->past);
	/* The journal has room for one change of a request's. */
	if (request->past.state == PAST_NOT_DONE &&
	    steps_effect(step_at(request, 0), request->past.index) <= EFFECT_ON_SESSION)
		request->past.state = PAST_NOTHING;
}

/* It is finished only if the file shows nothing of anybody else's. */
static enum status settle_write(struct request *request, const struct target *target, bool *is_done)
{
	const struct past_step *past = &request->past;
	const tn_written *marked = &past->result.tn_result_u.written;
	const tn_write *write = &step_at(request, past->index)->args.tn_args_u.write;
	const struct timespec changed = time_from_wire(marked->attr.changed);
	struct resend_args args = {
		.offset = marked->offset,
		.data = request->data_in,
		.size = write->length,
		.true_at = write->append ? INT64_MAX : timespec_ns(changed),
		.only_extends = write->append,
	};

	for (unsigned i = 0; i < past->index; i++)
		args.data = (const char *)args.data + step_cost(step_at(request, i)).data_in;
	*is_done = true;
	return files_resend(request->call, &target->is, &args);
}

static void take_made(tn_result *result, const struct file_attr *made)
{
	if (result->op == TN_OPEN)
		result->tn_result_u.opened.attr = attr_to_wire(made);
	else if (result->op != TN_LINK)
		result->tn_result_u.attr = attr_to_wire(made);
}

/* In the grace period nobody else has been let in, so the name shows whether the change was made.
 */
static enum status settle_name(struct request *request, const struct target *target, bool *is_done)
{
	tn_result *result = &request->past.result;
	struct file_attr found;
	enum status st = files_stat_in_grace(request->call, &target->is, &found);
	bool exists = st == ST_OK;
	tn_id id = exists ? id_to_wire(&found.id) : (tn_id){ 0 };

	if (st != ST_OK && st != ST_NOT_FOUND)
		return st;
	if (result->op == TN_REMOVE)
		*is_done = !wire_id_equal(&id, &result->tn_result_u.attr.id);
	else if (result->op == TN_RENAME)
		*is_done = wire_id_equal(&id, &result->tn_result_u.renamed.moved.id);
	else if ((*is_done = exists))
		take_made(result, &found);
	return ST_OK;
}

enum status redo_settle(struct request *request)
{
	struct past_step *past = &request->past;
	const tn_step *step = step_at(request, past->index);
	struct target target;
	enum status st = ST_OK;
	bool is_done = false;

	if (past->state == PAST_NOTHING)
		return ST_OK;
	if (steps_effect(step_at(request, 0), past->index) > EFFECT_ON_SESSION)
		return ST_UNCERTAIN;
	if (past->state != PAST_BEGUN)
		return ST_OK;
	if (!files_client_is_in_grace(request->session->client))
		return ST_UNCERTAIN;
	if (!request->job.may_block)
		return ST_WOULD_BLOCK;
	if (step->args.op == TN_RENAME)
		name_from_wire(&step->args.tn_args_u.rename.to, &target);
	else if (step->args.op == TN_LINK)
		name_from_wire(&step->args.tn_args_u.new_name, &target);
	else
		st = target_from_wire(request, &step->target, &target);
	if (st == ST_OK)
		st = (step->args.op == TN_WRITE ? settle_write : settle_name)(request, &target,
									      &is_done);
	if (st != ST_OK)
		return status_is_unfinished(st) ? st : ST_UNCERTAIN;
	files_call_move_on(request->call);
	journal_write(request->session->journal, &request->args, past->index,
		      is_done ? PAST_DONE : PAST_NOT_DONE, is_done ? &past->result : NULL);
	past->state = is_done ? PAST_DONE : PAST_NOTHING;
	return ST_OK;
}

/* The file was made or emptied, but its handle went with the process. */
static enum status open_again(struct request *request, const tn_step *first, tn_result *result)
{
	const tn_opened *opened = &request->past.result.tn_result_u.opened;
	const struct file_id id = id_from_wire(&opened->attr.id);
	tn_step step = { { TN_BY_NAME,
			   { .name = { (tn_id *)&opened->attr.id, (char *)"", false } } },
			 first->args };
	enum status st;

	step.args.tn_args_u.open.disposition = TN_OPEN_EXISTING;
	files_call_restore(request->call, &id);
	st = step_run(request, &step, result);
	files_call_restore(request->call, NULL);
	result->tn_result_u.opened.action = opened->action;
	return st;
}

static enum status repeat_result(struct request *request, const tn_step *step, tn_result *result)
{
	enum status st = ST_OK;

	if (step->args.op == TN_OPEN) {
		st = open_again(request, step, result);
	} else {
		*result = request->past.result;
		request->past.result = (tn_result){ 0 };
	}
	if (st == ST_OK) {
		request->past.state = PAST_NOTHING;
		request->has_acted = true;
	}
	return st;
}

struct marking {
	struct request *request;
	unsigned index;
	bool is_marked;
};

static void mark(void *context, const struct file_attr *before, uint64_t offset)
{
	struct marking *marking = context;
	struct request *request = marking->request;
	tn_result expected = { .op = step_at(request, marking->index)->args.op };
	tn_attr attr = attr_to_wire(before);

	attr.file_version = 0;
	if (expected.op == TN_WRITE) {
		expected.tn_result_u.written = (tn_written){ offset, attr };
	} else if (expected.op == TN_RENAME) {
		expected.tn_result_u.renamed.moved = attr;
	} else if (expected.op == TN_REMOVE) {
		attr.links = S_ISDIR(attr.mode) || !attr.links ? 0 : attr.links - 1;
		expected.tn_result_u.attr = attr;
	} else if (expected.op == TN_OPEN) {
		expected.tn_result_u.opened.action = TN_CREATED;
	}
	journal_write(request->session->journal, &request->args, marking->index, PAST_BEGUN,
		      &expected);
	marking->is_marked = true;
}

static enum status run_with_journal(struct request *request, unsigned index, tn_result *result)
{
	struct journal *journal = request->session->journal;
	struct marking marking = { request, index, false };
	enum status st;

	files_call_mark_changes(request->call, mark, &marking);
	st = step_run(request, step_at(request, index), result);
	files_call_mark_changes(request->call, NULL, NULL);
	if (st == ST_OK &&
	    (result->op != TN_OPEN || result->tn_result_u.opened.action != TN_OPENED))
		journal_write(journal, &request->args, index, PAST_DONE, result);
	else if (marking.is_marked)
		journal_write(journal, &request->args, index, PAST_NOT_DONE, NULL);
	return st;
}

/* If it fails on the way to a change that was made, the client must not take that for undone. */
enum status redo_run_step(struct request *request, unsigned index, tn_result *result)
{
	const tn_step *step = step_at(request, index);
	enum status st;

	if (request->past.state == PAST_DONE) {
		st = index == request->past.index ? repeat_result(request, step, result)
						  : step_run(request, step, result);
		return st == ST_OK || status_is_unfinished(st) ? st : ST_UNCERTAIN;
	}
	return request->session->journal && step_effect(step) > EFFECT_ON_SESSION
		       ? run_with_journal(request, index, result)
		       : step_run(request, step, result);
}
