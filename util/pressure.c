#include "util/pressure.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "util/path.h"
#include "util/sysfile.h"

enum {
	LEAST_PERCENT_LEFT = 5,
	MOST_PERCENT_STALLED = 10
};

#define UNLIMITED UINT64_MAX

static bool is_too_little(uint64_t left, uint64_t total)
{
	return left < total / (100 / LEAST_PERCENT_LEFT);
}

static bool system_is_short(const char *root)
{
	char *text = sysfile_read(root, "proc/meminfo");
	bool is_short = is_too_little(sysfile_number_after(text, "MemAvailable:", UNLIMITED),
				      sysfile_number_after(text, "MemTotal:", 0));

	free(text);
	return is_short;
}

static bool tasks_are_stalling(const char *root)
{
	return sysfile_number(root, "proc/pressure/memory", "some avg10=", 0) >=
	       MOST_PERCENT_STALLED;
}

static bool group_is_short(const char *group)
{
	uint64_t max = sysfile_number(group, "memory.max", "", UNLIMITED);
	uint64_t high = sysfile_number(group, "memory.high", "", UNLIMITED);
	uint64_t limit = MIN(max, high), used, reclaimable;

	if (limit == UNLIMITED)
		return false;
	used = sysfile_number(group, "memory.current", "", 0);
	reclaimable = sysfile_number(group, "memory.stat", "inactive_file ", 0);
	used -= MIN(used, reclaimable);
	return is_too_little(limit - MIN(used, limit), limit);
}

/* Cuts `group` down as it climbs. The top counts too: in a container, that has the limit. */
static bool lineage_is_short(const char *hierarchy, char *group)
{
	for (;;) {
		char *directory = path_join(hierarchy, group), *slash = strrchr(group, '/');
		bool is_short = directory && group_is_short(directory);

		free(directory);
		if (is_short || !*group)
			return is_short;
		*(slash ? slash : group) = '\0';
	}
}

static bool cgroup_is_short(const char *root)
{
	char *memberships = sysfile_read(root, "proc/self/cgroup");
	char *hierarchy = path_join(root, "sys/fs/cgroup");
	char *group = sysfile_after(memberships, "0::/");
	bool is_short = false;

	if (group && hierarchy) {
		group[strcspn(group, "\n")] = '\0';
		is_short = lineage_is_short(hierarchy, group);
	}
	free(hierarchy);
	free(memberships);
	return is_short;
}

bool memory_is_short_under(const char *root)
{
	return system_is_short(root) || tasks_are_stalling(root) || cgroup_is_short(root);
}

bool memory_is_short(void)
{
	return memory_is_short_under("/");
}
