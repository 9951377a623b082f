#include "tests/unit/util/suites.h"

int main(int argc, char **argv)
{
	CU_SuiteInfo suites[] = {
		{ "containers", .pTests = container_tests },
		{ "locks", .pTests = lock_table_tests },
		{ "values", .pTests = value_tests },
		{ "files", NULL, NULL, scratch_enter, scratch_leave, file_tests },
		{ "pages", NULL, NULL, scratch_enter, scratch_leave, page_tests },
		{ "pressure", NULL, NULL, scratch_enter, scratch_leave, pressure_tests },
		{ "terminal", NULL, NULL, scratch_enter, scratch_leave, terminal_tests },
		{ "threads", .pTests = thread_tests },
		CU_SUITE_INFO_NULL,
	};

	return run_suites(suites, argc, argv);
}
