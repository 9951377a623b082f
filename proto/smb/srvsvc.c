#include "proto/smb/srvsvc.h"

#include <stdlib.h>

#include "proto/smb/dcerpc.h"
#include "proto/smb/names.h"
#include "util/macros.h"
#include "util/text.h"

#define SHARE_TYPE_DISK 0u
#define SHARE_TYPE_HIDDEN_IPC 0x80000003u
#define UNLIMITED_USES UINT32_MAX

enum {
	SHARE_ENUM = 15,
	SHARE_GET_INFO = 16,
	SERVER_GET_INFO = 21,
	SHARE_ENUM_STICKY = 36
};

enum {
	SUCCESS = 0,
	ERROR_INVALID_PARAMETER = 87,
	ERROR_INVALID_LEVEL = 124,
	ERROR_MORE_DATA = 234,
	ERROR_NO_SUCH_SHARE = 2310
};

enum {
	PLATFORM_NT = 500,
	SERVER_TYPE = 0x9003, /* a workstation and a server, of NT's kind, in no domain */
	FIRST_REFERENT = 0x20000
};

struct srvsvc {
	struct dcerpc rpc;
	const char *server_name;
	const char *const *shares;
	size_t share_count; /* IPC$ has this index */
};

/* The fields of SHARE_INFO, in the order that all its levels have them: [MS-SRVS] 2.2.4.22 on. */
enum {
	HAS_NAME = 1,
	HAS_REMARK = 2, /* the type and the remark */
	HAS_PATH = 4,	/* permissions, uses, the path and the password */
	HAS_FLAGS = 8,
	HAS_DESCRIPTOR = 16
};

static const struct share_level {
	uint32_t number;
	unsigned fields; /* none if the level exists but is not served */
} share_levels[] = {
	{ 0, HAS_NAME },
	{ 1, HAS_NAME | HAS_REMARK },
	{ 2, HAS_NAME | HAS_REMARK | HAS_PATH },
	{ 501, HAS_NAME | HAS_REMARK | HAS_FLAGS },
	{ 502, HAS_NAME | HAS_REMARK | HAS_PATH | HAS_DESCRIPTOR },
	{ 503, 0 },
	{ 1004, 0 },
	{ 1005, HAS_FLAGS },
	{ 1006, 0 },
	{ 1501, 0 },
};

static const struct share_level *find_level(uint32_t number)
{
	for (size_t i = 0; i < ARRAY_SIZE(share_levels); i++) {
		if (share_levels[i].number == number)
			return &share_levels[i];
	}
	return NULL;
}

/* NDR's counted string, without its zero. What follows it here is always aligned to 4. */
static struct reader take_string(struct reader *in)
{
	uint32_t room = take_u32(in), offset = take_u32(in), count = take_u32(in);
	struct reader string, last;

	in->bad |= offset != 0 || count > room || count > in->left / 2;
	string = take_part(in, 2 * (size_t)count);
	take_unused(in, count % 2 ? 2 : 0);
	last = reader_part(string, string.left - 2, 2);
	if (take_u16(&last) == 0 && !last.bad)
		string.left -= 2;
	return string;
}

/* Every call starts with it, and the answer is the same under any name. */
static void skip_server_name(struct reader *in)
{
	if (take_u32(in) != 0)
		take_string(in);
}

/* What it points at follows later. Its place makes its id unique. */
static void put_pointer(struct writer *out, bool is_set)
{
	put_u32(out, is_set ? FIRST_REFERENT + out->size : 0);
}

static void put_string(struct writer *out, const char *prefix, const char *text)
{
	size_t start = out->size, size;

	put_zeros(out, 12);
	size = put_utf16(out, prefix);
	size += put_utf16(out, text);
	put_u16(out, 0);
	patch_u32(out, start, size / 2 + 1);
	patch_u32(out, start + 8, size / 2 + 1);
	put_padding(out, 0, 4);
}

static const char *share_name(const struct srvsvc *pipe, size_t index)
{
	return index < pipe->share_count ? pipe->shares[index] : "IPC$";
}

