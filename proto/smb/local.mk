noinst_LTLIBRARIES += proto/smb/libsmb.la

proto_smb_libsmb_la_SOURCES = \
	proto/smb/codes.h \
	proto/smb/dcerpc.c \
	proto/smb/dcerpc.h \
	proto/smb/descriptor.c \
	proto/smb/descriptor.h \
	proto/smb/login.c \
	proto/smb/login.h \
	proto/smb/message.c \
	proto/smb/message.h \
	proto/smb/names.c \
	proto/smb/names.h \
	proto/smb/ntlm.c \
	proto/smb/ntlm.h \
	proto/smb/protection.c \
	proto/smb/protection.h \
	proto/smb/spnego.c \
	proto/smb/spnego.h \
	proto/smb/srvsvc.c \
	proto/smb/srvsvc.h \
	proto/smb/wire.c \
	proto/smb/wire.h
proto_smb_libsmb_la_LIBADD = $(OPENSSL_LIBS) $(UTF8PROC_LIBS)
