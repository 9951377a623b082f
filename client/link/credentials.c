#include "client/link/credentials.h"

#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "client/link/keyring.h"
#include "util/path.h"
#include "util/prompt.h"
#include "util/text.h"
#include "util/textfile.h"

static bool user_trusts(const struct url *url, const struct fingerprint *fingerprint)
{
	char *answer;
	bool yes;

	if (!isatty(STDIN_FILENO))
		return false;
	fprintf(stderr, "%s is new here. Its certificate's fingerprint is\n  %s\n", url->server,
		fingerprint->hex);
	answer = prompt_line("Trust it from now on (yes/no)? ", false);
	yes = answer && (strcasecmp(text_trim(answer), "yes") == 0 ||
			 strcasecmp(text_trim(answer), "y") == 0);
	secret_free(answer);
	return yes;
}

/* With no fingerprint to match, opening a link only learns the server's. */
static enum status meet_server(struct credentials *credentials, const struct settings *settings,
			       enum asking asking, struct problem *problem)
{
	const struct link_options options = { .credentials = credentials, .settings = settings };
	const struct url *url = &credentials->url;
	struct fingerprint presented;
	struct link *none;
	enum status st = link_open(&options, &none, &presented, problem);

	if (st != ST_UNTRUSTED)
		return st;
	if (!settings->trust_first && !(asking != ASK_NOTHING && user_trusts(url, &presented))) {
		problem_format(
			problem,
			"%s: its certificate is not known; if tenured printed the same, give --fingerprint %s",
			url->server, presented.hex);
		return ST_UNTRUSTED;
	}
	credentials->fingerprint = presented;
	return keyring_save_certificate(credentials->state, url, &presented, problem) ? ST_OK
										      : ST_IO;
}

static enum status find_certificate(struct credentials *credentials,
				    const struct settings *settings, enum asking asking,
				    struct problem *problem)
{
	credentials->fingerprint = settings->fingerprint;
	if (!*credentials->url.host || *credentials->fingerprint.hex)
		return ST_OK;
	if (!keyring_find_certificate(credentials->state, &credentials->url,
				      &credentials->fingerprint, problem))
		return ST_IO;
	return *credentials->fingerprint.hex ? ST_OK
					     : meet_server(credentials, settings, asking, problem);
}

static void use_own_name(struct url *url)
{
	struct passwd entry, *user = NULL;
	char strings[4096];

	if (getpwuid_r(geteuid(), &entry, strings, sizeof(strings), &user) == 0 && user)
		text_copy(url->user, sizeof(url->user), user->pw_name);
}

static enum status find_password(struct credentials *credentials, const struct settings *settings,
				 enum asking asking, struct problem *problem)
{
	struct url *url = &credentials->url;

	if (!*url->host && !*url->user)
		return ST_OK;
	if (settings->password) {
		if (!*url->user)
			use_own_name(url);
		credentials->password = strdup(settings->password);
	} else if (asking != ASK_AFRESH &&
		   !keyring_find_login(credentials->state, url, &credentials->password, problem)) {
		return ST_IO;
	}
	if (!credentials->password && *url->user && asking != ASK_NOTHING)
		credentials->password = prompt_line("Password: ", true);
	if (!*url->user ||
	    (credentials->password && strlen(credentials->password) <= TN_MAX_PASSWORD))
		return ST_OK;
	problem_format(problem,
		       "%s at %s needs a password: give --password-file FILE, or run tenure login",
		       url->user, url->server);
	return ST_LOGIN_FAILED;
}

enum status credentials_find(struct credentials *credentials, const struct url *url,
			     const struct settings *settings, enum asking asking,
			     struct problem *problem)
{
	enum status st;

	*credentials = (struct credentials){ .url = *url,
					     .state = path_of_state(settings->state, problem) };
	if (!credentials->state)
		return ST_INVALID;
	st = find_certificate(credentials, settings, asking, problem);
	return st == ST_OK ? find_password(credentials, settings, asking, problem) : st;
}

void credentials_free(struct credentials *credentials)
{
	free(credentials->state);
	secret_free(credentials->password);
	credentials->state = credentials->password = NULL;
}

enum status credentials_connect(const struct link_options *options, struct link **link,
				struct problem *problem)
{
	const char *server = options->credentials->url.server;
	struct fingerprint presented;
	enum status st = link_open(options, link, &presented, problem);

	if (st == ST_UNTRUSTED && *options->settings->fingerprint.hex)
		problem_format(
			problem,
			"%s: its certificate has the fingerprint %s, not the one given; no password was sent",
			server, presented.hex);
	else if (st == ST_UNTRUSTED)
		problem_format(
			problem,
			"%s: its certificate has changed, so no password was sent; if tenured printed the same, run tenure login --fingerprint %s",
			server, presented.hex);
	return st;
}

bool credentials_save(const struct credentials *credentials, struct problem *problem)
{
	const struct url *url = &credentials->url;

	return (!*url->host || keyring_save_certificate(credentials->state, url,
							&credentials->fingerprint, problem)) &&
	       (!credentials->password ||
		keyring_save_login(credentials->state, url, credentials->password, problem));
}
