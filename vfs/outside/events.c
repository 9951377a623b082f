/* Taking inotify's events, and telling of those that are not this daemon's own. */
#include <poll.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "vfs/outside/watcher.h"

enum {
	ENTRY_EVENTS = IN_CREATE | IN_DELETE | IN_MOVED_FROM | IN_MOVED_TO,
	LARGEST_EVENT = sizeof(struct inotify_event) + NAME_MAX + 1,
	MOST_READS = 64, /* before the suspects have their turn */
	JUDGED_SLOTS = 256
};

/* One read. All of its events came before anything is looked at, so one look at a name will do. */
struct batch {
	struct watcher *watcher;
	size_t size, at;
	uint64_t judged[JUDGED_SLOTS];
	char bytes[32 * KIB];
};

struct event {
	uint32_t mask, cookie;
	const char *name;	 /* empty if it concerns the watched file itself */
	struct watched *watched; /* with a use; NULL if its watch has been removed */
	struct vfs_export *export;
	bool comes_from_tree; /* by a rename, so all below it is watched already */

	bool is_there; /* whether the name leads to a file now */
	struct sighting now;
	uint64_t names_moment;
};

/* Functions here are called with the watcher's lock, which they give up to look or to tell. */

static bool peek(const struct batch *batch, struct inotify_event *raw)
{
	if (batch->at >= batch->size)
		return false;
	memcpy(raw, batch->bytes + batch->at, sizeof(*raw));
	return true;
}

static bool next_event(struct batch *batch, struct event *event)
{
	struct inotify_event raw;

	if (!peek(batch, &raw))
		return false;
	event->mask = raw.mask;
	event->cookie = raw.cookie;
	event->name = raw.len ? batch->bytes + batch->at + sizeof(raw) : "";
	event->watched = watched_use(batch->watcher, watched_by_watch(batch->watcher, raw.wd));
	event->export = event->watched ? event->watched->export : NULL;
	event->is_there = event->comes_from_tree = false;
	batch->at += sizeof(raw) + raw.len;
	return true;
}

static void look(struct watcher *watcher, struct event *event)
{
	struct vfs_export *export = event->export;
	char path[PATH_MAX];

	watcher_unlock(watcher);
	event->names_moment = names_moment(watcher->vfs->names);
	event->now.moment = watcher_moment(watcher);
	event->is_there = export &&
			  watched_path(watcher, export, event->watched, event->name, path) &&
			  stat_at(export, export->root, path, &event->now.attr) == ST_OK;
	watcher_lock(watcher);
}

static const struct file_id *file_there(const struct event *event)
{
	return event->is_there ? &event->now.attr.id : NULL;
}

static struct outside_name name_of(const struct event *event)
{
	return (struct outside_name){ event->watched->id, event->name };
}

static void tell_of_entry(struct watcher *watcher, const struct outside_change *change)
{
	watcher_unlock(watcher);
	watcher->handlers.entry_changed(watcher->handlers.context, change);
	watcher_lock(watcher);
}

/* The record may be gone afterwards, unless the caller has a use of it. */
static void tell_of_file(struct watcher *watcher, struct watched *watched, bool has_lost_name)
{
	const struct file_id id = watched->id;

	stamps_doubt(watched);
	if (has_lost_name)
		watched_detach(watcher, watched);
	if (!watched->is_covered)
		return;
	watcher_unlock(watcher);
	watcher->handlers.file_changed(watcher->handlers.context, &id, has_lost_name);
	watcher_lock(watcher);
}

static void examine(struct watcher *watcher, struct watched *watched)
{
	struct vfs_export *export = watched->export;
	uint64_t moment = watcher_moment(watcher);
	enum verdict verdict = VERDICT_CHANGED;
	struct watched *parent;
	struct sighting now;
	bool is_found;

	if (!export)
		return;
	watcher_unlock(watcher);
	is_found = watched_locate_surely(watcher, export, watched, &now) == BACKED;
	watcher_lock(watcher);
	if (watched->is_unlinked) {
		watched_detach(watcher, watched);
		return;
	}
	if (is_found)
		verdict = stamps_judge(watched, &now);
	else if (!stamp_is_settled(&watched->whole, moment))
		verdict = VERDICT_UNDECIDED;
	if (verdict == VERDICT_UNDECIDED)
		watched_suspect(watcher, watched);
	if (verdict != VERDICT_CHANGED)
		return;
	/* A mount changes where a name leads, and gives no event. */
	parent = !is_found && watched->is_directory ? watched_use(watcher, watched->parent) : NULL;
	tell_of_file(watcher, watched, !is_found);
	if (parent)
		tell_of_file(watcher, parent, false);
	watched_put(watcher, parent);
}

/* Returns whether some have to be examined again. */
static bool examine_suspects(struct watcher *watcher)
{
	struct list suspects, *at;

	list_take_all(&suspects, &watcher->suspects);
	while ((at = list_pop(&suspects))) {
		struct watched *watched = container_of(at, struct watched, suspect);

		examine(watcher, watched);
		watched_put(watcher, watched);
	}
	return !list_empty(&watcher->suspects);
}

