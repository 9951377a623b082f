/* How failures reach the program. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

static _Thread_local struct problem last_problem;
static _Thread_local enum status explained; /* the status that `last_problem` was taken with */

const char *tenure_error(void)
{
	return last_problem.text;
}

struct problem *report_problem(void)
{
	return &last_problem;
}

int report_text(enum status st, const char *text)
{
	problem_format(&last_problem, "%s", text);
	return -status_to_errno(st);
}

int report(enum status st, const char *subject)
{
	if (st != ST_OK && st != explained)
		problem_format(&last_problem, "%s: %s", *subject ? subject : ".", status_text(st));
	explained = ST_OK;
	return -status_to_errno(st);
}

int report_for_file(enum status st, struct tenure_file *file)
{
	char path[PATH_MAX];

	if (st == ST_OK)
		return 0;
	session_lock(file->entry->session);
	entry_path(file->entry, path);
	session_unlock(file->entry->session);
	return report(st, path);
}

/* Each text says where some data is, so later ones are added to it while there is room. */
void failure_keep(struct failure *failure, enum status st, const char *text)
{
	struct problem all;
	char *joined;

	problem_format(&all, "%s%s%s", failure->text ? failure->text : "",
		       failure->text ? "; also " : "", text);
	joined = strdup(all.text);
	if (joined) {
		free(failure->text);
		failure->text = joined;
	}
	failure->status = failure->status == ST_OK ? st : failure->status;
}

void failure_clear(struct failure *failure)
{
	free(failure->text);
	*failure = (struct failure){ ST_OK, NULL };
}

enum status failure_peek(const struct failure *failure)
{
	if (failure->text) {
		report_text(failure->status, failure->text);
		explained = failure->status;
	}
	return failure->status;
}

enum status failure_take(struct failure *failure)
{
	enum status st = failure_peek(failure);

	failure_clear(failure);
	return st;
}
