/*
 * Every event in every state of one holder.
 *
 * A state is the rights held; then, during a break, what the notice offers or "close" for close
 * pending; then what a deeper break will leave. R is level 2, RW level 1, RWH batch and 0 none.
 * An outcome is the event's result and the next state, marked with what the holder was sent:
 * ! a break, ? a question about the size, x a revocation. An idle holder has closed the file.
 */
#include <stdio.h>
#include <string.h>

#include "tests/unit/oplock/world.h"

enum {
	LEASE = 1 << HOLDER_LEASE,
	NATIVE = 1 << HOLDER_NATIVE,
	LASTING = 1 << HOLDER_LASTING,
	ANY = 1 << HOLDER_OPLOCK | LEASE | NATIVE, /* whose grant ends with its opens */
};

static const struct state {
	const char *name;
	unsigned kinds, held, offered, target;
	bool closing, idle;
} states[] = {
	{ "0", ANY | LASTING, 0, 0, 0, false, false },
	{ "R", ANY | LASTING, R, R, R, false, false },
	{ "RW", ANY | LASTING, RW, RW, RW, false, false },
	{ "RWH", ANY | LASTING, RWH, RWH, RWH, false, false },
	{ "RW>R", ANY, RW, R, R, false, false },
	{ "RW>0", ANY, RW, 0, 0, false, false },
	{ "RW>R>0", ANY, RW, R, 0, false, false },
	{ "RWH>R", ANY, RWH, R, R, false, false },
	{ "RWH>0", ANY | LASTING, RWH, 0, 0, false, false },
	{ "RWH>R>0", ANY, RWH, R, 0, false, false },
	{ "RWH>close", ANY, RWH, R, R, true, false },
	{ "R>0", NATIVE | LASTING, R, 0, 0, false, false },
	{ "RH", LEASE | LASTING, RH, RH, RH, false, false },
	{ "RH>R", LEASE | LASTING, RH, R, R, false, false },
	{ "RWH>RH", LEASE | LASTING, RWH, RH, RH, false, false },
	{ "RWH>RW", LEASE, RWH, RW, RW, false, false },
	{ "R", LASTING, R, R, R, false, true },
	{ "RH", LASTING, RH, RH, RH, false, true },
	{ "RH>R", LASTING, RH, R, R, false, true },
};

struct event {
	const char *name;
	enum status (*happen)(const struct event *event);
	enum oplock_op op;
	unsigned keep;
	const char *like[HOLDER_KINDS]; /* the event whose rows it shares, if any */
};

static enum status by_another(const struct event *event)
{
	if (event->op == OP_OPEN_ATTRIBUTES || event->op == OP_OPEN_SECURITY)
		b->open.mode.access = 0;
	return run(b, event->op);
}

static enum status against_share_mode(const struct event *event)
{
	b->open.mode.share = 0;
	return run(b, event->op);
}

static enum status by_would_be_writer(const struct event *event)
{
	b->ticket.seeks_write = true;
	return run(b, OP_OPEN_DATA);
}

static enum status by_waiting_reader(const struct event *event)
{
	b->ticket.alone = b->ticket.in_turn = true;
	return run(b, OP_ACQUIRE);
}

static enum status by_holder(const struct event *event)
{
	return run(a, event->op);
}

static enum status holder_asks_for_more(const struct event *event)
{
	return open_asking(a, RWH);
}

static enum status holder_acknowledges(const struct event *event)
{
	return acknowledge(a, event->keep);
}

static enum status holder_will_close(const struct event *event)
{
	return oplock_acknowledge_closing(&a->grant, a->notice.sequence);
}

static enum status holder_closes(const struct event *event)
{
	if (a->grant.opens)
		close_file(a);
	return ST_OK;
}

static enum status holder_releases(const struct event *event)
{
	oplock_release(&a->grant, a->ticket.write_back_sequence);
	return ST_OK;
}

static enum status time_runs_out(const struct event *event)
{
	pass_ms(BREAK_TIMEOUT_MS);
	return ST_OK;
}

static enum status recalled(const struct event *event)
{
	oplock_recall(&a->grant, CACHE_NONE, "test");
	return ST_OK;
}

