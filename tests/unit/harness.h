/* What the test programs add to CUnit: failures that show the values, and one way to run. */
#ifndef TESTS_UNIT_HARNESS_H
#define TESTS_UNIT_HARNESS_H

#include <CUnit/CUnit.h>
#include <stdbool.h>
#include <stdint.h>

#include "util/macros.h"
#include "util/status.h"

/* clang-format off */
#define TEST(function) { #function, function }
/* clang-format on */

/* Runs all suites, or those named on the command line, and returns the exit code. */
int run_suites(CU_SuiteInfo *suites, int argc, char **argv);

/* Names the row of a table in the failures that follow, until the test ends. */
void in_case(const char *format, ...) PRINTF_LIKE(1);

/* The same numbers in every run, from the start of each test. */
unsigned random_below(unsigned limit);

struct check_site {
	const char *file;
	unsigned line;
	const char *code;
};

#define CHECK_SITE(code) ((struct check_site){ __FILE__, __LINE__, code })

void check_true(struct check_site site, bool holds);
void check_number(struct check_site site, uint64_t got, uint64_t wanted);
void check_text(struct check_site site, const char *got, const char *wanted);
_Noreturn void abandon_test(struct check_site site);

#define CHECK(condition) check_true(CHECK_SITE(#condition), condition)
#define CHECK_NUMBER(got, wanted) check_number(CHECK_SITE(#got), got, wanted)
#define CHECK_TEXT(got, wanted) check_text(CHECK_SITE(#got), got, wanted)
#define CHECK_STATUS(got, wanted) \
	check_text(CHECK_SITE(#got), status_name(got), status_name(wanted))
#define CHECK_OK(got) CHECK_STATUS(got, ST_OK)

/* Ends the test if the condition fails. Like the checks, it is for the main thread only. */
#define REQUIRE(condition) \
	((condition) ? check_true(CHECK_SITE(""), true) : abandon_test(CHECK_SITE(#condition)))

#endif
