#include "proto/span.h"

#include <limits.h>

bool_t xdr_span(XDR *xdr, span *value)
{
	if (xdr->x_op == XDR_FREE)
		return TRUE;
	if (!xdr_u_int(xdr, &value->size) || value->size > INT_MAX)
		return FALSE;
	if (xdr->x_op == XDR_ENCODE)
		return xdr_opaque(xdr, (char *)value->bytes, value->size);
	value->bytes = (const char *)xdr_inline(xdr, RNDUP(value->size));
	return value->bytes != NULL;
}
