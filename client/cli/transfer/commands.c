/* cat, get, put, cp and mv: where each source goes. As with cp(1), a directory is copied into. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/cli/transfer/transfer.h"
#include "client/link/listing.h"
#include "util/json.h"
#include "util/path.h"

enum {
	MOST_TRIES = 20
};

/* An operand. A local one has no link. */
struct end {
	struct remote remote;
	struct side side;
	const char *path;
	bool ends_in_slash;
};

struct copying {
	struct transfer transfer;
	struct end from, to;
	bool moves, is_into_directory;
	json_t *moved_to; /* the destinations so far, as keys */
	char *resolved;	  /* a local destination that is a symbolic link is written through */
};

static enum exit_code find_end(struct invocation *invocation, const char *operand, bool is_remote,
			       struct end *end)
{
	enum exit_code code = is_remote ? cli_reach(invocation, operand, &end->remote) : EXIT_DONE;

	if (code == EXIT_DONE && is_remote) {
		end->side = (struct side){ &remote_source, &remote_sink, end->remote.link,
					   end->remote.url.share, -1 };
		end->path = end->remote.url.path;
		end->ends_in_slash = end->remote.url.ends_in_slash;
	} else if (code == EXIT_DONE) {
		end->side = (struct side){ &local_source, &local_sink, NULL, NULL, -1 };
		end->path = operand;
		end->ends_in_slash = *operand && operand[strlen(operand) - 1] == '/';
	}
	return code;
}

static enum status describe(const struct end *end, const char *path, bool follow, tn_attr *attr)
{
	return end->side.source->describe(&end->side, path, follow, attr);
}

static bool fail(struct copying *copying, const struct end *end, const char *path, const char *text)
{
	transfer_report(&copying->transfer, &end->side, path, text);
	return false;
}

/* A device or a pipe must be written to, and never replaced. */
static bool open_stream(struct copying *copying)
{
	struct end *to = &copying->to;

	to->side.sink = &stream_sink;
	to->side.fd = strcmp(to->path, "-") == 0 ? dup(STDOUT_FILENO)
						 : open(to->path, O_WRONLY | O_CLOEXEC);
	copying->transfer.progress.is_wanted &= !isatty(to->side.fd);
	return to->side.fd >= 0 || fail(copying, to, to->path, strerror(errno));
}

static bool examine_destination(struct copying *copying, int source_count)
{
	struct end *to = &copying->to;
	tn_attr attr;
	enum status st = describe(to, to->path, true, &attr);

	copying->is_into_directory = st == ST_OK && S_ISDIR(attr.mode);
	if (copying->is_into_directory)
		return true;
	if (st == ST_OK && !to->side.link && !S_ISREG(attr.mode))
		return open_stream(copying);
	if (source_count > 1 || (to->ends_in_slash && st == ST_OK))
		return fail(copying, to, to->path,
			    status_text(st == ST_OK ? ST_NOT_DIRECTORY : st));
	copying->resolved = st == ST_OK && !to->side.link ? realpath(to->path, NULL) : NULL;
	return true;
}

/* For free(); NULL after reporting why there is none. */
static char *destination_of(struct copying *copying, const tn_attr *source)
{
	const struct end *from = &copying->from, *to = &copying->to;
	char *trimmed, *path;
	const char *leaf;

	if (!copying->is_into_directory && to->ends_in_slash && !S_ISDIR(source->mode)) {
		fail(copying, to, to->path, "no such directory");
		return NULL;
	}
	if (!copying->is_into_directory)
		return must(strdup(copying->resolved ? copying->resolved : to->path));
	if (!from->side.link && strcmp(from->path, "-") == 0) {
		fail(copying, to, to->path, "is a directory; standard input needs a file's name");
		return NULL;
	}
	trimmed = must(strdup(from->path));
	path_trim(trimmed);
	leaf = path_leaf(trimmed);
	path = must(
		path_join(to->path, strcmp(leaf, ".") == 0 || strcmp(leaf, "..") == 0 ? "" : leaf));
	free(trimmed);
	return path;
}

static bool note_entry(void *found, const tn_entry *entry)
{
	*(bool *)found = true;
	return false;
}

static bool has_entries(struct link *link, const char *path)
{
	bool found = false;

	return link_list(link, path, NULL, note_entry, &found) != ST_OK || found;
}

