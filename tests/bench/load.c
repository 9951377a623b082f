/*
 * bench-load breaks|appends ADDRESS [KEY VALUE]...
 * Loads that only the library can make. Each prints one number.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client/tenure.h"
#include "util/clock.h"

enum {
	CLIENTS = 4,
	BREAKING_MS = 3000,
	APPENDS = 1000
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

int main(int argc, char **argv)
{
	if (argc < 3)
		return 2;
	printf("%jd\n", (intmax_t)(strcmp(argv[1], "breaks") == 0 ? count_breaks
								  : requests_for_appends)(argv));
	return 0;
}
