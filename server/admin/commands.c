/* What each admin command does. docs/admin.md describes their arguments and results. */
#include <build_config.h>

#include "server/admin/commands.h"

#include <string.h>
#include <unistd.h>

#include "server/allocator.h"
#include "server/files/inspect.h"
#include "server/password.h"
#include "util/json.h"
#include "util/text.h"
#include "util/units.h"

#define fail(command, ...) (problem_format(&(command)->problem, __VA_ARGS__), ST_INVALID)

static enum status succeed(struct command *command, json_t *result)
{
	command->result = result;
	return result ? ST_OK : fail(command, "%s", status_text(ST_NO_MEMORY));
}

static const char *text_argument(const struct command *command, const char *name)
{
	return json_string_value(json_object_get(command->request, name));
}

/* 0 if it is missing or wrong: no client or handle has that id. */
static uint64_t id_argument(const struct command *command)
{
	json_int_t number = json_integer_value(json_object_get(command->request, "id"));
	const char *text = text_argument(command, "id");
	uint64_t id;

	if (text)
		return parse_number(text, &id) ? id : 0;
	return number > 0 ? (uint64_t)number : 0;
}

static json_t *heap_bytes(void)
{
	size_t bytes;

	return allocator_bytes_in_use(&bytes) ? json_integer((json_int_t)bytes) : json_null();
}

static enum status do_status(struct command *command)
{
	const struct server *server = command->server;
	const struct config *config = server->config;
	json_t *shares = json_array(), *addresses = json_array(), *status;
	bool listens = server->port != PORT_OFF;

	for (size_t i = 0; i < config->share_count; i++)
		json_array_append_new(shares, json_text(config->shares[i].name));
	for (size_t i = 0; i < config->listen.count; i++)
		json_array_append_new(addresses, json_text(config->listen.at[i]));
	/* clang-format off */
	status = json_pack("{ss si so so so? so? so? ss? so so}",
		"version", PACKAGE_VERSION,
		"pid", (int)getpid(),
		"started", json_time(server->started),
		"listen", addresses,
		"port", listens ? json_integer(server->port) : NULL,
		"smb_port", server->smb_port != PORT_OFF ? json_integer(server->smb_port) : NULL,
		"nfs_port", server->nfs_port != PORT_OFF ? json_integer(server->nfs_port) : NULL,
		"fingerprint", listens ? server->fingerprint.hex : NULL,
		"shares", shares,
		"heap_bytes", heap_bytes());
	/* clang-format on */
	json_object_update_new(status, files_describe_totals(server->files));
	return succeed(command, status);
}

static enum status do_clients(struct command *command)
{
	return succeed(command, files_describe_clients(command->server->files));
}

static enum status do_opens(struct command *command)
{
	if (!command->job.may_block) /* the list may be long */
		return ST_WOULD_BLOCK;
	return succeed(command, files_describe_opens(command->server->files));
}

static enum status do_locks(struct command *command)
{
	if (!command->job.may_block) /* as may this one */
		return ST_WOULD_BLOCK;
	return succeed(command, files_describe_locks(command->server->files));
}

static enum status need_call(struct command *command, const char *share)
{
	static const struct caller administrator = { .has_all_shares = true };
	struct files *files = command->server->files;
	struct share_access access = { 0 };
	enum status st = share ? files_attach(files, &administrator, share, &access) : ST_OK;

	if (st == ST_OK && !command->call)
		command->call = files_call_new(files, &command->job, NULL, access, NULL);
	return st == ST_OK && !command->call ? ST_NO_MEMORY : st;
}

static enum status do_break(struct command *command)
{
	const char *whole = text_argument(command, "path"), *to = text_argument(command, "to");
	bool to_level2 = to && strcmp(to, "level2") == 0;
	char share[NAME_MAX + 2];
	const char *path;
	unsigned count;
	enum status st;

	if (!whole)
		return fail(command, "break needs \"path\", as SHARE/PATH");
	if (json_object_get(command->request, "to") && !to_level2 &&
	    !(to && strcmp(to, "none") == 0))
		return fail(command, "an oplock can be broken to level2 or to none");
	path = whole + strspn(whole, "/");
	snprintf(share, sizeof(share), "%.*s", (int)strcspn(path, "/"), path);
	st = need_call(command, share);
	if (st == ST_OK)
		st = files_break(
			command->call,
			&(struct file_name){ .path = path + strcspn(path, "/"), .follow = true },
			to_level2 ? CACHE_LEVEL2 : CACHE_NONE, &count);
	if (st != ST_OK)
		return status_is_unfinished(st) ? st
						: fail(command, "%s: %s", whole, status_text(st));
	return succeed(command, json_pack("{si}", "broken", (int)count));
}

