#include "util/sysfile.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "util/path.h"
#include "util/textfile.h"

char *sysfile_read(const char *directory, const char *name)
{
	struct problem ignored;
	char *path = path_join(directory, name);
	char *text = path ? textfile_read(path, &ignored) : NULL;

	free(path);
	return text;
}

char *sysfile_after(char *text, const char *label)
{
	size_t length = strlen(label);

	while (text && strncmp(text, label, length) != 0) {
		text = strchr(text, '\n');
		text = text ? text + 1 : NULL;
	}
	return text ? text + length : NULL;
}

uint64_t sysfile_number_after(char *text, const char *label, uint64_t otherwise)
{
	const char *value = sysfile_after(text, label);

	if (!value)
		return otherwise;
	value += strspn(value, " ");
	return isdigit((unsigned char)*value) ? strtoull(value, NULL, 10) : otherwise;
}

uint64_t sysfile_number(const char *directory, const char *name, const char *label,
			uint64_t otherwise)
{
	char *text = sysfile_read(directory, name);
	uint64_t number = sysfile_number_after(text, label, otherwise);

	free(text);
	return number;
}
