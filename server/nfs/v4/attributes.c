/* Attributes (RFC 8881 5): which there are, and showing them. */
#include <stdio.h>

#include "server/nfs/v4/compound.h"
#include "util/clock.h"

enum {
	ATTRIBUTE_COUNT = 32 * ATTRIBUTE_WORDS,
	NEEDS_SPACE = 8,
	GET_AND_SET = CAN_GET | CAN_SET | CAN_SET_EXCLUSIVELY,
	ID_OF_TOP = 1 /* the root above the exports */
};

/* clang-format off */
static const struct {
	uint8_t uses;
	uint8_t width; /* in words, if it is always `value` */
	uint64_t value;
} attributes[ATTRIBUTE_COUNT] = {
	[ATTR4_SUPPORTED_ATTRS]    = { CAN_GET, 0, 0 },
	[ATTR4_TYPE]               = { CAN_GET, 0, 0 },
	[ATTR4_FH_EXPIRE_TYPE]     = { CAN_GET, 1, 0 }, /* never */
	[ATTR4_CHANGE]             = { CAN_GET, 0, 0 },
	[ATTR4_SIZE]               = { GET_AND_SET, 0, 0 },
	[ATTR4_LINK_SUPPORT]       = { CAN_GET, 1, true },
	[ATTR4_SYMLINK_SUPPORT]    = { CAN_GET, 1, true },
	[ATTR4_NAMED_ATTR]         = { CAN_GET, 1, false },
	[ATTR4_FSID]               = { CAN_GET, 0, 0 },
	[ATTR4_UNIQUE_HANDLES]     = { CAN_GET, 1, true },
	[ATTR4_LEASE_TIME]         = { CAN_GET, 0, 0 },
	[ATTR4_RDATTR_ERROR]       = { CAN_GET, 1, NFS_OK },
	[ATTR4_ACLSUPPORT]         = { CAN_GET, 1, 0 },
	[ATTR4_CANSETTIME]         = { CAN_GET, 1, true },
	[ATTR4_CASE_INSENSITIVE]   = { CAN_GET, 1, false },
	[ATTR4_CASE_PRESERVING]    = { CAN_GET, 1, true },
	[ATTR4_CHOWN_RESTRICTED]   = { CAN_GET, 1, true },
	[ATTR4_FILEHANDLE]         = { CAN_GET, 0, 0 },
	[ATTR4_FILEID]             = { CAN_GET, 0, 0 },
	[ATTR4_FILES_AVAIL]        = { CAN_GET | NEEDS_SPACE, 0, 0 },
	[ATTR4_FILES_FREE]         = { CAN_GET | NEEDS_SPACE, 0, 0 },
	[ATTR4_FILES_TOTAL]        = { CAN_GET | NEEDS_SPACE, 0, 0 },
	[ATTR4_HOMOGENEOUS]        = { CAN_GET, 1, true },
	[ATTR4_MAXFILESIZE]        = { CAN_GET, 2, INT64_MAX },
	[ATTR4_MAXLINK]            = { CAN_GET, 1, NFS_MOST_LINKS },
	[ATTR4_MAXNAME]            = { CAN_GET, 1, NAME_MAX },
	[ATTR4_MAXREAD]            = { CAN_GET, 2, NFS_LARGEST_DATA },
	[ATTR4_MAXWRITE]           = { CAN_GET, 2, NFS_LARGEST_DATA },
	[ATTR4_MODE]               = { GET_AND_SET, 0, 0 },
	[ATTR4_NO_TRUNC]           = { CAN_GET, 1, true },
	[ATTR4_NUMLINKS]           = { CAN_GET, 0, 0 },
	[ATTR4_OWNER]              = { GET_AND_SET, 0, 0 },
	[ATTR4_OWNER_GROUP]        = { GET_AND_SET, 0, 0 },
	[ATTR4_RAWDEV]             = { CAN_GET, 0, 0 },
	[ATTR4_SPACE_AVAIL]        = { CAN_GET | NEEDS_SPACE, 0, 0 },
	[ATTR4_SPACE_FREE]         = { CAN_GET | NEEDS_SPACE, 0, 0 },
	[ATTR4_SPACE_TOTAL]        = { CAN_GET | NEEDS_SPACE, 0, 0 },
	[ATTR4_SPACE_USED]         = { CAN_GET, 0, 0 },
	[ATTR4_TIME_ACCESS]        = { CAN_GET, 0, 0 },
	[ATTR4_TIME_ACCESS_SET]    = { CAN_SET, 0, 0 },
	[ATTR4_TIME_CREATE]        = { GET_AND_SET, 0, 0 },
	[ATTR4_TIME_DELTA]         = { CAN_GET, 0, 0 },
	[ATTR4_TIME_METADATA]      = { CAN_GET, 0, 0 },
	[ATTR4_TIME_MODIFY]        = { CAN_GET, 0, 0 },
	[ATTR4_TIME_MODIFY_SET]    = { CAN_SET, 0, 0 },
	[ATTR4_MOUNTED_ON_FILEID]  = { CAN_GET, 0, 0 },
	[ATTR4_SUPPATTR_EXCLCREAT] = { CAN_GET, 0, 0 },
	[ATTR4_XATTR_SUPPORT]      = { CAN_GET, 1, true },
	[ATTR4_OPEN_ARGUMENTS]     = { CAN_GET, 0, 0 },
};
/* clang-format on */

