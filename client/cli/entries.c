/* mkdir and rm. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "client/cli/cli.h"
#include "client/cli/directory.h"
#include "client/cli/pipeline.h"
#include "client/link/listing.h"
#include "util/path.h"

static enum status make_directory(struct link *link, const char *path, unsigned mode,
				  bool may_exist)
{
	struct exchange exchange = { 0 };
	enum status st;
	tn_attr attr;

	STEP(&exchange, TN_MKDIR, by_path(path, false), mode) = mode;
	st = cli_run(&exchange, link);
	if (st != ST_OK && may_exist && link_stat(link, path, true, &attr) == ST_OK &&
	    S_ISDIR(attr.mode))
		return ST_OK;
	return st;
}

static enum exit_code mkdir_one(struct invocation *invocation, const char *address)
{
	bool with_parents = invocation->options & OPT_PARENTS;
	unsigned mode = 0777 & ~invocation->umask;
	struct remote remote;
	enum exit_code code = cli_reach(invocation, address, &remote);
	char *path = remote.url.path;

	for (char *slash = path; code == EXIT_DONE && with_parents && (slash = strchr(slash, '/'));
	     *slash++ = '/') {
		*slash = '\0';
		code = cli_result(
			&remote.url, path,
			make_directory(remote.link, path, mode | S_IWUSR | S_IXUSR, true));
	}
	return code == EXIT_DONE ? cli_result(&remote.url, path,
					      make_directory(remote.link, path, mode, with_parents))
				 : code;
}

enum exit_code command_mkdir(struct invocation *invocation)
{
	return cli_each(invocation, mkdir_one);
}

struct removal {
	const struct remote *remote;
	struct pipeline pipeline;
	unsigned failures;
	bool is_cut_off;
};

static void note_result(struct removal *removal, const char *path, enum status st)
{
	if (st != ST_OK && !removal->is_cut_off)
		cli_result(&removal->remote->url, path, st);
	removal->failures += st != ST_OK;
	removal->is_cut_off |= st == ST_DISCONNECTED;
}

static void after_removing(struct piped *request)
{
	note_result(request->context, request->owned, request->exchange.status);
}

/* Takes the path. */
static void remove_entry(struct removal *removal, char *path, bool is_directory)
{
	unsigned failures_before = removal->failures;
	struct directory directory = { 0 };
	struct piped *request;

	if (is_directory) {
		note_result(removal, path,
			    directory_read(&directory, removal->remote->link, path, NULL));
		for (size_t i = 0; i < directory.count && !removal->is_cut_off; i++)
			remove_entry(removal, must(path_join(path, directory.entries[i].name)),
				     S_ISDIR(directory.entries[i].attr.mode));
		directory_free(&directory);
		pipeline_drain(&removal->pipeline);
	}
	if (removal->failures != failures_before) {
		free(path);
		return;
	}
	request = piped_new(after_removing, removal);
	request->owned = path;
	STEP(&request->exchange, TN_REMOVE, by_path(path, false), kind) =
		is_directory ? TN_DIRECTORY : TN_FILE;
	pipeline_send(&removal->pipeline, request, removal->remote->link);
	pipeline_throttle(&removal->pipeline);
}

static bool is_dots(const char *leaf)
{
	return !*leaf || strcmp(leaf, ".") == 0 || strcmp(leaf, "..") == 0;
}

enum exit_code remove_tree(const struct remote *remote)
{
	struct removal removal = { .remote = remote };
	const char *path = remote->url.path;
	enum status st;
	tn_attr attr;

	if (is_dots(path_leaf(path))) {
		log_error("%s/%s: the top of a share, . and .. cannot be removed",
			  remote->url.share, path);
		return EXIT_FAILED;
	}
	st = link_stat(remote->link, path, false, &attr);
	if (st != ST_OK)
		return cli_result(&remote->url, path, st);
	pipeline_init(&removal.pipeline);
	remove_entry(&removal, must(strdup(path)), S_ISDIR(attr.mode));
	pipeline_drain(&removal.pipeline);
	return removal.failures ? EXIT_FAILED : EXIT_DONE;
}

static enum exit_code rm_one(struct invocation *invocation, const char *address)
{
	struct exchange exchange = { 0 };
	struct remote remote;
	enum exit_code code = cli_reach(invocation, address, &remote);

	if (code != EXIT_DONE)
		return code;
	if (invocation->options & OPT_RECURSIVE)
		return remove_tree(&remote);
	STEP(&exchange, TN_REMOVE, by_path(remote.url.path, false), kind) =
		remote.url.ends_in_slash ? TN_DIRECTORY : TN_ANY;
	return cli_result(&remote.url, remote.url.path, cli_run(&exchange, remote.link));
}

enum exit_code command_rm(struct invocation *invocation)
{
	return cli_each(invocation, rm_one);
}
