#include "tests/unit/oplock/world.h"

int main(int argc, char **argv)
{
	CU_SuiteInfo suites[] = {
		{ "sharing", NULL, NULL, world_reset, world_clear, sharing_tests },
		{ "grants", NULL, NULL, world_reset, world_clear, grant_tests },
		{ "transitions", NULL, NULL, world_reset, world_clear, transition_tests },
		{ "breaks", NULL, NULL, world_reset, world_clear, break_tests },
		{ "waiters", NULL, NULL, world_reset, world_clear, waiter_tests },
		{ "interleavings", NULL, NULL, world_reset, world_clear, interleaving_tests },
		{ "locks", NULL, NULL, world_reset, world_clear, lock_tests },
		{ "lasting", NULL, NULL, world_reset, world_clear, lasting_tests },
		{ "delegations", NULL, NULL, world_reset, world_clear, delegation_tests },
		CU_SUITE_INFO_NULL,
	};

	return run_suites(suites, argc, argv);
}
