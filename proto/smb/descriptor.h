/* Security descriptors, in their self-relative form: [MS-DTYP] 2.4.6. */
#ifndef PROTO_SMB_DESCRIPTOR_H
#define PROTO_SMB_DESCRIPTOR_H

#include "proto/smb/wire.h"

enum {
	SECURITY_OWNER = 1,
	SECURITY_GROUP = 2,
	SECURITY_DACL = 4,
	SECURITY_SACL = 8
};

struct descriptor_facts {
	uint32_t uid, gid; /* shown as S-1-22-1-UID and S-1-22-2-GID */
	uint32_t allowed;  /* the access mask that the caller has */
	bool is_directory, is_guest;
};

/* Only the `parts` asked for. One entry allows `allowed` to Authenticated Users, or a guest's to
 * Everyone. */
void put_descriptor(struct writer *out, unsigned parts, const struct descriptor_facts *facts);

/* What a descriptor that a client sends would mean for the caller. */
struct descriptor_wish {
	bool changes_owner, changes_group; /* it has one, and not that of `facts` */
	bool concerns_caller; /* its DACL is absent, empty, or has an entry for the caller */
	uint32_t allowed;     /* by those entries in order, with generic rights expanded */
};

/*
 * Entries for the owner, CREATOR OWNER, OWNER RIGHTS, Everyone, Authenticated Users and Users are
 * the caller's, unless they are only to be inherited. Returns false if it is malformed.
 */
bool descriptor_parse(struct reader descriptor, const struct descriptor_facts *facts,
		      struct descriptor_wish *wish);

#endif