static const struct event events[] = {
	{ "peek", by_another, .op = OP_OPEN_ATTRIBUTES },
	{ "open", by_another, .op = OP_OPEN_DATA },
	{ "overwrite", by_another, .op = OP_OVERWRITE },
	{ "read", by_another, .op = OP_READ },
	{ "write", by_another, .op = OP_WRITE },
	{ "lock", by_another, .op = OP_LOCK, .like = { "write", "write", "write", "write" } },
	{ "own-lock", by_holder, .op = OP_LOCK,
	  .like = { "own-write", "own-write", "own-write", "own-write" } },
	{ "security", by_another, .op = OP_OPEN_SECURITY,
	  .like = { "open", "peek", "peek", "peek" } },
	{ "seek-write", by_would_be_writer, .like = { "open", "open", "open" } },
	{ "acquire", by_waiting_reader, .like = { "read", "read", "read", "read" } },
	{ "rename", by_another, .op = OP_RENAME },
	{ "delete", by_another, .op = OP_UNLINK },
	{ "move-parent", by_another, .op = OP_RENAME_PARENT },
	{ "chmod", by_another, .op = OP_SET_ATTRIBUTES },
	{ "stat", by_another, .op = OP_STAT },
	{ "await", by_another, .op = OP_AWAIT_BREAKS },
	{ "clash", against_share_mode, .op = OP_OPEN_DATA },
	{ "clash-overwrite", against_share_mode, .op = OP_OVERWRITE },
	{ "own-write", by_holder, .op = OP_WRITE },
	{ "write-back", by_holder, .op = OP_WRITE_BACK },
	{ "upgrade", holder_asks_for_more, .keep = 0 },
	{ "ack-R", holder_acknowledges, .keep = R },
	{ "ack-0", holder_acknowledges, .keep = 0 },
	{ "ack-close", holder_will_close, .keep = 0 },
	{ "close", holder_closes, .keep = 0 },
	{ "timeout", time_runs_out, .keep = 0 },
	{ "recall", recalled, .keep = 0 },
	{ "release", holder_releases, .keep = 0 },
};

#define SAME NULL /* as in the first column */