/* The first of the set that is not below `from`, or ATTRIBUTE_COUNT. */
static unsigned next_of(const struct attribute_set *set, unsigned from)
{
	for (; from < ATTRIBUTE_COUNT; from = (from | 31) + 1)
		if (set->words[from / 32] >> from % 32)
			return from + (unsigned)__builtin_ctz(set->words[from / 32] >> from % 32);
	return ATTRIBUTE_COUNT;
}

#define each_attribute(number, set)                                       \
	for (unsigned number = next_of(set, 0); number < ATTRIBUTE_COUNT; \
	     number = next_of(set, number + 1))

static unsigned uses_of(const struct compound *compound, unsigned number)
{
	return compound->head.minor > 1 || number <= ATTR4_SUPPATTR_EXCLCREAT
		       ? attributes[number].uses
		       : 0;
}

void put_attribute_set(struct rpc_writer *writer, const struct attribute_set *set)
{
	uint32_t count = ATTRIBUTE_WORDS;

	while (count > 0 && set->words[count - 1] == 0)
		count--;
	writer_u32(writer, count);
	for (uint32_t i = 0; i < count; i++)
		writer_u32(writer, set->words[i]);
}

static void put_those_for(struct compound *compound, unsigned any_use)
{
	struct attribute_set set = { 0 };

	for (unsigned number = 0; number < ATTRIBUTE_COUNT; number++)
		mark_attribute(&set, number, uses_of(compound, number) & any_use);
	put_attribute_set(&compound->base.reply, &set);
}

enum status take_attribute_set(struct compound *compound, const nfs4_bitmap *sent,
			       enum attribute_use use, bool is_strict, struct attribute_set *set)
{
	bool has_unknown = false, has_misused = false;

	*set = (struct attribute_set){ 0 };
	for (u_int i = 0; i < sent->words.words_len; i++) {
		if (i < ATTRIBUTE_WORDS)
			set->words[i] = sent->words.words_val[i];
		else
			has_unknown |= sent->words.words_val[i] != 0;
	}
	each_attribute(number, set)
	{
		unsigned uses = uses_of(compound, number);

		has_unknown |= !uses;
		has_misused |= uses && !(uses & use);
		mark_attribute(set, number, uses);
	}
	if (has_unknown && is_strict)
		return refuse4(compound, NFS4ERR_ATTRNOTSUPP);
	return has_misused ? ST_INVALID : ST_OK;
}

enum status prepare_attributes(struct compound *compound, const nfs4_bitmap *wanted, bool is_strict)
{
	const struct files_target target = current_target(compound);
	struct progress4 *progress = &compound->progress;
	enum status st =
		take_attribute_set(compound, wanted, CAN_GET, is_strict, &progress->attributes);

	if (st != ST_OK || !compound->current.file.export)
		return st;
	files_call_show_birth(compound->base.call,
			      has_attribute(&progress->attributes, ATTR4_TIME_CREATE));
	each_attribute(
		number,
		&progress->attributes) if (attributes[number].uses &
					   NEEDS_SPACE) return files_space(compound->base.call,
									   &target,
									   &progress->space);
	return ST_OK;
}

/*
 * The change time serves, once no further change can leave it as it is. Until then, and while a
 * holder has unwritten data, each answer gets a value that was never given before.
 */
uint64_t change_of(struct nfs4 *v4, const struct file_attr *attr)
{
	uint_fast64_t last, next;

	if (attr->version)
		return (uint64_t)timespec_ns(attr->changed);
	last = atomic_load(&v4->last_made_up_change);
	do
		next = MAX(last + 1, (uint64_t)timespec_ns(clock_wall()));
	while (!atomic_compare_exchange_weak(&v4->last_made_up_change, &last, next));
	return next;
}

