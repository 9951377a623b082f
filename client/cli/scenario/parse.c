/* From a line to a step. Everything that can be wrong with it is found here, before it runs. */
#include <ctype.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client/cli/scenario/scenario.h"
#include "util/text.h"
#include "util/units.h"

struct scanner {
	const char *at;
	char *out;
	struct problem *problem;
};

/* Also the no-break space, which comes with text that was pasted from a page. */
static size_t space_at(const char *text)
{
	return strncmp(text, "\xc2\xa0", 2) == 0 ? 2 : isspace((unsigned char)*text) != 0;
}

/* Returns false at the line's end, or its comment. */
static bool skip_space(struct scanner *scanner)
{
	while (space_at(scanner->at))
		scanner->at += space_at(scanner->at);
	return *scanner->at && *scanner->at != '#';
}

static bool scan_escape(struct scanner *scanner)
{
	static const char written[] = "nrt0\\\"", meant[] = "\n\r\t\0\\\"";
	const char *at = scanner->at, *known = *at ? strchr(written, *at) : NULL;

	if (known) {
		*scanner->out++ = meant[known - written];
		scanner->at++;
	} else if (*at == 'x' && text_hex_digit(at[1]) >= 0 && text_hex_digit(at[2]) >= 0) {
		*scanner->out++ = (char)(text_hex_digit(at[1]) << 4 | text_hex_digit(at[2]));
		scanner->at += 3;
	} else {
		return problem_set(
			scanner->problem,
			"a backslash goes before n, r, t, 0, xNN, a quote or another backslash");
	}
	return true;
}

static bool scan_word(struct scanner *scanner, struct word *word)
{
	bool is_quoted = *scanner->at == '"';

	word->text = scanner->out;
	for (scanner->at += is_quoted;
	     is_quoted ? *scanner->at != '"' : *scanner->at && !space_at(scanner->at);) {
		char next = *scanner->at++;

		if (next == '\0')
			return problem_set(scanner->problem, "a quote is not closed");
		if (!is_quoted || next != '\\')
			*scanner->out++ = next;
		else if (!scan_escape(scanner))
			return false;
	}
	scanner->at += is_quoted;
	word->length = (size_t)(scanner->out - word->text);
	*scanner->out++ = '\0';
	return true;
}

/* Written again in the one way that results are, so that the two can be compared as text. */
static bool scan_expected(struct scanner *scanner, struct step *step)
{
	size_t size;
	FILE *out = must(open_memstream(&step->expected, &size));
	bool done = true;

	for (bool first = true; done && skip_space(scanner); first = false) {
		bool is_quoted = *scanner->at == '"';
		struct word word;

		done = scan_word(scanner, &word);
		fputs(first ? "" : " ", out);
		if (done && is_quoted)
			text_print_quoted(out, word.text, word.length);
		else if (done)
			fputs(word.text, out);
	}
	fclose(out);
	must(step->expected);
	return done && (size > 0 || problem_set(scanner->problem, "a result must follow =>"));
}

static int choose(const char *value, const char *const *names, int count)
{
	while (count > 0 && strcmp(names[count - 1], value) != 0)
		count--;
	return count - 1;
}

static bool parse_letters(const char *value, const char *none, unsigned *bits)
{
	*bits = (strchr(value, 'r') ? TN_ACCESS_READ : 0) |
		(strchr(value, 'w') ? TN_ACCESS_WRITE : 0) |
		(strchr(value, 'd') ? TN_ACCESS_DELETE : 0);
	if (strcmp(value, none) != 0)
		return *value && !value[strspn(value, "rwd")];
	*bits = 0;
	return true;
}

static const char *value_of(const char *option, const char *name)
{
	return strncmp(option, name, strlen(name)) == 0 ? option + strlen(name) : NULL;
}

static bool parse_open_option(const char *option, tn_open *open, struct problem *problem)
{
	static const char *const dispositions[] = { "open",	 "create",	 "open-if",
						    "overwrite", "overwrite-if", "supersede" };
	static const char *const levels[] = { "none", "level2", "level1", "batch" };
	static const unsigned rights[] = { 0, TN_LEVEL2, TN_LEVEL1, TN_BATCH };
	const char *access = value_of(option, "access="), *share = value_of(option, "share=");
	const char *create = value_of(option, "create="), *oplock = value_of(option, "oplock=");
	int chosen = create   ? choose(create, dispositions, ARRAY_SIZE(dispositions))
		     : oplock ? choose(oplock, levels, ARRAY_SIZE(levels))
			      : -1;

	if (access)
		return parse_letters(access, "attr", &open->access) ||
		       problem_set(problem, "%s: use letters out of r, w and d, or attr", option);
	if (share)
		return parse_letters(share, "none", &open->share) ||
		       problem_set(problem, "%s: use letters out of r, w and d, or none", option);
	if (create && chosen < 0)
		return problem_set(
			problem,
			"%s: use open, create, open-if, overwrite, overwrite-if or supersede",
			option);
	if (oplock && chosen < 0)
		return problem_set(problem, "%s: use none, level2, level1 or batch", option);
	if (create)
		open->disposition = (tn_disposition)chosen;
	else if (oplock)
		open->rights = rights[chosen];
	else if (strcmp(option, "complete-if-oplocked") == 0)
		open->flags |= TN_COMPLETE_IF_OPLOCKED;
	else if (strcmp(option, "delete-on-close") == 0)
		open->flags |= TN_DELETE_ON_CLOSE;
	else
		return problem_set(
			problem,
			"unknown option \"%s\"; open takes access=, share=, create=, oplock=, complete-if-oplocked and delete-on-close",
			option);
	return true;
}

