/* From any thread to a session, by its id: it may have ended by the time that the letter arrives.
 */
#include <stdlib.h>

#include "server/native/internal.h"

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
	session_call_back(session, TN_GOODBYE, RPC_VOID);
	if (!files_client_trusts_cache(session->client))
		session_end(session);
}

static void deliver(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);
	struct hash_link *found = hash_find(&letter->lane->by_id, hash_number(letter->session));
	struct session *session = found ? container_of(found, struct session, by_id) : NULL;

	if (session && letter->dismisses)
		dismiss(session);
	else if (session)
		session_call_back(session, TN_NOTICE, RPC_BODY(tn_notice, &letter->notice));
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
		.kind = kinds[notice->what.kind],
		.file = id_to_wire(&notice->file),
		.key = notice->key[0],
		.sequence = notice->what.sequence,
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
