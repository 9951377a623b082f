/* A file's data: reading and writing it, and what 4.2 adds for holes and copies (RFC 7862 15). */
#include "server/nfs/v4/compound.h"

/* At each try, since the state may have gone while the operation waited. */
static enum status find_target(struct compound *compound, nfs4_stateid state, uint32_t access)
{
	if (compound->base.has_changed)
		return ST_OK;
	return target_for(compound, &compound->current, state, access, &compound->progress.target);
}

enum status do4_read(struct compound *compound)
{
	const nfs4_read *args = &compound->args.read;
	struct nfs_reading reading = { .offset = args->range.offset,
				       .size = args->range.count,
				       .ahead = BYTES_PER_XDR_UNIT,
				       .is_last =
					       is_last_operation(compound) && !compound->caches };
	enum status st = find_target(compound, args->state, NFS4_SHARE_READ);

	if (st == ST_OK)
		st = nfs_read(&compound->base, &compound->progress.target, &reading);
	if (st != ST_OK)
		return st;
	writer_u32(&compound->base.reply, reading.is_at_end);
	nfs_put_data(&compound->base, &reading);
	return ST_OK;
}

enum status do4_write(struct compound *compound)
{
	const nfs4_write *args = &compound->args.write;
	struct progress4 *progress = &compound->progress;
	enum status st = args->stability > NFS_FILE_SYNC
				 ? ST_INVALID
				 : find_target(compound, args->state, NFS4_SHARE_WRITE);

	if (st == ST_OK)
		st = nfs_write(&compound->base, &compound->current.file, &progress->target,
			       args->offset, args->data, args->stability, &progress->written);
	if (st == ST_OK)
		writer_put(&compound->base.reply, nfs3_written, &progress->written);
	return st;
}

enum status do4_commit(struct compound *compound)
{
	const struct files_target target = current_target(compound);
	const nfs3_range *range = &compound->args.range;
	enum status st = range->count > UINT64_MAX - range->offset
				 ? ST_INVALID
				 : files_sync(compound->base.call, &target);

	if (st == ST_OK)
		writer_u64(&compound->base.reply, nfs_write_verifier(compound->base.nfs));
	return st;
}

static enum status change_space(struct compound *compound, enum space_change change)
{
	const nfs4_space *args = &compound->args.space;
	struct nfs_request *request = &compound->base;
	enum status st = find_target(compound, args->state, NFS4_SHARE_WRITE);

	if (st == ST_OK && !request->has_changed)
		st = files_change_space(request->call, &compound->progress.target, change,
					(struct extent){ args->range.offset, args->range.length },
					NULL);
	if (st != ST_OK)
		return st;
	nfs_note_change(request, &compound->current.file);
	return nfs_sync(request);
}

enum status do4_allocate(struct compound *compound)
{
	return change_space(compound, SPACE_ALLOCATE);
}

enum status do4_deallocate(struct compound *compound)
{
	return change_space(compound, SPACE_PUNCH);
}

/* The extents come first, since asking for them is what makes a holder write back. */
enum status do4_seek(struct compound *compound)
{
	const nfs4_seek *args = &compound->args.seek;
	const struct files_target *target = &compound->progress.target;
	enum status st = find_target(compound, args->state, NFS4_SHARE_READ);
	struct file_attr attr;
	struct extent data;
	size_t count = 1;
	uint64_t found;

	if (st == ST_OK && args->what != NFS4_DATA && args->what != NFS4_HOLE)
		st = refuse4(compound, NFS4ERR_UNION_NOTSUPP);
	if (st == ST_OK)
		st = files_extents(compound->base.call, target, MIN(args->offset, INT64_MAX), &data,
				   &count);
	if (st == ST_OK)
		st = files_stat(compound->base.call, target, &attr);
	if (st != ST_OK)
		return st;
	if (args->offset >= attr.size)
		return refuse4(compound, NFSERR_NXIO);
	if (args->what == NFS4_DATA)
		found = count ? data.offset : attr.size;
	else
		found = count && data.offset <= args->offset ? data.offset + data.length
							     : args->offset;
	writer_put(&compound->base.reply, nfs4_sought, &(nfs4_sought){ found >= attr.size, found });
	return ST_OK;
}

static enum status check_source(struct compound *compound, const nfs4_copy *args,
				struct progress4 *progress)
{
	const struct nfs_file *from = &compound->saved.file;
	enum status st = check_regular(compound, from);

	if (st != ST_OK || args->servers > 0)
		return st == ST_OK ? ST_UNSUPPORTED : st;
	if (from->export != compound->current.file.export)
		return ST_CROSS_DEVICE;
	if (nfs_file_equal(from, &compound->current.file))
		return ST_INVALID;
	st = target_for(compound, &compound->saved, args->from_state, NFS4_SHARE_READ,
			&progress->source);
	if (st == ST_OK && !progress->is_prepared)
		st = files_stat(compound->base.call, &progress->source, &progress->attr);
	progress->is_prepared = st == ST_OK;
	if (st == ST_OK &&
	    (args->from > progress->attr.size || args->count > progress->attr.size - args->from))
		return ST_INVALID;
	return st;
}

/* It is done before the reply, and so may be short. */
enum status do4_copy(struct compound *compound)
{
	const nfs4_copy *args = &compound->args.copy;
	struct progress4 *progress = &compound->progress;
	nfs4_copied result = { .stability = NFS_UNSTABLE,
			       .verifier = nfs_write_verifier(compound->base.nfs),
			       .is_consecutive = true,
			       .is_synchronous = true };
	enum status st = check_source(compound, args, progress);
	struct extent source = { args->from,
				 args->count ? args->count : progress->attr.size - args->from };

	if (st == ST_OK)
		st = find_target(compound, args->to_state, NFS4_SHARE_WRITE);
	if (st == ST_OK)
		st = files_copy(compound->base.call, &progress->source, &source, &progress->target,
				args->to, NULL);
	if (st != ST_OK)
		return st;
	compound->base.has_changed = true;
	result.count = source.length;
	writer_put(&compound->base.reply, nfs4_copied, &result);
	return ST_OK;
}
