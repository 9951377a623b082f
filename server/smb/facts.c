#include <sys/stat.h>

#include "server/smb/request.h"
#include "util/clock.h"

/* clang-format off */
static const nt_status nt_statuses[] = {
	[ST_NOT_FOUND]         = NT_OBJECT_NAME_NOT_FOUND,
	[ST_PATH_NOT_FOUND]    = NT_OBJECT_PATH_NOT_FOUND,
	[ST_EXISTS]            = NT_OBJECT_NAME_COLLISION,
	[ST_DENIED]            = NT_ACCESS_DENIED,
	[ST_READ_ONLY]         = NT_ACCESS_DENIED,
	[ST_NOT_DIRECTORY]     = NT_NOT_A_DIRECTORY,
	[ST_IS_DIRECTORY]      = NT_FILE_IS_A_DIRECTORY,
	[ST_NOT_EMPTY]         = NT_DIRECTORY_NOT_EMPTY,
	[ST_NAME_TOO_LONG]     = NT_OBJECT_NAME_INVALID,
	[ST_SYMLINK]           = NT_OBJECT_PATH_NOT_FOUND,
	[ST_OUTSIDE]           = NT_OBJECT_PATH_NOT_FOUND,
	[ST_CROSS_DEVICE]      = NT_NOT_SAME_DEVICE,
	[ST_NO_SPACE]          = NT_DISK_FULL,
	[ST_QUOTA]             = NT_DISK_FULL,
	[ST_TOO_BIG]           = NT_DISK_FULL,
	[ST_SHARE_GONE]        = NT_IO_DEVICE_ERROR,
	[ST_IO]                = NT_IO_DEVICE_ERROR,
	[ST_INVALID]           = NT_INVALID_PARAMETER,
	[ST_UNSUPPORTED]       = NT_NOT_SUPPORTED,
	[ST_NO_MEMORY]         = NT_INSUFFICIENT_RESOURCES,
	[ST_TOO_MANY_OPEN]     = NT_TOO_MANY_OPENED_FILES,
	[ST_TOO_MANY_LINKS]    = NT_TOO_MANY_LINKS,
	[ST_NO_XATTR]          = NT_NO_EAS_ON_FILE,
	[ST_RANGE]             = NT_EA_TOO_LARGE,
	[ST_STALE]             = NT_FILE_DELETED,
	[ST_BAD_HANDLE]        = NT_FILE_CLOSED,
	[ST_SHARING_VIOLATION] = NT_SHARING_VIOLATION,
	[ST_DELETE_PENDING]    = NT_DELETE_PENDING,
	[ST_CANCELLED]         = NT_CANCELLED,
	[ST_BUSY]              = NT_INSUFFICIENT_RESOURCES,
	[ST_LOGIN_FAILED]      = NT_LOGON_FAILURE,
	[ST_NO_SHARE]          = NT_BAD_NETWORK_NAME,
	[ST_IN_USE]            = NT_SHARING_VIOLATION,
	[ST_LOCKED]            = NT_FILE_LOCK_CONFLICT,
	[ST_NOT_LOCKED]        = NT_RANGE_NOT_LOCKED,
	[ST_CANNOT_DELETE]     = NT_CANNOT_DELETE,
};
/* clang-format on */

nt_status nt_status_of(enum status st)
{
	if (st == ST_OK)
		return NT_OK;
	return st < ARRAY_SIZE(nt_statuses) && nt_statuses[st] ? nt_statuses[st] : NT_UNSUCCESSFUL;
}

uint32_t attributes_of(const struct file_attr *attr, bool is_hidden)
{
	uint32_t attributes = attr->dos_attributes | (is_hidden ? DOS_HIDDEN : 0) |
			      (S_ISDIR(attr->mode) ? ATTRIBUTE_DIRECTORY : 0) |
			      (S_ISLNK(attr->mode) ? ATTRIBUTE_REPARSE_POINT : 0);

	return attributes ? attributes : ATTRIBUTE_NORMAL;
}

uint64_t size_of(const struct file_attr *attr)
{
	return S_ISREG(attr->mode) ? attr->size : 0;
}

/* An empty file may have a block for its extended attributes, which Windows does not count. */
uint64_t allocation_of(const struct file_attr *attr)
{
	return size_of(attr) ? attr->allocated : 0;
}

bool name_is_hidden(const char *name)
{
	return name[0] == '.' && strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

void put_times(struct writer *out, const struct file_attr *attr)
{
	struct timespec earliest =
		timespec_before(attr->changed, attr->modified) ? attr->changed : attr->modified;
	bool knows_birth = attr->born.tv_sec || attr->born.tv_nsec;

	put_u64(out, filetime_of(knows_birth ? attr->born : earliest));
	put_u64(out, filetime_of(attr->accessed));
	put_u64(out, filetime_of(attr->modified));
	put_u64(out, filetime_of(attr->changed));
}

void put_open_facts(struct writer *out, const struct file_attr *attr, bool is_hidden)
{
	put_times(out, attr);
	put_u64(out, allocation_of(attr));
	put_u64(out, size_of(attr));
	put_u32(out, attributes_of(attr, is_hidden));
}

uint32_t rights_of(unsigned access, bool may_write)
{
	return FILE_READ_ATTRIBUTES | FILE_READ_CONTROL | FILE_SYNCHRONIZE |
	       (access & ACCESS_READ ? FILE_READING_RIGHTS : 0) |
	       (access & ACCESS_WRITE
			? FILE_WRITE_DATA | FILE_APPEND_DATA | FILE_WRITE_EA | FILE_DELETE_CHILD
			: 0) |
	       (access & ACCESS_DELETE ? FILE_DELETE : 0) |
	       (may_write ? FILE_WRITE_ATTRIBUTES | FILE_WRITE_DAC | FILE_WRITE_OWNER : 0);
}

nt_status parse_path(struct reader name, struct smb_path *path)
{
	enum path_result result;

	if (name.bad || name.left % 2)
		return NT_INVALID_PARAMETER;
	result = smb_path_parse(name, path);
	if (result == PATH_VALID)
		return NT_OK;
	return result == PATH_LEADS_OUT ? NT_OBJECT_PATH_SYNTAX_BAD : NT_OBJECT_NAME_INVALID;
}