static bool was_judged(struct batch *batch, const struct event *event)
{
	uint64_t code = hash_more(hash_more(event->watched->id.inode, event->mask & IN_ATTRIB),
				  hash_bytes(event->name, strlen(event->name)));
	uint64_t *slot = &batch->judged[code % JUDGED_SLOTS];
	bool was = *slot == code;

	/* A close is told to no listener, so a write after it must be looked at again. */
	if (!(event->mask & IN_CLOSE_WRITE))
		*slot = code;
	return was;
}

/* Whether the change of the file that is there is news to those who listen. */
static bool judge_file(struct watcher *watcher, const struct event *event)
{
	struct watched *watched = watched_find(watcher, &event->now.attr.id);
	enum verdict verdict = watched ? stamps_judge(watched, &event->now) : VERDICT_CHANGED;

	if (verdict == VERDICT_SAME)
		return !watched->is_own;
	if (verdict == VERDICT_UNDECIDED && watched->is_covered)
		watched_suspect(watcher, watched);
	if (verdict == VERDICT_CHANGED && watched)
		tell_of_file(watcher, watched, false);
	return verdict == VERDICT_CHANGED;
}

static void take_modification(struct batch *batch, struct event *event)
{
	struct watcher *watcher = batch->watcher;
	struct watched *named = watched_by_name(watcher, event->watched, event->name, NULL);

	if (((event->mask & IN_CLOSE_WRITE) && !(named && named->is_current)) ||
	    was_judged(batch, event))
		return;
	look(watcher, event);
	expectation_await_making(watcher, event->watched, event->name);
	named = watched_by_name(watcher, event->watched, event->name, file_there(event));
	if (named)
		watched_suspect(watcher, named);
	if (event->is_there && judge_file(watcher, event) && !(event->mask & IN_CLOSE_WRITE))
		tell_of_entry(watcher, &(struct outside_change){
					       event->mask & IN_ATTRIB ? OUTSIDE_ATTRIBUTES
								       : OUTSIDE_WRITTEN,
					       name_of(event), .file = file_there(event) });
}

/* Tells of the files that had the name and do not have it now. Returns whether there was one. */
static bool take_name_away(struct watcher *watcher, const struct event *event, struct file_id *last)
{
	struct watched *watched;
	bool any = false;

	while ((watched =
			watched_by_name(watcher, event->watched, event->name, file_there(event)))) {
		any = true;
		*last = watched->id;
		if (event->export && !(event->mask & IN_MOVED_FROM))
			search_note_unseen(event->export, last);
		tell_of_file(watcher, watched, true);
	}
	return any;
}

/* What has come into a tree must be watched, and may have filled up before it was. */
static void take_arrival(struct watcher *watcher, const struct event *event, bool is_own)
{
	const struct file_attr *attr = &event->now.attr;
	struct watched *watched = watched_use(watcher, watched_find(watcher, &attr->id));
	bool joins_tree = S_ISDIR(attr->mode) && watched_tree(event->watched) &&
			  !(watched && watched->watch >= 0 && event->comes_from_tree);
	struct sighting now;

	watcher_unlock(watcher);
	if (!is_own && (watched || joins_tree || (event->mask & IN_MOVED_TO)))
		names_follow(watcher->vfs->names, &attr->id, &event->watched->id, event->name,
			     has_other_names(attr), event->names_moment);
	if (joins_tree)
		tree_add(watcher, event->export, &attr->id, event->mask & IN_CREATE);
	else if (watched)
		watched_locate_surely(watcher, event->export, watched, &now);
	watcher_lock(watcher);
	if (watched && watched->is_covered && !is_own)
		watched_suspect(watcher, watched);
	watched_put(watcher, watched);
}

static bool is_reserved(const struct event *event)
{
	return name_is_reserved(event->name, strlen(event->name));
}

/* Deals with it if it is this daemon's own, or of no interest. */
static bool is_outside_entry(struct watcher *watcher, struct event *event)
{
	if (!event->watched || is_reserved(event))
		return false;
	if (!expectation_take(watcher, event->watched, event->name, event->mask & ENTRY_EVENTS))
		return true;
	if (event->mask == (IN_MOVED_TO | IN_ISDIR) && watched_tree(event->watched)) {
		look(watcher, event);
		if (event->is_there)
			take_arrival(watcher, event, true);
	}
	return false;
}

