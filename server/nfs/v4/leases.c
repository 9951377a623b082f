/* The life of the whole table of clients, and the sweep that ends those whose leases have run out.
 */
#include <stdlib.h>

#include "server/nfs/v4/state.h"
#include "util/clock.h"

enum {
	SWEEP_PERIOD_MS = 250,
	LONGEST_GAP_MS = 2 * SWEEP_PERIOD_MS
};

#define client_at(at) container_of(at, struct client4, link)

static bool has_run_out(const struct client4 *client, uint64_t now_ms)
{
	return client->request_count == 0 &&
	       now_ms > client->renewed_ms + nfs4_lease_ms(client->v4);
}

static void tend(struct client4 *client, uint64_t now_ms)
{
	callbacks_sweep(client, now_ms);
	/* Linux does not free the delegation of a file that is gone. */
	if (client->told_ms &&
	    client->renewed_ms > client->told_ms + 2 * nfs4_lease_ms(client->v4)) {
		state4_free_revoked(client);
		client->told_ms = 0;
	}
	client4_review(client);
	if (client->request_count == 0 && now_ms > client->worked_ms + nfs4_lease_ms(client->v4))
		files_client_rest(client->files);
}

static void free_the_ended(struct nfs4 *v4)
{
	list_each_safe(at, &v4->ended)
		if (client_at(at)->request_count == 0 &&
		    files_client_has_lapsed(client_at(at)->files))
			client4_free(client_at(at));
}

/* Time for which the server stood still is not held against a client. */
static void sweep(evutil_socket_t fd, short what, void *argument)
{
	struct nfs4 *v4 = argument;
	bool has_lost_notice = atomic_exchange(&v4->has_lost_notice, false);
	uint64_t now_ms = clock_ms(), gap_ms = now_ms - v4->swept_ms;

	pthread_mutex_lock(&v4->lock);
	list_each_safe(at, &v4->unconfirmed)
		if (has_run_out(client_at(at), now_ms))
			client4_free(client_at(at));
	list_each_safe(at, &v4->confirmed) {
		struct client4 *client = client_at(at);

		if (gap_ms > LONGEST_GAP_MS)
			client->renewed_ms = MIN(client->renewed_ms + gap_ms, now_ms);
		if (has_run_out(client, now_ms))
			client4_end(client, "its lease has run out");
		else if (files_client_is_overdue(client->files))
			client4_end(client, "it took too long to reclaim");
		else if (has_lost_notice && client->delegation_count > 0)
			client4_end(client, "there was no memory to tell it of a recall");
		else
			tend(client, now_ms);
	}
	free_the_ended(v4);
	pthread_mutex_unlock(&v4->lock);
	v4->swept_ms = now_ms;
	timer_set_ms(v4->sweep, SWEEP_PERIOD_MS);
}

struct nfs4 *nfs4_new(struct nfs *nfs)
{
	struct nfs4 *v4 = calloc(1, sizeof(*v4));

	if (!v4)
		return NULL;
	v4->nfs = nfs;
	pthread_mutex_init(&v4->lock, NULL);
	list_init(&v4->unconfirmed);
	list_init(&v4->confirmed);
	list_init(&v4->ended);
	v4->sweep = evtimer_new(loop_base(nfs->server->loops[0]), sweep, v4);
	if (!v4->sweep || !nfs_digest(nfs, "server", (span){ "", 0 }, &v4->identity)) {
		nfs4_free(v4);
		return NULL;
	}
	v4->swept_ms = clock_ms();
	timer_set_ms(v4->sweep, SWEEP_PERIOD_MS);
	return v4;
}

/* They do not lapse, and so stay on the roster. */
bool nfs4_end_clients(struct nfs4 *v4)
{
	bool are_gone;

	pthread_mutex_lock(&v4->lock);
	list_each_safe(at, &v4->unconfirmed)
		client4_free(client_at(at));
	list_each_safe(at, &v4->confirmed)
		client4_free(client_at(at));
	free_the_ended(v4);
	are_gone = list_empty(&v4->ended);
	pthread_mutex_unlock(&v4->lock);
	return are_gone;
}

void nfs4_free(struct nfs4 *v4)
{
	if (!v4)
		return;
	if (v4->sweep)
		event_free(v4->sweep);
	pthread_mutex_destroy(&v4->lock);
	free(v4);
}
