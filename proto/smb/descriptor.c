#include "proto/smb/descriptor.h"

#include "util/macros.h"

enum {
	DESCRIPTOR_REVISION = 1,
	CONTROL_HAS_DACL = 0x0004,
	CONTROL_HAS_SACL = 0x0010,
	CONTROL_SELF_RELATIVE = 0x8000,
	OWNER_AT = 4,
	GROUP_AT = 8,
	DACL_AT = 16,
	HEADER_SIZE = 20,

	/* 2.4.5 and 2.4.4.1 */
	ACL_REVISION = 2,
	ACL_REVISION_DS = 4,
	ACL_HEADER_SIZE = 8,
	ACE_HEADER_SIZE = 4,
	ACE_ALLOWS = 0,
	ACE_DENIES = 1,
	ACE_FILES_INHERIT = 1,
	ACE_DIRECTORIES_INHERIT = 2,
	ACE_INHERIT_ONLY = 8,

	/* 2.4.2 */
	SID_REVISION = 1,
	SID_AUTHORITY_SIZE = 6,
	MOST_SID_PARTS = 15,
	UNIX_AUTHORITY = 22,
	UNIX_USER = 1,
	UNIX_GROUP = 2,

	ALL_ACCESS = 0x1f01ff
};

struct sid {
	uint64_t authority;
	size_t count;
	uint32_t parts[MOST_SID_PARTS];
};

static const struct sid everyone = { 1, 1, { 0 } };
static const struct sid creator_owner = { 3, 1, { 0 } };
static const struct sid owner_rights = { 3, 1, { 4 } };
static const struct sid authenticated_users = { 5, 1, { 11 } };
static const struct sid users = { 5, 2, { 32, 545 } };

static struct sid unix_sid(uint32_t kind, uint32_t id)
{
	return (struct sid){ UNIX_AUTHORITY, 2, { kind, id } };
}

static bool same_sid(const struct sid *a, const struct sid *b)
{
	return a->authority == b->authority && a->count == b->count &&
	       memcmp(a->parts, b->parts, a->count * sizeof(a->parts[0])) == 0;
}

/* The authority alone is big-endian. */
static void put_sid(struct writer *out, struct sid sid)
{
	put_u8(out, SID_REVISION);
	put_u8(out, sid.count);
	for (size_t i = SID_AUTHORITY_SIZE; i > 0; i--)
		put_u8(out, sid.authority >> (8 * (i - 1)));
	for (size_t i = 0; i < sid.count; i++)
		put_u32(out, sid.parts[i]);
}

static struct sid take_sid(struct reader *reader)
{
	uint8_t revision = take_u8(reader), count = take_u8(reader);
	struct sid sid = { 0 };

	if (revision != SID_REVISION || count > MOST_SID_PARTS) {
		reader->bad = true;
		return sid;
	}
	for (size_t i = 0; i < SID_AUTHORITY_SIZE; i++)
		sid.authority = sid.authority << 8 | take_u8(reader);
	while (sid.count < count)
		sid.parts[sid.count++] = take_u32(reader);
	return sid;
}

static void put_dacl(struct writer *out, const struct descriptor_facts *facts)
{
	size_t acl = out->size, ace = acl + ACL_HEADER_SIZE;

	put_u16(out, ACL_REVISION);
	put_u16(out, 0);
	put_u32(out, 1); /* the count */
	put_u8(out, ACE_ALLOWS);
	put_u8(out, facts->is_directory ? ACE_FILES_INHERIT | ACE_DIRECTORIES_INHERIT : 0);
	put_u16(out, 0);
	put_u32(out, facts->allowed);
	put_sid(out, facts->is_guest ? everyone : authenticated_users);
	patch_u16(out, acl + 2, out->size - acl);
	patch_u16(out, ace + 2, out->size - ace);
}

/* Linux expects the parts in the order of their offsets. */
void put_descriptor(struct writer *out, unsigned parts, const struct descriptor_facts *facts)
{
	size_t start = out->size;

	put_u16(out, DESCRIPTOR_REVISION);
	put_u16(out, CONTROL_SELF_RELATIVE | (parts & SECURITY_DACL ? CONTROL_HAS_DACL : 0));
	put_zeros(out, HEADER_SIZE - OWNER_AT);
	if (parts & SECURITY_OWNER) {
		patch_u32(out, start + OWNER_AT, out->size - start);
		put_sid(out, unix_sid(UNIX_USER, facts->uid));
	}
	if (parts & SECURITY_GROUP) {
		patch_u32(out, start + GROUP_AT, out->size - start);
		put_sid(out, unix_sid(UNIX_GROUP, facts->gid));
	}
	if (parts & SECURITY_DACL) {
		patch_u32(out, start + DACL_AT, out->size - start);
		put_dacl(out, facts);
	}
}

