/* Keeping held writes that cannot go to their file: in a copy beside it, or else on this machine.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/cache/internal.h"
#include "util/clock.h"
#include "util/path.h"
#include "util/text.h"

enum {
	MOST_NAMES_TRIED = 100,
	LONGEST_EXTENSION = 16,
	MARK_ROOM = 48
};

struct copy {
	struct entry *entry;	   /* whose held writes it saves; */
	const struct list *pieces; /* or else these */
	uint64_t handle;
	int fd;
	uint64_t bytes_put;
	bool (*put)(struct copy *copy, uint64_t offset, const char *data, size_t size);
};

static bool put_block(struct copy *copy, const struct block *block, char *buffer)
{
	const struct ranges *dirty = &copy->entry->held->ranges;
	uint64_t base = block->index * BLOCK_SIZE,
		 end = MIN(base + BLOCK_SIZE, entry_size(copy->entry));
	bool done = true;

	if (end <= base)
		return true;
	blocks_read(copy->entry, base, buffer, end - base);
	if (block->is_filled)
		return copy->put(copy, base, buffer, end - base);
	for (size_t i = ranges_first_from(dirty, base);
	     done && i < dirty->count && dirty->at[i].start < end; i++) {
		uint64_t start = MAX(dirty->at[i].start, base);

		done = copy->put(copy, start, buffer + (start - base),
				 MIN(dirty->at[i].end, end) - start);
	}
	return done;
}

/* All that this client knows of the file, and not only what it wrote. */
static bool put_all(struct copy *copy)
{
	char *buffer = malloc(BLOCK_SIZE);
	bool done = buffer != NULL;

	list_each(at, &copy->entry->blocks)
		done = done && put_block(copy, container_of(at, struct block, in_entry), buffer);
	free(buffer);
	return done;
}

/* "report.txt" becomes "report.conflict-20260131-093000.txt", which keeps its type. */
static void conflict_name(const char *leaf, unsigned attempt, char name[NAME_MAX + 1])
{
	const char *dot = strrchr(leaf, '.');
	const char *extension = dot && dot != leaf && strlen(dot) <= LONGEST_EXTENSION ? dot : "";
	size_t stem = MIN(strlen(leaf) - strlen(extension),
			  text_prefix_length(leaf, NAME_MAX - MARK_ROOM - LONGEST_EXTENSION));
	time_t now = clock_wall().tv_sec;
	char mark[MARK_ROOM];
	struct tm utc;
	size_t length =
		strftime(mark, sizeof(mark), ".conflict-%Y%m%d-%H%M%S", gmtime_r(&now, &utc));

	if (attempt > 1)
		snprintf(mark + length, sizeof(mark) - length, "-%u", attempt);
	snprintf(name, NAME_MAX + 1, "%.*s%s%s", (int)stem, leaf, mark, extension);
}

/* The copy is no change that the cache follows, so it breaks the directory's grant. */
static enum status ask(struct call *call, const struct copy *copy)
{
	struct tenure *session = copy->entry->session;

	session_lock(session);
	call->is_keyless = call->exchange.steps[0].args.op != TN_COPY;
	return session_leave(session, call_run(call, session));
}

static enum status run(struct call *call, const struct copy *copy)
{
	return call_end(call, ask(call, copy));
}

/* Beside the file; or at the top of the share, if its directory has gone. Returns its path. */
static char *create_copy(struct copy *copy, const char *path)
{
	const tn_open args = { TN_ACCESS_WRITE,
			       TN_ACCESS_READ,
			       TN_CREATE,
			       TN_FILE,
			       copy->entry->attr.mode & 0777,
			       0,
			       0 };

	for (unsigned attempt = 1; attempt <= MOST_NAMES_TRIED; attempt++) {
		struct call call = { 0 };
		char name[NAME_MAX + 1], *made;
		enum status st;

		conflict_name(path_leaf(path), attempt, name);
		made = path_beside(path, name);
		if (!made)
			return NULL;
		CALL_STEP(&call, TN_OPEN, by_path(made, false), open) = args;
		st = ask(&call, copy);
		copy->handle = st == ST_OK ? CALL_RESULT(&call, 0, opened).handle : 0;
		exchange_clear(&call.exchange);
		if (st == ST_OK)
			return made;
		free(made);
		if (st != ST_EXISTS && path == path_leaf(path))
			return NULL;
		if (st != ST_EXISTS)
			path = path_leaf(path);
	}
	return NULL;
}

