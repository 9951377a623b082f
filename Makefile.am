ACLOCAL_AMFLAGS = -I contrib/autotools

AM_CPPFLAGS = -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -I$(srcdir) -I$(builddir) $(EVENT_CFLAGS) \
	$(TIRPC_CFLAGS) $(OPENSSL_CFLAGS) $(SQLITE_CFLAGS) $(INIH_CFLAGS) $(JANSSON_CFLAGS) \
	$(UTF8PROC_CFLAGS) $(EDIT_CFLAGS) $(XXHASH_CFLAGS) $(FUSE_CFLAGS) $(JEMALLOC_CFLAGS)
AM_CFLAGS = -std=c11 -pthread $(WARNINGS) $(SANITIZE)
AM_LDFLAGS = -pthread $(SANITIZE)

# For the programs only: the library leaves the choice to its users.
ALLOCATOR = $(JEMALLOC_LIBS)

bin_PROGRAMS =
check_PROGRAMS =
EXTRA_PROGRAMS =
noinst_LTLIBRARIES =
BUILT_SOURCES =
CLEANFILES = $(EXTRA_PROGRAMS)
EXTRA_DIST = LICENSE README.md contrib/check-includes contrib/common.sh contrib/run contrib/test \
	docs etc

include util/local.mk
include oplock/local.mk
include vfs/local.mk
include proto/local.mk
include proto/smb/local.mk
include server/local.mk
include client/local.mk
include client/cache/warehouse/local.mk
include tests/unit/local.mk
include tests/e2e/local.mk
include tests/interop/local.mk
include tests/bench/local.mk

dist-hook:
	cd $(srcdir) && cp --parents -r tests/e2e/*.py tests/e2e/*.supp tests/bench/*.py tests/scenarios $(abs_builddir)/$(distdir)
