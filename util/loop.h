/*
 * A libevent loop with a mailbox. Once the loop runs, only its own thread touches its events;
 * other threads post tasks. So libevent needs no locks.
 */
#ifndef UTIL_LOOP_H
#define UTIL_LOOP_H

#include <event2/event.h>
#include <stdint.h>

#include "util/task.h"

struct loop;

struct loop *loop_new(void);

/* The loop must have stopped. Tasks that are still posted run first. */
void loop_free(struct loop *loop);

/* Runs the tasks of a loop that has stopped, on the calling thread. */
void loop_run_mail(struct loop *loop);

struct event_base *loop_base(const struct loop *loop);

/* Runs until loop_stop(): on the calling thread, or on a new one. */
void loop_run(struct loop *loop);
bool loop_start(struct loop *loop, const char *thread_name);

/* Tasks posted before it still run. Waits for the thread, if the loop has one of its own. */
void loop_stop(struct loop *loop);

/* From any thread. Tasks run in the order posted, and never inside this call. */
void loop_post(struct loop *loop, struct task *task);

/* On its thread: it polls rather than sleeps until clock_us() is there. With 0 it may sleep now. */
void loop_stay_awake(struct loop *loop, uint64_t until_us);

/* Sets or moves a timer event. */
void timer_set_ms(struct event *timer, uint64_t delay_ms);

#endif
