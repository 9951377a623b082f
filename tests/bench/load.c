/*
 * bench-load LOAD ADDRESS [KEY VALUE]...
 * Loads that only the library can make. Each ends by printing one number. A load is breaks,
 * appends, holder:NAME, or locks:posix|mandatory:kept|server|sets:COUNT.
 */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "client/tenure.h"
#include "util/clock.h"

enum {
	CLIENTS = 4,
	BREAKING_MS = 3000,
	APPENDS = 1000,
	HELD_FILES = 100,
	SET_SIZE = 250,
	STRIDE = 7919 /* a prime, so that its multiples reach every place once */
};

static void check(int result)
{
	if (result == 0)
		return;
	fprintf(stderr, "bench-load: %s\n", tenure_error());
	_Exit(1);
}

static struct tenure *connect_with(char **argv)
{
	struct tenure *session = tenure_new();

	check(!session);
	for (char **pair = argv + 3; pair[0] && pair[1]; pair += 2)
		check(tenure_set(session, pair[0], pair[1]));
	check(tenure_connect(session, argv[2]));
	return session;
}

/* As smb2.bench.oplock1: clients in turn open one file unshared, and the holder closes on a break.
 */
static int64_t count_breaks(char **argv)
{
	const unsigned flags = TENURE_READ | TENURE_WRITE | TENURE_CREATE | TENURE_DENY_READ |
			       TENURE_DENY_WRITE | TENURE_DENY_DELETE;
	struct tenure *sessions[CLIENTS];
	struct tenure_file *file;
	int64_t breaks = 0;
	uint64_t ends_ms;

	for (int i = 0; i < CLIENTS; i++)
		sessions[i] = connect_with(argv);
	ends_ms = clock_ms() + BREAKING_MS;
	for (unsigned turn = 0; clock_ms() < ends_ms; turn++) {
		check(tenure_open(sessions[turn % CLIENTS], "contended", flags, 0644, &file));
		check(tenure_close(file));
	}
	for (int i = 0; i < CLIENTS; i++) {
		breaks += tenure_counter(sessions[i], "breaks");
		check(tenure_free(sessions[i]));
	}
	return breaks;
}

static int64_t requests_for_appends(char **argv)
{
	struct tenure *session = connect_with(argv);
	struct tenure_file *file;
	int64_t requests;

	for (int i = 0; i < APPENDS; i++) {
		check(tenure_open(session, "log", TENURE_WRITE | TENURE_CREATE, 0644, &file));
		check(tenure_append(file, "a line\n", strlen("a line\n")));
		check(tenure_close(file));
	}
	check(tenure_sync(session));
	requests = tenure_counter(session, "requests");
	check(tenure_free(session));
	return requests;
}

/* Keeps many files open and locked. For each line of input, it writes durably and answers. */
static int64_t hold_and_write(char **argv, const char *name)
{
	struct tenure *session = connect_with(argv);
	struct tenure_file *file;
	int64_t writes = 0;
	char path[64];

	for (int i = 0; i < HELD_FILES; i++) {
		snprintf(path, sizeof(path), "%s-%d", name, i);
		check(tenure_open(session, path,
				  TENURE_WRITE | TENURE_CREATE | (i % 2 ? TENURE_ASK_NONE : 0),
				  0644, &file));
		check(tenure_lock(file, 0, 0, 0, 0));
	}
	for (; getchar() != EOF; writes++) {
		check(tenure_append(file, "x", 1));
		check(tenure_flush(file));
		puts("written");
		fflush(stdout);
	}
	if (tenure_counter(session, "lost-locks") + tenure_counter(session, "lost-handles") > 0)
		fputs("bench-load: not everything was reclaimed\n", stderr);
	check(tenure_free(session));
	return writes;
}

/* With gaps, or POSIX locks would merge. */
static uint64_t offset_of(uint64_t number, uint64_t count)
{
	return 2 * (number * STRIDE % count);
}

static void lock_singly(struct tenure_file *file, unsigned flags, size_t count)
{
	for (size_t i = 0; i < count; i++)
		check(tenure_lock(file, flags, offset_of(i, count), 1, 0));
	for (size_t i = 0; i < count; i++)
		check(tenure_unlock(file, flags, offset_of(i, count), 1));
}

static void lock_in_sets(struct tenure_file *file, unsigned flags, size_t count)
{
	size_t set_count = count / SET_SIZE;
	struct tenure_lockset **sets = calloc(set_count, sizeof(struct tenure_lockset *));

	check(!sets);
	for (size_t n = 0; n < set_count; n++) {
		sets[n] = tenure_lockset_new();
		check(!sets[n]);
		for (size_t i = n * SET_SIZE; i < (n + 1) * SET_SIZE; i++)
			check(tenure_lockset_log(sets[n], file, flags, offset_of(i, count), 1));
		check(tenure_lockset_lock(sets[n], 0));
	}
	for (size_t n = 0; n < set_count; n++) {
		check(tenure_lockset_release(sets[n]));
		tenure_lockset_free(sets[n]);
	}
	free(sets);
}

static int64_t clock_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000 + now.tv_nsec;
}

static int64_t ns_for_locks(char **argv, const char *how)
{
	struct tenure *session = connect_with(argv);
	unsigned flags = strstr(how, ":mandatory:") ? TENURE_MANDATORY : 0;
	size_t count = strtoul(strrchr(how, ':') + 1, NULL, 10);
	bool is_kept = strstr(how, ":kept:") != NULL;
	struct tenure_file *file;
	int64_t requests, ns;

	check(tenure_open(session, "locked",
			  TENURE_WRITE | TENURE_CREATE | (is_kept ? 0 : TENURE_ASK_NONE), 0644,
			  &file));
	requests = tenure_counter(session, "requests");
	ns = clock_ns();
	(strstr(how, ":sets:") ? lock_in_sets : lock_singly)(file, flags, count);
	ns = clock_ns() - ns;
	if (is_kept != (tenure_counter(session, "requests") == requests))
		fputs("bench-load: the locks were not where they were meant to be\n", stderr);
	check(tenure_free(session));
	return ns;
}

static int64_t run(char **argv)
{
	const char *load = argv[1];

	if (strncmp(load, "holder:", strlen("holder:")) == 0)
		return hold_and_write(argv, load + strlen("holder:"));
	if (strncmp(load, "locks:", strlen("locks:")) == 0)
		return ns_for_locks(argv, load);
	return strcmp(load, "breaks") == 0 ? count_breaks(argv) : requests_for_appends(argv);
}

int main(int argc, char **argv)
{
	if (argc < 3)
		return 2;
	printf("%jd\n", (intmax_t)run(argv));
	return 0;
}
