/* From an operand to a session; one for each share that the command names. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "client/cli/cli.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/text.h"

enum {
	RETRY_MS = 200
};

struct connection {
	struct list link;
	struct url url;
	struct credentials credentials;
	struct link *session;
};

void *must(void *allocated)
{
	if (allocated)
		return allocated;
	log_error("%s", status_text(ST_NO_MEMORY));
	_Exit(EXIT_FAILED);
}

enum exit_code cli_parse(const char *address, bool needs_share, struct url *url)
{
	struct problem problem;

	if (!url_parse(address, url, &problem))
		log_error("%s", problem.text);
	else if (needs_share && !*url->share)
		log_error("%s names no share; tenure ls lists them", address);
	else
		return EXIT_DONE;
	return EXIT_USAGE;
}

static enum status open_link(struct invocation *invocation, const struct url *url,
			     enum asking asking, struct credentials *credentials,
			     struct link **link)
{
	const struct link_options options = { .credentials = credentials,
					      .settings = &invocation->settings };
	struct problem problem;
	enum status st =
		credentials_find(credentials, url, &invocation->settings, asking, &problem);

	if (st == ST_OK)
		st = credentials_connect(&options, link, &problem);
	if (st != ST_OK)
		log_error("%s", problem.text);
	return st;
}

enum exit_code cli_connect(struct invocation *invocation, struct remote *remote)
{
	struct connection *connection;

	list_each(at, &invocation->connections) {
		connection = container_of(at, struct connection, link);
		remote->link = connection->session;
		if (url_same_share(&connection->url, &remote->url))
			return remote->link ? EXIT_DONE : EXIT_FAILED;
	}
	connection = must(calloc(1, sizeof(*connection)));
	connection->url = remote->url;
	list_append(&invocation->connections, &connection->link);
	open_link(invocation, &remote->url, ASK_IF_NEEDED, &connection->credentials,
		  &connection->session);
	remote->link = connection->session;
	return remote->link ? EXIT_DONE : EXIT_FAILED;
}

enum exit_code cli_reach(struct invocation *invocation, const char *address, struct remote *remote)
{
	enum exit_code code = cli_parse(address, true, &remote->url);

	return code == EXIT_DONE ? cli_connect(invocation, remote) : code;
}

static bool connect_again(struct connection *connection, const struct settings *settings,
			  uint64_t until_ms)
{
	const struct link_options options = { .credentials = &connection->credentials,
					      .settings = settings };
	struct problem problem;
	enum status st;

	if (clock_ms() >= until_ms)
		return false;
	log_warning("starting again as soon as %s is back", connection->url.server);
	link_close(connection->session);
	while (((st = credentials_connect(&options, &connection->session, &problem)) ==
			ST_DISCONNECTED ||
		st == ST_BUSY) &&
	       clock_ms() < until_ms)
		usleep(RETRY_MS * 1000);
	if (st != ST_OK)
		log_error("%s", problem.text);
	return st == ST_OK;
}

bool cli_reconnect(struct invocation *invocation)
{
	bool any = false;

	list_each(at, &invocation->connections) {
		struct connection *connection = container_of(at, struct connection, link);
		uint64_t lost_ms = connection->session ? link_lost_at_ms(connection->session) : 0;

		if (lost_ms && !connect_again(connection, &invocation->settings,
					      lost_ms + invocation->settings.server_timeout_ms))
			return false;
		any |= lost_ms > 0;
	}
	return any;
}

void cli_disconnect(struct invocation *invocation)
{
	struct list *at;

	while ((at = list_pop(&invocation->connections))) {
		struct connection *connection = container_of(at, struct connection, link);

		link_close(connection->session);
		credentials_free(&connection->credentials);
		free(connection);
	}
}

enum exit_code cli_result(const struct url *url, const char *path, enum status st)
{
	if (st == ST_OK)
		return EXIT_DONE;
	log_error("%s%s%s: %s", url->share, *path ? "/" : "", path, status_text(st));
	return EXIT_FAILED;
}

enum exit_code cli_each(struct invocation *invocation,
			enum exit_code (*run)(struct invocation *invocation, const char *operand))
{
	enum exit_code worst = EXIT_DONE;

	for (int i = 0; i < invocation->operand_count; i++) {
		enum exit_code code = run(invocation, invocation->operands[i]);

		worst = MAX(worst, code);
	}
	return worst;
}

enum status cli_run(struct exchange *exchange, struct link *link)
{
	enum status st = link_run(exchange, link);

	exchange_clear(exchange);
	return st;
}

static void print_login(const struct credentials *credentials, bool as_json)
{
	const struct url *url = &credentials->url;

	if (as_json) {
		json_print_line(json_pack("{so so ss}", "server", json_text(url->server), "user",
					  json_text(url->user), "fingerprint",
					  credentials->fingerprint.hex));
		return;
	}
	printf("Logged in to %s", url->server);
	if (*url->user) {
		fputs(" as ", stdout);
		text_print(stdout, url->user);
	}
	puts(*url->host ? ", and remembered it." : ".");
}

/* Nothing is remembered of a login that failed. */
enum exit_code command_login(struct invocation *invocation)
{
	struct credentials credentials;
	struct link *link = NULL;
	struct problem problem;
	struct url url;
	enum exit_code code = cli_parse(invocation->operands[0], false, &url);

	if (code != EXIT_DONE)
		return code;
	code = EXIT_FAILED;
	if (open_link(invocation, &url, ASK_AFRESH, &credentials, &link) == ST_OK) {
		code = credentials_save(&credentials, &problem) ? EXIT_DONE : EXIT_FAILED;
		if (code == EXIT_DONE)
			print_login(&credentials, invocation->json);
		else
			log_error("%s", problem.text);
	}
	link_close(link);
	credentials_free(&credentials);
	return code;
}
