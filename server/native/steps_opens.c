/* Steps that open and close, and those that concern grants. */
#include "server/native/steps.h"

static enum holder_kind holder_of(unsigned flags)
{
	if (flags & TN_PLAIN_OPLOCK)
		return HOLDER_OPLOCK;
	return flags & TN_LASTING ? HOLDER_LASTING : HOLDER_NATIVE;
}

void give_opened(struct step *step, const struct open_result *got)
{
	step->request->just_opened = got->handle;
	*RESULT(step, opened) = (tn_opened){
		.handle = got->handle,
		.action = (tn_action)got->action,
		.flags = (got->break_in_progress ? TN_BREAK_IN_PROGRESS : 0) |
			 (got->grant_is_breaking ? TN_GRANT_IS_BREAKING : 0) |
			 (got->name_is_covered ? TN_NAME_IS_COVERED : 0) |
			 (got->size_may_lag ? TN_SIZE_MAY_LAG : 0) |
			 (got->has_locks ? TN_HAS_LOCKS : 0) |
			 (got->is_unbacked ? TN_UNBACKED : 0) |
			 (got->is_unleased ? TN_UNLEASED : 0),
		.rights = got->rights,
		.sequence = got->sequence,
		.term = got->term,
		.attr = attr_to_wire(&got->attr),
	};
}

enum status do_open(struct step *step)
{
	const unsigned known_flags = TN_COMPLETE_IF_OPLOCKED | TN_DELETE_ON_CLOSE | TN_TEMPORARY |
				     TN_PLAIN_OPLOCK | TN_LASTING | TN_UNDER_GRANT;
	const tn_open *open = ARGS(step, open);
	const struct open_args args = {
		.name = step->target->name,
		.access = open->access,
		.share = open->share,
		.disposition = (enum disposition)open->disposition,
		.kind = (enum file_kind)open->kind,
		.mode = open->mode,
		.rights = open->rights,
		.holder = holder_of(open->flags),
		.under_grant = open->flags & TN_UNDER_GRANT,
		.complete_if_oplocked = open->flags & TN_COMPLETE_IF_OPLOCKED,
		.delete_on_close = open->flags & TN_DELETE_ON_CLOSE,
		.temporary = open->flags & TN_TEMPORARY,
	};
	struct open_result got;
	enum status st;

	if ((unsigned)open->disposition > TN_SUPERSEDE || (unsigned)open->kind > TN_DIRECTORY ||
	    (open->flags & ~known_flags) || open->rights > TN_BATCH ||
	    ((open->flags & TN_PLAIN_OPLOCK) && (open->flags & TN_LASTING)))
		return ST_INVALID;
	st = files_open(step->call, &args, &got);
	if (st != ST_OK)
		return st;
	give_opened(step, &got);
	return ST_OK;
}

enum status do_close(struct step *step)
{
	return files_close(step->call, step->target->handle);
}

enum status do_set_delete_pending(struct step *step)
{
	return files_set_delete_pending(step->call, step->target->handle, *ARGS(step, pending));
}

enum status do_acquire(struct step *step)
{
	const tn_acquire *acquire = ARGS(step, acquire);
	const struct acquire_args args = { acquire->rights, acquire->waits, room_for_data(step),
					   acquire->room };
	struct acquire_result got;
	enum status st = acquire->rights > TN_BATCH
				 ? ST_INVALID
				 : files_acquire(step->call, step->target, &args, &got);

	if (st != ST_OK)
		return st;
	*RESULT(step, acquired) = (tn_acquired){
		.flags = (got.grant.is_breaking ? TN_GRANT_IS_BREAKING : 0) |
			 (got.grant.has_locks ? TN_HAS_LOCKS : 0) |
			 (got.grant.is_unbacked ? TN_UNBACKED : 0) |
			 (got.grant.is_unleased ? TN_UNLEASED : 0) |
			 (got.has_contents ? TN_HAS_CONTENTS : 0),
		.rights = got.grant.rights,
		.sequence = got.grant.sequence,
		.term = got.grant.term,
		.attr = attr_to_wire(&got.attr),
		.length = got.has_contents ? (u_int)got.attr.size : 0,
	};
	step->request->data_out_size += RESULT(step, acquired)->length;
	return ST_OK;
}

enum status do_release(struct step *step)
{
	const tn_release *release = ARGS(step, release);
	struct file_id file = id_from_wire(&release->file);

	files_release(step->call, &file, release->sequence);
	return ST_OK;
}

enum status do_ack(struct step *step)
{
	const tn_ack *ack = ARGS(step, ack);
	struct file_id file = id_from_wire(&ack->file);

	return files_acknowledge(step->call, &file, ack->sequence, ack->keep, ack->close_pending);
}

enum status do_report_size(struct step *step)
{
	const tn_report_size *report = ARGS(step, report_size);
	struct held_size held = { report->has_unwritten, report->has_unwritten ? report->size : 0,
				  time_from_wire(report->modified) };
	struct file_id file = id_from_wire(&report->file);

	return held.size > INT64_MAX ? ST_INVALID : files_report_size(step->call, &file, &held);
}

enum status do_await_breaks(struct step *step)
{
	return files_await_breaks(step->call, step->target->handle);
}
