noinst_LTLIBRARIES += oplock/liboplock.la

oplock_liboplock_la_SOURCES = \
	oplock/deadlock.c \
	oplock/grant.c \
	oplock/internal.h \
	oplock/locking.c \
	oplock/locking.h \
	oplock/lockqueue.c \
	oplock/oplock.h \
	oplock/queue.c \
	oplock/request.c \
	oplock/rules.c \
	oplock/rules.h \
	oplock/sharemode.c \
	oplock/sharemode.h \
	oplock/types.h
