/* Steps that restore what a client had, and the one that lets it keep less. */
#include "server/native/steps.h"

enum status do_commit(struct step *step)
{
	return files_commit(step->call, step->target, *ARGS(step, whole_filesystem));
}

enum status do_reclaim(struct step *step)
{
	const tn_reclaim *reclaim = ARGS(step, reclaim);
	const struct reclaim_args args = { .name = step->target->name,
					   .file = id_from_wire(&reclaim->file),
					   .handle = reclaim->handle,
					   .access = reclaim->access,
					   .share = reclaim->share,
					   .rights = reclaim->rights,
					   .holder = HOLDER_LASTING,
					   .version = reclaim->file_version };
	struct open_result got;
	bool has_changed;
	enum status st = reclaim->rights > TN_BATCH
				 ? ST_INVALID
				 : files_reclaim(step->call, &args, &got, &has_changed);

	if (st != ST_OK)
		return st;
	give_opened(step, &got);
	RESULT(step, opened)->flags |= has_changed ? TN_CHANGED_MEANWHILE : 0;
	return ST_OK;
}

enum status do_resend(struct step *step)
{
	const tn_resend *resend = ARGS(step, resend);
	const struct resend_args args = { resend->offset, step->request->data_in, resend->length,
					  resend->true_at, false };

	return files_resend(step->call, step->target, &args);
}

enum status do_reclaimed(struct step *step)
{
	struct request *request = step->request;

	if (atomic_load(&request->session->unsettled) > 0)
		return atomic_load(&request->job.cancelled) ? ST_CANCELLED : ST_PARKED;
	return files_reclaimed(step->call);
}
