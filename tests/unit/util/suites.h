#ifndef TESTS_UNIT_UTIL_SUITES_H
#define TESTS_UNIT_UTIL_SUITES_H

#include "tests/unit/harness.h"
#include "tests/unit/scratch.h"

extern CU_TestInfo container_tests[], value_tests[], file_tests[], page_tests[], pressure_tests[],
	terminal_tests[], thread_tests[], lock_table_tests[];

#endif
