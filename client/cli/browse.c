/* ls, stat and df. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "client/cli/cli.h"
#include "client/cli/directory.h"
#include "client/link/listing.h"
#include "util/json.h"
#include "util/path.h"
#include "util/text.h"
#include "util/units.h"

struct file_type {
	unsigned bits;
	char letter;
	const char *name;
};

static const struct file_type *type_of(const tn_attr *attr)
{
	static const struct file_type types[] = {
		{ S_IFREG, '-', "file" },    { S_IFDIR, 'd', "directory" },
		{ S_IFLNK, 'l', "symlink" }, { S_IFIFO, 'p', "fifo" },
		{ S_IFSOCK, 's', "socket" }, { S_IFCHR, 'c', "device" },
		{ S_IFBLK, 'b', "device" },  { 0, '?', "unknown" },
	};
	const struct file_type *type = types;

	while (type->bits && type->bits != (attr->mode & S_IFMT))
		type++;
	return type;
}

/* For free(); NULL unless it is a symbolic link that can be read. */
static char *link_text(struct link *link, const tn_attr *attr)
{
	struct exchange exchange = { 0 };
	char *text = NULL;

	exchange_add(&exchange, TN_READLINK, by_id(&attr->id));
	if (S_ISLNK(attr->mode) && link_run(&exchange, link) == ST_OK)
		text = strdup(RESULT(&exchange, 0, link_text));
	exchange_clear(&exchange);
	return text;
}

static json_t *describe(struct link *link, const char *name, const tn_attr *attr)
{
	char *target = link_text(link, attr);
	/* clang-format off */
	json_t *object = json_pack("{so ss so* sI sI so sI sI sI so so so so? so so?}",
		"name", json_text(name),
		"type", type_of(attr)->name,
		"target", target ? json_text(target) : NULL,
		"size", (json_int_t)attr->size,
		"allocated", (json_int_t)attr->allocated,
		"mode", json_sprintf("%04o", attr->mode & 07777),
		"links", (json_int_t)attr->links,
		"uid", (json_int_t)attr->uid,
		"gid", (json_int_t)attr->gid,
		"accessed", json_time(time_from_wire(attr->accessed)),
		"modified", json_time(time_from_wire(attr->modified)),
		"changed", json_time(time_from_wire(attr->changed)),
		"born", attr->born.seconds ? json_time(time_from_wire(attr->born)) : NULL,
		"id", json_sprintf("%jx-%jx-%jx", (uintmax_t)attr->id.filesystem, (uintmax_t)attr->id.inode,
				   (uintmax_t)attr->id.generation),
		"version", attr->file_version ? json_sprintf("%016jx", (uintmax_t)attr->file_version) : NULL);
	/* clang-format on */

	free(target);
	return must(object);
}

static void print_long(struct link *link, const tn_entry *entry)
{
	time_t modified = (time_t)entry->attr.modified.seconds;
	char *target = link_text(link, &entry->attr), date[32] = "?";
	struct tm parts;

	putchar(type_of(&entry->attr)->letter);
	for (int bit = 0; bit < 9; bit++)
		putchar(entry->attr.mode & (S_IRUSR >> bit) ? "rwx"[bit % 3] : '-');
	if (localtime_r(&modified, &parts))
		strftime(date, sizeof(date), "%Y-%m-%d %H:%M", &parts);
	printf(" %13ju %s ", (uintmax_t)entry->attr.size, date);
	text_print(stdout, entry->name);
	if (target) {
		fputs(" -> ", stdout);
		text_print(stdout, target);
	}
	free(target);
}

static void print_entries(const struct invocation *invocation, struct link *link,
			  const struct directory *directory)
{
	json_t *all = invocation->json ? must(json_array()) : NULL;

	for (const tn_entry *entry = directory->entries;
	     entry < directory->entries + directory->count; entry++) {
		if (all) {
			json_array_append_new(all, describe(link, entry->name, &entry->attr));
			continue;
		}
		if (invocation->options & OPT_LONG)
			print_long(link, entry);
		else
			text_print(stdout, entry->name);
		putchar('\n');
	}
	if (all)
		json_print_line(all);
}

static enum exit_code list_shares(const struct invocation *invocation, const struct remote *remote)
{
	json_t *all = must(json_array());
	tn_shares shares;
	enum status st = link_list_shares(remote->link, &shares);

