/* script and shell. */
#include <editline/readline.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/cli/scenario/scenario.h"
#include "util/json.h"
#include "util/text.h"
#include "util/textfile.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static void print_action(const struct stage *stage, const struct action *action, const char *result)
{
	const struct step *step = action->step;

	flockfile(stdout);
	if (stage->invocation->json) {
		json_print_line(json_pack("{si so so?}", "line", (int)step->line, "step",
					  json_text(step->written), "result",
					  result ? json_text(result) : NULL));
	} else if (stage->is_typed) {
		puts(result ? result : "sent; wait gives its result");
	} else {
		text_print(stdout, step->written);
		printf("%s%s\n", result ? " => " : "", result ? result : "");
	}
	fflush(stdout);
	funlockfile(stdout);
}

/* A bare "ok" stands for any result that begins with it. */
static bool check_result(const struct action *action, struct problem *problem)
{
	const char *expected = action->step->expected, *result = action->result;
	bool as_expected = action->succeeded;

	if (expected)
		as_expected = strcmp(expected, result) == 0 ||
			      (strcmp(expected, "ok") == 0 && strncmp(result, "ok ", 3) == 0);
	return as_expected ||
	       problem_set(problem, "%s: expected %s, but got %s", action->step->written,
			   expected ? expected : "success", result);
}

/* Takes the step. At the keyboard, one that has to wait is left running, as if with &. */
static bool run_step(struct stage *stage, struct step *step, struct problem *problem)
{
	struct actor *actor = actor_find(stage, step->client, problem);
	struct action *action;
	bool is_waiting, done;

	if (!actor) {
		step_free(step);
		return false;
	}
	action = action_start(actor, step);
	is_waiting = (step->in_background || stage->is_typed) && !action->result &&
		     !link_wait_until_parked(&action->exchange);
	if (!is_waiting)
		action_wait(action);
	if (is_waiting || step->in_background) {
		print_action(stage, action, NULL);
		list_append(&actor->background, &action->link);
		return true;
	}
	print_action(stage, action, action->result);
	done = (stage->is_typed && !step->expected) || check_result(action, problem);
	action_free(action);
	return done;
}

/* With `stage` NULL it only checks the line. */
static bool run_line(struct stage *stage, const char *line, const char *source, unsigned number)
{
	struct problem problem;
	struct step *step;
	bool done = step_parse(line, number, &step, &problem);

	if (step && stage)
		done = run_step(stage, step, &problem);
	else if (step)
		step_free(step);
	if (!done && source)
		log_error("%s:%u: %s", source, number, problem.text);
	else if (!done)
		log_error("%s", problem.text);
	return done;
}

static bool run_text(struct stage *stage, const char *text, const char *source)
{
	bool done = true;

	for (unsigned number = 1; done && *text; number++) {
		size_t length = strcspn(text, "\n");
		char *line = must(strndup(text, length));

		done = run_line(stage, line, source, number);
		free(line);
		text += length + (text[length] == '\n');
	}
	return done;
}

/* Each line runs as it comes, so that another program can drive the clients. */
static bool run_pipe(struct stage *stage, bool stops_at_failure)
{
	const char *source = "standard input";
	bool done = true;
	char *line = NULL;
	size_t room = 0;
	ssize_t length;

	for (unsigned number = 1;
	     (done || !stops_at_failure) && (length = getline(&line, &room, stdin)) > 0; number++) {
		size_t mark = number == 1 && strncmp(line, BYTE_ORDER_MARK, 3) == 0 ? 3 : 0;

		if (strlen(line) == (size_t)length && text_is_utf8(line, (size_t)length)) {
			done &= run_line(stage, line + mark, source, number);
		} else {
			log_error("%s:%u: not text in UTF-8", source, number);
			done = false;
		}
	}
	free(line);
	return done;
}

