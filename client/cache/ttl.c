/* consistency=ttl: trusting for a while what no grant covers, until the share changes. */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	SHORTEST_TRUST_MS = 5000,
	LONGEST_TRUST_MS = 60000,
	FRESH_MS = 1000, /* nothing is asked for more often */
	POLL_MS = 10000,
	CHECK_MS = 250,
	WATCH_ROOM = 512 /* that something has changed is all that matters */
};

bool entry_is_trusted(const struct entry *entry)
{
	return entry->trusted_until_ms && clock_ms() < entry->trusted_until_ms;
}

void trust_begin(struct entry *entry)
{
	int64_t now = clock_wall().tv_sec, modified = entry->attr.modified.seconds;
	uint64_t age_s = modified < now ? (uint64_t)now - (uint64_t)modified : 0;
	uint64_t tenth_ms = MIN(age_s, LONGEST_TRUST_MS / 100) * 100;

	entry->trusted_until_ms = entry->granted_ms + MAX(tenth_ms, SHORTEST_TRUST_MS);
	list_move_to_end(&entry->session->trusted, &entry->in_trusted);
}

static void shorten_all_trust(struct tenure *session)
{
	list_each(at, &session->trusted) {
		struct entry *entry = container_of(at, struct entry, in_trusted);

		entry->trusted_until_ms =
			MIN(entry->trusted_until_ms, entry->granted_ms + FRESH_MS);
	}
	session->trust_check_ms = 0;
	keeper_wake_at(session, 0);
}

static void take_changes(struct call *call)
{
	struct tenure *session = call->session;
	unsigned last = call->exchange.step_count - 1;
	bool is_polling = !session->settings.change_notices || !call_did(call, last);

	if (last > 0 && call_did(call, 0))
		session->watch_handle = CALL_RESULT(call, 0, opened).handle;
	if (call->exchange.status == ST_BAD_HANDLE)
		session->watch_handle = 0;
	if (call_did(call, last) && (CALL_RESULT(call, last, changes).length ||
				     CALL_RESULT(call, last, changes).overflowed))
		shorten_all_trust(session);
	session->is_watching = false;
	session->watch_ms = clock_ms() + (is_polling ? POLL_MS : last > 0 ? 0 : FRESH_MS);
	keeper_wake_at(session, session->watch_ms);
	exchange_clear(&call->exchange);
	free(call);
}

/* The first call does not wait, so that the handle is known. */
static void watch_share(struct tenure *session)
{
	struct call *call = calloc(1, sizeof(*call));
	uint64_t handle = session->watch_handle;

	if (!call)
		return;
	if (!handle)
		CALL_STEP(call, TN_OPEN, by_path("", false), open) = (tn_open){
			.access = TN_ACCESS_READ, .share = TN_ACCESS_ALL, .kind = TN_DIRECTORY
		};
	CALL_STEP(call, TN_WATCH, handle ? by_handle(handle) : JUST_OPENED, watch) =
		(tn_watch){ true, handle && session->settings.change_notices, WATCH_ROOM };
	call->take = take_changes;
	call->blocks_nothing = true;
	session->is_watching = true;
	call_start(call, session);
}

uint64_t trust_keep_house(struct tenure *session)
{
	uint64_t now_ms = clock_ms();

	if (session->settings.consistency != CONSISTENCY_TTL)
		return UINT64_MAX;
	if (session->is_connected && !session->is_watching && now_ms >= session->watch_ms)
		watch_share(session);
	if (now_ms < session->trust_check_ms)
		return session->trust_check_ms;
	list_each_safe(at, &session->trusted) {
		struct entry *entry = container_of(at, struct entry, in_trusted);

		if (entry_is_trusted(entry))
			continue;
		grant_lose(entry_use(entry));
		entry_put(entry);
	}
	session->trust_check_ms = now_ms + CHECK_MS;
	return session->trust_check_ms;
}
