/* One COMPOUND under way, and the operations that it may hold. */
#ifndef SERVER_NFS_V4_COMPOUND_H
#define SERVER_NFS_V4_COMPOUND_H

#include "server/nfs/operations.h"
#include "server/nfs/v4/state.h"

enum {
	ATTRIBUTE_WORDS = 3
};

struct attribute_set {
	uint32_t words[ATTRIBUTE_WORDS];
};

/* The current file, or the saved one. */
struct place4 {
	bool is_set;
	struct nfs_file file;
	nfs4_stateid state; /* NO_STATEID if there is none */
};

#define NO_STATEID ((nfs4_stateid){ .sequence = UINT32_MAX })

/* What an operation keeps between its tries. It begins zeroed. */
struct progress4 {
	bool is_prepared;
	uint64_t
		handle; /* one that it has opened; closed at its end unless it is taken from here */
	bool keeps_result; /* even though it fails */
	struct attribute_set attributes;
	struct volume_space space;
	struct file_attr attr;
	struct files_target target, source;
	union {
		struct nfs_making making;
		struct nfs_setting setting;
		struct nfs_reading reading;
		struct nfs_listing listing;
		nfs3_written written;
	};
};

struct compound {
	struct nfs_request base;
	struct nfs4 *v4;
	nfs4_head head;
	size_t status_at, count_at;
	unsigned done;
	uint32_t error;

	/* From SEQUENCE. The session and its client are not freed before the request. */
	struct session4 *session;
	nfs4_slot_use slot;
	bool caches, is_uncached_retry, is_replayed;

	struct place4 current, saved;
	uint32_t new_delegation; /* its number */

	/* The operation under way. */
	bool has_begun;
	uint32_t number;
	const struct operation4 *operation;
	size_t result_at;
	union {
		u_int number;
		uint64_t client;
		bool_t flag;
		span text;
		nfs3_range range;
		nfs4_attrs attrs;
		nfs4_binding binding;
		nfs4_bitmap bitmap;
		nfs4_callback_route route;
		nfs4_close close;
		nfs4_copy copy;
		nfs4_create create;
		nfs4_create_session create_session;
		nfs4_downgrade downgrade;
		nfs4_exchange_id exchange_id;
		nfs4_listxattrs listxattrs;
		nfs4_lock lock;
		nfs4_open open;
		nfs4_read read;
		nfs4_readdir readdir;
		nfs4_rename rename;
		nfs4_seek seek;
		nfs4_sequence sequence;
		nfs4_session_id session;
		nfs4_setattr setattr;
		nfs4_setxattr setxattr;
		nfs4_space space;
		nfs4_stateid state;
		nfs4_stateids states;
		nfs4_test_lock test_lock;
		nfs4_unlock unlock;
		nfs4_write write;
	} args;
	struct progress4 progress;
};

static inline struct compound *compound_of(struct nfs_request *request)
{
	return container_of(request, struct compound, base);
}

static inline enum status refuse4(struct compound *compound, uint32_t error)
{
	return nfs_refuse(&compound->base, error);
}

static inline bool is_last_operation(const struct compound *compound)
{
	return compound->done + 1 == compound->head.count;
}

static inline struct files_target current_target(const struct compound *compound)
{
	return nfs_target(&compound->current.file, "");
}

static inline void set_current(struct compound *compound, struct nfs_file file)
{
	compound->current = (struct place4){ true, file, NO_STATEID };
}

/* As a call of files.h, it may return that it is unfinished. On success it has put its result. */
typedef enum status operation4_run(struct compound *compound);

enum operation_needs {
	ALONE = 1 << 0,	    /* it may come without a session, if nothing else does */
	LOCKED = 1 << 1,    /* it runs under the mutex, and not for a client that has ended */
	ON_FILE = 1 << 2,   /* the current one, whose export is entered */
	IN_EXPORT = 1 << 3, /* that too, and not the root above the exports */
	ON_DATA = 1 << 4,   /* that too, and a regular file */
	WITH_SAVED = 1 << 5,
	LOOKS = 1 << 6,	    /* a client that is reclaiming may do it in the grace period */
	ENROLLS = 1 << 7,   /* it leaves its client something to reclaim */
	CHANGES = 1 << 8,   /* so it must not begin unless its result will fit */
	SAYS_GRACE = 1 << 9 /* and not DELAY, when that is what it waited for */
};

struct operation4 {
	operation4_run *run; /* NULL if it is not supported */
	xdrproc_t decode;    /* NULL if it has no arguments */
	unsigned needs;
};

