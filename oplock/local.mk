noinst_LTLIBRARIES += oplock/liboplock.la

oplock_liboplock_la_SOURCES = \
	oplock/advisory.c \
	oplock/advisory.h \
	oplock/grant.c \
	oplock/internal.h \
	oplock/locks.c \
	oplock/locks.h \
	oplock/oplock.h \
	oplock/queue.c \
	oplock/request.c \
	oplock/rules.c \
	oplock/rules.h \
	oplock/sharemode.c \
	oplock/sharemode.h \
	oplock/types.h
