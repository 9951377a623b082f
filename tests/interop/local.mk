EXTRA_DIST += \
	tests/interop/kernel-guest \
	tests/interop/known-failures.txt \
	tests/interop/mount_workloads.py \
	tests/interop/nfs_guest.py \
	tests/interop/nfs_kernel.py \
	tests/interop/quick.txt \
	tests/interop/slow.txt \
	tests/interop/smbtorture.py

# SMBTORTURE has the runner's arguments; by default it runs every listed case.
check-smbtorture: all
	TENURE_BUILD='$(abs_builddir)' $(srcdir)/tests/interop/smbtorture.py $(SMBTORTURE)

# WORKLOADS names some of them; all by default.
check-mount-long: all
	TENURE_BUILD='$(abs_builddir)' $(srcdir)/tests/interop/mount_workloads.py $(WORKLOADS)

# CHECKS names some of the checks, some of the versions, or both; all by default.
check-nfs-kernel: all
	TENURE_BUILD='$(abs_builddir)' $(srcdir)/tests/interop/nfs_kernel.py $(CHECKS)

check-faults: all tests/bin/driver
	cd $(srcdir) && TENURE_BUILD='$(abs_builddir)' TENURE_FAULT_ROUNDS=10 \
		/usr/bin/python3 -m pytest -p no:cacheprovider tests/e2e/power_cut.py \
		tests/e2e/nfs_power_cut.py tests/e2e/test_endurance.py

.PHONY: check-faults check-smbtorture check-mount-long check-nfs-kernel
