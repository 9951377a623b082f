/* How failures reach the program. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

enum {
	MOST_UNHEARD = 1024
};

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
static void failure_keep(struct failure *failure, enum status st, const char *text)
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

void failure_publish(struct tenure *session, const struct problem *what)
{
	session->last_failure = *what;
	if (session->view)
		session->view->complain(session->view->context, what->text);
}

static enum status failure_peek(const struct failure *failure)
{
	if (failure->text) {
		report_text(failure->status, failure->text);
		explained = failure->status;
	}
	return failure->status;
}

static void mark_heard(struct entry *entry)
{
	if (!list_linked(&entry->in_failed))
		return;
	list_remove(&entry->in_failed);
	entry->session->failed_count--;
	entry_put(entry);
}

void failure_leave_to_session(struct entry *entry)
{
	if (list_linked(&entry->in_failed))
		failure_keep(&entry->session->failure, entry->failure.status,
			     entry->failure.text ? entry->failure.text : "");
	mark_heard(entry);
}

static void hand_oldest_to_session(struct tenure *session)
{
	failure_leave_to_session(container_of(session->failed.next, struct entry, in_failed));
}

void failure_note(struct entry *entry, enum status st, const char *text)
{
	struct tenure *session = entry->session;

	if (!list_linked(&entry->in_failed)) {
		failure_clear(&entry->failure);
		list_append(&session->failed, &entry_use(entry)->in_failed);
		session->failed_count++;
	}
	failure_keep(&entry->failure, st, text);
	entry->failures++;
	if (session->failed_count > MOST_UNHEARD)
		hand_oldest_to_session(session);
}

enum status failure_pending(const struct tenure_file *file)
{
	return file->failures_heard == file->entry->failures ? ST_OK
							     : failure_peek(&file->entry->failure);
}

enum status failure_for_file(struct tenure_file *file)
{
	enum status st = failure_pending(file);

	if (st != ST_OK)
		mark_heard(file->entry);
	file->failures_heard = file->entry->failures;
	return st;
}

enum status failure_if_unheard(struct entry *entry)
{
	if (!list_linked(&entry->in_failed))
		return ST_OK;
	mark_heard(entry);
	return failure_peek(&entry->failure);
}

enum status failures_unheard(struct tenure *session)
{
	enum status st;

	while (!list_empty(&session->failed))
		hand_oldest_to_session(session);
	st = failure_peek(&session->failure);
	failure_clear(&session->failure);
	return st;
}
