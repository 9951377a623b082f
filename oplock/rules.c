#include "oplock/rules.h"

enum {
	R = CACHE_R,
	W = CACHE_W,
	H = CACHE_H,
	ALL = R | W | H
};

/*
 * Oplocks and leases follow [MS-FSA] 2.1.4.12. The other holders also cache attributes, so they
 * lose R to whatever moves the change time. Delegations follow RFC 8881 10.4.4.
 */
/* clang-format off */
const struct op_rules op_rules[OP_COUNT] = {
	/*                                           oplock      lease         native      lasting       delegation    waits changes when refused */
	[OP_OPEN_ATTRIBUTES]   = { "open",       { { 0, ALL }, { 0, ALL },   { 0, ALL }, { 0, ALL },   { 0, ALL } }, 0,   false, OP_REFUSED_OPEN },
	[OP_OPEN_SECURITY]     = { "open",       { { W, R },   { 0, ALL },   { 0, ALL }, { 0, ALL },   { 0, ALL } }, W,   false, OP_REFUSED_OPEN },
	[OP_OPEN_DATA]         = { "open",       { { W, R },   { W, R | H }, { W, R },   { W, R | H }, { W, 0 } },   W,   false, OP_REFUSED_OPEN },
	[OP_OPEN_TO_WRITE]     = { "open",       { { W, R },   { W, R | H }, { W, R },   { W, R | H }, { R, 0 } },   W,   false, OP_REFUSED_OPEN },
	[OP_OVERWRITE]         = { "overwrite",  { { R, 0 },   { R, 0 },     { R, 0 },   { R, 0 },     { R, 0 } },   W,   true,  OP_REFUSED_OVERWRITE },
	[OP_READ]              = { "read",       { { W, R },   { W, R | H }, { W, R },   { W, R | H }, { W, 0 } },   W,   false, OP_REFUSED_OPEN },
	[OP_WRITE]             = { "write",      { { R, 0 },   { R, 0 },     { R, 0 },   { R, 0 },     { R, 0 } },   W,   true,  OP_REFUSED_OPEN },
	[OP_WRITE_BACK]        = { "write",      { { R, 0 },   { R, 0 },     { R, 0 },   { R, 0 },     { R, 0 } },   W,   true,  OP_REFUSED_OPEN },
	[OP_LOCK]              = { "lock",       { { R, 0 },   { R, 0 },     { R, 0 },   { R, 0 },     { R, 0 } },   W,   true,  OP_REFUSED_OPEN },
	[OP_RENAME]            = { "rename",     { { H, 0 },   { H, R | W }, { R, 0 },   { R, 0 },     { R, 0 } },   H,   true,  OP_REFUSED_RENAME },
	[OP_UNLINK]            = { "delete",     { { H, 0 },   { H, R | W }, { R, 0 },   { R, 0 },     { R, 0 } },   H,   true,  OP_REFUSED_RENAME },
	[OP_RENAME_PARENT]     = { "rename",     { { H, 0 },   { H, R | W }, { H, 0 },   { 0, ALL },   { 0, ALL } }, H,   true,  OP_REFUSED_RENAME },
	[OP_SET_ATTRIBUTES]    = { "attributes", { { 0, ALL }, { 0, ALL },   { R, 0 },   { R, 0 },     { R, 0 } },   0,   true,  OP_REFUSED_OPEN },
	[OP_CHANGE_ENTRIES]    = { "entries",    { { R, 0 },   { R, 0 },     { R, 0 },   { R, 0 },     { R, 0 } },   0,   true,  OP_REFUSED_OPEN },
	[OP_CHANGE_LISTING]    = { "entries",    { { 0, ALL }, { R, 0 },     { 0, ALL }, { 0, ALL },   { 0, ALL } }, 0,   false, OP_REFUSED_OPEN },
	[OP_STAT]              = { "stat",       { { 0, ALL }, { 0, ALL },   { 0, ALL }, { 0, ALL },   { 0, ALL } }, 0,   false, OP_REFUSED_OPEN },
	[OP_STAT_TO_READ]      = { "read",       { { W, R },   { W, R | H }, { 0, ALL }, { 0, ALL },   { 0, ALL } }, W,   false, OP_REFUSED_OPEN },
	[OP_ACQUIRE]           = { "read",       { { W, R },   { W, R | H }, { W, R },   { W, R | H }, { W, 0 } },   W,   false, OP_REFUSED_OPEN },
	[OP_AWAIT_BREAKS]      = { "wait",       { { 0, ALL }, { 0, ALL },   { 0, ALL }, { 0, ALL },   { 0, ALL } }, 0,   false, OP_REFUSED_OPEN },
	[OP_REFUSED_OPEN]      = { "share-mode", { { H, R },   { H, R | W }, { H, R },   { H, R },     { H, 0 } },   H,   false, OP_REFUSED_OPEN },
	[OP_REFUSED_OVERWRITE] = { "share-mode", { { H, 0 },   { H, 0 },     { H, 0 },   { H, 0 },     { H, 0 } },   H,   false, OP_REFUSED_OPEN },
	[OP_REFUSED_RENAME]    = { "share-mode", { { H, 0 },   { H, R | W }, { H, 0 },   { H, 0 },     { H, 0 } },   H,   false, OP_REFUSED_OPEN },
	[OP_DENY_READING]      = { "share-mode", { { 0, ALL }, { 0, ALL },   { 0, ALL }, { H, R },     { 0, ALL } }, H,   false, OP_REFUSED_OPEN },
};

const struct holder_rules holder_rules[HOLDER_KINDS] = {
	[HOLDER_OPLOCK]     = { "oplock",     .own_write_breaks = true },
	[HOLDER_LEASE]      = { "lease",      .by_steps = true, .on_directories = true },
	[HOLDER_NATIVE]     = { "native",     .confirms = true, .reports_size = true, .has_lease = true, .on_directories = true },
	[HOLDER_LASTING]    = { "lasting",    .confirms = true, .reports_size = true, .has_lease = true, .on_directories = true, .outlives_opens = true },
	[HOLDER_DELEGATION] = { "delegation", .confirms = true, .reports_size = true, .is_whole = true, .writes_buy_time = true },
};
/* clang-format on */

const char *rights_name(unsigned rights)
{
	if (rights & W)
		return rights & H ? "batch" : "level1";
	if (rights & R)
		return rights & H ? "read-handle" : "level2";
	return "none";
}
