/* What is printed for people, and asked of them. */
#include <fcntl.h>
#include <getopt.h>
#include <pty.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/unit/util/suites.h"
#include "util/json.h"
#include "util/log.h"
#include "util/path.h"
#include "util/prompt.h"
#include "util/text.h"

static int own_output, own_errors;

/* Until printed(), standard output and standard error go to a file. */
static void capture(void)
{
	int fd = open("out", O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	REQUIRE(fd >= 0);
	own_output = dup(STDOUT_FILENO);
	own_errors = dup(STDERR_FILENO);
	dup2(fd, STDOUT_FILENO);
	dup2(fd, STDERR_FILENO);
	close(fd);
}

static const char *printed(void)
{
	fflush(NULL);
	clearerr(stdout);
	dup2(own_output, STDOUT_FILENO);
	dup2(own_errors, STDERR_FILENO);
	close(own_output);
	close(own_errors);
	return file_text("out");
}

static void printed_text_cannot_steer_a_terminal(void)
{
	const char override[] = { '\xe2', '\x80', '\xae', '\0' };

	capture();
	text_print(stdout, "é\x1b[2J\n\xff\xc2\x9b");
	text_print(stdout, override);
	text_print_quoted(stdout, "\"\\\n\0é", 6);
	CHECK_TEXT(printed(), "é\\x1b[2J\\x0a\\xff\\xc2\\x9b\\xe2\\x80\\xae\"\\\"\\\\\\n\\x00é\"");
	CHECK_NUMBER(text_print(NULL, "é日\t"), 1 + 2 + 4);
}

static void log_lines_are_filtered_and_cannot_be_forged(void)
{
	capture();
	log_start("test");
	log_info("hidden");
	log_warning("%s", "one\ntest: two");
	log_show(LOG_LEVEL_INFO);
	log_info("shown");
	log_show(LOG_LEVEL_WARNING);
	CHECK_TEXT(printed(), "test: warning: one\\x0atest: two\ntest: shown\n");
}

static void bad_options_are_named(void)
{
	static const struct option options[] = { { "state", required_argument, NULL, 's' }, { 0 } };
	char *argv[] = { "test", "-x", "--nope", "--state", NULL };
	unsigned usage_errors = 0;

	capture();
	log_start("test");
	optind = 1;
	for (int found; (found = getopt_long(4, argv, ":s:", options, NULL)) != -1;)
		usage_errors += log_bad_option(found, argv) == EXIT_USAGE;
	CHECK_TEXT(printed(), "test: unknown option -x; see test --help\n"
			      "test: unknown option --nope; see test --help\n"
			      "test: --state needs a value; see test --help\n");
	CHECK_NUMBER(usage_errors, 3);
}

static void lost_output_is_a_failure(void)
{
	CHECK_NUMBER(log_finish(EXIT_CONFLICTS), EXIT_CONFLICTS);
	capture();
	close(STDOUT_FILENO);
	fputs("lost", stdout);
	CHECK_NUMBER(log_finish(EXIT_DONE), EXIT_FAILED);
	CHECK(strstr(printed(), ": standard output: "));
}

static void json_takes_any_bytes(void)
{
	capture();
	json_print_line(json_text("é\n"));
	json_print_line(json_text("a\xff"));
	json_print_line(json_time((struct timespec){ -1, 5 }));
	json_print_line(json_time((struct timespec){ INT64_MAX, 0 }));
	CHECK_TEXT(printed(), "\"\\u00E9\\n\"\n\"a\\\\xff\"\n"
			      "\"1969-12-31T23:59:59.000000005Z\"\nnull\n");
}

static void tables_line_up(void)
{
	static const char *const fields[] = { "name", "n", "tags", NULL };
	json_t *rows = json_pack("[{s:s, s:i, s:[s,b]}, {s:s}]", "name", "日本語", "n", 120, "tags",
				 "a", true, "name", "b");

	capture();
	json_print_table(rows, fields);
	json_print_fields(json_array_get(rows, 0));
	CHECK_TEXT(printed(), "NAME    N    TAGS\n"
			      "日本語  120  a, yes\n"
			      "b       -    -\n"
			      "name:  日本語\n"
			      "n:     120\n"
			      "tags:  a, yes\n");
	json_decref(rows);
}

static void read_until(int fd, char last, char *text, size_t room)
{
	for (size_t at = 0; at + 1 < room && read(fd, &text[at], 1) == 1 && text[at] != last; at++)
		continue;
}

/* In a child, whose standard input and standard error are the terminal. */
static _Noreturn void ask_for_password(int terminal)
{
	char *line;

	dup2(terminal, STDIN_FILENO);
	dup2(terminal, STDERR_FILENO);
	line = prompt_line("Password?", true);
	if (line)
		dprintf(STDERR_FILENO, "%zu letters.", strlen(line));
	_exit(0);
}

static void a_password_is_not_echoed(void)
{
	char question[32] = "", rest[32] = "";
	int keyboard, terminal;
	struct termios after;
	pid_t child;

	REQUIRE(openpty(&keyboard, &terminal, NULL, NULL, NULL) == 0);
	child = fork();
	REQUIRE(child >= 0);
	if (child == 0) {
		close(keyboard);
		ask_for_password(terminal);
	}
	close(terminal);
	read_until(keyboard, '?', question, sizeof(question));
	CHECK(write_all(keyboard, "secret\n", 7));
	read_until(keyboard, '.', rest, sizeof(rest));
	CHECK_TEXT(question, "Password?");
	CHECK_TEXT(rest, "\r\n6 letters.");
	CHECK(tcgetattr(keyboard, &after) == 0 && (after.c_lflag & ECHO));
	CHECK(waitpid(child, NULL, 0) == child);
	close(keyboard);
}

static void nothing_is_asked_without_a_terminal(void)
{
	put_file("in", "secret\n");
	REQUIRE(freopen("in", "r", stdin));
	capture();
	CHECK(!prompt_line("Password?", true));
	CHECK_TEXT(printed(), "");
}

CU_TestInfo terminal_tests[] = {
	TEST(printed_text_cannot_steer_a_terminal),
	TEST(log_lines_are_filtered_and_cannot_be_forged),
	TEST(bad_options_are_named),
	TEST(lost_output_is_a_failure),
	TEST(json_takes_any_bytes),
	TEST(tables_line_up),
	TEST(a_password_is_not_echoed),
	TEST(nothing_is_asked_without_a_terminal),
	CU_TEST_INFO_NULL,
};
