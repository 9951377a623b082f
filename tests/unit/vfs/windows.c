/* Windows' attributes and times, and listings that show them. */
#include <sys/xattr.h>

#include "tests/unit/vfs/fixture.h"
#include "vfs/internal.h"

#define RECORD "user.tenure.dos"

static const struct attr_change nothing = { .accessed.tv_nsec = UTIME_OMIT,
					    .modified.tv_nsec = UTIME_OMIT };

static struct file_attr shown(const struct vfs_object *file)
{
	struct file_attr attr;

	REQUIRE(vfs_stat(file, true, &attr) == ST_OK);
	CHECK_OK(vfs_add_windows(file, &attr));
	return attr;
}

static enum status set_attributes(const struct vfs_object *file, uint32_t attributes)
{
	struct attr_change change = nothing;

	change.set_dos_attributes = true;
	change.dos_attributes = attributes;
	return vfs_change(file, &change);
}

static void defaults_need_no_record(void)
{
	struct vfs_object file = new_file("file", "");

	CHECK_NUMBER(shown(&file).dos_attributes, DOS_ARCHIVE);
	CHECK_NUMBER(shown(&place_of("")->file).dos_attributes, 0);
	CHECK_OK(set_attributes(&file, DOS_HIDDEN | 0x10));
	CHECK_NUMBER(shown(&file).dos_attributes, DOS_HIDDEN);
	CHECK_NUMBER(shown(&place_of("file")->file).dos_attributes, DOS_HIDDEN);
	CHECK_OK(set_attributes(&file, DOS_ARCHIVE));
	CHECK(getxattr("file", RECORD, NULL, 0) < 0);
}

static void a_change_time_lasts_until_the_data_changes(void)
{
	struct vfs_object file = new_file("file", "");
	struct attr_change change = nothing;

	change.set_born = change.set_changed = true;
	change.born = (struct timespec){ -5, 6 };
	change.changed = (struct timespec){ 7, 8 };
	change.modified = (struct timespec){ 9, 10 };
	CHECK_OK(vfs_change(&file, &change));
	CHECK_OK(set_attributes(&file, DOS_SYSTEM));
	CHECK(shown(&file).changed.tv_sec == 7 && shown(&file).changed.tv_nsec == 8);
	CHECK_OK(vfs_write(&file, 0, "x", 1));
	CHECK(shown(&file).changed.tv_sec > 7);
	CHECK(shown(&file).born.tv_sec == -5 && shown(&file).born.tv_nsec == 6);
}

static void a_later_format_is_left_alone(void)
{
	struct vfs_object file = new_file("file", "");
	const char later[100] = { 2 };

	for (size_t size = 44; size <= sizeof(later); size += 56) {
		REQUIRE(setxattr("file", RECORD, later, size, 0) == 0);
		CHECK_NUMBER(shown(&file).dos_attributes, DOS_ARCHIVE);
		CHECK_STATUS(set_attributes(&file, DOS_HIDDEN), ST_UNSUPPORTED);
		CHECK_NUMBER(getxattr("file", RECORD, NULL, 0), size);
	}
}

static void the_owner_needs_no_write_permission(void)
{
	const struct vfs_object *file;

	put_file("file", "");
	file = &place_of("file")->file;
	REQUIRE(chmod("file", 0444) == 0);
	CHECK_OK(set_attributes(file, DOS_HIDDEN));
	CHECK_NUMBER(shown(file).dos_attributes, DOS_HIDDEN);
	CHECK_NUMBER(shown(file).mode, S_IFREG | 0444);
	REQUIRE(chmod("file", 04444) == 0);
	if (geteuid() != 0)
		CHECK_STATUS(set_attributes(file, DOS_SYSTEM), ST_DENIED);
}

static void links_and_special_files_keep_the_defaults(void)
{
	make_link("link", "../secret");
	REQUIRE(mkfifo("fifo", 0644) == 0);
	CHECK_OK(set_attributes(&place_of("link")->file, DOS_HIDDEN));
	CHECK_OK(set_attributes(&place_of("fifo")->file, DOS_HIDDEN));
	CHECK_NUMBER(shown(&place_of("link")->file).dos_attributes, DOS_ARCHIVE);
	CHECK(getxattr("../secret", RECORD, NULL, 0) < 0);
}

static bool is_short(void *context, const char *name)
{
	return !name[1];
}

static bool keep(void *context, const struct dir_entry *entry)
{
	struct file_attr *attrs = context;

	REQUIRE(!entry->name[1]);
	attrs[entry->name[0] - 'a'] = entry->attr;
	return true;
}

static void a_listing_shows_attributes_and_targets(void)
{
	struct vfs_object file = new_file("a", "four");

	CHECK_OK(set_attributes(&file, DOS_HIDDEN));
	make_link("b", "a");
	make_link("c", "../secret");
	make_link("d", "missing");
	put_file("unwanted", "");
	for (int turn = 0; turn < 2; turn++) {
		struct file_attr attrs[4] = { 0 };
		struct vfs_listing listing = {
			.take = keep, .context = attrs, .wants = is_short, .for_windows = true
		};

		CHECK_OK(vfs_list(&place_of("")->file, &listing));
		CHECK(listing.finished);
		CHECK_NUMBER(attrs[0].dos_attributes, DOS_HIDDEN);
		CHECK(attrs[1].dos_attributes == DOS_HIDDEN && attrs[1].size == 4);
		CHECK(S_ISLNK(attrs[2].mode) && S_ISLNK(attrs[3].mode));
		vfs->has_getxattrat = false;
	}
}

static void the_last_parent_is_one_step_up(void)
{
	const struct vfs_place *place;
	char name[NAME_MAX + 1];
	struct file_id parent;

	make_directory("a");
	put_file("a/b", "");
	place = place_of("a/b");
	REQUIRE(vfs_last_parent(export, &place->attr.id, &parent, name));
	CHECK(file_id_equal(&parent, &place->parent_id));
	CHECK_TEXT(name, "b");
	CHECK(vfs_last_parent(export, &parent, &parent, name));
	CHECK(!vfs_last_parent(export, &parent, &parent, name));
}

CU_TestInfo windows_tests[] = {
	TEST(defaults_need_no_record),
	TEST(a_change_time_lasts_until_the_data_changes),
	TEST(a_later_format_is_left_alone),
	TEST(the_owner_needs_no_write_permission),
	TEST(links_and_special_files_keep_the_defaults),
	TEST(a_listing_shows_attributes_and_targets),
	TEST(the_last_parent_is_one_step_up),
	CU_TEST_INFO_NULL,
};
