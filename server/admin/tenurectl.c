/* tenurectl: sends one command to the admin socket, and prints the answer. */
#include <build_config.h>

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/json.h"
#include "util/log.h"
#include "util/path.h"
#include "util/prompt.h"
#include "util/text.h"
#include "util/textfile.h"

static const char usage[] =
	"Usage: tenurectl [--state DIR] [--json] COMMAND\n"
	"Asks a running tenured, through the admin socket in its state directory.\n"
	"\n"
	"  status                      what it serves, and its counts\n"
	"  clients                     who is logged in\n"
	"  opens                       what is open, how, and under which oplock\n"
	"  locks                       locks, those who wait for them, and semaphores\n"
	"  watch                       print events as they happen\n"
	"  break SHARE/PATH [--to level2|none]\n"
	"                              break a file's oplocks; to none by default\n"
	"  close ID                    close an open\n"
	"  kick ID                     disconnect a client\n"
	"  user list\n"
	"  user add|passwd NAME [--password-file FILE]\n"
	"                              asks on a terminal; otherwise makes a password and prints it\n"
	"  user remove NAME\n"
	"  --help, --version\n";

struct arguments {
	const char *state, *to, *password_file;
	bool json;
	char **words;
	int word_count;
};

static const struct command {
	const char *name, *action; /* `action` is the second word of a user command */
	const char *operand;	   /* the field that the last word goes in */
	bool takes_password;
	const char *columns[14];
} commands[] = {
	{ "status", NULL, NULL, false, { NULL } },
	{ "clients",
	  NULL,
	  NULL,
	  false,
	  { "id", "user", "door", "address", "opens", "grants_without_opens", "requests", "lapsed",
	    "since" } },
	{ "opens",
	  NULL,
	  NULL,
	  false,
	  { "id", "client", "user", "access", "sharing", "oplock", "breaking_to", "refused",
	    "share", "path", "name", "semaphore" } },
	{ "locks",
	  NULL,
	  NULL,
	  false,
	  { "client", "user", "pid", "state", "rules", "kind", "range", "share", "path", "name",
	    "semaphore", "value", "count" } },
	{ "watch", NULL, NULL, false, { NULL } },
	{ "break", NULL, "path", false, { NULL } },
	{ "close", NULL, "id", false, { NULL } },
	{ "kick", NULL, "id", false, { NULL } },
	{ "user", "list", NULL, false, { "name", "stored" } },
	{ "user", "add", "name", true, { NULL } },
	{ "user", "passwd", "name", true, { NULL } },
	{ "user", "remove", "name", false, { NULL } },
};

/* Returns false if the program should end with `*code`. */
static bool read_arguments(struct arguments *arguments, int argc, char **argv, enum exit_code *code)
{
	enum {
		STATE = 256,
		JSON,
		TO,
		PASSWORD_FILE,
		HELP,
		SHOW_VERSION
	};
	static const struct option known[] = {
		{ "state", required_argument, NULL, STATE },
		{ "json", no_argument, NULL, JSON },
		{ "to", required_argument, NULL, TO },
		{ "password-file", required_argument, NULL, PASSWORD_FILE },
		{ "help", no_argument, NULL, HELP },
		{ "version", no_argument, NULL, SHOW_VERSION },
		{ 0 },
	};
	int found;

	while ((found = getopt_long(argc, argv, ":", known, NULL)) != -1) {
		if (found == HELP || found == SHOW_VERSION) {
			fputs(found == HELP ? usage : "tenurectl " PACKAGE_VERSION "\n", stdout);
			*code = EXIT_DONE;
			return false;
		}
		if (found < STATE) {
			*code = log_bad_option(found, argv);
			return false;
		}
		arguments->json |= found == JSON;
		arguments->state = found == STATE ? optarg : arguments->state;
		arguments->to = found == TO ? optarg : arguments->to;
		arguments->password_file =
			found == PASSWORD_FILE ? optarg : arguments->password_file;
	}
	arguments->words = argv + optind;
	arguments->word_count = argc - optind;
	return true;
}

static const struct command *find_command(const struct arguments *arguments)
{
	struct nearest nearest = { .word = arguments->words[0] };
	const char *to = arguments->to;

	if (arguments->word_count == 0) {
		log_error("name a command; see tenurectl --help");
		return NULL;
	}
	for (const struct command *command = commands; command < commands + ARRAY_SIZE(commands);
	     command++) {
		nearest_offer(&nearest, command->name);
		if (strcmp(command->name, nearest.word) == 0 &&
		    arguments->word_count == 1 + !!command->action + !!command->operand &&
		    (!command->action || strcmp(command->action, arguments->words[1]) == 0) &&
		    (!arguments->password_file || command->takes_password) &&
		    (!to || (strcmp(command->name, "break") == 0 &&
			     (strcmp(to, "level2") == 0 || strcmp(to, "none") == 0))))
			return command;
	}
	if (nearest.distance == 0)
		log_error("wrong arguments for %s; see tenurectl --help", nearest.word);
	else
		log_error("unknown command \"%s\"; the nearest is %s", nearest.word, nearest.best);
	return NULL;
}

