/* Text, quantities, statuses and times. */
#include <errno.h>
#include <string.h>

#include "tests/unit/util/suites.h"
#include "util/checksum.h"
#include "util/clock.h"
#include "util/problem.h"
#include "util/text.h"
#include "util/units.h"

static void text_is_cut_safely(void)
{
	char small[4], padded[] = " \t a b \r\n", blank[] = "  ";

	CHECK(text_copy(small, sizeof(small), "abc"));
	CHECK(!text_copy(small, sizeof(small), "wxyz"));
	CHECK_TEXT(small, "wxy");
	CHECK_TEXT(text_trim(padded), "a b");
	CHECK_TEXT(text_trim(blank), "");
	CHECK_NUMBER(text_prefix_length("a€b", 3), 1);
	CHECK_NUMBER(text_prefix_length("a€b", 4), 4);
	CHECK_NUMBER(text_prefix_length("a€b", 99), 5);
}

static void names_are_clean_utf8(void)
{
	static const char *const bad[] = {
		"",	    " a",	    "a ",	 "a\nb",      "a\x7f",
		"\xc0\xaf", "\xed\xa0\x80", "a\xe2\x82", "ninebytes",
	};

	for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
		in_case("name %zu", i);
		CHECK(!text_is_name(bad[i], 8));
	}
	CHECK(text_is_name("Zoë Ali", 8));
	CHECK(text_is_utf8("€", 3) && !text_is_utf8("€", 2));
	CHECK(text_same_name("ZOË", "zoe\xcc\x88") && !text_same_name("zoë", "zoe"));
	CHECK(text_same_name("\xff", "\xff") && !text_same_name("\xff", "\xfe"));
}

static void wildcards(void)
{
	static const struct {
		const char *pattern, *text;
		bool matches;
	} rows[] = {
		{ "", "", true },	   { "", "a", false },	     { "**", "", true },
		{ "?", "", false },	   { "?", "€", true },	     { "*??", "€", false },
		{ "?", "\xff", true },	   { "*.c", "a.c.c", true }, { "*.c", "a.cc", false },
		{ "a*b*c", "abbc", true }, { "A", "a", false },	     { "\\*", "*", true },
		{ "\\*", "a", false },	   { "*\\?", "a?", true },   { "a\\", "a\\", true },
		{ "[a]", "a", false },
	};
	char many[256] = "";

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		in_case("\"%s\" and \"%s\"", rows[i].pattern, rows[i].text);
		CHECK(text_matches(rows[i].pattern, rows[i].text) == rows[i].matches);
	}
	/* This would take a matcher that backtracks longer than the test may run. */
	memset(many, 'a', sizeof(many) - 1);
	CHECK(!text_matches("*a*a*a*a*a*a*a*a*a*a*a*a*a*a*a*a*b", many));
}

static void hex_digits_and_misspelt_words(void)
{
	struct nearest nearest = { .word = "lisen" };

	CHECK(text_hex_digit('9') == 9 && text_hex_digit('a') == 10 && text_hex_digit('F') == 15);
	CHECK(text_hex_digit('g') == -1 && text_hex_digit('\xff') == -1);
	nearest_offer(&nearest, "lease");
	nearest_offer(&nearest, "listen");
	nearest_offer(&nearest, "");
	CHECK_TEXT(nearest.best, "listen");
	CHECK_NUMBER(nearest.distance, 1);
}

