/*
 * Security descriptors are not stored. The one that is shown says what the caller may really do,
 * and one that is set changes the file's mode, so that it holds through every door.
 */
#include <sys/stat.h>

#include "proto/smb/descriptor.h"
#include "server/smb/info.h"

static enum status find_facts(struct request *request, const struct file_attr *attr,
			      struct descriptor_facts *facts)
{
	struct files_target target = request_target(request);
	unsigned permitted = 0;
	enum status st = files_permitted(request->call, &target, &permitted);

	*facts = (struct descriptor_facts){ attr->uid, attr->gid,
					    rights_of(permitted, request->tree->access.may_write),
					    S_ISDIR(attr->mode),
					    request->session->info.caller.is_guest };
	return st;
}

static enum status put_security(struct inquiry *inquiry)
{
	struct descriptor_facts facts;
	enum status st = inquiry->parts & SECURITY_SACL
				 ? ST_DENIED
				 : find_facts(inquiry->request, &inquiry->attr, &facts);

	if (st == ST_OK)
		put_descriptor(inquiry->out, inquiry->parts, &facts);
	return st;
}

const struct info_class security_classes[] = { { 0, 0, FILE_READ_CONTROL, true, put_security },
					       { 0 } };

nt_status security_check_set(const struct open *open, uint32_t parts)
{
	uint32_t needed = (parts & (SECURITY_OWNER | SECURITY_GROUP) ? FILE_WRITE_OWNER : 0) |
			  (parts & SECURITY_DACL ? FILE_WRITE_DAC : 0) |
			  (parts & SECURITY_SACL ? FILE_SYSTEM_SECURITY : 0);

	return needed & ~open->access ? NT_ACCESS_DENIED : NT_OK;
}

static uint32_t mode_for(uint32_t mode, uint32_t allowed)
{
	mode = allowed & FILE_READ_DATA ? mode | S_IRUSR
					: mode & ~(uint32_t)(S_IRUSR | S_IRGRP | S_IROTH);
	return allowed & (FILE_WRITE_DATA | FILE_APPEND_DATA)
		       ? mode | S_IWUSR
		       : mode & ~(uint32_t)(S_IWUSR | S_IWGRP | S_IWOTH);
}

enum status security_set(struct request *request, uint32_t parts, struct reader descriptor)
{
	struct attr_change change = { .set_mode = true,
				      .accessed.tv_nsec = UTIME_OMIT,
				      .modified.tv_nsec = UTIME_OMIT };
	struct files_target target = request_target(request);
	struct descriptor_facts facts;
	struct descriptor_wish wish;
	struct file_attr attr;
	enum status st = files_stat(request->call, &target, &attr);

	if (st == ST_OK)
		st = find_facts(request, &attr, &facts);
	if (st != ST_OK)
		return st;
	if (!descriptor_parse(descriptor, &facts, &wish))
		request->status = NT_INVALID_SECURITY_DESCR;
	else if ((parts & SECURITY_OWNER) && wish.changes_owner)
		request->status = NT_INVALID_OWNER;
	if (request->status != NT_OK || !(parts & SECURITY_DACL) || !wish.concerns_caller ||
	    !S_ISREG(attr.mode))
		return ST_OK;
	change.mode = mode_for(attr.mode, wish.allowed);
	return change.mode == attr.mode ? ST_OK
					: files_change(request->call, &target, &change, &attr);
}
