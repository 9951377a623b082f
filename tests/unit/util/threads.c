/* Loops, their mailboxes, and pools of workers. */
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>

#include "tests/unit/util/suites.h"
#include "util/loop.h"
#include "util/pool.h"

enum {
	JOBS = 5000,
	WORKERS = 4
};

static struct task jobs[JOBS];
static atomic_uint runs, runs_out_of_order;
static struct loop *loop;

static void prepare_jobs(void (*run)(struct task *task))
{
	runs = runs_out_of_order = 0;
	for (int i = 0; i < JOBS; i++)
		jobs[i] = (struct task){ .run = run };
}

static void count(struct task *task)
{
	runs_out_of_order += task != &jobs[runs++];
}

static void make_loop(void)
{
	loop = loop_new();
	REQUIRE(loop);
}

static void mail_runs_in_order_and_before_the_stop(void)
{
	prepare_jobs(count);
	make_loop();
	REQUIRE(loop_start(loop, "test"));
	for (int i = 0; i < JOBS - 1; i++)
		loop_post(loop, &jobs[i]);
	loop_stop(loop);
	CHECK_NUMBER(runs, JOBS - 1);
	loop_post(loop, &jobs[JOBS - 1]);
	loop_free(loop);
	CHECK_NUMBER(runs, JOBS);
	CHECK_NUMBER(runs_out_of_order, 0);
}

static sem_t done;

static void report_done(struct task *task)
{
	runs++;
	sem_post(&done);
}

static void an_idle_loop_wakes_every_time(void)
{
	prepare_jobs(report_done);
	sem_init(&done, 0, 0);
	make_loop();
	REQUIRE(loop_start(loop, "test"));
	for (int i = 0; i < 200; i++) {
		loop_post(loop, &jobs[i]);
		sem_wait(&done);
	}
	CHECK_NUMBER(runs, 200);
	loop_stop(loop);
	loop_free(loop);
}

static void stopping_twice_loses_no_mail(void)
{
	prepare_jobs(count);
	make_loop();
	loop_stop(loop);
	loop_post(loop, &jobs[0]);
	loop_stop(loop);
	loop_run(loop);
	CHECK_NUMBER(runs, 1);

	loop_post(loop, &jobs[1]);
	loop_stop(loop);
	loop_run(loop);
	CHECK_NUMBER(runs, 2);
	loop_free(loop);
}

static struct event *timer;
static unsigned runs_before_timer;

static void post_again(struct task *task)
{
	if (runs++ == 0)
		timer_set_ms(timer, 0);
	if (runs < JOBS)
		loop_post(loop, task);
}

static void on_timer(evutil_socket_t fd, short what, void *unused)
{
	runs_before_timer = runs;
	loop_stop(loop);
}

static void a_task_that_posts_itself_does_not_starve_events(void)
{
	prepare_jobs(post_again);
	make_loop();
	timer = evtimer_new(loop_base(loop), on_timer, NULL);
	loop_post(loop, &jobs[0]);
	loop_run(loop);
	CHECK(runs_before_timer > 0 && runs_before_timer < 100);
	event_free(timer);
	loop_free(loop);
	CHECK_NUMBER(runs, JOBS);
}

static void a_pool_finishes_its_work_in_order(void)
{
	struct pool *pool = pool_new("test", 1);

	REQUIRE(pool);
	prepare_jobs(count);
	for (int i = 0; i < JOBS; i++)
		pool_submit(pool, &jobs[i]);
	pool_free(pool);
	CHECK_NUMBER(runs, JOBS);
	CHECK_NUMBER(runs_out_of_order, 0);
}

static pthread_barrier_t all_busy;
static atomic_uint threads_seen;

static void wait_for_the_others(struct task *task)
{
	static _Thread_local bool seen;

	threads_seen += !seen;
	seen = true;
	pthread_barrier_wait(&all_busy);
}

static void a_pool_grows_to_its_limit_and_no_further(void)
{
	struct pool *pool = pool_new("test", WORKERS);

	REQUIRE(pool);
	prepare_jobs(wait_for_the_others);
	pthread_barrier_init(&all_busy, NULL, WORKERS);
	for (int i = 0; i < 10 * WORKERS; i++)
		pool_submit(pool, &jobs[i]);
	pool_free(pool);
	CHECK_NUMBER(threads_seen, WORKERS);
}

static void *read_signal_mask(void *mask)
{
	pthread_sigmask(SIG_BLOCK, NULL, mask);
	return NULL;
}

static void new_threads_take_no_signals(void)
{
	sigset_t before, theirs, after;
	pthread_t thread;

	read_signal_mask(&before);
	REQUIRE(thread_start(&thread, "test", read_signal_mask, &theirs) == 0);
	pthread_join(thread, NULL);
	read_signal_mask(&after);
	CHECK(sigismember(&theirs, SIGTERM) && sigismember(&theirs, SIGPIPE));
	CHECK(sigismember(&after, SIGTERM) == sigismember(&before, SIGTERM));
}

CU_TestInfo thread_tests[] = {
	TEST(mail_runs_in_order_and_before_the_stop),
	TEST(an_idle_loop_wakes_every_time),
	TEST(a_task_that_posts_itself_does_not_starve_events),
	TEST(stopping_twice_loses_no_mail),
	TEST(a_pool_finishes_its_work_in_order),
	TEST(a_pool_grows_to_its_limit_and_no_further),
	TEST(new_threads_take_no_signals),
	CU_TEST_INFO_NULL,
};
