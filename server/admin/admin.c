#include "server/admin/admin.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "server/admin/commands.h"
#include "server/listener.h"
#include "util/json.h"
#include "util/path.h"

#define LONGEST_LINE (64 * KIB)
#define MOST_UNSENT MIB

enum {
	MOST_CONNECTIONS = 128
};

struct admin {
	struct server *server;
	struct listeners listeners;
	struct list connections;
	unsigned connection_count;
};

/* Runs one command at a time, so that the answers come in order. */
struct connection {
	struct admin *admin;
	struct bufferevent *socket; /* NULL once closed */
	struct list link;
	struct command command;
	bool is_running, is_watching, input_has_ended;
	unsigned missed;
};

static void close_connection(struct connection *connection)
{
	if (connection->socket)
		bufferevent_free(connection->socket);
	connection->socket = NULL;
	if (connection->is_running) {
		job_cancel(&connection->command.job);
		return;
	}
	if (connection->is_watching)
		atomic_fetch_sub(&connection->admin->server->events.watchers, 1);
	connection->admin->connection_count--;
	list_remove(&connection->link);
	free(connection);
}

static size_t unsent(const struct connection *connection)
{
	return evbuffer_get_length(bufferevent_get_output(connection->socket));
}

static int write_piece(const char *bytes, size_t size, void *socket)
{
	return bufferevent_write(socket, bytes, size);
}

/* Takes the value. */
static void send_line(struct connection *connection, json_t *value)
{
	json_dump_callback(value, write_piece, connection->socket, JSON_ENSURE_ASCII);
	bufferevent_write(connection->socket, "\n", 1);
	json_decref(value);
}

static void send_error(struct connection *connection, const char *text)
{
	send_line(connection, json_pack("{sb so}", "ok", false, "error", json_text(text)));
}

/* The write callback then takes up the next line. */
static void answer(struct connection *connection)
{
	struct command *command = &connection->command;

	connection->is_running = false;
	if (connection->socket && command->result)
		send_line(connection, json_pack("{sb sO}", "ok", true, "result", command->result));
	else if (connection->socket)
		send_error(connection, command->problem.text);
	if (command->starts_watching && !connection->is_watching) {
		connection->is_watching = true;
		atomic_fetch_add(&command->server->events.watchers, 1);
	}
	files_call_free(command->call);
	json_decref(command->result);
	json_decref(command->request);
}

static void on_done(struct job *job, enum status st)
{
	struct connection *connection = container_of(job, struct connection, command.job);

	answer(connection);
	if (!connection->socket)
		close_connection(connection);
}

static void start_command(struct connection *connection, const char *line, size_t length)
{
	struct command *command = &connection->command;
	json_error_t error;

	*command = (struct command){
		.server = connection->admin->server,
		.request = json_loadb(line, length, JSON_REJECT_DUPLICATES, &error),
		.job.done = on_done,
	};
	connection->is_running = true;
	if (!command->request)
		problem_format(&command->problem, "not JSON: %s", error.text);
	if (command->request && command_prepare(command))
		job_start(&command->job);
	else
		answer(connection);
}

static void go_on(struct bufferevent *socket, void *context)
{
	struct connection *connection = context;
	struct evbuffer *input = bufferevent_get_input(socket);

	while (!connection->is_running && unsent(connection) < MOST_UNSENT) {
		size_t length;
		char *line = evbuffer_readln(input, &length, EVBUFFER_EOL_CRLF);

		if (!line)
			break;
		if (strspn(line, " \t") < length)
			start_command(connection, line, length);
		explicit_bzero(line, length);
		free(line);
	}
	/* While it reads with a full buffer, libevent calls back again and again. */
	if (evbuffer_get_length(input) >= LONGEST_LINE)
		bufferevent_disable(socket, EV_READ);
	else if (!connection->input_has_ended)
		bufferevent_enable(socket, EV_READ);
	if (connection->is_running || unsent(connection) > 0)
		return;
	if (evbuffer_get_length(input) >= LONGEST_LINE) {
		evbuffer_drain(input, evbuffer_get_length(input));
		connection->input_has_ended = true;
		send_error(connection, "the line is too long");
	} else if (connection->input_has_ended && !connection->is_watching) {
		close_connection(connection);
	}
}

static bool peer_is_gone(struct bufferevent *socket)
{
	return write(bufferevent_getfd(socket), "", 0) < 0 && errno == EPIPE;
}

/* A script may shut its side after the last command, with or without a newline, and still read. */
static void on_event(struct bufferevent *socket, short what, void *context)
{
	struct connection *connection = context;
	struct evbuffer *input = bufferevent_get_input(socket);

	if ((what & BEV_EVENT_ERROR) || (connection->is_watching && peer_is_gone(socket))) {
		close_connection(connection);
		return;
	}
	connection->input_has_ended = true;
	evbuffer_unfreeze(input, 0);
	evbuffer_add(input, "\n", 1);
	go_on(socket, connection);
}

static void on_accepted(void *context, int fd, const struct address *peer)
{
	struct admin *admin = context;
	struct connection *connection =
		admin->connection_count < MOST_CONNECTIONS ? calloc(1, sizeof(*connection)) : NULL;

	if (connection)
		connection->socket = bufferevent_socket_new(loop_base(admin->server->loops[0]), fd,
							    BEV_OPT_CLOSE_ON_FREE);
	if (!connection || !connection->socket) {
		free(connection);
		close(fd);
		return;
	}
	connection->admin = admin;
	admin->connection_count++;
	list_append(&admin->connections, &connection->link);
	bufferevent_setwatermark(connection->socket, EV_READ, 0, LONGEST_LINE);
	bufferevent_setcb(connection->socket, go_on, go_on, on_event, connection);
	bufferevent_enable(connection->socket, EV_READ);
}

/* A watcher that does not keep up loses events, is told how many, and slows nobody. */
static void deliver(void *context, json_t *event, unsigned missed)
{
	struct admin *admin = context;

	list_each(at, &admin->connections) {
		struct connection *connection = container_of(at, struct connection, link);

		if (!connection->is_watching || !connection->socket)
			continue;
		connection->missed += missed;
		if (unsent(connection) >= MOST_UNSENT) {
			connection->missed++;
			continue;
		}
		if (connection->missed)
			send_line(connection, json_pack("{ss sI}", "event", "missed", "count",
							(json_int_t)connection->missed));
		connection->missed = 0;
		send_line(connection, json_incref(event));
	}
	json_decref(event);
}

struct admin *admin_open(struct server *server, struct problem *problem)
{
	struct admin *admin = calloc(1, sizeof(*admin));

	if (!admin) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	admin->server = server;
	admin->listeners = (struct listeners){ server->loops[0], on_accepted, admin, NULL };
	list_init(&admin->connections);
	server->events.deliver = deliver;
	server->events.context = admin;
	if (!listen_in_directory(&admin->listeners, server->config->state, ADMIN_SOCKET_NAME,
				 problem)) {
		admin_free(admin);
		return NULL;
	}
	return admin;
}

void admin_close(struct admin *admin)
{
	listeners_close(&admin->listeners);
	list_each_safe(at, &admin->connections)
		close_connection(container_of(at, struct connection, link));
}

bool admin_is_idle(const struct admin *admin)
{
	return admin->connection_count == 0;
}

void admin_free(struct admin *admin)
{
	if (admin)
		listeners_close(&admin->listeners);
	free(admin);
}
