/* Names in any case or normal form, and the index that finds them. */
#include "tests/unit/vfs/fixture.h"
#include "vfs/index.h"
#include "vfs/internal.h"

static const char *in_mode(enum name_matching matching, const char *path)
{
	return where((struct file_name){ .path = path, .follow = true, .matching = matching });
}

static const char *any_case(const char *path)
{
	return in_mode(MATCH_ANY_CASE, path);
}

static void use_indexes(size_t budget, bool watch)
{
	indexes_free(vfs->indexes);
	vfs->indexes = indexes_new(budget, watch);
	REQUIRE(vfs->indexes != NULL);
}

static const char *numbered(const char *prefix, unsigned number)
{
	static char name[64];

	snprintf(name, sizeof(name), "%s%u", prefix, number);
	return name;
}

/* Links, since they are the cheapest entries to make. */
static void add_entries(const char *prefix, unsigned first, unsigned end)
{
	put_file("seed", "");
	for (unsigned i = first; i < end; i++)
		REQUIRE(link("seed", numbered(prefix, i)) == 0);
}

static void case_is_one_to_one(void)
{
	static const char *const rows[][2] = {
		{ "DIR/file", "/Dir/File" },
		{ "dir/FILE", "/Dir/FILE" },
		{ "dir/filE", "/Dir/FILE" },
		{ "dir/New", "+/Dir/New" },
		{ "dir/file/x", "not-a-directory" },
		{ "dir/no/x", "path-not-found" },
		{ "STRA\u00dfE", "/stra\u00dfe" },
		{ "STRASSE", "+/STRASSE" },
		{ "\u03a3", "/\u03c2" },
		{ "X\xff\xc3\xa9", "/x\xff\xc3\xa9" },
		{ "X\xff\xc3\x89", "+/X\xff\xc3\x89" },
	};

	make_directory("Dir");
	put_file("Dir/File", "");
	put_file("stra\u00dfe", "");
	put_file("\u03c2", "");
	put_file("x\xff\xc3\xa9", "");
	for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
		in_case("%s", rows[i][0]);
		CHECK_TEXT(any_case(rows[i][0]), rows[i][1]);
		if (i == 0)
			put_file("Dir/FILE", "");
	}
	CHECK_TEXT(any_case("dir/File"), "/Dir/File");
	CHECK_TEXT(in_mode(MATCH_EXACT, "dir"), "+/dir");
	CHECK(vfs_name_code("\u00e9a") == vfs_name_code("\u00c9A"));
	CHECK(vfs_name_code("a") != vfs_name_code("b"));
}

static void normal_forms_come_after_case(void)
{
	make_directory("\u00e9");
	put_file("\u00e9/a\u0308", "");
	CHECK_TEXT(any_case("E\u0301/\u00c4"), "+/\u00e9/\u00c4");
	CHECK_TEXT(in_mode(MATCH_ANY_FORM, "E\u0301/\u00c4"), "/\u00e9/a\u0308");
	put_file("\u00e9/\u00e4", "");
	CHECK_TEXT(in_mode(MATCH_ANY_FORM, "E\u0301/\u00c4"), "/\u00e9/\u00e4");
}

static void matching_stays_inside(void)
{
	make_directory("dir");
	make_directory(".tenure");
	put_file("dir/file", "");
	make_link("in", "dir");
	make_link("dangling", "DIR");
	make_link("out", "..");
	make_link("hidden", ".tenure");
	CHECK_TEXT(any_case("IN/FILE"), "/dir/file");
	CHECK_TEXT(any_case("DIR/../IN"), "/dir");
	CHECK_TEXT(any_case("DANGLING"), "+/DIR");
	CHECK_TEXT(any_case("OUT/secret"), "outside-share");
	CHECK_TEXT(any_case("DIR/../../SECRET"), "outside-share");
	CHECK_TEXT(any_case(".TENURE"), "access-denied");
	CHECK_TEXT(any_case("HIDDEN/x"), "access-denied");
}

static void see_local_changes(void)
{
	CHECK_TEXT(any_case("A"), "+/A");
	put_file("a", "");
	CHECK_TEXT(any_case("A"), "/a");
	move("a", "b");
	CHECK_TEXT(any_case("A"), "+/A");
	put_file("c", "");
	REQUIRE(renameat2(AT_FDCWD, "b", AT_FDCWD, "c", RENAME_EXCHANGE) == 0);
	CHECK_TEXT(any_case("B"), "/b");
	CHECK_TEXT(any_case("C"), "/c");
	move("b", "c");
	move("c", "d");
	CHECK_TEXT(any_case("C"), "+/C");
	REQUIRE(unlink("d") == 0);
	CHECK_TEXT(any_case("D"), "+/D");
}

