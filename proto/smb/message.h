/* The SMB2 header ([MS-SMB2] 2.2.1), and Windows' times. */
#ifndef PROTO_SMB_MESSAGE_H
#define PROTO_SMB_MESSAGE_H

#include <time.h>

#include "proto/smb/codes.h"
#include "proto/smb/wire.h"

#define SMB1_MAGIC 0x424d53ffu
#define SMB2_MAGIC 0x424d53feu
#define TRANSFORM_MAGIC 0x424d53fdu

enum {
	HEADER_SIZE = 64
};
enum {
	HEADER_REPLY = 1,
	HEADER_ASYNC = 2,
	HEADER_RELATED = 4,
	HEADER_SIGNED = 8,
	HEADER_PRIORITY = 0x70
};

struct smb_header {
	uint16_t charge, command, credits;
	nt_status status;
	uint32_t flags, next, process_id, tree_id;
	uint64_t message_id, async_id, session_id;
};

/* Returns false if it is no SMB2 header. */
bool take_header(struct reader *reader, struct smb_header *header);

/* Over HEADER_SIZE bytes that were put earlier. The signature is left zero. */
void patch_header(struct writer *writer, size_t at, const struct smb_header *header);

/* In units of 100 ns since 1601. What lies outside its range becomes the nearest that does not. */
uint64_t filetime_of(struct timespec time);
struct timespec filetime_to_timespec(uint64_t filetime);

#endif