static void quantities_are_read_whole_or_refused(void)
{
	static const struct {
		bool (*parse)(const char *text, uint64_t *value);
		const char *text;
		uint64_t value; /* 0 if it is refused */
	} rows[] = {
		{ parse_number, "18446744073709551615", UINT64_MAX },
		{ parse_number, "18446744073709551616", 0 },
		{ parse_number, "010", 10 },
		{ parse_number, "", 0 },
		{ parse_number, "-1", 0 },
		{ parse_number, "1k", 0 },
		{ parse_duration_ms, "35", 35000 },
		{ parse_duration_ms, "200ms", 200 },
		{ parse_duration_ms, "1.5 MIN", 90000 },
		{ parse_duration_ms, "0.25s", 250 },
		{ parse_duration_ms, "1.s", 0 },
		{ parse_duration_ms, "1 fortnight", 0 },
		{ parse_size, "4 KiB", 4096 },
		{ parse_size, "1.5G", UINT64_C(3) << 29 },
		{ parse_size, "16777216T", 0 },
		{ parse_size, "M", 0 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		uint64_t value = 0;
		bool parsed = rows[i].parse(rows[i].text, &value);

		in_case("\"%s\"", rows[i].text);
		CHECK(parsed == (rows[i].value != 0));
		CHECK_NUMBER(parsed ? value : 0, rows[i].value);
	}
}

static void switches_and_keys_have_many_spellings(void)
{
	char key[] = " Break_ Timeout-";
	bool on = false;

	CHECK(parse_switch("YES", &on) && on);
	CHECK(parse_switch("0", &on) && !on);
	CHECK(!parse_switch("", &on) && !parse_switch("maybe", &on));
	normalise_key(key);
	CHECK_TEXT(key, "break-timeout");
}

static void sizes_are_shown_in_the_largest_unit(void)
{
	static const struct {
		uint64_t bytes;
		const char *text;
	} rows[] = {
		{ 0, "0 B" },		{ 1023, "1023 B" },	     { 1536, "1.5 KiB" },
		{ MIB - 1, "1.0 MiB" }, { MIB - 100, "1023.9 KiB" }, { UINT64_MAX, "16.0 EiB" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		struct size_text shown = format_size(rows[i].bytes);

		CHECK_TEXT(shown.text, rows[i].text);
	}
}

static void errors_of_storage_keep_their_meaning(void)
{
	static const int errors[] = { ENOENT, EEXIST, EACCES, EROFS, ENOTEMPTY, ELOOP,
				      EXDEV,  ENOSPC, EDQUOT, EFBIG, EIO,	ESTALE };

	for (size_t i = 0; i < ARRAY_SIZE(errors); i++)
		CHECK_NUMBER(status_to_errno(status_from_errno(errors[i])), errors[i]);
	CHECK_STATUS(status_from_errno(EBUSY), ST_IN_USE);
	CHECK_STATUS(status_from_errno(EBADF), ST_IO);
	for (int error = 0; error < 200; error++)
		CHECK(status_from_errno(error) != ST_OK &&
		      status_from_errno(error) < ST_DISCONNECTED);
}

static void statuses_are_distinct_and_only_some_travel(void)
{
	for (enum status st = ST_OK; st <= ST_RACED; st++) {
		CHECK_STATUS(status_from_wire(st), st < ST_DISCONNECTED ? st : ST_PROTOCOL);
		CHECK(*status_text(st) && (status_to_errno(st) == 0) == (st == ST_OK));
		for (enum status other = ST_OK; other < st; other++)
			CHECK(strcmp(status_name(st), status_name(other)) != 0);
	}
	CHECK_STATUS(status_from_wire(UINT32_MAX), ST_PROTOCOL);
}

static void a_problem_can_quote_itself(void)
{
	struct problem problem;

	CHECK(!problem_set(&problem, "cause %d", 1));
	problem_format(&problem, "thing: %s", problem.text);
	CHECK_TEXT(problem.text, "thing: cause 1");
	problem_format(&problem, "%5000s", "");
	CHECK_NUMBER(strlen(problem.text), sizeof(problem.text) - 1);
}

static void times_convert_and_compare(void)
{
	struct timeval split = timeval_of_ms(35250);
	struct timespec early = { 1, 999999999 }, late = { 2, 0 };
	uint64_t began_ms = clock_ms();

	CHECK(split.tv_sec == 35 && split.tv_usec == 250000);
	CHECK(timespec_before(early, late) && !timespec_before(late, early));
	CHECK(!timespec_before(late, late) && timespec_before(late, clock_wall()));
	CHECK(clock_ms() >= began_ms);
}

/* The number is XXH3's for no input. Stored checksums rely on its never changing. */
static void checksums_are_stable_and_seeded(void)
{
	CHECK_NUMBER(checksum("", 0, 0), 0x2d06800538d394c2);
	CHECK(checksum("abc", 3, 0) != checksum("abd", 3, 0));
	CHECK(checksum("abc", 3, 0) != checksum("abc", 3, 1));
}

CU_TestInfo value_tests[] = {
	TEST(checksums_are_stable_and_seeded),
	TEST(text_is_cut_safely),
	TEST(names_are_clean_utf8),
	TEST(wildcards),
	TEST(hex_digits_and_misspelt_words),
	TEST(quantities_are_read_whole_or_refused),
	TEST(switches_and_keys_have_many_spellings),
	TEST(sizes_are_shown_in_the_largest_unit),
	TEST(errors_of_storage_keep_their_meaning),
	TEST(statuses_are_distinct_and_only_some_travel),
	TEST(a_problem_can_quote_itself),
	TEST(times_convert_and_compare),
	CU_TEST_INFO_NULL,
};
