/* From any thread to a session, by its id: it may have ended by the time that the letter arrives.
 */
#include <stdlib.h>
#include <string.h>

#include "server/native/internal.h"

enum {
	MOST_UNHEARD = 256 * 1024
};

struct letter {
	struct task task;
	struct lane *lane;
	uint64_t session;
	bool dismisses;
	tn_notice notice;
};

static void dismiss(struct session *session)
{
	session->dismissed = true;
	session_forbid_resuming(session);
	session_call_back(session, TN_GOODBYE, RPC_VOID);
	if (!files_client_trusts_cache(session->client) &&
	    (session->stream || !files_client_has_locks(session->client)))
		session_end(session);
}

static bool log_add(struct notice_log *log, const tn_notice *notice)
{
	if (log->count == log->room) {
		size_t room = MAX(2 * log->room, 16);
		tn_notice *larger =
			room <= MOST_UNHEARD ? reallocarray(log->at, room, sizeof(*larger)) : NULL;

		if (!larger)
			return false;
		log->at = larger;
		log->room = room;
	}
	log->at[log->count++] = *notice;
	return true;
}

static void log_drop_before(struct notice_log *log, uint64_t number)
{
	size_t dropped = (size_t)(number - log->first);

	log->first = number;
	log->count -= dropped;
	if (log->count > 0) {
		memmove(log->at, log->at + dropped, log->count * sizeof(*log->at));
		return;
	}
	free(log->at);
	log->at = NULL;
	log->room = 0;
}

static void send_notice(struct session *session, const tn_notice *notice)
{
	if (session->is_resumable && !log_add(&session->notices, notice))
		session_forbid_resuming(session);
	session_call_back(session, TN_NOTICE, RPC_BODY(tn_notice, notice));
}

bool notices_can_resume(const struct session *session, uint64_t heard)
{
	return heard >= session->notices.first &&
	       heard - session->notices.first <= session->notices.count;
}

void notices_resume(struct session *session, uint64_t heard)
{
	struct notice_log *log = &session->notices;

	log_drop_before(log, heard);
	log->before_renewal = heard;
	for (size_t i = 0; i < log->count; i++)
		session_call_back(session, TN_NOTICE, RPC_BODY(tn_notice, &log->at[i]));
}

/* As in replies_note_renewal(). */
void notices_note_renewal(struct session *session)
{
	struct notice_log *log = &session->notices;

	log_drop_before(log, log->before_renewal);
	log->before_renewal = log->first + log->count;
}

static void deliver(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);
	struct hash_link *found = hash_find(&letter->lane->by_id, hash_number(letter->session));
	struct session *session = found ? container_of(found, struct session, by_id) : NULL;

	if (session && letter->dismisses)
		dismiss(session);
	else if (session)
		send_notice(session, &letter->notice);
	free(letter);
}

/* A notice that is lost for want of memory is one that goes unanswered, and times out. */
static void post(const struct client_info *client, bool dismisses, tn_notice notice)
{
	struct letter *letter = malloc(sizeof(*letter));

	if (!letter)
		return;
	*letter = (struct letter){
		{ .run = deliver }, client->context, client->id, dismisses, notice
	};
	loop_post(client->loop, &letter->task);
}

void notices_post(const struct client_info *client, const struct files_notice *notice)
{
	static const tn_notice_kind kinds[] = {
		[NOTICE_BREAK] = TN_BREAK,
		[NOTICE_REVOKED] = TN_REVOKED,
		[NOTICE_ASK_SIZE] = TN_ASK_SIZE,
	};
	const tn_notice wire = {
		.kind = notice->closed_handle ? TN_CLOSED : kinds[notice->what.kind],
		.file = id_to_wire(&notice->file),
		.key = notice->key[0],
		.sequence = notice->closed_handle ? notice->closed_handle : notice->what.sequence,
		.from = notice->what.from,
		.to = notice->what.to,
		.needs_answer = notice->what.needs_answer,
	};

	post(client, false, wire);
}

void notices_post_dismissal(const struct client_info *client)
{
	post(client, true, (tn_notice){ 0 });
}
