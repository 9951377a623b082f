/* Extended attributes (RFC 8276). They are the file system's of the "user." kind, without that. */
#include <linux/limits.h>
#include <stdlib.h>

#include "server/nfs/v4/compound.h"

#define PREFIX "user."
#define PREFIX_SIZE (sizeof(PREFIX) - 1)

enum {
	EMPTY_LIST_SIZE = 16 /* a cookie, a count, and whether that is all */
};

static enum status take_key(span sent, char name[XATTR_NAME_MAX + 1])
{
	if (sent.size > XATTR_NAME_MAX - PREFIX_SIZE)
		return ST_NAME_TOO_LONG;
	if (sent.size == 0 || memchr(sent.bytes, '\0', sent.size))
		return ST_INVALID;
	memcpy(name, PREFIX, PREFIX_SIZE);
	memcpy(name + PREFIX_SIZE, sent.bytes, sent.size);
	name[PREFIX_SIZE + sent.size] = '\0';
	return ST_OK;
}

enum status do4_getxattr(struct compound *compound)
{
	const struct files_target target = current_target(compound);
	struct rpc_writer *reply = &compound->base.reply;
	char name[XATTR_NAME_MAX + 1], *room;
	enum status st = take_key(compound->args.text, name);
	size_t size = XATTR_SIZE_MAX, at;

	if (st != ST_OK || !compound->current.file.export)
		return st == ST_OK ? ST_NO_XATTR : st;
	room = writer_room_ahead(reply, 0, size, &at);
	st = room ? files_get_xattr(compound->base.call, &target, name, room, &size) : ST_NO_MEMORY;
	if (st == ST_OK)
		writer_take_ahead(reply, at, size);
	return st;
}

static enum status end_change(struct compound *compound, enum status st)
{
	struct nfs_request *request = &compound->base;
	nfs4_change_info info;

	if (st != ST_OK)
		return st == ST_TOO_BIG || st == ST_RANGE ? refuse4(compound, NFS4ERR_XATTR2BIG)
							  : st;
	nfs_note_change(request, &compound->current.file);
	info = change_info_of(compound->v4, &request->brackets[0]);
	st = nfs_sync(request);
	if (st == ST_OK)
		writer_put(&request->reply, nfs4_change_info, &info);
	return st;
}

enum status do4_setxattr(struct compound *compound)
{
	static const enum xattr_disposition dispositions[] = { [NFS4_XATTR_EITHER] = XATTR_ANY,
							       [NFS4_XATTR_CREATE] =
								       XATTR_MUST_BE_NEW,
							       [NFS4_XATTR_REPLACE] =
								       XATTR_MUST_EXIST };
	const nfs4_setxattr *args = &compound->args.setxattr;
	const struct files_target target = current_target(compound);
	char name[XATTR_NAME_MAX + 1];
	enum status st =
		args->how < ARRAY_SIZE(dispositions) ? take_key(args->name, name) : ST_INVALID;

	if (st == ST_OK && args->value.size > XATTR_SIZE_MAX)
		st = ST_TOO_BIG;
	if (st == ST_OK && !compound->base.has_changed)
		st = files_set_xattr(compound->base.call, &target, name, args->value.bytes,
				     args->value.size, dispositions[args->how]);
	return end_change(compound, st);
}

enum status do4_removexattr(struct compound *compound)
{
	const struct files_target target = current_target(compound);
	char name[XATTR_NAME_MAX + 1];
	enum status st = take_key(compound->args.text, name);

	if (st == ST_OK && !compound->base.has_changed)
		st = files_remove_xattr(compound->base.call, &target, name);
	return end_change(compound, st);
}

/* A cookie is the number of names that have been listed. */
static enum status put_keys(struct compound *compound, const char *names, size_t size)
{
	const nfs4_listxattrs *args = &compound->args.listxattrs;
	struct rpc_writer *reply = &compound->base.reply;
	size_t room = MIN(args->count, reply_limit(compound) - reply->size),
	       needed = EMPTY_LIST_SIZE;
	size_t cookie_at = reply->size, count_at;
	const char *name = names;
	uint32_t seen = 0, count = 0;

	writer_u64(reply, 0);
	count_at = writer_gap(reply);
	for (; name < names + size; name += strlen(name) + 1) {
		size_t length = strlen(name) - PREFIX_SIZE;

		if (strncmp(name, PREFIX, PREFIX_SIZE) != 0 || seen++ < args->cookie)
			continue;
		if (needed + BYTES_PER_XDR_UNIT + RNDUP(length) > room)
			break;
		needed += BYTES_PER_XDR_UNIT + RNDUP(length);
		writer_opaque(reply, name + PREFIX_SIZE, length);
		count++;
	}
	if (needed > room || (count == 0 && name < names + size))
		return refuse4(compound, NFSERR_TOOSMALL);
	writer_patch(reply, cookie_at + BYTES_PER_XDR_UNIT,
		     (uint32_t)MIN(args->cookie, seen) + count);
	writer_patch(reply, count_at, count);
	writer_u32(reply, name >= names + size);
	return ST_OK;
}

enum status do4_listxattrs(struct compound *compound)
{
	const struct files_target target = current_target(compound);
	size_t size = compound->current.file.export ? XATTR_LIST_MAX : 0;
	char *names = malloc(XATTR_LIST_MAX);
	enum status st = names ? ST_OK : ST_NO_MEMORY;

	if (st == ST_OK && size > 0)
		st = files_list_xattrs(compound->base.call, &target, names, &size);
	if (st == ST_OK)
		st = put_keys(compound, names, size);
	free(names);
	return st;
}
