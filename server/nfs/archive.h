/*
 * handles.db: the secret that signs handles, and where each file with a handle was last seen. The
 * places are hints that save a search, so they are written late, in batches, and without a sync.
 */
#ifndef SERVER_NFS_ARCHIVE_H
#define SERVER_NFS_ARCHIVE_H

#include "util/problem.h"
#include "vfs/types.h"

enum {
	NFS_SECRET_SIZE = 16
};

struct nfs_archive;

/* Refuses, untouched, a database that a later release has written. */
struct nfs_archive *nfs_archive_open(const char *state, struct problem *problem);
void nfs_archive_close(struct nfs_archive *archive);

const unsigned char *nfs_archive_secret(const struct nfs_archive *archive);

/* Above that of every earlier run. */
uint32_t nfs_archive_run(const struct nfs_archive *archive);

struct name_archive *nfs_archive_names(struct nfs_archive *archive);

#endif
