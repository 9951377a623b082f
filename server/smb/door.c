/* Accepting connections, and dealing them out to the loops. */
#include <ctype.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/smb/state.h"
#include "util/log.h"
#include "util/text.h"

struct arrival {
	struct task task;
	struct lane *lane;
	int fd;
	struct address peer;
};

static void arrive(struct task *task)
{
	struct arrival *arrival = container_of(task, struct arrival, task);

	socket_watch_for_death(arrival->fd);
	connection_start(arrival->lane, arrival->fd, &arrival->peer);
	free(arrival);
}

static void on_accepted(void *context, int fd, const struct address *peer)
{
	struct smb *smb = context;
	const struct config *config = smb->server->config;
	struct arrival *arrival = atomic_load(&smb->connections) < config->connections
					  ? malloc(sizeof(*arrival))
					  : NULL;

	if (!arrival) {
		log_info("refused an SMB connection: there are %ju already",
			 (uintmax_t)config->connections);
		close(fd);
		return;
	}
	atomic_fetch_add(&smb->connections, 1);
	*arrival = (struct arrival){
		{ .run = arrive }, &smb->lanes[smb->next_lane++ % config->loops], fd, *peer
	};
	loop_post(arrival->lane->loop, &arrival->task);
}

static void end_connections(struct task *task)
{
	struct lane *lane = container_of(task, struct lane, closing);

	lane->is_closed = true;
	list_each_safe(at, &lane->connections)
		connection_end(container_of(at, struct connection, in_lane), NULL);
	list_each_safe(at, &lane->strangers)
		connection_end(container_of(at, struct connection, in_lane), NULL);
}

static void choose_name(struct smb *smb)
{
	char host[256] = "";

	gethostname(host, sizeof(host) - 1);
	for (size_t i = 0;
	     i < sizeof(smb->name) - 1 && (isalnum((unsigned char)host[i]) || host[i] == '-'); i++)
		smb->name[i] = (char)toupper((unsigned char)host[i]);
	if (!*smb->name)
		text_copy(smb->name, sizeof(smb->name), "TENURE");
}

struct smb *smb_open(struct server *server, struct problem *problem)
{
	struct smb *smb = calloc(1, sizeof(*smb));

	problem_format(problem, "cannot set up SMB: no memory, or no random numbers");
	if (!smb)
		return NULL;
	smb->server = server;
	smb->listeners = (struct listeners){ server->loops[0], on_accepted, smb, NULL };
	smb->lanes = calloc(server->config->loops, sizeof(*smb->lanes));
	choose_name(smb);
	for (size_t i = 0; smb->lanes && i < server->config->loops; i++) {
		smb->lanes[i] = (struct lane){ .smb = smb,
					       .loop = server->loops[i],
					       .closing.run = end_connections };
		list_init(&smb->lanes[i].connections);
		list_init(&smb->lanes[i].strangers);
		letters_init(&smb->lanes[i]);
	}
	if (smb->lanes && RAND_bytes((unsigned char *)smb->guid, sizeof(smb->guid)) == 1 &&
	    (server->smb_port == PORT_OFF ||
	     listen_on_port(&smb->listeners, &server->config->listen, &server->smb_port,
			    "--smb-port", problem)))
		return smb;
	smb_free(smb);
	return NULL;
}

void smb_stop_listening(struct smb *smb)
{
	listeners_close(&smb->listeners);
}

void smb_close(struct smb *smb)
{
	for (size_t i = 0; i < smb->server->config->loops; i++)
		loop_post(smb->lanes[i].loop, &smb->lanes[i].closing);
}

bool smb_is_idle(struct smb *smb)
{
	return atomic_load(&smb->connections) == 0;
}

void smb_free(struct smb *smb)
{
	if (!smb)
		return;
	listeners_close(&smb->listeners);
	free(smb->lanes);
	free(smb);
}