static enum status do_close(struct command *command)
{
	uint64_t id = id_argument(command);
	enum status st;

	if (!id)
		return fail(command, "close needs \"id\", a number that opens lists");
	st = need_call(command, NULL);
	if (st == ST_OK)
		st = files_force_close(command->call, id);
	if (st == ST_BAD_HANDLE)
		return fail(command, "there is no open %ju; opens lists them", (uintmax_t)id);
	if (st != ST_OK)
		return status_is_unfinished(st)
			       ? st
			       : fail(command, "open %ju: %s", (uintmax_t)id, status_text(st));
	return succeed(command, json_pack("{sI}", "closed", (json_int_t)id));
}

static enum status do_kick(struct command *command)
{
	uint64_t id = id_argument(command);

	if (!id)
		return fail(command, "kick needs \"id\", a number that clients lists");
	if (!files_dismiss(command->server->files, id))
		return fail(command, "there is no client %ju; clients lists them", (uintmax_t)id);
	return succeed(command, json_pack("{sI}", "kicked", (json_int_t)id));
}

static enum status do_watch(struct command *command)
{
	command->starts_watching = true;
	return succeed(command, json_string("watching"));
}

static json_t *list_users(const struct accounts *accounts)
{
	json_t *users = json_array();
	const char *name;
	bool is_stored;

	for (size_t i = 0; (name = accounts_name(accounts, i, &is_stored)); i++)
		json_array_append_new(
			users, json_pack("{so sb}", "name", json_text(name), "stored", is_stored));
	return users;
}

/* Without a password in the request, it makes one and gives it back. */
static enum status set_user(struct command *command, const char *name, bool is_new)
{
	const char *given = text_argument(command, "password");
	char made[RANDOM_PASSWORD_SIZE];

	if (!given && json_object_get(command->request, "password"))
		return fail(command, "\"password\" must be a string");
	if (!given && !password_make_random(made))
		return fail(command, "cannot make a password: %s", tls_failure());
	if (!(is_new ? accounts_add : accounts_set_password)(
		    command->server->accounts, name, given ? given : made, &command->problem))
		return ST_INVALID;
	return succeed(command,
		       json_pack("{ss ss*}", "name", name, "password", given ? NULL : made));
}

static enum status do_user(struct command *command)
{
	const char *action = text_argument(command, "action"),
		   *name = text_argument(command, "name");
	struct accounts *accounts = command->server->accounts;

	if (!command->job.may_block)
		return ST_WOULD_BLOCK;
	if (action && strcmp(action, "list") == 0)
		return succeed(command, list_users(accounts));
	if (action && name && (strcmp(action, "add") == 0 || strcmp(action, "passwd") == 0))
		return set_user(command, name, strcmp(action, "add") == 0);
	if (!action || !name || strcmp(action, "remove") != 0)
		return fail(command,
			    "user needs \"action\": list; or add, passwd or remove, with \"name\"");
	if (!accounts_remove(accounts, name, &command->problem))
		return ST_INVALID;
	atomic_fetch_add(&command->server->accounts_removed, 1);
	files_dismiss_user(command->server->files, name);
	return succeed(command, json_pack("{ss}", "name", name));
}

static const struct {
	const char *name;
	enum status (*run)(struct command *command);
} commands[] = {
	{ "status", do_status }, { "clients", do_clients }, { "opens", do_opens },
	{ "locks", do_locks },	 { "break", do_break },	    { "close", do_close },
	{ "kick", do_kick },	 { "watch", do_watch },	    { "user", do_user },
};

static enum status run(struct job *job)
{
	struct command *command = container_of(job, struct command, job);

	return command->run(command);
}

bool command_prepare(struct command *command)
{
	struct nearest nearest = { .word = text_argument(command, "command") };
	struct server *server = command->server;

	if (!nearest.word)
		return problem_set(&command->problem, "expected an object with \"command\"");
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++) {
		if (strcmp(commands[i].name, nearest.word) == 0)
			command->run = commands[i].run;
		nearest_offer(&nearest, commands[i].name);
	}
	if (!command->run)
		return problem_set(&command->problem, "unknown command \"%s\"; the nearest is %s",
				   nearest.word, nearest.best);
	command->job.loop = server->loops[0];
	command->job.workers = command->run == do_user ? server->account_worker : server->workers;
	command->job.run = run;
	problem_format(&command->problem, "%s", status_text(ST_BUSY));
	return true;
}
