/* Many requests on their way at once, whose replies one thread takes in the order of sending. */
#ifndef CLIENT_CLI_PIPELINE_H
#define CLIENT_CLI_PIPELINE_H

#include "client/link/link.h"

struct pipeline {
	struct list requests;
	size_t count, bytes;
};

struct piped {
	struct exchange exchange;
	/* May send more, but not wait. May be NULL. */
	void (*then)(struct piped *request);
	void *context;
	void *owned;  /* freed with the request */
	size_t bytes; /* that it carries, or asks for */
	struct list link;
};

void pipeline_init(struct pipeline *pipeline);
struct piped *piped_new(void (*then)(struct piped *request), void *context);

/* Never waits. Takes the request. */
void pipeline_send(struct pipeline *pipeline, struct piped *request, struct link *link);

/* These take replies: one; until there is room for more; all. */
void pipeline_step(struct pipeline *pipeline);
void pipeline_throttle(struct pipeline *pipeline);
void pipeline_drain(struct pipeline *pipeline);

#endif
