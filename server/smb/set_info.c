/* SET_INFO: [MS-SMB2] 3.3.5.21 and [MS-FSA] 2.1.5.15. */
#include <sys/stat.h>

#include "server/smb/eas.h"
#include "server/smb/info.h"

/* In place of a time: stop this handle's writes from changing it, and let them again. */
#define TIME_FREEZE UINT64_MAX
#define TIME_THAW (UINT64_MAX - 1)

enum {
	DISPOSE_DELETE = 1,
	DISPOSE_AS_POSIX = 2,
	DISPOSE_EVEN_READ_ONLY = 0x10
};

struct setting {
	const struct set_class *class;
	struct reader data;
	uint32_t parts;
	bool has_attr; /* after the change */
	struct file_attr attr;
};

struct set_class {
	uint8_t number, least_size;
	uint32_t rights;
	/* It reads its own copy of the data, as it may have to run again. */
	enum status (*set)(struct request *request, struct setting *setting, struct reader data);
};

static bool take_time(struct reader *data, struct timespec *time, uint64_t *as_sent)
{
	bool is_given;

	*as_sent = take_u64(data);
	data->bad |= *as_sent > INT64_MAX && *as_sent < TIME_THAW;
	is_given = *as_sent != 0 && *as_sent <= INT64_MAX;
	*time = is_given ? filetime_to_timespec(*as_sent)
			 : (struct timespec){ .tv_nsec = UTIME_OMIT };
	return is_given;
}

static enum status set_basic(struct request *request, struct setting *setting, struct reader data)
{
	struct files_target target = request_target(request);
	bool is_directory = S_ISDIR(request->open->type);
	struct attr_change change = { 0 };
	uint64_t written, ignored;
	uint32_t attributes;
	enum status st;

	change.set_born = take_time(&data, &change.born, &ignored);
	take_time(&data, &change.accessed, &ignored);
	take_time(&data, &change.modified, &written);
	change.set_changed = take_time(&data, &change.changed, &ignored);
	attributes = take_u32(&data);
	change.set_dos_attributes = attributes != 0;
	change.dos_attributes =
		attributes & DOS_STORED & ~(request->open->is_hidden ? DOS_HIDDEN : 0u);
	if (data.bad || (attributes & (is_directory		    ? DOS_TEMPORARY
				       : request->open->file_handle ? 0
								    : ATTRIBUTE_DIRECTORY)))
		return ST_INVALID;
	st = files_change(request->call, &target, &change, &setting->attr);
	setting->has_attr = st == ST_OK;
	if (st != ST_OK || written == 0)
		return st;
	return files_hold_write_time(request->call, target.handle,
				     written == TIME_THAW ? NULL : &setting->attr.modified);
}

static enum status change_size(struct request *request, struct setting *setting,
			       enum space_change change, uint64_t size)
{
	struct files_target target = request_target(request);
	enum status st;

	if (!S_ISREG(request->open->type) || size > INT64_MAX)
		return ST_INVALID;
	st = files_change_space(request->call, &target, change, (struct extent){ size, 0 },
				&setting->attr);
	setting->has_attr = st == ST_OK;
	return st;
}

static enum status set_end_of_file(struct request *request, struct setting *setting,
				   struct reader data)
{
	return change_size(request, setting, SPACE_RESIZE, take_u64(&data));
}

/* Less than the size cuts the file. More reserves nothing, which would outlast the handle here. */
static enum status set_allocation(struct request *request, struct setting *setting,
				  struct reader data)
{
	struct files_target target = request_target(request);
	uint64_t allocation = take_u64(&data);
	enum status st = files_stat(request->call, &target, &setting->attr);

	return st == ST_OK
		       ? change_size(request, setting,
				     allocation < setting->attr.size ? SPACE_RESIZE : SPACE_RESERVE,
				     allocation)
		       : st;
}

