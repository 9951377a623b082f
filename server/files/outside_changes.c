/* A local program's changes, once they are made: what they break, and who is told. */
#include "server/files/internal.h"
#include "util/log.h"
#include "util/text.h"

#define CAUSE "local-change"

static const struct oplock_key nobody;

/* Locks its shard, and finds its node if it has one or has grants. */
static struct node *lock_node(struct files *files, const struct file_id *id)
{
	shard_lock(shard_of(files, id));
	shard_note_change(files, shard_of(files, id));
	return node_revive(files, id);
}

static void unlock_node(struct files *files, const struct file_id *id, struct node *node)
{
	if (node) {
		node_review(node);
		node_free_if_unused(node);
	}
	shard_unlock(shard_of(files, id));
}

/* Under a lease, only attributes can have changed. */
static void on_file_changed(void *context, const struct file_id *id, bool has_lost_name)
{
	struct node *node = lock_node(context, id);

	if (node && !has_lost_name && vfs_file_lease_state(&node->file) == LEASE_HELD)
		oplock_break_for_cause(&node->core, OP_SET_ATTRIBUTES, &nobody, CAUSE);
	else if (node)
		node_recall(node, CACHE_NONE, NULL, CAUSE);
	unlock_node(context, id, node);
}

static void break_directory(struct files *files, const struct file_id *id)
{
	struct node *node = lock_node(files, id);

	if (node)
		node_recall(node, CACHE_NONE, NULL, CAUSE);
	unlock_node(files, id, node);
}

static void follow_open_name(struct files *files, const struct outside_change *change)
{
	struct node *node = lock_node(files, change->file);
	struct link *link =
		node ? node_find_link(node, &change->at.directory, change->at.name) : NULL;

	if (link && change->action == OUTSIDE_RENAMED)
		link_move(link, &change->to.directory, change->to.name);
	else if (link && change->action == OUTSIDE_DELETED)
		link->gone = true;
	if (link)
		node_wake_waiters(node);
	unlock_node(files, change->file, node);
}

static void break_if_beneath(struct node *node, void *context)
{
	const struct outside_change *change = context;

	if (!node_has_covered_name_beneath(node, change->file))
		return;
	oplock_break_for_cause(&node->core, OP_RENAME_PARENT, &nobody, CAUSE);
	node_review(node);
}

static void tell(struct files *files, const struct outside_name *name, const char *new_name,
		 enum change_action action, unsigned filter)
{
	watches_tell_of_outside(
		files, &(struct change){ &name->directory, name->name, new_name, action, filter });
}

static void tell_of_name(struct files *files, const struct outside_change *change)
{
	unsigned filter = change->is_directory ? WATCH_DIRECTORY_NAME : WATCH_FILE_NAME;
	bool is_renamed = change->action == OUTSIDE_RENAMED;

	if (is_renamed && file_id_equal(&change->at.directory, &change->to.directory)) {
		tell(files, &change->at, change->to.name, CHANGE_RENAMED_FROM, filter);
		return;
	}
	tell(files, &change->at, NULL,
	     change->action == OUTSIDE_ADDED ? CHANGE_ADDED : CHANGE_REMOVED, filter);
	if (is_renamed)
		tell(files, &change->to, NULL, CHANGE_ADDED, filter);
}

/* inotify does not say which attribute it was. */
static void take_modification(struct files *files, const struct outside_change *change)
{
	const unsigned attributes =
		WATCH_ATTRIBUTES | WATCH_SECURITY | WATCH_ACCESSED | WATCH_XATTRS;

	break_listing(files, &change->at.directory, &nobody);
	tell(files, &change->at, NULL, CHANGE_MODIFIED,
	     WATCH_MODIFIED | (change->action == OUTSIDE_WRITTEN ? WATCH_SIZE : attributes));
}

static void on_entry_changed(void *context, const struct outside_change *change)
{
	struct files *files = context;
	bool has_moved = change->action == OUTSIDE_RENAMED || change->action == OUTSIDE_MOVED_AWAY;

	atomic_store(&files->outside.had_news, true);
	if (change->action == OUTSIDE_WRITTEN || change->action == OUTSIDE_ATTRIBUTES) {
		take_modification(files, change);
		return;
	}
	atomic_fetch_add(&files->name_changes, 1);
	break_directory(files, &change->at.directory);
	if (change->action == OUTSIDE_RENAMED)
		break_directory(files, &change->to.directory);
	if (change->file && change->action != OUTSIDE_ADDED)
		follow_open_name(files, change);
	if (change->file && change->is_directory && has_moved) {
		atomic_fetch_add(&files->directory_renames_done, 1);
		nodes_each(files, NODES_IN_USE, break_if_beneath, (void *)change);
	}
	tell_of_name(files, change);
}

static void on_listener_behind(void *context, const struct file_id *directory)
{
	struct node *node = lock_node(context, directory);

	if (node)
		watches_disarm(node);
	unlock_node(context, directory, node);
}

static void doubt_node(struct node *node, void *context)
{
	if (atomic_load(&node->may_be_covered))
		node_recall(node, CACHE_NONE, NULL, "overflow");
	watches_disarm(node);
	node_review(node);
	node_free_if_unused(node);
}

static void on_lost_track(void *context)
{
	struct files *files = context;

	log_info("local programs have made more changes than inotify could queue; recalling all");
	atomic_fetch_add(&files->name_changes, 1);
	atomic_fetch_add(&files->overflows, 1);
	nodes_each(files, NODES_REVIVED, doubt_node, NULL);
}

struct outside_handlers outside_handlers(struct files *files)
{
	return (struct outside_handlers){ on_entry_changed, on_file_changed, on_listener_behind,
					  on_lost_track, files };
}
