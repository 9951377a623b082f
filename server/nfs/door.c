/* Opening and closing the door, and dealing connections out to the loops. */
#include "server/nfs/door.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/nfs/v3/v3.h"
#include "server/nfs/v4/v4.h"
#include "util/log.h"

struct arrival {
	struct task task;
	struct nfs_lane *lane;
	int fd;
	struct address peer;
};

static void arrive(struct task *task)
{
	struct arrival *arrival = container_of(task, struct arrival, task);

	socket_watch_for_death(arrival->fd);
	nfs_connection_start(arrival->lane, arrival->fd, &arrival->peer);
	free(arrival);
}

static void on_accepted(void *context, int fd, const struct address *peer)
{
	struct nfs *nfs = context;
	const struct config *config = nfs->server->config;
	struct arrival *arrival = atomic_load(&nfs->connections) < config->connections
					  ? malloc(sizeof(*arrival))
					  : NULL;

	if (!arrival) {
		log_info("refused an NFS connection: there are %ju already",
			 (uintmax_t)config->connections);
		close(fd);
		return;
	}
	atomic_fetch_add(&nfs->connections, 1);
	*arrival = (struct arrival){
		{ .run = arrive }, &nfs->lanes[nfs->next_lane++ % config->loops], fd, *peer
	};
	loop_post(arrival->lane->loop, &arrival->task);
}

static void end_connections(struct task *task)
{
	struct nfs_lane *lane = container_of(task, struct nfs_lane, closing);

	list_each(at, &lane->connections)
		nfs_connection_end(container_of(at, struct nfs_connection, in_lane), NULL);
}

static bool start(struct nfs *nfs, struct problem *problem)
{
	struct server *server = nfs->server;
	const struct config *config = server->config;

	nfs->archive = nfs_archive_open(config->state, problem);
	if (!nfs->archive || !nfs_signer_open(nfs, problem) || !nfs_exports_open(nfs, problem))
		return false;
	files_use_archive(server->files, nfs_archive_names(nfs->archive));
	nfs->lanes = calloc(config->loops, sizeof(*nfs->lanes));
	nfs->v3 = nfs3_new();
	nfs->v4 = nfs4_new(nfs);
	if (!nfs->lanes || !nfs->v3 || !nfs->v4)
		return problem_set(problem, "%s", strerror(ENOMEM));
	for (size_t i = 0; i < config->loops; i++) {
		nfs->lanes[i] = (struct nfs_lane){ .nfs = nfs,
						   .loop = server->loops[i],
						   .closing.run = end_connections };
		list_init(&nfs->lanes[i].connections);
	}
	return listen_on_port(&nfs->listeners, &config->listen, &server->nfs_port, "--nfs-port",
			      problem) &&
	       (!config->nfs_register || nfs_register(nfs, problem));
}

struct nfs *nfs_open(struct server *server, struct problem *problem)
{
	struct nfs *nfs = calloc(1, sizeof(*nfs));

	if (!nfs) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	nfs->server = server;
	nfs->is_root = geteuid() == 0;
	nfs->listeners = (struct listeners){ server->loops[0], on_accepted, nfs, NULL };
	if (server->nfs_port == PORT_OFF || start(nfs, problem))
		return nfs;
	nfs_free(nfs);
	return NULL;
}

void nfs_close(struct nfs *nfs)
{
	listeners_close(&nfs->listeners);
	atomic_store(&nfs->is_closing, true);
	for (size_t i = 0; nfs->lanes && i < nfs->server->config->loops; i++)
		loop_post(nfs->lanes[i].loop, &nfs->lanes[i].closing);
}

bool nfs_is_idle(struct nfs *nfs)
{
	return atomic_load(&nfs->connections) == 0 && (!nfs->v4 || nfs4_end_clients(nfs->v4));
}

void nfs_free(struct nfs *nfs)
{
	if (!nfs)
		return;
	nfs_unregister(nfs);
	listeners_close(&nfs->listeners);
	nfs4_free(nfs->v4);
	nfs3_free(nfs->v3);
	files_use_archive(nfs->server->files, NULL);
	nfs_exports_close(nfs);
	EVP_MAC_CTX_free(nfs->signer);
	nfs_archive_close(nfs->archive);
	free(nfs->lanes);
	free(nfs);
}