static void put_share(struct writer *out, const struct srvsvc *pipe, size_t index, unsigned fields)
{
	if (fields & HAS_NAME)
		put_pointer(out, true);
	if (fields & HAS_REMARK) {
		put_u32(out, index < pipe->share_count ? SHARE_TYPE_DISK : SHARE_TYPE_HIDDEN_IPC);
		put_pointer(out, true);
	}
	if (fields & HAS_PATH) {
		put_u32(out, 0);
		put_u32(out, UNLIMITED_USES);
		put_u32(out, 0);
		put_pointer(out, true);
		put_pointer(out, false);
	}
	if (fields & HAS_FLAGS)
		put_u32(out, 0);
	if (fields & HAS_DESCRIPTOR) {
		put_u32(out, 0);
		put_pointer(out, false);
	}
}

/* The path is made up from the name: where a share really is, is not the client's business. */
static void put_share_strings(struct writer *out, const struct srvsvc *pipe, size_t index,
			      unsigned fields)
{
	bool is_disk = index < pipe->share_count;

	if (fields & HAS_NAME)
		put_string(out, "", share_name(pipe, index));
	if (fields & HAS_REMARK)
		put_string(out, "", is_disk ? "" : "Remote IPC");
	if (fields & HAS_PATH)
		put_string(out, is_disk ? "C:\\" : "", is_disk ? share_name(pipe, index) : "");
}

/* Where the shares from `first` stop fitting. One always fits, so that a listing advances. */
static size_t end_of_page(const struct srvsvc *pipe, size_t first, unsigned fields, uint32_t most)
{
	struct writer trial = { 0 };
	size_t end;

	for (end = first; end <= pipe->share_count; end++) {
		put_share(&trial, pipe, end, fields);
		put_share_strings(&trial, pipe, end, fields);
		if (trial.size > most && end > first)
			break;
	}
	writer_free(&trial);
	return end;
}

static void put_shares(struct writer *out, const struct srvsvc *pipe, size_t first, size_t end,
		       unsigned fields)
{
	put_u32(out, end - first);
	put_pointer(out, end > first);
	if (end > first)
		put_u32(out, end - first);
	for (size_t i = first; i < end; i++)
		put_share(out, pipe, i, fields);
	for (size_t i = first; i < end; i++)
		put_share_strings(out, pipe, i, fields);
}

/* A client has no reason to send entries, so its container must be absent or empty. */
static void skip_container(struct reader *in)
{
	if (take_u32(in) == 0)
		return;
	take_unused(in, 4);
	if (take_u32(in) == 0)
		return;
	if (take_u32(in) != 0)
		in->bad = true;
}

/* 3.1.4.8. The resume handle is the index of the next share. */
static enum dcerpc_fault list_shares(const struct srvsvc *pipe, struct reader in,
				     struct writer *out)
{
	uint32_t number = take_u32(&in), arm = take_u32(&in), most, resume;
	const struct share_level *level = find_level(number);
	bool is_served = level && (level->fields & HAS_NAME), resumes;
	size_t total = pipe->share_count + 1, first = total, end = total;

	skip_container(&in);
	most = take_u32(&in);
	resumes = take_u32(&in) != 0;
	resume = resumes ? take_u32(&in) : 0;
	if (in.bad || arm != number)
		return FAULT_BAD_ARGUMENTS;
	put_u32(out, number);
	put_u32(out, arm);
	put_pointer(out, is_served);
	if (is_served) {
		first = MIN(resume, total);
		end = end_of_page(pipe, first, level->fields, most);
		put_shares(out, pipe, first, end, level->fields);
	}
	put_u32(out, total - first);
	put_pointer(out, resumes);
	if (resumes)
		put_u32(out, end < total ? end : 0);
	put_u32(out, !is_served ? ERROR_INVALID_LEVEL : end < total ? ERROR_MORE_DATA : SUCCESS);
	return FAULT_NONE;
}

