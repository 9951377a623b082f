/* Attributes that a client sets, with SETATTR or as it makes a file. */
#include "server/nfs/v4/compound.h"

enum {
	BILLION = 1000000000,
	SERVERS_TIME = 0,
	CLIENTS_TIME = 1
};

/* A cursor whose first error sticks. */
struct values {
	XDR xdr;
	uint32_t error;
};

static bool take(struct values *values, xdrproc_t decode, void *value)
{
	if (values->error == NFS_OK && !decode(&values->xdr, value))
		values->error = NFS4ERR_BADXDR;
	return values->error == NFS_OK;
}

static void take_id(struct values *values, uint32_t *id)
{
	uint64_t number = 0;
	span text;

	if (!take(values, TAKES(span), &text))
		return;
	for (u_int i = 0; i < text.size && number < UINT32_MAX; i++)
		number = text.bytes[i] >= '0' && text.bytes[i] <= '9'
				 ? number * 10 + (uint64_t)(text.bytes[i] - '0')
				 : UINT32_MAX;
	if (text.size == 0)
		values->error = NFSERR_INVAL;
	else if (number >= UINT32_MAX)
		values->error = NFS4ERR_BADOWNER;
	*id = (uint32_t)number;
}

static void take_time(struct values *values, struct timespec *time)
{
	nfs4_time sent;

	if (!take(values, TAKES(nfs4_time), &sent))
		return;
	*time = (struct timespec){ sent.seconds, sent.nanoseconds };
	if (sent.nanoseconds >= BILLION)
		values->error = NFSERR_INVAL;
}

static void take_time_or_now(struct values *values, struct timespec *time)
{
	u_int how;

	if (!take(values, TAKES(u_int), &how))
		return;
	if (how == CLIENTS_TIME)
		take_time(values, time);
	else if (how == SERVERS_TIME)
		time->tv_nsec = UTIME_NOW;
	else
		values->error = NFS4ERR_BADXDR;
}

/* They come in the order of their numbers. */
static void take_values(struct values *values, const struct attribute_set *set,
			struct nfs_setting *setting)
{
	struct attr_change *change = &setting->change;

	setting->sets_size =
		has_attribute(set, ATTR4_SIZE) && take(values, TAKES(uint64_t), &setting->size);
	change->set_mode =
		has_attribute(set, ATTR4_MODE) && take(values, TAKES(u_int), &change->mode);
	change->set_uid = has_attribute(set, ATTR4_OWNER);
	change->set_gid = has_attribute(set, ATTR4_OWNER_GROUP);
	change->set_born = has_attribute(set, ATTR4_TIME_CREATE);
	if (change->set_uid)
		take_id(values, &change->uid);
	if (change->set_gid)
		take_id(values, &change->gid);
	if (has_attribute(set, ATTR4_TIME_ACCESS_SET))
		take_time_or_now(values, &change->accessed);
	if (change->set_born)
		take_time(values, &change->born);
	if (has_attribute(set, ATTR4_TIME_MODIFY_SET))
		take_time_or_now(values, &change->modified);
}

enum status take_setting4(struct compound *compound, const nfs4_attrs *sent, enum attribute_use use,
			  struct nfs_setting *setting)
{
	enum status st = take_attribute_set(compound, &sent->which, use, true,
					    &compound->progress.attributes);
	struct values values = { .error = NFS_OK };

	*setting = NFS_NO_SETTING;
	if (st != ST_OK)
		return st;
	xdrmem_create(&values.xdr, (char *)sent->values.bytes, sent->values.size, XDR_DECODE);
	take_values(&values, &compound->progress.attributes, setting);
	if (values.error == NFS_OK && xdr_getpos(&values.xdr) != sent->values.size)
		values.error = NFS4ERR_BADXDR;
	return values.error == NFS_OK ? ST_OK : refuse4(compound, values.error);
}

void put_what_was_made(struct compound *compound, const struct nfs_making *making)
{
	struct attribute_set set = { 0 };

	if (making->opened.action == ACTION_CREATED || making->is_repeated)
		set = compound->progress.attributes;
	if (making->opened.action == ACTION_OVERWRITTEN)
		mark_attribute(&set, ATTR4_SIZE, true);
	if (!nfs_acts_as_root(&compound->base)) {
		mark_attribute(&set, ATTR4_OWNER, false);
		mark_attribute(&set, ATTR4_OWNER_GROUP, false);
	}
	put_attribute_set(&compound->base.reply, &set);
}

static enum status prepare(struct compound *compound, const nfs4_setattr *args,
			   struct progress4 *progress)
{
	const struct nfs_file *file = &compound->current.file;
	enum status st = take_setting4(compound, &args->attrs, CAN_SET, &progress->setting);

	if (st != ST_OK || !progress->setting.sets_size)
		return st;
	if (!S_ISREG(file->type))
		return S_ISDIR(file->type) ? ST_IS_DIRECTORY : ST_INVALID;
	return target_for(compound, &compound->current, args->state, NFS4_SHARE_WRITE,
			  &progress->target);
}

enum status do4_setattr(struct compound *compound)
{
	struct progress4 *progress = &compound->progress;
	enum status st = progress->is_prepared
				 ? ST_OK
				 : prepare(compound, &compound->args.setattr, progress);

	progress->is_prepared = true;
	if (st == ST_OK)
		st = nfs_set(&compound->base, &compound->current.file, &progress->target,
			     &progress->setting);
	if (st == ST_OK)
		put_attribute_set(&compound->base.reply, &progress->attributes);
	return st;
}
