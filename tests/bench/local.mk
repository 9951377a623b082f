EXTRA_PROGRAMS += tests/bin/bench-load

tests_bin_bench_load_SOURCES = tests/bench/load.c
tests_bin_bench_load_LDADD = client/libcache.la $(ALLOCATOR)

# BENCH names some of the measurements; all by default.
bench: all tests/bin/bench-load
	$(srcdir)/tests/bench/compare.py $(abs_builddir) $(BENCH)

bench-mount: all
	$(srcdir)/tests/bench/compare_mounts.py $(abs_builddir) $(BENCH)

bench-locks: all tests/bin/bench-load
	$(srcdir)/tests/bench/locks.py $(abs_builddir)

bench-restart: all tests/bin/bench-load
	$(srcdir)/tests/bench/restart.py $(abs_builddir)

.PHONY: bench bench-mount bench-locks bench-restart
