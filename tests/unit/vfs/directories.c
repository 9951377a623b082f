/* Making, moving, removing and listing entries. */
#include <stdlib.h>

#include "tests/unit/vfs/fixture.h"

static void making_fills_in_the_place(void)
{
	struct vfs_place *file = place_of("file"), *dir = place_of("dir"), *link = place_of("link");
	char target[PATH_MAX];

	CHECK_OK(vfs_create(file, 06750));
	CHECK_OK(vfs_mkdir(dir, 0700));
	CHECK_STATUS(vfs_symlink(link, ""), ST_INVALID);
	CHECK_OK(vfs_symlink(link, "/any/text"));
	CHECK_NUMBER(file->attr.mode, S_IFREG | 0750);
	CHECK_NUMBER(dir->attr.mode & ~S_ISGID, S_IFDIR | 0700);
	CHECK_NUMBER(file->attr.uid, geteuid());
	REQUIRE(vfs_readlink(&link->file, target) == ST_OK);
	CHECK_TEXT(target, "/any/text");
	CHECK_STATUS(vfs_readlink(&file->file, target), ST_INVALID);
}

static void making_never_replaces(void)
{
	struct vfs_place *places[3] = { place_of("file"), place_of("") };

	put_file("file", "first");
	places[2] = place_of("file");
	for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
		in_case("place %zu", i);
		CHECK_STATUS(vfs_create(places[i], 0644), ST_EXISTS);
		CHECK_STATUS(vfs_mkdir(places[i], 0755), ST_EXISTS);
		CHECK_STATUS(vfs_symlink(places[i], "x"), ST_EXISTS);
		CHECK_STATUS(vfs_link(&place_of("file")->file, places[i]), ST_EXISTS);
	}
	CHECK_TEXT(file_text("file"), "first");
}

static void renaming_replaces_only_what_was_found(void)
{
	const struct vfs_place *from, *vacant = place_of("to");

	put_file("from", "new");
	from = place_of("from");
	CHECK_OK(vfs_recheck(vacant));
	put_file("to", "old");
	CHECK_STATUS(vfs_recheck(vacant), ST_RACED);
	CHECK_STATUS(vfs_rename(from, vacant), ST_EXISTS);
	CHECK_TEXT(file_text("to"), "old");
	CHECK_OK(vfs_recheck(from));
	CHECK_OK(vfs_rename(from, place_of("to")));
	CHECK_TEXT(file_text("to"), "new");
	CHECK_STATUS(vfs_recheck(from), ST_RACED);
}

static void directories_keep_their_entries(void)
{
	const struct vfs_place *full, *empty;

	make_directory("full");
	make_directory("empty");
	put_file("full/file", "");
	full = place_of("full");
	empty = place_of("empty");
	CHECK_STATUS(vfs_check_empty(&full->file), ST_NOT_EMPTY);
	CHECK_STATUS(vfs_remove(full), ST_NOT_EMPTY);
	CHECK_STATUS(vfs_rename(empty, full), ST_NOT_EMPTY);
	CHECK_STATUS(vfs_rename(full, place_of("full/self")), ST_INVALID);
	CHECK_STATUS(vfs_rename(place_of("full/file"), empty), ST_IS_DIRECTORY);
	CHECK_OK(vfs_check_empty(&empty->file));
	CHECK_OK(vfs_remove(empty));
	CHECK_STATUS(vfs_remove(empty), ST_NOT_FOUND);
}

enum {
	FILES = 300
};

/* The files are named "f000.c", "f001.h", "f002.c" and so on. */
struct reader {
	unsigned room, total, seen[FILES];
	bool removes;
};

static void make_files(void)
{
	for (int i = 0; i < FILES; i++) {
		char name[16];

		snprintf(name, sizeof(name), "f%03d.%c", i, "ch"[i % 2]);
		put_file(name, "abc");
	}
	make_directory(".tenure");
}

static bool take_entry(void *context, const struct dir_entry *entry)
{
	struct reader *reader = context;

	if (reader->room == 0)
		return false;
	reader->room--;
	reader->total++;
	reader->seen[strtoul(entry->name + 1, NULL, 10) % FILES]++;
	CHECK(entry->name[0] == 'f' && entry->attr.size == 3);
	if (reader->removes)
		CHECK(unlink(entry->name) == 0);
	return true;
}

/* Returns the number of entries, none of which may come twice. */
static unsigned list_all(const char *pattern, unsigned page_size, bool removes)
{
	struct reader reader = { .removes = removes };
	struct vfs_listing listing = { .pattern = pattern, .take = take_entry, .context = &reader };
	const struct vfs_place *root = place_of("");

	for (int pages = 0; !listing.finished; pages++) {
		reader.room = page_size;
		REQUIRE(pages <= FILES && vfs_list(&root->file, &listing) == ST_OK);
	}
	for (int i = 0; i < FILES; i++)
		CHECK(reader.seen[i] <= 1);
	return reader.total;
}

static void pages_give_each_entry_once(void)
{
	make_files();
	CHECK_NUMBER(list_all(NULL, 1000, false), FILES);
	CHECK_NUMBER(list_all(NULL, 1, false), FILES);
	CHECK_NUMBER(list_all("*", 7, false), FILES);
	CHECK_NUMBER(list_all("*.h", 7, false), FILES / 2);
	CHECK_NUMBER(list_all("f1?0.*", 3, false), 10);
	CHECK_NUMBER(list_all(".*", 3, false), 0);
}

static void a_listing_goes_on_while_its_entries_are_removed(void)
{
	make_files();
	CHECK_NUMBER(list_all(NULL, 7, true), FILES);
	CHECK_NUMBER(count_entries("."), 1);
}

static void only_a_directory_is_listed_and_only_from_a_possible_cookie(void)
{
	struct reader reader = { 0 };
	struct vfs_listing listing = { .take = take_entry, .context = &reader };

	put_file("file", "");
	CHECK_STATUS(vfs_list(&place_of("file")->file, &listing), ST_NOT_DIRECTORY);
	listing.cookie = UINT64_MAX;
	CHECK_STATUS(vfs_list(&place_of("")->file, &listing), ST_INVALID);
}

CU_TestInfo directory_tests[] = {
	TEST(making_fills_in_the_place),
	TEST(making_never_replaces),
	TEST(renaming_replaces_only_what_was_found),
	TEST(directories_keep_their_entries),
	TEST(pages_give_each_entry_once),
	TEST(a_listing_goes_on_while_its_entries_are_removed),
	TEST(only_a_directory_is_listed_and_only_from_a_possible_cookie),
	CU_TEST_INFO_NULL,
};
