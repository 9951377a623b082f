/* Modes, times, versions and extended attributes. */
#include <sys/xattr.h>

#include "tests/unit/vfs/fixture.h"

static struct file_attr attr_of(const struct vfs_object *file)
{
	struct file_attr attr;

	REQUIRE(vfs_stat(file, true, &attr) == ST_OK);
	return attr;
}

static void times_keep_their_nanoseconds(void)
{
	struct vfs_object file = new_file("file", "");
	struct attr_change change = { .accessed = { 7, 1 }, .modified = { -1000, 999999999 } };
	struct file_attr attr;

	CHECK_OK(vfs_change(&file, &change));
	change = (struct attr_change){ .accessed = { 8, 2 }, .modified = { 0, UTIME_OMIT } };
	CHECK_OK(vfs_change(&place_of("file")->file, &change));
	attr = attr_of(&file);
	CHECK(attr.accessed.tv_sec == 8 && attr.accessed.tv_nsec == 2);
	CHECK(attr.modified.tv_sec == -1000 && attr.modified.tv_nsec == 999999999);
	CHECK_NUMBER(attr.mode, S_IFREG | 0644);
}

static void no_file_becomes_set_id(void)
{
	const struct attr_change change = { .set_mode = true,
					    .mode = 06755,
					    .accessed = { 0, UTIME_OMIT },
					    .modified = { 0, UTIME_OMIT } };
	struct vfs_object file = new_file("file", "");

	CHECK_OK(vfs_change(&file, &change));
	CHECK_NUMBER(attr_of(&file).mode, S_IFREG | 0755);
}

/* On an older kernel, there is none until the clock has ticked. */
static uint64_t settled_version(const struct vfs_object *file)
{
	struct file_attr attr = { 0 };

	while (!attr.version && vfs_stat(file, true, &attr) == ST_OK)
		continue;
	return attr.version;
}

static void changes_in_quick_succession_never_share_a_version(void)
{
	struct vfs_object file = new_file("file", "0");
	uint64_t last = settled_version(&file);
	unsigned repeats = 0;

	for (int i = 0; i < 1000; i++) {
		uint64_t version;

		CHECK_OK(vfs_write(&file, 0, "1", 1));
		version = attr_of(&file).version;
		repeats += version && version == last;
		last = version;
	}
	CHECK_NUMBER(repeats, 0);
}

static void a_version_outlasts_a_restart_but_not_a_local_edit(void)
{
	struct vfs_object file = new_file("file", "old");
	uint64_t version = settled_version(&file);
	struct file_attr before = attr_of(&file);
	const struct timespec times[] = { before.accessed, before.modified };
	struct problem problem;
	struct vfs *restarted = vfs_new(1, &problem);
	struct vfs_export *again = restarted ? vfs_export_open(restarted, ".", &problem) : NULL;
	struct vfs_place place;

	REQUIRE(again);
	REQUIRE(vfs_resolve(again, &(struct file_name){ .path = "file" }, true, &place) == ST_OK);
	CHECK(file_id_equal(&place.attr.id, &before.id) && place.attr.version == version);
	vfs_release(&place);
	vfs_export_close(again);
	vfs_free(restarted);

	put_file("file", "new");
	CHECK(utimensat(AT_FDCWD, "file", times, 0) == 0);
	CHECK(settled_version(&file) != version);
}

static void xattrs_obey_dispositions_and_sizes(void)
{
	struct vfs_object file = new_file("file", "");
	char value[8] = "";
	size_t size = 0;

	CHECK_STATUS(vfs_set_xattr(&file, "user.a", "1", 1, XATTR_MUST_EXIST), ST_NO_XATTR);
	CHECK_OK(vfs_set_xattr(&file, "user.a", "1", 1, XATTR_MUST_BE_NEW));
	CHECK_STATUS(vfs_set_xattr(&file, "user.a", "2", 1, XATTR_MUST_BE_NEW), ST_EXISTS);
	CHECK_OK(vfs_set_xattr(&file, "user.a", "three", 5, XATTR_ANY));
	for (size_t room = 0; room < 5; room++) {
		size = room;
		CHECK_STATUS(vfs_get_xattr(&file, "user.a", value, &size), ST_RANGE);
		CHECK_STATUS(vfs_list_xattrs(&file, value, &size), ST_RANGE);
	}
	size = sizeof(value);
	CHECK_OK(vfs_get_xattr(&place_of("file")->file, "user.a", value, &size));
	CHECK(size == 5 && strcmp(value, "three") == 0);
	CHECK_OK(vfs_remove_xattr(&file, "user.a"));
	CHECK_STATUS(vfs_get_xattr(&file, "user.a", value, &size), ST_NO_XATTR);
}

static void reserved_xattrs_are_out_of_reach(void)
{
	struct vfs_object file = new_file("file", "");
	char names[64];
	size_t size = sizeof(names);

	REQUIRE(setxattr("file", "user.tenure.acl", "x", 1, 0) == 0);
	CHECK_OK(vfs_set_xattr(&file, "user.tenured", "", 0, XATTR_ANY));
	CHECK_STATUS(vfs_get_xattr(&file, "user.tenure.acl", names, &size), ST_NO_XATTR);
	CHECK_STATUS(vfs_set_xattr(&file, "user.tenure.acl", "y", 1, XATTR_ANY), ST_DENIED);
	CHECK_STATUS(vfs_remove_xattr(&file, "user.tenure.acl"), ST_DENIED);
	CHECK_STATUS(vfs_set_xattr(&file, "trusted.a", "", 0, XATTR_ANY), ST_UNSUPPORTED);
	CHECK_STATUS(vfs_remove_xattr(&file, "system.posix_acl_access"), ST_UNSUPPORTED);
	REQUIRE(vfs_list_xattrs(&file, names, &size) == ST_OK);
	CHECK_NUMBER(size, sizeof("user.tenured"));
	CHECK_TEXT(names, "user.tenured");
}

static void a_volume_has_no_more_free_than_it_has(void)
{
	struct volume_space space;

	REQUIRE(vfs_space(&place_of("")->file, &space) == ST_OK);
	CHECK(space.available_bytes > 0 && space.available_bytes <= space.free_bytes);
	CHECK(space.free_bytes <= space.total_bytes);
}

CU_TestInfo metadata_tests[] = {
	TEST(times_keep_their_nanoseconds),
	TEST(no_file_becomes_set_id),
	TEST(changes_in_quick_succession_never_share_a_version),
	TEST(a_version_outlasts_a_restart_but_not_a_local_edit),
	TEST(xattrs_obey_dispositions_and_sizes),
	TEST(reserved_xattrs_are_out_of_reach),
	TEST(a_volume_has_no_more_free_than_it_has),
	CU_TEST_INFO_NULL,
};
