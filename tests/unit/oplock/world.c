#include "tests/unit/oplock/world.h"

#include <stdio.h>
#include <string.h>

struct world world;
struct actor *const a = &world.actors[0], *const b = &world.actors[1];
struct actor *const c = &world.actors[2], *const d = &world.actors[3];

const char *letters(unsigned rights)
{
	static const char *const names[] = { "0", "R", "H", "RH", "W", "RW", "WH", "RWH" };

	return names[rights];
}

static char name_of(const struct actor *actor)
{
	return (char)('A' + (actor - world.actors));
}

static void log_event(const char *event)
{
	size_t used = strlen(world.log);

	snprintf(world.log + used, sizeof(world.log) - used, "%s%s", used ? ", " : "", event);
}

const char *heard(void)
{
	static char told[sizeof(world.log)];

	memcpy(told, world.log, sizeof(told));
	world.log[0] = '\0';
	return told;
}

static void on_notice(struct oplock_grant *grant, const struct oplock_notice *notice,
		      const char *cause)
{
	struct actor *actor = container_of(grant, struct actor, grant);
	char event[32];

	actor->notice = *notice;
	actor->notices++;
	if (notice->kind == NOTICE_BREAK)
		snprintf(event, sizeof(event), "%c %s>%s", name_of(actor), letters(notice->from),
			 letters(notice->to));
	else
		snprintf(event, sizeof(event), "%c %s", name_of(actor),
			 notice->kind == NOTICE_REVOKED ? "revoked" : "size?");
	log_event(event);
}

static void on_wake(struct oplock_ticket *ticket)
{
	struct actor *actor = container_of(ticket, struct actor, ticket);
	char event[32];

	CHECK(!actor->woken);
	actor->woken = true;
	snprintf(event, sizeof(event), "wake %c", name_of(actor));
	log_event(event);
}

void world_clear(void)
{
	for (int i = 0; i < ACTORS; i++) {
		struct oplock_grant *grant = &world.actors[i].grant;

		if (grant->file && oplock_find(grant->file, &grant->key) == grant)
			hash_remove(&grant->file->grants, &grant->by_key);
	}
	memset(&world, 0, sizeof(world));
}

void world_reset(void)
{
	world_clear();
	world.env = (struct oplock_env){
		.now_ms = 1000,
		.break_timeout_ms = BREAK_TIMEOUT_MS,
		.notify = on_notice,
		.wake = on_wake,
	};
	oplock_file_init(&world.file, &world.env, false);
	oplock_file_init(&world.other_file, &world.env, false);
	for (unsigned i = 0; i < ACTORS; i++) {
		struct actor *actor = &world.actors[i];

		actor->grant.key.client = i + 1;
		actor->ticket.file = &world.file;
		actor->ticket.key = actor->grant.key;
		actor->open.mode = (struct share_mode){ ACCESS_READ | ACCESS_WRITE, ACCESS_ALL };
		actor->open.grant = &actor->grant;
		actor->open.name = &world.name;
	}
}

void move_to_other_file(struct actor *actor)
{
	actor->ticket.file = &world.other_file;
}

enum status begin(struct actor *actor, enum oplock_op op)
{
	struct oplock_ticket *ticket = &actor->ticket;

	actor->woken = false;
	ticket->op = op;
	return oplock_begin(&ticket, 1);
}

enum status begin_open(struct actor *actor, enum oplock_op op, bool *break_in_progress)
{
	if (!actor->grant.file)
		oplock_attach(actor->ticket.file, &actor->grant);
	actor->woken = false;
	actor->ticket.op = op;
	return oplock_open(&actor->ticket, &actor->open, break_in_progress);
}

void end(struct actor *actor)
{
	oplock_end(&actor->ticket);
	actor->ticket.mode = (struct share_mode){ 0 };
	actor->woken = false;
}

enum status run(struct actor *actor, enum oplock_op op)
{
	bool opens = op == OP_OPEN_ATTRIBUTES || op == OP_OPEN_SECURITY || op == OP_OPEN_DATA ||
		     op == OP_OPEN_TO_WRITE || op == OP_OVERWRITE;
	enum status st = opens ? begin_open(actor, op, NULL) : begin(actor, op);

	if (st != ST_PARKED)
		end(actor);
	return st;
}

enum status open_asking(struct actor *actor, unsigned wanted)
{
	enum oplock_op op = actor->open.mode.access ? OP_OPEN_DATA : OP_OPEN_ATTRIBUTES;
	enum status st = begin_open(actor, op, NULL);

	if (st == ST_OK)
		oplock_request(&actor->grant, &actor->ticket, wanted);
	if (st != ST_PARKED)
		end(actor);
	return st;
}

void open_holding(struct actor *actor, enum holder_kind kind, unsigned rights)
{
	actor->grant.kind = kind;
	CHECK_OK(open_asking(actor, rights));
	CHECK_TEXT(letters(actor->grant.held), letters(rights));
}

bool close_file(struct actor *actor)
{
	return oplock_close(actor->ticket.file, &actor->open);
}

enum status acknowledge(struct actor *actor, unsigned keep)
{
	return oplock_acknowledge(&actor->grant, actor->notice.sequence, keep);
}

static void revoke_late(struct oplock_grant *grant)
{
	oplock_revoke(grant, "break-timeout");
}

void pass_ms(uint64_t ms)
{
	world.env.now_ms += ms;
	oplock_each_overdue(&world.file, revoke_late);
	oplock_each_overdue(&world.other_file, revoke_late);
}
