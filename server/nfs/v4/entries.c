/* Listing, making, removing and moving the entries of directories. */
#include "server/nfs/v4/compound.h"

enum {
	LAST_RESERVED_COOKIE = 2
};

static void put_entry(struct nfs_request *request, const struct nfs_entry *entry)
{
	writer_u64(&request->reply, entry->cookie);
	writer_opaque(&request->reply, entry->name, strlen(entry->name));
	put_attributes(compound_of(request), entry->export, entry->attr);
}

/* Cookies stay good whatever changes, so their verifier is always 0. */
enum status do4_readdir(struct compound *compound)
{
	const nfs4_readdir *args = &compound->args.readdir;
	struct progress4 *progress = &compound->progress;
	struct rpc_writer *reply = &compound->base.reply;

	if (!progress->is_prepared) {
		enum status st = prepare_attributes(compound, &args->wanted, false);

		if (st != ST_OK)
			return st;
		if (args->cookie > 0 && args->cookie <= LAST_RESERVED_COOKIE)
			return refuse4(compound, NFSERR_BAD_COOKIE);
		progress->listing = (struct nfs_listing){
			.cookie = args->cookie,
			.limit = MIN(reply->size + args->count, reply_limit(compound)),
			.shows_sizes = has_attribute(&progress->attributes, ATTR4_SIZE) ||
				       has_attribute(&progress->attributes, ATTR4_CHANGE) ||
				       has_attribute(&progress->attributes, ATTR4_TIME_MODIFY),
			.put = put_entry,
		};
		progress->is_prepared = true;
		writer_u64(reply, 0);
	}
	return nfs_list(&compound->base, &compound->current.file, &progress->listing);
}

enum status do4_readlink(struct compound *compound)
{
	const struct files_target target = current_target(compound);
	char text[PATH_MAX];
	enum status st = S_ISLNK(compound->current.file.type)
				 ? files_readlink(compound->base.call, &target, text)
				 : refuse4(compound, NFS4ERR_WRONG_TYPE);

	if (st == ST_OK)
		writer_opaque(&compound->base.reply, text, strlen(text));
	return st;
}

static void put_change(struct compound *compound, const struct bracket *bracket)
{
	const nfs4_change_info info = change_info_of(compound->v4, bracket);

	writer_put(&compound->base.reply, nfs4_change_info, &info);
}

static enum status prepare_making(struct compound *compound, const nfs4_create *args,
				  struct nfs_making *making)
{
	enum status st = take_name4(compound, &compound->current.file, args->name, making->name);

	making->type = nfs_mode_to_make(args->node.type);
	if (st != ST_OK)
		return st;
	if (!making->type)
		return refuse4(compound, NFSERR_BADTYPE);
	if (S_ISBLK(making->type) || S_ISCHR(making->type))
		return refuse4(compound, NFSERR_PERM);
	if (S_ISLNK(making->type))
		making->text = args->node.nfs4_node_u.text;
	if (S_ISLNK(making->type) && making->text.size == 0)
		return ST_INVALID;
	return take_setting4(compound, &args->attrs, CAN_SET, &making->setting);
}

enum status do4_create(struct compound *compound)
{
	struct nfs_making *making = &compound->progress.making;
	enum status st = compound->progress.is_prepared
				 ? ST_OK
				 : prepare_making(compound, &compound->args.create, making);

	compound->progress.is_prepared = true;
	if (st == ST_OK)
		st = nfs_make(&compound->base, &compound->current.file, making);
	if (st != ST_OK)
		return st;
	set_current(compound, making->file);
	put_change(compound, &making->directory);
	put_what_was_made(compound, making);
	return ST_OK;
}

enum status do4_link(struct compound *compound)
{
	char name[NAME_MAX + 1];
	enum status st = take_name4(compound, &compound->current.file, compound->args.text, name);

	if (st == ST_OK && S_ISDIR(compound->saved.file.type))
		st = ST_IS_DIRECTORY;
	if (st == ST_OK)
		st = nfs_link(&compound->base, &compound->saved.file, &compound->current.file,
			      name);
	if (st == ST_OK)
		put_change(compound, &compound->base.brackets[0]);
	return st;
}

enum status do4_remove(struct compound *compound)
{
	char name[NAME_MAX + 1];
	enum status st = take_name4(compound, &compound->current.file, compound->args.text, name);

	if (st == ST_OK)
		st = nfs_remove(&compound->base, &compound->current.file, name, KIND_ANY);
	if (st == ST_OK)
		put_change(compound, &compound->base.brackets[0]);
	return st;
}

enum status do4_rename(struct compound *compound)
{
	const struct nfs_file *from = &compound->saved.file, *to = &compound->current.file;
	char old_name[NAME_MAX + 1], new_name[NAME_MAX + 1];
	enum status st = take_name4(compound, from, compound->args.rename.from, old_name);

	if (st == ST_OK)
		st = take_name4(compound, to, compound->args.rename.to, new_name);
	if (st == ST_OK)
		st = nfs_rename(&compound->base, from, old_name, to, new_name);
	if (st != ST_OK)
		return st;
	put_change(compound, &compound->base.brackets[0]);
	put_change(compound, &compound->base.brackets[1]);
	return ST_OK;
}
