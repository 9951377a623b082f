#include "tests/unit/vfs/fixture.h"

int main(int argc, char **argv)
{
	CU_SuiteInfo suites[] = {
		{ "paths", NULL, NULL, fixture_set_up, fixture_tear_down, path_tests },
		{ "ids", NULL, NULL, fixture_set_up, fixture_tear_down, id_tests },
		{ "descriptors", NULL, NULL, fixture_set_up, fixture_tear_down, descriptor_tests },
		{ "directories", NULL, NULL, fixture_set_up, fixture_tear_down, directory_tests },
		{ "data", NULL, NULL, fixture_set_up, fixture_tear_down, data_tests },
		{ "metadata", NULL, NULL, fixture_set_up, fixture_tear_down, metadata_tests },
		{ "windows", NULL, NULL, fixture_set_up, fixture_tear_down, windows_tests },
		{ "matching", NULL, NULL, fixture_set_up, fixture_tear_down, matching_tests },
		{ "streams", NULL, NULL, fixture_set_up, fixture_tear_down, stream_tests },
		CU_SUITE_INFO_NULL,
	};

	return run_suites(suites, argc, argv);
}
