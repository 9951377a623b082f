noinst_LTLIBRARIES += client/libwarehouse.la

# Whatever links this adds util/libutil.la, which libtenure may hold only once.
client_libwarehouse_la_SOURCES = \
	client/cache/warehouse.c \
	client/cache/warehouse.h \
	client/cache/warehouse/database.c \
	client/cache/warehouse/database.h \
	client/cache/warehouse/index.c \
	client/cache/warehouse/index.h \
	client/cache/warehouse/segment.c \
	client/cache/warehouse/segment.h \
	client/cache/warehouse/store.c \
	client/cache/warehouse/store.h
client_libwarehouse_la_LIBADD = util/libchecksum.la $(SQLITE_LIBS)