static enum status set_disposition(struct request *request, struct setting *setting,
				   struct reader data)
{
	return files_set_delete_pending(request->call, request->open->handle, take_u8(&data) != 0);
}

static enum status set_disposition_ex(struct request *request, struct setting *setting,
				      struct reader data)
{
	uint32_t flags = take_u32(&data);
	enum status st = files_set_delete_pending(request->call, request->open->handle,
						  flags & DISPOSE_DELETE);

	if (st == ST_OK ? (flags & DISPOSE_DELETE) && (flags & DISPOSE_AS_POSIX)
			: st == ST_CANNOT_DELETE && (flags & DISPOSE_EVEN_READ_ONLY))
		return files_unlink_handle(request->call, request->open->handle);
	return st;
}

/* Fails by setting the request's status. Streams cannot be renamed or linked. */
static bool take_new_name(struct request *request, struct reader data, struct smb_path *path,
			  struct file_name *name, bool *replace)
{
	const struct open *open = request->open;
	struct reader written;

	*replace = take_u8(&data) & 1;
	take_unused(&data, 7);
	data.bad |= take_u64(&data) != 0;
	written = take_part(&data, take_u32(&data));
	request->status = written.left == 0 ? NT_INVALID_PARAMETER : parse_path(written, path);
	if (request->status != NT_OK)
		return false;
	*name = (struct file_name){ .path = path->path, .matching = MATCH_ANY_CASE };
	if (open->file_handle || path->names_data)
		request->status = NT_NOT_SUPPORTED;
	return request->status == NT_OK;
}

static enum status set_name(struct request *request, struct setting *setting, struct reader data)
{
	struct files_target target = request_target(request);
	struct smb_path path;
	struct file_name name;
	bool replace;
	enum status st;

	if (!take_new_name(request, data, &path, &name, &replace))
		return ST_OK;
	st = files_rename(request->call, &target, &name, replace, NULL);
	return st == ST_NOT_DIRECTORY || st == ST_IS_DIRECTORY ? ST_DENIED : st;
}

/* The old name goes before the link is made, so what would refuse the link must be found first. */
static enum status check_replaceable(struct request *request, const struct file_attr *there)
{
	struct files_target target = request_target(request);
	struct file_attr own;
	enum status st = files_stat(request->call, &target, &own);

	if (st != ST_OK)
		return st;
	if (own.links == 0)
		return ST_STALE;
	if (own.id.filesystem != there->id.filesystem)
		return ST_CROSS_DEVICE;
	return S_ISDIR(there->mode) || (there->dos_attributes & DOS_READ_ONLY) ? ST_DENIED : ST_OK;
}

static enum status set_link(struct request *request, struct setting *setting, struct reader data)
{
	struct files_target target = request_target(request);
	struct file_attr there;
	struct smb_path path;
	struct file_name name;
	bool replace;
	enum status st;

	if (!take_new_name(request, data, &path, &name, &replace))
		return ST_OK;
	st = files_link(request->call, &target, &name);
	if (st != ST_EXISTS || !replace)
		return st;
	st = files_stat(request->call, &(struct files_target){ .name = name }, &there);
	if (st != ST_OK || file_id_equal(&there.id, &request->open->file))
		return st;
	st = check_replaceable(request, &there);
	if (st == ST_OK)
		st = files_remove(request->call, &name, KIND_FILE, NULL);
	return st == ST_OK ? files_link(request->call, &target, &name) : st;
}

static enum status set_eas(struct request *request, struct setting *setting, struct reader data)
{
	enum status st;

	request->status = eas_check(data);
	st = request->status == NT_OK
		     ? eas_set(request->call, request->open->handle, &setting->data)
		     : ST_OK;
	if (st == ST_UNSUPPORTED)
		request->status = NT_EAS_NOT_SUPPORTED;
	return st == ST_UNSUPPORTED ? ST_OK : st;
}

