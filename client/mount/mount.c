/* A mount from beginning to end. */
#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/mount/internal.h"
#include "util/path.h"

enum {
	MOST_THREADS = 4096, /* each program that waits for a lock has one */
	MOST_IDLE_THREADS = 16,
	DRAIN_POLL_MS = 10,
	LAST_WAIT_MS = 10000 /* for a server that is away, with writes still held */
};

/* The caller frees it. */
static char *find_mount_point(const char *directory)
{
	char *whole = realpath(directory, NULL);
	struct stat found;
	int error = !whole || stat(whole, &found) != 0 ? errno
		    : S_ISDIR(found.st_mode)	       ? 0
						       : ENOTDIR;

	if (!error)
		return whole;
	log_error("%s: %s%s", directory, strerror(error),
		  error == ENOTCONN ? "; end the mount that is left there with fusermount3 -u"
				    : "");
	free(whole);
	return NULL;
}

/* The daemon leaves the directory that it was started in. */
static bool make_absolute(char **path, struct problem *problem)
{
	char *here, *whole;

	if (!*path || **path == '/')
		return true;
	here = getcwd(NULL, 0);
	whole = here ? path_join(here, *path) : NULL;
	free(here);
	if (!whole)
		return problem_set(problem, "%s: %s", *path, strerror(errno));
	free(*path);
	*path = whole;
	return true;
}

static bool settle_paths(struct settings *settings, struct problem *problem)
{
	char *state = path_of_state(settings->state, problem);

	free(settings->state);
	settings->state = state;
	return state && make_absolute(&settings->state, problem) &&
	       make_absolute(&settings->cache_dir, problem);
}

static bool reach_share(struct mount *mount, struct settings *settings, struct problem *problem)
{
	const struct url *url = &mount->options->url;
	struct sight root;
	enum status st;

	mount->session = tenure_new();
	if (!mount->session)
		return problem_set(problem, "%s", tenure_error());
	if (!settle_paths(settings, problem))
		return false;
	cache_take_settings(mount->session, settings);
	if (cache_connect(mount->session, url, ASK_IF_NEEDED, problem) != ST_OK)
		return false;
	st = cache_find(mount->session, "", true, &root);
	if (st == ST_OK && !S_ISDIR(root.attr.mode))
		st = ST_NOT_DIRECTORY;
	if (st != ST_OK)
		return problem_set(problem, "%s%s%s: %s", url->share, *url->path ? "/" : "",
				   url->path, status_text(st));
	mount->root = root.entry;
	mount->filesystem = root.attr.id.filesystem;
	return true;
}

/* With others let in, the kernel checks the modes, since to the server they are all one account. */
static char *kernel_options(const struct mount *mount)
{
	const struct mount_options *options = mount->options;
	char *list = NULL, *name;
	int failures;

	if (asprintf(&name, "fsname=%s", options->address) < 0)
		return NULL;
	failures =
		fuse_opt_add_opt_escaped(&list, name) + fuse_opt_add_opt(&list, "subtype=tenure");
	free(name);
	if (options->is_read_only || !cache_may_write(mount->session))
		failures += fuse_opt_add_opt(&list, "ro");
	if (options->forbids_exec)
		failures += fuse_opt_add_opt(&list, "noexec");
	if (options->allows_others)
		failures += fuse_opt_add_opt(&list, "allow_other,default_permissions");
	if (failures == 0)
		return list;
	free(list);
	return NULL;
}

static struct fuse_session *new_fuse_session(struct mount *mount)
{
	struct fuse_lowlevel_ops operations = { .init = choose_features };
	char *list = kernel_options(mount),
	     *words[] = { (char *)"tenure", (char *)"-o", list, NULL };
	struct fuse_args arguments = FUSE_ARGS_INIT(3, words);
	struct fuse_session *fuse;

	if (!list)
		return NULL;
	add_name_operations(&operations);
	add_attribute_operations(&operations);
	add_xattr_operations(&operations);
	add_directory_operations(&operations);
	add_file_operations(&operations);
	add_lock_operations(&operations);
	fuse = fuse_session_new(&arguments, &operations, sizeof(operations), mount);
	fuse_opt_free_args(&arguments);
	free(list);
	return fuse;
}

static void *detach_view(void *argument)
{
	struct mount *mount = argument;

	cache_set_view(mount->session, NULL);
	return NULL;
}

