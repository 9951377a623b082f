/* Kernel leases: taking them, keeping them across descriptors, and hearing of their breaks. */
#include "vfs/outside/lease.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/sysfile.h"

#define LEASE_SIGNAL (SIGRTMIN + 1)

enum {
	LARGEST_TABLE = 64 * 1024,
	MOST_RETRIES = 40,
	RETRY_US = 500
};

struct leases {
	pthread_mutex_t lock; /* taken last, and held while a lease is set */
	int signals;
	struct hash by_descriptor;
	struct list unbroken; /* the oldest first */
	size_t unbroken_count;
	bool is_checking_all; /* some of the unbroken are then in another list */
};

/* SIGIO comes instead when the queue of the other is full. */
static sigset_t lease_signals(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, LEASE_SIGNAL);
	sigaddset(&signals, SIGIO);
	return signals;
}

/* Growing the table of descriptors stalls every thread once there are several. */
void vfs_prepare_for_leases(unsigned descriptor_budget)
{
	const sigset_t signals = lease_signals();
	int far = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, (int)MIN(descriptor_budget, LARGEST_TABLE));

	if (far >= 0)
		close(far);
	pthread_sigmask(SIG_BLOCK, &signals, NULL);
}

uint64_t vfs_lease_break_time_ms(void)
{
	uint64_t seconds = sysfile_number("/proc/sys/fs", "lease-break-time", "", 45);

	return seconds ? 1000 * seconds : UINT32_MAX;
}

struct leases *leases_new(void)
{
	struct leases *leases = calloc(1, sizeof(*leases));
	const sigset_t signals = lease_signals();

	if (!leases)
		return NULL;
	pthread_mutex_init(&leases->lock, NULL);
	list_init(&leases->unbroken);
	leases->signals = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
	if (leases->signals >= 0)
		return leases;
	free(leases);
	return NULL;
}

void leases_free(struct leases *leases)
{
	if (leases)
		close(leases->signals);
	free(leases);
}

int vfs_lease_signals(struct vfs *vfs)
{
	return vfs->leases->signals;
}

size_t vfs_leases_in_use(struct vfs *vfs)
{
	size_t count;

	pthread_mutex_lock(&vfs->leases->lock);
	count = vfs->leases->by_descriptor.count;
	pthread_mutex_unlock(&vfs->leases->lock);
	return count;
}

/* Returns 0 or an errno. A root daemon has CAP_LEASE only while it acts as itself. */
static int ask_kernel(int fd, int type)
{
	const struct vfs_identity *identity;
	int error = fcntl(fd, F_SETLEASE, type) == 0 ? 0 : errno;

	if (error != EACCES)
		return error;
	identity = act_as_daemon_briefly();
	if (identity)
		error = fcntl(fd, F_SETLEASE, type) == 0 ? 0 : errno;
	act_as_again(identity);
	return error;
}

/* Under the leases' lock. */
static void leave_unbroken(struct vfs_file *file)
{
	file->vfs->leases->unbroken_count -= list_linked(&file->by_lease_age);
	list_remove(&file->by_lease_age);
}

static int set_once(struct vfs_file *file)
{
	struct leases *leases = file->vfs->leases;
	int type = file->mode & VFS_WRITE ? F_WRLCK : F_RDLCK, error;

	pthread_mutex_lock(&leases->lock);
	/* The end of a lease resets the choice of signal. */
	error = fcntl(file->fd, F_SETSIG, LEASE_SIGNAL) == 0 ? ask_kernel(file->fd, type) : errno;
	if (!error) {
		file->kernel_has_lease = true;
		file->lease_is_for_writing = type == F_WRLCK;
		atomic_store(&file->lease, LEASE_HELD);
		hash_insert(&leases->by_descriptor, &file->by_descriptor,
			    hash_number((uint64_t)file->fd));
		list_append(&leases->unbroken, &file->by_lease_age);
		leases->unbroken_count++;
	}
	pthread_mutex_unlock(&leases->lock);
	return error;
}

