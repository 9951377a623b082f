/* Opening a store that a close, a crash or another release has left. */
#include <fcntl.h>
#include <signal.h>
#include <sqlite3.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/unit/warehouse/fixture.h"
#include "util/checksum.h"

static void leave_one_file(void)
{
	start(AMPLE);
	CHECK(put(edition_of(1, 1), 0, 10));
	stop();
}

static void check_refused(const char *directory, const char *reason)
{
	struct problem problem = { "" };

	CHECK(!warehouse_open(directory, ORIGIN, 0, &problem));
	CHECK_TEXT(strstr(problem.text, reason) ? reason : problem.text, reason);
}

static void alter_index(const char *script, bool leaves_log)
{
	sqlite3 *database;

	CHECK(sqlite3_open(in_store("index.db").text, &database) == SQLITE_OK);
	sqlite3_db_config(database, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, leaves_log, NULL);
	CHECK(sqlite3_exec(database, script, NULL, NULL, NULL) == SQLITE_OK);
	sqlite3_close(database);
}

static void blocks_outlive_a_restart(void)
{
	uint64_t bytes;

	start(AMPLE);
	CHECK(put(edition_of(1, UINT64_MAX), 0, SEGMENT + 10));
	bytes = warehouse_usage(warehouse).bytes;
	start(AMPLE);
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, bytes);
	CHECK_NUMBER(get(edition_of(1, UINT64_MAX), 0, 2 * SEGMENT), SEGMENT + 10);
}

static void a_store_is_private_and_has_one_user(void)
{
	struct stat found;

	leave_one_file();
	CHECK(stat("cache", &found) == 0 && (found.st_mode & ALLPERMS) == S_IRWXU);
	CHECK(chmod(in_store("").text, 0755) == 0);
	start(AMPLE);
	CHECK(stat(in_store("").text, &found) == 0 && (found.st_mode & ALLPERMS) == S_IRWXU);
	check_refused("cache", "another client is using it");
	CHECK_NUMBER(get(edition_of(1, 1), 0, 10), 10);
}

static void an_impossible_directory_is_named(void)
{
	put_file("plain", "");
	check_refused("plain", "cannot make plain/");
	check_refused("", "empty");
}

static void orphans_and_lost_files_are_cleared_away(void)
{
	start(AMPLE);
	for (uint64_t inode = 1; inode <= 3; inode++)
		CHECK(put(edition_of(inode, 1), 0, 10));
	stop();
	CHECK(unlink(segment_path(edition_of(2, 1), 0).text) == 0);
	put_file(segment_path(edition_of(4, 1), 0).text, "orphan");
	put_file(in_store("blocks/stray").text, "");
	start(AMPLE);
	CHECK_NUMBER(count_segments(), 2);
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, 2 * PAGE);
	CHECK_NUMBER(get(edition_of(3, 1), 0, 10), 10);
}

static void check_started_afresh(const char *damage)
{
	in_case("%s", damage);
	start(AMPLE);
	CHECK_NUMBER(count_segments(), 0);
	CHECK_NUMBER(warehouse_usage(warehouse).bytes, 0);
	leave_one_file();
}

static void a_damaged_index_is_started_afresh(void)
{
	const struct path index = in_store("index.db");

	leave_one_file();
	put_file(index.text, "This is not a database, though it is where one should be.");
	check_started_afresh("overwritten");
	CHECK(truncate(index.text, PAGE + 100) == 0);
	check_started_afresh("truncated");
	flip_byte(index.text, PAGE);
	check_started_afresh("a bad page");
	flip_byte(index.text, 3 * PAGE - 3);
	check_started_afresh("tables that disagree");
	alter_index("DROP TABLE segments", false);
	check_started_afresh("no table");
	CHECK(unlink(index.text) == 0);
	check_started_afresh("missing");
}

static uint64_t file_checksum(const char *name)
{
	static char bytes[64 * KIB];
	int fd = open(in_store(name).text, O_RDONLY | O_CLOEXEC);
	ssize_t size;

	if (fd < 0)
		return 0;
	size = read(fd, bytes, sizeof(bytes));
	close(fd);
	REQUIRE(size >= 0);
	return checksum(bytes, (size_t)size, 0);
}

static void a_newer_store_is_refused_and_untouched(void)
{
	static const char *const upgrades[] = { "PRAGMA user_version = 2",
						"DROP TABLE segments; PRAGMA user_version = 3" };

	leave_one_file();
	for (size_t leaves_log = 0; leaves_log < ARRAY_SIZE(upgrades); leaves_log++) {
		uint64_t index, log;

		in_case("%s", upgrades[leaves_log]);
		alter_index(upgrades[leaves_log], leaves_log);
		index = file_checksum("index.db");
		log = file_checksum("index.db-wal");
		check_refused("cache", "use a later release");
		CHECK_NUMBER(file_checksum("index.db"), index);
		CHECK_NUMBER(file_checksum("index.db-wal"), log);
		CHECK_NUMBER(count_segments(), 1);
	}
}

#define CRASH_QUOTA (4 * MIB)
#define CRASH_FILE_SIZE (BLOCK_SIZE + 10)

/* Writes a byte to `progress` after each file. */
static _Noreturn void put_until_killed(uint64_t version, int progress)
{
	struct problem problem;

	warehouse = warehouse_open("cache", ORIGIN, CRASH_QUOTA, &problem);
	for (uint64_t inode = 0; warehouse; inode++)
		if (!put(edition_of(inode, version), 0, CRASH_FILE_SIZE) ||
		    write(progress, "", 1) != 1)
			break;
	_exit(1);
}

/* Returns how many files it had finished. */
static uint64_t kill_a_writer(uint64_t version, uint64_t after_files)
{
	uint64_t finished = 0;
	int progress[2], status;
	pid_t writer;
	char byte;

	REQUIRE(pipe(progress) == 0);
	writer = fork();
	REQUIRE(writer >= 0);
	if (writer == 0)
		put_until_killed(version, progress[1]);
	close(progress[1]);
	while (read(progress[0], &byte, 1) == 1)
		if (++finished == after_files)
			kill(writer, SIGKILL);
	close(progress[0]);
	CHECK(waitpid(writer, &status, 0) == writer && WIFSIGNALED(status));
	return finished;
}

static void a_kill_loses_only_the_put_in_hand(void)
{
	for (uint64_t version = 1; version <= 10; version++) {
		uint64_t finished = kill_a_writer(version, 1 + random_below(150));

		start(CRASH_QUOTA);
		for (uint64_t inode = 0; inode <= finished; inode++)
			CHECK(get(edition_of(inode, version), 0, SEGMENT) != WRONG_DATA);
		CHECK_NUMBER(get(edition_of(finished - 1, version), 0, SEGMENT), CRASH_FILE_SIZE);
		CHECK_NUMBER(warehouse_usage(warehouse).bytes,
			     count_segments() * (BLOCK_SIZE + PAGE));
		stop();
	}
}

CU_TestInfo restart_tests[] = {
	TEST(blocks_outlive_a_restart),		 TEST(a_store_is_private_and_has_one_user),
	TEST(an_impossible_directory_is_named),	 TEST(orphans_and_lost_files_are_cleared_away),
	TEST(a_damaged_index_is_started_afresh), TEST(a_newer_store_is_refused_and_untouched),
	TEST(a_kill_loses_only_the_put_in_hand), CU_TEST_INFO_NULL,
};