/* Two shares may be one directory, and moving a file onto itself would remove it. */
static bool check_pair(struct copying *copying, const tn_attr *source, const char *destination)
{
	const struct end *from = &copying->from, *to = &copying->to;
	tn_attr there;

	if (S_ISDIR(source->mode) && (!copying->transfer.recursive || !to->side.sink->write_whole))
		return fail(copying, from, from->path,
			    to->side.sink->write_whole ? "is a directory; -r copies it"
						       : status_text(ST_IS_DIRECTORY));
	if (S_ISLNK(source->mode) && !to->side.sink->make_link)
		return fail(copying, from, from->path, status_text(ST_SYMLINK));
	if (!S_ISDIR(source->mode) && !(from->side.link && to->side.link))
		return true;
	/* Only a link that the user named is followed: an earlier copy may have made any other. */
	if (describe(to, destination, S_ISDIR(source->mode) && strcmp(destination, to->path) == 0,
		     &there) != ST_OK)
		return true;
	if (from->side.link && to->side.link && wire_id_equal(&source->id, &there.id))
		return fail(copying, to, destination, "is the source itself");
	if (S_ISDIR(source->mode) && !S_ISDIR(there.mode))
		return fail(copying, to, destination, status_text(ST_NOT_DIRECTORY));
	if (S_ISDIR(source->mode) && copying->moves && has_entries(to->side.link, destination))
		return fail(copying, to, destination, status_text(ST_NOT_EMPTY));
	return true;
}

static void copy_source(struct copying *copying)
{
	struct transfer *transfer = &copying->transfer;
	const struct end *from = &copying->from;
	bool follow = !transfer->recursive || from->ends_in_slash ||
		      (!from->side.link && strcmp(from->path, "-") == 0) ||
		      !transfer->to.sink->write_whole;
	tn_attr source;
	enum status st = describe(from, from->path, follow, &source);
	char *destination = st == ST_OK ? destination_of(copying, &source) : NULL;

	transfer->from = from->side;
	if (st != ST_OK)
		fail(copying, from, from->path, status_text(st));
	transfer->has_read_stream |= st == ST_OK && !from->side.link &&
				     (strcmp(from->path, "-") == 0 || S_ISFIFO(source.mode) ||
				      S_ISCHR(source.mode) || S_ISSOCK(source.mode));
	if (destination && check_pair(copying, &source, destination))
		transfer_copy(transfer, from->path, destination, &source, follow);
	free(destination);
	if (from->side.link) /* the next source may be in another share */
		transfer_settle(transfer);
}

static enum status add_checksums(struct link *link, const char *path, const tn_attr *attr,
				 uint64_t *sum)
{
	struct directory directory = { 0 };
	enum status st = S_ISDIR(attr->mode) ? directory_read(&directory, link, path, NULL) : ST_OK;

	*sum += source_checksum(attr);
	for (size_t i = 0; st == ST_OK && i < directory.count; i++) {
		char *below = must(path_join(path, directory.entries[i].name));

		st = add_checksums(link, below, &directory.entries[i].attr, sum);
		free(below);
	}
	directory_free(&directory);
	return st;
}

static bool source_is_as_copied(struct copying *copying)
{
	const struct end *from = &copying->from;
	uint64_t sum = 0;
	tn_attr top;
	enum status st = describe(from, from->path, false, &top);

	if (st == ST_OK)
		st = add_checksums(from->side.link, from->path, &top, &sum);
	if (st != ST_OK)
		return fail(copying, from, from->path, status_text(st));
	return sum == copying->transfer.checksum ||
	       fail(copying, from, from->path,
		    "it changed while it was being copied, so it was not removed");
}

/* The source goes once all of the copy is on disk, unless that would lose a change to it. */
static void move_by_copying(struct copying *copying)
{
	struct transfer *transfer = &copying->transfer;
	unsigned failures_before = transfer->failures;

	copying->from.ends_in_slash = false;
	transfer->checksum = 0;
	copy_source(copying);
	if (transfer->failures == failures_before && source_is_as_copied(copying) &&
	    remove_tree(&copying->from.remote) != EXIT_DONE)
		transfer->failures++;
}

/* Of two sources with one name, the second would replace the only copy of the first. */
static bool claim_destination(struct copying *copying, const char *destination)
{
	if (json_object_get(copying->moved_to, destination))
		return fail(copying, &copying->to, destination,
			    "an earlier source has the same name");
	if (json_object_set_new_nocheck(copying->moved_to, destination, json_true()) != 0)
		return fail(copying, &copying->to, destination, status_text(ST_NO_MEMORY));
	return true;
}

