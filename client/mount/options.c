/* The options of a line in fstab. */
#include <stdlib.h>
#include <string.h>

#include "client/mount/mount.h"

/* Those that mount(8) and systemd act on, and those that are always so here or mean nothing. */
static bool is_for_others(const char *option)
{
	static const char *const names[] = {
		"defaults", "auto",	"noauto",     "_netdev",  "nofail", "user",  "nouser",
		"users",    "owner",	"group",      "nosuid",	  "nodev",  "async", "atime",
		"noatime",  "relatime", "nodiratime", "lazytime", "",
	};

	for (size_t i = 0; i < ARRAY_SIZE(names); i++)
		if (strcmp(option, names[i]) == 0)
			return true;
	return strncasecmp(option, "x-", 2) == 0 || strncmp(option, "comment=", 8) == 0 ||
	       strncmp(option, "user=", 5) == 0;
}

static bool take_option(char *option, struct mount_options *options, struct settings *settings,
			struct problem *problem)
{
	char *value = strchr(option, '=');

	if (strcmp(option, "ro") == 0 || strcmp(option, "rw") == 0)
		options->is_read_only = strcmp(option, "ro") == 0;
	else if (strcmp(option, "exec") == 0 || strcmp(option, "noexec") == 0)
		options->forbids_exec = strcmp(option, "noexec") == 0;
	else if (strcmp(option, "allow_other") == 0)
		options->allows_others = true;
	else if (strcmp(option, "sync") == 0)
		return settings_set(settings, "true-commit", "yes", problem);
	else if (!is_for_others(option)) {
		if (value)
			*value++ = '\0';
		return settings_set(settings, option, value ? value : "yes", problem);
	}
	return true;
}

bool mount_take_options(const char *list, bool is_sloppy, struct mount_options *options,
			struct settings *settings, struct problem *problem)
{
	char *copy = strdup(list), *rest = copy;
	bool is_taken = copy || problem_set(problem, "out of memory");

	while (is_taken && rest)
		is_taken = take_option(strsep(&rest, ","), options, settings, problem) || is_sloppy;
	free(copy);
	return is_taken;
}
