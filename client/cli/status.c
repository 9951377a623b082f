/* status: what a mount says about itself. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#include "client/cli/cli.h"
#include "client/mount/mount.h"
#include "util/json.h"
#include "util/text.h"
#include "util/units.h"

#define LONGEST_STATUS (64 * KIB)

static const char *explain(int error)
{
	if (error == ENOTSUP || error == ENODATA)
		return "not in a Tenure mount";
	if (error == ENOTCONN)
		return "the mount does not answer; fusermount3 -u ends it";
	return strerror(error);
}

/* Says what went wrong, if it returns NULL. */
static json_t *read_status(const char *path)
{
	char *text = must(malloc(LONGEST_STATUS));
	ssize_t size = getxattr(path, STATUS_XATTR, text, LONGEST_STATUS);
	json_t *status = size < 0 ? NULL : json_loadb(text, (size_t)size, 0, NULL);

	if (!json_is_object(status)) {
		log_error("%s: %s", path,
			  size < 0 ? explain(errno) : "the mount's status is not a JSON object");
		json_decref(status);
		status = NULL;
	}
	free(text);
	return status;
}

static void give_sizes_units(json_t *status)
{
	const char *name;
	json_t *value;

	json_object_foreach(status, name, value) {
		json_int_t bytes = json_integer_value(value);

		if (text_matches("*bytes*", name) && json_is_integer(value) && bytes >= 0)
			json_object_iter_set_new(status, json_object_key_to_iter(name),
						 json_string(format_size((uint64_t)bytes).text));
	}
}

/* Returns whether the counter is above 0. */
static bool complain_of(const json_t *status, const char *counter, const char *path,
			const char *what)
{
	json_int_t count = json_integer_value(json_object_get(status, counter));

	if (count > 0)
		log_error("%s: %" JSON_INTEGER_FORMAT " of the mount's %s", path, count, what);
	return count > 0;
}

enum exit_code command_status(struct invocation *invocation)
{
	const char *path = invocation->operands[0];
	json_t *status = read_status(path);
	bool has_failed;

	if (!status)
		return EXIT_FAILED;
	if (invocation->json) {
		json_print_line(json_incref(status));
	} else {
		give_sizes_units(status);
		json_print_fields(status);
	}
	has_failed = complain_of(status, "failed-writes", path, "delayed writes failed");
	has_failed |= complain_of(status, "lost-handles", path, "open files were lost");
	has_failed |= complain_of(status, "lost-locks", path, "files lost their locks");
	json_decref(status);
	return has_failed ? EXIT_FAILED : EXIT_DONE;
}