/* clang-format off */
static const struct row {
	const char *state, *events, *outcome[HOLDER_KINDS];
} rows[] = {
	/* state       events                                               oplock              lease             native */
	{ "0",         "peek open overwrite read write rename delete",    { "ok 0" } },
	{ "0",         "move-parent chmod stat await own-write",          { "ok 0" } },
	{ "0",         "close timeout recall",                            { "ok 0" } },
	{ "0",         "clash clash-overwrite",                           { "sharing-violation 0" } },
	{ "0",         "write-back",                                      { "revoked 0" } },
	{ "0",         "upgrade",                                         { "ok RWH" } },
	{ "0",         "ack-R ack-0 ack-close",                           { "no-break 0" } },

	{ "R",         "peek open read move-parent stat await timeout",   { "ok R" } },
	{ "R",         "overwrite write",                                 { "ok !0",            SAME,             "parked !R>0" } },
	{ "R",         "rename delete chmod",                             { "ok R",             SAME,             "parked !R>0" } },
	{ "R",         "clash clash-overwrite",                           { "sharing-violation R" } },
	{ "R",         "own-write",                                       { "ok !0",            "ok R",           "ok R" } },
	{ "R",         "write-back",                                      { "revoked R" } },
	{ "R",         "upgrade",                                         { "ok RWH" } },
	{ "R",         "ack-R ack-0 ack-close",                           { "no-break R" } },
	{ "R",         "close",                                           { "ok 0" } },
	{ "R",         "recall",                                          { "ok !0",            SAME,             "ok !R>0" } },

	{ "RW",        "peek move-parent await",                          { "ok RW" } },
	{ "RW",        "own-write write-back timeout",                    { "ok RW" } },
	{ "RW",        "open read",                                       { "parked !RW>R" } },
	{ "RW",        "overwrite write",                                 { "parked !RW>0" } },
	{ "RW",        "rename delete chmod",                             { "ok RW",            SAME,             "parked !RW>0" } },
	{ "RW",        "stat",                                            { "ok RW",            SAME,             "parked ?RW" } },
	{ "RW",        "clash clash-overwrite",                           { "sharing-violation RW" } },
	{ "RW",        "upgrade",                                         { "ok RWH" } },
	{ "RW",        "ack-R ack-0 ack-close",                           { "no-break RW" } },
	{ "RW",        "close",                                           { "ok 0" } },
	{ "RW",        "recall",                                          { "ok !RW>0" } },

	{ "RWH",       "peek await own-write write-back upgrade timeout", { "ok RWH" } },
	{ "RWH",       "open read",                                       { "parked !RWH>R",    "parked !RWH>RH" } },
	{ "RWH",       "overwrite write clash-overwrite",                 { "parked !RWH>0" } },
	{ "RWH",       "rename delete move-parent",                       { "parked !RWH>0",    "parked !RWH>RW" } },
	{ "RWH",       "clash",                                           { "parked !RWH>R",    "parked !RWH>RW" } },
	{ "RWH",       "chmod",                                           { "ok RWH",           SAME,             "parked !RWH>0" } },
	{ "RWH",       "stat",                                            { "ok RWH",           SAME,             "parked ?RWH" } },
	{ "RWH",       "ack-R ack-0 ack-close",                           { "no-break RWH" } },
	{ "RWH",       "close",                                           { "ok 0" } },
	{ "RWH",       "recall",                                          { "ok !RWH>0" } },

	{ "RW>R",      "peek move-parent own-write write-back upgrade",   { "ok RW>R" } },
	{ "RW>R",      "open read await",                                 { "parked RW>R" } },
	{ "RW>R",      "overwrite write",                                 { "parked RW>R>0" } },
	{ "RW>R",      "rename delete chmod",                             { "ok RW>R",          SAME,             "parked RW>R>0" } },
	{ "RW>R",      "stat",                                            { "ok RW>R",          SAME,             "parked ?RW>R" } },
	{ "RW>R",      "clash clash-overwrite",                           { "sharing-violation RW>R" } },
	{ "RW>R",      "ack-R",                                           { "ok R" } },
	{ "RW>R",      "ack-0 ack-close close",                           { "ok 0" } },
	{ "RW>R",      "timeout",                                         { "ok x0" } },
	{ "RW>R",      "recall",                                          { "ok RW>R>0" } },

	{ "RW>0",      "peek move-parent recall",                         { "ok RW>0" } },
	{ "RW>0",      "own-write write-back upgrade",                    { "ok RW>0" } },
	{ "RW>0",      "open read await overwrite write",                 { "parked RW>0" } },
	{ "RW>0",      "rename delete chmod",                             { "ok RW>0",          SAME,             "parked RW>0" } },
	{ "RW>0",      "stat",                                            { "ok RW>0",          SAME,             "parked ?RW>0" } },
	{ "RW>0",      "clash clash-overwrite",                           { "sharing-violation RW>0" } },
	{ "RW>0",      "ack-R",                                           { "invalid RW>0" } },
	{ "RW>0",      "ack-0 ack-close close",                           { "ok 0" } },
	{ "RW>0",      "timeout",                                         { "ok x0" } },

	{ "RW>R>0",    "peek move-parent recall",                         { "ok RW>R>0" } },
	{ "RW>R>0",    "own-write write-back upgrade",                    { "ok RW>R>0" } },
	{ "RW>R>0",    "open read await overwrite write",                 { "parked RW>R>0" } },
	{ "RW>R>0",    "rename delete chmod",                             { "ok RW>R>0",        SAME,             "parked RW>R>0" } },
	{ "RW>R>0",    "stat",                                            { "ok RW>R>0",        SAME,             "parked ?RW>R>0" } },
	{ "RW>R>0",    "clash clash-overwrite",                           { "sharing-violation RW>R>0" } },
	{ "RW>R>0",    "ack-R",                                           { "ok !0",            SAME,             "ok !R>0" } },
	{ "RW>R>0",    "ack-0 ack-close close",                           { "ok 0" } },
	{ "RW>R>0",    "timeout",                                         { "ok x0" } },

	{ "RWH>R",     "peek own-write write-back upgrade",               { "ok RWH>R" } },
	{ "RWH>R",     "open read await clash",                           { "parked RWH>R" } },
	{ "RWH>R",     "overwrite write clash-overwrite",                 { "parked RWH>R>0" } },
	{ "RWH>R",     "rename delete move-parent",                       { "parked RWH>R>0",   "parked RWH>R" } },
	{ "RWH>R",     "chmod",                                           { "ok RWH>R",         SAME,             "parked RWH>R>0" } },
	{ "RWH>R",     "stat",                                            { "ok RWH>R",         SAME,             "parked ?RWH>R" } },
	{ "RWH>R",     "ack-R",                                           { "ok R" } },
	{ "RWH>R",     "ack-0 close",                                     { "ok 0" } },
	{ "RWH>R",     "ack-close",                                       { "ok RWH>close" } },
	{ "RWH>R",     "timeout",                                         { "ok x0" } },
	{ "RWH>R",     "recall",                                          { "ok RWH>R>0" } },

	{ "RWH>0",     "peek own-write write-back upgrade recall",        { "ok RWH>0" } },
	{ "RWH>0",     "open read await overwrite write",                 { "parked RWH>0" } },
	{ "RWH>0",     "rename delete move-parent clash clash-overwrite", { "parked RWH>0" } },
	{ "RWH>0",     "chmod",                                           { "ok RWH>0",         SAME,             "parked RWH>0" } },
	{ "RWH>0",     "stat",                                            { "ok RWH>0",         SAME,             "parked ?RWH>0" } },
	{ "RWH>0",     "ack-R",                                           { "invalid RWH>0" } },
	{ "RWH>0",     "ack-0 close",                                     { "ok 0" } },
	{ "RWH>0",     "ack-close",                                       { "ok RWH>close" } },
	{ "RWH>0",     "timeout",                                         { "ok x0" } },

	{ "RWH>R>0",   "peek own-write write-back upgrade recall",        { "ok RWH>R>0" } },
	{ "RWH>R>0",   "open read await overwrite write",                 { "parked RWH>R>0" } },
	{ "RWH>R>0",   "rename delete move-parent clash clash-overwrite", { "parked RWH>R>0" } },
	{ "RWH>R>0",   "chmod",                                           { "ok RWH>R>0",       SAME,             "parked RWH>R>0" } },
	{ "RWH>R>0",   "stat",                                            { "ok RWH>R>0",       SAME,             "parked ?RWH>R>0" } },
	{ "RWH>R>0",   "ack-R",                                           { "ok !0",            SAME,             "ok !R>0" } },
	{ "RWH>R>0",   "ack-0 close",                                     { "ok 0" } },
	{ "RWH>R>0",   "ack-close",                                       { "ok RWH>close" } },
	{ "RWH>R>0",   "timeout",                                         { "ok x0" } },

	{ "RWH>close", "peek own-write write-back upgrade recall",        { "ok RWH>close" } },
	{ "RWH>close", "open read await overwrite write",                 { "parked RWH>close" } },
	{ "RWH>close", "rename delete move-parent clash clash-overwrite", { "parked RWH>close" } },
	{ "RWH>close", "chmod",                                           { "ok RWH>close",     SAME,             "parked RWH>close" } },
	{ "RWH>close", "stat",                                            { "ok RWH>close",     SAME,             "parked ?RWH>close" } },
	{ "RWH>close", "ack-R ack-0 ack-close",                           { "no-break RWH>close" } },
	{ "RWH>close", "close",                                           { "ok 0" } },
	{ "RWH>close", "timeout",                                         { "ok x0" } },

	/* Only a native holder confirms the loss of R. */
	{ "R>0",       "peek open read move-parent stat",                 { "ok R>0" } },
	{ "R>0",       "own-write upgrade recall",                        { "ok R>0" } },
	{ "R>0",       "overwrite write rename delete chmod await",       { "parked R>0" } },
	{ "R>0",       "clash clash-overwrite",                           { "sharing-violation R>0" } },
	{ "R>0",       "write-back",                                      { "revoked R>0" } },
	{ "R>0",       "ack-R",                                           { "invalid R>0" } },
	{ "R>0",       "ack-0 ack-close close",                           { "ok 0" } },
	{ "R>0",       "timeout",                                         { "ok x0" } },

	/* Only a lease loses one right at a time. */
	{ "RH",        "peek open read chmod stat await",                 { "ok RH" } },
	{ "RH",        "own-write timeout",                               { "ok RH" } },
	{ "RH",        "overwrite write recall",                          { "ok !RH>0" } },
	{ "RH",        "rename delete move-parent clash",                 { "parked !RH>R" } },
	{ "RH",        "clash-overwrite",                                 { "parked !RH>0" } },
	{ "RH",        "write-back",                                      { "revoked RH" } },
	{ "RH",        "upgrade",                                         { "ok RWH" } },
	{ "RH",        "ack-R ack-0 ack-close",                           { "no-break RH" } },
	{ "RH",        "close",                                           { "ok 0" } },

	{ "RH>R",      "peek open read chmod stat own-write upgrade",     { "ok RH>R" } },
	{ "RH>R",      "overwrite write recall",                          { "ok RH>R>0" } },
	{ "RH>R",      "rename delete move-parent clash await",           { "parked RH>R" } },
	{ "RH>R",      "clash-overwrite",                                 { "parked RH>R>0" } },
	{ "RH>R",      "write-back",                                      { "revoked RH>R" } },
	{ "RH>R",      "ack-R",                                           { "ok R" } },
	{ "RH>R",      "ack-0 close",                                     { "ok 0" } },
	{ "RH>R",      "ack-close",                                       { "ok RH>close" } },
	{ "RH>R",      "timeout",                                         { "ok x0" } },

	{ "RWH>RH",    "peek chmod stat own-write write-back upgrade",    { "ok RWH>RH" } },
	{ "RWH>RH",    "open read await",                                 { "parked RWH>RH" } },
	{ "RWH>RH",    "overwrite write clash-overwrite",                 { "parked RWH>RH>0" } },
	{ "RWH>RH",    "rename delete move-parent clash",                 { "parked RWH>RH>R" } },
	{ "RWH>RH",    "ack-R",                                           { "ok R" } },
	{ "RWH>RH",    "ack-0 close",                                     { "ok 0" } },
	{ "RWH>RH",    "ack-close",                                       { "ok RWH>close" } },
	{ "RWH>RH",    "timeout",                                         { "ok x0" } },
	{ "RWH>RH",    "recall",                                          { "ok RWH>RH>0" } },

	{ "RWH>RW",    "peek chmod stat own-write write-back upgrade",    { "ok RWH>RW" } },
	{ "RWH>RW",    "open read",                                       { "parked RWH>RW>R" } },
	{ "RWH>RW",    "overwrite write clash-overwrite",                 { "parked RWH>RW>0" } },
	{ "RWH>RW",    "rename delete move-parent clash await",           { "parked RWH>RW" } },
	{ "RWH>RW",    "ack-R",                                           { "ok R" } },
	{ "RWH>RW",    "ack-0 close",                                     { "ok 0" } },
	{ "RWH>RW",    "ack-close",                                       { "ok RWH>close" } },
	{ "RWH>RW",    "timeout",                                         { "ok x0" } },
	{ "RWH>RW",    "recall",                                          { "ok RWH>RW>0" } },
};

