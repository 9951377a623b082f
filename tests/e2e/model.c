/*
 * model ADDRESS BREAKS SEED [KEY VALUE]...
 *
 * Four processes, with two threads each on one session, read, write, truncate and reopen the same
 * files at random until they have had BREAKS breaks. Shared memory has what each file must hold.
 * A file's lock puts its changes in a known order; opens, closes and breaks race freely.
 */
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client/tenure.h"
#include "util/macros.h"

#define LARGEST_FILE (300 * KIB)

enum {
	PROCESSES = 4,
	THREADS = 2,
	FILES = 12,
	HANDLES = 3,
	MOST_ROUNDS = 2000000
};

struct model {
	struct model_file {
		pthread_rwlock_t lock;
		size_t size;
		char bytes[LARGEST_FILE];
	} files[FILES];
	atomic_llong breaks[PROCESSES], operations, hits, reopens, held_writes;
	atomic_bool has_failed;
};

struct handle {
	struct tenure_file *file;
	struct model_file *expected;
};

struct worker {
	pthread_t thread;
	struct tenure *session;
	int process;
	uint64_t random;
	struct handle handles[HANDLES];
	char buffer[LARGEST_FILE];
};

static struct model *model;
static long long breaks_wanted;

static size_t below(struct worker *worker, size_t limit)
{
	worker->random = worker->random * 6364136223846793005u + 1442695040888963407u;
	return (size_t)(worker->random >> 33) % limit;
}

static void fail(const char *what, const char *why)
{
	fprintf(stderr, "model: %s: %s\n", what, why);
	model->has_failed = true;
}

static void check(const char *what, int result)
{
	if (result != 0)
		fail(what, tenure_error());
}

static size_t some_length(struct worker *worker, size_t most)
{
	size_t length = 1 + below(worker, below(worker, 8) ? 300 : 150 * KIB);

	return MIN(length, most);
}

static void read_and_compare(struct worker *worker, const struct handle *handle, size_t offset,
			     size_t length)
{
	const struct model_file *expected = handle->expected;
	size_t due = offset < expected->size ? MIN(length, expected->size - offset) : 0;
	ssize_t got = tenure_read(handle->file, worker->buffer, length, offset);

	if (got < 0)
		fail("read", tenure_error());
	else if ((size_t)got != due)
		fail("read", "a stale size");
	else if (memcmp(worker->buffer, expected->bytes + offset, due) != 0)
		fail("read", "a stale byte");
}

static void look(struct worker *worker, const struct handle *handle)
{
	size_t offset = below(worker, LARGEST_FILE);
	struct tenure_stat attributes;
	char name[16];

	pthread_rwlock_rdlock(&handle->expected->lock);
	if (below(worker, 5)) {
		read_and_compare(worker, handle, offset,
				 some_length(worker, LARGEST_FILE - offset));
	} else {
		snprintf(name, sizeof(name), "%d", (int)(handle->expected - model->files));
		check("stat", below(worker, 2) ? tenure_fstat(handle->file, &attributes)
					       : tenure_stat(worker->session, name, &attributes));
		if (!model->has_failed && attributes.size != handle->expected->size)
			fail("stat", "a stale size");
	}
	pthread_rwlock_unlock(&handle->expected->lock);
}

static void resize(struct model_file *expected, size_t size)
{
	if (size < expected->size)
		memset(expected->bytes + size, 0, expected->size - size);
	expected->size = size;
}

static void change(struct worker *worker, const struct handle *handle)
{
	struct model_file *expected = handle->expected;
	size_t choice = below(worker, 16), offset = below(worker, LARGEST_FILE), length;
	bool appends;

	pthread_rwlock_wrlock(&expected->lock);
	appends = choice > 12 && expected->size < LARGEST_FILE;
	offset = appends ? expected->size : offset;
	length = some_length(worker, LARGEST_FILE - offset);
	memset(worker->buffer, choice == 1 ? 0 : 1 + (int)below(worker, 255), length);
	if (choice == 0) {
		check("truncate", tenure_truncate(handle->file, offset));
		resize(expected, offset);
	} else if (choice == 1) {
		check("punch", tenure_punch(handle->file, offset, length));
		memset(expected->bytes + offset, 0, length);
	} else {
		model->held_writes += tenure_oplock(handle->file) >= TENURE_OPLOCK_LEVEL1;
		check("write",
		      appends ? tenure_append(handle->file, worker->buffer, length)
			      : tenure_write(handle->file, worker->buffer, length, offset));
		memcpy(expected->bytes + offset, worker->buffer, length);
		expected->size = MAX(expected->size, offset + length);
	}
	pthread_rwlock_unlock(&expected->lock);
}