/* A call that is under way on the descriptor before this one counts as another open. */
static int set(struct vfs_file *file)
{
	int error = set_once(file);

	for (int i = 0; error == EAGAIN && file->old_one_may_be_in_use && i < MOST_RETRIES; i++) {
		usleep(RETRY_US);
		error = set_once(file);
	}
	file->old_one_may_be_in_use = false;
	return error;
}

void lease_release(struct vfs_file *file)
{
	struct leases *leases = file->vfs->leases;

	if (!file->kernel_has_lease)
		return;
	pthread_mutex_lock(&leases->lock);
	file->kernel_has_lease = false;
	hash_remove(&leases->by_descriptor, &file->by_descriptor);
	leave_unbroken(file);
	pthread_mutex_unlock(&leases->lock);
	ask_kernel(file->fd, F_UNLCK);
}

void vfs_file_give_up_lease(struct vfs_file *file)
{
	atomic_store(&file->lease, LEASE_NONE);
}

/* During a break, the kernel shows what the lease must come down to. */
static bool is_breaking(const struct vfs_file *file)
{
	return fcntl(file->fd, F_GETLEASE) != (file->lease_is_for_writing ? F_WRLCK : F_RDLCK);
}

enum status lease_pause(struct vfs_file *file, bool may_block, struct lease_gap *gap)
{
	gap->is_open = false;
	if (!file->kernel_has_lease)
		return ST_OK;
	if (!may_block && (atomic_load(&file->pins) > 0 || file->old_one_may_be_in_use))
		return ST_WOULD_BLOCK;
	if (fstat(file->fd, &gap->before) != 0)
		return status_from_errno(errno);
	if (vfs_file_lease_state(file) == LEASE_BROKEN || is_breaking(file))
		return ST_LEASED;
	gap->is_open = true;
	lease_release(file);
	return ST_OK;
}

void lease_resume(struct vfs_file *file, const struct lease_gap *gap)
{
	struct stat now;

	if (!gap->is_open)
		return;
	if (vfs_file_lease_state(file) == LEASE_HELD && set(file) == 0 &&
	    fstat(file->fd, &now) == 0 && now.st_size == gap->before.st_size &&
	    !timespec_before(gap->before.st_ctim, now.st_ctim))
		return;
	lease_release(file);
	atomic_store(&file->lease, LEASE_BROKEN);
}

/* Leases keep their descriptors, and opens need some too. */
static size_t most_unbroken(const struct vfs *vfs)
{
	return vfs->descriptor_budget - vfs->descriptor_budget / 4;
}

static size_t most_in_all(const struct vfs *vfs)
{
	return vfs->descriptor_budget - vfs->descriptor_budget / 8;
}

static enum backing backing_of(int error)
{
	switch (error) {
	case 0:
		return BACKED;
	case EAGAIN:
		return UNBACKED_OPEN_LOCALLY;
	case EACCES:
	case EPERM:
		return UNBACKED_NOT_OWNER;
	default:
		return UNBACKED_FILESYSTEM;
	}
}

static enum backing renew(struct vfs_file *file)
{
	struct leases *leases = file->vfs->leases;
	bool is_unbroken;

	pthread_mutex_lock(&leases->lock);
	is_unbroken = list_linked(&file->by_lease_age);
	if (is_unbroken && !leases->is_checking_all)
		list_move_to_end(&leases->unbroken, &file->by_lease_age);
	pthread_mutex_unlock(&leases->lock);
	return is_unbroken ? BACKED : UNBACKED_OPEN_LOCALLY;
}

static enum status take(struct vfs_file *file, bool may_block, enum backing *backing)
{
	enum status st;