static enum status set_security(struct request *request, struct setting *setting,
				struct reader data)
{
	return security_set(request, setting->parts, data);
}

/* Those without a function concern only the open. */
/* clang-format off */
static const struct set_class classes[] = {
	{ FILE_BASIC_INFORMATION,          36, FILE_WRITE_ATTRIBUTES, set_basic },
	{ FILE_RENAME_INFORMATION,         20, FILE_DELETE,           set_name },
	{ FILE_LINK_INFORMATION,           20, 0,                     set_link },
	{ FILE_DISPOSITION_INFORMATION,    1,  FILE_DELETE,           set_disposition },
	{ FILE_POSITION_INFORMATION,       8,  0,                     NULL },
	{ FILE_FULL_EA_INFORMATION,        0,  FILE_WRITE_EA,         set_eas },
	{ FILE_MODE_INFORMATION,           4,  0,                     NULL },
	{ FILE_ALLOCATION_INFORMATION,     8,  FILE_WRITE_DATA,       set_allocation },
	{ FILE_END_OF_FILE_INFORMATION,    8,  FILE_WRITE_DATA,       set_end_of_file },
	{ FILE_DISPOSITION_INFORMATION_EX, 4,  FILE_DELETE,           set_disposition_ex },
};
/* clang-format on */

static nt_status prepare_file_class(struct request *request, struct setting *setting,
				    uint8_t number)
{
	for (size_t i = 0; i < ARRAY_SIZE(classes); i++)
		setting->class = classes[i].number == number ? &classes[i] : setting->class;
	if (!setting->class)
		return NT_INVALID_INFO_CLASS;
	if (setting->data.left < setting->class->least_size)
		return NT_INFO_LENGTH_MISMATCH;
	if (setting->class->rights & ~request->open->access)
		return NT_ACCESS_DENIED;
	if (number == FILE_POSITION_INFORMATION)
		request->open->position = take_u64(&setting->data);
	if (number == FILE_MODE_INFORMATION &&
	    (take_u32(&setting->data) & ~(uint32_t)OPTIONS_OF_MODE))
		return NT_INVALID_PARAMETER;
	if (!setting->class->set)
		put_u16(&request->reply, 2);
	return NT_OK;
}

static nt_status prepare(struct request *request)
{
	static const struct set_class security = { .set = set_security };
	struct setting *setting = request->state;
	struct reader *body = &request->body;
	uint8_t type = take_u8(body), number = take_u8(body);
	uint32_t size = take_u32(body);

	setting->data = request_buffer(request, take_u16(body), size);
	take_unused(body, 2);
	setting->parts = take_u32(body);
	if (setting->data.bad || !request_pays_for(request, size))
		return NT_INVALID_PARAMETER;
	if (request->open->pipe && type == INFO_FILE && number == FILE_PIPE_INFORMATION) {
		put_u16(&request->reply, 2);
		return NT_OK;
	}
	if (request->open->pipe || (type != INFO_FILE && type != INFO_SECURITY))
		return NT_NOT_SUPPORTED;
	if (type == INFO_FILE)
		return prepare_file_class(request, setting, number);
	setting->class = &security;
	return security_check_set(request->open, setting->parts);
}

static enum status run(struct request *request)
{
	struct setting *setting = request->state;
	enum status st = setting->class->set(request, setting, setting->data);

	if (st == ST_OK && request->status == NT_OK)
		put_u16(&request->reply, 2);
	return st;
}

static void finish(struct request *request)
{
	const struct setting *setting = request->state;

	if (!setting->has_attr)
		return;
	write_time_settle(&request->open->write_time, &setting->attr.modified);
	request->open->dos_attributes = setting->attr.dos_attributes;
}

const struct command set_info_command = {
	.size = 33,
	.needs = NEEDS_OPEN,
	.open_id_at = 16,
	.state_size = sizeof(struct setting),
	.prepare = prepare,
	.run = run,
	.finish = finish,
};
