/* A share as a directory, through FUSE. */
#ifndef CLIENT_MOUNT_MOUNT_H
#define CLIENT_MOUNT_MOUNT_H

#include "client/link/settings.h"
#include "client/link/url.h"
#include "util/log.h"

/* Any file in a mount has it: a JSON object. */
#define STATUS_XATTR "system.tenure.status"

struct mount_options {
	const char *address, *directory;
	struct url url;
	bool stays_in_foreground;
	bool is_fake; /* only checks the options */
	bool is_read_only, allows_others, forbids_exec;
};

/* Takes a list as fstab has it. With `is_sloppy`, it passes over what it does not know. */
bool mount_take_options(const char *list, bool is_sloppy, struct mount_options *options,
			struct settings *settings, struct problem *problem);

/*
 * Returns once it is mounted, leaving a daemon; or in the foreground, once it is unmounted. It
 * says what goes wrong, and takes over the settings. Call it before any thread has started.
 */
enum exit_code mount_run(const struct mount_options *options, struct settings *settings);

#endif