/* Within a share it is a rename. */
static void move_source(struct copying *copying)
{
	struct transfer *transfer = &copying->transfer;
	struct end *from = &copying->from;
	struct exchange exchange = { 0 };
	tn_attr source;
	enum status st = describe(from, from->path, false, &source);
	char *destination = st == ST_OK ? destination_of(copying, &source) : NULL;

	if (destination && claim_destination(copying, destination)) {
		STEP(&exchange, TN_RENAME, by_path(from->path, false), rename) =
			(tn_rename){ path_name(destination, false), true };
		st = from->side.link == copying->to.side.link ? cli_run(&exchange, from->side.link)
							      : ST_CROSS_DEVICE;
	}
	if (st == ST_CROSS_DEVICE && (!link_may_write(from->side.link) || !*from->path))
		st = ST_DENIED;
	if (st == ST_CROSS_DEVICE) {
		move_by_copying(copying);
	} else if (st != ST_OK && destination) {
		log_error("%s/%s to %s/%s: %s", from->side.share, from->path,
			  copying->to.side.share, destination, status_text(st));
		transfer->failures++;
	} else if (st != ST_OK) {
		fail(copying, from, from->path, status_text(st));
	}
	free(destination);
}

struct way {
	bool from_remote, to_remote, moves;
};

static enum exit_code copy_sources(struct invocation *invocation, struct copying *copying,
				   struct way way, int source_count)
{
	enum exit_code code = EXIT_DONE;

	copying->transfer.to = copying->to.side;
	for (int i = 0; i < source_count && code == EXIT_DONE && !copying->transfer.is_cut_off;
	     i++) {
		code = find_end(invocation, invocation->operands[i], way.from_remote,
				&copying->from);
		if (code == EXIT_DONE)
			(way.moves ? move_source : copy_source)(copying);
	}
	transfer_settle(&copying->transfer);
	return code;
}

/* From the start, since a server that has restarted may also have lost the files that were done. */
static bool starts_again(struct invocation *invocation, struct copying *copying, bool to_remote)
{
	struct transfer *transfer = &copying->transfer;

	if (!transfer->failures || copying->moves || transfer->has_read_stream ||
	    transfer->to.fd >= 0 || !cli_reconnect(invocation))
		return false;
	if (to_remote) {
		cli_connect(invocation, &copying->to.remote);
		transfer->to.link = copying->to.side.link = copying->to.remote.link;
	}
	transfer_start_again(transfer);
	return true;
}

static enum exit_code copy_all(struct invocation *invocation, struct way way, int source_count,
			       const char *destination)
{
	struct copying copying = { .moves = way.moves };
	struct transfer *transfer = &copying.transfer;
	enum exit_code code = find_end(invocation, destination, way.to_remote, &copying.to);
	int tries = 0;

	transfer->recursive = way.moves || (invocation->options & OPT_RECURSIVE);
	transfer->sync = way.moves || (invocation->options & OPT_SYNC);
	transfer->umask = invocation->umask;
	transfer_start(transfer);
	if (code != EXIT_DONE || !examine_destination(&copying, source_count)) {
		transfer_end(transfer);
		return code == EXIT_DONE ? EXIT_FAILED : code;
	}
	copying.moved_to = must(json_object());
	do
		code = copy_sources(invocation, &copying, way, source_count);
	while (code == EXIT_DONE && ++tries < MOST_TRIES &&
	       starts_again(invocation, &copying, way.to_remote));
	transfer_end(transfer);
	json_decref(copying.moved_to);
	free(copying.resolved);
	if (transfer->to.fd >= 0)
		close(transfer->to.fd);
	else if (invocation->json && !way.moves)
		json_print_line(json_pack("{sI sI sI}", "files",
					  (json_int_t)transfer->progress.files, "bytes",
					  (json_int_t)transfer->progress.bytes, "failures",
					  (json_int_t)transfer->failures));
	else
		progress_finish(&transfer->progress);
	return code == EXIT_DONE && transfer->failures ? EXIT_FAILED : code;
}

static enum exit_code copy_to_last_operand(struct invocation *invocation, struct way way)
{
	int last = invocation->operand_count - 1;
	const char *local = invocation->operands[way.from_remote ? last : 0];

	if (way.from_remote != way.to_remote && strstr(local, "tenure://") == local) {
		log_error("%s is an address where a local path belongs; see tenure --help", local);
		return EXIT_USAGE;
	}
	return copy_all(invocation, way, last, invocation->operands[last]);
}

enum exit_code command_cat(struct invocation *invocation)
{
	return copy_all(invocation, (struct way){ .from_remote = true }, invocation->operand_count,
			"-");
}

enum exit_code command_get(struct invocation *invocation)
{
	return copy_to_last_operand(invocation, (struct way){ .from_remote = true });
}

enum exit_code command_put(struct invocation *invocation)
{
	return copy_to_last_operand(invocation, (struct way){ .to_remote = true });
}

enum exit_code command_cp(struct invocation *invocation)
{
	return copy_to_last_operand(invocation,
				    (struct way){ .from_remote = true, .to_remote = true });
}

enum exit_code command_mv(struct invocation *invocation)
{
	return copy_to_last_operand(invocation, (struct way){ true, true, true });
}
