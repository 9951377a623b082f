/* Keeping the session's lease, and noticing a server that has gone silent. */
#include <linux/tcp.h>
#include <netinet/in.h>

#include "client/link/internal.h"
#include "util/clock.h"

enum {
	RENEWALS_PER_LEASE = 3,
	LONGEST_TICK_MS = 1000,
	SHORTEST_TICK_MS = 10,
	SHORTEST_PATIENCE_MS = 1000,
	BULK_BYTES = 4096 /* in one tick: more than requests that only wait would add up to */
};

uint64_t lease_tick_ms(const struct link *link)
{
	uint64_t part = link->is_logged_in ? link->session.lease_ms / RENEWALS_PER_LEASE
					   : link->patience_ms;

	return MAX(SHORTEST_TICK_MS, MIN(part, LONGEST_TICK_MS));
}

/* A hundredth is left out, in case the two clocks run at different rates. */
static void extend(struct link *link, uint64_t sent_ms, uint32_t term)
{
	atomic_store(&link->term, term);
	atomic_store(&link->lease_ends_ms,
		     sent_ms + link->session.lease_ms - link->session.lease_ms / 100);
}

/* The end is read first: a lease that was extended is never taken for an earlier term's. */
uint64_t link_lease_left_ms(struct link *link, uint32_t term)
{
	uint64_t ends_ms = atomic_load(&link->lease_ends_ms), now_ms = clock_ms();

	return atomic_load(&link->term) == term && now_ms < ends_ms ? ends_ms - now_ms : 0;
}

static void take_renewal(struct exchange *exchange)
{
	struct link *link = exchange->link;

	link->is_renewing = false;
	if (exchange->status != ST_OK || link->renewed.status != ST_OK || link->is_logging_off)
		return;
	extend(link, link->renewal_sent_ms, link->renewed.term);
	if (link->handlers.renewed)
		link->handlers.renewed(link->context, link->renewed.term);
}

static void renew_if_due(struct link *link)
{
	uint64_t now_ms = clock_ms(), next_tick_ms = now_ms + lease_tick_ms(link);

	if (link->is_renewing ||
	    next_tick_ms <= link->renewal_sent_ms + link->session.lease_ms / RENEWALS_PER_LEASE)
		return;
	link->is_renewing = true;
	link->renewal_sent_ms = now_ms;
	link->renewal = (struct errand){
		.exchange = { .link = link, .done = take_renewal },
		.procedure = TN_RENEW,
		.decode = (xdrproc_t)xdr_tn_renewal,
		.result = &link->renewed,
	};
	errand_send(&link->renewal);
}

/* On a slow link, one large record can take longer than the server may be silent. */
static bool is_moving_bulk(struct link *link)
{
	struct tcp_info info = { 0 };
	socklen_t size = sizeof(info);
	uint64_t before = link->bytes_moved;

	if (getsockopt(link->fd, IPPROTO_TCP, TCP_INFO, &info, &size) != 0)
		return false;
	link->bytes_moved = info.tcpi_bytes_acked + info.tcpi_bytes_received;
	return link->bytes_moved >= before + BULK_BYTES;
}

/* Silence is counted in ticks, so time for which this process was stopped is not held against it.
 */
void lease_tick(evutil_socket_t fd, short what, void *argument)
{
	struct link *link = argument;

	if (is_moving_bulk(link))
		link->unheard_ms = 0;
	else if (!link->is_logged_in || link->is_renewing)
		link->unheard_ms += lease_tick_ms(link);
	if (link->unheard_ms >= link->patience_ms) {
		link->timed_out = true;
		link_lose_connection(link, ST_DISCONNECTED);
		return;
	}
	timer_set_ms(link->timer, lease_tick_ms(link));
	if (link->is_logged_in)
		renew_if_due(link);
}

/* A silent connection is given up while there is still time to renew the lease on another. */
static uint64_t patience_ms(const struct link *link)
{
	uint64_t part = MAX(link->session.lease_ms / RENEWALS_PER_LEASE, SHORTEST_PATIENCE_MS);

	return link->session.features & TN_RESUMES ? MIN(part, link->server_timeout_ms)
						   : link->server_timeout_ms;
}

/* A login that resumes a session does not renew its lease, which may have a break overdue. */
void lease_begin(struct link *link, uint64_t sent_ms, bool is_new_session)
{
	link->patience_ms = patience_ms(link);
	link->renewal_sent_ms = is_new_session ? sent_ms : 0;
	if (is_new_session)
		extend(link, sent_ms, link->session.term);
	timer_set_ms(link->timer, lease_tick_ms(link));
	renew_if_due(link);
}
