/* Named streams, and the reserved folder that the large ones spill to. */
#include <sys/fsuid.h>
#include <sys/xattr.h>

#include "tests/unit/vfs/fixture.h"

#define RECORD "user.tenure.stream.s"

enum {
	BIG = 100000
};

static struct vfs_place *made(const char *path, const char *name, const char *text)
{
	struct vfs_place *place = stream_of(path, name);

	REQUIRE(vfs_create(place, 0644) == ST_OK);
	CHECK_OK(vfs_write(&place->file, 0, text, strlen(text)));
	return place;
}

/* A new file whose stream "s" has spilled, and starts with "big". */
static struct vfs_place *made_big(const char *path)
{
	struct vfs_place *place;

	put_file(path, "base");
	place = made(path, "s", "big");
	CHECK_OK(vfs_write(&place->file, BIG - 1, "!", 1));
	return place;
}

static const char *text_of(const struct vfs_object *stream)
{
	static char text[64];
	size_t size = sizeof(text) - 1;
	enum status st = vfs_read(stream, 0, text, &size, true);

	text[size] = '\0';
	return st == ST_OK ? text : status_name(st);
}

static unsigned spills(void)
{
	uid_t acting = (uid_t)setfsuid(getuid());
	unsigned count = access(".tenure", F_OK) == 0 ? count_entries(".tenure") : 0;

	setfsuid(acting);
	return count;
}

static void add_to_text(void *context, const char *name, uint64_t size)
{
	sprintf((char *)context + strlen(context), "%s=%u ", name, (unsigned)size);
}

static const char *listed(const char *path)
{
	static char text[256];

	text[0] = '\0';
	CHECK_OK(vfs_list_streams(&place_of(path)->file, add_to_text, text));
	return text;
}

static void a_stream_is_a_file_of_its_own(void)
{
	const struct vfs_place *found, *base;
	struct vfs_place *late;
	uint64_t offset;
	size_t size = 0;

	put_file("file", "base");
	base = place_of("file");
	late = stream_of("file", "NAME");
	CHECK(late->is_stream && !late->exists);
	CHECK_OK(vfs_recheck(late));
	CHECK_OK(vfs_append(&made("file", "Name", "one")->file, "two", 3, &offset));
	CHECK_NUMBER(offset, 3);
	CHECK_STATUS(vfs_recheck(late), ST_RACED);
	CHECK_STATUS(vfs_create(late, 0644), ST_EXISTS);

	found = stream_of("file", "nAME");
	CHECK_TEXT(found->name, "Name");
	CHECK(found->exists && found->attr.size == 6);
	CHECK(file_id_equal(&found->parent_id, &base->attr.id));
	CHECK(file_id_equal(&found->attr.id, &late->attr.id));
	CHECK(!file_id_equal(&found->attr.id, &base->attr.id));
	CHECK_OK(vfs_resize(&found->file, 4));
	CHECK_OK(vfs_resize(&found->file, 5));
	CHECK_OK(vfs_flush(&found->file));
	CHECK_TEXT(text_of(&found->file), "onet");
	CHECK_TEXT(listed("file"), "Name=5 ");
	CHECK_OK(vfs_list_xattrs(&found->file, NULL, &size));
	CHECK_STATUS(vfs_punch(&found->file, (struct extent){ 0, 1 }), ST_UNSUPPORTED);
	CHECK_STATUS(vfs_link(&found->file, place_of("link")), ST_UNSUPPORTED);
	CHECK_STATUS(vfs_write(&found->file, UINT64_MAX, "x", 1), ST_TOO_BIG);
	CHECK_OK(vfs_remove(found));
	CHECK_TEXT(text_of(&found->file), "stale");
	CHECK_TEXT(file_text("file"), "base");
	CHECK_NUMBER(spills(), 0);
}

static void names_and_bases_are_checked(void)
{
	struct file_name name = { .path = "missing", .stream = "s" };
	char longest[NAME_MAX] = { 0 };
	struct vfs_place place;

	CHECK_TEXT(where(name), "not-found");
	CHECK_TEXT(where((struct file_name){ .path = "", .stream = "" }), "invalid");
	memset(longest, 'x', 236);
	CHECK_TEXT(text_of(&made("", longest, "root")->file), "root");
	longest[236] = 'x';
	CHECK_TEXT(where((struct file_name){ .path = "", .stream = longest }), "name-too-long");
	made("", "../secret", "inside");
	make_link("link", "../secret");
	CHECK_STATUS(vfs_create(stream_of("link", "s"), 0644), ST_UNSUPPORTED);
	CHECK_STATUS(vfs_mkdir(stream_of("", "d"), 0755), ST_UNSUPPORTED);

	make_directory("dir");
	made("dir", "s", "text");
	name = (struct file_name){ .base = &place_of("dir")->attr.id, .path = "", .stream = "S" };
	REQUIRE(vfs_resolve(export, &name, true, &place) == ST_OK);
	CHECK(place.exists && S_ISREG(place.attr.mode));
	CHECK_OK(vfs_add_windows(&place.file, &place.attr));
	CHECK_NUMBER(place.attr.dos_attributes, 0);
	CHECK_STATUS(vfs_check_empty(&place.file), ST_UNSUPPORTED);
	vfs_release(&place);
}

