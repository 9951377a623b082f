/* What can be asked of a share's volume: [MS-FSCC] 2.5. */
#include "server/smb/info.h"

enum {
	VOLUME = 1,
	SIZE = 3,
	DEVICE,
	ATTRIBUTE,
	FULL_SIZE = 7,
	OBJECT_ID,
	SECTOR_SIZE = 11
};
enum {
	BYTES_PER_SECTOR = 512,
	SECTORS_PER_UNIT = 8,
	UNIT = BYTES_PER_SECTOR * SECTORS_PER_UNIT
};
enum {
	TELLS_CASES_APART = 0x1, /* an exact match wins */
	KEEPS_CASE = 0x2,
	HAS_UNICODE = 0x4,
	HAS_ACLS = 0x8,
	HAS_REPARSE_POINTS = 0x80,
	HAS_NAMED_STREAMS = 0x40000,
	IS_READ_ONLY = 0x80000,
	HAS_HARD_LINKS = 0x400000,
	HAS_EAS = 0x800000,
};

static const struct share_config *share_of(const struct inquiry *inquiry)
{
	return inquiry->request->tree->access.config;
}

/* The same after a restart, and different for each share. */
static uint64_t serial_of(const struct share_config *share)
{
	return hash_more(hash_bytes(share->name, strlen(share->name)),
			 hash_bytes(share->path, strlen(share->path)));
}

static enum status put_volume(struct inquiry *inquiry)
{
	struct writer *out = inquiry->out;
	size_t start = out->size;

	put_u64(out, 0);
	put_u32(out, serial_of(share_of(inquiry)));
	put_zeros(out, 6);
	patch_u32(out, start + 12, put_utf16(out, share_of(inquiry)->name));
	put_zeros(out,
		  start + 24 - MIN(start + 24, out->size)); /* clients expect a whole structure */
	return ST_OK;
}

static enum status put_size(struct inquiry *inquiry)
{
	struct files_target target = request_target(inquiry->request);
	struct volume_space space = { 0 };
	enum status st = files_space(inquiry->request->call, &target, &space);

	put_u64(inquiry->out, space.total_bytes / UNIT);
	put_u64(inquiry->out, space.available_bytes / UNIT);
	if (inquiry->class->number == FULL_SIZE)
		put_u64(inquiry->out, space.free_bytes / UNIT);
	put_u32(inquiry->out, SECTORS_PER_UNIT);
	put_u32(inquiry->out, BYTES_PER_SECTOR);
	return st;
}

static enum status put_device(struct inquiry *inquiry)
{
	enum {
		DISK = 7,
		IS_MOUNTED = 0x20
	};

	put_u32(inquiry->out, DISK);
	put_u32(inquiry->out, IS_MOUNTED);
	return ST_OK;
}

/* Some Windows programs work only on a file system of this name. */
static enum status put_attribute(struct inquiry *inquiry)
{
	put_u32(inquiry->out, TELLS_CASES_APART | KEEPS_CASE | HAS_UNICODE | HAS_ACLS |
				      HAS_REPARSE_POINTS | HAS_NAMED_STREAMS | HAS_HARD_LINKS |
				      HAS_EAS | (share_of(inquiry)->read_only ? IS_READ_ONLY : 0));
	put_u32(inquiry->out, NAME_MAX);
	put_u32(inquiry->out, 2 * strlen("NTFS"));
	put_utf16(inquiry->out, "NTFS");
	return ST_OK;
}

static enum status put_object_id(struct inquiry *inquiry)
{
	put_u64(inquiry->out, serial_of(share_of(inquiry)));
	put_zeros(inquiry->out, 56);
	return ST_OK;
}

static enum status put_sector_size(struct inquiry *inquiry)
{
	enum {
		IS_ALIGNED = 0x3
	};

	for (int i = 0; i < 4; i++) /* logical, atomic, for speed, and as the file system has it */
		put_u32(inquiry->out, BYTES_PER_SECTOR);
	put_u32(inquiry->out, IS_ALIGNED);
	put_u64(inquiry->out, 0);
	return ST_OK;
}

const struct info_class volume_classes[] = {
	{ VOLUME, 24, 0, false, put_volume },
	{ SIZE, 24, 0, false, put_size },
	{ DEVICE, 8, 0, false, put_device },
	{ ATTRIBUTE, 16, 0, false, put_attribute },
	{ FULL_SIZE, 32, 0, false, put_size },
	{ OBJECT_ID, 64, 0, false, put_object_id },
	{ SECTOR_SIZE, 28, 0, false, put_sector_size },
	{ 0 },
};
