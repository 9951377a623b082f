#include "server/accounts.h"

#include <errno.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <string.h>

#include "server/password.h"
#include "util/text.h"

enum {
	PROOF_SIZE = 32
};

struct account {
	char name[USER_NAME_SIZE];
	bool is_stored;
	struct password_hash hash;
	/* A keyed hash of the password once it has been seen, which spares later logins scrypt. */
	bool has_proof;
	unsigned char proof[PROOF_SIZE];
	bool has_nt_hash;
	unsigned char nt_hash[16];
};

struct accounts {
	sqlite3 *database;
	unsigned char proof_key[32];
	struct account *all;
	size_t count;
};

/* The last, so that an account for the run comes before a stored one. */
static struct account *find(const struct accounts *accounts, const char *name)
{
	for (size_t i = accounts->count; i-- > 0;)
		if (text_same_name(accounts->all[i].name, name))
			return &accounts->all[i];
	return NULL;
}

/* Room for one more, which is not yet counted. */
static struct account *make_room(struct accounts *accounts, const char *name,
				 struct problem *problem)
{
	struct account *all = reallocarray(accounts->all, accounts->count + 1, sizeof(*all));

	if (!all) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	accounts->all = all;
	all[accounts->count] = (struct account){ 0 };
	text_copy(all[accounts->count].name, USER_NAME_SIZE, name);
	return &all[accounts->count];
}

static bool database_failed(const struct accounts *accounts, struct problem *problem)
{
	return problem_set(problem, "%s: %s", sqlite3_db_filename(accounts->database, "main"),
			   sqlite3_errmsg(accounts->database));
}

static bool copy_blob(sqlite3_stmt *row, int column, void *to, size_t size)
{
	const void *blob = sqlite3_column_blob(row, column);

	if (!blob || (size_t)sqlite3_column_bytes(row, column) != size)
		return false;
	memcpy(to, blob, size);
	return true;
}

static bool load_row(struct accounts *accounts, sqlite3_stmt *row, struct problem *problem)
{
	const char *name = (const char *)sqlite3_column_text(row, 0);
	struct account *account = make_room(accounts, name ? name : "", problem);

	if (!account)
		return false;
	account->is_stored = true;
	account->has_nt_hash = copy_blob(row, 6, account->nt_hash, sizeof(account->nt_hash));
	account->hash.n = (uint64_t)sqlite3_column_int64(row, 2);
	account->hash.r = (uint64_t)sqlite3_column_int64(row, 3);
	account->hash.p = (uint64_t)sqlite3_column_int64(row, 4);
	if (!copy_blob(row, 1, account->hash.salt, sizeof(account->hash.salt)) ||
	    !copy_blob(row, 5, account->hash.key, sizeof(account->hash.key)))
		return problem_set(problem, "%s: the account %s is damaged",
				   sqlite3_db_filename(accounts->database, "main"), account->name);
	accounts->count++;
	return true;
}

static bool load_rows(struct accounts *accounts, struct problem *problem)
{
	sqlite3_stmt *rows = NULL;
	bool done = true;
	int result = sqlite3_prepare_v2(
		accounts->database,
		"SELECT name, salt, scrypt_n, scrypt_r, scrypt_p, scrypt_hash, nt_hash FROM accounts ORDER BY name",
		-1, &rows, NULL);

	if (result == SQLITE_OK)
		while (done && (result = sqlite3_step(rows)) == SQLITE_ROW)
			done = load_row(accounts, rows, problem);
	if (done && result != SQLITE_DONE)
		done = database_failed(accounts, problem);
	sqlite3_finalize(rows);
	return done;
}

struct accounts *accounts_load(sqlite3 *database, struct problem *problem)
{
	struct accounts *accounts = calloc(1, sizeof(*accounts));

	problem_format(problem, "cannot set up accounts: no memory, or no random numbers");
	if (!accounts)
		return NULL;
	accounts->database = database;
	if (RAND_bytes(accounts->proof_key, sizeof(accounts->proof_key)) != 1 ||
	    !load_rows(accounts, problem)) {
		accounts_free(accounts);
		return NULL;
	}
	return accounts;
}

void accounts_free(struct accounts *accounts)
{
	if (accounts)
		free(accounts->all);
	free(accounts);
}

static bool prove(const struct accounts *accounts, const char *password,
		  unsigned char proof[PROOF_SIZE])
{
	return EVP_Q_mac(NULL, "HMAC", NULL, "SHA256", NULL, accounts->proof_key,
			 sizeof(accounts->proof_key), (const unsigned char *)password,
			 strlen(password), proof, PROOF_SIZE, NULL) != NULL;
}

static bool check_name(const char *name, struct problem *problem)
{
	if (text_is_name(name, USER_NAME_SIZE - 1) && !strpbrk(name, " ,\"'*/\\:#;()"))
		return true;
	return problem_set(
		problem,
		"\"%s\" cannot name an account: use 1 to %d bytes of text without spaces or any of ,\"'*/\\:#;()",
		name, USER_NAME_SIZE - 1);
}

static bool check_password(const char *password, struct problem *problem)
{
	size_t length = strlen(password);

	return (length > 0 && length <= LONGEST_PASSWORD && !strpbrk(password, "\r\n")) ||
	       problem_set(problem, "a password is one line of 1 to %d bytes", LONGEST_PASSWORD);
}

bool accounts_add_for_run(struct accounts *accounts, const char *name, const char *password,
			  struct problem *problem)
{
	struct account *account;

