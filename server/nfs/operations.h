/*
 * What both versions do in the same way, in a request that has entered the files' export. Like the
 * calls of files.h, each may return that it is unfinished; it then goes on from where it had got,
 * which it keeps in its argument.
 */
#ifndef SERVER_NFS_OPERATIONS_H
#define SERVER_NFS_OPERATIONS_H

#include "server/nfs/door.h"

/* names.c */

enum name_fault {
	NAME_IS_GOOD,
	NAME_IS_EMPTY,
	NAME_IS_LONG,
	NAME_IS_DOTS,
	NAME_HAS_BAD_BYTE,
};

/* Any bytes but a slash and a zero will do. Dots are copied too. */
enum name_fault nfs_copy_name(span sent, char name[NAME_MAX + 1]);

struct nfs_setting {
	struct attr_change change;
	bool sets_size, has_set_size;
	uint64_t size;
};

#define NFS_NO_SETTING         \
	((struct nfs_setting){ \
		.change = { .accessed.tv_nsec = UTIME_OMIT, .modified.tv_nsec = UTIME_OMIT } })

enum creation_mode {
	CREATE_UNCHECKED,
	CREATE_GUARDED,
	CREATE_EXCLUSIVE
};

/* For a new name. Zero all but what is to be made. */
struct nfs_making {
	char name[NAME_MAX + 1];
	uint32_t type;
	span text; /* of a link */
	struct nfs_setting setting;

	/* Of a regular file, which is opened with these. */
	enum creation_mode mode;
	nfs_verifier verifier;
	unsigned access, share;

	bool has_found_one, is_repeated, is_made;
	struct open_result opened; /* its handle is the caller's to close, even after a failure */
	struct nfs_file file;
	struct bracket directory;
};

/* These make their changes durable. */
enum status nfs_make(struct nfs_request *request, const struct nfs_file *directory,
		     struct nfs_making *making);
enum status nfs_remove(struct nfs_request *request, const struct nfs_file *directory,
		       const char *name, enum file_kind kind);
enum status nfs_rename(struct nfs_request *request, const struct nfs_file *from,
		       const char *old_name, const struct nfs_file *to, const char *new_name);
enum status nfs_link(struct nfs_request *request, const struct nfs_file *file,
		     const struct nfs_file *directory, const char *name);

/* data.c */

/* After a change that was made: the file is among those for nfs_sync(), if the export syncs. */
void nfs_note_change(struct nfs_request *request, const struct nfs_file *file);
enum status nfs_sync(struct nfs_request *request);

/* Makes them durable too. `writable` is the target for a change of size. */
enum status nfs_set(struct nfs_request *request, const struct nfs_file *file,
		    const struct files_target *writable, struct nfs_setting *setting);

struct nfs_reading {
	uint64_t offset;
	size_t size;  /* updated */
	size_t ahead; /* the most that the reply will get before the data */
	bool is_last; /* nothing follows the data in the reply, which need not be kept */
	bool is_at_end;
	size_t at;
};

/* The second puts the data into the reply, as an opaque. */
enum status nfs_read(struct nfs_request *request, const struct files_target *target,
		     struct nfs_reading *reading);
void nfs_put_data(struct nfs_request *request, const struct nfs_reading *reading);

/* `written` must be the same at each try. */
enum status nfs_write(struct nfs_request *request, const struct nfs_file *file,
		      const struct files_target *target, uint64_t offset, span data,
		      nfs_stability stability, nfs3_written *written);

/* It differs whenever unstable writes may have been lost. */
uint64_t nfs_write_verifier(const struct nfs *nfs);

/* Which of the NFS_ACCESS_ bits that are wanted the caller has; and which mean anything for it. */
enum status nfs_access(struct nfs_request *request, const struct nfs_file *file, uint32_t wanted,
		       uint32_t *allowed);
uint32_t nfs_access_bits(const struct nfs_file *file);

nfs_type nfs_type_of(uint32_t mode);

/* S_IFMT's, for what a client may make besides a regular file; or 0. */
uint32_t nfs_mode_to_make(nfs_type type);

/* listing.c */

struct nfs_entry {
	const char *name;
	uint64_t cookie;
	const struct nfs_export *export;
	const struct file_attr *attr;
};

struct nfs_listing {
	uint64_t cookie; /* the client's; updated */
	size_t limit;	 /* to the size of the whole reply */
	bool has_dots, shows_sizes;
	void (*put)(struct nfs_request *request, const struct nfs_entry *entry);

	struct nfs_request *request;
	size_t count;
	bool is_full, is_finished;
	char lagging[NAME_MAX + 1]; /* an entry whose size only a stat can vouch for */
	uint64_t lagging_cookie;
};

/* Puts the entries that fit, and what ends a list in both versions. Without an export, the exports.
 */
enum status nfs_list(struct nfs_request *request, const struct nfs_file *directory,
		     struct nfs_listing *listing);

#endif
