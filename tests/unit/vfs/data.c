/* A file's bytes, holes and copies. */
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "tests/unit/vfs/fixture.h"

#define FAR_OUT ((UINT64_C(5) << 30) + 1)

static const char *text_at(const struct vfs_object *file, uint64_t offset)
{
	static char text[32];
	size_t size = sizeof(text) - 1;
	enum status st = vfs_read(file, offset, text, &size, true);

	text[size] = '\0';
	return st == ST_OK ? text : status_name(st);
}

static uint64_t size_of(const struct vfs_object *file)
{
	struct file_attr attr;

	REQUIRE(vfs_stat(file, true, &attr) == ST_OK);
	return attr.size;
}

static void offsets_have_64_bits(void)
{
	struct vfs_object file = new_file("file", "start");
	uint64_t offset = 0;

	CHECK_OK(vfs_write(&file, FAR_OUT, "far", 3));
	CHECK_OK(vfs_append(&file, "ther", 4, &offset));
	CHECK_NUMBER(offset, FAR_OUT + 3);
	CHECK_TEXT(text_at(&file, FAR_OUT), "farther");
	CHECK_TEXT(text_at(&file, (uint32_t)FAR_OUT), "");
	CHECK_OK(vfs_resize(&file, FAR_OUT + 1));
	CHECK_NUMBER(size_of(&file), FAR_OUT + 1);
	CHECK_TEXT(text_at(&file, 0), "start");
	CHECK_OK(vfs_flush(&file));
	CHECK_OK(vfs_flush(&place_of("")->file));
}

static void impossible_offsets_are_refused(void)
{
	struct vfs_object file = new_file("file", "text");
	struct extent source = { 0, 4 };

	CHECK_TEXT(text_at(&file, INT64_MAX - 1), "");
	CHECK_TEXT(text_at(&file, UINT64_MAX), "invalid");
	/* To the kernel, an offset of -1 is the descriptor's position. */
	CHECK_STATUS(vfs_write(&file, UINT64_MAX, "x", 1), ST_TOO_BIG);
	CHECK_STATUS(vfs_write(&file, INT64_MAX, "x", 1), ST_TOO_BIG);
	CHECK_STATUS(vfs_resize(&file, UINT64_MAX), ST_TOO_BIG);
	CHECK_STATUS(vfs_punch(&file, (struct extent){ 2, UINT64_MAX }), ST_TOO_BIG);
	CHECK_STATUS(vfs_copy(&file, &source, &file, UINT64_MAX - 1), ST_TOO_BIG);
	CHECK_TEXT(file_text("file"), "text");
}

static void a_read_that_may_not_block_is_whole_or_refused(void)
{
	struct vfs_object file = new_file("file", "text");
	char text[8] = "";
	size_t size = sizeof(text);
	enum status st = vfs_read(&file, 0, text, &size, false);

	CHECK(st == ST_WOULD_BLOCK || (st == ST_OK && size == 4 && strcmp(text, "text") == 0));
}

static void an_append_that_fails_half_way_leaves_nothing(void)
{
	struct vfs_object file = new_file("file", "text");
	enum status appended, written;
	struct rlimit before;
	uint64_t offset, size;

	signal(SIGXFSZ, SIG_IGN);
	REQUIRE(getrlimit(RLIMIT_FSIZE, &before) == 0);
	REQUIRE(setrlimit(RLIMIT_FSIZE, &(struct rlimit){ 6, before.rlim_max }) == 0);
	appended = vfs_append(&file, "more", 4, &offset);
	size = size_of(&file);
	written = vfs_write(&file, 4, "more", 4);
	REQUIRE(setrlimit(RLIMIT_FSIZE, &before) == 0);
	CHECK_STATUS(appended, ST_TOO_BIG);
	CHECK_NUMBER(size, 4);
	CHECK_STATUS(written, ST_TOO_BIG);
}

static bool holds(struct extent extent, uint64_t offset)
{
	return extent.offset <= offset && offset - extent.offset < extent.length;
}