static bool parse_waiting(const char *option, u_int *wait_ms)
{
	const char *timeout = value_of(option, "timeout=");
	uint64_t ms = strcmp(option, "wait") == 0 ? TN_FOREVER : 0;

	if (timeout ? !parse_duration_ms(timeout, &ms) : !ms && strcmp(option, "try") != 0)
		return false;
	*wait_ms = (u_int)MIN(ms, TN_FOREVER);
	return true;
}

static bool parse_lock_option(const char *option, const char *allowed, struct lock_options *lock)
{
	bool shared = strcmp(option, "shared") == 0, windows = strcmp(option, "windows") == 0;

	if (strchr(allowed, 'K') && (shared || strcmp(option, "exclusive") == 0))
		lock->kind = shared ? TN_SHARED : TN_EXCLUSIVE;
	else if (strchr(allowed, 'R') && (windows || strcmp(option, "posix") == 0))
		lock->rules = windows ? TN_WINDOWS : TN_POSIX;
	else
		return strchr(allowed, 'W') && parse_waiting(option, &lock->wait_ms);
	return true;
}

static bool show_usage(const struct step *step, struct problem *problem)
{
	return problem_set(problem, "expected CLIENT %s%s", step->verb->name, step->verb->usage);
}

static bool check_argument(struct step *step, char kind, const struct word *word, uint64_t **number,
			   struct problem *problem)
{
	uint64_t value;

	if (kind == 't')
		return word->length <= TN_MAX_DATA ||
		       problem_set(problem, "a text has at most %d bytes", TN_MAX_DATA);
	if (kind == 's' && word->length > TN_MAX_NAME)
		return problem_set(problem, "a name has at most %d bytes", TN_MAX_NAME);
	if (kind == 'p' || kind == 's')
		return strlen(word->text) == word->length || show_usage(step, problem);
	if (!parse_number(word->text, &value))
		return show_usage(step, problem);
	if (kind == 'l' && value > TN_MAX_DATA)
		return problem_set(problem, "a length is at most %d", TN_MAX_DATA);
	if (kind == 'c' && (value == 0 || value > UINT_MAX))
		return problem_set(problem, "a count is from 1 to %u", UINT_MAX);
	*(*number)++ = value;
	return true;
}

static bool check_option(struct step *step, const char *allowed, const char *option,
			 struct problem *problem)
{
	if (*allowed == 'O')
		return parse_open_option(option, &step->open, problem);
	return parse_lock_option(option, allowed, &step->lock) || show_usage(step, problem);
}

static void set_defaults(struct step *step)
{
	step->open = (tn_open){ .access = TN_ACCESS_READ | TN_ACCESS_WRITE,
				.share = TN_ACCESS_ALL,
				.disposition = TN_OPEN_IF,
				.flags = TN_PLAIN_OPLOCK };
	step->lock = (struct lock_options){ TN_EXCLUSIVE, TN_POSIX,
					    step->verb->locks == LOCKS_UNIT ? TN_FOREVER : 0 };
}

static bool check_arguments(struct step *step, struct problem *problem)
{
	const char *kind = step->verb->arguments;
	uint64_t *number = step->numbers;

	set_defaults(step);
	for (size_t i = 0; i < step->argument_count; i++) {
		const struct word *word = &step->arguments[i];

		if (islower((unsigned char)*kind)
			    ? !check_argument(step, *kind++, word, &number, problem)
			    : !check_option(step, kind, word->text, problem))
			return false;
	}
	return !islower((unsigned char)*kind) || show_usage(step, problem);
}

static bool find_verb(struct step *step, const char *name, struct problem *problem)
{
	struct nearest nearest = { .word = name };

	for (step->verb = verbs; step->verb->name; step->verb++) {
		if (strcmp(step->verb->name, name) == 0)
			return true;
		nearest_offer(&nearest, step->verb->name);
	}
	return problem_set(problem, "unknown verb \"%s\"; the nearest is %s", name, nearest.best);
}

static bool scan_step(struct scanner *scanner, struct step *step)
{
	const char *start = scanner->at, *end = start;
	struct word words[2 + MOST_WORDS];
	size_t count = 0;

	for (; skip_space(scanner) && strncmp(scanner->at, "=>", 2) != 0; end = scanner->at) {
		if (step->in_background || count == ARRAY_SIZE(words))
			return problem_set(scanner->problem, step->in_background
								     ? "only => RESULT may follow &"
								     : "too many words");
		step->in_background =
			*scanner->at == '&' && (!scanner->at[1] || space_at(scanner->at + 1));
		if (step->in_background)
			scanner->at++;
		else if (!scan_word(scanner, &words[count++]))
			return false;
	}
	if (count < 2)
		return problem_set(scanner->problem, "expected CLIENT VERB ARGUMENT...");
	step->written = must(strndup(start, (size_t)(end - start)));
	step->client = words[0].text;
	step->argument_count = count - 2;
	memcpy(step->arguments, words + 2, step->argument_count * sizeof(words[0]));
	if (!find_verb(step, words[1].text, scanner->problem) ||
	    !check_arguments(step, scanner->problem))
		return false;
	if (*scanner->at != '=')
		return true;
	scanner->at += 2;
	return scan_expected(scanner, step);
}

bool step_parse(const char *line, unsigned number, struct step **parsed, struct problem *problem)
{
	struct scanner scanner = { line, NULL, problem };
	struct step *step;

	*parsed = NULL;
	if (!skip_space(&scanner))
		return true;
	step = must(calloc(1, sizeof(*step)));
	step->line = number;
	scanner.out = step->storage = must(malloc(2 * strlen(line) + 2));
	if (!scan_step(&scanner, step)) {
		step_free(step);
		return false;
	}
	*parsed = step;
	return true;
}

void step_free(struct step *step)
{
	free(step->written);
	free(step->storage);
	free(step->expected);
	free(step);
}