static void local_changes_are_seen_at_once(void)
{
	see_local_changes();
	CHECK_NUMBER(indexes_usage(vfs->indexes).builds, 1);
	use_indexes(MIB, false);
	see_local_changes();
}

static void an_overflow_of_events_loses_nothing(void)
{
	CHECK_TEXT(any_case("A"), "+/A");
	add_entries("f", 0, 17000);
	CHECK_TEXT(any_case("F16999"), "/f16999");
}

static void filling_a_directory_reads_it_once(void)
{
	for (unsigned i = 0; i < 2000; i++) {
		CHECK(any_case(numbered("F", i))[0] == '+');
		put_file(numbered("f", i), "");
	}
	for (unsigned i = 0; i < 2000; i += 2)
		REQUIRE(unlink(numbered("f", i)) == 0);
	for (unsigned i = 0; i < 2000; i++)
		CHECK(any_case(numbered("F", i))[0] == (i % 2 ? '/' : '+'));
	CHECK_NUMBER(indexes_usage(vfs->indexes).builds, 1);
}

static enum status without_blocking(const char *path)
{
	const struct file_name name = { .path = path, .matching = MATCH_ANY_CASE };
	struct vfs_place place;
	enum status st = vfs_resolve(export, &name, false, &place);

	if (st != ST_OK)
		return st;
	vfs_release(&place);
	return place.exists ? ST_OK : ST_NOT_FOUND;
}

static void a_loop_uses_an_index_but_builds_none(void)
{
	put_file("file", "");
	CHECK_STATUS(without_blocking("FILE"), ST_WOULD_BLOCK);
	CHECK_TEXT(any_case("other"), "+/other");
	if (!export->filesystem.local)
		return;
	CHECK_OK(without_blocking("FILE"));
	CHECK_STATUS(without_blocking("never-seen"), ST_NOT_FOUND);
}

static void memory_is_bounded(void)
{
	const size_t budget = 16 * KIB;

	use_indexes(budget, true);
	for (unsigned i = 0; i < 100; i++) {
		char path[80];

		make_directory(numbered("d", i));
		snprintf(path, sizeof(path), "%s/x", numbered("D", i));
		CHECK(any_case(path)[0] == '+');
		CHECK(indexes_usage(vfs->indexes).bytes <= budget);
	}
	CHECK(indexes_usage(vfs->indexes).directories < 100);

	/* Hashes only: a miss still needs no disk. Then too big even for those. */
	add_entries("f", 0, 500);
	CHECK_TEXT(any_case("F499"), "/f499");
	if (export->filesystem.local)
		CHECK_STATUS(without_blocking("missing"), ST_NOT_FOUND);
	CHECK_STATUS(without_blocking("F499"), ST_WOULD_BLOCK);
	see_local_changes();
	add_entries("f", 500, 1500);
	CHECK_TEXT(any_case("F1499"), "/f1499");
	see_local_changes();
	CHECK(indexes_usage(vfs->indexes).bytes <= budget);
}

static void many_variants_give_the_first(void)
{
	static const char *const names[] = { "abc", "abC", "aBc", "aBC", "Abc", "AbC", "ABc" };

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		put_file(names[i], "");
		CHECK_TEXT(any_case("ABC") + 1, names[i]);
	}
}

static void a_recheck_notices_a_variant(void)
{
	const struct file_name name = { .path = "New", .matching = MATCH_ANY_CASE };
	struct vfs_place place;

	REQUIRE(vfs_resolve(export, &name, true, &place) == ST_OK);
	CHECK_OK(vfs_recheck(&place));
	put_file("nEW", "");
	CHECK_STATUS(vfs_recheck(&place), ST_RACED);
	vfs_release(&place);
}

CU_TestInfo matching_tests[] = {
	TEST(case_is_one_to_one),
	TEST(normal_forms_come_after_case),
	TEST(matching_stays_inside),
	TEST(local_changes_are_seen_at_once),
	TEST(an_overflow_of_events_loses_nothing),
	TEST(filling_a_directory_reads_it_once),
	TEST(a_loop_uses_an_index_but_builds_none),
	TEST(memory_is_bounded),
	TEST(many_variants_give_the_first),
	TEST(a_recheck_notices_a_variant),
	CU_TEST_INFO_NULL,
};
