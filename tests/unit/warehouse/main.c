#include "tests/unit/warehouse/fixture.h"

int main(int argc, char **argv)
{
	CU_SuiteInfo suites[] = {
		{ "blocks", NULL, NULL, scratch_enter, fixture_leave, block_tests },
		{ "damage", NULL, NULL, scratch_enter, fixture_leave, damage_tests },
		{ "quota", NULL, NULL, scratch_enter, fixture_leave, quota_tests },
		{ "restarts", NULL, NULL, scratch_enter, fixture_leave, restart_tests },
		CU_SUITE_INFO_NULL,
	};

	return run_suites(suites, argc, argv);
}