static void an_open_stream_outlasts_renames_and_chmod(void)
{
	struct vfs_place *place = made_big("file");
	struct vfs_object object;
	struct vfs_file file;

	CHECK_OK(vfs_write(&made("file", "t", "")->file, BIG, "x", 1));
	vfs_file_init(&file, vfs, &place->attr.id);
	CHECK_OK(vfs_file_adopt(&file, place));
	CHECK_OK(vfs_file_open(&file, stream_of("file", "S"), VFS_READ, true));
	CHECK_OK(vfs_file_keep(&file, export));
	CHECK_STATUS(vfs_rename(place, place_of("other")), ST_UNSUPPORTED);
	CHECK_OK(vfs_rename(place, stream_of("file", "T")));
	CHECK_NUMBER(spills(), 1);
	CHECK_TEXT(listed("file"), "t=100000 ");
	move("file", "moved");
	REQUIRE(chmod("moved", 0400) == 0);
	REQUIRE(vfs_file_pin(&file, export, true, &object) == ST_OK);
	CHECK_TEXT(text_of(&object), "big");
	CHECK_OK(vfs_resize(&object, 0));
	CHECK_NUMBER(spills(), 0);
	if (geteuid() != 0) {
		CHECK_STATUS(vfs_file_open(&file, stream_of("moved", "t"), VFS_WRITE, true),
			     ST_DENIED);
		CHECK_STATUS(vfs_create(stream_of("moved", "u"), 0644), ST_DENIED);
		CHECK_STATUS(vfs_remove(stream_of("moved", "t")), ST_DENIED);
	}
	vfs_file_unpin(&file);
	vfs_file_destroy(&file);
}

static void spilled_data_goes_with_its_last_name(void)
{
	CHECK_OK(vfs_flush(&made_big("a")->file));
	CHECK_OK(vfs_remove(stream_of("a", "s")));
	made_big("b");
	CHECK_OK(vfs_remove_streams(&place_of("b")->file));
	CHECK_TEXT(listed("b"), "");
	made_big("c");
	CHECK_OK(vfs_rename(place_of("a"), place_of("c")));
	CHECK_NUMBER(spills(), 0);

	made_big("d");
	REQUIRE(link("d", "e") == 0);
	CHECK_OK(vfs_remove(place_of("d")));
	CHECK_OK(vfs_rename(place_of("e"), place_of("e")));
	CHECK_TEXT(text_of(&stream_of("e", "s")->file), "big");
	REQUIRE(chmod("e", 0) == 0);
	CHECK_OK(vfs_remove(place_of("e")));
	CHECK_NUMBER(spills(), 0);
}

static void copy_locally(const char *from, const char *to)
{
	char record[64];
	ssize_t size = getxattr(from, RECORD, record, sizeof(record));

	put_file(to, "");
	REQUIRE(size > 0 && setxattr(to, RECORD, record, (size_t)size, 0) == 0);
}

static void a_local_copy_never_harms_the_original(void)
{
	const struct vfs_place *original = made_big("file");

	copy_locally("file", "written");
	copy_locally("file", "removed");
	copy_locally("file", "orphan");
	CHECK_TEXT(text_of(&stream_of("written", "s")->file), "big");
	CHECK_OK(vfs_write(&stream_of("written", "s")->file, 0, "p", 1));
	CHECK_TEXT(listed("written"), "s=100000 ");
	CHECK_OK(vfs_remove(place_of("removed")));
	CHECK_TEXT(text_of(&original->file), "big");
	CHECK_OK(vfs_remove(original));
	CHECK_TEXT(text_of(&stream_of("written", "s")->file), "pig");
	CHECK_TEXT(text_of(&stream_of("orphan", "s")->file), "io-error");
	CHECK_OK(vfs_remove(stream_of("orphan", "s")));
}

static void streams_spill_when_the_attributes_are_full(void)
{
	const char data[500] = "data";

	put_file("file", "");
	for (char name[] = "a"; name[0] < 'j'; name[0]++) {
		const struct vfs_place *place = made("file", name, "");

		CHECK_OK(vfs_write(&place->file, 0, data, sizeof(data)));
		CHECK_TEXT(text_of(&place->file), "data");
	}
}

