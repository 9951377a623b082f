/* What each operation takes from each kind of holder. docs/oplocks.md has the same in prose. */
#ifndef OPLOCK_RULES_H
#define OPLOCK_RULES_H

#include "oplock/types.h"

enum oplock_op {
	OP_OPEN_ATTRIBUTES,
	OP_OPEN_SECURITY, /* to read the security descriptor, and attributes */
	OP_OPEN_DATA,
	OP_OPEN_TO_WRITE,
	OP_OVERWRITE,
	OP_READ,
	OP_WRITE,      /* also resize, allocate and punch */
	OP_WRITE_BACK, /* of data kept under W */
	OP_LOCK,
	OP_RENAME,
	OP_UNLINK,	   /* also being replaced by a rename, and being marked for deletion */
	OP_RENAME_PARENT,  /* of a directory above the file */
	OP_SET_ATTRIBUTES, /* mode, times, xattrs, link count */
	OP_CHANGE_ENTRIES,
	OP_CHANGE_LISTING, /* of an entry's size, times or attributes, for its directory */
	OP_STAT,
	OP_STAT_TO_READ, /* a writer that cannot be asked for the size must write back */
	OP_ACQUIRE,	 /* waits until R can be granted; its ticket is `alone` and `in_turn` */
	OP_AWAIT_BREAKS,
	/* What an operation becomes while share modes refuse it. Callers do not use these. */
	OP_REFUSED_OPEN,
	OP_REFUSED_OVERWRITE,
	OP_REFUSED_RENAME,
	OP_DENY_READING, /* they may, once a lasting holder has told of its opens */
	OP_COUNT,
};

static inline bool op_asks_size(enum oplock_op op)
{
	return op == OP_STAT || op == OP_STAT_TO_READ;
}

/* A holder that has any right in `conflicts` is left with at most `keeps`. */
struct break_rule {
	uint8_t conflicts, keeps;
};

struct op_rules {
	const char *name;
	struct break_rule holder[HOLDER_KINDS];
	uint8_t waits_for; /* it waits for a holder that had one of these, or that confirms */
	bool changes;	   /* nothing that it would break is granted until it ends */
	enum oplock_op when_refused;
};

struct holder_rules {
	const char *name;
	bool confirms; /* answers even the loss of R alone, and the operation waits for that */
	bool by_steps; /* may hold RH, and keeps R until it has given up W and H */
	bool own_write_breaks; /* loses R alone to a write or a lock under its own key */
	bool reports_size;     /* is asked for the size of what it keeps under W */
	bool on_directories;
	bool outlives_opens; /* and may hold RH, beside anybody's R */
	bool has_lease;	     /* is not revoked for being late, but only when its lease ends */
	bool is_whole; /* holds RH or RWH or nothing, and no R beside others' opens to write */
	bool writes_buy_time; /* its writes during a break put the deadline off */
};

extern const struct op_rules op_rules[OP_COUNT];
extern const struct holder_rules holder_rules[HOLDER_KINDS];

/* "none", "level2", "level1", "batch", or "read-handle": R and H. */
const char *rights_name(unsigned rights);

#endif
