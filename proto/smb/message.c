#include "proto/smb/message.h"

#define SECONDS_BEFORE_1970 INT64_C(11644473600)
#define TICKS_PER_SECOND 10000000

bool take_header(struct reader *reader, struct smb_header *header)
{
	bool is_smb2 = take_u32(reader) == SMB2_MAGIC && take_u16(reader) == HEADER_SIZE;
	uint64_t ids;

	header->charge = take_u16(reader);
	header->status = take_u32(reader);
	header->command = take_u16(reader);
	header->credits = take_u16(reader);
	header->flags = take_u32(reader);
	header->next = take_u32(reader);
	header->message_id = take_u64(reader);
	ids = take_u64(reader);
	header->async_id = header->flags & HEADER_ASYNC ? ids : 0;
	header->process_id = (uint32_t)ids;
	header->tree_id = (uint32_t)(ids >> 32);
	header->session_id = take_u64(reader);
	take_unused(reader, 16);
	return is_smb2 && !reader->bad;
}

void patch_header(struct writer *writer, size_t at, const struct smb_header *header)
{
	patch_u32(writer, at, SMB2_MAGIC);
	patch_u16(writer, at + 4, HEADER_SIZE);
	patch_u16(writer, at + 6, header->charge);
	patch_u32(writer, at + 8, header->status);
	patch_u16(writer, at + 12, header->command);
	patch_u16(writer, at + 14, header->credits);
	patch_u32(writer, at + 16, header->flags);
	patch_u32(writer, at + 20, header->next);
	patch_u64(writer, at + 24, header->message_id);
	patch_u64(writer, at + 32,
		  header->flags & HEADER_ASYNC
			  ? header->async_id
			  : (uint64_t)header->tree_id << 32 | header->process_id);
	patch_u64(writer, at + 40, header->session_id);
	patch_u64(writer, at + 48, 0);
	patch_u64(writer, at + 56, 0);
}

uint64_t filetime_of(struct timespec time)
{
	if (time.tv_sec <= -SECONDS_BEFORE_1970)
		return 1;
	if (time.tv_sec >= INT64_MAX / TICKS_PER_SECOND - SECONDS_BEFORE_1970)
		return INT64_MAX;
	return (uint64_t)(time.tv_sec + SECONDS_BEFORE_1970) * TICKS_PER_SECOND +
	       (uint64_t)time.tv_nsec / 100;
}

struct timespec filetime_to_timespec(uint64_t filetime)
{
	return (struct timespec){ (time_t)(filetime / TICKS_PER_SECOND) - SECONDS_BEFORE_1970,
				  (long)(filetime % TICKS_PER_SECOND * 100) };
}
