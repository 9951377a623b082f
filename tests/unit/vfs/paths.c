/* Where names lead, and that it is never out of the export. */
#include <stdlib.h>

#include "tests/unit/vfs/fixture.h"

static void make_tree(void)
{
	char absolute[PATH_MAX] = "";

	make_directory("dir");
	make_directory("dir/sub");
	make_directory(".tenure");
	put_file("dir/file", "inside");
	put_file(".tenure/kept", "private");
	make_link("to-file", "dir/file");
	make_link("to-sub", "dir//sub/");
	make_link("chain", "to-sub/up");
	make_link("dir/sub/up", "../file");
	make_link("dir/root", "..");
	make_link("dangling", "dir/new");
	make_link("loop", "loop");
	make_link("out", "../secret");
	make_link("dir/above", "../..");
	make_link("out-and-in", "../export/dir");
	make_link("private", "dir/../.tenure");
	make_link("slash", "/");
	REQUIRE(getcwd(absolute, sizeof(absolute)));
	make_link("absolute", absolute);
}

static void names_lead_where_the_table_says(void)
{
	/* clang-format off */
	static const struct {
		const char *path, *followed, *unfollowed; /* the last is NULL if the same */
	} rows[] = {
		{ "",                      "/",               NULL },
		{ "/./",                   "/",               NULL },
		{ "//dir/./file",          "/dir/file",       NULL },
		{ "dir/sub/",              "/dir/sub",        NULL },
		{ "dir/new",               "+/dir/new",       NULL },
		{ "...",                   "+/...",           NULL },
		{ "..\\secret",            "+/..\\secret",    NULL },
		{ "\xff\n",                "+/\xff\n",        NULL },
		{ "none/new",              "path-not-found",  NULL },
		{ "dir/file/new",          "not-a-directory", NULL },
		{ "dir/..",                "/",               NULL },
		{ "dir/sub/../file",       "/dir/file",       NULL },
		{ "dir/file/..",           "not-a-directory", NULL },
		{ "none/..",               "path-not-found",  NULL },
		{ "..",                    "outside-share",   NULL },
		{ "/../secret",            "outside-share",   NULL },
		{ "dir/../../export/dir",  "outside-share",   NULL },
		{ "to-file",               "/dir/file",       "/to-file" },
		{ "chain",                 "/dir/file",       "/chain" },
		{ "to-sub/up",             "/dir/file",       "/dir/sub/up" },
		{ "to-sub/../file",        "/dir/file",       NULL },
		{ "dir/root/dir/root/dir", "/dir",            NULL },
		{ "dangling",              "+/dir/new",       "/dangling" },
		{ "loop",                  "symlink",         "/loop" },
		{ "loop/x",                "symlink",         NULL },
		{ "out",                   "outside-share",   "/out" },
		{ "dir/root/..",           "outside-share",   NULL },
		{ "dir/above/secret",      "outside-share",   NULL },
		{ "out-and-in/file",       "outside-share",   NULL },
		{ "slash",                 "outside-share",   "/slash" },
		{ "slash/dir",             "outside-share",   NULL },
		{ "absolute/dir/file",     "outside-share",   NULL },
		{ ".tenure",               "access-denied",   NULL },
		{ ".TeNuRe/kept",          "access-denied",   NULL },
		{ "dir/.tenure",           "access-denied",   NULL },
		{ "private",               "access-denied",   "/private" },
		{ "private/kept",          "access-denied",   NULL },
		{ ".tenure2",              "+/.tenure2",      NULL },
	};
	/* clang-format on */
	const struct file_id *root = &place_of("")->attr.id;

	make_tree();
	for (size_t i = 0; i < 2 * ARRAY_SIZE(rows); i++) {
		const char *path = rows[i / 2].path, *followed = rows[i / 2].followed;
		const char *unfollowed = rows[i / 2].unfollowed ? rows[i / 2].unfollowed : followed;
		const struct file_id *base = i % 2 ? root : NULL;

		in_case("\"%s\"%s", path, base ? " below the root's id" : "");
		CHECK_TEXT(where((struct file_name){ .base = base, .path = path, .follow = true }),
			   followed);
		CHECK_TEXT(where((struct file_name){ .base = base, .path = path }), unfollowed);
	}
}

static void names_below_a_base_stay_inside(void)
{
	const struct file_id *sub, *link;

	make_tree();
	sub = &place_of("dir/sub")->attr.id;
	link = &place_of("out")->attr.id;
	CHECK_TEXT(where((struct file_name){ .base = sub, .path = "up", .follow = true }),
		   "/dir/file");
	CHECK_TEXT(where((struct file_name){ .base = sub, .path = "../..", .follow = true }), "/");
	CHECK_TEXT(
		where((struct file_name){ .base = sub, .path = "../../../secret", .follow = true }),
		"outside-share");
	CHECK_TEXT(
		where((struct file_name){ .base = sub, .path = "../../.tenure", .follow = true }),
		"access-denied");
	CHECK_TEXT(where((struct file_name){ .base = link, .path = "" }), "/out");
	CHECK_TEXT(where((struct file_name){ .base = link, .path = "", .follow = true }),
		   "outside-share");
	CHECK_TEXT(where((struct file_name){ .base = link, .path = "x", .follow = true }),
		   "not-a-directory");
}

