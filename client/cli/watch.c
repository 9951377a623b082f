/* watch: a line for each change below a directory, until told to stop. */
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdio_ext.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "client/cli/changes.h"
#include "client/cli/cli.h"
#include "util/json.h"
#include "util/path.h"
#include "util/text.h"

#define WATCH_ROOM (256 * KIB)

struct watch {
	struct remote remote;
	bool as_json;
	uint64_t handle;
	struct exchange exchange;
	int answered; /* an eventfd, readable once the exchange has finished */
};

static volatile sig_atomic_t is_stopping;

static void note_stop(int number)
{
	is_stopping = true;
}

/* Without SA_RESTART, so that they also end a write to a pipe that nobody drains. */
static void catch_signals(void)
{
	const struct sigaction stopping = { .sa_handler = note_stop };

	sigaction(SIGINT, &stopping, NULL);
	sigaction(SIGTERM, &stopping, NULL);
	sigaction(SIGPIPE, &stopping, NULL);
}

static void print_text(const struct change *change)
{
	printf("%s ", change->verb);
	if (change->from) {
		text_print(stdout, change->from);
		fputs(" -> ", stdout);
	}
	text_print(stdout, change->path);
	putchar('\n');
}

static void print_json(const struct change *change)
{
	json_print_line(must(json_pack("{ss so so*}", "change", change->verb, "path",
				       json_text(change->path), "from",
				       change->from ? json_text(change->from) : NULL)));
}

static void print_overflow(bool as_json)
{
	if (as_json)
		json_print_line(must(json_pack("{ss}", "change", "overflowed")));
	else
		puts("overflowed: some changes were missed");
}

/* The exchange's last step is the watch. */
static enum status print_reply(const struct watch *watch)
{
	const struct exchange *exchange = &watch->exchange;
	struct change_list list = { exchange->reply_data, exchange->reply_size };
	struct change change;

	if (!changes_are_valid(list))
		return ST_PROTOCOL;
	if (RESULT(exchange, exchange->step_count - 1, changes).overflowed)
		print_overflow(watch->as_json);
	while (!is_stopping && change_take(&list, &change))
		(watch->as_json ? print_json : print_text)(&change);
	if (!is_stopping)
		fflush(stdout);
	return ST_OK;
}

static void add_watch_step(struct exchange *exchange, tn_target directory, bool waits)
{
	STEP(exchange, TN_WATCH, directory, watch) =
		(tn_watch){ .recursive = true, .waits = waits, .room = WATCH_ROOM };
}

static void note_answer(struct exchange *exchange)
{
	const uint64_t one = 1;

	write_all(container_of(exchange, struct watch, exchange)->answered, &one, sizeof(one));
}

/* Returns false if it is time to stop. Signals get in only during ppoll(), so none is missed. */
static bool await_answer(const struct watch *watch)
{
	struct pollfd ends[] = { { .fd = watch->answered, .events = POLLIN },
				 { .fd = STDOUT_FILENO } };
	sigset_t all, before;

	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	while (!is_stopping && !ends[0].revents)
		if (ppoll(ends, ARRAY_SIZE(ends), NULL, &before) > 0 && ends[1].revents)
			is_stopping = true;
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return !is_stopping;
}

static enum status run_exchange(struct watch *watch)
{
	uint64_t count;

	watch->exchange.done = note_answer;
	link_submit(&watch->exchange, watch->remote.link);
	if (!await_answer(watch))
		link_hang_up(watch->remote.link);
	while (read(watch->answered, &count, sizeof(count)) < 0 && errno == EINTR)
		continue;
	return watch->exchange.status;
}

/* The server keeps changes from the first TN_WATCH on, so that one does not wait. */
static enum status begin(struct watch *watch)
{
	const struct url *url = &watch->remote.url;
	enum status st;

	STEP(&watch->exchange, TN_OPEN, by_path(url->path, true), open) =
		(tn_open){ .access = TN_ACCESS_READ, .share = TN_ACCESS_ALL, .kind = TN_DIRECTORY };
	add_watch_step(&watch->exchange, JUST_OPENED, false);
	st = run_exchange(watch);
	if (st != ST_OK)
		return st;
	watch->handle = RESULT(&watch->exchange, 0, opened).handle;
	log_info("watching %s%s%s", url->share, *url->path ? "/" : "", url->path);
	return print_reply(watch);
}

static enum status follow(struct watch *watch)
{
	enum status st = begin(watch);

	while (st == ST_OK && !is_stopping && !ferror(stdout)) {
		exchange_clear(&watch->exchange);
		add_watch_step(&watch->exchange, by_handle(watch->handle), true);
		st = run_exchange(watch);
		if (st == ST_OK)
			st = print_reply(watch);
	}
	exchange_clear(&watch->exchange);
	return st == ST_DELETE_PENDING ? ST_STALE : st;
}

enum exit_code command_watch(struct invocation *invocation)
{
	struct watch watch = { .as_json = invocation->json };
	enum exit_code code = cli_reach(invocation, invocation->operands[0], &watch.remote);
	enum status st;

	if (code != EXIT_DONE)
		return code;
	watch.answered = eventfd(0, EFD_CLOEXEC);
	if (watch.answered < 0)
		return cli_result(&watch.remote.url, watch.remote.url.path,
				  status_from_errno(errno));
	log_show(LOG_LEVEL_INFO);
	catch_signals();
	st = follow(&watch);
	close(watch.answered);
	if (!is_stopping)
		return cli_result(&watch.remote.url, watch.remote.url.path, st);
	/* Output that was cut short is no failure, and must not hold up the exit. */
	__fpurge(stdout);
	clearerr(stdout);
	return EXIT_DONE;
}
