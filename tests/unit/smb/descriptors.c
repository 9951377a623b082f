#include "proto/smb/descriptor.h"
#include "tests/unit/smb/suites.h"

#define OWNER "0102 000000000016 01000000 e8030000"
#define GROUP "0102 000000000016 02000000 64000000"
#define EVERYONE "0101 000000000001 00000000"
#define AUTHENTICATED "0101 000000000005 0b000000"
#define SYSTEM "0101 000000000005 12000000"
#define ONLY_DACL "0100 0480 00000000 00000000 00000000 14000000"

static const struct descriptor_facts directory = { 1000, 100, 0x1f01ff, .is_directory = true };

/* Samba reads it as O:S-1-22-1-1000G:S-1-22-2-100D:(A;OICI;0x001f01ff;;;AU). */
static const char whole[] = "0100 0480 14000000 24000000 00000000 34000000" OWNER GROUP
			    "0200 1c00 01000000 0003 1400 ff011f00" AUTHENTICATED;

static struct reader descriptor_of(unsigned parts, const struct descriptor_facts *facts)
{
	struct writer out = { 0 };
	struct reader written;

	put_u8(&out, 0); /* offsets count from the descriptor, wherever that is */
	put_descriptor(&out, parts, facts);
	written = drain(&out);
	take_unused(&written, 1);
	return written;
}

static void only_what_is_asked_for_is_put(void)
{
	struct descriptor_facts guest = { .allowed = 0x1200a9, .is_guest = true };

	CHECK_HEX(descriptor_of(15, &directory), whole);
	CHECK_HEX(descriptor_of(SECURITY_GROUP, &directory),
		  "0100 0080 00000000 14000000 00000000 00000000" GROUP);
	CHECK_HEX(descriptor_of(SECURITY_DACL, &guest),
		  ONLY_DACL "0200 1c00 01000000 0000 1400 a9001200" EVERYONE);
}

static void owners_are_compared(void)
{
	struct descriptor_facts other = { .uid = 1001, .gid = 100 };
	struct descriptor_wish wish;

	CHECK(descriptor_parse(from_hex(whole), &directory, &wish));
	CHECK(!wish.changes_owner && !wish.changes_group);
	CHECK(descriptor_parse(from_hex(whole), &other, &wish));
	CHECK(wish.changes_owner && !wish.changes_group);
}

static void entries_count_in_order(void)
{
	static const struct {
		const char *descriptor;
		bool concerns_caller;
		uint32_t allowed;
	} cases[] = {
		{ "0100 0480 00000000 00000000 00000000 00000000", true, 0x1f01ff },
		{ ONLY_DACL "0200 0800 00000000", true, 0 },
		{ ONLY_DACL "0200 2000 01000000 0000 1800 00000080" OWNER, true, 0x120089 },
		{ ONLY_DACL "0200 1c00 01000000 0000 1400 00000010" SYSTEM, false, 0 },
		{ ONLY_DACL "0200 1c00 01000000 000b 1400 00000010" EVERYONE, false, 0 },
		{ ONLY_DACL "0200 3000 02000000 0100 1400 02000000" EVERYONE
			    "0000 1400 03000000" AUTHENTICATED,
		  true, 1 },
		{ ONLY_DACL "0200 3000 02000000 0000 1400 03000000" EVERYONE
			    "0100 1400 02000000" AUTHENTICATED,
		  true, 3 },
		{ ONLY_DACL "0400 2000 02000000 7700 0400 0000 1400 01000000" EVERYONE, true, 1 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct descriptor_wish wish;

		in_case("row %zu", i);
		CHECK(descriptor_parse(from_hex(cases[i].descriptor), &directory, &wish));
		CHECK_NUMBER(wish.concerns_caller, cases[i].concerns_caller);
		CHECK_NUMBER(wish.allowed, cases[i].allowed);
	}
}

static void malformed_descriptors_are_refused(void)
{
	static const char *const cases[] = {
		"0100 0080 01000000 00000000 00000000 00000000",
		"0100 1080 00000000 00000000 ffffffff 00000000",
		ONLY_DACL "0200 0000 00000000",
		ONLY_DACL "0200 0c00 ffff0000 7700 0000",
		ONLY_DACL "0200 1c00 02000000 0000 1400 01000000" EVERYONE,
		ONLY_DACL "0200 1c00 01000000 0000 1000 01000000" EVERYONE,
	};
	struct descriptor_wish wish;

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++)
		CHECK(!descriptor_parse(from_hex(cases[i]), &directory, &wish));
	for (size_t at = 0; at < from_hex(whole).left; at++) {
		CHECK(!descriptor_parse(cut(from_hex(whole), at), &directory, &wish));
		for (unsigned bits = 1; bits <= UINT8_MAX; bits++)
			descriptor_parse(damaged(from_hex(whole), at, (uint8_t)bits), &directory,
					 &wish);
	}
}

CU_TestInfo descriptor_tests[] = {
	TEST(only_what_is_asked_for_is_put),
	TEST(owners_are_compared),
	TEST(entries_count_in_order),
	TEST(malformed_descriptors_are_refused),
	CU_TEST_INFO_NULL,
};
