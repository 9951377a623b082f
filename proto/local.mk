noinst_LTLIBRARIES += proto/libproto.la proto/libxdr.la proto/libnfsxdr.la

proto_libproto_la_SOURCES = \
	proto/native.h \
	proto/rpc.c \
	proto/rpc.h \
	proto/span.c \
	proto/span.h \
	proto/stream.c \
	proto/stream.h \
	proto/tls.c \
	proto/tls.h \
	proto/writer.c \
	proto/writer.h
proto_libproto_la_LIBADD = proto/libxdr.la $(TIRPC_LIBS) $(OPENSSL_LIBS) $(EVENT_LIBS)

# Generated code is compiled without the project's warnings.
nodist_proto_libxdr_la_SOURCES = proto/tenure_rpc.c proto/tenure_rpc.h
proto_libxdr_la_CFLAGS = $(SANITIZE)
nodist_proto_libnfsxdr_la_SOURCES = proto/nfs3_rpc.c proto/nfs3_rpc.h proto/nfs4_rpc.c proto/nfs4_rpc.h
proto_libnfsxdr_la_CFLAGS = $(SANITIZE)

BUILT_SOURCES += proto/nfs3_rpc.h proto/nfs4_rpc.h proto/tenure_rpc.h
CLEANFILES += $(nodist_proto_libxdr_la_SOURCES) $(nodist_proto_libnfsxdr_la_SOURCES)
EXTRA_DIST += proto/nfs3.x proto/nfs4.x proto/tenure.x

# rpcgen derives names from its input's path, so it is run beside it.
RPCGEN_BESIDE = $(MKDIR_P) proto && name=$$(basename $@ | sed 's/_rpc.[ch]$$//') && \
	generate() { cd $(srcdir)/proto && $(RPCGEN) "$$@" $$name.x; }
MAKE_RPC_HEADER = $(RPCGEN_BESIDE) && (generate -h) >$@.new && mv $@.new $@
MAKE_RPC_CODE = $(RPCGEN_BESIDE) && (generate -i 0 -c) >$@.new && \
	sed "s|\"$$name.h\"|\"proto/$${name}_rpc.h\"|" $@.new >$@ && rm $@.new

proto/nfs3_rpc.h: proto/nfs3.x
	$(AM_V_GEN)$(MAKE_RPC_HEADER)
proto/nfs3_rpc.c: proto/nfs3.x proto/nfs3_rpc.h
	$(AM_V_GEN)$(MAKE_RPC_CODE)

proto/nfs4_rpc.h: proto/nfs4.x
	$(AM_V_GEN)$(MAKE_RPC_HEADER)
proto/nfs4_rpc.c: proto/nfs4.x proto/nfs4_rpc.h
	$(AM_V_GEN)$(MAKE_RPC_CODE)

proto/tenure_rpc.h: proto/tenure.x
	$(AM_V_GEN)$(MAKE_RPC_HEADER)
proto/tenure_rpc.c: proto/tenure.x proto/tenure_rpc.h
	$(AM_V_GEN)$(MAKE_RPC_CODE)
