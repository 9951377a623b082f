AC_PREREQ([2.69])
AC_INIT([Tenure], [0.1.0], [], [tenure])
AC_CONFIG_SRCDIR([oplock/oplock.h])
AC_CONFIG_AUX_DIR([contrib/autotools])
AC_CONFIG_MACRO_DIRS([contrib/autotools])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-pax -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
LT_INIT([disable-static])
m4_ifndef([PKG_PROG_PKG_CONFIG],
	  [m4_fatal([pkg-config is missing; install the package pkg-config])])
PKG_PROG_PKG_CONFIG
AS_IF([test -z "$PKG_CONFIG"],
      [AC_MSG_ERROR([pkg-config is missing; install the package pkg-config])])

# Everything missing is reported at once, by the name of its Debian package.
missing=
# TENURE_NEED(VARIABLE, MODULE, PACKAGE)
AC_DEFUN([TENURE_NEED], [PKG_CHECK_MODULES([$1], [$2], [], [missing="$missing $3"])])
TENURE_NEED([EVENT], [libevent_core >= 2.1], [libevent-dev])
TENURE_NEED([TIRPC], [libtirpc], [libtirpc-dev])
TENURE_NEED([OPENSSL], [openssl >= 3], [libssl-dev])
TENURE_NEED([SQLITE], [sqlite3], [libsqlite3-dev])
TENURE_NEED([INIH], [inih >= 53], [libinih-dev])
TENURE_NEED([JANSSON], [jansson >= 2.11], [libjansson-dev])
TENURE_NEED([UTF8PROC], [libutf8proc], [libutf8proc-dev])
TENURE_NEED([EDIT], [libedit], [libedit-dev])
TENURE_NEED([XXHASH], [libxxhash >= 0.8], [libxxhash-dev])
TENURE_NEED([FUSE], [fuse3], [libfuse3-dev])
AC_PATH_PROG([RPCGEN], [rpcgen])
AS_IF([test -z "$RPCGEN"], [missing="$missing rpcsvc-proto"])

AC_ARG_WITH([sanitizer],
	    [AS_HELP_STRING([--with-sanitizer=LIST],
			    [build with -fsanitize=LIST, and without jemalloc])],
	    [SANITIZE="-fsanitize=$withval -fno-sanitize-recover=all -fno-omit-frame-pointer"],
	    [TENURE_NEED([JEMALLOC], [jemalloc], [libjemalloc-dev])
	     AC_DEFINE([HAVE_JEMALLOC], [1], [The programs are linked with jemalloc.])])
AC_SUBST([SANITIZE])

AS_IF([test -n "$missing"], [AC_MSG_ERROR([install these packages:$missing])])

PKG_CHECK_MODULES([CUNIT], [cunit], [have_cunit=yes],
		  [AC_MSG_WARN([CUnit is missing; "make check" needs the package libcunit1-dev])])
AM_CONDITIONAL([HAVE_CUNIT], [test "$have_cunit" = yes])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [make warnings errors])])
WARNINGS="-Wall -Wextra -Wstrict-prototypes -Wmissing-prototypes -Wold-style-definition"
WARNINGS="$WARNINGS -Wshadow -Wformat=2 -Wvla -Wno-unused-parameter"
AS_IF([test "$enable_werror" = yes], [WARNINGS="$WARNINGS -Werror"])
AC_SUBST([WARNINGS])

AC_CONFIG_HEADERS([build_config.h])
AC_CONFIG_FILES([Makefile tenure.pc:client/tenure.pc.in])
AC_OUTPUT