static void long_names_are_refused_and_never_cut(void)
{
	char path[PATH_MAX + 1] = "";

	memset(path, 'n', NAME_MAX);
	CHECK_TEXT(place_of(path)->name, path);
	path[NAME_MAX] = 'n';
	CHECK_TEXT(where((struct file_name){ .path = path }), "name-too-long");
	make_link("long", path);
	CHECK_TEXT(where((struct file_name){ .path = "long", .follow = true }), "name-too-long");
	memset(path, '/', PATH_MAX);
	CHECK_TEXT(where((struct file_name){ .path = path }), "name-too-long");
}

static void a_loop_gets_the_same_answer_or_is_told_to_ask_a_worker(void)
{
	const struct file_name plain = { .path = "dir/file" }, linked = { .path = "to-sub/up" };
	const struct vfs_place *wanted;
	struct vfs_place place;
	enum status st;

	make_tree();
	wanted = place_of(plain.path);
	st = vfs_resolve(export, &plain, false, &place);
	CHECK(st == ST_WOULD_BLOCK ||
	      (st == ST_OK && file_id_equal(&place.attr.id, &wanted->attr.id)));
	if (st == ST_OK)
		vfs_release(&place);
	CHECK_STATUS(vfs_resolve(export, &linked, false, &place), ST_WOULD_BLOCK);
	CHECK(!wanted->via_symlink && place_of(linked.path)->via_symlink);
}

static atomic_bool race_is_over;
static atomic_uint swaps;

static void *swap_directory_and_link(void *unused)
{
	while (!atomic_load(&race_is_over)) {
		if (renameat2(AT_FDCWD, "door", AT_FDCWD, "spare", RENAME_EXCHANGE) != 0 ||
		    renameat2(AT_FDCWD, "hall/room", AT_FDCWD, "../room", RENAME_EXCHANGE) != 0)
			atomic_store(&race_is_over, true);
		atomic_fetch_add(&swaps, 1);
	}
	return NULL;
}

/* "door" is by turns a directory and a link to the outside; "room" keeps leaving the export. */
static void racing_renames_never_lead_outside(void)
{
	static const char *const paths[] = { "door/secret", "hall/../door/secret",
					     "hall/room/../secret" };
	unsigned inside = 0, escapes = 0;
	struct stat secret;
	pthread_t racer;

	make_directory("door");
	make_directory("hall");
	make_directory("hall/room");
	make_directory("../room");
	make_link("spare", "..");
	put_file("door/secret", "inside");
	put_file("hall/secret", "inside");
	REQUIRE(stat("../secret", &secret) == 0);
	REQUIRE(pthread_create(&racer, NULL, swap_directory_and_link, NULL) == 0);
	for (unsigned i = 0; !atomic_load(&race_is_over) && (i < 6000 || atomic_load(&swaps) < 500);
	     i++) {
		const struct file_name name = { .path = paths[i % ARRAY_SIZE(paths)],
						.follow = true };
		struct vfs_place place;

		if (vfs_resolve(export, &name, i % 4 != 0, &place) != ST_OK)
			continue;
		inside += place.exists;
		escapes += place.exists && place.attr.id.inode == secret.st_ino;
		vfs_release(&place);
	}
	CHECK(!atomic_exchange(&race_is_over, true));
	pthread_join(racer, NULL);
	CHECK(inside > 0);
	CHECK_NUMBER(escapes, 0);
}

static void nothing_done_to_a_link_reaches_its_target(void)
{
	const struct attr_change chmod_it = { .set_mode = true,
					      .accessed.tv_nsec = UTIME_OMIT,
					      .modified.tv_nsec = UTIME_OMIT };
	const struct attr_change touch_it = { .modified = { 5, 0 } };
	struct vfs_place *link, *vacant = place_of("vacant");
	struct stat before, after;

	make_link("out", "../secret");
	make_link("vacant", "../planted");
	link = place_of("out");
	REQUIRE(stat("../secret", &before) == 0);
	CHECK_STATUS(vfs_create(vacant, 0644), ST_EXISTS);
	CHECK_STATUS(vfs_file_open(open_file("out", 0), link, VFS_WRITE, true), ST_SYMLINK);
	CHECK_STATUS(vfs_change(&link->file, &chmod_it), ST_UNSUPPORTED);
	CHECK_OK(vfs_change(&link->file, &touch_it));
	CHECK_STATUS(vfs_set_xattr(&link->file, "user.x", "1", 1, XATTR_ANY), ST_DENIED);
	CHECK_OK(vfs_link(&link->file, place_of("twin")));
	CHECK(S_ISLNK(place_of("twin")->attr.mode));
	CHECK_OK(vfs_remove(link));
	REQUIRE(stat("../secret", &after) == 0);
	CHECK(memcmp(&before.st_ctim, &after.st_ctim, sizeof(before.st_ctim)) == 0);
	CHECK(after.st_mtime != 5 && after.st_nlink == 1 && !file_text("../planted"));
}

static void a_missing_export_is_explained(void)
{
	struct problem problem;

	CHECK(!vfs_export_open(vfs, "none", &problem));
	CHECK_TEXT(problem.text, "none: No such file or directory");
	CHECK(!vfs_export_open(vfs, "../secret", &problem));
	CHECK_TEXT(problem.text, "../secret: Not a directory");
}

CU_TestInfo path_tests[] = {
	TEST(names_lead_where_the_table_says),
	TEST(names_below_a_base_stay_inside),
	TEST(long_names_are_refused_and_never_cut),
	TEST(a_loop_gets_the_same_answer_or_is_told_to_ask_a_worker),
	TEST(racing_renames_never_lead_outside),
	TEST(nothing_done_to_a_link_reaches_its_target),
	TEST(a_missing_export_is_explained),
	CU_TEST_INFO_NULL,
};