nfs4_change_info change_info_of(struct nfs4 *v4, const struct bracket *bracket)
{
	static const struct file_attr unknown = { 0 };
	nfs4_change_info info = { .is_atomic = bracket->has_after && bracket->is_exact };

	info.before = change_of(v4, bracket->has_after ? &bracket->before : &unknown);
	info.after = change_of(v4, bracket->has_after ? &bracket->after : &unknown);
	return info;
}

static void put_change(struct compound *compound, const struct file_attr *attr)
{
	uint64_t change = change_of(compound->v4, attr);

	writer_u64(&compound->base.reply, change);
	if (!compound->new_delegation)
		return;
	pthread_mutex_lock(&compound->v4->lock);
	note_change_shown(compound, attr, change);
	pthread_mutex_unlock(&compound->v4->lock);
}

static void put_time(struct rpc_writer *writer, struct timespec time)
{
	writer_u64(writer, (uint64_t)time.tv_sec);
	writer_u32(writer, (uint32_t)time.tv_nsec);
}

/* A name would need a domain that both ends share. */
static void put_id(struct rpc_writer *writer, uint32_t id)
{
	char text[16];

	writer_opaque(writer, text, (size_t)snprintf(text, sizeof(text), "%u", id));
}

/* RFC 9754 3: the values that OPEN takes for its access, deny mode, wish, claim and kind of create.
 */
static void put_open_arguments(struct rpc_writer *writer)
{
	static const uint32_t wishes = 1 << 3 | 1 << 4 | 1 << 5;
	static const uint32_t claims = 1 << NFS4_BY_NAME | 1 << NFS4_RECLAIM |
				       1 << NFS4_DELEGATED_BY_NAME | 1 << NFS4_BY_HANDLE |
				       1 << NFS4_DELEGATED_BY_HANDLE;
	const uint32_t sets[] = { 0xe, 0xf, wishes, claims, 0xf };

	for (size_t i = 0; i < ARRAY_SIZE(sets); i++)
		put_attribute_set(writer, &(struct attribute_set){ { sets[i] } });
}

static void put_of_server(struct compound *compound, unsigned number)
{
	const struct volume_space *space = &compound->progress.space;
	struct rpc_writer *writer = &compound->base.reply;

	switch (number) {
	case ATTR4_SUPPORTED_ATTRS:
		put_those_for(compound, CAN_GET | CAN_SET);
		break;
	case ATTR4_SUPPATTR_EXCLCREAT:
		put_those_for(compound, CAN_SET_EXCLUSIVELY);
		break;
	case ATTR4_OPEN_ARGUMENTS:
		put_open_arguments(writer);
		break;
	case ATTR4_LEASE_TIME:
		writer_u32(writer, (uint32_t)(nfs4_lease_ms(compound->v4) / 1000));
		break;
	case ATTR4_TIME_DELTA:
		put_time(writer, (struct timespec){ 0, 1 });
		break;
	case ATTR4_FILES_AVAIL:
	case ATTR4_FILES_FREE:
		writer_u64(writer, space->free_files);
		break;
	case ATTR4_FILES_TOTAL:
		writer_u64(writer, space->total_files);
		break;
	case ATTR4_SPACE_AVAIL:
		writer_u64(writer, space->available_bytes);
		break;
	case ATTR4_SPACE_FREE:
		writer_u64(writer, space->free_bytes);
		break;
	case ATTR4_SPACE_TOTAL:
		writer_u64(writer, space->total_bytes);
		break;
	default:
		if (attributes[number].width == 2)
			writer_u32(writer, (uint32_t)(attributes[number].value >> 32));
		writer_u32(writer, (uint32_t)attributes[number].value);
	}
}

