/* A CREATE, between create_args.c, which decodes it, and create.c, which carries it out. */
#ifndef SERVER_SMB_CREATE_H
#define SERVER_SMB_CREATE_H

#include "server/smb/request.h"

enum {
	LEASE_IS_BREAKING = 2,
	LEASE_HAS_PARENT_KEY = 4
};

struct create_args {
	struct smb_path path;
	uint32_t access; /* with generic rights expanded */
	uint32_t attributes, share, options;
	enum disposition disposition;
	uint8_t oplock;

	bool wants_maximal_access, wants_file_id;
	struct reader eas;
	struct {
		int version; /* 0 if none is asked for */
		uint64_t key[2], parent_key[2];
		uint32_t state, flags;
		uint16_t epoch;
	} lease;
};

nt_status create_args_take(struct request *request, struct create_args *args);

#endif
