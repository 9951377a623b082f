/*
 * Holding a lock while a command runs. The main thread waits only in await_news(), so that it can
 * always act on a signal or a loss; calls that may wait for the server have a thread of their own.
 */
#include <errno.h>
#include <poll.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "client/cache/cache.h"
#include "client/cli/lock/lock.h"
#include "util/clock.h"
#include "util/task.h"

enum {
	EXIT_LOST = 3,
	INTERRUPT_AGAIN_MS = 50
};

struct hold {
	struct target *target;
	int signals, bell;
	bool is_told_to_stop;

	/* The listener sets these, and then rings the bell. */
	atomic_bool is_lost, is_lapsing;
	atomic_uint lapses;

	bool is_relied_on;
	unsigned lapses_before; /* those while it was waiting do no harm */
};

struct errand {
	struct hold *hold;
	int (*call)(struct target *target);
	int result;
	struct problem problem;
	atomic_bool is_done;
};

static void on_event(void *context, enum tenure_event event, const char *path)
{
	struct hold *hold = context;

	if (event == TENURE_EVENT_LAPSE || event == TENURE_EVENT_RECONNECT)
		atomic_store(&hold->is_lapsing, event == TENURE_EVENT_LAPSE);
	if (event == TENURE_EVENT_LAPSE)
		atomic_fetch_add(&hold->lapses, 1);
	if (event == TENURE_EVENT_LOST_LOCK || event == TENURE_EVENT_LOST_HANDLE)
		atomic_store(&hold->is_lost, true);
	eventfd_write(hold->bell, 1);
}

static bool is_in_doubt(const struct hold *hold)
{
	return hold->is_relied_on &&
	       (atomic_load(&hold->is_lost) || atomic_load(&hold->lapses) != hold->lapses_before);
}

/* One that was ignored from the start, as under nohup, stays so. */
static bool catch_signals(struct hold *hold)
{
	static const int stopping[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT };
	struct sigaction before;
	sigset_t caught;

	sigemptyset(&caught);
	sigaddset(&caught, SIGCHLD);
	for (size_t i = 0; i < ARRAY_SIZE(stopping); i++)
		if (sigaction(stopping[i], NULL, &before) == 0 && before.sa_handler != SIG_IGN)
			sigaddset(&caught, stopping[i]);
	signal(SIGCHLD, SIG_DFL);
	signal(SIGPIPE, SIG_IGN);
	pthread_sigmask(SIG_BLOCK, &caught, NULL);
	hold->signals = signalfd(-1, &caught, SFD_CLOEXEC | SFD_NONBLOCK);
	return hold->signals >= 0;
}

/* A signal to stop is for the child, if there is one. */
static void await_news(struct hold *hold, pid_t child, int timeout_ms)
{
	struct pollfd sources[] = { { .fd = hold->signals, .events = POLLIN },
				    { .fd = hold->bell, .events = POLLIN } };
	struct signalfd_siginfo got;
	eventfd_t rings;

	poll(sources, ARRAY_SIZE(sources), timeout_ms);
	eventfd_read(hold->bell, &rings);
	while (read(hold->signals, &got, sizeof(got)) == sizeof(got)) {
		if (got.ssi_signo != SIGCHLD && child)
			child_pass_on(child, &got);
		else if (got.ssi_signo != SIGCHLD)
			hold->is_told_to_stop = true;
	}
}

static void *do_errand(void *argument)
{
	struct errand *errand = argument;

	errand->result = errand->call(errand->hold->target);
	problem_format(&errand->problem, "%s", tenure_error());
	atomic_store(&errand->is_done, true);
	eventfd_write(errand->hold->bell, 1);
	return NULL;
}

/* An interrupt ends only a call that has begun, so it is repeated. */
static int run_errand(struct errand *errand)
{
	struct hold *hold = errand->hold;
	pthread_t thread;
	int error = thread_start(&thread, "tenure-lock", do_errand, errand);

	if (error) {
		problem_format(&errand->problem, "cannot start a thread: %s", strerror(error));
		return -ENOMEM;
	}
	while (!atomic_load(&errand->is_done)) {
		bool gives_up = hold->is_told_to_stop || is_in_doubt(hold);

		if (gives_up)
			tenure_interrupt(hold->target->session);
		await_news(hold, 0, gives_up ? INTERRUPT_AGAIN_MS : -1);
	}
	pthread_join(thread, NULL);
	return errand->result;
}