static void put_value(struct compound *compound, unsigned number, const struct nfs_file *file,
		      const struct file_attr *attr)
{
	struct rpc_writer *writer = &compound->base.reply;

	switch (number) {
	case ATTR4_TYPE:
		writer_u32(writer, nfs_type_of(attr->mode));
		break;
	case ATTR4_CHANGE:
		put_change(compound, attr);
		break;
	case ATTR4_SIZE:
		writer_u64(writer, attr->size);
		break;
	case ATTR4_FSID:
		writer_u64(writer, file->export ? file->export->tag : 0);
		writer_u64(writer, attr->id.filesystem);
		break;
	case ATTR4_FILEHANDLE:
		nfs_put_handle(compound->base.nfs, writer, file);
		break;
	case ATTR4_FILEID:
		writer_u64(writer, attr->id.inode);
		break;
	case ATTR4_MOUNTED_ON_FILEID:
		writer_u64(writer, nfs_is_export_root(file)
					   ? (file->export->tag & INT32_MAX) + ID_OF_TOP + 1
					   : attr->id.inode);
		break;
	case ATTR4_MODE:
		writer_u32(writer, attr->mode & ALLPERMS);
		break;
	case ATTR4_NUMLINKS:
		writer_u32(writer, attr->links);
		break;
	case ATTR4_OWNER:
		put_id(writer, attr->uid);
		break;
	case ATTR4_OWNER_GROUP:
		put_id(writer, attr->gid);
		break;
	case ATTR4_RAWDEV:
		writer_u32(writer, attr->major);
		writer_u32(writer, attr->minor);
		break;
	case ATTR4_SPACE_USED:
		writer_u64(writer, attr->allocated);
		break;
	case ATTR4_TIME_ACCESS:
		put_time(writer, attr->accessed);
		break;
	case ATTR4_TIME_CREATE:
		put_time(writer, attr->born);
		break;
	case ATTR4_TIME_METADATA:
		put_time(writer, attr->changed);
		break;
	case ATTR4_TIME_MODIFY:
		put_time(writer, attr->modified);
		break;
	default:
		put_of_server(compound, number);
	}
}

static void put_values(struct compound *compound, const struct nfs_export *export,
		       const struct file_attr *attr)
{
	const struct nfs_file file = nfs_file_of(export, attr);

	each_attribute(number, &compound->progress.attributes)
		put_value(compound, number, &file, attr);
}

void put_attributes(struct compound *compound, const struct nfs_export *export,
		    const struct file_attr *attr)
{
	struct rpc_writer *writer = &compound->base.reply;
	size_t at;

	put_attribute_set(writer, &compound->progress.attributes);
	at = writer_gap(writer);
	put_values(compound, export, attr);
	writer_patch(writer, at, (uint32_t)(writer->size - at - BYTES_PER_XDR_UNIT));
}

static enum status stat_current(struct compound *compound, const nfs4_bitmap *wanted,
				bool is_strict, struct file_attr *attr)
{
	const struct timespec started = compound->base.nfs->server->started;
	const struct files_target target = current_target(compound);
	enum status st = compound->progress.is_prepared
				 ? ST_OK
				 : prepare_attributes(compound, wanted, is_strict);

	compound->progress.is_prepared = st == ST_OK;
	if (st != ST_OK || compound->current.file.export)
		return st == ST_OK ? files_stat(compound->base.call, &target, attr) : st;
	*attr = (struct file_attr){
		.id.inode = ID_OF_TOP, .mode = S_IFDIR | 0555, .links = 2, .version = 1
	};
	attr->accessed = attr->modified = attr->changed = attr->born = started;
	return ST_OK;
}

enum status do4_getattr(struct compound *compound)
{
	struct file_attr attr;
	enum status st = stat_current(compound, &compound->args.bitmap, false, &attr);

	if (st == ST_OK)
		put_attributes(compound, compound->current.file.export, &attr);
	return st;
}

/* The values are put where a result would be, and taken back. */
static enum status compare(struct compound *compound, bool *are_same)
{
	const nfs4_attrs *sent = &compound->args.attrs;
	struct rpc_writer *reply = &compound->base.reply;
	size_t at = reply->size;
	struct file_attr attr;
	enum status st = stat_current(compound, &sent->which, true, &attr);

	if (st != ST_OK)
		return st;
	put_values(compound, compound->current.file.export, &attr);
	*are_same = !reply->has_failed && reply->size - at == sent->values.size &&
		    memcmp(reply->bytes + at, sent->values.bytes, sent->values.size) == 0;
	reply->size = at;
	return has_attribute(&compound->progress.attributes, ATTR4_RDATTR_ERROR) ? ST_INVALID
										 : ST_OK;
}

enum status do4_verify(struct compound *compound)
{
	bool are_same;
	enum status st = compare(compound, &are_same);

	return st == ST_OK && !are_same ? refuse4(compound, NFS4ERR_NOT_SAME) : st;
}

enum status do4_nverify(struct compound *compound)
{
	bool are_same;
	enum status st = compare(compound, &are_same);

	return st == ST_OK && are_same ? refuse4(compound, NFS4ERR_SAME) : st;
}
