/*
 * When the server last changed a file, and which files it is changing. From that, its next run can
 * tell its own changes from those that others made while it was down. Any thread may call these.
 */
#ifndef SERVER_FILES_PULSE_H
#define SERVER_FILES_PULSE_H

#include "util/problem.h"
#include "vfs/types.h"

#define NUMBERS_PER_RUN (UINT64_C(1) << 40)

struct pulse;

/* Refuses, untouched, a file that a later release has written. */
struct pulse *pulse_open(const char *state, struct problem *problem);
void pulse_close(struct pulse *pulse);

/* Above all that earlier runs have counted up to from theirs. */
uint64_t pulse_first_number(const struct pulse *pulse);

/* Around each change. They may wait for a page. */
void pulse_begin_change(struct pulse *pulse, const struct file_id *file);
void pulse_end_change(struct pulse *pulse, const struct file_id *file);

/* Notes that the server is running now. */
void pulse_beat(struct pulse *pulse);

/* Whether the next run would take the file's last change for one made after this run. */
bool pulse_is_behind(const struct pulse *pulse, const struct file_attr *attr);

/* Whether the file, which this run has not changed, was changed after the last run. */
bool pulse_missed_change(const struct pulse *pulse, const struct file_attr *attr);

/* Whether the roster may list a client that has lost what it had. Setting it needs no space. */
bool pulse_doubts_roster(const struct pulse *pulse);
void pulse_set_doubt(struct pulse *pulse, bool doubts_roster);

/* Once no file will be asked about again. */
void pulse_forget_last_run(struct pulse *pulse);

#endif
