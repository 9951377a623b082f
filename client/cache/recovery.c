/* Restoring the session: in a new one on the server, or after its lease has lapsed there. */
#include "client/cache/internal.h"

enum {
	VIEW_PATIENCE_MS = 50,
	RETRY_MS = 100
};

enum status recovery_run(struct call *call, struct tenure *session)
{
	call->exchange.epoch = session->recovery.epoch;
	call->exchange.term = session->recovery.term;
	call->blocks_nothing = true;
	call_start(call, session);
	return call_wait(call);
}

/* The link has yet to learn why this one could not finish. */
static void try_again_soon(struct recovery *recovery)
{
	if (!recovery->is_due)
		recovery->next_ms = clock_ms() + RETRY_MS;
	recovery->is_due = true;
}

static void recover_file(struct tenure *session, struct entry *entry)
{
	if (reclaim_file(entry) != ST_OK)
		try_again_soon(&session->recovery);
	session->recovery.files_under_way--;
}

/* Without a job for it, what it had cannot be restored. */
static void start_file(struct entry *entry)
{
	struct tenure *session = entry->session;

	if (!reclaim_prepare(entry))
		return;
	if (job_start(session, CREW_RECOVERY, recover_file, entry))
		session->recovery.files_under_way++;
	else
		locks_lose(entry, ST_NO_MEMORY);
}

/*
 * Others may change the files as soon as this session is back. But the view cannot drop what a
 * waiting call has locked; it catches up when that returns, as after an early answer to a break.
 */
static void wait_for_view(struct tenure *session)
{
	uint64_t moved_ms = clock_ms();
	unsigned left = session->withdrawals;

	while (session->view && session->withdrawals > 0) {
		if (session->withdrawals != left || !session->callers_waiting) {
			left = session->withdrawals;
			moved_ms = clock_ms();
		} else if (clock_ms() - moved_ms >= VIEW_PATIENCE_MS) {
			session->view->drop_all_names(session->view->context);
			return;
		}
		session_wait_ms(session, &session->progress, VIEW_PATIENCE_MS / 5);
	}
}

static enum status say_reclaimed(struct tenure *session)
{
	struct call call = { 0 };
	uint64_t epoch = session->recovery.epoch;

	session_unlock(session);
	link_go_on(session->link, epoch);
	session_lock(session);
	exchange_add(&call.exchange, TN_RECLAIMED, NO_TARGET);
	return call_end(&call, recovery_run(&call, session));
}

static void go_on(struct entry *entry)
{
	if (entry->locks && !entry->locks->are_kept)
		locks_hand_over(entry);
	answer_advance(entry);
}

/* A reply that came before the loss may have brought a handle, or a write to keep. */
static void recover(struct tenure *session, struct entry *none)
{
	struct recovery *recovery = &session->recovery;
	enum status st = ST_DISCONNECTED;

	while (session->replies_untaken > 0)
		session_wait(session);
	recovery->is_due = false;
	recovery->epoch = session->arrival.epoch;
	recovery->term = session->arrival.term;
	entries_each(session, start_file);
	while (recovery->files_under_way > 0)
		session_wait(session);
	wait_for_view(session);
	if (!recovery->is_due)
		st = say_reclaimed(session);
	recovery->is_under_way = false;
	if (st == ST_OK && !recovery->is_due) {
		*recovery = (struct recovery){ 0 };
		session->lock_term = session->arrival.term;
		entries_each(session, go_on);
		connection_review(session);
	} else {
		try_again_soon(recovery);
	}
	keeper_wake_at(session, 0);
}

void recovery_keep_house(struct tenure *session)
{
	struct recovery *recovery = &session->recovery;

	if (!recovery->is_due || recovery->is_under_way || session->is_over)
		return;
	if (clock_ms() < recovery->next_ms)
		keeper_wake_at(session, recovery->next_ms);
	else
		recovery->is_under_way = job_start(session, CREW_RECOVERY, recover, NULL);
}

static void begin(struct tenure *session)
{
	session->blind_until = ++session->clock;
	grants_lose_all(session);
	session->recovery.is_due = true;
	session->recovery.next_ms = 0;
	recovery_keep_house(session);
}

static void give_up_claim(struct entry *entry)
{
	grant_claim(entry, 0);
}

void recovery_after_lapse(struct tenure *session)
{
	entries_each(session, give_up_claim);
	begin(session);
}

/* The breaks of the session before are not this one's to answer. */
static void forget_breaks(struct entry *entry)
{
	entry->sequence = entry->broken_sequence = 0;
	entry->owes_ack = entry->owes_release = false;
	entry->calm_ms = entry->write_calm_ms = 0;
	if (!(entry->session->arrival.flags & TN_IN_GRACE))
		give_up_claim(entry);
}

void recovery_after_login(struct tenure *session)
{
	const struct link_arrival *arrival = &session->arrival;
	bool may_have_lost_data = arrival->has_restarted && !(arrival->flags & TN_REMEMBERED);

	session->is_leaving = session->is_ending;
	session->watch_handle = session->watch_ms = 0;
	session->data_era += may_have_lost_data;
	session->recovery.needs_opens = true;
	session->recovery.needs_data |= arrival->has_restarted;
	session->recovery.may_have_lost_data |= may_have_lost_data;
	entries_each(session, forget_breaks);
	begin(session);
}