static void extents_skip_holes(void)
{
	struct vfs_object file = new_file("file", "start");
	struct extent found[4] = { 0 };
	size_t count = ARRAY_SIZE(found);

	CHECK_OK(vfs_write(&file, 64 * MIB, "middle", 6));
	CHECK_OK(vfs_write(&file, FAR_OUT, "end", 3));
	CHECK_OK(vfs_extents(&file, 0, found, &count));
	CHECK_NUMBER(count, 3);
	CHECK(holds(found[0], 0) && holds(found[1], 64 * MIB) && holds(found[2], FAR_OUT));
	count = 1;
	CHECK_OK(vfs_extents(&file, 32 * MIB, found, &count));
	CHECK(count == 1 && holds(found[0], 64 * MIB));

	CHECK_OK(vfs_punch(&file, (struct extent){ 32 * MIB, 64 * MIB }));
	count = ARRAY_SIZE(found);
	CHECK_OK(vfs_extents(&file, 0, found, &count));
	CHECK_NUMBER(count, 2);
	CHECK_NUMBER(size_of(&file), FAR_OUT + 3);
	CHECK_OK(vfs_extents(&file, FAR_OUT + 3, found, &count));
	CHECK_NUMBER(count, 0);
}

static void allocating_can_keep_the_size(void)
{
	struct vfs_object file = new_file("file", "text");

	CHECK_OK(vfs_allocate(&file, (struct extent){ 0, MIB }, true));
	CHECK_OK(vfs_allocate(&file, (struct extent){ MIB, 0 }, false));
	CHECK(size_of(&file) == 4 && place_of("file")->attr.allocated >= MIB);
	CHECK_OK(vfs_allocate(&file, (struct extent){ 0, 100 }, false));
	CHECK_NUMBER(size_of(&file), 100);
}

static void a_copy_stops_at_the_end_of_its_source(void)
{
	struct vfs_object from = new_file("from", "0123456789"), to = new_file("to", "");
	struct extent source = { 4, 100 };

	CHECK_OK(vfs_copy(&from, &source, &to, FAR_OUT));
	CHECK_NUMBER(source.length, 6);
	CHECK_TEXT(text_at(&to, FAR_OUT), "456789");
	source = (struct extent){ 10, 100 };
	CHECK_OK(vfs_copy(&from, &source, &to, 0));
	CHECK_NUMBER(source.length, 0);
}

static void a_copy_crosses_file_systems(void)
{
	struct vfs_object from = { .export = export, .fd = memfd_create("source", MFD_CLOEXEC) };
	struct vfs_object to = new_file("to", "");
	struct extent source = { 1, 2 * MIB };

	CHECK_OK(vfs_write(&from, 0, "-first", 6));
	CHECK_OK(vfs_write(&from, MIB, "last", 4));
	CHECK_OK(vfs_copy(&from, &source, &to, 0));
	CHECK_NUMBER(source.length, MIB + 3);
	CHECK_TEXT(text_at(&to, 0), "first");
	CHECK_TEXT(text_at(&to, MIB - 1), "last");
	close(from.fd);
}

static void a_copy_within_a_file_does_not_feed_on_itself(void)
{
	struct vfs_object file = new_file("file", "abc");
	struct extent source = { 0, 2 };

	CHECK_STATUS(vfs_copy(&file, &source, &file, 1), ST_INVALID);
	source = (struct extent){ 0, 100 };
	CHECK_OK(vfs_copy(&file, &source, &file, 3));
	CHECK_TEXT(file_text("file"), "abcabc");
	source = (struct extent){ 0, 100 };
	CHECK_OK(vfs_copy(&file, &source, &file, 100));
	CHECK_NUMBER(source.length, 6);
	CHECK_NUMBER(size_of(&file), 106);
}

CU_TestInfo data_tests[] = {
	TEST(offsets_have_64_bits),
	TEST(impossible_offsets_are_refused),
	TEST(a_read_that_may_not_block_is_whole_or_refused),
	TEST(an_append_that_fails_half_way_leaves_nothing),
	TEST(extents_skip_holes),
	TEST(allocating_can_keep_the_size),
	TEST(a_copy_stops_at_the_end_of_its_source),
	TEST(a_copy_crosses_file_systems),
	TEST(a_copy_within_a_file_does_not_feed_on_itself),
	CU_TEST_INFO_NULL,
};
