#include "server/native/journal.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/boot.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/mapped.h"
#include "util/path.h"

#define DIRECTORY_NAME "sessions"

enum {
	FORMAT = 1,
	RESULT_ROOM = 248,
	NAME_SIZE = 2 * sizeof(struct client_key) + 1
};

struct progress {
	uint32_t index, state;
};

/* A kill can come between any two stores, so `progress` is the last, and has its own result. */
struct entry {
	_Atomic uint64_t serial;
	_Atomic struct progress progress;
	char begun[RESULT_ROOM], done[RESULT_ROOM]; /* in XDR */
};

struct contents {
	uint32_t format, first_term;
	struct boot_id boot;
	struct entry entries[TN_SLOTS];
};

struct journals {
	struct server *server;
	int directory;
	struct event *timer;
	struct task clearing;
	pthread_mutex_t lock; /* so that none is found as it is cleared away */
};

struct journal {
	struct journals *journals;
	struct contents *contents;
	char name[NAME_SIZE];
	struct task removal;
};

/* A journal that is found is given this run's time. */
static void clear_away(struct task *task)
{
	struct journals *journals = container_of(task, struct journals, clearing);
	int fd = openat(journals->directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	DIR *entries = fd < 0 ? NULL : fdopendir(fd);
	const struct dirent *entry;

	if (!entries && fd >= 0)
		close(fd);
	while (entries && (entry = readdir(entries))) {
		struct stat found;

		pthread_mutex_lock(&journals->lock);
		if (fstatat(fd, entry->d_name, &found, AT_SYMLINK_NOFOLLOW) == 0 &&
		    S_ISREG(found.st_mode) &&
		    found.st_mtim.tv_sec + 1 < journals->server->started.tv_sec)
			unlinkat(fd, entry->d_name, 0);
		pthread_mutex_unlock(&journals->lock);
	}
	if (entries)
		closedir(entries);
}

static void start_clearing(evutil_socket_t fd, short what, void *argument)
{
	struct journals *journals = argument;

	pool_submit(journals->server->workers, &journals->clearing);
}

struct journals *journals_open(struct server *server, uint64_t keep_ms, struct problem *problem)
{
	struct journals *journals = calloc(1, sizeof(*journals));

	if (!journals) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	journals->server = server;
	journals->clearing.run = clear_away;
	pthread_mutex_init(&journals->lock, NULL);
	journals->directory =
		mkdirat(server->state.lock, DIRECTORY_NAME, 0700) == 0 || errno == EEXIST
			? openat(server->state.lock, DIRECTORY_NAME,
				 O_RDONLY | O_DIRECTORY | O_CLOEXEC)
			: -1;
	if (journals->directory >= 0)
		journals->timer =
			evtimer_new(loop_base(server->loops[0]), start_clearing, journals);
	if (!journals->timer) {
		problem_format(problem, "%s/" DIRECTORY_NAME ": %s", server->config->state,
			       strerror(errno));
		journals_free(journals);
		return NULL;
	}
	timer_set_ms(journals->timer, keep_ms);
	return journals;
}

void journals_free(struct journals *journals)
{
	if (!journals)
		return;
	if (journals->timer)
		event_free(journals->timer);
	if (journals->directory >= 0)
		close(journals->directory);
	pthread_mutex_destroy(&journals->lock);
	free(journals);
}

static struct journal *map(struct journals *journals, const struct client_key *key, bool creates)
{
	struct journal *journal = calloc(1, sizeof(*journal));

	if (!journal)
		return NULL;
	journal->journals = journals;
	for (size_t i = 0; i < sizeof(key->bytes); i++)
		snprintf(journal->name + 2 * i, 3, "%02x", key->bytes[i]);
	pthread_mutex_lock(&journals->lock);
	journal->contents =
		mapped_open(journals->directory, journal->name, sizeof(struct contents), creates);
	if (journal->contents)
		utimensat(journals->directory, journal->name, NULL, 0);
	pthread_mutex_unlock(&journals->lock);
	if (journal->contents)
		return journal;
	if (creates)
		log_warning("a client gets no journal, so a restart may fail its changes: %s",
			    strerror(errno));
	free(journal);
	return NULL;
}

struct journal *journal_find(struct journals *journals, const struct client_key *key, uint32_t term)
{
	struct journal *journal = map(journals, key, false);
	const struct contents *found = journal ? journal->contents : NULL;

	if (found && found->format == FORMAT && boot_is_this(&found->boot) &&
	    found->first_term <= term)
		return journal;
	journal_close(journal, true);
	return NULL;
}

struct journal *journal_new(struct journals *journals, const struct client_key *key, uint32_t term)
{
	struct journal *journal = map(journals, key, true);

	if (journal) {
		for (int i = 0; i < TN_SLOTS;
		     i++) /* those of an earlier boot may be half written */
			journal->contents->entries[i].serial = 0;
		journal->contents->first_term = term;
		journal->contents->format = FORMAT;
		atomic_signal_fence(memory_order_seq_cst);
		journal->contents->boot = boot_id();
	}
	return journal;
}

static void remove_file(struct task *task)
{
	struct journal *journal = container_of(task, struct journal, removal);

	unlinkat(journal->journals->directory, journal->name, 0);
	free(journal);
}

void journal_close(struct journal *journal, bool keeps_file)
{
	if (!journal)
		return;
	munmap(journal->contents, sizeof(*journal->contents));
	journal->removal.run = remove_file;
	if (keeps_file)
		free(journal);
	else
		pool_submit(journal->journals->server->workers, &journal->removal);
}

static struct entry *entry_for(const struct journal *journal, const tn_request *request)
{
	return journal && request->serial && request->slot < TN_SLOTS
		       ? &journal->contents->entries[request->slot]
		       : NULL;
}

static bool code_result(char *room, tn_result *result, enum xdr_op direction)
{
	XDR xdr;

	xdrmem_create(&xdr, room, RESULT_ROOM, direction);
	return xdr_tn_result(&xdr, result);
}

void journal_write(struct journal *journal, const tn_request *request, unsigned index,
		   enum past_state state, const tn_result *result)
{
	struct entry *entry = entry_for(journal, request);

	if (!entry)
		return;
	if (entry->serial != request->serial || state == PAST_BEGUN ||
	    atomic_load(&entry->progress).index != index) {
		entry->progress = (struct progress){ index, PAST_NOT_DONE };
		entry->serial = request->serial;
	}
	if (!result || code_result(state == PAST_DONE ? entry->done : entry->begun,
				   (tn_result *)result, XDR_ENCODE))
		entry->progress = (struct progress){ index, state };
}

void journal_read(const struct journal *journal, const tn_request *request, struct past_step *past)
{
	struct entry *entry = entry_for(journal, request);
	struct progress progress;

	if (!entry || entry->serial != request->serial)
		return;
	progress = entry->progress;
	if (progress.index >= request->steps.steps_len)
		return;
	past->index = progress.index;
	past->state = PAST_NOT_DONE;
	if ((progress.state == PAST_BEGUN || progress.state == PAST_DONE) &&
	    code_result(progress.state == PAST_DONE ? entry->done : entry->begun, &past->result,
			XDR_DECODE) &&
	    past->result.op == request->steps.steps_val[past->index].args.op)
		past->state = (enum past_state)progress.state;
}
