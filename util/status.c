#include "util/status.h"

#include <errno.h>

#include "util/macros.h"

static const struct {
	const char *name;
	int error;
	const char *text;
} statuses[] = {
#define X(id, number, name, error, text) [number] = { name, error, text },
	STATUS_TABLE(X)
#undef X
};

const char *status_name(enum status st)
{
	return statuses[st].name;
}

const char *status_text(enum status st)
{
	return statuses[st].text;
}

int status_to_errno(enum status st)
{
	return statuses[st].error;
}

enum status status_from_errno(int error)
{
	switch (error) {
	case EPERM:
		return ST_DENIED;
	case ENFILE:
		return ST_TOO_MANY_OPEN;
	case E2BIG:
		return ST_RANGE;
	case EBUSY:
		return ST_IN_USE;
	case ENOSYS:
		return ST_UNSUPPORTED;
	case EBADF:
	case ETIMEDOUT:
	case EPROTO:
		return ST_IO; /* their statuses say something else */
	default:
		break;
	}
	for (enum status st = ST_OK + 1; st < ST_DISCONNECTED; st++)
		if (statuses[st].error == error)
			return st;
	return ST_IO;
}

enum status status_from_wire(unsigned number)
{
	return number < ST_DISCONNECTED ? (enum status)number : ST_PROTOCOL;
}
