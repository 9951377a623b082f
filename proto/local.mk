noinst_LTLIBRARIES += proto/libproto.la proto/libxdr.la

proto_libproto_la_SOURCES = \
	proto/native.h \
	proto/rpc.c \
	proto/rpc.h \
	proto/stream.c \
	proto/stream.h \
	proto/tls.c \
	proto/tls.h
proto_libproto_la_LIBADD = proto/libxdr.la $(TIRPC_LIBS) $(OPENSSL_LIBS) $(EVENT_LIBS)

# Generated code is compiled without the project's warnings.
nodist_proto_libxdr_la_SOURCES = proto/tenure_rpc.c proto/tenure_rpc.h
proto_libxdr_la_CFLAGS = $(SANITIZE)

BUILT_SOURCES += proto/tenure_rpc.h
CLEANFILES += $(nodist_proto_libxdr_la_SOURCES)
EXTRA_DIST += proto/tenure.x

# rpcgen derives names from its input's path, so it is run beside it.
proto/tenure_rpc.h: proto/tenure.x
	$(AM_V_GEN)$(MKDIR_P) proto && (cd $(srcdir)/proto && $(RPCGEN) -h tenure.x) >$@.new && \
		sed 's/_TENURE_H_RPCGEN/PROTO_TENURE_RPC_H/' $@.new >$@ && rm $@.new

proto/tenure_rpc.c: proto/tenure.x proto/tenure_rpc.h
	$(AM_V_GEN)(cd $(srcdir)/proto && $(RPCGEN) -i 0 -c tenure.x) >$@.new && \
		sed 's|"tenure.h"|"proto/tenure_rpc.h"|' $@.new >$@ && rm $@.new
