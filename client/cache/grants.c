/* Taking oplocks, and giving them back. */
#include <stdlib.h>

#include "client/cache/internal.h"

bool entry_may(const struct entry *entry, unsigned rights)
{
	const struct tenure *session = entry->session;

	return (entry->rights & rights) == rights && !session->is_leaving &&
	       link_lease_holds(session->link, entry->term);
}

static void forget_grant(struct entry *entry)
{
	entry->rights = 0;
	entry->has_attr = false;
	entry->epoch++;
	blocks_invalidate(entry);
	list_each(at, &entry->files)
		container_of(at, struct tenure_file, in_entry)->is_anchor = false;
}

/* A grant ends with its last handle, and the server sends no notice of that. */
void grant_settle(struct entry *entry)
{
	bool has_anchor = false;

	list_each(at, &entry->files)
		has_anchor |= container_of(at, struct tenure_file, in_entry)->is_anchor;
	if (!has_anchor || !entry->rights)
		forget_grant(entry);
}

/* Without H, a directory above the file can be renamed and no notice comes. */
static void doubt_names(struct entry *entry)
{
	list_each(at, &entry->files)
		container_of(at, struct tenure_file, in_entry)->name_is_covered = false;
}

void grant_adopt(struct tenure_file *file, const tn_opened *opened, const struct opening *opening)
{
	struct entry *entry = file->entry;
	bool continues =
		entry->rights && entry->term == opened->term && !(entry->rights & ~opened->rights);

	/* In each of these cases a notice has come, or is on its way, and that sets things right.
	 */
	if ((opened->flags & TN_GRANT_IS_BREAKING) || opened->sequence < entry->sequence ||
	    opening->began < entry->session->distrusted_until || entry->is_answering ||
	    !opened->rights || (entry->dirty.count && !continues))
		return;
	if (!continues)
		forget_grant(entry);
	if (!(entry->rights & TN_CACHE_HANDLE))
		doubt_names(entry);
	if (opened->rights & ~entry->rights & TN_CACHE_WRITE)
		entry->write_sequence = opened->sequence;
	entry->rights = opened->rights;
	entry->term = opened->term;
	entry->sequence = opened->sequence;
	if (!entry->has_attr && entry->changed_at < opening->began) {
		entry->attr = opened->attr;
		entry->has_attr = true;
	}
	file->is_anchor = true;
	file->name_is_covered = opened->flags & TN_NAME_IS_COVERED;
}

static void free_answer(struct exchange *exchange)
{
	exchange_clear(exchange);
	free(exchange);
}

/* Nobody waits for an answer's reply. One that cannot be sent is one that the server times out. */
static struct exchange *new_answer(void)
{
	struct exchange *exchange = calloc(1, sizeof(*exchange));

	if (exchange) {
		exchange->key = CACHE_KEY;
		exchange->done = free_answer;
	}
	return exchange;
}

static void report_size(struct tenure *session, const tn_id *id)
{
	const struct entry *entry = entry_find(session, id);
	struct exchange *answer = new_answer();
	tn_report_size report = { .file = *id };

	if (!answer)
		return;
	if (entry && entry->dirty.count)
		report = (tn_report_size){ *id, true, entry_size(entry),
					   time_to_wire(entry->modified) };
	STEP(answer, TN_REPORT_SIZE, NO_TARGET, report_size) = report;
	link_submit(answer, session->link);
}

/* The closes come first, so that whoever waits finds no share mode of theirs in its way. */
static void answer_break(struct entry *entry)
{
	struct exchange *answer = new_answer();

	if (answer && !(entry->rights & TN_CACHE_HANDLE))
		lingering_add_closes(entry, answer);
	grant_settle(entry);
	if (answer && entry->owes_answer)
		STEP(answer, TN_ACK, NO_TARGET, ack) =
			(tn_ack){ entry->id, entry->sequence, entry->rights, false };
	entry->owes_answer = entry->is_answering = false;
	if (answer && answer->step_count > 0)
		link_submit(answer, entry->session->link);
	else
		free(answer);
	entry_put(entry);
}

static void flush_and_answer(struct task *task)
{
	struct entry *entry = container_of(task, struct entry, answer);
	struct tenure *session = entry->session;

	pthread_mutex_lock(&session->lock);
	entry_flush(entry, RESCUE);
	answer_break(entry);
	pthread_mutex_unlock(&session->lock);
}

static void acknowledge_blindly(struct tenure *session, const tn_notice *notice)
{
	struct exchange *answer = new_answer();

	session->distrusted_until = ++session->clock;
	if (!answer)
		return;
	STEP(answer, TN_ACK, NO_TARGET, ack) = (tn_ack){ notice->file, notice->sequence, 0, false };
	link_submit(answer, session->link);
}

/* A notice may overtake the reply to the open that it concerns, or come after a later one. */
static void take_break(struct tenure *session, const tn_notice *notice)
{
	struct entry *entry = entry_get(session, &notice->file);

	if (!entry) {
		acknowledge_blindly(session, notice);
		return;
	}
	if (notice->sequence > entry->sequence) {
		session->breaks++;
		entry->sequence = notice->sequence;
		entry->rights &= notice->kind == TN_BREAK ? notice->to : 0;
		entry->owes_answer = notice->needs_answer;
		entry->epoch++;
		if (!entry->is_answering) {
			entry->is_answering = true;
			entry->references++;
			entry->answer.run = flush_and_answer;
			if (!entry->dirty.count)
				answer_break(entry);
			else
				pool_submit(session->pool, &entry->answer);
		}
	}
	entry_put(entry);
}

void grants_take_notice(void *context, const tn_notice *notice)
{
	struct tenure *session = context;

	pthread_mutex_lock(&session->lock);
	if (notice->kind == TN_ASK_SIZE)
		report_size(session, &notice->file);
	else
		take_break(session, notice);
	pthread_mutex_unlock(&session->lock);
}

enum tenure_oplock tenure_oplock(struct tenure_file *file)
{
	struct entry *entry = file->entry;
	enum tenure_oplock level = TENURE_OPLOCK_NONE;

	pthread_mutex_lock(&entry->session->lock);
	if (entry_may(entry, TN_BATCH))
		level = TENURE_OPLOCK_BATCH;
	else if (entry_may(entry, TN_LEVEL1))
		level = TENURE_OPLOCK_LEVEL1;
	else if (entry_may(entry, TN_LEVEL2))
		level = TENURE_OPLOCK_LEVEL2;
	pthread_mutex_unlock(&entry->session->lock);
	return level;
}
