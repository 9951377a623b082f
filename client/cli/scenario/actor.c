/* The clients of a scenario: their sessions, their handles, and the notices that they have heard.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client/cli/scenario/scenario.h"
#include "util/text.h"

enum {
	NOTICE_WAIT_SECONDS = 5,
	MOST_HEARD = 65536
};

static const struct holding *holding_by_key(const struct actor *actor, uint64_t key)
{
	list_each(at, &actor->holdings)
		if (container_of(at, struct holding, link)->key == key)
			return container_of(at, struct holding, link);
	return NULL;
}

static void announce(const struct actor *actor, const struct holding *holding,
		     const tn_notice *notice)
{
	flockfile(stdout);
	fputs("\n[", stdout);
	text_print(stdout, actor->name);
	fputs(": the oplock on ", stdout);
	text_print(stdout, holding->path);
	puts(notice->kind == TN_REVOKED ? " was revoked]"
	     : notice->to		? " is broken to level2]"
					: " is broken to none]");
	fflush(stdout);
	funlockfile(stdout);
}

static void hear(void *context, const tn_notice *notice)
{
	struct actor *actor = context;
	const struct holding *holding;
	struct heard *heard = NULL;

	pthread_mutex_lock(&actor->lock);
	holding = holding_by_key(actor, notice->key);
	if (holding && actor->heard_count < MOST_HEARD)
		heard = calloc(1, sizeof(*heard));
	if (heard) {
		heard->notice = *notice;
		list_append(&actor->heard, &heard->link);
		actor->heard_count++;
		pthread_cond_signal(&actor->heard_more);
	}
	if (heard && actor->stage->is_typed)
		announce(actor, holding, notice);
	pthread_mutex_unlock(&actor->lock);
}

static struct actor *actor_new(struct stage *stage, const char *name)
{
	struct actor *actor = must(calloc(1, sizeof(*actor)));

	actor->stage = stage;
	actor->name = must(strdup(name));
	pthread_mutex_init(&actor->lock, NULL);
	pthread_cond_init(&actor->heard_more, NULL);
	list_init(&actor->background);
	list_init(&actor->holdings);
	list_init(&actor->heard);
	list_append(&stage->actors, &actor->link);
	stage->actor_count++;
	return actor;
}

struct actor *actor_find(struct stage *stage, const char *name, struct problem *problem)
{
	static const struct link_handlers handlers = { .notice = hear };
	struct link_options options = { &stage->credentials, &stage->invocation->settings,
					&handlers, NULL };
	struct actor *actor = NULL;

	list_each(at, &stage->actors)
		if (strcmp(container_of(at, struct actor, link)->name, name) == 0)
			actor = container_of(at, struct actor, link);
	if (!actor && stage->actor_count == MOST_ACTORS) {
		problem_format(problem, "a scenario has at most %d clients", MOST_ACTORS);
		return NULL;
	}
	options.context = actor = actor ? actor : actor_new(stage, name);
	return actor->session || credentials_connect(&options, &actor->session, problem) == ST_OK
		       ? actor
		       : NULL;
}

void actor_log_off(struct actor *actor)
{
	struct list *at;

	if (!actor->session)
		return;
	link_hang_up(actor->session);
	list_each(each, &actor->background) {
		struct action *action = container_of(each, struct action, link);

		action_wait(action);
		action->holding = NULL;
	}
	link_close(actor->session);
	actor->session = NULL;
	actor->set = (struct lock_set){ 0 };
	while ((at = list_pop(&actor->heard)))
		free(container_of(at, struct heard, link));
	actor->heard_count = 0;
	while ((at = list_pop(&actor->holdings))) {
		free(container_of(at, struct holding, link)->path);
		free(container_of(at, struct holding, link));
	}
}

void actors_free(struct stage *stage)
{
	struct list *at, *waiting;

	while ((at = list_pop(&stage->actors))) {
		struct actor *actor = container_of(at, struct actor, link);

		actor_log_off(actor);
		while ((waiting = list_pop(&actor->background)))
			action_free(container_of(waiting, struct action, link));
		pthread_cond_destroy(&actor->heard_more);
		pthread_mutex_destroy(&actor->lock);
		free(actor->name);
		free(actor);
	}
}

/* The server's loop may answer one ping before it looks in its mailbox, but not two. */
void actor_catch_up(struct actor *actor)
{
	link_ping(actor->session);
	link_ping(actor->session);
}

static bool concerns(const struct actor *actor, const struct heard *heard, const char *path,
		     tn_notice_kind kind)
{
	return heard->notice.kind == kind &&
	       (!path || strcmp(holding_by_key(actor, heard->notice.key)->path, path) == 0);
}

static struct heard *first_untaken(const struct actor *actor, const char *path, tn_notice_kind kind)
{
	list_each(at, &actor->heard) {
		struct heard *heard = container_of(at, struct heard, link);

		if (!heard->is_taken && concerns(actor, heard, path, kind))
			return heard;
	}
	return NULL;
}

bool actor_take_notice(struct actor *actor, const char *path, tn_notice_kind kind,
		       tn_notice *notice)
{
	struct timespec deadline;
	struct heard *heard;

	clock_gettime(CLOCK_MONOTONIC, &deadline);
	deadline.tv_sec += NOTICE_WAIT_SECONDS;
	pthread_mutex_lock(&actor->lock);
	while (!(heard = first_untaken(actor, path, kind)) &&
	       pthread_cond_clockwait(&actor->heard_more, &actor->lock, CLOCK_MONOTONIC,
				      &deadline) == 0)
		continue;
	if (heard) {
		heard->is_taken = true;
		*notice = heard->notice;
	}
	pthread_mutex_unlock(&actor->lock);
	return heard != NULL;
}

bool actor_has_untaken_break(struct actor *actor)
{
	bool has;

	pthread_mutex_lock(&actor->lock);
	has = first_untaken(actor, NULL, TN_BREAK) != NULL;
	pthread_mutex_unlock(&actor->lock);
	return has;
}

bool actor_last_break(struct actor *actor, const char *path, tn_notice *notice)
{
	bool found = false;

	pthread_mutex_lock(&actor->lock);
	list_each(at, &actor->heard) {
		const struct heard *heard = container_of(at, struct heard, link);

		if (heard->notice.needs_answer && concerns(actor, heard, path, TN_BREAK)) {
			*notice = heard->notice;
			found = true;
		}
	}
	pthread_mutex_unlock(&actor->lock);
	return found;
}

struct holding *actor_add_holding(struct actor *actor, enum holding_kind kind, const char *path)
{
	struct holding *holding = must(calloc(1, sizeof(*holding)));

	holding->kind = kind;
	holding->path = must(strdup(path));
	holding->key = ++actor->stage->last_key;
	pthread_mutex_lock(&actor->lock);
	list_append(&actor->holdings, &holding->link);
	pthread_mutex_unlock(&actor->lock);
	return holding;
}

struct holding *actor_find_holding(struct actor *actor, enum holding_kind kind, const char *path)
{
	for (struct list *at = actor->holdings.prev; at != &actor->holdings; at = at->prev) {
		struct holding *holding = container_of(at, struct holding, link);

		if (holding->handle && holding->kind == kind && strcmp(holding->path, path) == 0)
			return holding;
	}
	return NULL;
}
