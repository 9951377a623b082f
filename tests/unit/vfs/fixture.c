#include "tests/unit/vfs/fixture.h"

#include <stdlib.h>

enum {
	NOBODY = 65534
};

struct vfs *vfs;
struct vfs_export *export;

static struct vfs_place places[64];
static struct vfs_file files[16];
static size_t places_used, files_used;
static unsigned descriptors_before;

void fixture_set_up(void)
{
	static const struct vfs_identity nobody = { .uid = NOBODY, .gid = NOBODY };
	struct problem problem = { "cannot make the export" };

	descriptors_before = count_entries("/proc/self/fd");
	scratch_enter();
	/* In a container that has no such account, root stays root. */
	if (getuid() == 0 && chown(".", NOBODY, NOBODY) == 0)
		CHECK_OK(vfs_act_as(&nobody));
	put_file("secret", "outside");
	vfs = mkdir("export", 0755) == 0 ? vfs_new(DESCRIPTOR_BUDGET, &problem) : NULL;
	export = vfs ? vfs_export_open(vfs, "export", &problem) : NULL;
	if (!export || chdir("export") != 0) {
		fprintf(stderr, "%s\n", problem.text);
		abort();
	}
}

void fixture_tear_down(void)
{
	while (places_used > 0)
		vfs_release(&places[--places_used]);
	while (files_used > 0)
		vfs_file_destroy(&files[--files_used]);
	CHECK_NUMBER(vfs_descriptors_in_use(vfs), 0);
	CHECK_TEXT(file_text("../secret"), "outside");
	vfs_export_close(export);
	vfs_free(vfs);
	if (getuid() == 0)
		vfs_act_as_daemon();
	scratch_leave();
	CHECK_NUMBER(count_entries("/proc/self/fd"), descriptors_before);
}

struct vfs_place *place_of(const char *path)
{
	return stream_of(path, NULL);
}

struct vfs_place *stream_of(const char *path, const char *stream)
{
	const struct file_name name = { .path = path, .stream = stream };

	REQUIRE(places_used < ARRAY_SIZE(places));
	REQUIRE(vfs_resolve(export, &name, true, &places[places_used]) == ST_OK);
	return &places[places_used++];
}

struct vfs_file *open_file(const char *path, unsigned mode)
{
	const struct vfs_place *place = place_of(path);
	struct vfs_file *file;

	REQUIRE(place->exists && files_used < ARRAY_SIZE(files));
	file = &files[files_used++];
	vfs_file_init(file, vfs, &place->attr.id);
	CHECK_OK(vfs_file_open(file, place, mode, true));
	return file;
}

struct vfs_object new_file(const char *path, const char *text)
{
	struct vfs_object object;

	put_file(path, text);
	REQUIRE(vfs_file_pin(open_file(path, VFS_READ | VFS_WRITE), export, true, &object) ==
		ST_OK);
	return object;
}

const char *where(struct file_name name)
{
	static char answer[2 * PATH_MAX];
	char path[PATH_MAX] = "?";
	struct vfs_place place;
	enum status st = vfs_resolve(export, &name, true, &place);

	if (st != ST_OK)
		return status_name(st);
	CHECK(vfs_last_path(export, place.exists ? &place.attr.id : &place.parent_id, path));
	if (place.exists)
		snprintf(answer, sizeof(answer), "/%s", path);
	else
		snprintf(answer, sizeof(answer), "+/%s%s%s", path, *path ? "/" : "", place.name);
	vfs_release(&place);
	return answer;
}

void make_directory(const char *path)
{
	REQUIRE(mkdir(path, 0755) == 0);
}

void make_link(const char *path, const char *target)
{
	REQUIRE(symlink(target, path) == 0);
}

void move(const char *from, const char *to)
{
	REQUIRE(rename(from, to) == 0);
}
