#include "tests/unit/smb/suites.h"

int main(int argc, char **argv)
{
	CU_SuiteInfo suites[] = {
		{ "names", .pTests = name_tests },    { "protection", .pTests = protection_tests },
		{ "login", .pTests = login_tests },   { "descriptors", .pTests = descriptor_tests },
		{ "srvsvc", .pTests = srvsvc_tests }, CU_SUITE_INFO_NULL,
	};

	return run_suites(suites, argc, argv);
}
