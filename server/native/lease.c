/* A session's lease: renewing it, and what happens when it runs out. */
#include "server/native/internal.h"
#include "util/clock.h"
#include "util/log.h"

enum {
	TICKS_PER_LEASE = 4
};

static uint64_t lease_ms(const struct session *session)
{
	return session->server->config->session_lease_ms;
}

static void set_timer(struct session *session, uint64_t now_ms, uint64_t most_ms)
{
	uint64_t ms = MIN(most_ms, lease_ms(session) / TICKS_PER_LEASE + 1);

	session->timer_due_ms = now_ms + ms;
	timer_set_ms(session->timer, ms);
}

/* Any sign of life will do here. The client counts only answered renewals, so it ends sooner. */
bool lease_extend(struct session *session)
{
	if (session->dismissed || files_client_is_overdue(session->client))
		return false;
	session->lease_ends_ms = clock_ms() + lease_ms(session);
	return true;
}

void lease_begin(struct session *session)
{
	lease_extend(session);
	set_timer(session, clock_ms(), UINT64_MAX);
}

void lease_renew(struct session *session, uint32_t xid)
{
	tn_renewal renewal = { .status = ST_OVERDUE };

	if (lease_extend(session)) {
		renewal = (tn_renewal){ ST_OK, files_client_renew(session->client) };
		session->lapsed = false;
	}
	replies_note_renewal(session);
	notices_note_renewal(session);
	if (session->request_count == 0)
		files_client_rest(session->client);
	session_reply(session, xid, RPC_BODY(tn_renewal, &renewal));
}

/* Requests that are bound to the term find that it is over. */
static void lapse(struct session *session)
{
	log_info("%s: the lease of client %ju has run out", session->info.address,
		 (uintmax_t)session->info.id);
	session->lapsed = true;
	session->flags &= ~(unsigned)TN_IN_GRACE;
	files_client_lapse(session->client);
	for (int i = 0; i < TN_ALL_SLOTS; i++)
		if (session->slots[i].request && session->slots[i].request->args.term)
			job_wake(&session->slots[i].request->job);
}

/* One that can restore what it had is kept for a while, with its opens and its replies. */
static bool is_worth_keeping(const struct session *session, uint64_t now_ms)
{
	return (session->stream || (session->is_resumable && (session->features & TN_RECLAIMS))) &&
	       !session->dismissed &&
	       now_ms < session->lease_ends_ms + LEASES_OF_SILENCE * lease_ms(session);
}

/* Time for which the server itself stood still is not held against the client. */
void lease_on_timer(struct session *session)
{
	uint64_t now_ms = clock_ms();

	if (now_ms > session->timer_due_ms + lease_ms(session) / TICKS_PER_LEASE &&
	    !session->lapsed)
		lease_extend(session);
	if (now_ms < session->lease_ends_ms) {
		set_timer(session, now_ms, session->lease_ends_ms - now_ms);
		return;
	}
	if (!is_worth_keeping(session, now_ms)) {
		session_end(session);
		return;
	}
	if (!session->lapsed)
		lapse(session);
	files_client_yield(session->client);
	set_timer(session, now_ms, UINT64_MAX);
}