/* table.c: NULL if that minor version has no such operation. */
const struct operation4 *operation4_numbered(uint32_t number, uint32_t minor);

/* slots.c */

/* The error for a reply that would grow by `more`, if that is too much; or NFS_OK. */
uint32_t reply_excess(const struct compound *compound, size_t more);
size_t reply_limit(const struct compound *compound); /* to the writer's size */

/* Once the reply is complete. */
void slot_release(struct compound *compound);

/* stateids.c */

/* Under the mutex: finds one of those kinds, of the request's client and on that place's file. */
enum status take_state(struct compound *compound, const struct place4 *place, nfs4_stateid sent,
		       unsigned kinds, struct state4 **state);

/* Under the mutex: raises its sequence, and makes it the current one. */
nfs4_stateid advance_state(struct compound *compound, struct state4 *state);

/* What to read or write through. It borrows the place. */
enum status target_for(struct compound *compound, const struct place4 *place, nfs4_stateid sent,
		       uint32_t access, struct files_target *target);

bool take_owner(const struct compound *compound, span name, struct client_key *owner);

/* lookup.c */

enum status check_regular(struct compound *compound, const struct nfs_file *file);
enum status take_name4(struct compound *compound, const struct nfs_file *directory, span sent,
		       char name[NAME_MAX + 1]);

/* attributes.c */

static inline bool has_attribute(const struct attribute_set *set, unsigned number)
{
	return set->words[number / 32] >> number % 32 & 1;
}

static inline void mark_attribute(struct attribute_set *set, unsigned number, bool is_in)
{
	set->words[number / 32] =
		(set->words[number / 32] & ~(1u << number % 32)) | (uint32_t)is_in << number % 32;
}

enum attribute_use {
	CAN_GET = 1,
	CAN_SET = 2,
	CAN_SET_EXCLUSIVELY = 4, /* in an exclusive create */
};

void put_attribute_set(struct rpc_writer *writer, const struct attribute_set *set);

/* Those that have no such use are INVAL. Unknown ones are left out, or if `is_strict` refused. */
enum status take_attribute_set(struct compound *compound, const nfs4_bitmap *sent,
			       enum attribute_use use, bool is_strict, struct attribute_set *set);

/* Fills the progress's attributes, and its space if they need that. */
enum status prepare_attributes(struct compound *compound, const nfs4_bitmap *wanted,
			       bool is_strict);
void put_attributes(struct compound *compound, const struct nfs_export *export,
		    const struct file_attr *attr);

uint64_t change_of(struct nfs4 *v4, const struct file_attr *attr);
nfs4_change_info change_info_of(struct nfs4 *v4, const struct bracket *bracket);

/* settings.c: these use the progress's attributes. */

enum status take_setting4(struct compound *compound, const nfs4_attrs *sent, enum attribute_use use,
			  struct nfs_setting *setting);
void put_what_was_made(struct compound *compound, const struct nfs_making *making);

/* delegations.c: all under the mutex. */

struct offer {
	struct state4 *given;
	bool is_explained;
	nfs4_why_none why_none;
};

/* For the current file, of which the progress has a new handle. */
enum status offer_delegation(struct compound *compound, const struct file_attr *attr,
			     struct offer *offer);
void put_offer(struct rpc_writer *reply, const struct offer *offer);
void note_change_shown(struct compound *compound, const struct file_attr *attr, uint64_t change);

operation4_run do4_exchange_id, do4_destroy_clientid, do4_reclaim_complete;
operation4_run do4_create_session, do4_destroy_session, do4_bind_connection, do4_backchannel_ctl;
operation4_run do4_sequence;
operation4_run do4_test_stateid, do4_free_stateid;
operation4_run do4_open, do4_close, do4_downgrade;
operation4_run do4_delegreturn;
operation4_run do4_lock, do4_test_lock, do4_unlock;
operation4_run do4_putfh, do4_putrootfh, do4_getfh, do4_savefh, do4_restorefh, do4_lookup,
	do4_lookupp, do4_secinfo, do4_secinfo_no_name, do4_access;
operation4_run do4_readdir, do4_readlink, do4_create, do4_link, do4_remove, do4_rename;
operation4_run do4_getattr, do4_verify, do4_nverify;
operation4_run do4_setattr;
operation4_run do4_read, do4_write, do4_commit, do4_allocate, do4_deallocate, do4_seek, do4_copy;
operation4_run do4_getxattr, do4_setxattr, do4_listxattrs, do4_removexattr;

#endif
