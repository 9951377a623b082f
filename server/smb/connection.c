/* A connection's life: arriving, moving to its client's lane, its limits, and its end. */
#include <stdlib.h>
#include <unistd.h>

#include "server/smb/request.h"
#include "util/log.h"

#define LARGEST_STRANGERS_FRAME (16 * KIB)
#define LARGEST_FRAME (LARGEST_TRANSFER + CREDIT_SIZE)
#define MOST_UNSENT MIB
#define MOST_RUNNING_BYTES (32 * MIB)

enum {
	MOST_STRANGERS = 256,
	MOST_STRANGERS_PER_HOST = 64
}; /* for each loop */

static void connection_free(struct connection *connection)
{
	struct smb *smb = connection->lane->smb;

	if (connection->timer)
		event_free(connection->timer);
	free(connection->first_record);
	free(connection);
	atomic_fetch_sub(&smb->connections, 1);
}

static void leave_lane(struct connection *connection)
{
	list_remove(&connection->in_lane);
	connection->lane->stranger_count -= connection->is_stranger;
	connection->is_stranger = false;
}

/* It is freed from its timer, so that no caller is left holding a freed connection. */
void connection_review(struct connection *connection)
{
	if (connection->stream)
		stream_suspend(connection->stream,
			       connection->first_record ||
				       connection->running_bytes > MOST_RUNNING_BYTES);
	else if (list_empty(&connection->requests))
		event_active(connection->timer, EV_TIMEOUT, 0);
}

void connection_end(struct connection *connection, const char *why)
{
	if (!connection->stream)
		return;
	if (why)
		log_info("%s: SMB connection dropped: %s", address_format(&connection->peer).text,
			 why);
	stream_free(connection->stream);
	connection->stream = NULL;
	list_each_safe(at, &connection->sessions)
		smb_session_end(container_of(at, struct session, in_connection));
	list_each(at, &connection->requests)
		request_cancel(container_of(at, struct request, in_connection));
	leave_lane(connection);
	connection_review(connection);
}

static void on_timer(evutil_socket_t fd, short what, void *argument)
{
	struct connection *connection = argument;

	if (connection->stream)
		connection_end(connection, "no login in time");
	else if (list_empty(&connection->requests) && !connection->first_record)
		connection_free(connection);
}

void connection_note_login(struct connection *connection)
{
	leave_lane(connection);
	list_append(&connection->lane->connections, &connection->in_lane);
	event_del(connection->timer);
	stream_set_largest_record(connection->stream, LARGEST_FRAME);
}

/* The oldest stranger makes room: one from the same host, if that has too many. */
static void make_room(struct lane *lane, const struct address *peer)
{
	struct connection *oldest_of_host = NULL;
	unsigned of_host = 0;

	list_each(at, &lane->strangers) {
		struct connection *other = container_of(at, struct connection, in_lane);

		if (address_same_host(&other->peer, peer) && of_host++ == 0)
			oldest_of_host = other;
	}
	if (of_host >= MOST_STRANGERS_PER_HOST)
		connection_end(oldest_of_host, "too many from its host are logging in");
	else if (lane->stranger_count >= MOST_STRANGERS)
		connection_end(container_of(lane->strangers.next, struct connection, in_lane),
			       "too many others are logging in");
}

static bool join_lane(struct connection *connection)
{
	struct lane *lane = connection->lane;

	connection->timer =
		lane->is_closed ? NULL : evtimer_new(loop_base(lane->loop), on_timer, connection);
	if (!connection->timer)
		return false;
	make_room(lane, &connection->peer);
	connection->is_stranger = true;
	lane->stranger_count++;
	list_append(&lane->strangers, &connection->in_lane);
	timer_set_ms(connection->timer, connection->server->config->login_timeout_ms);
	return true;
}

static void end_move(struct task *task)
{
	struct connection *connection = container_of(task, struct connection, move);
	struct record *record = connection->first_record;

	if (!stream_join_loop(connection->stream, loop_base(connection->lane->loop)) ||
	    !join_lane(connection)) {
		stream_free(connection->stream);
		connection_free(connection);
		return;
	}
	connection->first_record = NULL;
	smb_request_start(connection, record);
}

/* Leases belong to a client, not to a connection, so all of its connections must meet. */
static struct lane *lane_of_client(const struct connection *connection)
{
	const uint64_t *guid = connection->client_guid;

	return &connection->lane->smb
			->lanes[hash_more(guid[0], guid[1]) % connection->server->config->loops];
}

static void begin_move(struct task *task)
{
	struct connection *connection = container_of(task, struct connection, move);

	if (!connection->stream) {
		connection_free(connection);
		return;
	}
	leave_lane(connection);
	event_free(connection->timer);
	connection->timer = NULL;
	stream_leave_loop(connection->stream);
	connection->lane = lane_of_client(connection);
	task->run = end_move;
	loop_post(connection->lane->loop, task);
}

static void on_record(void *context, struct record *record)
{
	struct connection *connection = context;

	if (connection->suite.dialect ||
	    !negotiate_peek_guid(reader_of(record->bytes, record->size), connection->client_guid) ||
	    lane_of_client(connection) == connection->lane) {
		smb_request_start(connection, record);
		return;
	}
	connection->first_record = record;
	connection->move.run = begin_move;
	connection_review(connection);
	loop_post(connection->lane->loop, &connection->move);
}

static void on_ended(void *context, enum stream_end why)
{
	connection_end(context, why == STREAM_CLOSED_BY_PEER ? NULL : stream_end_text(why));
}

void connection_start(struct lane *lane, int fd, const struct address *peer)
{
	static const struct stream_handlers handlers = { .record = on_record, .ended = on_ended };
	struct connection *connection = calloc(1, sizeof(*connection));
	const struct stream_options options = { &handlers, connection, LARGEST_STRANGERS_FRAME,
						MOST_UNSENT, true };

	if (!connection) {
		close(fd);
		atomic_fetch_sub(&lane->smb->connections, 1);
		return;
	}
	connection->lane = lane;
	connection->server = lane->smb->server;
	connection->peer = *peer;
	connection->credits.end = 1;
	list_init(&connection->sessions);
	list_init(&connection->requests);
	connection->stream = stream_new(loop_base(lane->loop), fd, NULL, &options);
	if (!connection->stream || !join_lane(connection)) {
		stream_free(connection->stream);
		connection_free(connection);
	}
}