static const struct row lasting_rows[] = {
	{ "0",      "peek open seek-write overwrite read write rename delete",{ "ok 0" } },
	{ "0",      "move-parent chmod stat await own-write",                { "ok 0" } },
	{ "0",      "close timeout recall release",                          { "ok 0" } },
	{ "0",      "clash clash-overwrite",                                 { "sharing-violation 0" } },
	{ "0",      "write-back",                                            { "revoked 0" } },
	{ "0",      "upgrade",                                               { "ok RWH" } },
	{ "0",      "ack-R ack-0 ack-close",                                 { "no-break 0" } },

	{ "R",      "peek open seek-write read move-parent stat await",      { "ok R" } },
	{ "R",      "own-write close timeout",                               { "ok R" } },
	{ "R",      "overwrite write rename delete chmod",                   { "parked !R>0" } },
	{ "R",      "clash clash-overwrite",                                 { "sharing-violation R" } },
	{ "R",      "write-back",                                            { "revoked R" } },
	{ "R",      "upgrade",                                               { "ok RWH" } },
	{ "R",      "ack-R ack-0 ack-close",                                 { "no-break R" } },
	{ "R",      "recall",                                                { "ok !R>0" } },
	{ "R",      "release",                                               { "ok 0" } },

	{ "RH",     "peek open seek-write read move-parent stat await",      { "ok RH" } },
	{ "RH",     "own-write close timeout",                               { "ok RH" } },
	{ "RH",     "overwrite write rename delete chmod clash-overwrite",   { "parked !RH>0" } },
	{ "RH",     "clash",                                                 { "parked !RH>R" } },
	{ "RH",     "write-back",                                            { "revoked RH" } },
	{ "RH",     "upgrade",                                               { "ok RWH" } },
	{ "RH",     "ack-R ack-0 ack-close",                                 { "no-break RH" } },
	{ "RH",     "recall",                                                { "ok !RH>0" } },
	{ "RH",     "release",                                               { "ok 0" } },

	{ "RW",     "peek move-parent await own-write write-back timeout",   { "ok RW" } },
	{ "RW",     "open seek-write read",                                  { "parked !RW>R" } },
	{ "RW",     "overwrite write rename delete chmod",                   { "parked !RW>0" } },
	{ "RW",     "stat",                                                  { "parked ?RW" } },
	{ "RW",     "clash clash-overwrite",                                 { "sharing-violation RW" } },
	{ "RW",     "upgrade",                                               { "ok RWH" } },
	{ "RW",     "ack-R ack-0 ack-close",                                 { "no-break RW" } },
	{ "RW",     "close",                                                 { "ok R" } },
	{ "RW",     "recall",                                                { "ok !RW>0" } },
	{ "RW",     "release",                                               { "ok 0" } },

	{ "RWH",    "peek move-parent await",                                { "ok RWH" } },
	{ "RWH",    "own-write write-back upgrade timeout",                  { "ok RWH" } },
	{ "RWH",    "open seek-write read",                                  { "parked !RWH>RH" } },
	{ "RWH",    "overwrite write rename delete chmod clash-overwrite",   { "parked !RWH>0" } },
	{ "RWH",    "clash",                                                 { "parked !RWH>R" } },
	{ "RWH",    "stat",                                                  { "parked ?RWH" } },
	{ "RWH",    "ack-R ack-0 ack-close",                                 { "no-break RWH" } },
	{ "RWH",    "close",                                                 { "ok RH" } },
	{ "RWH",    "recall",                                                { "ok !RWH>0" } },
	{ "RWH",    "release",                                               { "ok 0" } },

	{ "R>0",    "peek open read move-parent stat",                       { "ok R>0" } },
	{ "R>0",    "own-write upgrade close recall release",                { "ok R>0" } },
	{ "R>0",    "seek-write overwrite write rename delete chmod await",  { "parked R>0" } },
	{ "R>0",    "clash clash-overwrite",                                 { "sharing-violation R>0" } },
	{ "R>0",    "write-back",                                            { "revoked R>0" } },
	{ "R>0",    "ack-R",                                                 { "invalid R>0" } },
	{ "R>0",    "ack-0 ack-close",                                       { "ok 0" } },
	{ "R>0",    "timeout",                                               { "ok x0" } },

	{ "RH>R",   "peek open seek-write read move-parent stat",            { "ok RH>R" } },
	{ "RH>R",   "own-write upgrade close release",                       { "ok RH>R" } },
	{ "RH>R",   "overwrite write rename delete chmod clash-overwrite",   { "parked RH>R>0" } },
	{ "RH>R",   "clash await",                                           { "parked RH>R" } },
	{ "RH>R",   "write-back",                                            { "revoked RH>R" } },
	{ "RH>R",   "ack-R",                                                 { "ok R" } },
	{ "RH>R",   "ack-0",                                                 { "ok 0" } },
	{ "RH>R",   "ack-close",                                             { "ok RH>close" } },
	{ "RH>R",   "timeout",                                               { "ok x0" } },
	{ "RH>R",   "recall",                                                { "ok RH>R>0" } },

	{ "RWH>RH", "peek move-parent",                                      { "ok RWH>RH" } },
	{ "RWH>RH", "own-write write-back upgrade close release",            { "ok RWH>RH" } },
	{ "RWH>RH", "open seek-write read await",                            { "parked RWH>RH" } },
	{ "RWH>RH", "overwrite write rename delete chmod clash-overwrite",   { "parked RWH>RH>0" } },
	{ "RWH>RH", "clash",                                                 { "parked RWH>RH>R" } },
	{ "RWH>RH", "stat",                                                  { "parked ?RWH>RH" } },
	{ "RWH>RH", "ack-R",                                                 { "ok R" } },
	{ "RWH>RH", "ack-0",                                                 { "ok 0" } },
	{ "RWH>RH", "ack-close",                                             { "ok RWH>close" } },
	{ "RWH>RH", "timeout",                                               { "ok x0" } },
	{ "RWH>RH", "recall",                                                { "ok RWH>RH>0" } },

	{ "RWH>0",  "peek move-parent recall",                               { "ok RWH>0" } },
	{ "RWH>0",  "own-write write-back upgrade close release",            { "ok RWH>0" } },
	{ "RWH>0",  "open seek-write read await overwrite write",            { "parked RWH>0" } },
	{ "RWH>0",  "rename delete chmod clash clash-overwrite",             { "parked RWH>0" } },
	{ "RWH>0",  "stat",                                                  { "parked ?RWH>0" } },
	{ "RWH>0",  "ack-R",                                                 { "invalid RWH>0" } },
	{ "RWH>0",  "ack-0",                                                 { "ok 0" } },
	{ "RWH>0",  "ack-close",                                             { "ok RWH>close" } },
	{ "RWH>0",  "timeout",                                               { "ok x0" } },
};