/* A result that was asked for is checked, even if no step waited for it. */
static bool check_unwaited(struct stage *stage, const char *source)
{
	struct problem problem;

	list_each(each, &stage->actors) {
		list_each(at, &container_of(each, struct actor, link)->background) {
			struct action *action = container_of(at, struct action, link);

			if (!action->step->expected)
				continue;
			action_wait(action);
			if (!check_result(action, &problem)) {
				log_error("%s:%u: %s", source, action->step->line, problem.text);
				return false;
			}
		}
	}
	return true;
}

/* It logs in once at the start, so that a wrong address or password is not blamed on a line. */
static enum exit_code stage_open(struct stage *stage, struct invocation *invocation)
{
	const struct link_options options = { .credentials = &stage->credentials,
					      .settings = &invocation->settings };
	struct link *trial = NULL;
	struct problem problem;
	struct url url;
	enum exit_code code = cli_parse(invocation->operands[0], true, &url);

	*stage = (struct stage){ .invocation = invocation };
	list_init(&stage->actors);
	if (code != EXIT_DONE)
		return code;
	if (credentials_find(&stage->credentials, &url, &invocation->settings, ASK_IF_NEEDED,
			     &problem) != ST_OK ||
	    credentials_connect(&options, &trial, &problem) != ST_OK) {
		log_error("%s", problem.text);
		return EXIT_FAILED;
	}
	link_close(trial);
	return EXIT_DONE;
}

static void stage_close(struct stage *stage)
{
	actors_free(stage);
	credentials_free(&stage->credentials);
}

/* A file is checked whole before its first step runs. */
enum exit_code command_script(struct invocation *invocation)
{
	const char *path = invocation->operands[1];
	bool is_input = strcmp(path, "-") == 0;
	const char *source = is_input ? "standard input" : path;
	struct stat input;
	bool is_pipe = is_input && !(fstat(STDIN_FILENO, &input) == 0 && S_ISREG(input.st_mode));
	struct problem problem;
	char *text = is_pipe ? NULL : textfile_read(path, &problem);
	struct stage stage;
	enum exit_code code;

	if (!is_pipe && !text)
		log_error("%s", problem.text);
	if (!is_pipe && (!text || !run_text(NULL, text, source))) {
		free(text);
		return EXIT_FAILED;
	}
	code = stage_open(&stage, invocation);
	if (code == EXIT_DONE &&
	    !((is_pipe ? run_pipe(&stage, true) : run_text(&stage, text, source)) &&
	      check_unwaited(&stage, source)))
		code = EXIT_FAILED;
	if (code == EXIT_DONE && stage.actor_count == 0) {
		log_error("%s: the scenario has no steps", source);
		code = EXIT_FAILED;
	}
	stage_close(&stage);
	free(text);
	return code;
}

static void print_help(void)
{
	puts("CLIENT VERB ARGUMENT... [&] [=> RESULT]\nEach CLIENT is a connection of its own. The verbs:");
	for (const struct verb *verb = verbs; verb->name; verb++)
		printf("  %s%s\n", verb->name, verb->usage);
}

static void run_typed_lines(struct stage *stage)
{
	char *line;

	stage->is_typed = true;
	setlocale(LC_CTYPE, "");
	puts("Try: a open doc oplock=batch. Type help for the verbs, and exit to leave.");
	for (unsigned number = 1; (line = readline("tenure> ")); number++) {
		const char *typed = text_trim(line);
		bool leaves = strcmp(typed, "exit") == 0 || strcmp(typed, "quit") == 0;

		if (*typed)
			add_history(typed);
		if (strcmp(typed, "help") == 0)
			print_help();
		else if (!leaves)
			run_line(stage, typed, NULL, number);
		free(line);
		if (leaves)
			return;
	}
	putchar('\n');
}

enum exit_code command_shell(struct invocation *invocation)
{
	struct stage stage;
	enum exit_code code = stage_open(&stage, invocation);

	if (code == EXIT_DONE && isatty(STDIN_FILENO))
		run_typed_lines(&stage);
	else if (code == EXIT_DONE && !run_pipe(&stage, false))
		code = EXIT_FAILED;
	stage_close(&stage);
	return code;
}