	if (!check_name(name, problem) || !check_password(password, problem))
		return false;
	account = make_room(accounts, name, problem);
	if (!account)
		return false;
	account->has_nt_hash = password_nt_hash(password, account->nt_hash);
	account->has_proof = prove(accounts, password, account->proof);
	accounts->count += account->has_proof;
	return account->has_proof || problem_set(problem, "cannot hash the password");
}

/* `statement` has the name as its first parameter, and any others bound. It is finalised. */
static bool run(struct accounts *accounts, sqlite3_stmt *statement, const char *name,
		struct problem *problem)
{
	bool done = (statement &&
		     sqlite3_bind_text(statement, 1, name, -1, SQLITE_STATIC) == SQLITE_OK &&
		     sqlite3_step(statement) == SQLITE_DONE) ||
		    database_failed(accounts, problem);

	sqlite3_finalize(statement);
	return done;
}

static bool store(struct accounts *accounts, struct account *account, const char *password,
		  struct problem *problem)
{
	sqlite3_stmt *statement = NULL;
	struct password_hash hash;
	unsigned char nt_hash[16] = { 0 };
	bool has_nt_hash;

	if (!check_password(password, problem))
		return false;
	if (!password_hash_new(password, &hash))
		return problem_set(problem, "cannot hash the password");
	if (sqlite3_prepare_v2(accounts->database,
			       "REPLACE INTO accounts VALUES (?, ?, ?, ?, ?, ?, ?)", -1, &statement,
			       NULL) != SQLITE_OK)
		return database_failed(accounts, problem);
	sqlite3_bind_blob(statement, 2, hash.salt, sizeof(hash.salt), SQLITE_STATIC);
	sqlite3_bind_int64(statement, 3, (sqlite3_int64)hash.n);
	sqlite3_bind_int64(statement, 4, (sqlite3_int64)hash.r);
	sqlite3_bind_int64(statement, 5, (sqlite3_int64)hash.p);
	sqlite3_bind_blob(statement, 6, hash.key, sizeof(hash.key), SQLITE_STATIC);
	has_nt_hash = password_nt_hash(password, nt_hash);
	if (has_nt_hash)
		sqlite3_bind_blob(statement, 7, nt_hash, sizeof(nt_hash), SQLITE_STATIC);
	if (!run(accounts, statement, account->name, problem))
		return false;
	account->is_stored = true;
	account->hash = hash;
	account->has_nt_hash = has_nt_hash;
	memcpy(account->nt_hash, nt_hash, sizeof(nt_hash));
	account->has_proof = prove(accounts, password, account->proof);
	return true;
}

bool accounts_add(struct accounts *accounts, const char *name, const char *password,
		  struct problem *problem)
{
	struct account *account;

	if (!check_name(name, problem))
		return false;
	if (find(accounts, name))
		return problem_set(problem, "the account %s already exists", name);
	account = make_room(accounts, name, problem);
	if (!account || !store(accounts, account, password, problem))
		return false;
	accounts->count++;
	return true;
}

static struct account *find_stored(struct accounts *accounts, const char *name,
				   struct problem *problem)
{
	struct account *account = find(accounts, name);

	if (account && account->is_stored)
		return account;
	problem_format(problem,
		       account ? "the account %s comes from --user, and lasts for this run"
			       : "there is no account %s",
		       name);
	return NULL;
}

bool accounts_set_password(struct accounts *accounts, const char *name, const char *password,
			   struct problem *problem)
{
	struct account *account = find_stored(accounts, name, problem);

	return account && store(accounts, account, password, problem);
}

bool accounts_remove(struct accounts *accounts, const char *name, struct problem *problem)
{
	struct account *account = find_stored(accounts, name, problem);
	sqlite3_stmt *statement = NULL;

	if (!account)
		return false;
	sqlite3_prepare_v2(accounts->database, "DELETE FROM accounts WHERE name = ?", -1,
			   &statement, NULL);
	if (!run(accounts, statement, account->name, problem))
		return false;
	accounts->count--;
	memmove(account, account + 1,
		(size_t)(accounts->all + accounts->count - account) * sizeof(*account));
	return true;
}

const char *accounts_name(const struct accounts *accounts, size_t index, bool *is_stored)
{
	if (index >= accounts->count)
		return NULL;
	*is_stored = accounts->all[index].is_stored;
	return accounts->all[index].name;
}

bool accounts_verify(struct accounts *accounts, const char *name, const char *password,
		     struct caller *caller)
{
	struct account *account = find(accounts, name);
	unsigned char proof[PROOF_SIZE];
	struct password_hash wasted;

	if (!prove(accounts, password, proof))
		return false;
	if (!account || !account->has_proof ||
	    CRYPTO_memcmp(proof, account->proof, PROOF_SIZE) != 0) {
		if (!account || !account->is_stored) {
			password_hash_new(password, &wasted);
			return false;
		}
		if (!password_matches(password, &account->hash))
			return false;
		memcpy(account->proof, proof, PROOF_SIZE);
		account->has_proof = true;
	}
	*caller = (struct caller){ .has_all_shares = !account->is_stored };
	text_copy(caller->user, sizeof(caller->user), account->name);
	return true;
}

const unsigned char *accounts_nt_hash(const struct accounts *accounts, const char *name,
				      struct caller *caller)
{
	const struct account *account = find(accounts, name);

	if (!account)
		return NULL;
	*caller = (struct caller){ .has_all_shares = !account->is_stored };
	text_copy(caller->user, sizeof(caller->user), account->name);
	return account->has_nt_hash ? account->nt_hash : NULL;
}
