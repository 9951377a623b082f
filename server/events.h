/* What happens in the server, as JSON objects, for whoever watches. */
#ifndef SERVER_EVENTS_H
#define SERVER_EVENTS_H

#include <jansson.h>
#include <stdatomic.h>

#include "util/loop.h"

struct events {
	struct loop *loop;
	/* On the loop. `missed` events were dropped before this one, which it must release. */
	void (*deliver)(void *context, json_t *event, unsigned missed);
	void *context;
	atomic_uint watchers;

	atomic_uint queued, missed;
};

/* Ask first, so that no event is built for nobody. */
static inline bool events_wanted(struct events *events)
{
	return atomic_load_explicit(&events->watchers, memory_order_relaxed) > 0;
}

/* From any thread, under any lock. Takes `details`, and adds the name and the time. */
void events_publish(struct events *events, const char *name, json_t *details);

#endif
