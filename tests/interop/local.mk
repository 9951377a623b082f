EXTRA_DIST += \
	tests/interop/known-failures.txt \
	tests/interop/quick.txt \
	tests/interop/slow.txt \
	tests/interop/smbtorture.py

# SMBTORTURE has the runner's arguments; by default it runs every listed case.
check-smbtorture: all
	TENURE_BUILD='$(abs_builddir)' $(srcdir)/tests/interop/smbtorture.py $(SMBTORTURE)

.PHONY: check-smbtorture
