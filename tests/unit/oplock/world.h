/* Two files, some clients and a fake clock around the real core. */
#ifndef TESTS_UNIT_OPLOCK_WORLD_H
#define TESTS_UNIT_OPLOCK_WORLD_H

#include "oplock/oplock.h"
#include "tests/unit/harness.h"

enum {
	ACTORS = 26,
	BREAK_TIMEOUT_MS = 35000,
	R = CACHE_R,
	RH = CACHE_R | CACHE_H,
	RW = CACHE_LEVEL1,
	RWH = CACHE_BATCH,
};

/* One key on one file, with at most one open and one operation. Their names are A to Z. */
struct actor {
	struct oplock_grant grant;
	struct oplock_open open;
	struct oplock_ticket ticket;
	struct oplock_notice notice; /* the last that it got */
	unsigned notices;
	bool woken;
};

struct world {
	struct oplock_env env;
	struct oplock_file file, other_file;
	struct oplock_name name;
	struct actor actors[ACTORS];
	char log[1024];
};

extern struct world world;
extern struct actor *const a, *const b, *const c, *const d;

/* Every actor is a plain oplock holder on `file`, whose open reads, writes and shares all. */
void world_reset(void);
void world_clear(void);

/* Before the actor does anything else. */
void move_to_other_file(struct actor *actor);

/* These leave the ticket to be ended, or if it parked, to be used again by the same call. */
enum status begin(struct actor *actor, enum oplock_op op);
enum status begin_open(struct actor *actor, enum oplock_op op, bool *break_in_progress);
void end(struct actor *actor);

/* These end it, unless it parks. */
enum status run(struct actor *actor, enum oplock_op op);
enum status open_asking(struct actor *actor, unsigned wanted);

/* Opens at once, and must get exactly these rights. */
void open_holding(struct actor *actor, enum holder_kind kind, unsigned rights);

bool close_file(struct actor *actor);

/* Answers the last notice. */
enum status acknowledge(struct actor *actor, unsigned keep);

/* Moves the clock on, and revokes the grants whose answers are overdue. */
void pass_ms(uint64_t ms);

/* "RWH", or "0" for none. */
const char *letters(unsigned rights);

/* What the core has said since the last call, such as "A RWH>R, wake B". */
const char *heard(void);

extern CU_TestInfo sharing_tests[], grant_tests[], transition_tests[], break_tests[],
	waiter_tests[], interleaving_tests[], lock_tests[], lasting_tests[], delegation_tests[];

#endif
