if HAVE_CUNIT

TESTS = tests/bin/unit-oplock tests/bin/unit-util tests/bin/unit-vfs tests/bin/unit-proto \
	tests/bin/unit-smb tests/bin/unit-warehouse
check_PROGRAMS += $(TESTS)

check_LTLIBRARIES = tests/unit/libharness.la
tests_unit_libharness_la_SOURCES = \
	tests/unit/harness.c \
	tests/unit/harness.h \
	tests/unit/scratch.c \
	tests/unit/scratch.h
tests_unit_libharness_la_LIBADD = util/libutil.la $(CUNIT_LIBS)
AM_CPPFLAGS += $(CUNIT_CFLAGS)

tests_bin_unit_oplock_SOURCES = \
	tests/unit/oplock/breaks.c \
	tests/unit/oplock/delegations.c \
	tests/unit/oplock/grants.c \
	tests/unit/oplock/interleavings.c \
	tests/unit/oplock/lasting.c \
	tests/unit/oplock/locks.c \
	tests/unit/oplock/main.c \
	tests/unit/oplock/sharing.c \
	tests/unit/oplock/transitions.c \
	tests/unit/oplock/waiters.c \
	tests/unit/oplock/world.c \
	tests/unit/oplock/world.h
tests_bin_unit_oplock_LDADD = oplock/liboplock.la tests/unit/libharness.la

tests_bin_unit_util_SOURCES = \
	tests/unit/util/containers.c \
	tests/unit/util/files.c \
	tests/unit/util/locks.c \
	tests/unit/util/main.c \
	tests/unit/util/pages.c \
	tests/unit/util/pressure.c \
	tests/unit/util/suites.h \
	tests/unit/util/terminal.c \
	tests/unit/util/threads.c \
	tests/unit/util/values.c
tests_bin_unit_util_LDADD = util/libchecksum.la util/libjson.la tests/unit/libharness.la

tests_bin_unit_vfs_SOURCES = \
	tests/unit/vfs/data.c \
	tests/unit/vfs/descriptors.c \
	tests/unit/vfs/directories.c \
	tests/unit/vfs/fixture.c \
	tests/unit/vfs/fixture.h \
	tests/unit/vfs/ids.c \
	tests/unit/vfs/main.c \
	tests/unit/vfs/matching.c \
	tests/unit/vfs/metadata.c \
	tests/unit/vfs/paths.c \
	tests/unit/vfs/streams.c \
	tests/unit/vfs/windows.c
tests_bin_unit_vfs_LDADD = vfs/libvfs.la tests/unit/libharness.la

tests_bin_unit_proto_SOURCES = \
	tests/unit/proto/main.c \
	tests/unit/proto/messages.c \
	tests/unit/proto/streams.c \
	tests/unit/proto/suites.h \
	tests/unit/proto/tls.c
tests_bin_unit_proto_LDADD = proto/libproto.la tests/unit/libharness.la

tests_bin_unit_smb_SOURCES = \
	tests/unit/smb/bytes.c \
	tests/unit/smb/descriptors.c \
	tests/unit/smb/login.c \
	tests/unit/smb/main.c \
	tests/unit/smb/names.c \
	tests/unit/smb/protection.c \
	tests/unit/smb/srvsvc.c \
	tests/unit/smb/suites.h
tests_bin_unit_smb_LDADD = proto/smb/libsmb.la tests/unit/libharness.la

tests_bin_unit_warehouse_SOURCES = \
	tests/unit/warehouse/blocks.c \
	tests/unit/warehouse/damage.c \
	tests/unit/warehouse/fixture.c \
	tests/unit/warehouse/fixture.h \
	tests/unit/warehouse/main.c \
	tests/unit/warehouse/quota.c \
	tests/unit/warehouse/restarts.c
tests_bin_unit_warehouse_LDADD = client/libwarehouse.la tests/unit/libharness.la

else

check-local:
	@echo '"make check" needs CUnit: install libcunit1-dev and run configure again' >&2; exit 1

endif
