/* The thread that does what falls due. It never waits for the server or the view. */
#include "client/cache/internal.h"

enum {
	LONGEST_SLEEP_MS = 1000,
	LEASE_MARGIN_MS = 20 /* for the view to drop its pages, which have no time limit */
};

static uint64_t watch_lease(struct tenure *session, uint64_t now_ms)
{
	uint64_t left_ms;

	if (!session->has_grants)
		return UINT64_MAX;
	left_ms = link_lease_left_ms(session->link, session->term);
	if (left_ms > LEASE_MARGIN_MS)
		return now_ms + left_ms - LEASE_MARGIN_MS;
	grants_lose_all(session);
	return UINT64_MAX;
}

static void look_round(struct tenure *session)
{
	uint64_t now_ms = clock_ms();

	session->keeper_wakes_ms = now_ms + LONGEST_SLEEP_MS;
	keeper_wake_at(session, watch_lease(session, now_ms));
	keeper_wake_at(session, held_keep_house(session));
	keeper_wake_at(session, commit_keep_house(session));
	keeper_wake_at(session, lingering_keep_house(session));
	keeper_wake_at(session, trust_keep_house(session));
	keeper_wake_at(session, unbacked_keep_house(session));
	keeper_wake_at(session, connection_keep_house(session));
	list_each_safe(at, &session->answering)
		answer_advance(container_of(at, struct entry, in_answering));
	if (answers_unstick(session))
		keeper_wake_at(session, now_ms + 1);
	memory_keep_house(session);
	errands_send(session);
}

static void *keep_house(void *argument)
{
	struct tenure *session = argument;

	session_lock(session);
	while (!session->keeper_must_stop) {
		uint64_t now_ms = clock_ms();

		if (now_ms >= session->keeper_wakes_ms)
			look_round(session);
		else
			session_wait_ms(session, &session->keeper_wanted,
					session->keeper_wakes_ms - now_ms);
	}
	session_unlock(session);
	return NULL;
}

void keeper_wake_at(struct tenure *session, uint64_t when_ms)
{
	if (when_ms >= session->keeper_wakes_ms)
		return;
	session->keeper_wakes_ms = when_ms;
	pthread_cond_signal(&session->keeper_wanted);
}

bool keeper_start(struct tenure *session)
{
	session->has_keeper =
		thread_start(&session->keeper, "tenure-keeper", keep_house, session) == 0;
	return session->has_keeper;
}

void keeper_stop(struct tenure *session)
{
	if (!session->has_keeper)
		return;
	session_lock(session);
	session->keeper_must_stop = true;
	pthread_cond_signal(&session->keeper_wanted);
	session_unlock(session);
	pthread_join(session->keeper, NULL);
}
