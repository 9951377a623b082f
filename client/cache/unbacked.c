/*
 * Files on which the server can give no grant, because local programs could go behind it. Their
 * versions prove nothing, since a write moves the version before it lands. So the view's pages are
 * dropped at each stat, which the kernel makes before each read(2). A mapping asks nothing, and
 * would never get anywhere if each page went at once: its file is checked again and again.
 */
#include <stdlib.h>

#include "client/cache/internal.h"

enum {
	CHECK_MS = 250,
	/* A store through a mapping moves the version only once for each write-out of its page. */
	UNSETTLED_S = 60,
	MOST_WAIT_MS = 100 /* the view may need a page that a parked call has locked */
};

bool unbacked_keep_pages(struct entry *entry)
{
	struct tenure *session = entry->session;

	if (!entry->is_unbacked || entry_is_answering(entry))
		return false;
	if (list_empty(&session->unbacked)) {
		session->unbacked_check_ms = clock_ms() + CHECK_MS;
		keeper_wake_at(session, session->unbacked_check_ms);
	}
	if (!list_linked(&entry->in_unbacked))
		list_append(&session->unbacked, &entry->in_unbacked);
	return true;
}

void unbacked_drop_pages(struct entry *entry)
{
	if (!list_linked(&entry->in_unbacked))
		return;
	list_remove(&entry->in_unbacked);
	view_doubt(entry);
}

void unbacked_clear_view(struct entry *entry)
{
	uint64_t until_ms = clock_ms() + MOST_WAIT_MS;

	unbacked_drop_pages(entry);
	while (entry->is_unbacked && entry->is_withdrawing && clock_ms() < until_ms)
		session_wait_ms(entry->session, &entry->session->progress, MOST_WAIT_MS);
}

static void end_check(struct call *call)
{
	struct entry *entry = call->subjects[0];

	entry->is_being_checked = false;
	if (call_did(call, 0))
		grant_adopt_step(entry, call, 0, NULL);
	if (!call_did(call, 0) || entry->attr.changed.seconds > clock_wall().tv_sec - UNSETTLED_S)
		unbacked_drop_pages(entry);
	entry_put(entry);
	exchange_clear(&call->exchange);
	free(call);
}

static void check(struct entry *entry)
{
	struct call *call = calloc(1, sizeof(*call));

	if (!call) {
		unbacked_drop_pages(entry);
		return;
	}
	entry->is_being_checked = true;
	call->subjects[0] = entry_use(entry);
	call->take = end_check;
	CALL_STEP(call, TN_ACQUIRE, entry_target(entry), acquire) =
		(tn_acquire){ .rights = entry_rights_to_ask(entry) };
	call_start(call, entry->session);
}

uint64_t unbacked_keep_house(struct tenure *session)
{
	struct list due, *at;

	if (list_empty(&session->unbacked))
		return UINT64_MAX;
	if (clock_ms() < session->unbacked_check_ms)
		return session->unbacked_check_ms;
	session->unbacked_check_ms = clock_ms() + CHECK_MS;
	list_take_all(&due, &session->unbacked);
	while ((at = list_pop(&due))) {
		struct entry *entry = entry_use(container_of(at, struct entry, in_unbacked));

		list_append(&session->unbacked, at);
		if (!entry->open_files || !session->is_connected)
			unbacked_drop_pages(entry);
		else if (!entry->is_being_checked)
			check(entry);
		entry_put(entry);
	}
	return session->unbacked_check_ms;
}
