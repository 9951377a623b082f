/* Reaching files by id. */
#include "tests/unit/vfs/fixture.h"
#include "vfs/names.h"

static const char *where_is(const struct file_id *id)
{
	return where((struct file_name){ .base = id, .path = "" });
}

static void a_file_is_found_after_renames_that_were_not_seen(void)
{
	struct vfs_place place;
	const struct file_id *id;

	make_directory("a");
	make_directory("a/b");
	make_directory("c");
	put_file("a/b/file", "");
	id = &place_of("a/b/file")->attr.id;
	move("a/b/file", "a/b/renamed");
	CHECK_STATUS(
		vfs_resolve(export, &(struct file_name){ .base = id, .path = "" }, false, &place),
		ST_WOULD_BLOCK);
	CHECK_TEXT(where_is(id), "/a/b/renamed");
	move("a", "c/d");
	CHECK_TEXT(where_is(id), "/c/d/b/renamed");
	move("c/d/b/renamed", "top");
	put_file("c/d/b/renamed", "another");
	CHECK_TEXT(where_is(id), "/top");
}

static void names_below_an_id_follow_the_directory(void)
{
	const struct file_id *id;

	make_directory("old");
	id = &place_of("old")->attr.id;
	move("old", "new");
	make_link("old", "..");
	CHECK_TEXT(where((struct file_name){ .base = id, .path = "secret", .follow = true }),
		   "+/new/secret");
}

static void a_file_that_left_or_was_hidden_is_stale(void)
{
	const struct file_id *id;

	make_directory(".tenure");
	put_file("file", "");
	id = &place_of("file")->attr.id;
	move("file", "../file");
	make_link("file", "../file");
	make_link("up", "..");
	CHECK_TEXT(where_is(id), "stale");
	move("../file", ".tenure/file");
	CHECK_TEXT(where_is(id), "stale");
	move(".tenure/file", "back");
	CHECK_TEXT(where_is(id), "/back");
}

static void a_later_file_never_has_an_earlier_ones_id(void)
{
	struct file_id first, made_up;
	struct vfs_place *place;

	put_file("file", "");
	place = place_of("file");
	first = place->attr.id;
	vfs_release(place);
	REQUIRE(unlink("file") == 0);
	put_file("file", "");
	made_up = place_of("file")->attr.id;
	CHECK(!file_id_equal(&first, &made_up));
	CHECK_TEXT(where_is(&first), "stale");
	made_up.generation++;
	CHECK_TEXT(where_is(&made_up), "stale");
}

static void hard_links_have_one_id_which_outlives_a_name(void)
{
	const struct file_id *id;

	put_file("one", "");
	id = &place_of("one")->attr.id;
	CHECK_OK(vfs_link(&place_of("one")->file, place_of("two")));
	CHECK(file_id_equal(&place_of("two")->attr.id, id));
	CHECK_OK(vfs_remove(place_of("two")));
	CHECK_TEXT(where_is(id), "/one");
	CHECK_OK(vfs_remove(place_of("one")));
	CHECK_TEXT(where_is(id), "stale");
}

static void a_file_that_is_moved_by_link_and_removal_needs_no_search(void)
{
	struct file_name by_id = { .path = "" };
	struct vfs_place place;

	make_directory("tmp");
	put_file("tmp/mail", "");
	by_id.base = &place_of("tmp/mail")->attr.id;
	CHECK_OK(vfs_link(&place_of("tmp/mail")->file, place_of("mail")));
	CHECK_OK(vfs_remove(place_of("tmp/mail")));
	CHECK(vfs_last_parent(export, by_id.base, &place.parent_id, place.name));
	CHECK_TEXT(place.name, "mail");
	CHECK_TEXT(where(by_id), "/mail");
}

static void an_id_is_the_same_in_every_export_but_opens_no_door(void)
{
	struct file_name by_path = { .path = "file" }, by_id = { .path = "" };
	struct vfs_export *inner;
	struct vfs_place place;
	struct problem problem;

	make_directory("inner");
	put_file("inner/file", "");
	put_file("beside", "");
	inner = vfs_export_open(vfs, "inner", &problem);
	REQUIRE(inner && vfs_resolve(inner, &by_path, true, &place) == ST_OK);
	CHECK_TEXT(where_is(&place.attr.id), "/inner/file");
	vfs_release(&place);
	by_id.base = &place_of("beside")->attr.id;
	CHECK_STATUS(vfs_resolve(inner, &by_id, true, &place), ST_STALE);
	by_id.base = &place_of("")->attr.id;
	CHECK_STATUS(vfs_resolve(inner, &by_id, true, &place), ST_STALE);
	vfs_export_close(inner);
}

