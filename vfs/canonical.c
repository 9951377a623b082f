/* Following symbolic links and ".." inside an export, to get a path that has neither. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/text.h"
#include "vfs/internal.h"

enum {
	MOST_LINKS_FOLLOWED = 40
};

struct walk {
	struct vfs_export *export;
	char done[PATH_MAX]; /* canonical */
	char to_do[PATH_MAX];
	size_t asked_length; /* of the end of `to_do` that comes from no link */
	int links_followed;
};

static void step_back(struct walk *walk)
{
	char *slash = strrchr(walk->done, '/');

	*(slash ? slash : walk->done) = '\0';
}

static enum status step_down(struct walk *walk, const char *asked, enum name_matching matching)
{
	size_t used = strlen(walk->done), room = sizeof(walk->done) - used;
	char name[NAME_MAX + 1];
	enum status st;

	if (name_is_reserved(asked, strlen(asked)))
		return ST_DENIED;
	if (!text_copy(name, sizeof(name), asked))
		return ST_NAME_TOO_LONG;
	st = matching == MATCH_EXACT ? ST_OK
				     : match_entry(walk->export, walk->done, name, matching);
	if (st != ST_OK)
		return st;
	if ((size_t)snprintf(walk->done + used, room, "%s%s", used ? "/" : "", name) >= room)
		return ST_NAME_TOO_LONG;
	return ST_OK;
}

/* Leaves `target` empty if what the walk has reached is no link. */
static enum status read_target(struct walk *walk, bool is_last, char target[PATH_MAX])
{
	struct vfs_object link = { .export = walk->export };
	enum status st;
	struct stat file;

	target[0] = '\0';
	link.fd = open_beneath(walk->export->root, walk->done, O_PATH | O_NOFOLLOW, 0, true);
	if (link.fd < 0 && errno == ENOENT)
		return is_last ? ST_OK : ST_PATH_NOT_FOUND;
	if (link.fd < 0)
		return status_from_errno(errno);
	st = status_of_call(fstat(link.fd, &file));
	if (st == ST_OK && S_ISLNK(file.st_mode))
		st = vfs_readlink(&link, target);
	else if (st == ST_OK && !is_last && !S_ISDIR(file.st_mode))
		st = ST_NOT_DIRECTORY;
	close(link.fd);
	return st;
}

/* Replaces the link that the walk has reached by its target, in front of `rest`. */
static enum status splice_target(struct walk *walk, char target[PATH_MAX], const char *rest)
{
	size_t used = strlen(target), room = PATH_MAX - used;

	if (++walk->links_followed > MOST_LINKS_FOLLOWED)
		return ST_SYMLINK;
	if (target[0] == '/')
		return ST_OUTSIDE;
	if (rest && (size_t)snprintf(target + used, room, "/%s", rest) >= room)
		return ST_NAME_TOO_LONG;
	walk->asked_length = MIN(walk->asked_length, rest ? strlen(rest) : 0);
	text_copy(walk->to_do, sizeof(walk->to_do), target);
	step_back(walk);
	return ST_OK;
}

enum status make_canonical(struct vfs_export *export, char path[PATH_MAX], bool follow_last,
			   enum name_matching matching)
{
	struct walk walk = { .export = export, .asked_length = strlen(path) };
	char target[PATH_MAX], *rest = walk.to_do, *name;
	enum status st = ST_OK;

	text_copy(walk.to_do, sizeof(walk.to_do), path);
	while (st == ST_OK && (name = strsep(&rest, "/"))) {
		bool is_last = !rest || rest[strspn(rest, "/")] == '\0';
		bool from_link = strlen(name) + (rest ? 1 + strlen(rest) : 0) > walk.asked_length;
		enum name_matching how = is_last ? matching : MATCH_ANY_FORM;

		if (!*name || strcmp(name, ".") == 0)
			continue;
		if (strcmp(name, "..") == 0) {
			st = walk.done[0] ? ST_OK : ST_OUTSIDE;
			step_back(&walk);
			continue;
		}
		st = step_down(&walk, name,
			       from_link || matching == MATCH_EXACT ? MATCH_EXACT : how);
		if (st != ST_OK || (is_last && !follow_last))
			break;
		st = read_target(&walk, is_last, target);
		if (st == ST_OK && target[0]) {
			st = splice_target(&walk, target, rest);
			rest = walk.to_do;
		}
	}
	text_copy(path, PATH_MAX, walk.done);
	return st;
}
