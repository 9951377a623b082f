/* Decoding and checking a CREATE: [MS-SMB2] 3.3.5.9 and [MS-FSA] 2.1.5.1. */
#include "server/smb/create.h"
#include "server/smb/eas.h"

#define UNDEFINED_RIGHTS 0x0ce0fe00u
#define UNDEFINED_OPTIONS 0xff000000u

enum {
	HIGHEST_IMPERSONATION = 3,
	CONTEXT_HEAD_SIZE = 16,
	LEASE_V1_SIZE = 32,
	LEASE_V2_SIZE = 52
};

static uint32_t expand_generic(uint32_t access)
{
	/* All, execute, write and read, from bit 28 on. */
	static const uint32_t meanings[] = { FILE_ALL_RIGHTS, 0x1200a0, 0x120116, 0x120089 };

	for (unsigned i = 0; i < ARRAY_SIZE(meanings); i++)
		if (access >> (28 + i) & 1)
			access |= meanings[i];
	return access & 0x0fffffff;
}

static nt_status take_lease(const struct request *request, struct reader data,
			    struct create_args *args)
{
	uint16_t dialect = request->connection->suite.dialect;

	if (data.left != LEASE_V1_SIZE && data.left != LEASE_V2_SIZE)
		return NT_INVALID_PARAMETER;
	if (args->oplock != OPLOCK_LEASE || dialect == SMB_2_0_2)
		return NT_OK;
	args->lease.version = data.left == LEASE_V2_SIZE && dialect >= SMB_3_0 ? 2 : 1;
	args->lease.key[0] = take_u64(&data);
	args->lease.key[1] = take_u64(&data);
	args->lease.state = take_u32(&data) & CACHE_BATCH;
	if (args->lease.version == 1)
		return NT_OK;
	args->lease.flags = take_u32(&data);
	take_unused(&data, 8);
	args->lease.parent_key[0] = take_u64(&data);
	args->lease.parent_key[1] = take_u64(&data);
	args->lease.epoch = take_u16(&data);
	return NT_OK;
}

static bool is_named(struct reader name, const char *tag)
{
	return name.left == 4 && memcmp(name.at, tag, 4) == 0;
}

/* Those that are not known are ignored, as is the wish for a durable handle. */
static nt_status take_context(const struct request *request, struct reader name, struct reader data,
			      struct create_args *args)
{
	args->wants_maximal_access |= is_named(name, "MxAc");
	args->wants_file_id |= is_named(name, "QFid");
	if (is_named(name, "RqLs"))
		return take_lease(request, data, args);
	if (is_named(name, "ExtA")) {
		args->eas = data;
		return eas_check(data);
	}
	/* There are no snapshots, and no handle outlives its connection. */
	if (is_named(name, "TWrp") || is_named(name, "DHnC") || is_named(name, "DH2C"))
		return NT_OBJECT_NAME_NOT_FOUND;
	return NT_OK;
}

static nt_status take_contexts(const struct request *request, struct reader contexts,
			       struct create_args *args)
{
	nt_status status = contexts.bad ? NT_INVALID_PARAMETER : NT_OK;

	while (status == NT_OK && contexts.left > 0) {
		struct reader head = contexts, context, name, data;
		uint32_t next = take_u32(&head);
		uint16_t name_at = take_u16(&head), name_size = take_u16(&head), data_at;

		take_unused(&head, 2);
		data_at = take_u16(&head);
		context = take_part(&contexts, next ? next : contexts.left);
		name = reader_part(context, name_at, name_size);
		data = reader_part(context, data_at, take_u32(&head));
		if (head.bad || name.bad || data.bad || next % 8 || name_at < CONTEXT_HEAD_SIZE ||
		    name_size < 4 || (data.left > 0 && data_at < name_at + name_size))
			return NT_INVALID_PARAMETER;
		status = take_context(request, name, data, args);
	}
	return status;
}

static nt_status check(const struct create_args *args)
{
	bool is_directory = args->options & OPTION_DIRECTORY;

	if (args->share > ACCESS_ALL || (args->options & UNDEFINED_OPTIONS))
		return NT_INVALID_PARAMETER;
	if (args->options & (OPTION_OPEN_BY_ID | OPTION_RESERVE_OPFILTER))
		return NT_NOT_SUPPORTED;
	if (is_directory &&
	    ((args->options & OPTION_NON_DIRECTORY) || args->disposition >= DISPOSITION_OVERWRITE ||
	     (args->disposition != DISPOSITION_OPEN && (args->attributes & DOS_TEMPORARY))))
		return NT_INVALID_PARAMETER;
	if (args->access & UNDEFINED_RIGHTS)
		return NT_ACCESS_DENIED;
	if (args->access & FILE_SYSTEM_SECURITY)
		return NT_PRIVILEGE_NOT_HELD;
	if ((args->options & OPTION_DELETE_ON_CLOSE) &&
	    !(args->access & (FILE_DELETE | FILE_MAXIMUM_ALLOWED)))
		return NT_ACCESS_DENIED;
	if (args->path.names_directory && (args->options & OPTION_NON_DIRECTORY))
		return NT_OBJECT_NAME_INVALID;
	return args->path.names_data && is_directory ? NT_NOT_A_DIRECTORY : NT_OK;
}

nt_status create_args_take(struct request *request, struct create_args *args)
{
	static const enum disposition dispositions[] = {
		DISPOSITION_SUPERSEDE, DISPOSITION_OPEN,      DISPOSITION_CREATE,
		DISPOSITION_OPEN_IF,   DISPOSITION_OVERWRITE, DISPOSITION_OVERWRITE_IF
	};
	struct reader *body = &request->body, name, first, contexts;
	uint32_t impersonation, disposition, at;
	nt_status status;

	take_unused(body, 1);
	args->oplock = take_u8(body);
	impersonation = take_u32(body);
	take_unused(body, 16);
	args->access = expand_generic(take_u32(body));
	args->attributes = take_u32(body);
	args->share = take_u32(body);
	disposition = take_u32(body);
	args->options = take_u32(body);
	at = take_u16(body);
	first = name = request_buffer(request, at, take_u16(body));
	at = take_u32(body);
	contexts = request_buffer(request, at, take_u32(body));
	if (impersonation > HIGHEST_IMPERSONATION)
		return NT_BAD_IMPERSONATION_LEVEL;
	if (disposition >= ARRAY_SIZE(dispositions) || take_u16(&first) == '\\')
		return NT_INVALID_PARAMETER;
	args->disposition = dispositions[disposition];
	status = parse_path(name, &args->path);
	if (status == NT_OK)
		status = take_contexts(request, contexts, args);
	return status == NT_OK ? check(args) : status;
}
