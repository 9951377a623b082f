/*
 * What a client under NFS's rules needs beyond files.h. It names files by signed handles, as names
 * with `is_handle`, and may read and write without an open. The mode of a file then does not bar
 * its owner, who may have opened it before that mode was set; and what may be run may be read.
 */
#ifndef SERVER_FILES_STATELESS_H
#define SERVER_FILES_STATELESS_H

#include "server/files/files.h"

/* With all that the share itself allows. The door decides who gets that. */
struct share_access files_share(struct files *files, size_t index);
const struct file_id *files_share_root(const struct share *share);

/* While no other thread runs. With NULL there is none. */
void files_use_archive(struct files *files, struct name_archive *archive);

/* A client is given a handle of this file, which has just been seen, and may keep it for years. */
void files_note_handle(struct files *files, const struct share *share, const struct file_id *file);

/* A file's attributes around a change. */
struct bracket {
	struct file_attr before, after;
	bool has_after;
	bool is_exact; /* no other call's change came between them */
};

enum {
	MOST_BRACKETS = 2
};

/*
 * From now on each change fills the first: for its file, or for the directory of the name that it
 * makes or removes. A rename fills the second for the new directory. A read gives only `after`.
 */
void files_call_bracket(struct files_call *call, struct bracket brackets[MOST_BRACKETS]);

/* Whether stats and listings show a time of birth that a client has set, which costs a little. */
void files_call_show_birth(struct files_call *call, bool shows);

/* For a client that has no open, and decides by these attributes whether it need read at all. */
enum status files_stat_to_read(struct files_call *call, const struct files_target *target,
			       struct file_attr *attr);

/* Both are of R_OK, W_OK and X_OK. */
enum status files_access(struct files_call *call, const struct files_target *target,
			 unsigned wanted, unsigned *allowed);

/* Makes what the server has of the file durable. It never parks, and needs no right. */
enum status files_sync(struct files_call *call, const struct files_target *target);

/* It rises whenever writes that were acknowledged may have been lost. */
uint64_t files_flush_failures(struct files *files);

/* As files_test_lock(), without an open. */
enum status files_test_file(struct files_call *call, const struct files_target *target,
			    struct lock wanted, struct lock *in_the_way);

/* The POSIX locks of one owner on a file. These never wait. */
bool files_client_owns_locks(struct files_client *client, const struct file_id *file,
			     uint64_t owner_id);
void files_client_drop_locks(struct files_client *client, const struct file_id *file,
			     uint64_t owner_id);

struct delegated {
	uint64_t handle;   /* which has the first one's access, and denies nothing */
	uint64_t sequence; /* notices about it have at least this */
};

/*
 * Gives a delegation to the key of a handle that was opened with HOLDER_DELEGATION, if that breaks
 * nobody. It has a handle of its own, and lasts until that is closed. This never waits.
 */
bool files_client_delegate(struct files_client *client, uint64_t handle_id, bool for_writing,
			   struct delegated *delegated);

#endif
