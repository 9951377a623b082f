EXTRA_PROGRAMS += tests/bin/bench-load tests/bin/bench-nfs-load

tests_bin_bench_load_SOURCES = tests/bench/load.c
tests_bin_bench_load_LDADD = client/libcache.la $(ALLOCATOR)

tests_bin_bench_nfs_load_SOURCES = tests/bench/nfs_load.c
tests_bin_bench_nfs_load_LDADD = -lnfs

# BENCH names some of the measurements; all by default.
bench: all tests/bin/bench-load
	$(srcdir)/tests/bench/compare.py $(abs_builddir) $(BENCH)

bench-mount: all
	$(srcdir)/tests/bench/compare_mounts.py $(abs_builddir) $(BENCH)

bench-nfs: all tests/bin/bench-nfs-load
	$(srcdir)/tests/bench/compare_nfs.py $(abs_builddir) $(BENCH)

bench-local: all tests/bin/bench-load tests/bin/bench-nfs-load
	$(srcdir)/tests/bench/compare_local.py $(abs_builddir) $(BENCH)

bench-locks: all tests/bin/bench-load
	$(srcdir)/tests/bench/locks.py $(abs_builddir)

bench-restart: all tests/bin/bench-load
	$(srcdir)/tests/bench/restart.py $(abs_builddir)

.PHONY: bench bench-mount bench-nfs bench-local bench-locks bench-restart