/* What this client never read can only come from the file as it is now, if that still exists. */
static bool copy_current_file(const struct copy *copy)
{
	const struct entry *entry = copy->entry;
	uint64_t offset = 0;

	for (uint64_t copied = 1; copied > 0 && offset < entry->attr.size; offset += copied) {
		struct call call = { 0 };

		CALL_STEP(&call, TN_COPY, by_handle(copy->handle), copy) = (tn_copy){
			by_id(&entry->id), { offset, entry->attr.size - offset }, offset
		};
		copied = ask(&call, copy) == ST_OK ? CALL_RESULT(&call, 0, copied).length : 0;
		exchange_clear(&call.exchange);
	}
	return offset >= entry->attr.size;
}

static bool put_on_server(struct copy *copy, uint64_t offset, const char *data, size_t size)
{
	struct call call = { .exchange = { .data = data, .data_size = size } };

	CALL_STEP(&call, TN_WRITE, by_handle(copy->handle), write) =
		(tn_write){ .offset = offset, .length = (u_int)size };
	copy->bytes_put += size;
	return run(&call, copy) == ST_OK;
}

bool rescue_on_server(struct entry *entry, const char *path, struct problem *outcome)
{
	struct copy copy = { .entry = entry, .put = put_on_server };
	char *made = create_copy(&copy, path);
	struct call call = { 0 };
	bool done, is_whole;

	if (!made)
		return false;
	is_whole = copy_current_file(&copy);
	CALL_STEP(&call, TN_CHANGE_SPACE, by_handle(copy.handle), change_space) =
		(tn_change_space){ TN_RESIZE, { entry_size(entry), 0 } };
	exchange_add(&call.exchange, TN_FLUSH, by_handle(copy.handle));
	done = put_all(&copy) && run(&call, &copy) == ST_OK;
	exchange_clear(&call.exchange);
	exchange_add(&call.exchange, TN_CLOSE, by_handle(copy.handle));
	if (!done)
		CALL_STEP(&call, TN_REMOVE, by_path(made, false), kind) = TN_FILE;
	run(&call, &copy);
	problem_format(
		outcome,
		"%s: it changed while this client was out of touch; this client's version is %s%s",
		path, made,
		is_whole || copy.bytes_put >= entry_size(entry)
			? ""
			: ", with zeros for what it had not read");
	free(made);
	return done;
}

static bool put_locally(struct copy *copy, uint64_t offset, const char *data, size_t size)
{
	return lseek(copy->fd, (off_t)offset, SEEK_SET) >= 0 && write_all(copy->fd, data, size);
}

static char *create_local_copy(struct copy *copy, const char *directory, const char *leaf)
{
	for (unsigned attempt = 1; attempt <= MOST_NAMES_TRIED; attempt++) {
		char name[NAME_MAX + 1], *made;

		conflict_name(leaf, attempt, name);
		made = path_join(directory, name);
		copy->fd = made ? open(made, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600) : -1;
		if (copy->fd >= 0)
			return made;
		free(made);
		if (errno != EEXIST)
			break;
	}
	return NULL;
}

static bool put_pieces(struct copy *copy)
{
	bool done = true;

	list_each(at, copy->pieces) {
		const struct piece *piece = container_of(at, struct piece, link);
		const char *data = piece->data;

		for (unsigned i = 0; done && i < piece->count; data += piece->extents[i++].length) {
			const tn_extent *extent = &piece->extents[i];

			if (extent->offset < piece->end)
				done = put_locally(
					copy, extent->offset, data,
					MIN(extent->length, piece->end - extent->offset));
		}
	}
	return done;
}

static void save(const struct tenure *session, struct copy copy, const char *path, enum status why,
		 struct problem *outcome)
{
	char *directory = path_join(session->credentials.state, "unwritten"), *made = NULL;

	if (directory && path_make_private(directory, outcome))
		made = create_local_copy(&copy, directory, path_leaf(path));
	if (made && (copy.entry ? put_all : put_pieces)(&copy) && fsync(copy.fd) == 0 &&
	    path_sync_parent(made))
		problem_format(outcome,
			       "%s: %s; what could not be written is in %s, at the same offsets",
			       path, status_text(why), made);
	else
		problem_format(
			outcome,
			"%s: %s; what could not be written is lost, as it could not be saved here either: %s",
			path, status_text(why), strerror(errno));
	if (copy.fd >= 0)
		close(copy.fd);
	free(made);
	free(directory);
}

void rescue_locally(struct entry *entry, const char *path, enum status why, struct problem *outcome)
{
	save(entry->session, (struct copy){ .entry = entry, .fd = -1, .put = put_locally }, path,
	     why, outcome);
}

void rescue_pieces(const struct tenure *session, const struct list *pieces, const char *path,
		   enum status why, struct problem *outcome)
{
	save(session, (struct copy){ .pieces = pieces, .fd = -1 }, path, why, outcome);
}