static const struct row idle_rows[] = {
	{ "R",      "peek open read move-parent stat await clash",           { "ok R" } },
	{ "R",      "own-write close timeout",                               { "ok R" } },
	{ "R",      "seek-write overwrite write clash-overwrite",            { "parked !R>0" } },
	{ "R",      "rename delete chmod",                                   { "parked !R>0" } },
	{ "R",      "write-back",                                            { "revoked R" } },
	{ "R",      "upgrade",                                               { "ok RWH" } },
	{ "R",      "ack-R ack-0 ack-close",                                 { "no-break R" } },
	{ "R",      "recall",                                                { "ok !R>0" } },
	{ "R",      "release",                                               { "ok 0" } },

	{ "RH",     "peek open read move-parent stat await",                 { "ok RH" } },
	{ "RH",     "own-write close timeout",                               { "ok RH" } },
	{ "RH",     "seek-write overwrite write rename delete chmod",        { "parked !RH>0" } },
	{ "RH",     "clash clash-overwrite",                                 { "parked !RH>R" } },
	{ "RH",     "write-back",                                            { "revoked RH" } },
	{ "RH",     "upgrade",                                               { "ok RWH" } },
	{ "RH",     "ack-R ack-0 ack-close",                                 { "no-break RH" } },
	{ "RH",     "recall",                                                { "ok !RH>0" } },
	{ "RH",     "release",                                               { "ok 0" } },

	{ "RH>R",   "peek open read move-parent stat",                       { "ok RH>R" } },
	{ "RH>R",   "own-write upgrade close release",                       { "ok RH>R" } },
	{ "RH>R",   "seek-write overwrite write rename delete chmod",        { "parked RH>R>0" } },
	{ "RH>R",   "clash clash-overwrite await",                           { "parked RH>R" } },
	{ "RH>R",   "write-back",                                            { "revoked RH>R" } },
	{ "RH>R",   "ack-R",                                                 { "ok R" } },
	{ "RH>R",   "ack-0 ack-close",                                       { "ok 0" } },
	{ "RH>R",   "timeout",                                               { "ok x0" } },
	{ "RH>R",   "recall",                                                { "ok RH>R>0" } },
};
/* clang-format on */