static void a_later_format_is_left_alone(void)
{
	put_file("file", "");
	REQUIRE(setxattr("file", RECORD, "\2\0new", 5, 0) == 0);
	CHECK_TEXT(listed("file"), "s=0 ");
	CHECK_STATUS(vfs_write(&stream_of("file", "s")->file, 0, "x", 1), ST_UNSUPPORTED);
	CHECK_STATUS(vfs_resize(&stream_of("file", "s")->file, 0), ST_UNSUPPORTED);
}

static bool count_entry(void *context, const struct dir_entry *entry)
{
	++*(unsigned *)context;
	return true;
}

static void the_folder_is_hidden_under_any_name(void)
{
	CHECK_OK(vfs_write(&made("", "s", "")->file, BIG, "x", 1));
	CHECK_NUMBER(spills(), 1);
	CHECK_OK(vfs_check_empty(&place_of("")->file));
	move(".tenure", "renamed");
	CHECK_TEXT(where((struct file_name){ .path = "renamed" }), "access-denied");
	CHECK_TEXT(where((struct file_name){ .path = "renamed/x" }), "access-denied");
	for (int for_windows = 0; for_windows < 2; for_windows++) {
		unsigned count = 0;
		struct vfs_listing listing = { .take = count_entry,
					       .context = &count,
					       .for_windows = for_windows };

		CHECK_OK(vfs_list(&place_of("")->file, &listing));
		CHECK_NUMBER(count, 0);
	}
}

static void a_planted_folder_is_not_used(void)
{
	const struct vfs_place *place = made("", "s", "small");

	make_directory("../outside");
	make_link(".tenure", "../outside");
	CHECK_STATUS(vfs_write(&place->file, BIG, "x", 1), ST_DENIED);
	CHECK_NUMBER(count_entries("../outside"), 0);
	REQUIRE(unlink(".tenure") == 0 && mkdir(".tenure", 0) == 0 && chmod(".tenure", 0777) == 0);
	CHECK_STATUS(vfs_write(&place->file, BIG, "x", 1), ST_DENIED);
	CHECK_TEXT(text_of(&place->file), "small");
}

static void an_inner_export_finds_spilled_data(void)
{
	const struct file_name name = { .path = "file", .stream = "s" };
	struct vfs_export *inner;
	struct problem problem;
	struct vfs_place place;

	make_directory("inner");
	made_big("inner/file");
	inner = vfs_export_open(vfs, "inner", &problem);
	REQUIRE(inner && vfs_resolve(inner, &name, true, &place) == ST_OK);
	CHECK_TEXT(text_of(&place.file), "big");
	vfs_release(&place);
	vfs_export_close(inner);
}

enum {
	WRITERS = 4,
	WRITTEN = 1000
};

struct writer {
	pthread_t thread;
	const struct vfs_object *stream;
	unsigned first;
};

static void *write_own_bytes(void *context)
{
	const struct writer *writer = context;

	for (unsigned at = writer->first; at < WRITTEN; at += WRITERS)
		vfs_write(writer->stream, at, "x", 1);
	return NULL;
}

static void concurrent_writes_all_arrive(void)
{
	const struct vfs_object *stream = &made("", "s", "")->file;
	struct writer writers[WRITERS];
	char data[WRITTEN + 1] = { 0 };
	size_t size = WRITTEN;

	for (unsigned i = 0; i < WRITERS; i++) {
		writers[i] = (struct writer){ .stream = stream, .first = i };
		REQUIRE(pthread_create(&writers[i].thread, NULL, write_own_bytes, &writers[i]) ==
			0);
	}
	for (unsigned i = 0; i < WRITERS; i++)
		pthread_join(writers[i].thread, NULL);
	CHECK_OK(vfs_read(stream, 0, data, &size, true));
	CHECK_NUMBER(strspn(data, "x"), WRITTEN);
	CHECK_NUMBER(spills(), 1);
}

CU_TestInfo stream_tests[] = {
	TEST(a_stream_is_a_file_of_its_own),
	TEST(names_and_bases_are_checked),
	TEST(an_open_stream_outlasts_renames_and_chmod),
	TEST(spilled_data_goes_with_its_last_name),
	TEST(a_local_copy_never_harms_the_original),
	TEST(streams_spill_when_the_attributes_are_full),
	TEST(a_later_format_is_left_alone),
	TEST(the_folder_is_hidden_under_any_name),
	TEST(a_planted_folder_is_not_used),
	TEST(an_inner_export_finds_spilled_data),
	TEST(concurrent_writes_all_arrive),
	CU_TEST_INFO_NULL,
};