/* `from` or `to` may be NULL. */
static void take_outside_entry(struct watcher *watcher, struct event *from, struct event *to)
{
	struct event *first = from ? from : to;
	struct outside_change change = { .is_directory = first->mask & IN_ISDIR };
	struct file_id left, replaced;

	if (from) {
		stamps_doubt(from->watched);
		look(watcher, from);
		change.file = take_name_away(watcher, from, &left) ? &left : NULL;
		change.action = from->mask & IN_DELETE ? OUTSIDE_DELETED : OUTSIDE_MOVED_AWAY;
	}
	if (to) {
		stamps_doubt(to->watched);
		look(watcher, to);
		if (to->mask & IN_MOVED_TO)
			take_name_away(watcher, to, &replaced);
		change.file = file_there(to);
		change.action = from ? OUTSIDE_RENAMED : OUTSIDE_ADDED;
		change.to = name_of(to);
	}
	change.at = name_of(first);
	tell_of_entry(watcher, &change);
	if (to && to->is_there)
		take_arrival(watcher, to, false);
}

/* The two halves of a rename nearly always follow each other. */
static void take_entry(struct batch *batch, struct event *event)
{
	struct watcher *watcher = batch->watcher;
	struct event second = { 0 }, *from = NULL, *to = NULL;
	struct inotify_event raw;

	if (is_outside_entry(watcher, event))
		*(event->mask & (IN_DELETE | IN_MOVED_FROM) ? &from : &to) = event;
	if ((event->mask & IN_MOVED_FROM) && peek(batch, &raw) && (raw.mask & IN_MOVED_TO) &&
	    raw.cookie == event->cookie && next_event(batch, &second)) {
		second.comes_from_tree = watched_tree(event->watched) != NULL;
		to = is_outside_entry(watcher, &second) ? &second : NULL;
	}
	if (from || to)
		take_outside_entry(watcher, from, to);
	watched_put(watcher, second.watched);
}

/* Watches stay on their inodes, but any name may have changed. */
static void lose_track(struct watcher *watcher)
{
	hash_each(at, &watcher->by_id) {
		struct watched *watched = container_of(at, struct watched, by_id);

		stamps_doubt(watched);
		watched_suspect(watcher, watched);
	}
	watcher_unlock(watcher);
	watcher->handlers.lost_track(watcher->handlers.context);
	watcher_lock(watcher);
}

static void take_event(struct batch *batch, struct event *event)
{
	struct watcher *watcher = batch->watcher;

	if (event->mask & IN_Q_OVERFLOW) {
		lose_track(watcher);
	} else if (event->mask & ENTRY_EVENTS) {
		take_entry(batch, event);
	} else if (!event->watched || is_reserved(event)) {
		return;
	} else if (event->mask & IN_IGNORED) {
		watched_lose_watch(watcher, event->watched);
		if (!event->watched->is_unlinked)
			tell_of_file(watcher, event->watched, true);
	} else if (*event->name) {
		take_modification(batch, event);
	} else {
		watched_suspect(watcher, event->watched);
	}
}

/* Without the lock. Returns whether the queue was emptied. */
static bool take_batch(struct watcher *watcher)
{
	uint64_t moment = watcher_moment(watcher);
	struct batch batch = { .watcher = watcher };
	ssize_t size = read(watcher->inotify, batch.bytes, sizeof(batch.bytes));
	bool is_empty = size <= (ssize_t)(sizeof(batch.bytes) - 2 * (size_t)LARGEST_EVENT);
	struct event event;

	batch.size = size > 0 ? (size_t)size : 0;
	for (bool any = true; any;) {
		watcher_lock(watcher);
		any = next_event(&batch, &event);
		if (any) {
			take_event(&batch, &event);
			watched_put(watcher, event.watched);
		} else if (is_empty) {
			expectations_expire(watcher, moment);
		}
		watcher_unlock(watcher);
	}
	return is_empty;
}

bool vfs_take_changes(struct vfs *vfs)
{
	struct watcher *watcher = vfs->watcher;
	bool is_empty = false, has_suspects;

	if (!watcher)
		return false;
	vfs_act_as(NULL);
	pthread_mutex_lock(&watcher->reading);
	atomic_store(&watcher->is_reading, true);
	for (int reads = 0; !is_empty && reads < MOST_READS; reads++)
		is_empty = take_batch(watcher);
	watcher_lock(watcher);
	has_suspects = examine_suspects(watcher);
	watcher_unlock(watcher);
	atomic_store(&watcher->is_reading, false);
	pthread_mutex_unlock(&watcher->reading);
	return has_suspects || !is_empty;
}

void vfs_look_round(struct vfs *vfs)
{
	struct watcher *watcher = vfs->watcher;

	if (!watcher)
		return;
	watcher_lock(watcher);
	if (poll(&(struct pollfd){ watcher->mounts, POLLPRI, 0 }, 1, 0) > 0)
		hash_each(at, &watcher->by_watch)
			watched_suspect(watcher, container_of(at, struct watched, by_watch));
	listeners_review(watcher);
	watcher_unlock(watcher);
}

bool vfs_has_changes(struct vfs *vfs)
{
	int queued = 0;

	return vfs->watcher && (ioctl(vfs->watcher->inotify, FIONREAD, &queued) != 0 ||
				queued > 0 || atomic_load(&vfs->watcher->is_reading));
}
