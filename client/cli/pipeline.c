#include "client/cli/pipeline.h"

#include <stdlib.h>

#include "client/cli/cli.h"

#define MOST_BYTES (4 * MIB)

void pipeline_init(struct pipeline *pipeline)
{
	*pipeline = (struct pipeline){ 0 };
	list_init(&pipeline->requests);
}

struct piped *piped_new(void (*then)(struct piped *request), void *context)
{
	struct piped *request = must(calloc(1, sizeof(*request)));

	request->then = then;
	request->context = context;
	return request;
}

void pipeline_send(struct pipeline *pipeline, struct piped *request, struct link *link)
{
	list_append(&pipeline->requests, &request->link);
	pipeline->count++;
	pipeline->bytes += request->bytes;
	link_submit(&request->exchange, link);
}

void pipeline_step(struct pipeline *pipeline)
{
	struct piped *request = container_of(list_pop(&pipeline->requests), struct piped, link);

	link_wait(&request->exchange);
	pipeline->count--;
	pipeline->bytes -= request->bytes;
	if (request->then)
		request->then(request);
	exchange_clear(&request->exchange);
	free(request->owned);
	free(request);
}

void pipeline_throttle(struct pipeline *pipeline)
{
	while (pipeline->count >= TN_SLOTS || pipeline->bytes >= MOST_BYTES)
		pipeline_step(pipeline);
}

void pipeline_drain(struct pipeline *pipeline)
{
	while (pipeline->count > 0)
		pipeline_step(pipeline);
}
