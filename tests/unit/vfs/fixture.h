/*
 * Each test starts in the root of an empty export, beside which lies "../secret". Root runs the
 * tests as nobody, so that permissions apply.
 */
#ifndef TESTS_UNIT_VFS_FIXTURE_H
#define TESTS_UNIT_VFS_FIXTURE_H

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/unit/harness.h"
#include "tests/unit/scratch.h"
#include "vfs/vfs.h"

enum {
	DESCRIPTOR_BUDGET = 3
};

extern struct vfs *vfs;
extern struct vfs_export *export;

void fixture_set_up(void);

/* Releases what the functions below returned. A descriptor left open beyond those is a failure. */
void fixture_tear_down(void);

/* The place of a path that must resolve, without following a link at its end. */
struct vfs_place *place_of(const char *path);
struct vfs_place *stream_of(const char *path, const char *stream);

/* The file at the path, opened and not pinned. */
struct vfs_file *open_file(const char *path, unsigned mode);

/* Makes the file, and pins it for reading and writing. */
struct vfs_object new_file(const char *path, const char *text);

/* The path that the name leads to, after "+" if nothing is there yet; else the status's name. */
const char *where(struct file_name name);

void make_directory(const char *path);
void make_link(const char *path, const char *target);
void move(const char *from, const char *to);

extern CU_TestInfo path_tests[], id_tests[], descriptor_tests[], directory_tests[], data_tests[],
	metadata_tests[], windows_tests[], matching_tests[], stream_tests[];

#endif
