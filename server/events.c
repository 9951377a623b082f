#include "server/events.h"

#include <stdlib.h>

#include "util/clock.h"
#include "util/json.h"

enum {
	MOST_QUEUED = 16 * 1024
};

struct letter {
	struct task task;
	struct events *events;
	json_t *event;
};

static void deliver(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);
	struct events *events = letter->events;

	atomic_fetch_sub(&events->queued, 1);
	if (events_wanted(events))
		events->deliver(events->context, letter->event,
				atomic_exchange(&events->missed, 0));
	else
		json_decref(letter->event);
	free(letter);
}

void events_publish(struct events *events, const char *name, json_t *details)
{
	json_t *event = json_pack("{s:s, s:o}", "event", name, "time", json_time(clock_wall()));
	struct letter *letter = NULL;

	if (json_object_update(event, details) == 0 && atomic_load(&events->queued) < MOST_QUEUED)
		letter = malloc(sizeof(*letter));
	json_decref(details);
	if (!letter) {
		json_decref(event);
		atomic_fetch_add(&events->missed, 1);
		return;
	}
	*letter = (struct letter){ .task.run = deliver, .events = events, .event = event };
	atomic_fetch_add(&events->queued, 1);
	loop_post(events->loop, &letter->task);
}