/* A lock can come in the last part of a lease, after the one warning of its end. */
static bool await_renewal(struct hold *hold)
{
	uint64_t until_ms = clock_ms() + cache_settings(hold->target->session)->server_timeout_ms;

	for (;;) {
		hold->lapses_before = atomic_load(&hold->lapses);
		if (hold->is_told_to_stop || atomic_load(&hold->is_lost) || clock_ms() >= until_ms)
			return false;
		if (!atomic_load(&hold->is_lapsing))
			return true;
		await_news(hold, 0, INTERRUPT_AGAIN_MS);
	}
}

static bool take(struct hold *hold)
{
	const struct target *target = hold->target;
	struct errand errand = { .hold = hold, .call = target_take };
	int result = run_errand(&errand);

	hold->is_relied_on = result == 0 && await_renewal(hold);
	if (hold->is_relied_on)
		return true;
	if (hold->is_told_to_stop)
		target_complain(target, "a signal has ended the wait");
	else if (result == 0)
		target_complain(target, "the lock was lost before the command could start");
	else if (result == -EAGAIN)
		target_complain(target,
				target->count ? "no unit is free" : "another holds the lock");
	else if (result == -ETIMEDOUT)
		target_complain(target, "the wait has timed out");
	else
		log_error("%s", errand.problem.text);
	return false;
}

static const char *cause_of_doubt(const struct hold *hold)
{
	return atomic_load(&hold->is_lost)
		       ? "the lock is lost"
		       : "the lock can no longer be relied on, as the server has not answered in time";
}

/* Returns false if it had to signal the command. That comes first, since writing a line can block.
 */
static bool supervise(struct hold *hold, pid_t child, int loss_signal, int *status)
{
	bool has_signalled = false;

	while (!child_reap(child, status)) {
		if (!has_signalled && is_in_doubt(hold)) {
			kill(child, loss_signal);
			has_signalled = true;
			target_complain(hold->target, "%s; the command is sent signal %d (%s)",
					cause_of_doubt(hold), loss_signal, strsignal(loss_signal));
		}
		await_news(hold, child, -1);
	}
	return !has_signalled;
}

/* Returns false unless the lock is known to have lasted as long as the command. */
static bool release(struct hold *hold)
{
	struct errand errand = { .hold = hold, .call = target_release };
	int result = run_errand(&errand);

	if (result == -ENOLCK || result == -ESTALE)
		atomic_store(&hold->is_lost, true);
	if (is_in_doubt(hold)) {
		target_complain(hold->target, "%s; the command may have run without it",
				cause_of_doubt(hold));
		return false;
	}
	if (result < 0)
		log_warning("%s; the lock ends with the session's lease", errand.problem.text);
	return true;
}

/* A lock that is not released here ends with the session. */
static int run_holding(struct hold *hold, char **words, int loss_signal)
{
	pid_t child;
	int status;

	if (!take(hold))
		return EXIT_FAILED;
	status = child_start(words, loss_signal, &child);
	if (status == 0 && !supervise(hold, child, loss_signal, &status))
		return EXIT_LOST;
	return release(hold) ? status : EXIT_LOST;
}

/* It takes no grant, as others would have to wait for those while this process is stopped. */
static bool connect_to_share(struct hold *hold, struct settings *settings)
{
	struct tenure *session = hold->target->session;
	struct url share = hold->target->url;
	struct problem problem;

	share.path[0] = '\0';
	settings->cache_level = CACHE_OFF;
	cache_take_settings(session, settings);
	tenure_listen(session, on_event, hold);
	if (cache_connect(session, &share, ASK_IF_NEEDED, &problem) == ST_OK)
		return true;
	log_error("%s", problem.text);
	return false;
}

/* Signals are caught only after connecting, which may ask for a password. */
int hold_and_run(struct target *target, struct settings *settings, char **words, int loss_signal)
{
	struct hold hold = { target, .signals = -1,
			     .bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK) };
	int status = EXIT_FAILED;

	if (hold.bell < 0) {
		target_complain(target, "%s", strerror(errno));
		return status;
	}
	target->session = must(tenure_new());
	if (!connect_to_share(&hold, settings))
		goto out;
	if (catch_signals(&hold))
		status = run_holding(&hold, words, loss_signal);
	else
		target_complain(target, "%s", strerror(errno));
out:
	tenure_free(target->session);
	if (hold.signals >= 0)
		close(hold.signals);
	close(hold.bell);
	return status;
}
