#ifndef TESTS_UNIT_PROTO_SUITES_H
#define TESTS_UNIT_PROTO_SUITES_H

#include <openssl/ssl.h>

#include "tests/unit/harness.h"

extern CU_TestInfo message_tests[], stream_tests[], tls_tests[];

/* One end of a TLS connection. The server's has a new, self-signed certificate. */
SSL *new_ssl(bool is_server);

#endif
