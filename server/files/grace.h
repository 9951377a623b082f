/* The grace period, and the roster that it is made from. */
#ifndef SERVER_FILES_GRACE_H
#define SERVER_FILES_GRACE_H

#include <sqlite3.h>

#include "server/files/pulse.h"
#include "server/files/recovery.h"
#include "util/hash.h"

struct grace {
	struct pulse *pulse;
	sqlite3 *roster; /* the scribe's */
	struct pool *scribe;
	struct task writing, ending;
	struct event *timer;
	atomic_bool is_closed; /* the gate: during the grace period, and once frozen */

	pthread_mutex_t lock;
	struct list amendments; /* to the roster, not yet begun */
	bool is_writing;
	struct list parked; /* calls at the gate */
	bool is_on, is_ending, is_frozen;
	bool greets; /* not if the roster is in doubt */
	uint64_t began_ms, ticked_ms, waited_ms;
	struct list awaited;
	struct hash awaited_by_key;

	/* What has been learnt of the files that were reclaimed. */
	struct list files;
	struct hash files_by_id;
	unsigned files_in_use;
};

enum listing_state {
	UNLISTED,
	BEING_LISTED,
	LISTED
};

/* A client's part. It is under that lock, but for what never changes. */
struct enrollment {
	bool is_enrolled;
	struct client_key key;
	uint64_t first_number; /* of its handles */
	enum listing_state listing;
	uint64_t amendments;	   /* only the last one decides `listing` */
	struct awaited *awaited;   /* while it is in grace */
	atomic_bool needs_listing; /* before its next call */
	atomic_bool is_restoring;  /* it has yet to say that it has reclaimed all */
	atomic_bool is_in_grace, is_late;
	atomic_bool is_being_barred, is_barred;
	atomic_uint_fast64_t changed_ms; /* when it last changed a file */
};

bool grace_open(struct files *files, struct problem *problem);
void grace_close(struct files *files);

/* ST_PARKED during the grace period, and until the call's client is on the roster. */
enum status grace_admit(struct files_call *call);
void grace_forget_call(struct files_call *call);

/* The number of clients that it waits for; null if there is no grace period. */
json_t *describe_grace(struct files *files);

/* Under the lock. The first returns whether the client is awaited. */
bool grace_greet(struct files_client *client);
void grace_park(struct files_call *call);
void grace_wake_calls(struct grace *grace);
void grace_stop_awaiting(struct files_client *client);

/* Takes it off the roster. `then` runs once that is durable, on any thread. */
void enrollment_lapse(struct files_client *client, void (*then)(struct files_client *client));

/* The same until files_client_pardon(). Returns false until that is durable. */
bool enrollment_bar(struct files_client *client);

/* Under the lock. The second returns false if there is no memory. */
void enrollment_list(struct files_client *client);
bool enrollment_strike_key(struct files *files, const struct client_key *key);

/* As the client ends, while it still has its handles. `then` is as above. */
void enrollment_end(struct files_client *client, void (*then)(struct files_client *client));

/* A range that a client has sent again. */
struct resent {
	uint64_t start, end;
	int64_t true_at;
};

/* A file as the grace period first found it. Its node's `writing` guards the ranges. */
struct found_file {
	struct file_id id;
	int64_t changed_ns;
	uint64_t version;
	bool was_changed; /* while the server was down */
	struct resent *resent;
	size_t resent_count, resent_room;
	struct hash_link by_id;
	struct list link;
};

/* Finds or makes it. NULL after the grace period, or if there is no room. */
struct found_file *grace_get_file(struct grace *grace, const struct file_attr *now);
void grace_put_file(struct grace *grace);

#endif
