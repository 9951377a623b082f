/* Taking and releasing a file's lock, a logical lock or a semaphore's unit. */
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "client/cli/lock/lock.h"

/* A directory cannot be opened, but its id is the same by every path. */
static int open_directory(struct target *target)
{
	struct tenure_stat found;
	char name[64];
	int result = tenure_stat(target->session, target->url.path, &found);

	if (result < 0)
		return result;
	snprintf(name, sizeof(name), "directory:%" PRIx64 ":%" PRIx64 ":%" PRIx64, found.id[0],
		 found.id[1], found.id[2]);
	return tenure_open_name(target->session, name, &target->file);
}

/* Asking to create could be refused even if the file exists. */
static int open_path(struct target *target)
{
	const unsigned flags = TENURE_READ | TENURE_ASK_NONE;
	const struct url *url = &target->url;
	int result = tenure_open(target->session, url->path, flags, 0, &target->file);

	if (result == -ENOENT && !url->ends_in_slash)
		result = tenure_open(target->session, url->path, flags | TENURE_CREATE,
				     target->mode, &target->file);
	return result == -EISDIR ? open_directory(target) : result;
}

static int open_target(struct target *target)
{
	if (target->count)
		return tenure_open_semaphore(target->session, target->name, target->count,
					     &target->file);
	return target->name ? tenure_open_name(target->session, target->name, &target->file)
			    : open_path(target);
}

int target_take(struct target *target)
{
	int result = open_target(target);

	if (result < 0)
		return result;
	if (target->count)
		return tenure_wait(target->file, target->timeout_ms);
	return tenure_lock(target->file,
			   TENURE_WHOLE_FILE | (target->is_shared ? TENURE_SHARED : 0), 0, 0,
			   target->timeout_ms);
}

int target_release(struct target *target)
{
	return target->count ? tenure_signal(target->file)
			     : tenure_unlock(target->file, TENURE_WHOLE_FILE, 0, 0);
}

void target_complain(const struct target *target, const char *format, ...)
{
	const struct url *url = &target->url;
	struct problem what;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(what.text, sizeof(what.text), format, arguments);
	va_end(arguments);
	if (target->name)
		log_error("\"%s\" in %s: %s", target->name, url->share, what.text);
	else
		log_error("%s%s%s: %s", url->share, *url->path ? "/" : "", url->path, what.text);
}
