/* File data that goes to a socket through pipes. */
#include "util/pages.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/unit/util/suites.h"

#define FILE_SIZE (2 * MIB + 12345)

enum {
	PIPES_OF_PROCESS = 32
};

static uint8_t data[FILE_SIZE];

static int open_data(void)
{
	int file;

	for (size_t i = 0; i < sizeof(data); i++)
		data[i] = (uint8_t)random_below(256);
	put_bytes("f", data, sizeof(data));
	file = open("f", O_RDONLY | O_CLOEXEC);
	REQUIRE(file >= 0);
	return file;
}

static unsigned count_descriptors(void)
{
	return count_entries("/proc/self/fd");
}

/* The socket holds less than a pipe, so most sends are partial. */
static void check_sent(struct pages *pages, size_t offset, size_t size)
{
	static uint8_t received[FILE_SIZE];
	size_t total = 0;
	int ends[2];

	CHECK_NUMBER(pages->size, size);
	REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) == 0);
	while (total < size) {
		ssize_t got;

		REQUIRE(pages->size == 0 || pages_send(pages, ends[0]) > 0 || errno == EAGAIN);
		got = read(ends[1], received + total, size - total);
		REQUIRE(got > 0);
		total += (size_t)got;
	}
	CHECK_NUMBER(pages->size, 0);
	CHECK(memcmp(received, data + offset, size) == 0);
	close(ends[0]);
	close(ends[1]);
}

static void pages_arrive_as_they_are_in_the_file(void)
{
	static const struct {
		size_t offset, asked, taken;
	} rows[] = {
		{ 0, 1, 1 },
		{ 0, MIB, MIB },
		{ 1, MIB, MIB },
		{ 4095, 2 * MIB + 1, 2 * MIB + 1 },
		{ 7, 8 * MIB, FILE_SIZE - 7 },
		{ FILE_SIZE - 1, MIB, 1 },
		{ FILE_SIZE, MIB, 0 },
	};
	int file = open_data();
	unsigned before = count_descriptors();

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		struct pages pages = { 0 };

		in_case("%zu at %zu", rows[i].asked, rows[i].offset);
		CHECK(pages_take(&pages, file, rows[i].offset, rows[i].asked));
		check_sent(&pages, rows[i].offset, rows[i].taken);
		CHECK_NUMBER(count_descriptors(), before);
	}
	close(file);
}

static void a_failure_leaves_the_pages_empty(void)
{
	const size_t too_much = (MOST_PIPES_OF_PAGES + 1) * MIB;
	int file = open("f", O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	unsigned before = count_descriptors();
	struct pages pages = { 0 };

	REQUIRE(file >= 0 && ftruncate(file, (off_t)too_much) == 0);
	CHECK(!pages_take(&pages, file, 0, too_much));
	CHECK_NUMBER(pages.size, 0);
	CHECK(!pages_take(&pages, -1, 0, 1));
	CHECK_NUMBER(count_descriptors(), before);
	close(file);
}

static void pipes_run_out_and_come_back(void)
{
	struct pages held[PIPES_OF_PROCESS] = { 0 }, more = { 0 };
	int file = open_data();
	unsigned before = count_descriptors();

	for (size_t i = 0; i < ARRAY_SIZE(held); i++)
		CHECK(pages_take(&held[i], file, i, 1));
	CHECK(!pages_take(&more, file, 0, 1));
	pages_clear(&held[0]);
	CHECK(!pages_take(&more, file, 0, 2 * MIB));
	CHECK(pages_take(&more, file, 5, 100));
	check_sent(&more, 5, 100);
	for (size_t i = 0; i < ARRAY_SIZE(held); i++)
		pages_clear(&held[i]);
	CHECK_NUMBER(count_descriptors(), before);
	close(file);
}

CU_TestInfo page_tests[] = {
	TEST(pages_arrive_as_they_are_in_the_file),
	TEST(a_failure_leaves_the_pages_empty),
	TEST(pipes_run_out_and_come_back),
	CU_TEST_INFO_NULL,
};
