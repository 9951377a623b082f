/* One descriptor for each file, within the budget. */
#include "tests/unit/vfs/fixture.h"

/* What the file holds, or the name of the status. */
static const char *read_through(struct vfs_file *file)
{
	static char text[32];
	size_t size = sizeof(text) - 1;
	struct vfs_object object;
	enum status st = vfs_file_pin(file, export, true, &object);

	if (st != ST_OK)
		return status_name(st);
	st = vfs_read(&object, 0, text, &size, true);
	vfs_file_unpin(file);
	text[size] = '\0';
	return st == ST_OK ? text : status_name(st);
}

static struct vfs_file *open_new(const char *name)
{
	put_file(name, name);
	return open_file(name, VFS_READ);
}

/* Opens enough other files to evict every descriptor that can be evicted. */
static void crowd(void)
{
	for (char name[] = "crowd0"; name[5] < '0' + 2 * DESCRIPTOR_BUDGET; name[5]++) {
		open_new(name);
		CHECK(vfs_descriptors_in_use(vfs) <= DESCRIPTOR_BUDGET);
	}
}

static void an_evicted_file_opens_again_wherever_it_went(void)
{
	struct vfs_file *moved = open_new("moved"), *replaced = open_new("replaced");
	struct vfs_object object;

	crowd();
	CHECK_STATUS(vfs_file_pin(moved, export, false, &object), ST_WOULD_BLOCK);
	make_directory("elsewhere");
	move("moved", "elsewhere/now");
	move("crowd0", "replaced");
	CHECK_TEXT(read_through(moved), "moved");
	CHECK_TEXT(read_through(replaced), "stale");
	CHECK_NUMBER(vfs_descriptors_in_use(vfs), DESCRIPTOR_BUDGET);
}

static enum vfs_need need_nothing(struct vfs_file *file)
{
	return VFS_NEEDS_NOTHING;
}

static void a_file_that_could_not_open_again_is_not_evicted(void)
{
	struct vfs_file *unlinked = open_new("unlinked"), *unreadable = open_new("unreadable");

	REQUIRE(unlink("unlinked") == 0 && chmod("unreadable", 0) == 0);
	crowd();
	CHECK_TEXT(read_through(unlinked), "unlinked");
	CHECK_TEXT(read_through(unreadable), "unreadable");
	CHECK_STATUS(vfs_file_trim(unlinked, false, need_nothing), ST_WOULD_BLOCK);
	CHECK_OK(vfs_file_trim(unlinked, true, need_nothing));
	CHECK(!vfs_file_is_open(unlinked));
}

static void keeping_brings_an_evicted_file_back_for_good(void)
{
	struct vfs_file *file = open_new("kept");

	crowd();
	CHECK_OK(vfs_file_keep(file, export));
	move("kept", "../kept");
	crowd();
	CHECK_TEXT(read_through(file), "kept");
}

static void pinned_files_can_use_the_budget_up(void)
{
	struct vfs_file *waiting = open_new("waiting"), *last = NULL;
	struct vfs_object object;

	for (char name[] = "0"; name[0] < '0' + DESCRIPTOR_BUDGET; name[0]++) {
		last = open_new(name);
		CHECK_OK(vfs_file_pin(last, export, true, &object));
	}
	CHECK_TEXT(read_through(waiting), "too-many-open");
	CHECK_STATUS(vfs_create(place_of("new"), 0644), ST_TOO_MANY_OPEN);
	CHECK(!file_text("new"));
	vfs_file_unpin(last);
	CHECK_TEXT(read_through(waiting), "waiting");
}

static void a_writer_joins_under_a_readers_pin(void)
{
	struct vfs_file *file = open_new("file");
	struct vfs_object lent;

	CHECK_OK(vfs_file_pin(file, export, true, &lent));
	CHECK(vfs_write(&lent, 0, "F", 1) != ST_OK);
	CHECK_OK(vfs_file_open(file, place_of("file"), VFS_WRITE, true));
	CHECK_OK(vfs_write(&lent, 0, "F", 1));
	CHECK_TEXT(read_through(file), "File");
	CHECK_NUMBER(vfs_descriptors_in_use(vfs), 1);
}

static void a_reader_joins_a_writer_whose_file_became_read_only(void)
{
	struct vfs_file *file;

	put_file("file", "text");
	file = open_file("file", VFS_WRITE);
	REQUIRE(chmod("file", 0444) == 0);
	CHECK_OK(vfs_file_open(file, place_of("file"), VFS_READ, true));
	CHECK_TEXT(read_through(file), "text");
}

static void a_write_only_file_opens_for_writing(void)
{
	struct vfs_file *file;

	put_file("file", "");
	REQUIRE(chmod("file", 0200) == 0);
	file = open_file("file", VFS_WRITE);
	CHECK_STATUS(vfs_file_open(file, place_of("file"), VFS_READ, true),
		     geteuid() == 0 ? ST_OK : ST_DENIED);
}

static void a_shared_descriptor_lends_no_permission(void)
{
	struct vfs_place *created = place_of("file");
	struct vfs_object object;
	struct vfs_file file;

	REQUIRE(vfs_create(created, 0444) == ST_OK);
	vfs_file_init(&file, vfs, &created->attr.id);
	CHECK_OK(vfs_file_adopt(&file, created));
	CHECK_OK(vfs_file_pin(&file, export, false, &object));
	CHECK_OK(vfs_write(&object, 0, "mine", 4));
	CHECK_OK(vfs_file_open(&file, place_of("file"), VFS_READ, true));
	CHECK_STATUS(vfs_file_open(&file, place_of("file"), VFS_WRITE, true),
		     geteuid() == 0 ? ST_OK : ST_DENIED);
	vfs_file_destroy(&file);
}

CU_TestInfo descriptor_tests[] = {
	TEST(an_evicted_file_opens_again_wherever_it_went),
	TEST(a_file_that_could_not_open_again_is_not_evicted),
	TEST(keeping_brings_an_evicted_file_back_for_good),
	TEST(pinned_files_can_use_the_budget_up),
	TEST(a_writer_joins_under_a_readers_pin),
	TEST(a_reader_joins_a_writer_whose_file_became_read_only),
	TEST(a_write_only_file_opens_for_writing),
	TEST(a_shared_descriptor_lends_no_permission),
	CU_TEST_INFO_NULL,
};