/* What the four generic rights mean for a file. */
static uint32_t expand_generic(uint32_t mask)
{
	static const struct {
		uint32_t generic, specific;
	} rights[] = {
		{ 0x80000000, 0x120089 }, /* read */
		{ 0x40000000, 0x120116 }, /* write */
		{ 0x20000000, 0x1200a0 }, /* execute */
		{ 0x10000000, ALL_ACCESS },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rights); i++) {
		if (mask & rights[i].generic)
			mask = (mask & ~rights[i].generic) | rights[i].specific;
	}
	return mask;
}

static bool is_callers(const struct sid *sid, const struct descriptor_facts *facts)
{
	struct sid owner = unix_sid(UNIX_USER, facts->uid);

	return same_sid(sid, &owner) || same_sid(sid, &creator_owner) ||
	       same_sid(sid, &owner_rights) || same_sid(sid, &everyone) ||
	       same_sid(sid, &authenticated_users) || same_sid(sid, &users);
}

/* From an offset to the descriptor's end. */
static struct reader part_at(struct reader descriptor, uint32_t offset)
{
	descriptor.bad |= offset < HEADER_SIZE;
	take_unused(&descriptor, offset);
	return descriptor;
}

/* Takes an ACL or an entry, whose size counts a header of which four bytes have been read. */
static struct reader take_rest(struct reader *reader, uint16_t size)
{
	reader->bad |= size < ACE_HEADER_SIZE;
	return take_part(reader, (size_t)size - ACE_HEADER_SIZE);
}

/* As in 2.5.3.2, the first entry that names a right decides it. */
static bool parse_acl(struct reader acl, const struct descriptor_facts *facts,
		      struct descriptor_wish *wish)
{
	uint8_t revision = (uint8_t)take_u16(&acl);
	struct reader entries = take_rest(&acl, take_u16(&acl));
	uint16_t count = (uint16_t)take_u32(&entries);
	uint32_t decided = 0;

	wish->concerns_caller = count == 0;
	wish->allowed = 0;
	for (; count > 0 && !entries.bad; count--) {
		uint8_t type = take_u8(&entries), flags = take_u8(&entries);
		struct reader entry = take_rest(&entries, take_u16(&entries));
		uint32_t mask;
		struct sid sid;

		if (type != ACE_ALLOWS && type != ACE_DENIES)
			continue;
		mask = expand_generic(take_u32(&entry));
		sid = take_sid(&entry);
		if (entry.bad)
			return false;
		if ((flags & ACE_INHERIT_ONLY) || !is_callers(&sid, facts))
			continue;
		wish->concerns_caller = true;
		if (type == ACE_ALLOWS)
			wish->allowed |= mask & ~decided;
		decided |= mask;
	}
	return !entries.bad && revision >= ACL_REVISION && revision <= ACL_REVISION_DS;
}

static bool parse_owner(struct reader descriptor, uint32_t offset, struct sid present,
			bool *changes)
{
	struct reader part = part_at(descriptor, offset);
	struct sid sid = take_sid(&part);

	*changes = offset != 0 && !same_sid(&sid, &present);
	return offset == 0 || !part.bad;
}

bool descriptor_parse(struct reader descriptor, const struct descriptor_facts *facts,
		      struct descriptor_wish *wish)
{
	struct reader header = descriptor;
	uint8_t revision = (uint8_t)take_u16(&header);
	uint16_t control = take_u16(&header);
	uint32_t owner = take_u32(&header), group = take_u32(&header);
	uint32_t sacl = take_u32(&header), dacl = take_u32(&header);
	struct descriptor_wish unused;

	*wish = (struct descriptor_wish){ .concerns_caller = true, .allowed = ALL_ACCESS };
	if (header.bad || revision != DESCRIPTOR_REVISION || !(control & CONTROL_SELF_RELATIVE) ||
	    !parse_owner(descriptor, owner, unix_sid(UNIX_USER, facts->uid),
			 &wish->changes_owner) ||
	    !parse_owner(descriptor, group, unix_sid(UNIX_GROUP, facts->gid), &wish->changes_group))
		return false;
	if ((control & CONTROL_HAS_SACL) && sacl != 0 &&
	    !parse_acl(part_at(descriptor, sacl), facts, &unused))
		return false;
	return !(control & CONTROL_HAS_DACL) || dacl == 0 ||
	       parse_acl(part_at(descriptor, dacl), facts, wish);
}
