#include <signal.h>

#include "tests/unit/proto/suites.h"

int main(int argc, char **argv)
{
	CU_SuiteInfo suites[] = {
		{ "messages", .pTests = message_tests },
		{ "streams", .pTests = stream_tests },
		{ "tls", .pTests = tls_tests },
		CU_SUITE_INFO_NULL,
	};

	signal(SIGPIPE, SIG_IGN);
	return run_suites(suites, argc, argv);
}