static bool has_word(const char *words, const char *word)
{
	for (size_t length; *words; words += length + (words[length] == ' ')) {
		length = strcspn(words, " ");
		if (length == strlen(word) && strncmp(words, word, length) == 0)
			return true;
	}
	return false;
}

/* The table must have the pair exactly once. */
static const char *expected(const struct state *state, const struct event *event,
			    enum holder_kind kind)
{
	const char *name = event->like[kind] ? event->like[kind] : event->name;
	const struct row *found = NULL, *table = rows;
	size_t count = ARRAY_SIZE(rows);

	if (kind == HOLDER_LASTING) {
		table = state->idle ? idle_rows : lasting_rows;
		count = state->idle ? ARRAY_SIZE(idle_rows) : ARRAY_SIZE(lasting_rows);
	}
	for (size_t i = 0; i < count; i++) {
		if (strcmp(table[i].state, state->name) == 0 && has_word(table[i].events, name)) {
			CHECK(!found);
			found = &table[i];
		}
	}
	REQUIRE(found);
	return found->outcome[kind] ? found->outcome[kind] : found->outcome[0];
}

static const char *holder_state(void)
{
	const struct oplock_grant *grant = &a->grant;
	bool deeper = grant->target != grant->offered;
	static char text[16];

	if (grant->state == GRANT_STEADY)
		return letters(grant->held);
	snprintf(text, sizeof(text), "%s>%s%s%s", letters(grant->held),
		 grant->state == GRANT_CLOSING ? "close" : letters(grant->offered),
		 deeper ? ">" : "", deeper ? letters(grant->target) : "");
	return text;
}