static bool add_password(json_t *request, const char *file, struct problem *problem)
{
	char *password, *again = NULL;
	bool done;

	if (!file && !isatty(STDIN_FILENO))
		return true;
	problem_format(problem, "the two passwords differ");
	password = file ? textfile_read_secret(file, problem) : prompt_line("New password: ", true);
	if (password && file && isblank((unsigned char)strchr(password, '\0')[-1]))
		log_warning("%s: the spaces at the end count as part of the password", file);
	if (password && !file)
		again = prompt_line("Again: ", true);
	done = password && (file || (again && strcmp(password, again) == 0));
	if (done && json_object_set_new(request, "password", json_string(password)) != 0)
		done = problem_set(problem, "the password is not UTF-8");
	secret_free(password);
	secret_free(again);
	return done;
}

static json_t *build_request(const struct command *command, const struct arguments *arguments,
			     struct problem *problem)
{
	json_t *request = json_pack("{ss ss* ss*}", "command", command->name, "action",
				    command->action, "to", arguments->to);
	const char *last = arguments->words[arguments->word_count - 1];

	if (command->operand &&
	    json_object_set_new(request, command->operand, json_string(last)) != 0)
		problem_format(problem, "%s is not UTF-8", last);
	else if (!command->takes_password ||
		 add_password(request, arguments->password_file, problem))
		return request;
	json_decref(request);
	return NULL;
}

static FILE *send_request(const char *chosen_state, const json_t *request, struct problem *problem)
{
	char *state = path_of_state(chosen_state, problem);
	int fd = state ? unix_socket_connect(state, ADMIN_SOCKET_NAME) : -1;
	FILE *answers = NULL;

	if (fd >= 0 && json_dumpfd(request, fd, 0) == 0 && write_all(fd, "\n", 1))
		answers = fdopen(fd, "r");
	if (state && !answers)
		problem_format(problem,
			       "cannot reach %s/" ADMIN_SOCKET_NAME
			       ": %s; is tenured running with this --state?",
			       state, strerror(errno));
	if (fd >= 0 && !answers)
		close(fd);
	free(state);
	return answers;
}

static json_t *next_answer(FILE *answers)
{
	return json_loadf(answers, JSON_DISABLE_EOF_CHECK, NULL);
}

static void print_event(json_t *event)
{
	const char *name;
	json_t *value;

	json_print_plain(stdout, json_object_get(event, "time"));
	putchar(' ');
	json_print_plain(stdout, json_object_get(event, "event"));
	json_object_foreach(event, name, value) {
		if (strcmp(name, "time") == 0 || strcmp(name, "event") == 0 ||
		    json_is_null(value) || json_is_false(value))
			continue;
		printf(" %s=", name);
		if (json_is_string(value) && strpbrk(json_string_value(value), " \"="))
			text_print_quoted(stdout, json_string_value(value),
					  json_string_length(value));
		else
			json_print_plain(stdout, value);
	}
	putchar('\n');
	json_decref(event);
}

static void print_events(FILE *answers, bool as_json)
{
	json_t *event;

	log_error("watching; interrupt to stop");
	while (fflush(stdout) == 0 && (event = next_answer(answers)))
		(as_json ? json_print_line : print_event)(event);
}

static bool print_answer(const struct command *command, FILE *answers, bool as_json,
			 struct problem *problem)
{
	json_t *answer = next_answer(answers), *result = json_object_get(answer, "result");
	const char *error = json_string_value(json_object_get(answer, "error"));

	if (!result)
		problem_format(problem, "%s", error ? error : "tenured gave no answer");
	else if (strcmp(command->name, "watch") == 0)
		print_events(answers, as_json);
	else if (as_json)
		json_print_line(json_incref(result));
	else if (json_is_array(result))
		json_print_table(result, command->columns);
	else
		json_print_fields(result);
	json_decref(answer);
	return result != NULL;
}

int main(int argc, char **argv)
{
	struct arguments arguments = { 0 };
	const struct command *command;
	enum exit_code code;
	struct problem problem;
	json_t *request;
	FILE *answers;

	log_start("tenurectl");
	if (!read_arguments(&arguments, argc, argv, &code))
		return (int)log_finish(code);
	command = find_command(&arguments);
	if (!command)
		return EXIT_USAGE;
	request = build_request(command, &arguments, &problem);
	answers = request ? send_request(arguments.state, request, &problem) : NULL;
	code = answers && print_answer(command, answers, arguments.json, &problem) ? EXIT_DONE
										   : EXIT_FAILED;
	if (code != EXIT_DONE)
		log_error("%s", problem.text);
	if (answers)
		fclose(answers);
	json_decref(request);
	return (int)log_finish(code);
}
