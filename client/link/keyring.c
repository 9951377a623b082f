/*
 * Both files are a line "format 1" and then lines of "KEY VALUE". The key is a server, or
 * USER@SERVER; spaces, control characters and percent signs are written as %XX.
 */
#include "client/link/keyring.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "proto/native.h"
#include "util/path.h"
#include "util/text.h"
#include "util/textfile.h"

#define LOGINS_NAME "logins"
#define FORMAT_LINE "format 1\n"

struct entry {
	const char *line;
	size_t length;
	char key[2 * NAME_MAX + 32], value[TN_MAX_PASSWORD + 1];
};

/* Returns the file's text, for secret_free(), or NULL. A missing file has no entries. */
static char *load(const char *path, struct problem *problem)
{
	char *text;

	problem_format(problem, "%s", strerror(ENOMEM));
	if (!path)
		return NULL;
	text = access(path, F_OK) != 0 && errno == ENOENT ? strdup(FORMAT_LINE)
							  : textfile_read(path, problem);
	if (!text || strncmp(text, FORMAT_LINE, strlen(FORMAT_LINE)) == 0)
		return text;
	problem_format(problem, "%s: not in format 1; if a newer Tenure wrote it, use that", path);
	secret_free(text);
	return NULL;
}

/* Steps past the line at `*at`. One that cannot be read has an empty key. */
static bool next_entry(const char **at, struct entry *entry)
{
	const char *line = *at;
	size_t length = strcspn(line, "\n"), key_length = strcspn(line, " \n");

	entry->line = line;
	entry->length = length;
	*at += length + (line[length] == '\n');
	if (key_length == length ||
	    !percent_decode(line, key_length, entry->key, sizeof(entry->key)) ||
	    !percent_decode(line + key_length + 1, length - key_length - 1, entry->value,
			    sizeof(entry->value)))
		entry->key[0] = '\0';
	return *line != '\0';
}

static void put_encoded(FILE *out, const char *text, char end)
{
	for (const unsigned char *at = (const unsigned char *)text; *at; at++)
		fprintf(out, *at > ' ' && *at < 0x7f && *at != '%' ? "%c" : "%%%02X", *at);
	fputc(end, out);
}

static bool rewrite(const char *path, const char *key, const char *value, struct problem *problem)
{
	char *old = load(path, problem), *new = NULL;
	size_t size = 0;
	FILE *out = old ? open_memstream(&new, &size) : NULL;
	struct entry entry;
	bool done = out != NULL;

	for (const char *at = old; out && next_entry(&at, &entry);)
		if (strcmp(entry.key, key) != 0)
			fprintf(out, "%.*s\n", (int)entry.length, entry.line);
	if (out) {
		put_encoded(out, key, ' ');
		put_encoded(out, value, '\n');
		done = fclose(out) == 0 && path_replace_file(path, new, size, problem);
	}
	explicit_bzero(&entry, sizeof(entry));
	secret_free(old);
	secret_free(new);
	return done;
}

/* The directory's lock keeps two programs from losing each other's entry. */
static bool save(const char *state, const char *name, const char *key, const char *value,
		 struct problem *problem)
{
	char *path;
	bool done;
	int lock;

	if (!path_make_private(state, problem))
		return false;
	path = path_join(state, "keyring.lock");
	lock = path ? open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600) : -1;
	free(path);
	if (lock < 0)
		return problem_set(problem, "cannot write in %s: %s", state, strerror(errno));
	while (flock(lock, LOCK_EX) != 0 && errno == EINTR)
		continue;
	path = path_join(state, name);
	done = rewrite(path, key, value, problem);
	free(path);
	close(lock);
	return done;
}

bool keyring_find_certificate(const char *state, const struct url *url,
			      struct fingerprint *fingerprint, struct problem *problem)
{
	char *path = path_join(state, KNOWN_SERVERS_NAME), *text = load(path, problem);
	bool done = text != NULL;
	struct entry entry;

	fingerprint->hex[0] = '\0';
	for (const char *at = text; done && next_entry(&at, &entry);)
		if (strcmp(entry.key, url->server) == 0 &&
		    !fingerprint_parse(text_trim(entry.value), fingerprint))
			done = problem_set(problem,
					   "%s: the line for %s has no SHA-256 fingerprint", path,
					   url->server);
	free(text);
	free(path);
	return done;
}

bool keyring_save_certificate(const char *state, const struct url *url,
			      const struct fingerprint *fingerprint, struct problem *problem)
{
	return save(state, KNOWN_SERVERS_NAME, url->server, fingerprint->hex, problem);
}

bool keyring_find_login(const char *state, struct url *url, char **password,
			struct problem *problem)
{
	char *path = path_join(state, LOGINS_NAME), *text = load(path, problem);
	bool any_user = !*url->user, done = text != NULL;
	struct entry entry;

	*password = NULL;
	for (const char *at = text; done && next_entry(&at, &entry);) {
		char *at_sign = strrchr(entry.key, '@');

		if (!at_sign || strcmp(at_sign + 1, url->server) != 0)
			continue;
		*at_sign = '\0';
		if (!any_user && !text_same_name(entry.key, url->user))
			continue;
		text_copy(url->user, sizeof(url->user), entry.key);
		secret_free(*password);
		*password = strdup(entry.value);
		done = *password != NULL;
	}
	explicit_bzero(&entry, sizeof(entry));
	secret_free(text);
	free(path);
	return done;
}

bool keyring_save_login(const char *state, const struct url *url, const char *password,
			struct problem *problem)
{
	char key[sizeof(url->user) + sizeof(url->server)];

	snprintf(key, sizeof(key), "%s@%s", url->user, url->server);
	return save(state, LOGINS_NAME, key, password, problem);
}
