/* A step's way from being sent to having a result. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "client/cli/scenario/scenario.h"
#include "util/path.h"

struct action *action_start(struct actor *actor, struct step *step)
{
	struct action *action = must(calloc(1, sizeof(*action)));

	action->step = step;
	action->actor = actor;
	for (size_t i = 0; i < ARRAY_SIZE(action->paths) && step->verb->arguments[i] == 'p'; i++)
		action->paths[i] = must(
			path_join(actor->stage->credentials.url.path, step->arguments[i].text));
	if (action->paths[0])
		action->holding = actor_find_holding(actor, HOLDING_FILE, step->arguments[0].text);
	action->exchange.key = action->holding ? action->holding->key : 0;
	step->verb->start(action);
	if (!action->result)
		link_submit(&action->exchange, actor->session);
	return action;
}

void action_wait(struct action *action)
{
	enum status st;

	if (action->result)
		return;
	st = link_wait(&action->exchange);
	if (st == ST_OK && action->step->verb->finish)
		action->step->verb->finish(action);
	else
		action_finish(action, st == ST_OK, "%s", status_name(st));
}

void action_finish(struct action *action, bool succeeded, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	if (vasprintf(&action->result, format, arguments) < 0)
		must(NULL);
	va_end(arguments);
	action->succeeded = succeeded;
}

void action_free(struct action *action)
{
	exchange_clear(&action->exchange);
	step_free(action->step);
	free(action->paths[0]);
	free(action->paths[1]);
	free(action->members);
	free(action->result);
	free(action);
}
