#include "server/smb/eas.h"

#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#define PREFIX "user."
#define MOST_BYTES MIB
#define LONGEST_EA_LIST (128 * KIB) /* NTFS keeps half as much */

enum {
	LONGEST_NAME = XATTR_NAME_MAX - (sizeof(PREFIX) - 1),
	EA_HEAD_SIZE = 8
};

struct ea {
	char name[XATTR_NAME_MAX + 1];
	struct reader value;
};

static bool name_is_valid(const char *name, size_t length)
{
	for (size_t i = 0; i < length; i++)
		if ((unsigned char)name[i] < ' ' || strchr("\\/:*?\"<>|,+=[];", name[i]))
			return false;
	return length > 0 && length <= LONGEST_NAME;
}

static nt_status take_ea(struct reader *list, struct ea *ea)
{
	struct reader head = *list, entry, name;
	uint32_t next = take_u32(&head);
	uint16_t value_size;
	uint8_t name_size;

	entry = take_part(list, next ? next : list->left);
	take_unused(&entry, 5);
	name_size = take_u8(&entry);
	value_size = take_u16(&entry);
	name = take_part(&entry, name_size);
	take_unused(&entry, 1);
	ea->value = take_part(&entry, value_size);
	if (entry.bad || next % 4)
		return NT_EA_LIST_INCONSISTENT;
	if (!name_is_valid((const char *)name.at, name.left))
		return NT_INVALID_EA_NAME;
	snprintf(ea->name, sizeof(ea->name), PREFIX "%.*s", (int)name.left, (const char *)name.at);
	return NT_OK;
}

nt_status eas_check(struct reader list)
{
	nt_status status = list.left > LONGEST_EA_LIST ? NT_EA_TOO_LARGE : NT_OK;
	struct ea ea;

	while (status == NT_OK && list.left > 0)
		status = take_ea(&list, &ea);
	return status;
}

struct names {
	size_t size;
	char text[XATTR_LIST_MAX];
};

static enum status list_names(struct files_call *call, const struct files_target *target,
			      struct names *names)
{
	enum status st;

	if (!names)
		return ST_NO_MEMORY;
	names->size = sizeof(names->text);
	st = files_list_xattrs(call, target, names->text, &names->size);
	if (st == ST_UNSUPPORTED)
		names->size = 0;
	return st == ST_UNSUPPORTED ? ST_OK : st;
}

#define each_name(name, names)                                                       \
	for (const char *name = (names)->text; name < (names)->text + (names)->size; \
	     name += strlen(name) + 1)

/* Names are the same in any case. An empty value removes. */
static enum status set_one(struct files_call *call, const struct files_target *target,
			   const struct ea *ea, const struct names *existing)
{
	const char *name = ea->name;
	enum status st;

	each_name(other, existing) name = strcasecmp(other, ea->name) == 0 ? other : name;
	if (ea->value.left > 0)
		return files_set_xattr(call, target, name, ea->value.at, ea->value.left, XATTR_ANY);
	st = files_remove_xattr(call, target, name);
	return st == ST_NO_XATTR ? ST_OK : st;
}

enum status eas_set(struct files_call *call, uint64_t handle, struct reader *list)
{
	const struct files_target target = { .handle = handle };
	struct names *existing;
	enum status st;

	if (list->left == 0)
		return ST_OK;
	existing = malloc(sizeof(*existing));
	st = list_names(call, &target, existing);
	while (st == ST_OK && list->left > 0) {
		struct reader rest = *list;
		struct ea ea;

		st = take_ea(&rest, &ea) == NT_OK ? set_one(call, &target, &ea, existing)
						  : ST_INVALID;
		if (st == ST_OK)
			*list = rest;
	}
	free(existing);
	return st;
}

static bool is_asked_for(struct reader wanted, const char *name)
{
	while (wanted.left > 0 && !wanted.bad) {
		struct reader entry = wanted, asked;
		uint32_t next = take_u32(&entry);

		asked = take_part(&entry, take_u8(&entry));
		if (asked.left == strlen(name) &&
		    strncasecmp((const char *)asked.at, name, asked.left) == 0)
			return true;
		take_unused(&wanted, next ? next : wanted.left);
	}
	return false;
}

static enum status put_one(struct files_call *call, const struct files_target *target,
			   const char *xattr, struct writer *out)
{
	const char *name = xattr + strlen(PREFIX);
	size_t start = out->size, size = UINT16_MAX;
	uint8_t *room;
	enum status st;

	put_zeros(out, EA_HEAD_SIZE);
	put_bytes(out, name, strlen(name) + 1);
	room = put_room(out, size);
	st = room ? files_get_xattr(call, target, xattr, room, &size) : ST_NO_MEMORY;
	if (st != ST_OK)
		return st;
	out->size -= UINT16_MAX - size;
	patch_number(out, start + 5, strlen(name), 1);
	patch_u16(out, start + 6, size);
	return ST_OK;
}

enum status eas_put(struct files_call *call, uint64_t handle, struct reader names,
		    struct writer *out)
{
	const struct files_target target = { .handle = handle };
	struct names *all = malloc(sizeof(*all));
	enum status st = list_names(call, &target, all);
	size_t first = out->size, previous = 0;

	if (st != ST_OK)
		goto out;
	each_name(xattr, all)
	{
		const char *name = xattr + strlen(PREFIX);
		size_t before = out->size, start;

		if (!name_is_valid(name, strlen(name)) ||
		    (names.left > 0 && !is_asked_for(names, name)) || before - first > MOST_BYTES)
			continue;
		put_padding(out, first, 4);
		start = out->size;
		if (put_one(call, &target, xattr, out) !=
		    ST_OK) { /* it has gone, or is too large for SMB */
			out->size = before;
			continue;
		}
		if (previous)
			patch_u32(out, previous, start - previous);
		previous = start;
	}
out:
	free(all);
	return st;
}
