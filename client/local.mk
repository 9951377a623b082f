bin_PROGRAMS += tenure
lib_LTLIBRARIES = libtenure.la
noinst_LTLIBRARIES += client/liblink.la client/libcache.la
include_HEADERS = client/tenure.h
pkgconfigdir = $(libdir)/pkgconfig
nodist_pkgconfig_DATA = tenure.pc

client_liblink_la_SOURCES = \
	client/link/absence.c \
	client/link/connect.c \
	client/link/credentials.c \
	client/link/credentials.h \
	client/link/dial.c \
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
	client/link/slots.c \
	client/link/url.c \
	client/link/url.h
client_liblink_la_LIBADD = proto/libproto.la util/libutil.la

client_libcache_la_SOURCES = \
	client/cache/attributes.c \
	client/cache/blocks.c \
	client/cache/breaks.c \
	client/cache/by_file.c \
	client/cache/by_lock.c \
	client/cache/by_path.c \
	client/cache/cache.h \
	client/cache/calls.c \
	client/cache/close.c \
	client/cache/commit.c \
	client/cache/connection.c \
	client/cache/disk.c \
	client/cache/entries.c \
	client/cache/errands.c \
	client/cache/events.c \
	client/cache/eviction.c \
	client/cache/failures.c \
	client/cache/fetch.c \
	client/cache/grants.c \
	client/cache/handles.c \
	client/cache/held.c \
	client/cache/internal.h \
	client/cache/jobs.c \
	client/cache/keeper.c \
	client/cache/listings.c \
	client/cache/lock_request.c \
	client/cache/locks.c \
	client/cache/lookup.c \
	client/cache/names.c \
	client/cache/namespace.c \
	client/cache/open.c \
	client/cache/outbox.c \
	client/cache/own_locks.c \
	client/cache/patience.c \
	client/cache/prefetch.c \
	client/cache/read.c \
	client/cache/reclaim.c \
	client/cache/recovery.c \
	client/cache/rescue.c \
	client/cache/resend.c \
	client/cache/session.c \
	client/cache/sync.c \
	client/cache/ttl.c \
	client/cache/types.h \
	client/cache/unbacked.c \
	client/cache/unsynced.c \
	client/cache/view.c \
	client/cache/view_data.c \
	client/cache/volumes.c \
	client/cache/walk.c \
	client/cache/write.c \
	client/cache/write_back.c
client_libcache_la_LIBADD = client/liblink.la client/libwarehouse.la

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
	client/cli/lock/child.c \
	client/cli/lock/commands.c \
	client/cli/lock/hold.c \
	client/cli/lock/lock.h \
	client/cli/lock/target.c \
	client/cli/main.c \
	client/cli/mount.c \
	client/cli/pipeline.c \
	client/cli/pipeline.h \
	client/cli/scenario/action.c \
	client/cli/scenario/actor.c \
	client/cli/scenario/locks.c \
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
	client/cli/watch.c \
	client/mount/attributes.c \
	client/mount/daemon.c \
	client/mount/directories.c \
	client/mount/features.c \
	client/mount/files.c \
	client/mount/internal.h \
	client/mount/locks.c \
	client/mount/mount.c \
	client/mount/mount.h \
	client/mount/names.c \
	client/mount/notices.c \
	client/mount/options.c \
	client/mount/replies.c \
	client/mount/signals.c \
	client/mount/xattrs.c
tenure_LDADD = client/libcache.la util/libjson.la $(EDIT_LIBS) $(FUSE_LIBS) $(ALLOCATOR)

# mount(8) finds its helpers by name, and tenure knows which name it was called by.
all-local: mount.tenure
CLEANFILES += mount.tenure

mount.tenure: tenure$(EXEEXT)
	$(AM_V_GEN)ln -sf tenure$(EXEEXT) $@

install-exec-hook:
	$(MKDIR_P) $(DESTDIR)$(sbindir)
	ln -sf $(bindir)/tenure$(EXEEXT) $(DESTDIR)$(sbindir)/mount.tenure

uninstall-hook:
	rm -f $(DESTDIR)$(sbindir)/mount.tenure
