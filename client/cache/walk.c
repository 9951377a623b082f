/* From a path to a directory and a name in it, through the cached names. */
#include <stdio.h>
#include <string.h>

#include "client/cache/internal.h"
#include "util/text.h"

enum {
	MOST_LINKS = 40
};

static enum status find_root(struct tenure *session)
{
	struct call call = { 0 };
	enum status st;

	if (session->root)
		return ST_OK;
	CALL_STEP(&call, TN_ACQUIRE, by_path("", false), acquire).rights =
		session_remembers(session) ? TN_CACHE_READ : 0;
	st = call_run(&call, session);
	if (st == ST_OK && !session->root)
		session->root = entry_get(session, &CALL_RESULT(&call, 0, acquired).attr.id);
	if (st == ST_OK && !session->root)
		st = ST_NO_MEMORY;
	if (st == ST_OK)
		grant_adopt_step(session->root, &call, 0, NULL);
	return call_end(&call, st);
}

static void move_to(struct place *place, struct entry *directory)
{
	entry_put(place->directory);
	place->directory = directory;
	place->leaf[0] = '\0';
}

/* Puts the text of the link at `leaf` in front of `rest`. */
static enum status insert_link(struct place *place, struct entry *link, char rest[PATH_MAX])
{
	struct tenure *session = link->session;
	char text[PATH_MAX], joined[PATH_MAX];
	enum status st;

	if (++place->links_followed > MOST_LINKS)
		return ST_SYMLINK;
	session_unlock(session);
	st = cache_read_link(link, text, sizeof(text));
	session_lock(session);
	if (st != ST_OK)
		return st;
	if (*text == '/')
		return ST_OUTSIDE;
	if (snprintf(joined, sizeof(joined), "%s/%s", text, rest) >= (int)sizeof(joined))
		return ST_NAME_TOO_LONG;
	text_copy(rest, PATH_MAX, joined);
	place->leaf[0] = '\0';
	return ST_OK;
}

/* A cached name says that it is a directory's, even if its attributes are out of date. */
static enum status step_in(struct place *place, char rest[PATH_MAX])
{
	const struct name *name = names_find(place->directory, place->leaf);
	struct entry *entry =
		name && S_ISDIR(name->type) ? look_up_cached(place->directory, place->leaf) : NULL;
	tn_attr attr = { .mode = S_IFDIR };
	enum status st = entry ? ST_OK : look_up(place->directory, place->leaf, &entry, &attr);

	if (st != ST_OK)
		return st == ST_NOT_FOUND ? ST_PATH_NOT_FOUND : st;
	if (S_ISDIR(attr.mode)) {
		entry_place(entry, place->directory, place->leaf);
		move_to(place, entry);
		return ST_OK;
	}
	st = S_ISLNK(attr.mode) ? insert_link(place, entry, rest) : ST_NOT_DIRECTORY;
	entry_put(entry);
	return st;
}

/* Moves the first name of `rest` to `leaf`. */
static enum status take_name(struct place *place, char rest[PATH_MAX])
{
	const char *start = rest + strspn(rest, "/");
	size_t length = strcspn(start, "/");
	const char *after = start + length + strspn(start + length, "/");

	if (length > NAME_MAX)
		return ST_NAME_TOO_LONG;
	memcpy(place->leaf, start, length);
	place->leaf[length] = '\0';
	memmove(rest, after, strlen(after) + 1);
	return ST_OK;
}

static enum status walk(struct place *place, char rest[PATH_MAX])
{
	enum status st = ST_OK;

	while (st == ST_OK && *rest && (st = take_name(place, rest)) == ST_OK) {
		if (strcmp(place->leaf, ".") == 0)
			place->leaf[0] = '\0';
		else if (strcmp(place->leaf, "..") == 0 && !place->directory->parent)
			st = ST_OUTSIDE;
		else if (strcmp(place->leaf, "..") == 0)
			move_to(place, entry_use(place->directory->parent));
		else if (*rest)
			st = step_in(place, rest);
	}
	return st;
}

enum status place_find(struct tenure *session, const char *path, struct place *place)
{
	char rest[PATH_MAX];
	enum status st;

	*place = (struct place){ 0 };
	if (!session->link)
		return ST_DISCONNECTED;
	patience_begin(session);
	if (snprintf(rest, sizeof(rest), "%s/%s", session->credentials.url.path, path) >=
	    (int)sizeof(rest))
		return ST_NAME_TOO_LONG;
	session_lock(session);
	st = find_root(session);
	place->directory = entry_use(session->root);
	return session_leave(session, st == ST_OK ? walk(place, rest) : st);
}

enum status place_follow(struct place *place)
{
	struct tenure *session = place->directory->session;
	char rest[PATH_MAX] = "";
	struct entry *entry;
	enum status st;
	tn_attr attr;

	session_lock(session);
	st = look_up(place->directory, place->leaf, &entry, &attr);
	if (st == ST_OK && S_ISLNK(attr.mode))
		st = insert_link(place, entry, rest);
	else if (st == ST_OK && ++place->links_followed > MOST_LINKS)
		st = ST_SYMLINK;
	entry_put(entry);
	return session_leave(session, st == ST_OK ? walk(place, rest) : st);
}

void place_leave(struct place *place)
{
	struct tenure *session = place->directory ? place->directory->session : NULL;

	if (!session)
		return;
	session_lock(session);
	entry_put(place->directory);
	session_unlock(session);
}

static enum status see_directory(struct entry *directory, struct sight *sight)
{
	enum status st = cache_stat(directory, sight);

	session_lock(directory->session);
	if (st == ST_OK && directory->holds++ == 0)
		entry_use(directory);
	return session_leave(directory->session, st);
}

enum status cache_find(struct tenure *session, const char *path, bool follow, struct sight *sight)
{
	struct place place;
	enum status st = place_find(session, path, &place);

	while (st == ST_OK) {
		st = *place.leaf ? cache_look_up(place.directory, place.leaf, sight)
				 : see_directory(place.directory, sight);
		if (st != ST_OK || !follow || !S_ISLNK(sight->attr.mode))
			break;
		cache_forget(sight->entry, 1);
		st = place_follow(&place);
	}
	place_leave(&place);
	return st;
}
