/* Finding, making, removing and moving the entries of directories. */
#include "server/nfs/v3/internal.h"

/* `if_dots` is the outcome for "." and "..". */
static enum status take_name(const struct nfs_file *directory, span sent, char name[NAME_MAX + 1],
			     enum status if_dots)
{
	if (!S_ISDIR(directory->type))
		return ST_NOT_DIRECTORY;
	switch (nfs_copy_name(sent, name)) {
	case NAME_IS_GOOD:
		return ST_OK;
	case NAME_IS_DOTS:
		return if_dots;
	case NAME_IS_LONG:
		return ST_NAME_TOO_LONG;
	default:
		return ST_DENIED;
	}
}

static enum status take_place(struct call3 *call, const nfs3_place *sent,
			      struct nfs_file *directory, char name[NAME_MAX + 1],
			      enum status if_dots)
{
	enum status st = nfs_take_handle(&call->base, sent->directory, directory);

	return st == ST_OK ? take_name(directory, sent->name, name, if_dots) : st;
}

enum status do3_lookup(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	char name[NAME_MAX + 1];
	struct files_target target = nfs_target(&call->file, name);
	enum status st = take_name(&call->file, call->args.name, name, ST_OK);
	struct nfs_file found;

	if (st != ST_OK)
		return st;
	if (strcmp(name, ".") == 0 || (strcmp(name, "..") == 0 && nfs_is_export_root(&call->file)))
		target.name.path = "";
	st = files_stat(request->call, &target, &call->attr);
	if (st != ST_OK)
		return st;
	found = nfs_file_of(request->export, &call->attr);
	nfs_put_handle(request->nfs, &request->reply, &found);
	put_attr3(request, &call->attr);
	put_attr3(request, NULL);
	return ST_OK;
}

static enum status prepare(struct call3 *call, span name, uint32_t type, const nfs3_new_attr *attr)
{
	enum status st;

	if (call->is_prepared)
		return ST_OK;
	call->is_prepared = true;
	call->making.type = type;
	call->making.setting = NFS_NO_SETTING;
	st = take_name(&call->file, name, call->making.name, ST_EXISTS);
	return st == ST_OK && attr ? take_setting3(attr, &call->making.setting) : st;
}

static enum status make(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	struct nfs_making *making = &call->making;
	const struct files_target target = nfs_target(&making->file, "");
	enum status st = nfs_make(request, &call->file, making);
	struct file_attr attr;

	if (making->is_made && making->opened.handle)
		files_client_close(request->client, making->opened.handle);
	making->opened.handle = 0;
	if (st == ST_OK && making->file.type != making->type)
		st = ST_EXISTS;
	if (st == ST_OK)
		st = files_stat(request->call, &target, &attr);
	if (st != ST_OK)
		return st == ST_IS_DIRECTORY ? ST_EXISTS : st;
	writer_u32(&request->reply, true);
	nfs_put_handle(request->nfs, &request->reply, &making->file);
	put_attr3(request, &attr);
	put_bracket3(request, &making->directory);
	return ST_OK;
}

/* An exclusive create has no mode, and the one that follows it may be the strictest. */
enum status do3_create(struct call3 *call)
{
	static const u_int private_mode = S_IRUSR | S_IWUSR;
	static const nfs3_new_attr private = { .mode = (u_int *)&private_mode };
	const nfs3_create_how *how = &call->args.create.how;
	bool is_exclusive = how->mode == NFS3_EXCLUSIVE;
	enum status st = prepare(call, call->args.create.name, S_IFREG,
				 is_exclusive ? &private : &how->nfs3_create_how_u.attr);

	if (is_exclusive) {
		call->making.mode = CREATE_EXCLUSIVE;
		memcpy(call->making.verifier, how->nfs3_create_how_u.verifier, NFS_VERIFIER_SIZE);
	} else {
		call->making.mode = how->mode == NFS3_GUARDED ? CREATE_GUARDED : CREATE_UNCHECKED;
	}
	return st == ST_OK ? make(call) : st;
}

enum status do3_mkdir(struct call3 *call)
{
	enum status st = prepare(call, call->args.mkdir.name, S_IFDIR, &call->args.mkdir.attr);

	return st == ST_OK ? make(call) : st;
}

enum status do3_symlink(struct call3 *call)
{
	enum status st = prepare(call, call->args.symlink.name, S_IFLNK, &call->args.symlink.attr);

	call->making.text = call->args.symlink.text;
	return st == ST_OK ? make(call) : st;
}

enum status do3_mknod(struct call3 *call)
{
	const nfs3_node *node = &call->args.mknod.node;
	enum status st;

	if (node->type == NFS_BLOCK || node->type == NFS_CHARACTER)
		return nfs_refuse(&call->base, NFSERR_PERM);
	if (node->type != NFS_SOCKET && node->type != NFS_FIFO)
		return nfs_refuse(&call->base, NFSERR_BADTYPE);
	st = prepare(call, call->args.mknod.name, nfs_mode_to_make(node->type),
		     &node->nfs3_node_u.attr);
	return st == ST_OK ? make(call) : st;
}

static enum status remove_kind(struct call3 *call, enum file_kind kind)
{
	char name[NAME_MAX + 1];
	enum status st = take_name(&call->file, call->args.name, name, ST_INVALID);

	if (st == ST_OK)
		st = nfs_remove(&call->base, &call->file, name, kind);
	if (st == ST_OK)
		put_bracket3(&call->base, &call->base.brackets[0]);
	return st;
}

enum status do3_remove(struct call3 *call)
{
	return remove_kind(call, KIND_FILE);
}

enum status do3_rmdir(struct call3 *call)
{
	return remove_kind(call, KIND_DIRECTORY);
}

enum status do3_rename(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	char old_name[NAME_MAX + 1], new_name[NAME_MAX + 1];
	enum status st = take_name(&call->file, call->args.rename.name, old_name, ST_INVALID);
	struct nfs_file to;

	if (st == ST_OK)
		st = take_place(call, &call->args.rename.to, &to, new_name, ST_INVALID);
	if (st == ST_OK)
		st = nfs_rename(request, &call->file, old_name, &to, new_name);
	if (st != ST_OK)
		return st;
	put_bracket3(request, &request->brackets[0]);
	put_bracket3(request, &request->brackets[1]);
	return ST_OK;
}

enum status do3_link(struct call3 *call)
{
	struct nfs_request *request = &call->base;
	const struct files_target target = nfs_target(&call->file, "");
	char name[NAME_MAX + 1];
	struct nfs_file directory;
	enum status st = take_place(call, &call->args.place, &directory, name, ST_EXISTS);

	if (st == ST_OK)
		st = nfs_link(request, &call->file, &directory, name);
	if (st != ST_OK)
		return st;
	st = files_stat(request->call, &target, &call->attr);
	if (status_is_unfinished(st) || st == ST_CANCELLED)
		return st;
	put_attr3(request, st == ST_OK ? &call->attr : NULL);
	put_bracket3(request, &request->brackets[0]);
	return ST_OK;
}
