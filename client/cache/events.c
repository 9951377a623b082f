/* Telling the program's listener what has happened. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

enum {
	MOST_QUEUED_BREAKS = 4096
};

struct queued_event {
	struct task task;
	struct tenure *session;
	enum tenure_event event;
	char path[];
};

static void deliver(struct task *task)
{
	struct queued_event *queued = container_of(task, struct queued_event, task);
	struct tenure *session = queued->session;

	session->listener(session->listener_context, queued->event, queued->path);
	free(queued);
	session_lock(session);
	session->events_queued--;
	job_end(session);
}

void event_post(struct tenure *session, enum tenure_event event, const struct entry *entry)
{
	struct queued_event *queued;
	char path[PATH_MAX];
	size_t size;

	if (!session->listener || session->is_ending ||
	    (event == TENURE_EVENT_BREAK && session->events_queued >= MOST_QUEUED_BREAKS))
		return;
	entry_path(entry, path);
	size = strlen(path) + 1;
	queued = malloc(sizeof(*queued) + size);
	if (!queued)
		return;
	*queued = (struct queued_event){ { .run = deliver }, session, event };
	memcpy(queued->path, path, size);
	session->events_queued++;
	job_submit(session, CREW_EVENTS, &queued->task);
}

int tenure_listen(struct tenure *session, tenure_listener *listener, void *context)
{
	if (session->link)
		return report_text(ST_INVALID, "a listener cannot be set after tenure_connect()");
	session->listener = listener;
	session->listener_context = context;
	return 0;
}
