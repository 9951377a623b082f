/* What can be asked of a file: [MS-FSCC] 2.4. */
#include <ctype.h>
#include <sys/stat.h>

#include "server/smb/eas.h"
#include "server/smb/info.h"
#include "util/path.h"

static const struct open *open_of(const struct inquiry *inquiry)
{
	return inquiry->request->open;
}

static enum status describe(const struct inquiry *inquiry, struct handle_facts *facts)
{
	return files_describe_handle(inquiry->request->call, open_of(inquiry)->handle, facts);
}

static enum status put_basic(struct inquiry *inquiry)
{
	put_times(inquiry->out, &inquiry->attr);
	put_u64(inquiry->out, attributes_of(&inquiry->attr, open_of(inquiry)->is_hidden));
	return ST_OK;
}

static void put_standard_of(struct inquiry *inquiry, bool delete_pending)
{
	const struct file_attr *attr = &inquiry->attr;
	uint32_t links = S_ISDIR(attr->mode) ? 1 : attr->links;

	put_u64(inquiry->out, allocation_of(attr));
	put_u64(inquiry->out, size_of(attr));
	put_u32(inquiry->out, links - (delete_pending && links > 0));
	put_u8(inquiry->out, delete_pending);
	put_u8(inquiry->out, S_ISDIR(attr->mode));
	put_u16(inquiry->out, 0);
}

static enum status put_standard(struct inquiry *inquiry)
{
	struct handle_facts facts;
	enum status st = open_of(inquiry)->pipe ? ST_OK : describe(inquiry, &facts);

	put_standard_of(inquiry, st == ST_OK && !open_of(inquiry)->pipe && facts.delete_pending);
	return st;
}

static enum status put_internal(struct inquiry *inquiry)
{
	put_u64(inquiry->out, open_of(inquiry)->file.inode);
	return ST_OK;
}

static enum status put_ea_size(struct inquiry *inquiry)
{
	size_t start = inquiry->out->size, size;
	enum status st = eas_put(inquiry->request->call, open_of(inquiry)->handle,
				 reader_of(NULL, 0), inquiry->out);

	size = inquiry->out->size - start;
	inquiry->out->size = start;
	put_u32(inquiry->out, size);
	return st;
}

static enum status put_full_eas(struct inquiry *inquiry)
{
	enum status st = eas_put(inquiry->request->call, open_of(inquiry)->handle, inquiry->input,
				 inquiry->out);

	return st == ST_OK && reply_output_size(inquiry->request) == 0 ? ST_NO_XATTR : st;
}

static enum status put_access(struct inquiry *inquiry)
{
	put_u32(inquiry->out, open_of(inquiry)->access);
	return ST_OK;
}

static enum status put_position(struct inquiry *inquiry)
{
	put_u64(inquiry->out, inquiry->position);
	return ST_OK;
}

static enum status put_mode(struct inquiry *inquiry)
{
	put_u32(inquiry->out, open_of(inquiry)->options & OPTIONS_OF_MODE);
	return ST_OK;
}

static enum status put_alignment(struct inquiry *inquiry)
{
	put_u32(inquiry->out, 0);
	return ST_OK;
}

static void put_path(struct writer *out, const char *prefix, const struct handle_facts *facts)
{
	size_t start = out->size;

	put_u32(out, 0);
	put_utf16(out, prefix);
	put_file_path(out, facts->path);
	if (*facts->stream) {
		put_utf16(out, ":");
		put_utf16(out, facts->stream);
	}
	patch_u32(out, start, out->size - start - 4);
}

static enum status put_name(struct inquiry *inquiry)
{
	bool is_normalized = inquiry->class->number == FILE_NORMALIZED_NAME_INFORMATION;
	struct handle_facts facts;
	enum status st = describe(inquiry, &facts);

	if (st == ST_OK)
		put_path(inquiry->out, is_normalized ? "" : "\\", &facts);
	return is_normalized && inquiry->request->connection->suite.dialect != SMB_3_1_1
		       ? ST_UNSUPPORTED
		       : st;
}

/* Clients ask for this at every open, so the size of the EAs, which takes a worker, is left 0. */
static enum status put_all(struct inquiry *inquiry)
{
	struct handle_facts facts;
	enum status st = describe(inquiry, &facts);

	if (st != ST_OK)
		return st;
	put_basic(inquiry);
	put_standard_of(inquiry, facts.delete_pending);
	put_internal(inquiry);
	put_u32(inquiry->out, 0);
	put_access(inquiry);
	put_position(inquiry);
	put_mode(inquiry);
	put_alignment(inquiry);
	put_path(inquiry->out, "\\", &facts);
	return ST_OK;
}

static bool is_short_name(const char *name)
{
	size_t stem = strcspn(name, ".");
	const char *extension = name + stem + (name[stem] == '.');

	for (const char *at = name; *at; at++)
		if (!isalnum((unsigned char)*at) && !strchr("._-~$", *at))
			return false;
	return stem >= 1 && stem <= 8 && strlen(extension) <= 3 && !strchr(extension, '.');
}