	for (u_int i = 0; st == ST_OK && i < shares.tn_shares_len; i++)
		json_array_append_new(
			all, json_pack("{so sb}", "name", json_text(shares.tn_shares_val[i].name),
				       "writable", shares.tn_shares_val[i].may_write));
	xdr_free((xdrproc_t)xdr_tn_shares, &shares);
	if (st != ST_OK)
		log_error("%s: %s", remote->url.server, status_text(st));
	else if (invocation->json)
		json_print_line(json_incref(all));
	else
		json_print_table(all, (const char *const[]){ "name", "writable", NULL });
	json_decref(all);
	return st == ST_OK ? EXIT_DONE : EXIT_FAILED;
}

/* A name that exists is taken as it is, even if it has a wildcard. */
static enum status find_entries(const struct remote *remote, struct directory *directory)
{
	const char *path = remote->url.path, *leaf = path_leaf(path);
	tn_entry alone = { .name = (char *)leaf };
	enum status st = link_stat(remote->link, path, true, &alone.attr);
	char *parent;

	if (st == ST_OK && S_ISDIR(alone.attr.mode))
		return directory_read(directory, remote->link, path, NULL);
	st = link_stat(remote->link, path, false, &alone.attr);
	if (st == ST_OK)
		directory_add(directory, &alone);
	if (st != ST_NOT_FOUND || !strpbrk(leaf, "*?"))
		return st;
	parent = must(path_beside(path, ""));
	st = directory_read(directory, remote->link, parent, leaf);
	free(parent);
	return st == ST_OK && directory->count == 0 ? ST_NOT_FOUND : st;
}

enum exit_code command_ls(struct invocation *invocation)
{
	struct directory directory = { 0 };
	struct remote remote;
	enum exit_code code = cli_parse(invocation->operands[0], false, &remote.url);

	if (code == EXIT_DONE)
		code = cli_connect(invocation, &remote);
	if (code != EXIT_DONE)
		return code;
	if (!*remote.url.share)
		return list_shares(invocation, &remote);
	code = cli_result(&remote.url, remote.url.path, find_entries(&remote, &directory));
	if (code == EXIT_DONE)
		print_entries(invocation, remote.link, &directory);
	directory_free(&directory);
	return code;
}

static enum exit_code stat_one(struct invocation *invocation, const char *address)
{
	struct remote remote;
	enum exit_code code = cli_reach(invocation, address, &remote);
	json_t *described;
	tn_attr attr;

	if (code == EXIT_DONE)
		code = cli_result(
			&remote.url, remote.url.path,
			link_stat(remote.link, remote.url.path, remote.url.ends_in_slash, &attr));
	if (code != EXIT_DONE)
		return code;
	described =
		describe(remote.link,
			 *remote.url.path ? path_leaf(remote.url.path) : remote.url.share, &attr);
	if (invocation->json)
		json_print_line(json_incref(described));
	else
		json_print_fields(described);
	json_decref(described);
	return EXIT_DONE;
}

enum exit_code command_stat(struct invocation *invocation)
{
	return cli_each(invocation, stat_one);
}

static void print_space(const char *share, const tn_space *space, bool as_json)
{
	json_t *table;

	if (as_json) {
		/* clang-format off */
		json_print_line(json_pack("{so sI sI sI sI sI}",
			"share", json_text(share),
			"total_bytes", (json_int_t)space->total_bytes,
			"free_bytes", (json_int_t)space->free_bytes,
			"available_bytes", (json_int_t)space->available_bytes,
			"total_files", (json_int_t)space->total_files,
			"free_files", (json_int_t)space->free_files));
		/* clang-format on */
		return;
	}
	table = json_pack("[{so ss ss ss}]", "share", json_text(share), "size",
			  format_size(space->total_bytes).text, "used",
			  format_size(space->total_bytes - space->free_bytes).text, "available",
			  format_size(space->available_bytes).text);
	json_print_table(table,
			 (const char *const[]){ "share", "size", "used", "available", NULL });
	json_decref(table);
}

enum exit_code command_df(struct invocation *invocation)
{
	struct exchange exchange = { 0 };
	struct remote remote;
	enum exit_code code = cli_reach(invocation, invocation->operands[0], &remote);

	if (code != EXIT_DONE)
		return code;
	exchange_add(&exchange, TN_SPACE, by_path(remote.url.path, true));
	code = cli_result(&remote.url, remote.url.path, link_run(&exchange, remote.link));
	if (code == EXIT_DONE)
		print_space(remote.url.share, &RESULT(&exchange, 0, space), invocation->json);
	exchange_clear(&exchange);
	return code;
}
