/*
 * Tenure's own accounts, which need no Unix user. Names are compared without regard to case.
 * One thread uses them at a time, and it may block: that is the server's `account_worker`.
 */
#ifndef SERVER_ACCOUNTS_H
#define SERVER_ACCOUNTS_H

#include <sqlite3.h>

#include "server/files/files.h"

struct accounts;

struct accounts *accounts_load(sqlite3 *database, struct problem *problem);
void accounts_free(struct accounts *accounts);

/* Not stored, has all shares, and hides a stored account of the same name. */
bool accounts_add_for_run(struct accounts *accounts, const char *name, const char *password,
			  struct problem *problem);

bool accounts_add(struct accounts *accounts, const char *name, const char *password,
		  struct problem *problem);
bool accounts_set_password(struct accounts *accounts, const char *name, const char *password,
			   struct problem *problem);
bool accounts_remove(struct accounts *accounts, const char *name, struct problem *problem);

/* The name of the account at `index`; NULL after the last. */
const char *accounts_name(const struct accounts *accounts, size_t index, bool *is_stored);

/* An unknown name takes as long to refuse as a wrong password. */
bool accounts_verify(struct accounts *accounts, const char *name, const char *password,
		     struct caller *caller);

/* 16 bytes, until the accounts next change; or NULL. Sets the caller if there is such an account.
 */
const unsigned char *accounts_nt_hash(const struct accounts *accounts, const char *name,
				      struct caller *caller);

#endif