/* No short names are made up, so it is empty unless the name itself is short. */
static enum status put_alternate_name(struct inquiry *inquiry)
{
	struct handle_facts facts;
	enum status st = describe(inquiry, &facts);
	const char *name =
		st == ST_OK && is_short_name(path_leaf(facts.path)) ? path_leaf(facts.path) : "";

	put_u32(inquiry->out, 2 * strlen(name));
	put_utf16(inquiry->out, name);
	return st;
}

struct streams {
	struct writer *out;
	size_t previous;
};

static void put_stream(void *context, const char *name, uint64_t size)
{
	struct streams *streams = context;
	struct writer *out = streams->out;
	size_t start;

	put_padding(out, FRAME_START, 8);
	start = out->size;
	if (streams->previous)
		patch_u32(out, streams->previous, start - streams->previous);
	streams->previous = start;
	put_u64(out, 0);
	put_u64(out, size);
	put_u64(out, size);
	put_utf16(out, ":");
	put_utf16(out, name);
	put_utf16(out, ":$DATA");
	patch_u32(out, start + 4, out->size - start - 24);
}

static enum status put_streams(struct inquiry *inquiry)
{
	const struct open *open = open_of(inquiry);
	struct files_target file = { .handle =
					     open->file_handle ? open->file_handle : open->handle };
	struct streams streams = { inquiry->out, 0 };
	enum status st = files_stat(inquiry->request->call, &file, &inquiry->attr);

	if (st == ST_OK && !S_ISDIR(inquiry->attr.mode))
		put_stream(&streams, "", size_of(&inquiry->attr));
	return st == ST_OK ? files_list_streams(inquiry->request->call, &file, put_stream, &streams)
			   : st;
}

static enum status put_compression(struct inquiry *inquiry)
{
	put_u64(inquiry->out, size_of(&inquiry->attr));
	put_u64(inquiry->out, 0);
	return ST_OK;
}

static enum status put_network_open(struct inquiry *inquiry)
{
	put_open_facts(inquiry->out, &inquiry->attr, open_of(inquiry)->is_hidden);
	put_u32(inquiry->out, 0);
	return ST_OK;
}

static enum status put_attribute_tag(struct inquiry *inquiry)
{
	put_u32(inquiry->out, attributes_of(&inquiry->attr, open_of(inquiry)->is_hidden));
	put_u32(inquiry->out, S_ISLNK(inquiry->attr.mode) ? REPARSE_TAG_SYMLINK : 0);
	return ST_OK;
}

static enum status put_id(struct inquiry *inquiry)
{
	put_u64(inquiry->out, open_of(inquiry)->file.filesystem);
	put_u64(inquiry->out, open_of(inquiry)->file.inode);
	put_u64(inquiry->out, 0);
	return ST_OK;
}

/* clang-format off */
const struct info_class file_classes[] = {
	{ FILE_BASIC_INFORMATION,           40,  FILE_READ_ATTRIBUTES, true,  put_basic },
	{ FILE_STANDARD_INFORMATION,        24,  0,                    true,  put_standard },
	{ FILE_INTERNAL_INFORMATION,        8,   0,                    false, put_internal },
	{ FILE_EA_INFORMATION,              4,   0,                    false, put_ea_size },
	{ FILE_ACCESS_INFORMATION,          4,   0,                    false, put_access },
	{ FILE_NAME_INFORMATION,            8,   0,                    false, put_name },
	{ FILE_POSITION_INFORMATION,        8,   0,                    false, put_position },
	{ FILE_FULL_EA_INFORMATION,         0,   FILE_READ_EA,         false, put_full_eas },
	{ FILE_MODE_INFORMATION,            4,   0,                    false, put_mode },
	{ FILE_ALIGNMENT_INFORMATION,       4,   0,                    false, put_alignment },
	{ FILE_ALL_INFORMATION,             104, FILE_READ_ATTRIBUTES, true,  put_all },
	{ FILE_ALTERNATE_NAME_INFORMATION,  8,   0,                    false, put_alternate_name },
	{ FILE_STREAM_INFORMATION,          32,  0,                    false, put_streams },
	{ FILE_COMPRESSION_INFORMATION,     16,  0,                    true,  put_compression },
	{ FILE_NETWORK_OPEN_INFORMATION,    56,  FILE_READ_ATTRIBUTES, true,  put_network_open },
	{ FILE_ATTRIBUTE_TAG_INFORMATION,   8,   FILE_READ_ATTRIBUTES, true,  put_attribute_tag },
	{ FILE_NORMALIZED_NAME_INFORMATION, 8,   0,                    false, put_name },
	{ FILE_ID_INFORMATION,              24,  0,                    false, put_id },
	{ 0 },
};
/* clang-format on */
