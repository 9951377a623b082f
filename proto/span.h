/* For the .x files: a variable-length opaque or string that is left where it is in its record. */
#ifndef PROTO_SPAN_H
#define PROTO_SPAN_H

#include <rpc/rpc.h>

typedef struct span {
	const char *bytes;
	u_int size;
} span;

/* It allocates nothing, so the record is its only bound. */
bool_t xdr_span(XDR *xdr, span *value);

#endif
