/*
 * Restoring what clients had: after a restart, in one grace period for all doors, and after a lease
 * has lapsed. While the grace period lasts, every other operation is parked.
 */
#ifndef SERVER_FILES_RECOVERY_H
#define SERVER_FILES_RECOVERY_H

#include <string.h>

#include "server/files/files.h"

/* A door's name for a client, which it has again after a restart. Nobody can guess another's. */
struct client_key {
	unsigned char bytes[16];
};

static inline bool client_key_equal(const struct client_key *a, const struct client_key *b)
{
	return memcmp(a->bytes, b->bytes, sizeof(a->bytes)) == 0;
}

static inline uint64_t client_key_code(const struct client_key *key)
{
	uint64_t code;

	memcpy(&code, key->bytes, sizeof(code));
	return code;
}

/* Whether the grace period is waiting for this client. */
bool files_awaits(struct files *files, const struct client_key *key);

/* Before the doors close: nothing that their clients then let go of is given to another. */
void files_freeze(struct files *files);

/*
 * For a new client that can restore what it had. It is put on the roster before it is given
 * anything, and its handles' numbers never recur. One that `returns` must say when it has
 * reclaimed all, as must each after a lapse. Returns whether it is in grace.
 */
bool files_client_enroll(struct files_client *client, const struct client_key *key, uint32_t term,
			 bool returns);

/* While it has no call: takes it off the roster if there is nothing to restore. */
void files_client_rest(struct files_client *client);

/* While it has lapsed: closes those of its handles that keep a file from being deleted. */
void files_client_yield(struct files_client *client);

/*
 * Before a grant is revoked for being late, its client is taken off the roster, so that it cannot
 * reclaim that. This puts it back, once it has heard of all that it lost.
 */
void files_client_pardon(struct files_client *client);

/* A call that only looks needs no place on the roster, and is let in for a client in grace. */
void files_call_look(struct files_call *call, bool only_looks);
bool files_in_grace(struct files *files);

bool files_client_is_in_grace(struct files_client *client);
uint32_t files_client_term(struct files_client *client);
bool files_client_is_in_term(struct files_client *client, uint32_t term);

struct reclaim_args {
	struct file_name name; /* where it was last seen */
	struct file_id file;
	uint64_t handle;	/* that it had; 0 for a new one */
	unsigned access, share; /* with no access, the file is only found */
	unsigned rights;
	enum holder_kind holder;
	uint64_t version; /* the last that the client knows; may be 0 */
};

/*
 * Only in grace, and unless another has changed the file, does it give rights and allow the
 * handle's locks to be taken as were_kept. An open that denied writing is then ST_CHANGED.
 */
enum status files_reclaim(struct files_call *call, const struct reclaim_args *args,
			  struct open_result *result, bool *has_changed);

struct resend_args {
	uint64_t offset;
	const void *data;
	size_t size;
	int64_t true_at;   /* the latest change time, in nanoseconds, at which the file had it */
	bool only_extends; /* the file must end with a first part of it, which may be empty */
};

/* Writes it if the file lacks it. ST_CHANGED if what is there instead may be newer. */
enum status files_resend(struct files_call *call, const struct files_target *target,
			 const struct resend_args *args);

/* As files_stat(), but a client that is in grace does not wait for the end of that. */
enum status files_stat_in_grace(struct files_call *call, const struct files_target *target,
				struct file_attr *attr);

enum status files_reclaimed(struct files_call *call);

/*
 * Until it is called with NULL: the client had this file open, so it is searched for if it has
 * moved, and a mode that bars its owner does not bar the client.
 */
void files_call_restore(struct files_call *call, const struct file_id *file);

/*
 * `mark` is called on a worker just before a change that must not be made twice: an append or a
 * conditional write at `offset`, or the making, removing or moving of a name. `before` is the
 * file's, if there is one.
 */
typedef void change_marker(void *context, const struct file_attr *before, uint64_t offset);
void files_call_mark_changes(struct files_call *call, change_marker *mark, void *context);

#endif