static void ancestry_is_known_without_the_disk(void)
{
	const struct file_id *deep, *top, unknown = { 1, 2, 3 };

	make_directory("a");
	make_directory("a/b");
	make_directory("a/b/c");
	make_directory("other");
	deep = &place_of("a/b/c")->attr.id;
	top = &place_of("a")->attr.id;
	CHECK(vfs_may_be_beneath(export, deep, top));
	CHECK(vfs_may_be_beneath(export, top, top));
	CHECK(vfs_may_be_beneath(export, &unknown, top));
	CHECK(!vfs_may_be_beneath(export, top, deep));
	CHECK(!vfs_may_be_beneath(export, deep, &place_of("other")->attr.id));
}

static void the_table_of_names_is_bounded_and_survives_a_cycle(void)
{
	const struct file_id root = { 0 }, used = { 2, 0, 0 }, other = { 2, 1, 0 };
	struct names *names = names_new(160);
	char path[PATH_MAX];
	unsigned known = 0;

	REQUIRE(names);
	names_remember(names, &used, &root, "used", 0);
	for (uint64_t i = 0; i < 2000; i++) {
		names_remember(names, &(struct file_id){ 1, i, 0 }, &root, "n", 0);
		CHECK(names_path(names, &root, &used, path));
	}
	for (uint64_t i = 0; i < 2000; i++)
		known += names_path(names, &root, &(struct file_id){ 1, i, 0 }, path);
	CHECK(known > 100 && known < 200);
	names_remember(names, &used, &other, "a", 0);
	names_remember(names, &other, &used, "b", 0);
	CHECK(!names_path(names, &root, &used, path));
	names_free(names);
}

static bool outlasts_many_others(struct names *names, const struct file_id *id)
{
	const struct file_id root = { 0 };
	char path[PATH_MAX];

	for (uint64_t i = 0; i < 2000; i++)
		names_remember(names, &(struct file_id){ 1, i, 0 }, &root, "n", 0);
	return names_path(names, &root, id, path);
}

static void a_kept_name_is_never_crowded_out(void)
{
	const struct file_id root = { 0 }, kept = { 2, 0, 0 };
	struct names *names = names_new(160);

	REQUIRE(names);
	names_remember(names, &kept, &root, "first", 0);
	names_keep(names, &kept, true);
	CHECK(outlasts_many_others(names, &kept));
	names_remember(names, &kept, &root, "renamed", 0);
	names_remember_link(names, &kept, &root, "linked", 0);
	names_forget_link(names, &kept, &root, "linked");
	CHECK(outlasts_many_others(names, &kept));
	names_keep(names, &kept, false);
	CHECK(!outlasts_many_others(names, &kept));
	names_free(names);
}

static void an_old_sighting_does_not_undo_a_move(void)
{
	const struct file_id root = { 1, 1, 0 }, file = { 1, 2, 0 };
	struct names *names = names_new(100);
	char path[PATH_MAX];
	uint64_t moment;

	REQUIRE(names);
	moment = names_moment(names);
	names_move(names, &file, &root, "moved");
	names_remember(names, &file, &root, "before", moment);
	CHECK(names_path(names, &root, &file, path) && strcmp(path, "moved") == 0);
	names_remember(names, &file, &root, "after", names_moment(names));
	CHECK(names_path(names, &root, &file, path) && strcmp(path, "after") == 0);
	names_free(names);
}

CU_TestInfo id_tests[] = {
	TEST(an_old_sighting_does_not_undo_a_move),
	TEST(a_file_is_found_after_renames_that_were_not_seen),
	TEST(names_below_an_id_follow_the_directory),
	TEST(a_file_that_left_or_was_hidden_is_stale),
	TEST(a_later_file_never_has_an_earlier_ones_id),
	TEST(hard_links_have_one_id_which_outlives_a_name),
	TEST(a_file_that_is_moved_by_link_and_removal_needs_no_search),
	TEST(an_id_is_the_same_in_every_export_but_opens_no_door),
	TEST(ancestry_is_known_without_the_disk),
	TEST(the_table_of_names_is_bounded_and_survives_a_cycle),
	TEST(a_kept_name_is_never_crowded_out),
	CU_TEST_INFO_NULL,
};
