/* Finding files: the current and the saved one, and the root above the exports. */
#include "server/nfs/v4/compound.h"

#define ABOVE_EXPORTS ((struct nfs_file){ .type = S_IFDIR })

enum status check_regular(struct compound *compound, const struct nfs_file *file)
{
	if (S_ISREG(file->type) || S_ISDIR(file->type))
		return S_ISDIR(file->type) ? ST_IS_DIRECTORY : ST_OK;
	return refuse4(compound, S_ISLNK(file->type) ? NFS4ERR_SYMLINK : NFS4ERR_WRONG_TYPE);
}

static enum status check_directory(struct compound *compound, const struct nfs_file *file)
{
	bool follows = compound->number == NFS4_LOOKUP || compound->number == NFS4_LOOKUPP ||
		       compound->number == NFS4_OPEN;

	if (S_ISLNK(file->type) && follows)
		return refuse4(compound, NFS4ERR_SYMLINK);
	return S_ISDIR(file->type) ? ST_OK : ST_NOT_DIRECTORY;
}

enum status take_name4(struct compound *compound, const struct nfs_file *directory, span sent,
		       char name[NAME_MAX + 1])
{
	static const uint32_t errors[] = { [NAME_IS_EMPTY] = NFSERR_INVAL,
					   [NAME_IS_LONG] = NFSERR_NAMETOOLONG,
					   [NAME_IS_DOTS] = NFS4ERR_BADNAME,
					   [NAME_HAS_BAD_BYTE] = NFS4ERR_BADCHAR };
	enum name_fault fault = nfs_copy_name(sent, name);
	enum status st = check_directory(compound, directory);

	return st == ST_OK && fault != NAME_IS_GOOD ? refuse4(compound, errors[fault]) : st;
}

/* That its file is gone is left for the next operation to find. */
enum status do4_putfh(struct compound *compound)
{
	struct nfs_file file;
	enum status st = nfs_take_handle(&compound->base, compound->args.text, &file);

	if (st == ST_OK && file.export)
		st = nfs_enter(&compound->base, file.export);
	if (st == ST_OK)
		set_current(compound, file);
	return st;
}

enum status do4_putrootfh(struct compound *compound)
{
	set_current(compound, ABOVE_EXPORTS);
	return ST_OK;
}

enum status do4_getfh(struct compound *compound)
{
	nfs_put_handle(compound->base.nfs, &compound->base.reply, &compound->current.file);
	return ST_OK;
}

enum status do4_savefh(struct compound *compound)
{
	compound->saved = compound->current;
	return ST_OK;
}

enum status do4_restorefh(struct compound *compound)
{
	compound->current = compound->saved;
	return ST_OK;
}

static enum status move_to(struct compound *compound, const char *name)
{
	const struct files_target target = nfs_target(&compound->current.file, name);
	struct file_attr attr;
	enum status st = files_stat(compound->base.call, &target, &attr);

	if (st == ST_OK)
		set_current(compound, nfs_file_of(compound->current.file.export, &attr));
	return st;
}

enum status do4_lookup(struct compound *compound)
{
	char name[NAME_MAX + 1];
	enum status st = take_name4(compound, &compound->current.file, compound->args.text, name);
	const struct nfs_export *export;

	if (st != ST_OK || compound->current.file.export)
		return st == ST_OK ? move_to(compound, name) : st;
	export = nfs_export_named(compound->base.nfs, compound->args.text);
	if (!export || !nfs_export_admits(export, &compound->base.connection->peer))
		return ST_NOT_FOUND;
	set_current(compound, nfs_export_root(export));
	return ST_OK;
}

enum status do4_lookupp(struct compound *compound)
{
	const struct nfs_file *file = &compound->current.file;
	enum status st = check_directory(compound, file);

	if (st != ST_OK || !file->export)
		return st == ST_OK ? ST_NOT_FOUND : st;
	return nfs_is_export_root(file) ? do4_putrootfh(compound) : move_to(compound, "..");
}

static enum status put_flavors(struct compound *compound)
{
	writer_u32(&compound->base.reply, 1);
	writer_u32(&compound->base.reply, AUTH_SYS);
	compound->current.is_set = false;
	return ST_OK;
}

enum status do4_secinfo(struct compound *compound)
{
	enum status st = do4_lookup(compound);

	return st == ST_OK ? put_flavors(compound) : st;
}

enum status do4_secinfo_no_name(struct compound *compound)
{
	if (compound->args.number > NFS4_OF_PARENT)
		return ST_INVALID;
	if (compound->args.number == NFS4_OF_PARENT && !compound->current.file.export)
		return ST_NOT_FOUND;
	return put_flavors(compound);
}

static uint32_t xattr_rights(uint32_t rights)
{
	return (rights & NFS_ACCESS_READ ? NFS4_ACCESS_XAREAD | NFS4_ACCESS_XALIST : 0) |
	       (rights & NFS_ACCESS_MODIFY ? NFS4_ACCESS_XAWRITE : 0);
}

enum status do4_access(struct compound *compound)
{
	const struct nfs_file *file = &compound->current.file;
	uint32_t known = nfs_access_bits(file), allowed;
	enum status st = nfs_access(&compound->base, file, known, &allowed);

	if (st != ST_OK)
		return st;
	known = (known | (compound->head.minor > 1 ? xattr_rights(known) : 0)) &
		compound->args.number;
	writer_u32(&compound->base.reply, known);
	writer_u32(&compound->base.reply, known & (allowed | xattr_rights(allowed)));
	return ST_OK;
}
