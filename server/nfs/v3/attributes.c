/* The attributes of files and of file systems. */
#include "server/nfs/v3/internal.h"

enum {
	BILLION = 1000000000,
	BLOCK = 4096,
	PREFERRED_LISTING = 64 * 1024
};

static nfs3_time time3(struct timespec time)
{
	return (nfs3_time){ (u_int)MAX(0, MIN(time.tv_sec, UINT32_MAX)), (u_int)time.tv_nsec };
}

static void put_plain(struct nfs_request *request, const struct file_attr *attr)
{
	const nfs3_attr wire = {
		.type = nfs_type_of(attr->mode),
		.mode = attr->mode & ALLPERMS,
		.links = attr->links,
		.uid = attr->uid,
		.gid = attr->gid,
		.size = attr->size,
		.used = attr->allocated,
		.major = attr->major,
		.minor = attr->minor,
		.filesystem = hash_more(request->export->tag, attr->id.filesystem),
		.file = attr->id.inode,
		.accessed = time3(attr->accessed),
		.modified = time3(attr->modified),
		.changed = time3(attr->changed),
	};

	writer_put(&request->reply, nfs3_attr, &wire);
}

void put_attr3(struct nfs_request *request, const struct file_attr *attr)
{
	writer_u32(&request->reply, attr != NULL);
	if (attr)
		put_plain(request, attr);
}

/* A client that is given `before` believes that it has seen every change up to `after`. */
void put_bracket3(struct nfs_request *request, const struct bracket *bracket)
{
	const struct file_attr *before = &bracket->before;
	bool has_before = bracket->has_after && bracket->is_exact;

	writer_u32(&request->reply, has_before);
	if (has_before)
		writer_put(&request->reply, nfs3_before,
			   &(nfs3_before){ before->size, time3(before->modified),
					   time3(before->changed) });
	put_attr3(request, bracket->has_after ? &bracket->after : NULL);
}

static bool take_time(const nfs3_new_time *sent, struct timespec *time)
{
	const nfs3_time *given = &sent->nfs3_new_time_u.time;

	if (sent->how == NFS3_SERVER_TIME)
		time->tv_nsec = UTIME_NOW;
	if (sent->how != NFS3_CLIENT_TIME)
		return true;
	*time = (struct timespec){ given->seconds, given->nanoseconds };
	return given->nanoseconds < BILLION;
}

enum status take_setting3(const nfs3_new_attr *sent, struct nfs_setting *setting)
{
	struct attr_change *change = &setting->change;

	*setting = NFS_NO_SETTING;
	change->set_mode = sent->mode != NULL;
	change->mode = sent->mode ? *sent->mode : 0;
	change->set_uid = sent->uid != NULL;
	change->uid = sent->uid ? *sent->uid : 0;
	change->set_gid = sent->gid != NULL;
	change->gid = sent->gid ? *sent->gid : 0;
	setting->sets_size = sent->size != NULL;
	setting->size = sent->size ? *sent->size : 0;
	return take_time(&sent->accessed, &change->accessed) &&
			       take_time(&sent->modified, &change->modified)
		       ? ST_OK
		       : ST_INVALID;
}

/* GETATTR or ACCESS is all that the server sees of an open. */
static enum status stat_file(struct call3 *call, struct file_attr *attr)
{
	const struct files_target target = nfs_target(&call->file, "");

	return files_stat_to_read(call->base.call, &target, attr);
}

enum status do3_getattr(struct call3 *call)
{
	enum status st = stat_file(call, &call->attr);

	if (st == ST_OK)
		put_plain(&call->base, &call->attr);
	return st;
}

static enum status check_guard(struct call3 *call, const nfs3_time *expected)
{
	struct file_attr attr;
	enum status st = stat_file(call, &attr);

	if (st == ST_OK && (time3(attr.changed).seconds != expected->seconds ||
			    time3(attr.changed).nanoseconds != expected->nanoseconds))
		return nfs_refuse(&call->base, NFS3ERR_NOT_SYNC);
	return st;
}

enum status do3_setattr(struct call3 *call)
{
	const nfs3_setattr *args = &call->args.setattr;
	const struct files_target target = nfs_target(&call->file, "");
	enum status st = ST_OK;

	if (!call->is_prepared)
		st = take_setting3(&args->attr, &call->setting);
	call->is_prepared = true;
	if (st == ST_OK && args->if_changed_at && !call->base.has_changed) /* again, after a wait */
		st = check_guard(call, args->if_changed_at);
	if (st == ST_OK)
		st = nfs_set(&call->base, &call->file, &target, &call->setting);
	if (st == ST_OK)
		put_bracket3(&call->base, &call->base.brackets[0]);
	return st;
}

/* For the procedures whose results begin with the file's attributes, which clients rely on. */
static enum status stat_first(struct call3 *call)
{
	enum status st = call->is_prepared ? ST_OK : stat_file(call, &call->attr);

	call->is_prepared = st == ST_OK;
	return st;
}

enum status do3_access(struct call3 *call)
{
	uint32_t allowed;
	enum status st = stat_first(call);

	if (st == ST_OK)
		st = nfs_access(&call->base, &call->file, call->args.access, &allowed);
	if (st != ST_OK)
		return st;
	put_attr3(&call->base, &call->attr);
	writer_u32(&call->base.reply, allowed);
	return ST_OK;
}

enum status do3_fsstat(struct call3 *call)
{
	const struct files_target target = nfs_target(&call->file, "");
	struct volume_space space;
	enum status st = stat_first(call);

	if (st == ST_OK)
		st = files_space(call->base.call, &target, &space);
	if (st != ST_OK)
		return st;
	put_attr3(&call->base, &call->attr);
	writer_put(&call->base.reply, nfs3_space,
		   &(nfs3_space){ space.total_bytes, space.free_bytes, space.available_bytes,
				  space.total_files, space.free_files, space.free_files, 0 });
	return ST_OK;
}

enum status do3_fsinfo(struct call3 *call)
{
	static const nfs3_info info = {
		.reads = { NFS_LARGEST_DATA, NFS_LARGEST_DATA, BLOCK },
		.writes = { NFS_LARGEST_DATA, NFS_LARGEST_DATA, BLOCK },
		.preferred_listing = PREFERRED_LISTING,
		.largest_file = INT64_MAX,
		.resolution = { 0, 1 },
		.properties = NFS3_HAS_LINKS | NFS3_HAS_SYMLINKS | NFS3_IS_HOMOGENEOUS |
			      NFS3_CAN_SET_TIME,
	};
	enum status st = stat_first(call);

	if (st != ST_OK)
		return st;
	put_attr3(&call->base, &call->attr);
	writer_put(&call->base.reply, nfs3_info, &info);
	return ST_OK;
}

enum status do3_pathconf(struct call3 *call)
{
	static const nfs3_limits limits = { .most_links = NFS_MOST_LINKS,
					    .longest_name = NAME_MAX,
					    .refuses_long_names = true,
					    .restricts_chown = true,
					    .preserves_case = true };
	enum status st = stat_first(call);

	if (st != ST_OK)
		return st;
	put_attr3(&call->base, &call->attr);
	writer_put(&call->base.reply, nfs3_limits, &limits);
	return ST_OK;
}
