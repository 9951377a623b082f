#include "server/files/pulse.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "util/boot.h"
#include "util/clock.h"
#include "util/mapped.h"
#include "util/path.h"
#include "vfs/vfs.h"

#define FILE_NAME "pulse"

/* A change that the kill cut short had set its file's change time within this. */
#define CHANGE_TAKES_NS 1000000000

enum {
	FORMAT = 1,
	BUCKETS = 1000
};

/* Only a doubt is synced. After the machine has been down, the time of its boot must do. */
struct contents {
	uint32_t format;
	struct boot_id boot;
	uint64_t first_number;
	_Atomic int64_t alive_ns;
	_Atomic uint32_t changing[BUCKETS]; /* by the hash of the file's id */
	_Atomic uint32_t doubts_roster;
};

struct pulse {
	struct contents *contents;
	atomic_bool beats; /* not before the last run is forgotten: the next may need it too */
	int64_t last_alive_ns;
	uint32_t last_changing[BUCKETS];
};

static size_t bucket_of(const struct file_id *file)
{
	return file_id_code(file) % BUCKETS;
}

/* Returns 0 if there is none. */
static uint32_t read_format(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	uint32_t format = 0;

	if (fd >= 0 && read(fd, &format, sizeof(format)) != sizeof(format))
		format = 0;
	if (fd >= 0)
		close(fd);
	return format;
}

/* What the last run left stays in the file for now, in case this one is killed too. */
static void take_over(struct pulse *pulse)
{
	struct contents *contents = pulse->contents;

	if (!boot_is_this(&contents->boot)) {
		contents->alive_ns = timespec_ns(boot_time());
		for (size_t i = 0; i < BUCKETS; i++)
			contents->changing[i] = 0;
		contents->boot = boot_id();
	}
	contents->format = FORMAT;
	contents->first_number =
		MAX(contents->first_number + NUMBERS_PER_RUN, (uint64_t)timespec_ns(clock_wall()));
	pulse->last_alive_ns = contents->alive_ns;
	for (size_t i = 0; i < BUCKETS; i++)
		pulse->last_changing[i] = contents->changing[i];
}

static bool map(struct pulse *pulse, const char *path, struct problem *problem)
{
	uint32_t format = read_format(path);

	if (format > FORMAT)
		return problem_set(
			problem,
			"%s has format %u, and this tenured knows formats up to %d; use a later release",
			path, format, FORMAT);
	pulse->contents = mapped_open(AT_FDCWD, path, sizeof(struct contents), true);
	return pulse->contents || problem_set(problem, "%s: %s", path, strerror(errno));
}

struct pulse *pulse_open(const char *state, struct problem *problem)
{
	struct pulse *pulse = calloc(1, sizeof(*pulse));
	char *path = path_join(state, FILE_NAME);
	bool is_mapped = pulse && path ? map(pulse, path, problem)
				       : problem_set(problem, "%s", strerror(ENOMEM));

	free(path);
	if (!is_mapped) {
		free(pulse);
		return NULL;
	}
	take_over(pulse);
	return pulse;
}

void pulse_close(struct pulse *pulse)
{
	if (pulse)
		munmap(pulse->contents, sizeof(*pulse->contents));
	free(pulse);
}

uint64_t pulse_first_number(const struct pulse *pulse)
{
	return pulse->contents->first_number;
}

void pulse_beat(struct pulse *pulse)
{
	int64_t seen_ns = pulse->contents->alive_ns, now_ns = timespec_ns(clock_wall());

	if (!pulse->beats)
		return;
	/* Another thread may have read the clock later, and stored it sooner. */
	while (!atomic_compare_exchange_weak(&pulse->contents->alive_ns, &seen_ns, now_ns))
		now_ns = timespec_ns(clock_wall());
}

void pulse_begin_change(struct pulse *pulse, const struct file_id *file)
{
	pulse_beat(pulse);
	pulse->contents->changing[bucket_of(file)]++;
}

void pulse_end_change(struct pulse *pulse, const struct file_id *file)
{
	pulse_beat(pulse);
	pulse->contents->changing[bucket_of(file)]--;
}

bool pulse_is_behind(const struct pulse *pulse, const struct file_attr *attr)
{
	return timespec_ns(attr->changed) > pulse->contents->alive_ns;
}

bool pulse_missed_change(const struct pulse *pulse, const struct file_attr *attr)
{
	int64_t margin_ns = pulse->last_changing[bucket_of(&attr->id)] ? CHANGE_TAKES_NS : 0;

	return timespec_ns(attr->changed) > pulse->last_alive_ns + margin_ns;
}

bool pulse_doubts_roster(const struct pulse *pulse)
{
	return pulse->contents->doubts_roster;
}

void pulse_set_doubt(struct pulse *pulse, bool doubts_roster)
{
	pulse->contents->doubts_roster = doubts_roster;
	msync(pulse->contents, sizeof(*pulse->contents), MS_SYNC);
}

void pulse_forget_last_run(struct pulse *pulse)
{
	pulse->beats = true;
	pulse_beat(pulse);
	for (size_t i = 0; i < BUCKETS; i++)
		pulse->contents->changing[i] -= pulse->last_changing[i];
}
