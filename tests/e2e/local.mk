check_PROGRAMS += tests/bin/driver tests/bin/model tests/bin/model-never-invalidating

tests_bin_driver_SOURCES = tests/e2e/driver.c tests/e2e/driver.h tests/e2e/driver_calls.c
tests_bin_driver_LDADD = libtenure.la
tests_bin_driver_LDFLAGS = $(AM_LDFLAGS) -no-install

tests_bin_model_SOURCES = tests/e2e/model.c
tests_bin_model_LDADD = client/libcache.la

# The same test on a cache with one function taken out, to show that the test can fail.
tests_bin_model_never_invalidating_SOURCES = tests/e2e/model.c tests/e2e/never_invalidate.c
tests_bin_model_never_invalidating_LDADD = client/libcache.la
tests_bin_model_never_invalidating_LDFLAGS = $(AM_LDFLAGS) -Wl,--wrap=blocks_invalidate
