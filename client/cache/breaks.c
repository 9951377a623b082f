/*
 * Giving grants back. An answer waits until the view has dropped what it was shown, and the server
 * has the held writes, the locks that were kept under W, and the opens that were made under H.
 */
#include "client/cache/internal.h"

enum {
	QUARREL_MS = 500, /* a grant that is broken sooner was not worth having */
	SHORTEST_CALM_MS = 10,
	LONGEST_CALM_MS = 2000,
	CALM_AFTER_LOSING_W_MS = 1000,

	/* For how long the view may hold up an answer while a call is parked: */
	PATIENCE_MS = 5,	    /* a call on this very file, which has one of its locks */
	DIRECTORY_PATIENCE_MS = 50, /* another; those behind it may have the directory's lock */
	FILE_PATIENCE_MS = 1000,

	/* For how long the loss of H waits for the view to release its opens: */
	RELEASE_PATIENCE_MS = 20,
	CLOSING_PATIENCE_MS = 500
};

static void send_answer(struct entry *entry)
{
	struct tenure *session = entry->session;
	tn_step step = { NO_TARGET, { TN_RELEASE, { .release = { entry->id, entry->sequence } } } };

	handles_close_lingering(entry);
	if (entry->owes_ack)
		step.args = (tn_args){
			TN_ACK, { .ack = { entry->id, entry->sequence, entry->rights, false } }
		};
	if (entry->owes_ack || entry->owes_release) {
		errand_add(session, step);
		grant_claim(entry, entry->rights);
	}
	errands_send(session);
	list_remove(&entry->in_answering);
	entry->owes_ack = entry->owes_release = entry->answers_early = entry->is_losing_handle =
		false;
	if (entry->is_fading)
		grant_lose(entry);
	session_announce(session);
	entry_put(entry);
}

/* close() returns before the kernel releases the open, whose share mode must not outlast it. */
static bool awaits_release(struct entry *entry)
{
	uint64_t until_ms = entry->broken_ms +
			    (entry->may_be_closing ? CLOSING_PATIENCE_MS : RELEASE_PATIENCE_MS);

	if (!entry->is_losing_handle || !entry->open_files || !entry->session->view ||
	    clock_ms() >= until_ms)
		return false;
	keeper_wake_at(entry->session, until_ms);
	return true;
}

void answer_advance(struct entry *entry)
{
	bool has_unsettled_opens, has_unsent_locks;

	if (!entry_is_answering(entry))
		return;
	has_unsettled_opens = !(entry->rights & TN_CACHE_HANDLE) &&
			      (awaits_release(entry) || handles_tell(entry));
	has_unsent_locks = locks_hand_over(entry);
	if (entry->held)
		entry_flush_soon(entry);
	if (!entry->rights)
		view_withdraw(entry);
	if (!has_unsettled_opens && !has_unsent_locks && !entry->held &&
	    (entry->rights || entry->answers_early || view_is_clear(entry)))
		send_answer(entry);
}

static void begin_answer(struct entry *entry, unsigned keep)
{
	struct tenure *session = entry->session;

	entry->broken_sequence = entry->sequence;
	entry->heard_at = ++session->clock;
	if (!entry_is_answering(entry)) {
		list_append(&session->answering, &entry_use(entry)->in_answering);
		entry->broken_ms = clock_ms();
	}
	if (entry->rights && !(keep & TN_CACHE_READ)) {
		entry->rights = 0;
		entry->is_fading = true;
		view_doubt(entry);
	}
	entry->rights &= keep;
	if (!list_empty(&session->parked_calls))
		keeper_wake_at(session, 0);
}

void grant_surrender(struct entry *entry)
{
	if (!entry->rights)
		return;
	entry->owes_release = true;
	begin_answer(entry, 0);
	answer_advance(entry);
}

/* Each break costs the other side a round trip, so a file that others keep changing is left be. */
static void back_off(struct entry *entry, unsigned keep)
{
	uint64_t now_ms = clock_ms();

	entry->write_calm_ms = now_ms + CALM_AFTER_LOSING_W_MS;
	if (!entry->rights || keep)
		return;
	entry->quarrels =
		now_ms - entry->granted_ms < QUARREL_MS ? MIN(entry->quarrels + 1, 16) : 0;
	if (entry->quarrels > 1)
		entry->calm_ms =
			now_ms + MIN(SHORTEST_CALM_MS << (entry->quarrels - 2), LONGEST_CALM_MS);
}

