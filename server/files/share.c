/* Shares: who may use each, and as which Unix account. */
#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/files/internal.h"
#include "util/log.h"
#include "util/text.h"

static struct vfs_identity *identity_new(uid_t uid, gid_t gid, const char *name)
{
	struct vfs_identity *identity;
	int count = 0;

	if (name)
		getgrouplist(name, gid, NULL, &count);
	identity = malloc(sizeof(*identity) + (size_t)count * sizeof(gid_t));
	if (!identity)
		return NULL;
	*identity = (struct vfs_identity){ uid, gid, count, (gid_t *)(identity + 1) };
	if (name && getgrouplist(name, gid, identity->groups, &identity->group_count) < 0)
		identity->group_count = count;
	return identity;
}

/* A root daemon acts as `run-as`, or else as the owner of the share's directory. */
static bool choose_identity(struct share *share, struct problem *problem)
{
	const struct share_config *config = share->config;
	const struct passwd *user;
	struct stat directory;
	uid_t uid;

	if (stat(config->path, &directory) != 0)
		return problem_set(problem, "%s: %s", config->path, strerror(errno));
	user = config->run_as ? getpwnam(config->run_as) : NULL;
	if (config->run_as && !user)
		return problem_set(problem, "run-as: this system has no user %s", config->run_as);
	if (geteuid() != 0)
		return !user || user->pw_uid == geteuid() ||
		       problem_set(problem, "run-as: only root can act as %s", config->run_as);
	uid = user ? user->pw_uid : directory.st_uid;
	if (uid == 0) {
		if (!user)
			log_warning(
				"share %s: root owns %s, so clients act as root there; run-as chooses another account",
				config->name, config->path);
		return true;
	}
	user = user ? user : getpwuid(uid);
	share->identity = user ? identity_new(uid, user->pw_gid, user->pw_name)
			       : identity_new(uid, directory.st_gid, NULL);
	return share->identity || problem_set(problem, "%s", strerror(ENOMEM));
}

/* What follows `directory` in `path`, or NULL if it is not above it. Both are canonical. */
static const char *path_below(const char *directory, const char *path)
{
	size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);

	if (strncmp(directory, path, length) != 0 || (path[length] && path[length] != '/'))
		return NULL;
	return path + length;
}

/* Serving a home directory must not serve the private key and the password hashes in it. */
static bool find_state(struct share *share, const char *state, struct problem *problem)
{
	char share_path[PATH_MAX], state_path[PATH_MAX];
	struct file_name name = { 0 };
	struct vfs_place place;
	enum status st;

	if (!realpath(share->config->path, share_path))
		return problem_set(problem, "%s: %s", share->config->path, strerror(errno));
	if (!realpath(state, state_path))
		return problem_set(problem, "%s: %s", state, strerror(errno));
	if (strcmp(share_path, state_path) == 0)
		return problem_set(problem,
				   "%s is the state directory; choose another with --state",
				   share_path);
	name.path = path_below(share_path, state_path);
	st = name.path ? vfs_resolve(share->export, &name, true, &place) : ST_OUTSIDE;
	if (st == ST_OUTSIDE || st == ST_DENIED) /* no client can get there either */
		return true;
	if (st != ST_OK)
		return problem_set(problem, "%s: %s", state, status_text(st));
	share->contains_state = true;
	share->state_id = place.attr.id;
	vfs_release(&place);
	return true;
}

bool share_hides_directory(const struct share *share, const struct file_id *directory)
{
	return share->contains_state &&
	       vfs_may_be_beneath(share->export, directory, &share->state_id);
}

bool share_hides(const struct share *share, const struct vfs_place *place)
{
	return share->contains_state &&
	       ((place->exists && file_id_equal(&place->attr.id, &share->state_id)) ||
		share_hides_directory(share, &place->parent_id));
}

bool shares_open(struct files *files, struct problem *problem)
{
	const struct config *config = files->config;

	files->shares = calloc(config->share_count, sizeof(*files->shares));
	if (!files->shares)
		return problem_set(problem, "%s", strerror(ENOMEM));
	for (size_t i = 0; i < config->share_count; i++) {
		struct share *share = &files->shares[i];

		share->config = &config->shares[i];
		share->export = vfs_export_open(files->vfs, share->config->path, problem);
		if (!share->export || !find_state(share, config->state, problem) ||
		    !choose_identity(share, problem))
			return problem_set(problem, "share %s: %s", share->config->name,
					   problem->text);
		if (share->config->local_access != LOCAL_NONE &&
		    !vfs_export_can_be_watched(share->export))
			share_warn_once(share, UNBACKED_FILESYSTEM);
	}
	return true;
}

void shares_close(struct files *files)
{
	for (size_t i = 0; files->shares && i < files->config->share_count; i++) {
		vfs_export_close(files->shares[i].export);
		free(files->shares[i].identity);
	}
	free(files->shares);
}

const char *files_share_name(struct files *files, size_t index)
{
	return index < files->config->share_count ? files->config->shares[index].name : NULL;
}

struct share_access files_share(struct files *files, size_t index)
{
	struct share *share = &files->shares[index];

	return (struct share_access){ share, !share->config->read_only, share->config, NULL };
}

const struct file_id *files_share_root(const struct share *share)
{
	return vfs_root_id(share->export);
}

static bool is_listed(const struct words *list, const struct caller *caller)
{
	for (size_t i = 0; i < list->count; i++)
		if (text_same_name(list->at[i], caller->user) ||
		    (!caller->is_guest && strcmp(list->at[i], "*") == 0))
			return true;
	return false;
}

enum status files_attach(struct files *files, const struct caller *caller, const char *name,
			 struct share_access *access)
{
	const struct share_config *config = config_find_share(files->config, name);
	bool unlisted_may_write;

	if (!config)
		return ST_NO_SHARE;
	if (caller->is_guest && !config->guest)
		return ST_DENIED;
	unlisted_may_write = config->read_list.count == 0 && config->write_list.count == 0;
	*access = files_share(files, (size_t)(config - files->config->shares));
	access->may_write = caller->has_all_shares || unlisted_may_write ||
			    is_listed(&config->write_list, caller);
	if (!access->may_write && !caller->is_guest && !is_listed(&config->read_list, caller))
		return ST_DENIED;
	access->may_write &= !config->read_only;
	return ST_OK;
}
