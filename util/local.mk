noinst_LTLIBRARIES += util/libutil.la util/libjson.la util/libchecksum.la

util_libutil_la_SOURCES = \
	util/boot.c \
	util/boot.h \
	util/clock.h \
	util/hash.c \
	util/hash.h \
	util/intervals.c \
	util/intervals.h \
	util/list.h \
	util/lock.c \
	util/lock.h \
	util/locktable.c \
	util/locktable.h \
	util/log.c \
	util/log.h \
	util/loop.c \
	util/loop.h \
	util/macros.h \
	util/mapped.c \
	util/mapped.h \
	util/pages.c \
	util/pages.h \
	util/path.c \
	util/path.h \
	util/pool.c \
	util/pool.h \
	util/pressure.c \
	util/pressure.h \
	util/problem.c \
	util/problem.h \
	util/prompt.c \
	util/prompt.h \
	util/ranges.c \
	util/ranges.h \
	util/status.c \
	util/status.h \
	util/sysfile.c \
	util/sysfile.h \
	util/task.c \
	util/task.h \
	util/text.c \
	util/text.h \
	util/textfile.c \
	util/textfile.h \
	util/units.c \
	util/units.h
util_libutil_la_LIBADD = $(EVENT_LIBS) $(UTF8PROC_LIBS)

# Apart, so that libtenure does not need Jansson.
util_libjson_la_SOURCES = util/json.c util/json.h
util_libjson_la_LIBADD = $(JANSSON_LIBS)

# Apart, so that the server does not need xxHash.
util_libchecksum_la_SOURCES = util/checksum.c util/checksum.h
util_libchecksum_la_LIBADD = $(XXHASH_LIBS)
