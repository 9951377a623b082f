/* What files, links and directories contain. */
#include "server/nfs/v3/internal.h"

enum {
	BEFORE_DATA = 96 /* attributes, a count, and whether that is the end */
};

enum status do3_readlink(struct call3 *call)
{
	const struct files_target target = nfs_target(&call->file, "");
	char text[PATH_MAX];
	enum status st = files_readlink(call->base.call, &target, text);

	if (st != ST_OK)
		return st;
	put_attr3(&call->base, NULL);
	writer_opaque(&call->base.reply, text, strlen(text));
	return ST_OK;
}

enum status do3_read(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	const struct files_target target = nfs_target(&call->file, "");
	const struct bracket *file = &request->brackets[0];
	enum status st;

	if (!call->is_prepared)
		call->reading = (struct nfs_reading){ .offset = call->args.range.offset,
						      .size = call->args.range.count,
						      .ahead = BEFORE_DATA,
						      .is_last = true };
	call->is_prepared = true;
	st = nfs_read(request, &target, &call->reading);
	if (st != ST_OK)
		return st;
	put_attr3(request, file->has_after ? &file->after : NULL);
	writer_u32(&request->reply, (uint32_t)call->reading.size);
	writer_u32(&request->reply, call->reading.is_at_end);
	nfs_put_data(request, &call->reading);
	return ST_OK;
}

enum status do3_write(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	const nfs3_write *args = &call->args.write;
	const struct files_target target = nfs_target(&call->file, "");
	enum status st;

	if (args->range.count > args->data.size || args->stability > NFS_FILE_SYNC)
		return ST_INVALID;
	st = nfs_write(request, &call->file, &target, args->range.offset,
		       (span){ args->data.bytes, args->range.count }, args->stability,
		       &call->written);
	if (st != ST_OK)
		return st;
	put_bracket3(request, &request->brackets[0]);
	writer_put(&request->reply, nfs3_written, &call->written);
	return ST_OK;
}

enum status do3_commit(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	const struct files_target target = nfs_target(&call->file, "");
	enum status st = files_sync(request->call, &target);

	if (st != ST_OK)
		return st;
	put_bracket3(request, &request->brackets[0]);
	writer_u64(&request->reply, nfs_write_verifier(request->nfs));
	return ST_OK;
}

static void put_name(struct nfs_request *request, const struct nfs_entry *entry)
{
	writer_u64(&request->reply, entry->attr->id.inode);
	writer_opaque(&request->reply, entry->name, strlen(entry->name));
	writer_u64(&request->reply, entry->cookie);
}

static void put_name_and_file(struct nfs_request *request, const struct nfs_entry *entry)
{
	const struct nfs_file file = nfs_file_of(entry->export, entry->attr);

	put_name(request, entry);
	put_attr3(request, entry->attr);
	writer_u32(&request->reply, true);
	nfs_put_handle(request->nfs, &request->reply, &file);
}

/* Cookies stay good whatever changes, so their verifier is always 0. */
static enum status list(struct call3 *call, size_t count, bool with_files)
{
	struct nfs_request *request = &call->base;
	const struct files_target target = nfs_target(&call->file, "");

	if (!call->is_prepared) {
		struct file_attr attr;
		enum status st = files_stat(request->call, &target, &attr);

		if (st != ST_OK)
			return st;
		call->listing =
			(struct nfs_listing){ .cookie = call->args.readdir.names.cookie,
					      .limit = request->reply.size +
						       MIN(count, NFS_LARGEST_DATA),
					      .has_dots = true,
					      .shows_sizes = with_files,
					      .put = with_files ? put_name_and_file : put_name };
		call->is_prepared = true;
		put_attr3(request, &attr);
		writer_u64(&request->reply, 0);
	}
	return nfs_list(request, &call->file, &call->listing);
}

enum status do3_readdir(struct call3 *call)
{
	return list(call, call->args.readdir.names.count, false);
}

enum status do3_readdirplus(struct call3 *call)
{
	return list(call, call->args.readdir.count, true);
}
