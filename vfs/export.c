/* Setting storage up, and the account that a thread acts as. */
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "vfs/folder.h"
#include "vfs/index.h"
#include "vfs/internal.h"
#include "vfs/record.h"

enum {
	NAMES_REMEMBERED = 256 * 1024,
	INDEX_BUDGET = 64 * MIB,
};

static bool kernel_is_at_least(unsigned long major, unsigned long minor)
{
	struct utsname system;
	unsigned long found;
	char *rest;

	if (uname(&system) != 0)
		return false;
	found = strtoul(system.release, &rest, 10);
	return found > major || (found == major && *rest && strtoul(rest + 1, NULL, 10) >= minor);
}

struct vfs *vfs_new(unsigned descriptor_budget, struct problem *problem)
{
	struct vfs *vfs = calloc(1, sizeof(*vfs));

	problem_format(problem, "%s", strerror(ENOMEM));
	if (!vfs)
		return NULL;
	pthread_mutex_init(&vfs->filesystems_lock, NULL);
	pthread_mutex_init(&vfs->files_lock, NULL);
	pthread_mutex_init(&vfs->search_lock, NULL);
	pthread_mutex_init(&vfs->unseen_lock, NULL);
	vfs->renaming = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
	for (int i = 0; i < RECORD_LOCKS; i++)
		pthread_mutex_init(&vfs->record_locks[i], NULL);
	pthread_mutex_init(&vfs->streams_lock, NULL);
	pthread_mutex_init(&vfs->exports_lock, NULL);
	list_init(&vfs->held_streams);
	list_init(&vfs->exports);
	list_init(&vfs->open_files);
	vfs->descriptor_budget = descriptor_budget;
	vfs->kernel_has_fine_times = kernel_is_at_least(6, 13);
	vfs->has_getxattrat = kernel_has_getxattrat();
	vfs->names = names_new(NAMES_REMEMBERED);
	vfs->indexes = indexes_new(INDEX_BUDGET, true);
	vfs->leases = leases_new();
	vfs->own_descriptors = open("/proc/self/fd", O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (vfs->own_descriptors < 0)
		problem_format(problem, "/proc/self/fd: %s; mount /proc", strerror(errno));
	if (vfs->own_descriptors < 0 || !vfs->names || !vfs->indexes || !vfs->leases) {
		vfs_free(vfs);
		return NULL;
	}
	return vfs;
}

void vfs_free(struct vfs *vfs)
{
	if (!vfs)
		return;
	if (vfs->own_descriptors >= 0)
		close(vfs->own_descriptors);
	watcher_free(vfs->watcher);
	leases_free(vfs->leases);
	indexes_free(vfs->indexes);
	names_free(vfs->names);
	free(vfs);
}

static bool open_root(struct vfs_export *export, const char *directory, struct problem *problem)
{
	struct file_attr attr;
	enum status st;
	int probe;

	export->path = strdup(directory);
	export->root = export->path ? open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC) : -1;
	if (export->root < 0)
		return problem_set(problem, "%s: %s", directory, strerror(errno));
	probe = open_beneath(export->root, ".", O_PATH, 0, false);
	if (probe >= 0)
		close(probe);
	else if (errno == ENOSYS || errno == EINVAL)
		return problem_set(problem,
				   "the kernel lacks openat2; Tenure needs Linux 5.12 or later");
	else if (errno != EAGAIN)
		return problem_set(problem, "%s: %s", directory, strerror(errno));

	st = describe_filesystem(export->vfs, export->root, &export->filesystem);
	if (st == ST_OK)
		st = stat_at(export, export->root, "", &attr);
	if (st != ST_OK)
		return problem_set(problem, "%s: %s", directory, status_text(st));
	export->root_id = attr.id;
	return true;
}

struct vfs_export *vfs_export_open(struct vfs *vfs, const char *directory, struct problem *problem)
{
	struct vfs_export *export = calloc(1, sizeof(*export));

	if (!export) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	export->vfs = vfs;
	pthread_mutex_init(&export->folder_lock, NULL);
	if (!open_root(export, directory, problem)) {
		vfs_export_close(export);
		return NULL;
	}
	folder_attach(export);
	return export;
}

const struct file_id *vfs_root_id(const struct vfs_export *export)
{
	return &export->root_id;
}

void vfs_export_close(struct vfs_export *export)
{
	if (!export)
		return;
	folder_detach(export);
	if (export->root >= 0)
		close(export->root);
	free(export->path);
	free(export);
}

/* Raw system calls, because the C library's wrappers change every thread. */
#ifdef SYS_setresuid32
enum {
	SET_UID = SYS_setresuid32,
	SET_GID = SYS_setresgid32,
	SET_GROUPS = SYS_setgroups32
};
#else
enum {
	SET_UID = SYS_setresuid,
	SET_GID = SYS_setresgid,
	SET_GROUPS = SYS_setgroups
};
#endif

static _Thread_local const struct vfs_identity *acting_as;

/* Root needs no supplementary groups, so those are left as they are. */
static void become_root(void)
{
	syscall(SET_UID, -1, 0, -1);
	syscall(SET_GID, -1, getgid(), -1);
}

enum status vfs_act_as(const struct vfs_identity *identity)
{
	/* A new thread has whatever identity the one that started it had at the time. */
	static _Thread_local bool was_reset;
	static _Thread_local gid_t own_gid;

	if (!was_reset) {
		own_gid = getgid();
		if (getuid() == 0)
			become_root();
	}
	was_reset = true;
	if (!identity || (identity->uid == 0 && identity->gid == own_gid))
		return ST_OK;
	acting_as = identity;
	if (syscall(SET_GROUPS, identity->group_count, identity->groups) == 0 &&
	    syscall(SET_GID, -1, identity->gid, -1) == 0 &&
	    syscall(SET_UID, -1, identity->uid, -1) == 0)
		return ST_OK;
	vfs_act_as_daemon();
	return ST_DENIED;
}

void vfs_act_as_daemon(void)
{
	if (acting_as)
		become_root();
	acting_as = NULL;
}

const struct vfs_identity *act_as_daemon_briefly(void)
{
	const struct vfs_identity *identity = acting_as;

	vfs_act_as_daemon();
	return identity;
}

/* It has worked before, so only want of memory can fail it; and it must not go on as root. */
void act_as_again(const struct vfs_identity *identity)
{
	while (vfs_act_as(identity) != ST_OK)
		sched_yield();
}

bool vfs_thread_owns(const struct file_attr *attr)
{
	return attr->uid == geteuid();
}
