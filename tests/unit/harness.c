#include "tests/unit/harness.h"

#include <CUnit/Basic.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/hash.h"

enum {
	PATIENCE_S = 120 /* an event that never comes ends the program */
};

static struct {
	const CU_Test *test;
	char name[256];
	uint64_t numbers_drawn;
} current;

static void notice_new_test(void)
{
	if (current.test != CU_get_current_test()) {
		memset(&current, 0, sizeof(current));
		current.test = CU_get_current_test();
	}
}

void in_case(const char *format, ...)
{
	va_list args;

	notice_new_test();
	va_start(args, format);
	vsnprintf(current.name, sizeof(current.name), format, args);
	va_end(args);
}

unsigned random_below(unsigned limit)
{
	notice_new_test();
	return (unsigned)(hash_number(++current.numbers_drawn) % limit);
}

static void report(struct check_site site, bool holds, const char *detail, bool fatal)
{
	char text[2048] = "";

	notice_new_test();
	if (!holds)
		snprintf(text, sizeof(text), "%s%s%s%s", current.name, *current.name ? ": " : "",
			 site.code, detail);
	CU_assertImplementation(holds, site.line, text, site.file, "", fatal);
}

void check_true(struct check_site site, bool holds)
{
	report(site, holds, "", false);
}

void check_number(struct check_site site, uint64_t got, uint64_t wanted)
{
	char detail[64];

	snprintf(detail, sizeof(detail), " is %" PRIu64 ", not %" PRIu64, got, wanted);
	report(site, got == wanted, detail, false);
}

void check_text(struct check_site site, const char *got, const char *wanted)
{
	char detail[1024];

	snprintf(detail, sizeof(detail), " is \"%s\", not \"%s\"", got ? got : "(null)", wanted);
	report(site, got && strcmp(got, wanted) == 0, detail, false);
}

void abandon_test(struct check_site site)
{
	report(site, false, "", true);
	abort();
}

static bool run_named(const char *name)
{
	CU_pSuite suite = CU_get_suite(name);

	if (!suite) {
		fprintf(stderr, "there is no suite \"%s\"\n", name);
		return false;
	}
	return CU_basic_run_suite(suite) == CUE_SUCCESS && CU_get_number_of_failures() == 0;
}

int run_suites(CU_SuiteInfo *suites, int argc, char **argv)
{
	bool passed = true;

	alarm(PATIENCE_S);
	setvbuf(stdout, NULL, _IONBF, 0);
	if (CU_initialize_registry() != CUE_SUCCESS || CU_register_suites(suites) != CUE_SUCCESS) {
		fprintf(stderr, "CUnit: %s\n", CU_get_error_msg());
		return EXIT_FAILURE;
	}
	CU_basic_set_mode(CU_BRM_VERBOSE);
	if (argc < 2)
		passed = CU_basic_run_tests() == CUE_SUCCESS && CU_get_number_of_failures() == 0;
	for (int i = 1; i < argc; i++)
		passed &= run_named(argv[i]);
	CU_cleanup_registry();
	return passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