static void reach(const struct state *state, enum holder_kind kind)
{
	world_reset();
	open_holding(a, kind, state->held);
	a->ticket.write_back_sequence = oplock_report(&a->grant);
	if (state->idle)
		close_file(a);
	oplock_recall(&a->grant, state->offered, "test");
	oplock_recall(&a->grant, state->target, "test");
	if (state->closing)
		CHECK_OK(oplock_acknowledge_closing(&a->grant, 0));
	CHECK_TEXT(holder_state(), state->name);
	a->notices = 0;
}

static const char *check_notice(void)
{
	static const char *const marks[] = {
		[NOTICE_BREAK] = "!", [NOTICE_REVOKED] = "x", [NOTICE_ASK_SIZE] = "?"
	};

	if (!a->notices)
		return "";
	CHECK_NUMBER(a->notices, 1);
	CHECK_NUMBER(a->notice.sequence, a->grant.sequence);
	if (a->notice.kind == NOTICE_BREAK) {
		CHECK_NUMBER(a->notice.to, a->grant.offered);
		CHECK(a->notice.needs_answer == (a->grant.state == GRANT_BREAKING));
	}
	return marks[a->notice.kind];
}

static void answer_until_woken(void)
{
	for (int answers = 0; answers < 3 && !b->woken; answers++) {
		if (oplock_size_answered(&a->grant))
			continue;
		if (a->grant.state == GRANT_CLOSING)
			close_file(a);
		else
			CHECK_OK(oplock_acknowledge(&a->grant, 0, a->grant.offered));
	}
	CHECK(b->woken);
}

