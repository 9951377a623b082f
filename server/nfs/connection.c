/* A connection's life: arriving, its limits, what other threads send through it, and its end. */
#include <stdlib.h>
#include <unistd.h>

#include "server/nfs/v4/v4.h"
#include "util/clock.h"
#include "util/log.h"

#define LARGEST_STRANGERS_RECORD (4 * KIB)
#define MOST_UNSENT MIB

enum {
	BRISK_US = 150,
	MOST_STRANGERS = 16, /* for each loop */
	MOST_REQUESTS = 128  /* more than a session has slots */
};

struct letter {
	struct task task;
	struct nfs_route route;
	bool ends;
	struct rpc_writer writer;
};

static void connection_free(struct nfs_connection *connection)
{
	struct nfs *nfs = connection->nfs;

	if (connection->stateless)
		files_client_end(connection->stateless);
	connection->route.lane->stranger_count -= connection->is_stranger;
	hash_remove(&connection->route.lane->by_id, &connection->by_id);
	list_remove(&connection->in_lane);
	if (connection->timer)
		event_free(connection->timer);
	free(connection);
	atomic_fetch_sub(&nfs->connections, 1);
}

/* To sleep and be woken takes longer than most calls do, so a brisk client's next one is awaited.
 */
static void keep_pace(struct nfs_connection *connection)
{
	struct loop *loop = connection->route.lane->loop;

	if (connection->request_count == 0) {
		connection->idle_since_us = clock_us();
		if (connection->is_brisk && connection->nfs->server->config->loops > 1)
			loop_stay_awake(loop, connection->idle_since_us + BRISK_US);
	} else if (connection->idle_since_us) {
		connection->is_brisk = clock_us() - connection->idle_since_us < BRISK_US;
		connection->idle_since_us = 0;
		loop_stay_awake(loop, 0);
	}
}

/* It is freed from its timer, so that no caller is left holding a freed connection. */
void nfs_connection_review(struct nfs_connection *connection)
{
	if (connection->stream) {
		stream_suspend(connection->stream, connection->request_count >= MOST_REQUESTS);
		keep_pace(connection);
	} else if (connection->request_count == 0) {
		event_active(connection->timer, EV_TIMEOUT, 0);
	}
}

void nfs_connection_end(struct nfs_connection *connection, const char *why)
{
	if (why && connection->stream)
		log_info("%s: NFS connection dropped: %s", address_format(&connection->peer).text,
			 why);
	if (connection->stream && connection->has_sent_v4)
		nfs4_forget_route(connection->nfs->v4, connection->route);
	stream_free(connection->stream);
	connection->stream = NULL;
	list_each(at, &connection->requests)
		job_cancel(&container_of(at, struct nfs_request, in_connection)->job);
	nfs_connection_review(connection);
}

static void on_timer(evutil_socket_t fd, short what, void *argument)
{
	struct nfs_connection *connection = argument;

	if (connection->stream)
		nfs_connection_end(connection, "no share has its address in nfs-clients");
	else if (connection->request_count == 0)
		connection_free(connection);
}

void nfs_connection_send(struct nfs_connection *connection, struct rpc_writer *writer)
{
	if (!connection->stream)
		writer_clear(writer);
	else if (!writer_send(writer, connection->stream))
		nfs_connection_end(connection, status_text(ST_NO_MEMORY));
}

static void deliver(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);
	struct hash_link *found =
		hash_find(&letter->route.lane->by_id, hash_number(letter->route.id));

	if (found && letter->ends)
		nfs_connection_end(container_of(found, struct nfs_connection, by_id),
				   "it was kicked");
	else if (found)
		nfs_connection_send(container_of(found, struct nfs_connection, by_id),
				    &letter->writer);
	writer_clear(&letter->writer);
	free(letter);
}

/* A call that is lost for want of memory is one that goes unanswered, and times out. */
void nfs_route_send(struct nfs_route route, struct rpc_writer *writer)
{
	struct letter *letter = calloc(1, sizeof(*letter));

	if (!letter) {
		if (writer)
			writer_clear(writer);
		return;
	}
	letter->task.run = deliver;
	letter->route = route;
	letter->ends = !writer;
	if (writer) {
		letter->writer = *writer;
		*writer = (struct rpc_writer){ 0 };
	}
	loop_post(route.lane->loop, &letter->task);
}

static void on_record(void *context, struct record *record)
{
	struct nfs_connection *connection = context;
	struct rpc_writer writer = { 0 };
	struct rpc_message message;
	uint32_t xid;

	if (!rpc_open(record, &message)) {
		if (rpc_has_other_version(record, &xid)) {
			writer_deny(&writer, xid, RPC_MISMATCH, AUTH_OK);
			nfs_connection_send(connection, &writer);
		} else {
			nfs_connection_end(connection, "a record that is no RPC message");
		}
	} else if (message.is_call) {
		nfs_request_arrive(connection, record, &message);
		return;
	} else if (connection->has_sent_v4) {
		nfs4_take_reply(connection->nfs->v4, connection->route, &message);
	}
	free(record);
}

static void on_ended(void *context, enum stream_end why)
{
	nfs_connection_end(context, why == STREAM_CLOSED_BY_PEER ? NULL : stream_end_text(why));
}

/* A stranger stays just long enough to be told that it is refused. */
void nfs_connection_start(struct nfs_lane *lane, int fd, const struct address *peer)
{
	static const struct stream_handlers handlers = { .record = on_record, .ended = on_ended };
	struct nfs *nfs = lane->nfs;
	bool is_stranger = !nfs_any_export_admits(nfs, peer);
	bool is_taken = !atomic_load(&nfs->is_closing) &&
			!(is_stranger && lane->stranger_count >= MOST_STRANGERS);
	struct nfs_connection *connection = is_taken ? calloc(1, sizeof(*connection)) : NULL;
	const struct stream_options options = {
		&handlers, connection, is_stranger ? LARGEST_STRANGERS_RECORD : NFS_LARGEST_RECORD,
		is_stranger ? LARGEST_STRANGERS_RECORD : MOST_UNSENT, false
	};

	if (!connection) {
		close(fd);
		atomic_fetch_sub(&nfs->connections, 1);
		return;
	}
	connection->nfs = nfs;
	connection->route =
		(struct nfs_route){ lane, atomic_fetch_add(&nfs->last_connection_id, 1) + 1 };
	connection->peer = *peer;
	connection->is_stranger = is_stranger;
	lane->stranger_count += is_stranger;
	list_init(&connection->requests);
	list_append(&lane->connections, &connection->in_lane);
	hash_insert(&lane->by_id, &connection->by_id, hash_number(connection->route.id));
	connection->timer = evtimer_new(loop_base(lane->loop), on_timer, connection);
	connection->stream = stream_new(loop_base(lane->loop), fd, NULL, &options);
	if (!connection->timer || !connection->stream) {
		stream_free(connection->stream);
		connection_free(connection);
	} else if (is_stranger) {
		timer_set_ms(connection->timer, nfs->server->config->login_timeout_ms);
	}
}