/* After a signal the kernel is still there, and a notice may be waiting for a request of its. */
static void stop_notices(struct mount *mount)
{
	struct pollfd requests = { .fd = fuse_session_fd(mount->fuse), .events = POLLIN };
	struct fuse_buf request = { 0 };
	pthread_t thread;

	atomic_store(&mount->is_ending, true);
	if (thread_start(&thread, "tenure-detach", detach_view, mount) != 0) {
		detach_view(mount);
		return;
	}
	fcntl(requests.fd, F_SETFL, O_NONBLOCK);
	while (pthread_tryjoin_np(thread, NULL) == EBUSY) {
		fuse_session_reset(mount->fuse);
		if (poll(&requests, 1, DRAIN_POLL_MS) > 0 &&
		    fuse_session_receive_buf(mount->fuse, &request) > 0)
			fuse_session_process_buf(mount->fuse, &request);
		else if (requests.revents)
			usleep(1000);
	}
	free(request.mem);
}

static bool serve(struct mount *mount)
{
	struct fuse_loop_config *config = fuse_loop_cfg_create();
	int result = -ENOMEM;

	mount->view = kernel_view(mount);
	cache_set_view(mount->session, &mount->view);
	if (config) {
		fuse_loop_cfg_set_max_threads(config, MOST_THREADS);
		fuse_loop_cfg_set_idle_threads(config, MOST_IDLE_THREADS);
		result = fuse_session_loop_mt(mount->fuse, config);
		fuse_loop_cfg_destroy(config);
	}
	stop_notices(mount);
	return result >= 0;
}

static void announce(struct mount *mount, int ready_fd)
{
	if (ready_fd >= 0) {
		atomic_store(&mount->is_daemon, true);
		daemon_detach(ready_fd);
	} else {
		puts("ready");
		fflush(stdout);
	}
}

/* libfuse says why it fails. */
static bool mount_and_serve(struct mount *mount, const char *point, int ready_fd)
{
	bool is_mounted, has_served = false;

	mount->fuse = new_fuse_session(mount);
	is_mounted = mount->fuse && fuse_set_signal_handlers(mount->fuse) == 0 &&
		     fuse_session_mount(mount->fuse, point) == 0;
	if (is_mounted && offer_newer_features(mount)) {
		announce(mount, ready_fd);
		has_served = serve(mount);
	} else {
		log_error("cannot mount on %s; FUSE needs /dev/fuse and the package fuse3", point);
	}
	if (is_mounted)
		fuse_session_unmount(mount->fuse);
	return has_served;
}

/* The signal handlers stay until now, so that a second signal cannot cut the last flush short. */
static enum exit_code end_session(struct mount *mount, bool has_served)
{
	struct cache_status status = { 0 };
	int result;

	if (mount->session) {
		cache_status(mount->session, &status);
		cache_limit_patience(mount->session, LAST_WAIT_MS);
	}
	release_all_directories(mount);
	result = tenure_free(mount->session);
	if (result < 0)
		mount_complain(mount, tenure_error());
	if (mount->fuse) {
		fuse_remove_signal_handlers(mount->fuse);
		fuse_session_destroy(mount->fuse);
	}
	if (!has_served || status.has_unwritten || (result < 0 && result != -EEXIST))
		return EXIT_FAILED;
	return result < 0 || status.counters[COUNT_CONFLICTS] ? EXIT_CONFLICTS : EXIT_DONE;
}

enum exit_code mount_run(const struct mount_options *options, struct settings *settings)
{
	struct mount mount = { .options = options, .uid = getuid(), .gid = getgid() };
	char *point = find_mount_point(options->directory);
	enum exit_code code = point ? EXIT_DONE : EXIT_FAILED;
	struct problem problem;
	bool has_served = false;
	int ready_fd = -1;

	pthread_mutex_init(&mount.readers_lock, NULL);
	list_init(&mount.readers);
	if (!point || options->is_fake ||
	    (!options->stays_in_foreground && !daemon_fork(&ready_fd, &code))) {
		free(point);
		return code;
	}
	if (reach_share(&mount, settings, &problem))
		has_served = mount_and_serve(&mount, point, ready_fd);
	else
		log_error("%s", problem.text);
	free(point);
	return end_session(&mount, has_served);
}
