bin_PROGRAMS += tenure
lib_LTLIBRARIES = libtenure.la
noinst_LTLIBRARIES += client/liblink.la client/libcache.la
include_HEADERS = client/tenure.h
pkgconfigdir = $(libdir)/pkgconfig
nodist_pkgconfig_DATA = tenure.pc

client_liblink_la_SOURCES = \
	client/link/connect.c \
	client/link/credentials.c \
	client/link/credentials.h \
	client/link/exchange.c \
	client/link/exchange.h \
	client/link/internal.h \
	client/link/keyring.c \
	client/link/keyring.h \
	client/link/lease.c \
	client/link/link.c \
	client/link/link.h \
	client/link/listing.c \
	client/link/listing.h \
	client/link/settings.c \
	client/link/settings.h \
	client/link/url.c \
	client/link/url.h
client_liblink_la_LIBADD = proto/libproto.la util/libutil.la

client_libcache_la_SOURCES = \
	client/cache/blocks.c \
	client/cache/data.c \
	client/cache/entries.c \
	client/cache/grants.c \
	client/cache/handles.c \
	client/cache/internal.h \
	client/cache/names.c \
	client/cache/open.c \
	client/cache/rescue.c \
	client/cache/session.c \
	client/cache/write_back.c
client_libcache_la_LIBADD = client/liblink.la

libtenure_la_SOURCES =
libtenure_la_LIBADD = client/libcache.la
libtenure_la_LDFLAGS = $(AM_LDFLAGS) -version-info 0:0:0 -export-symbols-regex '^tenure_'

tenure_SOURCES = \
	client/cli/browse.c \
	client/cli/changes.c \
	client/cli/changes.h \
	client/cli/cli.h \
	client/cli/connection.c \
	client/cli/directory.c \
	client/cli/directory.h \
	client/cli/entries.c \
	client/cli/main.c \
	client/cli/pipeline.c \
	client/cli/pipeline.h \
	client/cli/scenario/action.c \
	client/cli/scenario/actor.c \
	client/cli/scenario/parse.c \
	client/cli/scenario/run.c \
	client/cli/scenario/scenario.h \
	client/cli/scenario/verbs.c \
	client/cli/status.c \
	client/cli/transfer/commands.c \
	client/cli/transfer/local_sink.c \
	client/cli/transfer/local_source.c \
	client/cli/transfer/progress.c \
	client/cli/transfer/progress.h \
	client/cli/transfer/remote.c \
	client/cli/transfer/transfer.c \
	client/cli/transfer/transfer.h \
	client/cli/watch.c
tenure_LDADD = client/liblink.la util/libjson.la $(EDIT_LIBS) $(ALLOCATOR)