static void open_file(struct worker *worker, struct handle *handle, size_t index, unsigned ask)
{
	char name[16];

	snprintf(name, sizeof(name), "%zu", index);
	handle->expected = &model->files[index];
	check("open",
	      tenure_open(worker->session, name, TENURE_READ | TENURE_WRITE | TENURE_CREATE | ask,
			  0644, &handle->file));
}

/* A worker often has a file to itself for a while, or no write would ever be held. */
static void do_round(struct worker *worker)
{
	static const unsigned asks[] = {
		0, 0, 0, 0, TENURE_ASK_LEVEL1, TENURE_ASK_LEVEL2, TENURE_ASK_NONE
	};
	struct handle *handle = &worker->handles[below(worker, 4) ? 0 : below(worker, HANDLES)];
	const struct model_file *same = worker->handles[0].expected;
	size_t index =
		same && below(worker, 2) ? (size_t)(same - model->files) : below(worker, FILES);

	if (!handle->file)
		open_file(worker, handle, index, asks[below(worker, ARRAY_SIZE(asks))]);
	for (size_t steps = below(worker, 8); steps > 0 && !model->has_failed; steps--) {
		(below(worker, 3) ? look : change)(worker, handle);
		model->operations++;
	}
	if (below(worker, 4)) {
		check("close", tenure_close(handle->file));
		handle->file = NULL;
	}
}

static long long all_breaks(void)
{
	long long all = 0;

	for (int i = 0; i < PROCESSES; i++)
		all += model->breaks[i];
	return all;
}

static void *work(void *argument)
{
	struct worker *worker = argument;

	for (int round = 0; all_breaks() < breaks_wanted && !model->has_failed; round++) {
		if (round == MOST_ROUNDS)
			fail("breaks", "too few came");
		do_round(worker);
		model->breaks[worker->process] = tenure_counter(worker->session, "breaks");
	}
	for (int i = 0; i < HANDLES; i++)
		check("close", tenure_close(worker->handles[i].file));
	return NULL;
}

static struct tenure *connect_with(char **argv)
{
	struct tenure *session = tenure_new();

	for (char **pair = argv + 4; pair[0] && pair[1]; pair += 2)
		check(pair[0], tenure_set(session, pair[0], pair[1]));
	check("connect", tenure_connect(session, argv[1]));
	return session;
}

static void run_process(int process, char **argv)
{
	static struct worker workers[THREADS];
	struct tenure *session = connect_with(argv);

	for (int i = 0; i < THREADS; i++) {
		workers[i].session = session;
		workers[i].process = process;
		workers[i].random =
			strtoull(argv[3], NULL, 10) * 1000 + (uint64_t)(process * THREADS + i);
		if (pthread_create(&workers[i].thread, NULL, work, &workers[i]) != 0)
			abort();
	}
	for (int i = 0; i < THREADS; i++)
		pthread_join(workers[i].thread, NULL);
	model->hits += tenure_counter(session, "cache-hits");
	model->reopens += tenure_counter(session, "reopens");
	check("free", tenure_free(session));
}

/* Through a new session with no cache, once all the others have gone. */
static void compare_all(char **argv)
{
	static struct worker worker;

	worker.session = connect_with(argv);
	for (size_t i = 0; i < FILES && !model->has_failed; i++) {
		open_file(&worker, worker.handles, i, TENURE_ASK_NONE);
		if (worker.handles[0].file)
			read_and_compare(&worker, worker.handles, 0, LARGEST_FILE);
	}
	check("free", tenure_free(worker.session));
}

int main(int argc, char **argv)
{
	pthread_rwlockattr_t shared;
	int status;

	model = mmap(NULL, sizeof(*model), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1,
		     0);
	if (argc < 4 || model == MAP_FAILED)
		return 2;
	breaks_wanted = strtoll(argv[2], NULL, 10);
	pthread_rwlockattr_init(&shared);
	pthread_rwlockattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
	for (int i = 0; i < FILES; i++)
		pthread_rwlock_init(&model->files[i].lock, &shared);
	for (int process = 0; process < PROCESSES; process++) {
		if (fork() == 0) {
			run_process(process, argv);
			return 0;
		}
	}
	while (wait(&status) > 0)
		if (status != 0)
			fail("a process", "it did not end well");
	compare_all(argv);
	printf("{\"breaks\": %lld, \"operations\": %lld, \"hits\": %lld, \"reopens\": %lld, \"held_writes\": %lld}\n",
	       all_breaks(), model->operations, model->hits, model->reopens, model->held_writes);
	return model->has_failed;
}