	*backing = UNBACKED_NO_DESCRIPTOR;
	if (file->fd < 0 || vfs_leases_in_use(file->vfs) >= most_in_all(file->vfs))
		return ST_OK;
	*backing = UNBACKED_FILESYSTEM;
	if (!file->is_changed_only_here)
		return ST_OK;
	st = file->mode ? narrow_descriptor(file, may_block)
			: make_descriptor_readable(file, may_block);
	if (st == ST_OK && file->old_one_may_be_in_use && !may_block)
		st = ST_WOULD_BLOCK;
	if (st == ST_OK)
		*backing = file->mode ? backing_of(set(file)) : UNBACKED_NOT_OWNER;
	return st;
}

enum status vfs_file_lease(struct vfs_file *file, bool may_block, enum backing *backing)
{
	enum status st = ST_OK;

	if (!file_lock(file, may_block))
		return ST_WOULD_BLOCK;
	if (vfs_file_lease_state(file) == LEASE_NONE)
		st = take(file, may_block, backing);
	else
		*backing = renew(file);
	pthread_mutex_unlock(&file->lock);
	return st;
}

/* Under the leases' lock. One that has just been given up stays so. */
static void mark_broken(struct vfs_file *file, struct file_id *id)
{
	int held = LEASE_HELD;

	leave_unbroken(file);
	atomic_compare_exchange_strong(&file->lease, &held, LEASE_BROKEN);
	*id = file->id;
}

bool vfs_break_surplus_lease(struct vfs *vfs, struct file_id *id)
{
	struct leases *leases = vfs->leases;
	bool is_surplus;

	pthread_mutex_lock(&leases->lock);
	is_surplus = !leases->is_checking_all && leases->unbroken_count > most_unbroken(vfs);
	if (is_surplus)
		mark_broken(container_of(leases->unbroken.next, struct vfs_file, by_lease_age), id);
	pthread_mutex_unlock(&leases->lock);
	return is_surplus;
}

/* The number in a signal may be another file's by now. */
static bool check_descriptor(struct leases *leases, int fd, struct file_id *id)
{
	struct hash_link *link;
	bool is_broken;

	pthread_mutex_lock(&leases->lock);
	link = hash_find(&leases->by_descriptor, hash_number((uint64_t)fd));
	is_broken = link && is_breaking(container_of(link, struct vfs_file, by_descriptor));
	if (is_broken)
		mark_broken(container_of(link, struct vfs_file, by_descriptor), id);
	pthread_mutex_unlock(&leases->lock);
	return is_broken;
}

/* Takes the next of those that were unbroken when the check of all began. */
static bool check_next(struct leases *leases, struct list *unchecked, struct file_id *id)
{
	bool is_broken = false;

	pthread_mutex_lock(&leases->lock);
	while (!is_broken && !list_empty(unchecked)) {
		struct vfs_file *file =
			container_of(unchecked->next, struct vfs_file, by_lease_age);

		list_move_to_end(&leases->unbroken, &file->by_lease_age);
		is_broken = is_breaking(file);
		if (is_broken)
			mark_broken(file, id);
	}
	leases->is_checking_all = is_broken;
	pthread_mutex_unlock(&leases->lock);
	return is_broken;
}

void vfs_take_lease_breaks(struct vfs *vfs, void (*broken)(void *context, const struct file_id *id),
			   void *context)
{
	struct leases *leases = vfs->leases;
	struct signalfd_siginfo signals[32];
	ssize_t size = read(leases->signals, signals, sizeof(signals));
	bool some_are_lost = false;
	struct list unchecked;
	struct file_id id;

	for (ssize_t i = 0; i < size / (ssize_t)sizeof(*signals); i++) {
		if (signals[i].ssi_signo == SIGIO)
			some_are_lost = true;
		else if (check_descriptor(leases, signals[i].ssi_fd, &id))
			broken(context, &id);
	}
	if (!some_are_lost)
		return;
	pthread_mutex_lock(&leases->lock);
	list_take_all(&unchecked, &leases->unbroken);
	leases->is_checking_all = true;
	pthread_mutex_unlock(&leases->lock);
	while (check_next(leases, &unchecked, &id))
		broken(context, &id);
}
