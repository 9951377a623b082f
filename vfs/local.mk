noinst_LTLIBRARIES += vfs/libvfs.la

vfs_libvfs_la_SOURCES = \
	vfs/canonical.c \
	vfs/data.c \
	vfs/descriptor.c \
	vfs/directory.c \
	vfs/export.c \
	vfs/internal.h \
	vfs/metadata.c \
	vfs/names.c \
	vfs/names.h \
	vfs/resolve.c \
	vfs/search.c \
	vfs/stat.c \
	vfs/types.h \
	vfs/vfs.h