static uint32_t find_share(const struct srvsvc *pipe, struct reader utf16, size_t *index)
{
	char name[NAME_MAX + 1];

	if (utf16.left == 0)
		return ERROR_INVALID_PARAMETER;
	if (!utf16_decode(utf16, name, sizeof(name)))
		return ERROR_NO_SUCH_SHARE;
	for (*index = 0; *index <= pipe->share_count; ++*index) {
		if (text_same_name(name, share_name(pipe, *index)))
			return SUCCESS;
	}
	return ERROR_NO_SUCH_SHARE;
}

/* 3.1.4.10 */
static enum dcerpc_fault describe_share(const struct srvsvc *pipe, struct reader in,
					struct writer *out)
{
	struct reader name = take_string(&in);
	uint32_t number = take_u32(&in), status = ERROR_INVALID_LEVEL;
	const struct share_level *level = find_level(number);
	size_t index = 0;

	if (in.bad)
		return FAULT_BAD_ARGUMENTS;
	if (level && level->fields)
		status = find_share(pipe, name, &index);
	put_u32(out, number);
	if (level) /* the union is empty at any other */
		put_pointer(out, status == SUCCESS);
	if (status == SUCCESS) {
		put_share(out, pipe, index, level->fields);
		put_share_strings(out, pipe, index, level->fields);
	}
	put_u32(out, status);
	return FAULT_NONE;
}

/* 3.1.4.17 */
static enum dcerpc_fault describe_server(const struct srvsvc *pipe, struct reader in,
					 struct writer *out)
{
	uint32_t level = take_u32(&in);
	bool is_served = level == 100 || level == 101;

	if (in.bad)
		return FAULT_BAD_ARGUMENTS;
	put_u32(out, level);
	put_pointer(out, is_served);
	if (is_served) {
		put_u32(out, PLATFORM_NT);
		put_pointer(out, true);
		if (level == 101) {
			put_u32(out, 10); /* the version */
			put_u32(out, 0);
			put_u32(out, SERVER_TYPE);
			put_pointer(out, true);
		}
		put_string(out, "", pipe->server_name);
		if (level == 101)
			put_string(out, "", "Tenure");
	}
	put_u32(out, is_served ? SUCCESS : ERROR_INVALID_LEVEL);
	return FAULT_NONE;
}

static enum dcerpc_fault call(struct dcerpc *rpc, uint16_t operation, struct reader arguments,
			      struct writer *results)
{
	const struct srvsvc *pipe = container_of(rpc, struct srvsvc, rpc);

	skip_server_name(&arguments);
	switch (operation) {
	case SHARE_ENUM:
	case SHARE_ENUM_STICKY:
		return list_shares(pipe, arguments, results);
	case SHARE_GET_INFO:
		return describe_share(pipe, arguments, results);
	case SERVER_GET_INFO:
		return describe_server(pipe, arguments, results);
	default:
		return FAULT_UNKNOWN_OPERATION;
	}
}

/* 4b324fc8-1670-01d3-1278-5a47bf6ee188, version 3.0 */
static const struct dcerpc_interface interface = {
	.syntax = { 0xc8, 0x4f, 0x32, 0x4b, 0x70, 0x16, 0xd3, 0x01, 0x12, 0x78, 0x5a, 0x47, 0xbf,
		    0x6e, 0xe1, 0x88, 3 },
	.pipe_name = "\\PIPE\\srvsvc",
	.call = call,
};

struct srvsvc *srvsvc_new(const char *server_name, const char *const *shares, size_t share_count)
{
	struct srvsvc *pipe = malloc(sizeof(*pipe));

	if (pipe)
		*pipe = (struct srvsvc){
			{ .interface = &interface }, server_name, shares, share_count
		};
	return pipe;
}

void srvsvc_free(struct srvsvc *pipe)
{
	if (pipe)
		dcerpc_clear(&pipe->rpc);
	free(pipe);
}

bool srvsvc_write(struct srvsvc *pipe, struct reader bytes)
{
	return dcerpc_write(&pipe->rpc, bytes);
}

size_t srvsvc_unread(const struct srvsvc *pipe)
{
	return dcerpc_unread(&pipe->rpc);
}

void srvsvc_read(struct srvsvc *pipe, size_t size, struct writer *out)
{
	dcerpc_read(&pipe->rpc, size, out);
}