/* A holder that does as it is asked lets the waiter finish at its next try. */
static void check_release(const struct state *state, const struct event *event)
{
	answer_until_woken();
	/* Only once it is known that no open is in the way does an overwrite take R. */
	if (state->idle && a->grant.held && event->op == OP_OVERWRITE) {
		CHECK_STATUS(event->happen(event), ST_PARKED);
		answer_until_woken();
	}
	CHECK_STATUS(event->happen(event), event->happen == against_share_mode && a->grant.opens
						   ? ST_SHARING_VIOLATION
						   : ST_OK);
}

static void check_all_pairs(enum holder_kind kind)
{
	for (size_t i = 0; i < ARRAY_SIZE(states) * ARRAY_SIZE(events); i++) {
		const struct state *state = &states[i / ARRAY_SIZE(events)];
		const struct event *event = &events[i % ARRAY_SIZE(events)];
		char outcome[64];
		enum status st;

		if (!(state->kinds & 1u << kind) ||
		    (event->happen == holder_releases && kind != HOLDER_LASTING))
			continue;
		in_case("%s in %s%s", event->name, state->idle ? "idle " : "", state->name);
		reach(state, kind);
		st = event->happen(event);
		snprintf(outcome, sizeof(outcome), "%s %s%s", status_name(st), check_notice(),
			 holder_state());
		CHECK_TEXT(outcome, expected(state, event, kind));
		if (st == ST_PARKED)
			check_release(state, event);
	}
}

static void of_an_oplock(void)
{
	check_all_pairs(HOLDER_OPLOCK);
}

static void of_a_lease(void)
{
	check_all_pairs(HOLDER_LEASE);
}

static void of_a_native_grant(void)
{
	check_all_pairs(HOLDER_NATIVE);
}

static void of_a_lasting_grant(void)
{
	check_all_pairs(HOLDER_LASTING);
}

CU_TestInfo transition_tests[] = {
	TEST(of_an_oplock),	  TEST(of_a_lease),  TEST(of_a_native_grant),
	TEST(of_a_lasting_grant), CU_TEST_INFO_NULL,
};