/* Whoever takes H from a file that is not in use here would come back for R. */
static unsigned worth_keeping(const struct entry *entry, const tn_notice *notice)
{
	if (notice->kind != TN_BREAK ||
	    ((notice->from & ~notice->to & TN_CACHE_HANDLE) && !entry->open_files))
		return 0;
	return notice->to;
}

static void take_break(struct entry *entry, const tn_notice *notice)
{
	unsigned keep = worth_keeping(entry, notice);

	if (notice->sequence <= entry->broken_sequence || notice->sequence < entry->sequence)
		return;
	entry->session->counters[COUNT_BREAKS]++;
	entry->sequence = notice->sequence;
	entry->owes_ack = notice->needs_answer;
	entry->is_losing_handle |=
		notice->needs_answer && (notice->from & ~notice->to & TN_CACHE_HANDLE);
	back_off(entry, keep);
	begin_answer(entry, keep);
	if (notice->kind != TN_BREAK || (!notice->needs_answer && !keep)) {
		grant_claim(entry, 0);
		grant_lose(entry);
	}
	if (entry->open_files)
		event_post(entry->session, TENURE_EVENT_BREAK, entry);
	answer_advance(entry);
}

static void report_size(struct tenure *session, const tn_id *id)
{
	const struct entry *entry = entry_find(session, id);
	tn_report_size report = { .file = *id };

	if (entry && entry->held)
		report = (tn_report_size){ *id, true, entry_size(entry),
					   time_to_wire(entry->held->modified) };
	errand_add(session, (tn_step){ NO_TARGET, { TN_REPORT_SIZE, { .report_size = report } } });
}

static void acknowledge_blindly(struct tenure *session, const tn_notice *notice)
{
	const tn_ack ack = { notice->file, notice->sequence, 0, false };

	session->forgotten_until = ++session->clock;
	errand_add(session, (tn_step){ NO_TARGET, { TN_ACK, { .ack = ack } } });
}

static void take_closing(struct tenure *session, const tn_notice *notice)
{
	struct entry *entry = entry_use(entry_find(session, &notice->file));

	if (!entry)
		return;
	list_each_safe(at, &entry->handles) {
		struct handle *handle = container_of(at, struct handle, in_entry);

		if (handle->state == HANDLE_OPEN && handle->id == notice->sequence) {
			handle_lose(handle, ST_BAD_HANDLE);
			break;
		}
	}
	entry_put(entry);
}

void breaks_take_notice(void *context, const tn_notice *notice)
{
	struct tenure *session = context;
	struct entry *entry = NULL;

	session_lock(session);
	if (notice->kind == TN_ASK_SIZE)
		report_size(session, &notice->file);
	else if (notice->kind == TN_CLOSED)
		take_closing(session, notice);
	else if ((entry = entry_get(session, &notice->file)))
		take_break(entry, notice);
	else
		acknowledge_blindly(session, notice);
	entry_put(entry);
	errands_send(session);
	session_unlock(session);
}

static uint64_t patience_ms(const struct entry *entry)
{
	list_each(at, &entry->session->parked_calls) {
		const struct call *call = container_of(at, struct call, in_parked);

		if (call->subjects[0] == entry || call->subjects[1] == entry)
			return PATIENCE_MS;
	}
	return S_ISDIR(entry->attr.mode) ? DIRECTORY_PATIENCE_MS : FILE_PATIENCE_MS;
}

/*
 * The kernel keeps a directory or a page locked while its request is here, and needs that lock to
 * drop the name or the page. If the server has parked the request behind the one that waits for
 * this answer, neither would ever end. The view catches up as soon as the request returns.
 */
bool answers_unstick(struct tenure *session)
{
	uint64_t now_ms = clock_ms();

	if (!session->view || list_empty(&session->parked_calls))
		return false;
	list_each_safe(at, &session->answering) {
		struct entry *entry = container_of(at, struct entry, in_answering);

		if (entry->answers_early || entry->rights || view_is_clear(entry) ||
		    now_ms - entry->broken_ms < patience_ms(entry))
			continue;
		if (S_ISDIR(entry->attr.mode))
			session->view->drop_all_names(session->view->context);
		entry->answers_early = true;
		answer_advance(entry);
	}
	return !list_empty(&session->answering);
}
