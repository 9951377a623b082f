/* Paths, the state directory, and files that people write. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/unit/util/suites.h"
#include "util/path.h"
#include "util/textfile.h"

static void check_and_free(char *got, const char *wanted)
{
	CHECK_TEXT(got, wanted);
	free(got);
}

static unsigned permissions_of(const char *path)
{
	struct stat file;

	REQUIRE(stat(path, &file) == 0);
	return file.st_mode & ACCESSPERMS;
}

static void paths_are_joined_and_split(void)
{
	char slashes[] = "///", trailing[] = "a/b//";

	check_and_free(path_join("a", "b"), "a/b");
	check_and_free(path_join("/", "b"), "/b");
	check_and_free(path_join("", "b"), "b");
	check_and_free(path_join("a", ""), "a");
	check_and_free(path_beside("a/b", "c"), "a/c");
	check_and_free(path_beside("b", "c"), "c");
	CHECK_TEXT(path_leaf("a/b/c"), "c");
	path_trim(slashes);
	path_trim(trailing);
	CHECK_TEXT(slashes, "/");
	CHECK_TEXT(trailing, "a/b");
}

static void the_state_directory_comes_from_the_first_setting(void)
{
	struct problem problem;

	setenv("TENURE_STATE", "/exact", 1);
	setenv("XDG_STATE_HOME", "/xdg", 1);
	setenv("HOME", "/home/ann", 1);
	check_and_free(path_of_state("chosen", &problem), "chosen");
	check_and_free(path_of_state(NULL, &problem), "/exact");
	setenv("TENURE_STATE", "", 1);
	check_and_free(path_of_state(NULL, &problem), "/xdg/tenure");
	unsetenv("XDG_STATE_HOME");
	check_and_free(path_of_state(NULL, &problem), "/home/ann/.local/state/tenure");
}

static void private_directories_are_made_with_their_parents(void)
{
	struct problem problem = { "" };

	CHECK(path_make_private("a//b/", &problem) && path_make_private("a/b", &problem));
	CHECK(permissions_of("a") == 0700 && permissions_of("a/b") == 0700);
	put_file("file", "");
	CHECK(!path_make_private("file", &problem));
	CHECK_TEXT(problem.text, "cannot make file: Not a directory");
	CHECK(!path_make_private("file/below", &problem));
}

static void replacing_a_file_leaves_no_draft(void)
{
	struct problem problem = { "" };

	put_file("file", "the old text");
	CHECK(path_replace_file("file", "new", 3, &problem));
	CHECK_TEXT(file_text("file"), "new");
	CHECK_NUMBER(permissions_of("file"), 0600);
	REQUIRE(mkdir("directory", 0700) == 0);
	CHECK(!path_replace_file("directory", "new", 3, &problem));
	CHECK_TEXT(problem.text, "cannot write directory: Is a directory");
	CHECK_NUMBER(count_entries("."), 2);
}

static void sockets_work_in_a_directory_of_any_length(void)
{
	char directory[200] = "";

	for (size_t length = 1; length < sizeof(directory); length += 150) {
		memset(directory, 'd', length);
		REQUIRE(mkdir(directory, 0700) == 0);
		CHECK(unix_socket_connect(directory, "socket") < 0 && errno == ENOENT);
		/* The second time, a dead socket is in the way. */
		for (int round = 0; round < 2; round++) {
			int listener = unix_socket_listen(directory, "socket");
			int client = unix_socket_connect(directory, "socket");

			REQUIRE(listener >= 0 && client >= 0);
			close(client);
			close(listener);
		}
	}
	CHECK_NUMBER(permissions_of("d/socket"), 0600);
}

#define BYTES(literal) literal, sizeof(literal) - 1

static void text_files_are_read_as_editors_save_them(void)
{
	static const struct {
		const char *bytes;
		size_t size;
		const char *text_or_problem;
	} rows[] = {
		{ BYTES(""), "" },
		{ BYTES("\xef\xbb\xbfx\r\ny\rz\r"), "x\ny\nz\n" },
		{ BYTES("\xff\xfex\0\r\0\n\0\xac\x20"), "x\n€" },
		{ BYTES("\xfe\xff\0x"), "x" },
		{ BYTES("x\0y\0"), "xy" },
		{ BYTES("\xff\xfe\0\0x\0\0\0"), "x" },
		{ BYTES("\xff\xfex"), "f: not valid UTF-16LE; save it as UTF-8" },
		{ BYTES("ok\n\xe9t\xe9"), "f:2: unknown encoding; save the file as UTF-8" },
		{ BYTES("ok\n\nx\0"), "f:3: not text: it has a zero byte" },
	};
	struct problem problem;

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		char *text;

		put_bytes("f", rows[i].bytes, rows[i].size);
		text = textfile_read("f", &problem);
		CHECK_TEXT(text ? text : problem.text, rows[i].text_or_problem);
		free(text);
	}
	REQUIRE(truncate("f", 17 * MIB) == 0);
	CHECK(!textfile_read("f", &problem));
	CHECK_TEXT(problem.text, "f: File too large");
}

static void a_password_file_has_one_exact_line(void)
{
	static const char *const rows[][2] = {
		{ " pass word ", " pass word " },
		{ "\r\nsecret\r\n \n", "secret" },
		{ "\n", "f: the password file is empty" },
		{ "one\ntwo\n", "f: a password file has one line, and this has more" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		struct problem problem;
		char *secret;

		put_file("f", rows[i][0]);
		secret = textfile_read_secret("f", &problem);
		CHECK_TEXT(secret ? secret : problem.text, rows[i][1]);
		secret_free(secret);
	}
}

CU_TestInfo file_tests[] = {
	TEST(paths_are_joined_and_split),
	TEST(the_state_directory_comes_from_the_first_setting),
	TEST(private_directories_are_made_with_their_parents),
	TEST(replacing_a_file_leaves_no_draft),
	TEST(sockets_work_in_a_directory_of_any_length),
	TEST(text_files_are_read_as_editors_save_them),
	TEST(a_password_file_has_one_exact_line),
	CU_TEST_INFO_NULL,
};
