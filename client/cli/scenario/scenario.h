/* The scenario language, which docs/scenarios.md describes. */
#ifndef CLIENT_CLI_SCENARIO_SCENARIO_H
#define CLIENT_CLI_SCENARIO_SCENARIO_H

#include "client/cli/cli.h"

enum {
	MOST_WORDS = 16,
	MOST_ACTORS = 256
};

struct word {
	char *text; /* ends in a zero byte, and may have others */
	size_t length;
};

struct lock_options {
	tn_lock_kind kind;
	tn_lock_rules rules;
	u_int wait_ms;
};

/* CLIENT VERB ARGUMENT... [&] [=> RESULT] */
struct step {
	unsigned line;
	char *written; /* up to the "=>" */
	char *storage;
	const char *client;
	const struct verb *verb;
	struct word arguments[MOST_WORDS];
	size_t argument_count;
	bool in_background;
	char *expected; /* as results are printed; NULL if there is none */

	uint64_t numbers[2];
	tn_open open;
	struct lock_options lock;
};

enum holding_kind {
	HOLDING_FILE,
	HOLDING_NAME,
	HOLDING_SEMAPHORE
};

/* A handle, by the path or name that it was opened with. Each has an oplock key of its own. */
struct holding {
	struct list link;
	enum holding_kind kind;
	char *path;
	uint64_t key, handle; /* the handle is 0 before the open's reply, and after the close */
	uint64_t sequence;
	unsigned access;
};

struct heard {
	struct list link;
	tn_notice notice;
	bool is_taken;
};

struct lock_set {
	tn_member members[TN_MAX_SET];
	u_int count;
	bool is_held;
};

/* A client of the scenario. */
struct actor {
	struct list link;
	struct stage *stage;
	char *name;
	struct link *session; /* NULL before its first step, and after a logoff */
	struct list background;
	struct lock_set set;

	pthread_mutex_t lock; /* for these three, which the link's thread uses too */
	pthread_cond_t heard_more;
	struct list holdings, heard; /* oldest first */
	size_t heard_count;
};

struct stage {
	struct invocation *invocation;
	struct credentials credentials;
	struct list actors;
	size_t actor_count;
	uint64_t last_key;
	bool is_typed;
};

/* A step as it runs. */
struct action {
	struct list link;
	struct step *step;
	struct actor *actor;
	struct holding *holding;
	char *paths[2];
	tn_member *members;
	struct exchange exchange;

	char *result; /* NULL until it has finished */
	bool succeeded;
};

enum lock_subject {
	LOCKS_NOTHING,
	LOCKS_RANGE,
	LOCKS_FILE,
	LOCKS_NAME,
	LOCKS_UNIT
};

struct verb {
	const char *name;
	/*
	 * A letter each: path, symbolic name, text, number, length, count. Then capitals for the
	 * options, which come in any order: Open's; or a lock's Kind, Rules and Waiting.
	 */
	const char *arguments;
	const char *usage;
	/* Adds steps to the exchange, or finishes the action. */
	void (*start)(struct action *action);
	/* After the server's success; NULL if the result is just "ok". */
	void (*finish)(struct action *action);
	enum lock_subject locks;
};

/* parse.c */

/* Sets `*step` to NULL for a line that has none. */
bool step_parse(const char *line, unsigned number, struct step **step, struct problem *problem);
void step_free(struct step *step);

/* verbs.c */

extern const struct verb verbs[];

/* locks.c */

void start_lock(struct action *action);
void start_unlock(struct action *action);
void start_sem_open(struct action *action);
void finish_sem_open(struct action *action);
void start_sem_examine(struct action *action);
void finish_sem_examine(struct action *action);
void start_sem_close(struct action *action);
void start_set_log(struct action *action);
void start_set_lock(struct action *action);
void finish_set_lock(struct action *action);
void start_set_release(struct action *action);
void finish_set_release(struct action *action);
void start_set_clear(struct action *action);

/* actor.c */

struct actor *actor_find(struct stage *stage, const char *name, struct problem *problem);
void actor_log_off(struct actor *actor);
void actors_free(struct stage *stage);

/* Afterwards, every notice that the server had decided on has been heard. */
void actor_catch_up(struct actor *actor);

/* Takes the next notice of this kind for the path, waiting a while for one. */
bool actor_take_notice(struct actor *actor, const char *path, tn_notice_kind kind,
		       tn_notice *notice);
bool actor_has_untaken_break(struct actor *actor);

/* The last break that was heard of for the path. */
bool actor_last_break(struct actor *actor, const char *path, tn_notice *notice);

struct holding *actor_add_holding(struct actor *actor, enum holding_kind kind, const char *path);

/* The newest that is open; or NULL. */
struct holding *actor_find_holding(struct actor *actor, enum holding_kind kind, const char *path);

/* action.c */

/* Takes the step. */
struct action *action_start(struct actor *actor, struct step *step);
void action_wait(struct action *action);
void action_finish(struct action *action, bool succeeded, const char *format, ...) PRINTF_LIKE(3);
void action_free(struct action *action);

#endif
