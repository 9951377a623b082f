/* Extended attributes: users' own, and the one that gives the mount's status. */
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#include "client/mount/internal.h"
#include "util/json.h"

enum {
	STATUS_SLACK = 2048 /* it may grow between the call for its size and the call for it */
};

static bool is_users(const char *name)
{
	return strncmp(name, "user.", strlen("user.")) == 0;
}

static char *status_text_of(const struct mount *mount)
{
	const struct settings *settings = cache_settings(mount->session);
	struct cache_status status;
	json_t *object;
	char *text;

	cache_status(mount->session, &status);
	object = json_pack("{so sb ss ss ss}", "address", json_text(mount->options->address),
			   "connected", status.is_connected, "cache-level",
			   cache_level_names[settings->cache_level], "consistency",
			   consistency_names[settings->consistency], "reconnect",
			   reconnect_names[settings->reconnect]);
	for (int i = 0; i < COUNTERS; i++)
		json_object_set_new(object, counter_names[i],
				    json_integer((json_int_t)status.counters[i]));
	json_object_set_new(object, "last-failure",
			    *status.last_failure.text ? json_text(status.last_failure.text)
						      : json_null());
	text = json_dumps(object, JSON_COMPACT);
	json_decref(object);
	return text;
}

static void reply_value(fuse_req_t request, enum status st, const char *value, size_t size,
			size_t room)
{
	if (st != ST_OK || (room > 0 && size > room))
		reply_status(request, st == ST_OK ? ST_RANGE : st);
	else if (room == 0)
		fuse_reply_xattr(request, size);
	else
		fuse_reply_buf(request, value, size);
}

static void reply_with_status(fuse_req_t request, size_t room)
{
	char *text = status_text_of(mount_of(request));

	reply_value(request, text ? ST_OK : ST_NO_MEMORY, text,
		    text ? strlen(text) + (room ? 0 : STATUS_SLACK) : 0, room);
	free(text);
}

static void fetch(fuse_req_t request, fuse_ino_t node, const char *name, size_t room)
{
	char *value = malloc(MAX(room, 1));
	size_t size = room;
	enum status st =
		value ? cache_get_xattr(entry_of(request, node), name, value, &size) : ST_NO_MEMORY;

	reply_value(request, st, value, size, room);
	free(value);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t node, const char *name, size_t room)
{
	if (strcmp(name, STATUS_XATTR) == 0)
		reply_with_status(request, room);
	else if (is_users(name))
		fetch(request, node, name, room);
	else
		reply_status(request, ST_NO_XATTR);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t node, size_t room)
{
	fetch(request, node, NULL, room);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t node, const char *name, const char *value,
			size_t size, int flags)
{
	tn_xattr_disposition disposition = flags & XATTR_REPLACE ? TN_XATTR_EXISTING : TN_XATTR_ANY;

	if (flags & XATTR_CREATE)
		disposition = TN_XATTR_NEW;
	reply_status(request, is_users(name) ? cache_set_xattr(entry_of(request, node), name, value,
							       size, disposition)
					     : ST_UNSUPPORTED);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t node, const char *name)
{
	reply_status(request, is_users(name) ? cache_remove_xattr(entry_of(request, node), name)
					     : ST_NO_XATTR);
}

void add_xattr_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getxattr = on_getxattr;
	operations->listxattr = on_listxattr;
	operations->setxattr = on_setxattr;
	operations->removexattr = on_removexattr;
}
