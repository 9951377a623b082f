/*
 * For each slot of a session, the last change that it began or made. A journal is a mapped file
 * that is never synced: it outlasts the server's process, but not its machine's boot.
 */
#ifndef SERVER_NATIVE_JOURNAL_H
#define SERVER_NATIVE_JOURNAL_H

#include "proto/native.h"
#include "server/files/recovery.h"
#include "server/server.h"

struct journals;
struct journal;

/* Those of earlier runs are removed, unless their clients come back within `keep_ms`. */
struct journals *journals_open(struct server *server, uint64_t keep_ms, struct problem *problem);

/* Once the loops and the workers have stopped. */
void journals_free(struct journals *journals);

/* These two may block. The first finds only one that has all since the client's `term`. */
struct journal *journal_find(struct journals *journals, const struct client_key *key,
			     uint32_t term);
struct journal *journal_new(struct journals *journals, const struct client_key *key, uint32_t term);

/* `journal` may be NULL, here and below. */
void journal_close(struct journal *journal, bool keeps_file);

enum past_state {
	PAST_NOTHING,
	PAST_BEGUN, /* `result` is what it was about to be */
	PAST_DONE,
	PAST_NOT_DONE, /* but the steps before it were */
};

struct past_step {
	enum past_state state;
	unsigned index;
	tn_result result; /* needs xdr_free() */
};

/* It may wait for a page. `result` is NULL with PAST_NOT_DONE. */
void journal_write(struct journal *journal, const tn_request *request, unsigned index,
		   enum past_state state, const tn_result *result);
void journal_read(const struct journal *journal, const tn_request *request, struct past_step *past);

#endif
