noinst_LTLIBRARIES += vfs/libvfs.la

vfs_libvfs_la_SOURCES = \
	vfs/canonical.c \
	vfs/data.c \
	vfs/descriptor.c \
	vfs/directory.c \
	vfs/export.c \
	vfs/fold.c \
	vfs/fold.h \
	vfs/folder.c \
	vfs/folder.h \
	vfs/index.c \
	vfs/index.h \
	vfs/internal.h \
	vfs/match.c \
	vfs/metadata.c \
	vfs/names.c \
	vfs/names.h \
	vfs/nameset.c \
	vfs/nameset.h \
	vfs/outside.h \
	vfs/outside/cover.c \
	vfs/outside/events.c \
	vfs/outside/lease.c \
	vfs/outside/lease.h \
	vfs/outside/locate.c \
	vfs/outside/mirror.c \
	vfs/outside/own.c \
	vfs/outside/own.h \
	vfs/outside/presence.c \
	vfs/outside/stamps.c \
	vfs/outside/table.c \
	vfs/outside/tree.c \
	vfs/outside/watcher.h \
	vfs/record.c \
	vfs/record.h \
	vfs/resolve.c \
	vfs/search.c \
	vfs/stat.c \
	vfs/stream.c \
	vfs/stream.h \
	vfs/stream_data.c \
	vfs/stream_record.c \
	vfs/types.h \
	vfs/vfs.h \
	vfs/windows.c
vfs_libvfs_la_LIBADD = $(UTF8PROC_LIBS)
