/* Finding, reading and writing the records of streams. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "util/text.h"
#include "vfs/fold.h"
#include "vfs/folder.h"
#include "vfs/internal.h"
#include "vfs/stream.h"

enum {
	FORMAT = 1,
	INLINE = 0,
	SPILLED = 1,
	TOKEN_SIZE = 16,
	OWNER_SIZE = 24,
	AT_OWNER = STREAM_HEADER + TOKEN_SIZE,
	SPILLED_SIZE = AT_OWNER + OWNER_SIZE,
};

struct key {
	char text[sizeof(STREAM_PREFIX) + NAME_MAX];
};

static struct key key_of(const struct stream_record *record)
{
	struct key key;

	snprintf(key.text, sizeof(key.text), STREAM_PREFIX "%s", record->name);
	return key;
}

enum status each_stream(const struct vfs_object *file,
			enum status (*visit)(void *context, const char *name), void *context)
{
	const size_t prefix = strlen(STREAM_PREFIX);
	char few[KIB], *many = NULL, *names = few;
	ssize_t length = record_names(file, few, sizeof(few));
	enum status st;

	if (length < 0 && errno == ERANGE) {
		names = many = malloc(XATTR_LIST_MAX);
		if (!many)
			return ST_NO_MEMORY;
		length = record_names(file, many, XATTR_LIST_MAX);
	}
	st = length < 0 && errno != EOPNOTSUPP ? status_from_errno(errno) : ST_OK;
	for (ssize_t at = 0; st == ST_OK && at < length; at += (ssize_t)strlen(names + at) + 1)
		if (strncmp(names + at, STREAM_PREFIX, prefix) == 0 && names[at + prefix])
			st = visit(context, names + at + prefix);
	free(many);
	return st;
}

struct wanted {
	const char *asked;
	char found[NAME_MAX + 1];
};

static enum status compare(void *context, const char *name)
{
	struct wanted *wanted = context;

	if (strcmp(name, wanted->asked) == 0 ||
	    (!wanted->found[0] && same_but_for_case(name, wanted->asked)))
		text_copy(wanted->found, sizeof(wanted->found), name);
	return ST_OK;
}

enum status find_stream(const struct vfs_object *file, char name[NAME_MAX + 1])
{
	struct wanted wanted = { .asked = name };
	enum status st = each_stream(file, compare, &wanted);

	if (st != ST_OK)
		return st;
	if (!wanted.found[0])
		return ST_NOT_FOUND;
	text_copy(name, NAME_MAX + 1, wanted.found);
	return ST_OK;
}

static enum status load_exactly(const struct vfs_object *file, bool locked,
				struct stream_record *record)
{
	const struct key key = key_of(record);
	ssize_t length;

	record->size = sizeof(record->bytes);
	if (locked)
		return record_get(file, key.text, record->bytes, &record->size);
	length = record_peek(file, key.text, record->bytes, record->size);
	record->size = length < 0 ? 0 : (size_t)length;
	return status_of_call(length);
}

enum status load_stream(const struct vfs_object *file, bool locked, struct stream_record *record)
{
	enum status st = load_exactly(file, locked, record);

	if (st == ST_NO_XATTR) {
		st = find_stream(file, record->name);
		if (st == ST_OK)
			st = load_exactly(file, locked, record);
	}
	if (st == ST_NO_XATTR)
		return ST_NOT_FOUND;
	if (st != ST_OK)
		return st == ST_RANGE ? ST_UNSUPPORTED : st;
	if (record->size < STREAM_HEADER || record->bytes[0] != FORMAT)
		return ST_UNSUPPORTED;
	if (has_spilled(record))
		return record->size == SPILLED_SIZE ? ST_OK : ST_UNSUPPORTED;
	return record->bytes[1] == INLINE ? ST_OK : ST_UNSUPPORTED;
}

enum status store_stream(const struct vfs_object *file, const struct stream_record *record)
{
	enum status st = record_set(file, key_of(record).text, record->bytes, record->size);

	return st == ST_RANGE ? ST_NO_SPACE : st;
}

enum status erase_stream(const struct vfs_object *file, const struct stream_record *record)
{
	return record_remove(file, key_of(record).text);
}

void make_inline(struct stream_record *record)
{
	record->bytes[0] = FORMAT;
	record->bytes[1] = INLINE;
	record->size = STREAM_HEADER;
}

static void put_owner(uint8_t *at, const struct file_id *owner)
{
	record_put_number(at, 8, owner->filesystem);
	record_put_number(at + 8, 8, owner->inode);
	record_put_number(at + 16, 8, owner->generation);
}

enum status make_spilled(struct stream_record *record, const struct file_id *owner)
{
	record->bytes[0] = FORMAT;
	record->bytes[1] = SPILLED;
	record->size = SPILLED_SIZE;
	put_owner(record->bytes + AT_OWNER, owner);
	return status_of_call(getrandom(record->bytes + STREAM_HEADER, TOKEN_SIZE, 0));
}

bool has_spilled(const struct stream_record *record)
{
	return record->bytes[1] == SPILLED;
}

bool owns_spill(const struct stream_record *record, const struct file_id *base)
{
	uint8_t owner[OWNER_SIZE];

	put_owner(owner, base);
	return has_spilled(record) && memcmp(record->bytes + AT_OWNER, owner, OWNER_SIZE) == 0;
}

struct spill_name spill_name(const struct stream_record *record)
{
	struct spill_name name = { "stream-" };
	char *out = name.text + strlen(name.text);

	for (size_t at = STREAM_HEADER; at < SPILLED_SIZE; at++) {
		*out++ = "0123456789abcdef"[record->bytes[at] >> 4];
		*out++ = "0123456789abcdef"[record->bytes[at] & 15];
	}
	return name;
}

void discard_spill(struct vfs_export *export, const struct stream_record *record,
		   const struct file_id *base)
{
	if (owns_spill(record, base))
		folder_remove(export, spill_name(record).text);
}
