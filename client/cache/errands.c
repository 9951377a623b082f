/* Answers, closes and releases, sent in chains. One that cannot be sent, the server times out. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	MANY_UNDER_WAY = 256, /* from here on, only full chains go at once */
	MOST_UNDER_WAY = 8192 /* the server is sending notices, but no replies */
};

struct errands {
	struct call call;
	unsigned closes;
};

static void take_reply(struct call *call)
{
	struct errands *errand = container_of(call, struct errands, call);
	struct tenure *session = call->session;
	unsigned next = exchange_steps_done(&call->exchange) + 1;

	if (call->exchange.record && next < call->exchange.step_count) {
		exchange_rewind(&call->exchange, next);
		call_start(call, session);
		return;
	}
	session->closes_under_way -= errand->closes;
	if (errand->closes)
		session_announce(session);
	exchange_clear(&call->exchange);
	free(errand);
	if (session->errands_under_way-- == MANY_UNDER_WAY)
		errands_send(session);
}

void errands_send(struct tenure *session)
{
	struct errands *errand = session->errand;

	if (!errand || (session->errands_under_way >= MANY_UNDER_WAY &&
			errand->call.exchange.step_count < EXCHANGE_STEPS))
		return;
	if (++session->errands_under_way > MOST_UNDER_WAY)
		link_start_over(session->link);
	session->errand = NULL;
	call_start(&errand->call, session);
}

void errand_add(struct tenure *session, tn_step step)
{
	struct errands *errand = session->errand;

	if (!errand)
		errand = session->errand = calloc(1, sizeof(*errand));
	if (!errand)
		return;
	errand->call.take = take_reply;
	errand->call.blocks_nothing = true;
	*exchange_add(&errand->call.exchange, step.args.op, step.target) = step.args;
	errand->closes += step.args.op == TN_CLOSE;
	session->closes_under_way += step.args.op == TN_CLOSE;
	if (errand->call.exchange.step_count == EXCHANGE_STEPS)
		errands_send(session);
}
