bin_PROGRAMS += tenured tenurectl
noinst_LTLIBRARIES += server/libserver.la

server_libserver_la_SOURCES = \
	server/accounts.c \
	server/accounts.h \
	server/address.c \
	server/address.h \
	server/admin/admin.c \
	server/admin/admin.h \
	server/admin/commands.c \
	server/admin/commands.h \
	server/allocator.c \
	server/allocator.h \
	server/banner.c \
	server/banner.h \
	server/certificate.c \
	server/certificate.h \
	server/config.c \
	server/config.h \
	server/config_file.c \
	server/events.c \
	server/events.h \
	server/files/acquire.c \
	server/files/attributes.c \
	server/files/breaks.c \
	server/files/call.c \
	server/files/client.c \
	server/files/close.c \
	server/files/data.c \
	server/files/dormant.c \
	server/files/enrollment.c \
	server/files/entries.c \
	server/files/files.c \
	server/files/files.h \
	server/files/flush.c \
	server/files/grace.c \
	server/files/grace.h \
	server/files/inspect.c \
	server/files/inspect.h \
	server/files/inspect_locks.c \
	server/files/internal.h \
	server/files/intervene.c \
	server/files/lasting.c \
	server/files/listing.c \
	server/files/lock_turns.c \
	server/files/locks.c \
	server/files/names.c \
	server/files/node.c \
	server/files/open.c \
	server/files/pulse.c \
	server/files/pulse.h \
	server/files/reclaim.c \
	server/files/recovery.h \
	server/files/rename.c \
	server/files/resend.c \
	server/files/roster.c \
	server/files/roster.h \
	server/files/share.c \
	server/files/subject.c \
	server/files/watch.c \
	server/files/windows.c \
	server/job.c \
	server/job.h \
	server/listener.c \
	server/listener.h \
	server/native/internal.h \
	server/native/journal.c \
	server/native/journal.h \
	server/native/lease.c \
	server/native/login.c \
	server/native/native.c \
	server/native/native.h \
	server/native/notices.c \
	server/native/redo.c \
	server/native/replies.c \
	server/native/request.c \
	server/native/session.c \
	server/native/steps.c \
	server/native/steps.h \
	server/native/steps_data.c \
	server/native/steps_locks.c \
	server/native/steps_names.c \
	server/native/steps_opens.c \
	server/native/steps_recovery.c \
	server/options.c \
	server/options.h \
	server/password.c \
	server/password.h \
	server/server.c \
	server/server.h \
	server/smb/admit.c \
	server/smb/connection.c \
	server/smb/create.c \
	server/smb/create.h \
	server/smb/create_args.c \
	server/smb/credits.c \
	server/smb/data.c \
	server/smb/door.c \
	server/smb/eas.c \
	server/smb/eas.h \
	server/smb/facts.c \
	server/smb/file_info.c \
	server/smb/holders.c \
	server/smb/info.h \
	server/smb/ioctl.c \
	server/smb/letters.c \
	server/smb/listing.c \
	server/smb/lock.c \
	server/smb/negotiate.c \
	server/smb/notify.c \
	server/smb/opens.c \
	server/smb/pipe.c \
	server/smb/pipe.h \
	server/smb/query_info.c \
	server/smb/reply.c \
	server/smb/request.c \
	server/smb/request.h \
	server/smb/security.c \
	server/smb/session.c \
	server/smb/set_info.c \
	server/smb/smb.h \
	server/smb/state.h \
	server/smb/tree.c \
	server/smb/volume_info.c \
	server/smb/write_time.c \
	server/state.c \
	server/state.h
server_libserver_la_LIBADD = oplock/liboplock.la vfs/libvfs.la proto/libproto.la proto/smb/libsmb.la \
	util/libjson.la util/libutil.la $(SQLITE_LIBS) $(INIH_LIBS)

tenured_SOURCES = server/main.c
tenured_LDADD = server/libserver.la $(ALLOCATOR)

tenurectl_SOURCES = server/admin/tenurectl.c
tenurectl_LDADD = util/libjson.la util/libutil.la
